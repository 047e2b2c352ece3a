"""The decoder example: its accuracy on the chain at full speed, and a few trials against a real service."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
from tools import ROOT, Log

from opmlive.chain.chain import Chain
from opmlive.client import Currents
from opmlive.core.chunk import Chunk
from opmlive.session.schema import load_session
from opmlive.session.setup import Setup

EXAMPLE = ROOT / "examples" / "motor_decoder.py"


def bands_of(setup):
    """What the client would read, without waiting for it."""
    driver = setup.make_driver()
    source = driver.open()
    chain = Chain(setup.sensors.bind(source), setup.priors, setup.tables, Log())
    for block in driver.blocks(0.25):
        for _, output in chain.process(Chunk(block.data[:, : len(source.channels)], block.times), "bands".__eq__):
            yield Currents(output.data[:, :-1], output.times, output.data[:, -1:], 0)


def test_the_hand_is_decoded_while_it_moves_and_not_before(cli):
    example = runpy.run_path(str(EXAMPLE))
    Path("s.toml").write_text(example["SESSION"].format(name="decoder", sfreq=example["SFREQ"], seed=0))
    cli("advise", "s.toml", "--add", 16, "--apply")
    evidence = example["decode"](bands_of(Setup(load_session(Path("s.toml")))), trials=90)
    assert len(evidence) == 60
    assert np.mean(evidence[:, example["MOVING"]].sum(axis=1) > 0) > 0.75
    assert 0.35 < np.mean(evidence[:, : example["BEFORE"]] > 0) < 0.65


def test_the_example_runs_live(tmp_path):
    command = [sys.executable, EXAMPLE, "8", "--trials", "3", "--seed", "1"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Time from the cue" in done.stdout
    assert "Accuracy in " in done.stdout

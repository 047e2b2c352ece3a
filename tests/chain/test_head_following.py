"""While coils stay on, their lines are kept out of the outputs, and the operators follow the head."""

from dataclasses import replace
from functools import cache

import mne
import numpy as np
import pytest
from place_tools import FREQUENCIES, error_of, samples_of, seated_run
from tools import Log, chunks_of, read_fif, relative, setup_of, write_session

from opmlive.chain import checkpoint
from opmlive.chain.chain import Chain
from opmlive.chain.stages.coil_lines import CoilLines
from opmlive.core.chunk import Chunk
from opmlive.files.fif_writer import FifWriter
from opmlive.files.mne_info import to_mne_info
from opmlive.geometry.coil_search import CoilSearch
from opmlive.geometry.head_coils import distance_between
from opmlive.session.setup import Setup

COILS = {"frequencies": FREQUENCIES, "continuous": True}
RATE, SLIP_AT = 250.0, 9.0


@cache
def slipping():
    """The setup, the run and 16 s of its samples."""
    run = seated_run(slip=(SLIP_AT, 0.01))
    return Setup(setup_of(coils=COILS, learn={"enabled": False}).session, run.info), run, samples_of(run, 16)


def chain_of(setup, log, previous=None):
    return Chain(setup.sensors.bind(setup.source), setup.priors, setup.tables, log, previous=previous)


def currents(chain, samples, sizes=(50,)):
    chunks = chunks_of(samples, RATE, sizes)
    return np.concatenate([out.data[:, :2] for chunk in chunks for _, out in chain.process(chunk, "roi".__eq__)])


@pytest.fixture(scope="module")
def followed():
    chain = chain_of(slipping()[0], log := Log())
    return chain, log, currents(chain, slipping()[2])


def test_a_slip_is_warned_of_and_the_operators_are_rebuilt(followed):
    (chain, log, _), run = followed, slipping()[1]
    (located,), (moved,) = log.of("head_located"), log.of("head_moved")
    assert error_of(located["helmet_to_head"], run) < located["uncertainty"]
    assert moved["level"] == "warning" and 0 < moved["sample_time"] - SLIP_AT < 3
    assert moved["distance"] == pytest.approx(0.0105, abs=0.002)
    assert error_of(chain.priors.helmet.to_head, run, slipped=True) < 0.004

    setup = slipping()[0]
    pinned = setup_of(
        coils={"frequencies": FREQUENCIES, "located": chain.priors.helmet.to_head.tolist()}, learn={"enabled": False}
    )
    there = chain_of(Setup(pinned.session, setup.source), Log()).operators.roi
    assert relative(chain.operators.roi, there) < 0.05 < 0.2 < relative(chain_of(setup, Log()).operators.roi, there)


def test_following_does_not_depend_on_the_chunks_and_outlasts_a_move_and_a_checkpoint(followed):
    setup, _, samples = slipping()
    assert relative(currents(chain_of(setup, Log()), samples, (1000, 3, 1, 77)), followed[2]) < 1e-5

    chain = followed[0]
    assert chain_of(setup, Log(), previous=chain).priors is chain.priors
    encode, resumed = checkpoint.Encoder(), chain_of(setup, Log())
    tree = encode(checkpoint.take(chain))
    checkpoint.restore(resumed, checkpoint.Decoder(encode.arrays)(tree))
    assert relative(resumed.priors.gain, chain.priors.gain) < 0.02


def test_frozen_operators_stay_though_the_head_moves():
    chain = chain_of(slipping()[0], log := Log())
    currents(chain, slipping()[2][: round(8 * RATE)])
    chain.set_controls(chain.controls.with_frozen(True))
    before = chain.operators.roi
    currents(chain, slipping()[2][round(8 * RATE) :])
    assert log.of("head_moved") and chain.operators.roi is before


def test_a_coil_that_falls_off_is_no_movement_of_the_head():
    setup, run = slipping()[0], seated_run()
    search = CoilSearch.of(setup.sensors.bind(setup.source), FREQUENCIES)
    tracker = search.tracker()
    before = [tracker.update(search.fields(samples_of(run, 1)), search.good) for _ in range(2)][-1]
    run.coils = replace(run.coils, places=run.coils.places + np.outer([1, 0, 0, 0], [0, 0.005, -0.015]))
    run.coil_fields = [run.fields_of_coils(run.participants[0])]
    after = tracker.update(search.fields(samples_of(run, 1)), search.good)
    assert (
        after.unused == [1] and "come off" in after.warning and distance_between(after.to_head, before.to_head) < 0.003
    )
    assert "No coil can be seen" in str(
        tracker.update(search.fields(samples_of(seated_run(frequencies=()), 1)), search.good)
    )


@pytest.mark.parametrize("offline", [False, True])
def test_lines_go_and_faults_stay_without_ringing(offline):
    times, brain = np.arange(4000) / 1000, 1e-13 * np.sin(2 * np.pi * 10 * np.arange(4000) / 1000)
    data = np.tile((5e-9 + brain + 1e-10 * np.sin(2 * np.pi * np.outer(times, [73, 79]) + 1).sum(axis=1))[:, None], 4)
    data[:, 1], data[3000:, 2] = 3e-9, data[3000:, 2] + 1e-8  # a flat channel, and a jump
    data[3000, 3] = np.nan
    lines = CoilLines([73.0, 79.0], np.arange(4), np.ones(4), 1000.0)
    out = lines.remove(Chunk(data, times), offline).data
    settled = slice(0 if offline else 2 * lines.settling, None)
    assert np.abs(out[settled, 0] - 5e-9 - brain[settled]).max() < 2e-14
    assert (out[:, 1] == 3e-9).all() and np.isnan(out[:, 3]).sum() == 1
    assert np.abs(out[3001:, 2] - 1.5e-8).max() < 1e-11 and np.abs(out[3001:, 3] - 5e-9).max() < 1e-11


def test_exports_and_outputs_carry_the_true_places_and_a_pos_file(cli, tmp_path):
    _, run, samples = slipping()
    info = to_mne_info(run.info)
    with FifWriter(tmp_path / "run_raw.fif", info, 1234) as writer:
        writer.write(samples)
    session = write_session(tmp_path / "session.toml", coils=COILS, clean={"band": []}, learn={"enabled": False})
    cli("export", "run_raw.fif", "--geometry", session, "--out", "export_raw.fif")
    assert "moves by up to" in cli.err
    cli("apply", session, "run_raw.fif", "--out", "out")
    for fif, pos in (("export_raw.fif", "export_raw.pos"), ("out/clean_raw.fif", "out/head.pos")):
        raw, positions = read_fif(fif), mne.chpi.read_head_pos(pos)
        np.testing.assert_allclose([c["loc"][:3] for c in raw.info["chs"][:16]], run.info.helmet.positions, atol=1e-6)
        assert error_of(raw.info["dev_head_t"]["trans"], run) < 0.003
        shifts, turns, times = mne.chpi.head_pos_to_trans_rot_t(positions)
        assert times[0] == pytest.approx(raw.first_time, abs=1e-3) and len(times) >= 14
        assert error_of(np.r_[np.c_[turns[-1], shifts[-1]], [[0, 0, 0, 1]]], run, slipped=True) < 0.004
    assert sum(point["kind"] == 2 for point in raw.info["dig"]) == 4
    lines = [
        np.abs(np.exp(2j * np.pi * 73 * raw.times[750:2000]) @ x[750:2000, :16]).max()
        for x in (raw.get_data().T, samples)
    ]
    assert lines[0] < 0.01 * lines[1]

"""The decoder example from end to end, on real sockets, as docs/decoding.md has it but with short, plain trials."""

import re
import subprocess
import sys

import tomlkit
from live_tools import unique_name
from tools import ROOT

EXAMPLES, WINDOW = ROOT / "examples", ("0.6", "1.2")


def stimulate(name, trials, *more):
    command = [sys.executable, EXAMPLES / "motor_stimulus.py", name, "--trials", str(trials), "--seconds", "1.3", *more]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


def test_record_tune_train_restart_and_decode(cli, services):
    name = unique_name()
    document = tomlkit.parse((EXAMPLES / "motor.toml").read_text().replace('"motor', f'"{name}'))
    document["source"]["behaviour"] = {"mu": 80e-9, "mu_fall": 0.9}
    document["dashboard"] = {"enabled": False}
    path = services.folder / f"{name}.toml"
    path.write_text(tomlkit.dumps(document))

    running = services.launch(path).ready()
    stimulate(name, 14)
    run = running.ask("stop")["file"]
    running.stop()
    tuned = cli.json("tune", path, run, "--event", "left", "--event", "right", "--window", *WINDOW, "--out", "p01.npz")
    assert sum(tuned["conditions"].values()) + sum(tuned["left_out"].values()) == 14
    cli("apply", path, run, "--operators", "p01.npz", "--out", "calibration")

    document["learn"] = {"operators": "p01.npz"}
    path.write_text(tomlkit.dumps(document))
    running = services.launch(path).ready()
    assert running.status()["processing"]["operators"]["tuned"][:2] == ["left_motor_mu", "right_motor_mu"]
    command = [sys.executable, EXAMPLES / "motor_decoder.py", name, "calibration/bands_raw.fif", *WINDOW]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as decoder:
        try:
            assert "waiting for cues" in decoder.stdout.readline()
            shown = stimulate(name, 6, "--feedback")
        finally:
            decoder.kill()
    running.stop()
    assert int(re.search(r"right in (\d) of 6 trials", shown)[1]) >= 5


def test_the_decoder_is_short():
    assert len((EXAMPLES / "motor_decoder.py").read_text().splitlines()) < 40

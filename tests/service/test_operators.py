"""Saving and loading operators in a real service, and what its runs hold of the outputs and the chain."""

import numpy as np
import pyxdf
from live_tools import until
from tools import even_slots, read_fif, relative

from opmlive.files.operators import read_operators
from opmlive.files.recordings import open_recording

TABLES = {
    "source": {"driver": "simulator", "world": "lab", "participant": "ordinary", "sfreq": 200},
    "sensors": {"slots": even_slots(12)},
    "bands": {"mu": {"edges": [8, 13], "relative": True}},
}


def streams_in(path):
    streams = pyxdf.load_xdf(path, dejitter_timestamps=False, synchronize_clocks=False)[0]
    return {stream["info"]["name"][0].rpartition("-")[2]: stream for stream in streams}


def test_a_run_from_the_middle_of_a_session_holds_what_was_sent_and_apply_repeats_it(cli, services):
    running = services.start(record={"directory": "data"}, **TABLES)
    assert "nothing has been learnt" in cli("ctl", running.path, "save", "early.npz").lower()
    assert "--overwrite" in cli.error("ctl", running.path, "save", "early.npz")
    assert "end in .npz" in cli.error("ctl", running.path, "save", "session.toml")
    assert "no such file" in cli.error("ctl", running.path, "load", "absent.npz")
    first = running.ask("stop")["file"]
    until(lambda: running.status()["processing"]["learning"]["seconds"])
    running.ask("freeze")  # a busy machine may be late with a fit, which `apply` never is

    reader = services.reader(f"{running.name}-roi")
    path = services.folder / running.ask("start")["file"]
    running.advances(150)
    loaded = cli.json("ctl", running.path, "load", "early.npz")
    assert running.status()["processing"]["operators"] == {"file": "early.npz", "tuned": []}
    running.advances(150)
    running.ask("stop")
    running.stop()
    assert "BAD_startup" in {each.text for each in open_recording(services.folder / first).annotations}

    streams, (sent, stamps) = streams_in(path), reader.wait(1)
    assert list(streams)[:2] == ["raw", "events"]
    times, roi = streams["raw"]["time_stamps"], streams["roi"]
    assert np.array_equal(sent[np.searchsorted(stamps, roi["time_stamps"][:50] - 0.002)], roi["time_series"][:50])
    cli("apply", running.path, path, "--out", "out")
    # An overloaded machine skips samples, and from there on `apply` has more to go by than the service had.
    count = int(np.cumprod(roi["time_stamps"] == times[: len(roi["time_stamps"])]).sum())
    for output in ("roi", "bands", "quality"):
        applied = read_fif(f"out/{output}_raw.fif").get_data().T[:count]
        for column, recorded in enumerate(streams[output]["time_series"][:count].T[:2]):
            assert not count or relative(applied[:, column] + 1e-20, recorded + 1e-20) < 1e-4, output

    before, after = open_recording(path).chain_records()
    assert times[after.sample - 1] <= loaded["sample_time"] < times[after.sample]
    assert before.value.operators.field is not None
    assert np.array_equal(
        after.value.operators.currents.weights, read_operators(path.parents[1] / "early.npz").currents.weights
    )

    other = services.session(clean={"band": [2, 40]}, **TABLES)
    cli("apply", other, path, "--out", "other")
    assert "other settings under [clean]" in cli.err
    assert "operators of early.npz" in cli.err
    assert "clean.band = [1.0, 40.0]" in cli.error("apply", other, path, "--out", "third", "--operators", "early.npz")

"""Both halves of a running service take a new scan and the head's place, and its runs keep them."""

import numpy as np
import pytest
from live_tools import until
from place_tools import FREQUENCIES, error_of, seated_run, sliding_world, write_scan
from tools import even_slots

from opmlive.core.errors import OpmliveError
from opmlive.files.recordings import open_recording
from opmlive.session.schema import load_session


def head_of(processor):
    """Nothing, while its chain is being built."""
    try:
        return processor.ask("layout")["head"]
    except OpmliveError:
        return {}


def test_a_scan_and_the_coils_are_taken_live_and_saved(services, tmp_path):
    slots, run = even_slots(16), seated_run()
    source = {"driver": "simulator", "world": "lab", "seed": sliding_world().seed, "sliding": True, "sfreq": 250.0}
    tables = {"sensors": {"slots": slots}, "coils": {"frequencies": FREQUENCIES}, "record": {"directory": "."}}
    path = services.session(source=source, **tables)
    processor, running = services.launch(path, "process"), services.launch(path, "acquire").ready()
    processor.ready()
    assert head_of(processor)["placed_by"] == "depths"
    found = running.ask("locate", seconds=1.5)
    assert found["saved"] and error_of(found["helmet_to_head"], run) < found["uncertainty"] < 0.005
    assert load_session(running.path).tables.coils.located == found["helmet_to_head"]
    assert until(lambda: head_of(processor).get("placed_by") == "coils")

    with pytest.raises(OpmliveError, match="no file that ends in _helmetscan"):
        running.ask("scan", file=".")
    for time, deeper in (("0900", 0.0), ("0930", 0.001)):
        helmet = run.info.helmet.take(range(16))
        helmet.positions[:] -= deeper * helmet.orientations
        write_scan(tmp_path / f"20250101_{time}00_helmetscan_locations.csv", helmet, slots)
    reply = running.ask("scan", file=".")
    assert reply["saved"] and not reply["changes"] and reply["depths"].keys() == set(slots)
    assert load_session(running.path).tables.sensors.scan.name.startswith("20250101_0930")
    assert until(lambda: head_of(processor).get("depths") == reply["depths"])

    until(lambda: running.ask("status")["recording"]["samples"] > 50)
    recorded = open_recording(tmp_path / running.ask("stop")["file"]).info.helmet
    np.testing.assert_allclose(recorded.positions, helmet.positions, atol=1e-6)
    np.testing.assert_allclose(recorded.to_head, found["helmet_to_head"])
    assert recorded.placed_by == "coils" and recorded.measured == set(slots)

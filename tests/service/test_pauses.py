"""A planned pause is no loss, and a loss is never taken for one."""

import time

import pytest
from fault_tools import Faulty
from live_tools import until
from tools import even_slots

from opmlive.driver import SourceLost


def test_the_gap_of_zeroing_is_a_pause_and_a_later_one_is_a_loss(tmp_path, monkeypatch):
    monkeypatch.setattr("opmlive.service.streaming.acquisition._SILENCE", 1.0)
    with Faulty(tmp_path) as rig:

        def zero(driver):
            rig.device.is_silent = True
            time.sleep(1.2)
            rig.device.is_silent = False
            driver.report("9 of 10 sensors are zeroed.", progress=1.0)

        rig.device.zero = zero
        rig.runs_on()
        rig.ask("stop")
        assert rig.ask("zero")["message"] == "9 of 10 sensors are zeroed."
        rig.runs_on()
        assert rig.status("source")["lost"] == 0
        assert rig.status("source")["paused"] == rig.told("paused")[0]["samples"] > 1000
        assert not rig.told("gap") + rig.told("source_silent")
        rig.device.fault = SourceLost("It has gone.")
        assert until(lambda: rig.told("gap"))[0]["samples"] == rig.status("source")["lost"]


@pytest.mark.parametrize("roles", [["run"], ["acquire", "process"]], ids="+".join)
def test_a_move_between_runs_counts_no_loss_and_logs_no_trouble(services, roles):
    slots = even_slots(9)
    sensors = {"map": {f"S{number}": slot for number, slot in enumerate(slots[:8])}}
    session = services.session(source={"driver": "simulator"}, sensors=sensors)
    running = [services.launch(session, role).ready() for role in roles][-1]
    running.advances(50)
    running.ask("hands", inside=True)
    running.ask("move", sensor="S0", slot=slots[8])
    until(lambda: running.status()["processing"]["sensors"]["S0"] == slots[8])
    running.ask("hands", inside=False, check=False)
    running.advances(50)
    status = running.status()
    assert status["source"]["lost"] == 0
    assert not [event for event in status["events"] if event["kind"] == "gap" or event["level"] == "error"]

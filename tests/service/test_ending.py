"""Ctrl-C and a closing terminal finish the run's file, and leave no process behind."""

import json
import os
import signal
import subprocess
import sys

import psutil
import pytest
from chassis_tools import alive, shared_memory
from driver_tools import running
from emulators.fieldline import Chassis
from live_tools import load_xdf, until
from tools import even_slots

if sys.platform == "win32":
    from windows_tools import close_console, interpreter, press_ctrl_c

    OWN_TERMINAL = {"creationflags": subprocess.CREATE_NO_WINDOW}
else:
    OWN_TERMINAL = {"start_new_session": True}

    def press_ctrl_c(process):
        os.killpg(process.pid, signal.SIGINT)

    def close_console(process):
        os.killpg(process.pid, signal.SIGHUP)


@pytest.mark.parametrize("end", [press_ctrl_c, close_console])
def test_the_file_is_finished_and_the_sdk_is_not_reached_first(monkeypatch, services, end):
    with running(Chassis(monkeypatch)) as chassis:
        slots = dict(zip(["00:01", "00:02", "01:01", "01:02"], even_slots(4), strict=True))
        source = chassis.settings | {"timeout": 30}
        session = services.session(source=source, sensors={"map": slots}, record={"directory": "."})
        service = services.launch(session, "acquire", **OWN_TERMINAL).ready()
        service.advances(100, "recording")
        process = psutil.Process(service.process.pid)
        family = process.children(recursive=True)
        if sys.platform == "win32":
            assert interpreter(process.pid).nice() == psutil.ABOVE_NORMAL_PRIORITY_CLASS
        end(service.process)
        service.process.wait(30)
        until(lambda: not alive(family), 10)
        assert len(family) >= 3 and not shared_memory(chassis)
    streams = load_xdf(next(services.folder.glob("*.xdf")))
    raw = streams[f"{service.name}-raw"]
    events = {
        event["kind"]: event
        for (text,) in streams[f"{service.name}-events"]["time_series"]
        for event in [json.loads(text)]
    }
    assert int(raw["footer"]["info"]["sample_count"][0]) == len(raw["time_stamps"]) == events["stopped"]["samples"]
    assert "source_lost" not in events
    assert "Traceback" not in service.log

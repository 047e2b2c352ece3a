"""The FieldLine driver, and the process in which its SDK runs."""

import re
import sys
import time

import numpy as np
import psutil
import pytest
from chassis_tools import alive, shared_memory
from driver_tools import collect, make_driver, offsets, read_until, running, steps
from emulators.fieldline import Chassis, installed_sdk
from live_tools import until
from tools import even_slots

from opmlive.driver import OpmliveError, SourceLost
from opmlive_drivers.fieldline_host import service_class


@pytest.mark.parametrize("version", ["0.3", "0.4"])
def test_fieldline_through_loop_changes_dropouts_and_a_clock_wrap(monkeypatch, version):
    with (
        running(Chassis(monkeypatch, version)) as chassis,
        make_driver(chassis.settings, calibration={"0:01": 3e-16}) as driver,
    ):
        chassis.wraps_after = 800
        assert driver.open().names == ["00:01_bz", "00:02_bz", "01:01_bz", "01:02_bz", "00:00:0"]
        data, _, lost = collect(driver, 1200)
        assert (offsets(data[-1, :4]), data[-1, 4], lost) == ([0, 1, 2, 3], 2.5, 0)
        assert (steps(data[:, 0]) == 1).all()

        chassis.silent = {(1, 1)}
        assert np.isfinite(read_until(driver, lambda sample: np.isnan(sample[2]))[[0, 1, 3]]).all()
        chassis.silent, chassis.closed_loop = set(), False
        is_open_loop = (lambda sample: np.isnan(sample[1])) if version == "0.4" else (lambda sample: sample[2] > 0)
        read_until(driver, is_open_loop)
        collect(driver, 300)
        data = collect(driver, 100)[0]
        assert (steps(data[:, 0]) == 1).all()
        if version == "0.3":
            assert offsets(data[-1, :4]) == [0, 1, 2, 3]
        else:  # it reports no open-loop calibration, and counts must not pass for tesla
            assert np.isnan(data[:, 1:4]).all()
            assert "00:02:28, 01:01:28, 01:02:28 has no calibration" in driver.context.report.text()


def test_fieldline_keeps_time_going_forward_through_a_resync(monkeypatch):
    with running(Chassis(monkeypatch)) as chassis, make_driver(chassis.settings) as driver:
        driver.open()
        last = collect(driver, 1)[1][-1]
        chassis.resync()
        times = np.r_[last, collect(driver, 900)[1]]
    assert 0 < np.diff(times).min() <= np.diff(times).max() < 0.1
    assert "clock was reset" in driver.context.report.text()


def test_fieldline_starts_up_once_and_leaves_failed_and_stuck_sensors_behind(monkeypatch):
    with running(Chassis(monkeypatch)) as chassis:
        chassis.failing, chassis.stuck = {(0, 2)}, {(1, 1)}
        with make_driver(chassis.settings, startup="restart", step_timeout=1.0, adc=[1]) as driver:
            assert driver.open().names[-1] == "01:00:0"
            read_until(driver, lambda sample: sample[-1] == 2.5)
            driver.close()
            driver.open()
    rest = {0: [1], 1: [2]}
    steps_taken = [
        ("restart_sensors", chassis.sensors),
        ("turn_off", {1: [1]}),
        ("coarse_zero_sensors", rest),
        ("fine_zero_sensors", rest),
    ]
    assert chassis.commands == ["set_closed_loop", *steps_taken, "start_adc", "start_adc"]
    assert not chassis.mistakes
    assert re.search(
        r"0 of 4.*00:02 failed.*01:01 timed out.*2 of 2 sensors succeeded", driver.context.report.text(), re.S
    )


def test_fieldline_does_not_wait_for_ever(monkeypatch):
    with running(Chassis(monkeypatch)) as chassis, make_driver(chassis.settings) as driver:
        chassis.hangs = True
        with pytest.raises(SourceLost, match=r"do not answer \(load_sensors took over 3 s\)"):
            driver.open()


def test_fieldline_does_not_wait_for_sensors_that_are_off(monkeypatch):
    with running(Chassis(monkeypatch)) as chassis, make_driver(chassis.settings) as driver:
        chassis.off = {(0, 2)}
        driver.open()
        driver.zero()
        rest = {0: [1], 1: [1, 2]}
        assert chassis.commands == [("coarse_zero_sensors", rest), ("fine_zero_sensors", rest)]
        assert "00:02 are off" in driver.context.report.text()
        assert driver.context.report[-1]["progress"] == 1
        chassis.off = {(c, s) for c in range(2) for s in (1, 2)}
        with pytest.raises(OpmliveError, match=r'Every sensor is off.*startup = "restart"'):
            driver.zero()


def test_fieldline_warns_of_an_assumed_calibration_and_of_an_sdk_that_lags(monkeypatch):
    with running(Chassis(monkeypatch)) as chassis, make_driver(chassis.settings) as driver:
        chassis.reports_calibration = False
        driver.open()
        assert offsets(collect(driver, 1)[0][-1, :4]) == [0, 1, 2, 3]
        assert driver.context.report.text().count("3.52 fT per count is assumed") == 1
        chassis.paused = True
        time.sleep(1)
        chassis.paused = False
        until(lambda: "s behind the chassis" in driver.context.report.text())
        assert collect(driver, 1500)[2] == 0


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ('raise TypeError("Descriptors cannot be created directly.")', "old protobuf"),
        ("import no_appdirs", "no_appdirs"),
    ],
)
def test_an_sdk_that_cannot_be_imported_gives_the_remedy(monkeypatch, text, remedy):
    settings = {"driver": "fieldline", "addresses": ["127.0.0.1"]}
    with installed_sdk(monkeypatch, "0.3", text), make_driver(settings) as driver:
        for attempt in (driver.check, driver.open):
            with pytest.raises(OpmliveError, match=f"{remedy}.*protobuf<3.21"):
                attempt()


def test_the_sdk_needs_neither_netifaces_nor_zeroconf_and_cannot_work_on_macos(monkeypatch):
    text = "import netifaces, zeroconf\nFieldLineService = netifaces.interfaces()"
    with installed_sdk(monkeypatch, "0.3", text):
        assert service_class() == []
        monkeypatch.setattr(sys, "platform", "darwin")
        with pytest.raises(OpmliveError, match="cannot work on macOS"):
            service_class()


def test_fieldline_believes_a_sensors_state_and_not_the_callback(monkeypatch):
    with running(Chassis(monkeypatch)) as chassis, make_driver(chassis.settings) as driver:
        chassis.states[1, 2], chassis.unmoved = 4, {(0, 1)}
        driver.open()
        assert "01:02 are not zeroed" in driver.context.report.text()
        driver.zero()
    assert re.search("00:01 failed the coarse zero.*Fine zero: 3 of 3", driver.context.report.text(), re.S)


def test_the_sdk_dies_with_the_service_which_can_start_again_at_once(monkeypatch, services):
    with running(Chassis(monkeypatch)) as chassis:
        slots = dict(zip(["00:01", "00:02", "01:01", "01:02"], even_slots(4), strict=True))
        session = services.session(source=chassis.settings | {"timeout": 10}, sensors={"map": slots})
        first = services.launch(session, "acquire").ready()
        family = psutil.Process(first.process.pid).children(recursive=True)
        assert len(family) >= 3
        if sys.platform != "win32":  # only a fork passes sockets on
            ports = {connection.laddr.port for connection in psutil.Process(first.process.pid).net_connections()}
            assert not any(connection.laddr.port in ports for child in family for connection in child.net_connections())
        first.process.kill()
        until(lambda: not alive(family))
        assert not shared_memory(chassis)
        second = services.launch(session, "acquire").ready()

        host = max(psutil.Process(second.process.pid).children(), key=lambda child: len(child.children()))
        orphans = host.children()
        host.kill()
        second.event("source_back")
        assert not alive(orphans)
        second.stop()
        assert not shared_memory(chassis)

"""The QZFM serial driver."""

import numpy as np
import pytest
from driver_tools import collect, make_driver, read_until, running

from opmlive.driver import OpmliveError, SourceLost
from opmlive_drivers.qzfm_lane import Lane


@pytest.fixture
def qzfm():
    return pytest.importorskip("emulators.qzfm", reason="needs pseudo-terminals")


def test_qzfm_goes_on_without_its_first_sensor_and_marks_garbled_lines(qzfm):
    with running(qzfm.Sensors()) as sensors, make_driver(sensors.settings) as driver:
        driver.open()
        collect(driver, 1)
        first = sensors.each[0]
        first.garbled = range(first.ticks + 20, first.ticks + 22)
        data = collect(driver, 250)[0]
        assert np.isnan(data).sum(axis=0).tolist() == [2, 0, 0]
        assert "A lost" in driver.context.report.text()
        first.plugged = False
        assert np.isfinite(read_until(driver, lambda sample: np.isnan(sample[0]))[1:]).all()
        first.plugged = True
        read_until(driver, lambda sample: np.isfinite(sample).all())


def test_qzfm_start_up(qzfm):
    with running(qzfm.Sensors(streaming=False)) as sensors:
        with make_driver(sensors.settings) as driver, pytest.raises(SourceLost, match='startup = "stream"'):
            driver.open()
        sensors.each[2].can_lock = False
        times = {"step_timeout": 1.0, "zero_time": 0.1, "calibration_time": 0.1}
        with make_driver(sensors.settings, startup="full", axis="y", **times) as driver:
            assert driver.open().names[0] == "A_by"
    assert sensors.commands[0] == b"8>8iDE9@7"
    assert "C did not lock" in driver.context.report.text()


def fed_lane(ppm, phase, dropped=()):
    """A lane after 30 s of a 20 Hz field, delivered every 16 ms as a USB serial chip does."""
    lane, taken = Lane(), phase + np.arange(6000) * 0.005 * (1 + ppm * 1e-6)
    lane.feed(b"88608\r\n", 0)
    for count, time in enumerate(taken):
        if count not in dropped:
            lane.feed(b"!%d\r\n" % (2**23 + 10_000 * np.sin(2 * np.pi * 20 * time)), np.ceil(time / 0.0161) * 0.0161)
    return lane


def test_qzfm_sensors_with_their_own_clocks_meet_on_one_time_base():
    times = 28 + np.arange(200) / 200
    for lane in (fed_lane(0, 0.1), fed_lane(400, 0.1023)):
        values = lane.at(np.array([lane.clock.count_at(time) for time in times]))
        assert np.abs(values * 1e10 - np.sin(2 * np.pi * 20 * times)).max() < 0.03
        assert not lane.lost


def test_qzfm_counts_lines_that_vanished_without_trace():
    lane = fed_lane(100, 0.1, dropped=range(3000, 3003))
    assert (lane.lost, lane.count) == (3, 6000)


def test_qzfm_calibrates_once_the_temperature_has_settled_and_tells_how_it_went(qzfm):
    times = {"zero_time": 0.1, "calibration_time": 0, "reply_timeout": 3}
    with running(qzfm.Sensors()) as sensors, make_driver(sensors.settings, zero_axes="yz", **times) as driver:
        driver.open()
        sensors.each[1].factor, sensors.each[2].factor = 3.2, None
        driver.zero()
        read_until(driver, lambda sample: np.isfinite(sample).all())
    assert sensors.commands[0] == b"8hDE9?7"
    assert not any(sensor.calibrated_warm for sensor in sensors.each)
    assert "Poor calibration factors: B (3.2)." in driver.context.report.text()
    assert "C did not answer" in driver.context.report.text()


def test_qzfm_zeroing_succeeds_only_by_the_sensors_own_account(qzfm):
    times = {"zero_time": 0, "reply_timeout": 1.5, "timeout": 2}
    with running(qzfm.Sensors()) as sensors, make_driver(sensors.settings, **times) as driver:
        driver.open()
        unlocked, deaf, drifting = sensors.each
        unlocked.locked, deaf.obeys_zero, drifting.drift = False, False, 5
        with pytest.raises(OpmliveError, match="C found no steady zero, so no sensor is ready"):
            driver.zero()
        read_until(driver, lambda sample: np.isfinite(sample).all())
    assert sensors.commands[0] == b"8iDE?7"  # it was not left zeroing, and not calibrated
    assert "A had no laser or temperature lock" in driver.context.report.text()
    assert "B did not begin to zero" in driver.context.report.text()

"""The Neuro-1 driver."""

import itertools

import numpy as np
import pytest
from driver_tools import collect, make_driver, offsets, read_until, running
from emulators.neuro1 import Neuro1, frame
from hypothesis import given
from hypothesis import strategies as st

from opmlive.driver import OpmliveError
from opmlive_drivers.neuro1_protocol import FrameParser
from opmlive_drivers.neuro1_steps import FIELD_ZERO, Progress


@given(st.lists(st.integers(0, 400), max_size=12), st.binary(max_size=40), st.integers(0, 90))
def test_neuro1_frames_survive_any_split_and_garbage(cuts, garbage, kept):
    frames = [frame(number, 375, b"KCLBDNEB" * 8) for number in range(4)]
    stream = frames[0][30:] + frames[1] + garbage + frames[2][:kept] + frames[3] + frames[3]
    parser, edges = FrameParser(), [0, *sorted(cuts), len(stream)]
    found = [f.number for a, b in itertools.pairwise(edges) for f, _ in parser.feed(stream[a:b])]
    assert found[0] == 1
    assert found[-1] == 3
    assert 0 not in found


def test_neuro1_sensor_states_triggers_and_garbage():
    with running(Neuro1()) as device, make_driver(device.settings, sensors=[1, 2, 3, 9], triggers={"STI": 7}) as driver:
        info = driver.open()
        sample = dict(zip(info.names, collect(driver, 1)[0][-1], strict=True))
        assert offsets(np.array([sample[name] for name in ("X1", "X2", "Y1", "Z3")])) == [0, 1, 4, 10]
        assert np.isnan(sample["Z9"])
        assert sample["STI"] == 1
        device.disabled, device.saturated, device.garbage = {2}, {3}, b"KCLB\0\0garbage"
        assert abs(read_until(driver, lambda sample: np.isnan(sample[1]))[2]) > info.channels[2].limit
        assert collect(driver, 100)[2] == 0
    assert "Skipped 13 bytes" in driver.context.report.text()
    assert "disabled: 2" in driver.context.report.text()


def test_neuro1_start_up():
    settings = {"startup": True, "power_wait": 0.1, "settle": 0.2, "step_timeout": 1.0}
    with running(Neuro1()) as device, make_driver(device.settings, **settings) as driver:
        device.stuck, device.bits = {4}, dict.fromkeys(range(1, 5), 1)
        assert len(driver.open().channels) == 12
    assert device.commands == [
        "PSU|PSU Enable Outputs",
        "Sensor|Auto Start",
        "Sensor|Field Zero ON",
        "Sensor|Ortho & Calibrate",
    ]
    assert driver.context.report.text().count("Sensors 4 did not finish") == 1


def test_neuro1_zeroing_succeeds_only_where_it_was_seen_to_begin():
    with running(Neuro1()) as device, make_driver(device.settings, settle=0.1, step_timeout=30) as driver:
        driver.open()
        driver.zero()  # bit 4 stays set
        assert not [event for event in driver.context.report if event["level"] == "warning"]
        device.miscalibrated = {1, 2, 3, 4}
        with pytest.raises(OpmliveError, match="No sensor reports a laser lock and a good calibration"):
            driver.zero()
        device.deaf, device.miscalibrated = {3}, {2}
        driver.zero()
        assert "Sensors 3 did not begin 'Sensor|Field Zero ON'" in driver.context.report.text()
        assert "2 of 4 sensors are zeroed and calibrated" in driver.context.report.text()
        device.byte_order = "little"
        with pytest.raises(OpmliveError, match=r"ignored it.*byte_order"):
            driver.zero()


def test_neuro1_does_not_believe_a_done_bit_at_once_if_it_never_cleared():
    progress = Progress(FIELD_ZERO, {1: 30635}, settle=3)
    progress.observe({1: 30635}, 10)
    assert progress.idle == {1}
    progress.observe({1: 30635 | 16}, 11)
    assert not progress.idle | progress.finished
    progress.observe({1: 30635 | 16}, 14)
    assert progress.finished == {1}

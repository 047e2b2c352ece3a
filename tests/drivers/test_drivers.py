"""What is particular to each driver."""

import itertools
import re
import threading

import numpy as np
import pylsl
import pytest
from driver_tools import collect, make_driver, read_until, running, steps
from emulators.fieldline import Chassis
from emulators.neuro1 import Neuro1, frame
from emulators.nidaq import Daq
from hypothesis import given
from hypothesis import strategies as st
from live_tools import unique_name
from tools import even_slots, simulated

from opmlive.core.stream import Stream
from opmlive.driver import OpmliveError, SourceEnded, SourceLost
from opmlive.transport.lsl import Outlet
from opmlive_drivers.neuro1_protocol import FrameParser
from opmlive_drivers.qzfm_lane import Lane


def offsets(sample):
    """Each emulated channel lies 10 pT above the one before."""
    return np.round((sample - sample[0]) * 1e11, 2).tolist()


@pytest.mark.parametrize("version", ["0.3", "0.4"])
def test_fieldline_through_loop_changes_dropouts_and_a_clock_wrap(monkeypatch, version):
    with (
        running(Chassis(monkeypatch, version)) as chassis,
        make_driver(chassis.settings, calibration={"0:01": 3e-16}) as driver,
    ):
        chassis.first_tick = 2**32 - 25 * (chassis.ticks + 800) + 7
        assert driver.open().names == ["00:01_bz", "00:02_bz", "01:01_bz", "01:02_bz", "00:00:0"]
        data, _, lost = collect(driver, 1200)
        assert (offsets(data[-1, :4]), data[-1, 4], lost) == ([0, 1, 2, 3], 2.5, 0)
        assert (steps(data[:, 0]) == 1).all()

        chassis.silent = {(1, 1)}
        assert np.isfinite(read_until(driver, lambda sample: np.isnan(sample[2]))[[0, 1, 3]]).all()
        chassis.silent, chassis.closed_loop = set(), False
        collect(driver, 300)
        data = collect(driver, 100)[0]
        assert (steps(data[:, 0]) == 1).all()
        if version == "0.3":
            assert offsets(data[-1, :4]) == [0, 1, 2, 3]
        else:  # it reports no open-loop calibration, and counts must not pass for tesla
            assert np.isnan(data[:, 1:4]).all()
            assert "00:02:28 has no calibration" in driver.context.report.text()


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
        with pytest.raises(SourceLost, match="do not answer"):
            driver.open()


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
        device.stuck = {4}
        assert len(driver.open().channels) == 12
    assert device.commands == [
        "PSU|PSU Enable Outputs",
        "Sensor|Auto Start",
        "Sensor|Field Zero ON",
        "Sensor|Ortho & Calibrate",
    ]
    assert driver.context.report.text().count("Sensors 4 did not finish") == 1


def test_nidaq_gains_and_errors(monkeypatch):
    daq = Daq(monkeypatch)
    daq.volts_per_nt = [0.9, 0.9, 8.1, 8.1]
    with make_driver(daq.settings, gain="0.33x", gains={"B": "3x"}) as driver:
        info = driver.open()
        sample = collect(driver, 1)[0][-1]
    assert (info.sfreq, offsets(sample[:4]), sample[4]) == (2000.5, [0, 1, 2, 3], 5)
    assert [info.channels[0].limit, info.channels[2].limit] == pytest.approx([5.56e-9, 0.62e-9], rel=0.02, abs=0)
    with make_driver(daq.settings, channels={"A": "Dev9/ai0"}) as driver, pytest.raises(SourceLost, match="NI MAX"):
        driver.open()
    daq.installed = False
    with make_driver(daq.settings) as driver, pytest.raises(OpmliveError, match="Install NI's driver"):
        driver.open()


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
    assert sensors.commands[0] == b"8>8DE9@7"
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


def test_lsl_takes_geometry_from_the_stream():
    _, array, *_ = simulated(0.1, helmet={"axes": 2}, sensors={"map": {"LJ": "L305", "BB": "R402"}})
    outlet = Outlet(unique_name(), Stream(array.source))
    with make_driver({"driver": "lsl", "stream": outlet.name}) as driver:
        info = driver.open()
    assert info.channels == array.source.channels
    np.testing.assert_allclose(info.helmet.frames, array.source.helmet.frames[array.rows], atol=1e-12)


def test_lsl_gets_in_step_with_the_senders_chunks():
    info = pylsl.StreamInfo(name := unique_name(), "MEG", 1, 1000, "float32", name)
    outlet = pylsl.StreamOutlet(info)
    with make_driver({"driver": "lsl", "stream": name, "unit": "T", "chunk": 10}) as driver:
        driver.open()
        outlet.push_chunk(np.zeros((13, 1)), 1.012)  # the end of one chunk, and a whole one
        collect(driver, 13)
        outlet.push_chunk(np.zeros((10, 1)), 1.022)
        assert len(driver.read(5.0)) == 10


def test_lsl_reads_single_samples_whether_it_waits_for_them_or_they_for_it():
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(name := unique_name(), "MEG", 2, 100, "float32", name))
    with make_driver({"driver": "lsl", "stream": name, "unit": "T", "chunk": 1}) as driver:
        driver.open()
        assert driver.read(0.01) is None
        chunks = []
        for number in range(2):
            threading.Timer(0.1, outlet.push_sample, ([number, -number], 1 + number / 100)).start()
            chunks.append(driver.read(5.0))
        assert [(c.data.tolist(), c.times.tolist()) for c in chunks] == [([[0, 0]], [1.0]), ([[1, -1]], [1.01])]
        outlet.push_chunk(np.full((3, 2), 7), 1.04)
        assert collect(driver, 3)[0].tolist() == [[7, 7]] * 3


def test_lsl_never_guesses_a_unit():
    info = pylsl.StreamInfo(name := unique_name() + " it's", "MEG", 2, 100, "int32", "x")
    info.set_channel_types("MEG")
    outlet = pylsl.StreamOutlet(info)
    with make_driver({"driver": "lsl", "stream": name}) as driver, pytest.raises(OpmliveError, match='unit = "pT"'):
        driver.open()
    with make_driver({"driver": "lsl", "stream": name, "unit": "picotesla"}) as driver:
        driver.open()
        outlet.push_sample([3, -4])
        assert collect(driver, 1)[0].tolist() == [[3e-12, -4e-12]]


def test_the_simulator_is_seeded_and_its_brain_does_not_depend_on_the_array():
    first, again = (simulated(1, sensors={"slots": even_slots(8)}) for _ in range(2))
    other_array = simulated(1, sensors={"slots": even_slots(12)})
    other_seed = simulated(1, source={"driver": "simulator", "seed": 1}, sensors={"slots": even_slots(8)})
    assert (first[2] == again[2]).all()
    assert (first[3] == other_array[3]).all()
    assert not (first[3] == other_seed[3]).any()


def test_replay_ends_with_its_last_sample(cli):
    cli("init")
    cli("simulate", "session.toml", "--seconds", 0.205, "--out", "x_raw.fif")
    with make_driver({"driver": "replay", "file": "x_raw.fif"}) as driver:
        driver.open()
        assert len(collect(driver, 205)[0]) == 205
        with pytest.raises(SourceEnded):
            driver.read(0.1)

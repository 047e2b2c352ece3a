"""What is particular to the nidaq, lsl, replay and simulator drivers."""

import threading

import numpy as np
import pylsl
import pytest
from driver_tools import collect, make_driver, offsets
from emulators.nidaq import Daq
from live_tools import unique_name
from tools import even_slots, simulated

from opmlive.core.stream import Stream
from opmlive.driver import OpmliveError, SourceEnded, SourceLost
from opmlive.transport.lsl import Outlet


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
    daq.plugged = False
    with make_driver(daq.settings) as driver:
        with pytest.raises(OpmliveError, match="finds no device"):
            driver.check()
        daq.installed = False
        for attempt in (driver.check, driver.open):
            with pytest.raises(OpmliveError, match="Install NI's driver"):
                attempt()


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
        chunks, start = [], pylsl.local_clock()
        for number in range(2):
            threading.Timer(0.1, outlet.push_sample, ([number, -number], start + number / 100)).start()
            chunks.append(driver.read(5.0))
        assert [(c.data.tolist(), c.times.tolist()) for c in chunks] == [
            ([[0, 0]], [start]),
            ([[1, -1]], [start + 0.01]),
        ]
        outlet.push_chunk(np.full((3, 2), 7), start + 0.04)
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

"""Acquisition and recording come first, whatever the source, the chain and the disk do."""

import errno
import json
import threading

import numpy as np
import pylsl
import pytest
from fault_tools import SENSORS, Device, Faulty, fault_sequence, os_error, raising, slower
from live_tools import load_xdf, until

from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.service.streaming.backlog import MOST_LAG, Backlog
from opmlive.service.streaming.outlets import Outlets


@pytest.fixture
def ages(monkeypatch):
    """How old the first sample of each chunk of currents is as it goes out."""
    ages, push = [], Outlets.push

    def timed(outlets, output, chunk):
        if output == "roi":
            ages.append(pylsl.local_clock() - chunk.times[0])
        push(outlets, output, chunk)

    monkeypatch.setattr(Outlets, "push", timed)
    return ages


@pytest.mark.parametrize("seed", range(2))
def test_a_sequence_of_faults_loses_no_sample(tmp_path, seed):
    received, missing, sent, unrecorded = fault_sequence(tmp_path, seed)
    assert min(received, sent) > 100
    assert missing == unrecorded == []


@pytest.mark.parametrize("most", [10, 1000], ids=["small chunks", "growing chunks"])
def test_an_overloaded_chain_skips_and_its_currents_stay_fresh(tmp_path, ages, most):
    with Faulty(tmp_path, Device(most)) as rig:
        rig.on_chunk = slower(3)
        until(lambda: rig.status("processing")["skipped"] > 1000)
        assert rig.status("processing")["state"] == "behind"
    assert rig.missing() == []
    assert rig.told("skipped")
    assert len(ages) > 5
    assert max(ages) < 1


def test_while_the_chain_hangs_runs_are_recorded_started_and_stopped(tmp_path, ages, services):
    released = threading.Event()
    with Faulty(tmp_path) as rig:
        rig.callback(released.set)
        raw = services.reader(f"{rig.name}-raw")
        raw.wait(10)
        rig.on_chunk = lambda *_: released.wait()
        until(lambda: rig.status("processing")["state"] == "hung")
        rig.runs_on(part="recording")
        rig.ask("swap", sensor="S1", other="S2")
        rig.runs_on(part="recording")
        released.set()
        rig.runs_on(part="processing")
        assert rig.status("processing")["sensors"] == rig.status("sensors")
    assert rig.missing() == []
    assert (np.diff(raw.wait(1000)[0][:, -1]) == 1).all()
    assert len(rig.told("processing_hung")) == len(rig.told("processing_back")) == 1
    assert max(ages) < 1


def test_a_chain_that_never_returns_does_not_keep_the_file_from_closing(tmp_path, monkeypatch):
    monkeypatch.setattr("opmlive.service.streaming.loop._LAST_PROCESSING", 0.1)
    released = threading.Event()
    try:
        with Faulty(tmp_path) as rig:
            rig.on_chunk = lambda *_: released.wait()
            rig.runs_on(400, "recording")
    finally:
        released.set()
    assert rig.missing() == []
    assert rig.told("run_stopped")[0]["samples"] == rig.device.count


def test_a_fault_in_the_chain_is_told_once_and_does_not_touch_the_recording(tmp_path):
    with Faulty(tmp_path) as rig:
        rig.on_chunk = raising(AttributeError())
        rig.runs_on(200)
        assert rig.status("processing")["state"] == "failing"
    assert rig.missing() == []
    events = load_xdf(next(tmp_path.glob("runs/*.xdf")))[f"{rig.name}-events"]["time_series"]
    assert [json.loads(text)["kind"] for (text,) in events].count("processing_failed") == 1


def test_a_source_is_recorded_whichever_channels_it_comes_back_with(tmp_path):
    with Faulty(tmp_path) as rig:
        rig.device.comes_back_with(SENSORS[1:])  # the session gives S0 a gain
        until(lambda: rig.status("processing")["channels"] == 9)
        rig.runs_on(part="processing")
        assert any("S0" in note for note in rig.status("left_out"))
        for sensors, reason in ((SENSORS[:2], "hfc_order"), (["X1", "X2"], "has a slot")):
            rig.device.comes_back_with(sensors)
            until(lambda reason=reason: reason in (rig.status("processing")["reason"] or ""))
            rig.runs_on(part="recording")
            with pytest.raises(OpmliveError, match="Processing is off"):
                rig.ask("mark", channel="S1")
        rig.on_build = raising(MemoryError())
        rig.device.comes_back_with(SENSORS)
        until(lambda: "MemoryError" in rig.status("processing")["reason"])
        rig.on_build = lambda *_: None
        rig.runs_on(part="processing")
    assert rig.missing() == []


@pytest.mark.parametrize(("error", "files"), [(os_error(errno.ENOSPC), 1), (ValueError("A bug."), 2)], ids=repr)
def test_what_the_disk_refuses_is_written_later(tmp_path, error, files):
    with Faulty(tmp_path) as rig:
        rig.runs_on(part="recording")
        tries = []
        rig.on_disk = lambda *_: tries.append(1) or raising(error)()
        until(lambda: len(tries) > 3)
        assert rig.status("recording")["state"] == "failed"
        rig.on_disk = lambda *_: None
        until(lambda: rig.status("recording")["state"] == "recording")
    assert rig.missing() == []
    assert len(rig.told("recording_failed")) == len(rig.told("recording_resumed")) == 1
    assert len(list(tmp_path.glob("runs/*.xdf"))) == files


def test_a_start_on_a_disk_that_is_still_full_loses_nothing(tmp_path):
    with Faulty(tmp_path) as rig:
        rig.on_disk = raising(os_error(errno.ENOSPC))
        until(lambda: rig.status("recording")["state"] == "failed")
        with pytest.raises(OpmliveError, match="Free some space"):
            rig.ask("start")
        rig.runs_on()
        rig.on_disk = lambda *_: None
    assert rig.missing() == []


def test_runs_hold_all_that_a_lagging_chain_sent_for_them(tmp_path):
    with Faulty(tmp_path) as rig:
        rig.runs_on(part="processing")
        rig.on_chunk = slower(1.5)
        rig.runs_on(400)
        for command in ("stop", "start", "stop", "start"):
            rig.ask(command)
            rig.runs_on(50)
    sent, unrecorded = rig.missing_outputs()
    assert sent > 200
    assert unrecorded == []


def test_a_wrong_unit_gets_a_warning_that_its_cure_ends(tmp_path):
    device = Device()
    device.scale = 0.1  # pT
    with Faulty(tmp_path, device) as rig:
        assert "unit" in until(lambda: rig.status("source")["warning"])
        rig.ask("correct", gains=dict.fromkeys(SENSORS[:10], 1e-12))
        until(lambda: rig.status("source")["warning"] is None)
    assert len(rig.told("implausible")) == 1


def chunk_at(stamp, samples=10):
    return Chunk(np.zeros((samples, 1)), stamp + np.arange(samples) / 1000)


@pytest.mark.parametrize("step", [-3600, 3600])
def test_a_step_of_the_senders_clock_is_no_lag(step):
    backlog = Backlog(1000, 0)
    for number in range(1, 200):
        now = number / 100
        backlog.advance(chunk_at(now + step * (number > 100)), now, 0.009)
        assert not backlog.is_behind(now)


def test_a_source_that_is_slower_than_it_says_is_no_lag():
    backlog = Backlog(1000, 0)
    for number in range(1, 20_000):
        backlog.advance(chunk_at(number / 100), number * 0.0101, 0.009)
    assert not backlog.is_behind(number * 0.0101)


def test_what_a_sender_held_back_is_processed_and_what_we_let_wait_is_not():
    theirs, ours = Backlog(1000, 0), Backlog(1000, 0)
    theirs.found_nothing(3.0)
    for backlog in (theirs, ours):
        backlog.add(chunk_at(0, 3000), 3.0, 0)
    assert (theirs.skipped, theirs.take(3.0)[0].times[0]) == (0, 0)
    assert ours.skipped == pytest.approx(2950, abs=1)
    assert 3.0 - ours.take(3.0)[0].times[0] < MOST_LAG


@pytest.mark.parametrize(("pace", "lengths"), [(1e-5, [300, 100]), (0.01, [50] * 8)], ids=["quick", "slow"])
def test_a_quick_chain_catches_up_at_once_but_never_across_a_gap(pace, lengths):
    backlog = Backlog(1000, 0)
    backlog.chain_pace = pace
    for number in range(40):
        chunk = chunk_at(number / 100)
        chunk.lost = 7 * (number == 30)
        backlog.add(chunk, 0.4, 0)
    pieces = [chunk for chunk, _ in iter(lambda: backlog.take(0.4), None)]
    assert [len(piece) for piece in pieces] == lengths
    assert [(piece.times[0], piece.lost) for piece in pieces if piece.lost] == [(0.3, 7)]

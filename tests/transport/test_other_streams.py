"""Other programs' senders and inlets, on real LSL sockets. tests/core/test_timeline.py has the many ways to stamp."""

import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pylsl
import pytest
from live_tools import unique_name, until

from opmlive.core.chunk import Channel, SourceInfo
from opmlive.core.errors import SourceLost
from opmlive.core.stream import Stream
from opmlive.geometry.template import builtin_helmet
from opmlive.transport import lsl
from opmlive.transport.markers import follow_markers
from opmlive.transport.puller import Puller
from opmlive.transport.reader import StreamReader


class Reports(list):
    def __call__(self, kind, message, level="info", **details):
        self.append((kind, message))

    def of(self, wanted):
        return [message for kind, message in self if kind == wanted]


def sender(name, source_id="x"):
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, "MEG", 1, 1000, "float32", source_id))


def opened(name, unit="T"):
    reports = Reports()
    reader = StreamReader(reports, threading.Event(), stream=name, unit=unit)
    return reader, reader.open(), reports


def read(reader, samples):
    chunks = []
    while sum(map(len, chunks)) < samples:
        chunks.append(reader.read(30))
    return np.concatenate([chunk.times for chunk in chunks]), sum(chunk.lost for chunk in chunks)


@pytest.mark.parametrize("step", [15, -15])
def test_a_step_of_the_senders_clock_is_undone_and_reported(step):
    outlet = sender(name := unique_name())
    reader, _, reports = opened(name)
    truth = pylsl.local_clock() + np.arange(-100, 0) / 1000
    outlet.push_chunk(np.zeros((50, 1)), truth[:50].tolist())
    before, _ = read(reader, 50)
    outlet.push_chunk(np.zeros((50, 1)), (truth[50:] + step).tolist())
    after, lost = read(reader, 50)
    np.testing.assert_allclose(np.r_[before, after], truth, rtol=0, atol=1e-6)
    assert lost == 0
    assert f"stepped by {step:+.3f} s" in reports.of("clock")[0]


def test_samples_that_are_being_judged_outlive_their_sender():
    outlet = sender(name := unique_name())
    reader, *_ = opened(name)
    start = pylsl.local_clock() - 1
    outlet.push_sample([0], start)
    read(reader, 1)
    outlet.push_chunk(np.zeros((2, 1)), [start + 0.8, start + 0.8001])  # a loss, or a sender that is catching up?
    closing = threading.Timer(0.4, [outlet].clear)
    del outlet
    closing.start()
    assert len(read(reader, 2)[0]) == 2
    with pytest.raises(SourceLost):
        reader.read(30)


def test_of_two_senders_with_one_name_the_newest_is_taken_aloud():
    name = unique_name()
    _, newer = sender(name, "older"), sender(name, "newer")
    reader, _, reports = opened(name)
    assert f"2 LSL streams are named {name!r}: newer on " in reports.of("device")[0]
    newer.push_sample([7])
    assert reader.read(30).data.tolist() == [[7]]


SHIFTED = """
import sys, time, pylsl
outlet = pylsl.StreamOutlet(pylsl.StreamInfo(sys.argv[1], "MEG", 1, 100, "float32", "x"))
while True:
    outlet.push_sample([0])
    time.sleep(0.01)
"""


def test_an_equal_hostname_is_not_taken_for_an_equal_clock():
    ahead = ["unshare", "--time", "--monotonic", "1000"]
    if sys.platform != "linux" or subprocess.run([*ahead, "true"], capture_output=True).returncode:
        pytest.skip("time namespaces need Linux 5.6 and root")
    with subprocess.Popen([*ahead, sys.executable, "-c", SHIFTED, name := unique_name()]) as process:
        try:
            before = pylsl.local_clock()
            inlet, _ = lsl.open_inlet(found := lsl.resolve(name, 30), seconds=1)
            assert found.created_at() > before + 900
            assert before < inlet.pull_sample(30)[1] < pylsl.local_clock() + 0.1
        finally:
            process.kill()


def test_a_description_in_a_windows_code_page_is_read():
    info = pylsl.StreamInfo(name := unique_name(), "MEG", 1, 1000, "float32", "x")
    channel = info.desc().append_child("channels").append_child("channel").append_child_value("label", "A\x01")
    pylsl.lib.lib.lsl_append_child_value(channel.e, b"unit", "µT".encode("cp1252"))
    outlet = pylsl.StreamOutlet(info)
    reader, source, _ = opened(name, unit=None)
    outlet.push_sample([2])
    assert (source.names, reader.read(30).data.item()) == (["A\ufffd"], 2e-6)


def test_markers_on_a_wrong_clock_get_their_arrival_time_and_a_new_sender_is_found():
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(name := unique_name(), "Markers", 1, 0, "string", "x"))
    reports, stopping, marks = Reports(), threading.Event(), []
    thread = threading.Thread(target=follow_markers, args=(name, reports, stopping, lambda *mark: marks.append(mark)))
    thread.start()
    try:
        until(outlet.have_consumers)
        now = pylsl.local_clock()
        outlet.push_sample(["dated back"], now - 1)
        outlet.push_sample(["by the calendar"], time.time())
        until(lambda: len(marks) == 2)
        newer = pylsl.StreamOutlet(pylsl.StreamInfo(name, "Markers", 1, 0, "string", "y"))
        del outlet
        until(newer.have_consumers)
        newer.push_sample(["from the next sender"])
        until(lambda: len(marks) == 3)
    finally:
        stopping.set()
        thread.join()
    assert marks[0] == (name, ["dated back"], now - 1)
    assert now < marks[1][2] < pylsl.local_clock()
    assert len(reports.of("clock")) == 1


class PacedInlet:
    """Samples come in turn as `arrivals` say: (seconds of pause, how many). A read for any gets only a part."""

    def __init__(self, monkeypatch):
        self.arrivals, self._waiting, self._pushes, self._now = (), 0, 0, 0.0
        monkeypatch.setattr("opmlive.transport.puller.time", SimpleNamespace(perf_counter=lambda: self._now))

    def samples_available(self):
        return self._waiting

    def pull_chunk(self, timeout, most, min_samples=None):
        while self._waiting < (min_samples or most) and timeout > 0.001:
            pause, count = self.arrivals[self._pushes % len(self.arrivals)]
            self._now, self._waiting, self._pushes = self._now + pause, self._waiting + count, self._pushes + 1
        count = min(self._waiting, 3 if min_samples else most)
        self._waiting -= count
        return np.zeros((count, 1)), np.zeros(count)

    def pull_sample(self, timeout):
        return self.pull_chunk(timeout, 1)[0][0], 0.0


@pytest.mark.parametrize(
    ("arrivals", "size"),
    [
        ([(0.008, 1), (0.0002, 49)], 50),  # the reader wakes at a wide chunk's first sample
        ([(0.008, 1), (0.0001, 1), (0.0003, 20), (0.0001, 28)], 50),
        ([(0.03, 1)] + 1000 * [(0.0002, 1)], 1),  # one stall is not the sender's pace
    ],
)
def test_pauses_within_a_chunk_do_not_end_it(monkeypatch, arrivals, size):
    inlet = PacedInlet(monkeypatch)
    inlet.arrivals, puller = arrivals, Puller(inlet, 5000.0)
    for _ in range(500):
        puller.pull(1.0)
    assert puller.size == size


def test_the_chunk_size_is_learnt_and_learnt_anew(monkeypatch):
    inlet = PacedInlet(monkeypatch)
    puller = Puller(inlet, 1000.0)
    for sizes, learnt in (((10, 10, 10, 20), 10), ((7,), 7), ((4, 5, 6, 9), None)):
        inlet.arrivals = [(size / 1000, size) for size in sizes]
        lengths = [len(puller.pull(1.0)[1]) for _ in range(100)]
        assert puller.size == learnt
        assert learnt is None or all(length % learnt == 0 for length in lengths[-10:])


def placed_at(*rows):
    helmet = builtin_helmet()
    channels = tuple(Channel(f"S{number}", slot=helmet.slots[row]) for number, row in enumerate(rows))
    return Stream(SourceInfo(channels, 100.0, helmet))


def test_a_stock_inlet_resumes_with_the_same_geometry_and_never_with_another():
    def resumes(outlet, patience):
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            outlet.push(np.zeros((1, 2)), np.array([pylsl.local_clock()]))
            if inlet.pull_sample(0.05)[1]:
                return True
        return False

    outlet = lsl.Outlet(name := unique_name(), placed_at(0, 1))
    inlet = pylsl.StreamInlet(lsl.resolve(name, 30), recover=True)
    inlet.open_stream(30)
    del outlet
    outlet = lsl.Outlet(name, placed_at(0, 2))
    assert lsl.resolve(name, 30, "source_id").type() == "MEG (array 2)"
    assert not resumes(outlet, 2.0)
    del outlet
    assert resumes(lsl.Outlet(name, placed_at(0, 1)), 30)

"""The client against a publisher and an outlet that the test feeds by hand."""

import contextlib
import itertools
import logging
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylsl
import pytest
import zmq
from live_tools import unique_name, until
from tools import chunks_of

from opmlive.client import connect
from opmlive.core.chunk import Channel, Chunk, SourceInfo
from opmlive.core.markers import Marker, TriggerMarkers, to_event
from opmlive.core.stream import Stream
from opmlive.transport.endpoints import Endpoints, Port
from opmlive.transport.lsl import MarkerOutlet, Outlet
from opmlive.transport.publisher import Publisher

NAMES = ["top 10% motor", '"%d" {hörrinde}']
INFO = SourceInfo((*(Channel(name, "misc", "Am") for name in NAMES), Channel("STI", "stim", "")), 1000.0)


class Feed:
    """Sends samples by their numbers, as a service would. Sample 0 is at 100 s; those in `bad` are of a movement."""

    def __init__(self, name, publisher, stream):
        self.name, self._publisher, self._stream = name, publisher, stream
        self.outlet = Outlet(f"{name}-{stream}", Stream(INFO))
        self._quality = Outlet(f"{name}-quality", Stream(SourceInfo((Channel("error"), Channel("cause")), 1000.0)))
        self._events = MarkerOutlet(f"{name}-events")
        self.pulses, self.bad = None, range(0)

    def __call__(self, start, stop, lost=0):
        numbers = np.arange(start, stop)
        quality = np.where(np.isin(numbers, self.bad)[:, None], [4.0, 1.0], [1.0, 0.0]).astype("f4")
        line = numbers if self.pulses is None else 2 * np.isin(numbers // 10 * 10, self.pulses)
        chunk = Chunk(np.c_[numbers, numbers, line], 100 + numbers / 1000, lost, quality)
        self._publisher.send(chunk, self._stream)
        self.outlet.push(chunk.data, chunk.times)
        self._quality.push(quality, chunk.times)

    def marker(self, name, sample):
        event = to_event(Marker(name, 100 + sample / 1000, "Task"))
        self._publisher.send_event(event)
        self._events.push(event)


@contextlib.contextmanager
def connected(transport, stream, pulses=None, **options):
    """A client that has read one chunk, and its feed."""
    name = unique_name()
    with zmq.Context() as context, contextlib.closing(Publisher(context, Endpoints.of(name), Port.DATA)) as publisher:
        publisher.describe(INFO, stream)
        send = Feed(name, publisher, stream)
        send.pulses = pulses
        with ThreadPoolExecutor(1) as pool:
            connecting = pool.submit(connect, name, transport, stream=stream, **options)
            until(lambda: publisher.poll() or publisher.wants(stream) or send.outlet.has_consumers())
            assert not publisher.wants("bands" if stream == "roi" else "roi")
            send(0, 1)
        with connecting.result() as client:
            client.read()
            yield client, send


@pytest.mark.parametrize(("transport", "stream"), [("zeromq", "roi"), ("zeromq", "bands"), ("lsl", "bands")])
def test_any_names_come_through_and_chunks_end_at_gaps(transport, stream):
    with connected(transport, stream) as (client, send):
        assert (client.channels, client.regions, client.triggers) == (NAMES, NAMES, ["STI"])
        for start, lost in ((1, 0), (11, 0), (26, 5)):
            send(start, start + 10, lost)
        chunks = []
        while sum(len(chunk.times) for chunk in chunks) < 30:
            chunks.append(client.read(30))
    assert np.concatenate([chunk.data[:, 1] for chunk in chunks]).tolist() == [*range(1, 21), *range(26, 36)]
    assert [(chunk.triggers[0, 0], chunk.lost) for chunk in chunks if chunk.lost] == [(26, 5)]


def test_a_slow_reader_catches_up_at_once_and_is_told(caplog):
    with connected("zeromq", "roi") as (client, send), caplog.at_level(logging.WARNING, "opmlive.client"):
        for start in range(1, 6001, 100):
            send(start, start + 100)
        lengths = []
        until(lambda: lengths.append(len(client.read(30).times)) or sum(lengths) == 6000)
    assert len(lengths) < 6
    assert caplog.text.count("s behind") == 1


@pytest.mark.parametrize("transport", ["zeromq", "lsl"])
def test_trials_come_with_their_last_sample_and_say_what_is_wrong(transport):
    with connected(transport, "roi", pulses=[600]) as (client, send):
        send.bad = range(1150, 1160)
        trials, numbers = client.trials(["left", "badge", 2], -0.02, 0.1, timeout=30), itertools.count(1)

        def summary(trial):
            return trial.name, trial.data[0, 0], trial.data.shape, trial.bad

        for name, sample in ("left", 100), ("other", 150), ("2", 590), ("badge", 1100), ("left", 1400):
            send.marker(name, sample)
        time.sleep(0.2)  # on LSL, markers and samples do not keep their order
        send(1, 201)  # and not one more
        assert summary(next(trials)) == ("left", 80, (121, 2), ())
        send(201, 1450)
        send(1460, 2000, lost=10)
        assert summary(next(trials)) == ("2", 570, (121, 2), ())  # once, though it came as a pulse too
        moved, broken = next(trials), next(trials)
        assert summary(moved) == ("badge", 1080, (121, 2), ("movement",))
        assert moved.data[moved.quality[:, 0] > 1, 0].tolist() == list(send.bad)
        assert broken.bad == ("gap",) and np.isnan(broken.data[:, 0]).nonzero()[0].tolist() == list(range(70, 80))

        send.marker("left", 300)  # long after its trial
        for number in numbers:
            send(1999 + number, 2000 + number)
            if late := next(client.trials([2, "left", "badge"], -0.02, 0.1, timeout=0.05), None):
                break
            assert number < 600
        assert summary(late) == ("left", 280, (121, 2), ())


@pytest.mark.parametrize("transport", ["zeromq", "lsl"])
def test_chunks_hold_their_markers_and_quality(transport):
    with connected(transport, "bands", pulses=[50]) as (client, send):
        send.bad = range(110, 112)
        send.marker("left", 120)
        time.sleep(0.2)
        send(1, 101)
        first = client.latest(0.1)
        send(101, 201)
        second = client.read(30)
    assert (first.markers, first.bad) == ([Marker("2", 100.05, "STI")], ())
    assert (second.markers, second.bad) == ([Marker("left", 100.12, "Task")], ("movement",))
    assert second.quality[8:12].tolist() == [[1, 0], [4, 1], [4, 1], [1, 0]]


def test_the_client_follows_a_marker_stream_that_the_session_does_not():
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(name := unique_name(), "Markers", 1, 0, "string", name))
    with connected("zeromq", "roi", pulses=[], markers=name) as (client, send):
        assert outlet.wait_for_consumers(30)
        outlet.push_sample([" right "], now := pylsl.local_clock())
        first = round((now - 100) * 1000) - 5
        for start in range(first, first + 6000, 10):
            send(start, start + 10)
            if trial := next(client.trials("right", 0, 0.005, timeout=0.05), None):
                break
    assert (trial.name, trial.time, trial.bad) == ("right", pytest.approx(now, abs=0.002), ())


@pytest.mark.parametrize("sizes", [[1], [3, 40, 7], [5000]])
def test_a_streams_triggers_are_the_files_however_it_is_chunked(sizes):
    line, channel = np.zeros(5000), Channel("STI", "stim", "")
    for onset, length, code in (700, 1, 4), (1500, 20, 1), (1520, 30, 3), (4000, 6, 200):
        line[onset : onset + length] = code
    finder = TriggerMarkers([channel], 1000.0)
    found = [
        marker for chunk in chunks_of(line[:, None], 1000.0, sizes) for marker in finder.find(chunk.data, chunk.times)
    ]
    assert [(marker.name, round(marker.time * 1000)) for marker in found] == [
        ("4", 700),
        ("1", 1500),
        ("3", 1520),
        ("200", 4000),
    ]

"""The client's ends of the two transports. Both find a restarted service again, and count what was missed."""

import json
import time
from base64 import b64decode
from collections import deque
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import zmq

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk
from opmlive.core.clock import GapFinder
from opmlive.core.errors import OpmliveError
from opmlive.core.markers import Marker, from_event
from opmlive.transport.endpoints import Endpoints, Port

_QUALITY_WAIT = 0.25  # s that samples on LSL wait for their quality, which is sent just after them
_CLOCK_ERROR = 0.002  # s by which two inlets may correct another machine's timestamp differently
_MOST_MARKERS = 10_000  # that wait to be read


@dataclass(frozen=True)
class Columns:
    names: list[str]
    trigger_units: list[str]  # of the last ones, which are triggers
    sfreq: float

    @property
    def width(self) -> int:
        """How many are not triggers."""
        return len(self.names) - len(self.trigger_units)


class Receiver(Protocol):
    markers: deque[Marker]  # that the service has passed on; the reader takes them out

    def receive(self, timeout: float) -> tuple[Columns, Chunk] | None:
        """The next samples, or None if none came within `timeout` seconds."""

    def close(self) -> None: ...


def subscriber(endpoints: Endpoints, ports: list[Port], topics: list[str]) -> "zmq.Socket[bytes]":
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
    socket.setsockopt(zmq.RCVHWM, 10_000)
    for option, value in ((zmq.TCP_KEEPALIVE, 1), (zmq.TCP_KEEPALIVE_IDLE, 5), (zmq.TCP_KEEPALIVE_INTVL, 1)):
        socket.setsockopt(option, value)  # a machine that loses power closes no connection
    for topic in topics:
        socket.subscribe(topic.encode())
    for port in ports:
        endpoints.connect(socket, port)
    return socket


class ZeromqReceiver:
    """ZeroMQ reconnects by itself. A new `start` in the header means that the service has restarted."""

    def __init__(self, endpoints: Endpoints, topic: str) -> None:
        self.markers = deque[Marker](maxlen=_MOST_MARKERS)
        self._socket = subscriber(endpoints, [Port.DATA], [topic, "event"])
        self._start: str | None = None
        self._next_sample, self._last_time = 0, 0.0

    def receive(self, timeout: float) -> tuple[Columns, Chunk] | None:
        deadline = time.monotonic() + timeout
        while self._socket.poll(max(round((deadline - time.monotonic()) * 1000), 0)):
            topic, text, *arrays = self._socket.recv_multipart()
            if topic != b"event":
                return self._samples(text, *arrays[:2])
            if marker := from_event(json.loads(text)):
                self.markers.append(marker)
        return None

    def _samples(self, text: bytes, stamps: bytes, values: bytes) -> tuple[Columns, Chunk]:
        header: dict[str, Any] = json.loads(text)
        if header["version"] != 1:
            raise OpmliveError("The service sends a newer format than this client reads. Upgrade opmlive here.")
        columns = Columns(header["channels"], header.get("trigger_units", [""] * header["triggers"]), header["sfreq"])
        times = np.frombuffer(stamps, "<f8").copy()
        if self._start is None:
            lost = 0
        elif self._start == header["start"]:
            lost = header["sample"] - self._next_sample
        else:
            lost = max(round((times[0] - self._last_time) * columns.sfreq) - 1, 1)
        self._start, self._next_sample, self._last_time = header["start"], header["sample"] + len(times), times[-1]
        quality = np.frombuffer(b64decode(header["quality"]), "<f4").reshape(-1, 2) if "quality" in header else None
        return columns, Chunk(np.frombuffer(values, "<f4").reshape(len(times), -1).copy(), times, lost, quality)

    def close(self) -> None:
        self._socket.close()


class _QualityInlet:
    """The quality stream, matched to another stream's samples by their timestamps."""

    def __init__(self, inlet: Any, tolerance: float) -> None:
        self._inlet, self._tolerance = inlet, tolerance
        self._values, self._times = np.zeros((0, 2), "f4"), np.zeros(0)
        self._is_silent = False

    def at(self, times: Floats) -> Floats:
        """(samples, 2), NaN where none came. A stream that has fallen silent is not waited for again."""
        while not len(self._times) or self._times[-1] < times[-1] - self._tolerance:
            values, stamps = self._inlet.pull_chunk(0.0 if self._is_silent else _QUALITY_WAIT, 1024, min_samples=1)
            self._is_silent = not len(stamps)
            if self._is_silent:
                break
            self._values, self._times = np.concatenate((self._values, values)), np.concatenate((self._times, stamps))
        if not len(self._times):
            return np.full((len(times), 2), np.nan, "f4")
        rows = np.minimum(np.searchsorted(self._times, times - self._tolerance), len(self._times) - 1)
        quality = self._values[rows]
        quality[np.abs(self._times[rows] - times) > self._tolerance] = np.nan
        self._values, self._times = self._values[rows[-1] :], self._times[rows[-1] :]
        return quality


class LslReceiver:
    """It reads the description anew at each connection. liblsl is loaded only for it."""

    def __init__(self, session: str, stream: str, scope: str) -> None:
        from opmlive.transport import lsl

        lsl.configure(scope)
        self.markers = deque[Marker](maxlen=_MOST_MARKERS)
        self._lsl, self._session, self._stream = lsl, session, stream
        self._inlet: Any = None
        self._events: Any = None
        self._quality: _QualityInlet | None = None
        self._columns = Columns([], [], 0.0)
        self._ready: deque[Chunk] = deque()

    def receive(self, timeout: float) -> tuple[Columns, Chunk] | None:
        if not self._ready:
            try:
                self._pull(timeout)
            except self._lsl.LOST:
                self.close()
        return (self._columns, self._ready.popleft()) if self._ready else None

    def _pull(self, timeout: float) -> None:
        if self._inlet is None and timeout:
            self._open()
        if self._inlet is None:
            return
        data, times = self._inlet.pull_chunk(timeout, 1024, min_samples=1)
        if not len(times):
            return
        chunks = list(self._gaps.split(data.copy(), times.copy()))
        self._ready.extend(chunks)
        for chunk in chunks:
            chunk.quality = self._quality.at(chunk.times) if self._quality else None
        while self._events and self._events.samples_available():
            (text,), stamp = self._events.pull_sample(timeout=0.0)
            if marker := from_event({**json.loads(text), "time": stamp}):  # the stamp is on this machine's clock
                self.markers.append(marker)

    def _open(self) -> None:
        """The samples are subscribed to last, so that none comes without its quality and markers."""
        from opmlive.transport.description import parse

        lsl = self._lsl
        found = lsl.resolve(f"{self._session}-{self._stream}", timeout=0.6)
        if found is None:
            return
        events, quality = (lsl.resolve(f"{self._session}-{name}", timeout=0.6) for name in ("events", "quality"))

        def subscribe(shares_clock: bool) -> None:
            self._events = events and lsl.subscribe(lsl.Sender(events, shares_clock), 100)[0]
            tolerance = max(0.5 / found.nominal_srate(), 0 if shares_clock else _CLOCK_ERROR)
            self._quality = quality and _QualityInlet(
                lsl.subscribe(lsl.Sender(quality, shares_clock), 30)[0], tolerance
            )
            self._inlet, header = lsl.subscribe(lsl.Sender(found, shares_clock), 30)
            info = parse(header)[0]
            if info.sfreq != self._columns.sfreq:
                self._gaps = GapFinder(info.sfreq)
            units = [info.channels[column].unit for column in info.columns("stim")]
            self._columns = Columns(info.names, units, info.sfreq)

        presumed = lsl.presume(found)
        subscribe(presumed.shares_clock)
        if better := lsl.reconsider(presumed):
            subscribe(better.shares_clock)

    def close(self) -> None:
        self._inlet = self._events = self._quality = None

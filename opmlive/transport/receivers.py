"""The client's ends of the two transports. Both find a restarted service again, and count what was missed."""

import json
from collections import deque
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import zmq

from opmlive.core.chunk import Chunk
from opmlive.core.clock import GapFinder
from opmlive.core.errors import OpmliveError
from opmlive.transport.endpoints import Endpoints, Port


@dataclass(frozen=True)
class Columns:
    names: list[str]
    triggers: int  # how many of the last ones are
    sfreq: float


class Receiver(Protocol):
    def receive(self, timeout: float) -> tuple[Columns, Chunk] | None:
        """The next samples, or None if none came within `timeout` seconds."""

    def close(self) -> None: ...


class ZeromqReceiver:
    """ZeroMQ reconnects by itself. A new `start` in the header means that the service has restarted."""

    def __init__(self, endpoints: Endpoints, topic: str) -> None:
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.RCVHWM, 10_000)
        for option, value in ((zmq.TCP_KEEPALIVE, 1), (zmq.TCP_KEEPALIVE_IDLE, 5), (zmq.TCP_KEEPALIVE_INTVL, 1)):
            self._socket.setsockopt(option, value)  # a machine that loses power closes no connection
        self._socket.subscribe(topic.encode())
        endpoints.connect(self._socket, Port.DATA)
        self._start: str | None = None
        self._next_sample, self._last_time = 0, 0.0

    def receive(self, timeout: float) -> tuple[Columns, Chunk] | None:
        if not self._socket.poll(round(timeout * 1000)):
            return None
        _, text, stamps, values = self._socket.recv_multipart()[:4]
        header: dict[str, Any] = json.loads(text)
        if header["version"] != 1:
            raise OpmliveError("The service sends a newer format than this client reads. Upgrade opmlive here.")
        columns = Columns(header["channels"], header["triggers"], header["sfreq"])
        times = np.frombuffer(stamps, "<f8").copy()
        if self._start is None:
            lost = 0
        elif self._start == header["start"]:
            lost = header["sample"] - self._next_sample
        else:
            lost = max(round((times[0] - self._last_time) * columns.sfreq) - 1, 1)
        self._start, self._next_sample, self._last_time = header["start"], header["sample"] + len(times), times[-1]
        return columns, Chunk(np.frombuffer(values, "<f4").reshape(len(times), -1).copy(), times, lost)

    def close(self) -> None:
        self._socket.close()


class LslReceiver:
    """It reads the description anew at each connection. liblsl is loaded only for it."""

    def __init__(self, name: str, scope: str) -> None:
        from opmlive.transport import lsl

        lsl.configure(scope)
        self._lsl, self._name = lsl, name
        self._inlet: Any = None
        self._columns = Columns([], 0, 0.0)
        self._ready: deque[Chunk] = deque()

    def receive(self, timeout: float) -> tuple[Columns, Chunk] | None:
        if not self._ready:
            try:
                self._pull(timeout)
            except self._lsl.LOST:
                self._inlet = None
        return (self._columns, self._ready.popleft()) if self._ready else None

    def _pull(self, timeout: float) -> None:
        if self._inlet is None and timeout:
            self._open()
        if self._inlet is not None:
            data, times = self._inlet.pull_chunk(timeout, 1024, min_samples=1)
            if len(times):
                self._ready.extend(self._gaps.split(data.copy(), times.copy()))

    def _open(self) -> None:
        from opmlive.transport.description import parse

        found = self._lsl.resolve(self._name, timeout=0.6)
        if found is None:
            return
        self._inlet, header = self._lsl.open_inlet(found, seconds=30)
        info = parse(header)[0]
        if info.sfreq != self._columns.sfreq:
            self._gaps = GapFinder(info.sfreq)
        self._columns = Columns(info.names, len(info.columns("stim")), info.sfreq)

    def close(self) -> None:
        self._inlet = None

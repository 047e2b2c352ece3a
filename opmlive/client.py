"""Region currents from a running session, for BCI pipelines. It needs no MNE.

from opmlive.client import connect

with connect("motor") as client:
    for chunk in client:
        print(chunk.times[-1], chunk.data[-1])
"""

import json
import logging
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Protocol, Self

import numpy as np
import zmq

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError
from opmlive.transport.endpoints import Endpoints, Port

__all__ = ["Client", "Currents", "OpmliveError", "connect"]

_log = logging.getLogger("opmlive.client")
_BACKLOG = 5.0  # s without a read, after which buffers may have overflowed


@dataclass(frozen=True)
class Currents:
    """Consecutive samples, with no gap among them."""

    data: Floats  # (samples, regions), A·m
    times: Floats  # (samples,), seconds on the LSL clock
    triggers: Floats  # (samples, trigger channels)
    lost: int = 0  # samples missing just before these


class _Receiver(Protocol):
    names: list[str]
    triggers: int
    sfreq: float

    def receive(self, timeout: float) -> tuple[Floats, Floats, int] | None: ...
    def close(self) -> None: ...


class _Zeromq:
    """ZeroMQ reconnects by itself. A new `start` in the header means that the service has restarted."""

    def __init__(self, endpoints: Endpoints) -> None:
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.RCVHWM, 10_000)
        for option, value in ((zmq.TCP_KEEPALIVE, 1), (zmq.TCP_KEEPALIVE_IDLE, 5), (zmq.TCP_KEEPALIVE_INTVL, 1)):
            self._socket.setsockopt(option, value)  # a machine that loses power closes no connection
        self._socket.subscribe(b"roi")
        endpoints.connect(self._socket, Port.DATA)
        self._last: tuple[str, int, float] | None = None

    def receive(self, timeout: float) -> tuple[Floats, Floats, int] | None:
        if not self._socket.poll(round(timeout * 1000)):
            return None
        _, text, stamps, values = self._socket.recv_multipart()[:4]
        header: dict[str, Any] = json.loads(text)
        if header["version"] != 1:
            raise OpmliveError("The service sends a newer format than this client reads. Upgrade opmlive here.")
        self.names, self.triggers, self.sfreq = header["channels"], header["triggers"], header["sfreq"]
        times, lost = np.frombuffer(stamps, "<f8").copy(), 0
        if self._last and self._last[0] == header["start"]:
            lost = header["sample"] - self._last[1]
        elif self._last:
            lost = max(round((times[0] - self._last[2]) * self.sfreq) - 1, 1)
        self._last = header["start"], header["sample"] + len(times), times[-1]
        return np.frombuffer(values, "<f4").reshape(len(times), -1).copy(), times, lost

    def close(self) -> None:
        self._socket.close()


class _Lsl:
    sfreq: float

    def __init__(self, name: str, scope: str) -> None:
        from opmlive.transport import lsl

        lsl.configure(scope)
        self._lsl, self._name = lsl, f"{name}-roi"
        self._inlet: Any = None
        self._gaps: Any = None
        self._ready: deque[Any] = deque()

    def receive(self, timeout: float) -> tuple[Floats, Floats, int] | None:
        try:
            if not self._ready and (self._inlet or (timeout and self._open())):
                data, times = self._inlet.pull_chunk(timeout, 1024, min_samples=1)
                self._ready.extend(self._gaps.split(data.copy(), times.copy()) if len(times) else ())
        except self._lsl.LOST:
            self._inlet = None
        chunk = self._ready.popleft() if self._ready else None
        return None if chunk is None else (chunk.data, chunk.times, chunk.lost)

    def _open(self) -> bool:
        from opmlive.core.clock import GapFinder
        from opmlive.transport.description import parse

        if (found := self._lsl.resolve(self._name, timeout=0.6)) is None:
            return False
        self._inlet, header = self._lsl.open_inlet(found, seconds=30)
        info = parse(header)[0]
        if self._gaps is None or info.sfreq != self.sfreq:
            self._gaps = GapFinder(info.sfreq)
        self.names, self.triggers, self.sfreq = info.names, len(info.columns("stim")), info.sfreq
        return True

    def close(self) -> None:
        self._inlet = None


class Client:
    """Made by `connect`. Iterate over it for every sample, or call `latest` for the newest. For one thread."""

    def __init__(self, receiver: _Receiver) -> None:
        self.lost = 0  #: all samples that have gone missing since connecting
        self._receiver = receiver
        self._first: Currents | None = None
        self._window: deque[Currents] = deque()
        self._held, self._read_at = 0, time.monotonic()

    @property
    def regions(self) -> list[str]:
        """The names of the columns of `Currents.data`."""
        return self._receiver.names[: len(self._receiver.names) - self._receiver.triggers]

    @property
    def triggers(self) -> list[str]:
        """The names of the columns of `Currents.triggers`."""
        return self._receiver.names[len(self.regions) :]

    @property
    def sfreq(self) -> float:
        return self._receiver.sfreq

    def read(self, timeout: float | None = None) -> Currents | None:
        """The next chunk, or None after `timeout` seconds. It waits through a restart of the service."""
        if (first := self._first) is not None:
            self._first = None
            return first
        deadline = time.monotonic() + (np.inf if timeout is None else timeout)
        while (received := self._receiver.receive(min(max(deadline - time.monotonic(), 0), 0.2))) is None:
            if time.monotonic() >= deadline:
                return None
        (values, times, lost), regions = received, len(self.regions)
        if lost:
            self.lost += lost
            _log.warning("%d samples are missing before time %.3f.", lost, times[0])
        return Currents(values[:, :regions], times, values[:, regions:], lost)

    def __iter__(self) -> Iterator[Currents]:
        while (chunk := self.read()) is not None:
            yield chunk

    def latest(self, seconds: float, timeout: float = 10.0) -> Currents:
        """The newest `seconds` of samples. It waits until they hold no gap and something new, or times out."""
        wanted, deadline = max(round(seconds * self.sfreq), 1), time.monotonic() + seconds + timeout
        fresh, lost = False, self.lost
        # Full buffers keep old samples and drop new ones. After a long pause, read on until the gap would show.
        until = time.monotonic() + (0.2 if time.monotonic() - self._read_at > _BACKLOG else 0)
        while True:
            satisfied = fresh and self._held >= wanted and time.monotonic() >= until
            if (chunk := self.read(0 if satisfied else max(deadline - time.monotonic(), 0))) is None:
                if satisfied:
                    break
                raise TimeoutError(f"No {seconds:g} s of new currents came. Check that the session is streaming.")
            if chunk.lost:
                self._window.clear()
                self._held = 0
            self._window.append(chunk)
            self._held, fresh = self._held + len(chunk.times), True
            while self._held - len(self._window[0].times) >= wanted:
                self._held -= len(self._window.popleft().times)
        self._read_at = time.monotonic()
        columns = zip(*((chunk.data, chunk.times, chunk.triggers) for chunk in self._window), strict=True)
        data, times, triggers = (np.concatenate(column)[-wanted:] for column in columns)
        return Currents(data, times, triggers, self.lost - lost)

    def close(self) -> None:
        self._receiver.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def connect(
    name: str,
    transport: Literal["zeromq", "lsl"] = "zeromq",
    *,
    timeout: float = 30.0,
    host: str = "127.0.0.1",
    port: int | None = None,
    keys: str | Path | None = None,
    scope: Literal["machine", "lab"] = "machine",
) -> Client:
    """Connect to the session `name`, and wait up to `timeout` seconds for its first currents.

    `host`, `port` and `keys` mirror the session's [zeromq] table, and `scope` its [lsl] table.
    """
    if transport not in ("zeromq", "lsl"):
        raise ValueError(f"transport is 'zeromq' or 'lsl', not {transport!r}.")
    endpoints = Endpoints.of(name, host, port, Path(keys) if keys else None)
    client = Client(_Zeromq(endpoints) if transport == "zeromq" else _Lsl(name, scope))
    client._first = client.read(timeout)
    if client._first is None:
        client.close()
        raise TimeoutError(f"No currents came from a session named {name!r}. Start it with `opmlive run`.")
    return client

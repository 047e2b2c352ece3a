"""Region currents or band envelopes from a running session, for BCI pipelines. It needs no MNE."""

import logging
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.transport.endpoints import Endpoints
from opmlive.transport.receivers import Columns, LslReceiver, Receiver, ZeromqReceiver

__all__ = ["Client", "Currents", "OpmliveError", "connect"]

_log = logging.getLogger("opmlive.client")
_BACKLOG = 5.0  # s without a read, after which buffers may have overflowed
_BEHIND = 1.0  # s of waiting samples, at which the reader is warned
_LONGEST_CHUNK = 10.0  # s
_BETWEEN_WARNINGS = 10.0  # s


@dataclass(frozen=True)
class Currents:
    """Consecutive samples, with no gap among them.

    Attributes
    ----------
    data : ndarray, shape (samples, channels)
        In the order of `Client.channels`. Currents and envelopes are in A·m, phases in radians.
    times : ndarray, shape (samples,)
        Seconds on the LSL clock.
    triggers : ndarray, shape (samples, trigger channels)
        In the order of `Client.triggers`, unfiltered.
    lost : int
        How many samples are missing just before these.
    """

    data: Floats
    times: Floats
    triggers: Floats
    lost: int = 0


class Client:
    """A connection to a running session, made by `connect`, for use in one thread.

    Iterate over it for every sample, or call `latest` for the newest. It reconnects after a restart of the service.

    Attributes
    ----------
    lost : int
        All samples that have gone missing since connecting.
    """

    def __init__(self, receiver: Receiver) -> None:
        self.lost = 0
        self._receiver = receiver
        self._columns = Columns([], 0, 0.0)
        self._next: tuple[Columns, Chunk] | None = None  # received, and not yet given out
        self._window: deque[Chunk] = deque()
        self._held, self._read_at = 0, time.monotonic()
        self._warned_at = -np.inf

    @property
    def channels(self) -> list[str]:
        """The names of the columns of `Currents.data`."""
        names = self._columns.names
        return names[: len(names) - self._columns.triggers]

    @property
    def regions(self) -> list[str]:
        """The same as `channels`, which for currents are regions."""
        return self.channels

    @property
    def triggers(self) -> list[str]:
        """The names of the columns of `Currents.triggers`."""
        return self._columns.names[len(self.channels) :]

    @property
    def sfreq(self) -> float:
        """The sampling rate, in Hz."""
        return self._columns.sfreq

    def read(self, timeout: float | None = None) -> Currents | None:
        """Take all samples that have come, up to a gap and to about 10 s of them.

        A slow reader therefore gets longer chunks, and does not fall behind.

        Parameters
        ----------
        timeout : float | None
            Seconds to wait for the first sample. None waits for ever, also through a restart of the service.

        Returns
        -------
        chunk : Currents | None
            None if nothing came in time.
        """
        chunks = self._take(timeout)
        if not chunks:
            return None
        currents = self._join(chunks, chunks[0].lost)
        waited = len(currents.times) / self.sfreq
        if len(chunks) > 1 and waited > _BEHIND and time.monotonic() > self._warned_at + _BETWEEN_WARNINGS:
            self._warned_at = time.monotonic()
            _log.warning("This reader is %.1f s behind. Do less for each sample, or use client.latest().", waited)
        return currents

    def __iter__(self) -> Iterator[Currents]:
        while (chunk := self.read()) is not None:
            yield chunk

    def latest(self, seconds: float, timeout: float = 10.0) -> Currents:
        """Take the newest samples. It waits until they hold no gap and something new.

        Parameters
        ----------
        seconds : float
            The length of the window.
        timeout : float
            Seconds to wait, beyond the length of the window.

        Returns
        -------
        window : Currents
            With ``round(seconds * sfreq)`` samples. Its `lost` counts those that went missing during this call.

        Raises
        ------
        TimeoutError
            If no such window came. Stale data are never returned.
        """
        wanted, deadline = max(round(seconds * self.sfreq), 1), time.monotonic() + seconds + timeout
        fresh, lost = False, self.lost
        # Full buffers keep old samples and drop new ones. After a long pause, read on until the gap would show.
        until = time.monotonic() + (0.2 if time.monotonic() - self._read_at > _BACKLOG else 0)
        while True:
            satisfied = fresh and self._held >= wanted and time.monotonic() >= until
            chunks = self._take(0 if satisfied else max(deadline - time.monotonic(), 0))
            if not chunks and satisfied:
                break
            if not chunks:
                raise TimeoutError(f"No {seconds:g} s of new samples came. Check that the session is streaming.")
            self._window.extend(chunks)
            self._held += sum(map(len, chunks))
            fresh = True
            while self._held - len(self._window[0]) >= wanted:
                self._held -= len(self._window.popleft())
        self._read_at = time.monotonic()
        return self._join(self._window, self.lost - lost, slice(-wanted, None))

    def _wait(self, timeout: float | None) -> bool:
        """Whether samples are there to take, or came in time."""
        deadline = time.monotonic() + (np.inf if timeout is None else timeout)
        while self._next is None:
            # In short turns, so that Ctrl-C is heard.
            self._next = self._receiver.receive(min(max(deadline - time.monotonic(), 0), 0.2))
            if self._next is None and time.monotonic() >= deadline:
                return False
        columns, chunk = self._next
        if chunk.lost or columns != self._columns:
            self._columns, self._held = columns, 0
            self._window.clear()
        return True

    def _take(self, timeout: float | None) -> list[Chunk]:
        """The chunks that are waiting, as far as they follow on each other."""
        chunks: list[Chunk] = []
        samples = 0
        self._wait(timeout)
        while self._next is not None and samples < _LONGEST_CHUNK * self.sfreq:
            columns, chunk = self._next
            if chunks and (chunk.lost or columns != self._columns):
                break
            chunks.append(chunk)
            samples += len(chunk)
            self._next = self._receiver.receive(0)
        if chunks and chunks[0].lost:
            self.lost += chunks[0].lost
            _log.warning("%d samples are missing before time %.3f.", chunks[0].lost, chunks[0].times[0])
        return chunks

    def _join(self, chunks: Sequence[Chunk], lost: int, rows: slice = slice(None)) -> Currents:
        values = np.concatenate([chunk.data for chunk in chunks])[rows]
        times = np.concatenate([chunk.times for chunk in chunks])[rows]
        width = len(self.channels)
        return Currents(values[:, :width], times, values[:, width:], lost)

    def close(self) -> None:
        """Disconnect. Leaving a ``with`` block does the same."""
        self._receiver.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def connect(
    name: str,
    transport: Literal["zeromq", "lsl"] = "zeromq",
    *,
    stream: Literal["roi", "bands"] = "roi",
    timeout: float = 30.0,
    host: str = "127.0.0.1",
    port: int | None = None,
    keys: str | Path | None = None,
    scope: Literal["machine", "lab"] = "machine",
) -> Client:
    """Connect to the currents or the bands of a running session, and wait for its first samples.

    Parameters
    ----------
    name : str
        The session's name.
    transport : "zeromq" | "lsl"
        How the samples come.
    stream : "roi" | "bands"
        Region currents, or band envelopes and phases.
    timeout : float
        Seconds to wait for the first samples.
    host : str
        With ZeroMQ: the service's address.
    port : int | None
        With ZeroMQ: the session's ``zeromq.port``. None derives it from `name`, as the service does.
    keys : path-like | None
        With ZeroMQ: the folder of ``zeromq.keys``, if the session has one.
    scope : "machine" | "lab"
        With LSL: whether to look on this machine or on the whole network.

    Returns
    -------
    client : Client
        Connected, with its channels known.

    Raises
    ------
    TimeoutError
        If no samples came.

    Examples
    --------
    >>> with connect("motor") as client:
    ...     for chunk in client:
    ...         print(chunk.times[-1], chunk.data[-1])
    """
    if transport not in ("zeromq", "lsl"):
        raise ValueError(f"transport is 'zeromq' or 'lsl', not {transport!r}.")
    if stream not in ("roi", "bands"):
        raise ValueError(f"stream is 'roi' or 'bands', not {stream!r}.")
    if transport == "zeromq":
        client = Client(ZeromqReceiver(Endpoints.of(name, host, port, Path(keys) if keys else None), stream))
    else:
        client = Client(LslReceiver(f"{name}-{stream}", scope))
    if not client._wait(timeout):
        client.close()
        what, need = ("currents", "") if stream == "roi" else ("bands", ", with a [bands] table")
        raise TimeoutError(f"No {what} came from a session named {name!r}. Start it with `opmlive run`{need}.")
    return client

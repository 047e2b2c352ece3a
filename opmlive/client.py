"""Region currents or band envelopes from a running session, for BCI pipelines. It needs no MNE."""

import logging
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Self

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.core.events import log_event
from opmlive.core.markers import Marker, event_name, marker_of
from opmlive.core.quality import CAUSES, causes_in
from opmlive.core.trials import Trial
from opmlive.transport.endpoints import Endpoints
from opmlive.transport.event_buffer import EventBuffer, TrialBuffer, TrialRequest
from opmlive.transport.receivers import Columns, LslReceiver, Receiver, ZeromqReceiver

__all__ = ["CAUSES", "Client", "Currents", "Marker", "OpmliveError", "Trial", "connect"]

_log = logging.getLogger("opmlive.client")
_BACKLOG = 5.0  # s without a read, after which buffers may have overflowed
_BEHIND = 1.0  # s of waiting samples, at which the reader is warned
_LONGEST_CHUNK = 10.0  # s
_BETWEEN_WARNINGS = 10.0  # s
_LONGEST_TRIAL = 600.0  # s from the event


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
    quality : ndarray, shape (samples, 2) | None
        Each sample's expected error over the usual one, and its likely cause as an index into `CAUSES`. NaN where
        the service sent none.
    markers : list of Marker
        The triggers and markers that fall among these samples, and any earlier ones that became known only now.
    """

    data: Floats
    times: Floats
    triggers: Floats
    lost: int = 0
    quality: Floats | None = None
    markers: list[Marker] = field(default_factory=list)

    @property
    def bad(self) -> tuple[str, ...]:
        """Why some of these samples cannot be trusted, such as ``("movement",)``. Empty if all can."""
        return () if self.quality is None else causes_in(self.quality)


class Client:
    """A connection to a running session, made by `connect`, for use in one thread.

    Iterate over it for every sample, or call `latest` for the newest, or `trials` for those around events. It
    reconnects after a restart of the service.

    Attributes
    ----------
    lost : int
        All samples that have gone missing since connecting.
    """

    def __init__(self, receiver: Receiver, marker_streams: Sequence[str] = ()) -> None:
        self.lost = 0
        self._receiver = receiver
        self._columns = Columns([], [], 0.0)
        self._next: tuple[Columns, Chunk] | None = None  # received, and not yet given out
        self._window: deque[Chunk] = deque()
        self._held, self._read_at = 0, time.monotonic()
        self._warned_at = -np.inf
        self._events = EventBuffer()
        self._trials: TrialBuffer | None = None
        self._marker_streams, self._heard = marker_streams, deque[Marker]()  # that are followed here, on LSL
        self._listeners = None
        if marker_streams:
            from opmlive.transport.markers import MarkerListeners

            self._listeners = MarkerListeners(marker_streams, log_event, threading.Event(), self._hear)
            self._listeners.start()

    @property
    def channels(self) -> list[str]:
        """The names of the columns of `Currents.data`."""
        return self._columns.names[: self._columns.width]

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
        currents = self._currents(*self._pass_on(chunks))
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
            self._window.append(self._pass_on(chunks)[0])
            self._held += len(self._window[-1])
            fresh = True
            while self._held - len(self._window[0]) >= wanted:
                self._held -= len(self._window.popleft())
        self._read_at = time.monotonic()
        window = _join(self._window).part(self._held - wanted)
        window.lost = self.lost - lost
        return self._currents(window, self._events.among(window.times))

    def trials(
        self,
        events: str | int | Iterable[str | int],
        tmin: float,
        tmax: float,
        *,
        source: str | None = None,
        timeout: float | None = None,
    ) -> Iterator[Trial]:
        """Give each trial as soon as its last sample has come.

        Its marker may come up to 10 s later than that. A trial with a gap or a bad span is given too, and says so.
        The client keeps cutting for the latest call, so another call with the same arguments misses no trial.

        Parameters
        ----------
        events : str | int | list
            The markers' texts, or the triggers' codes.
        tmin, tmax : float
            Seconds from the event. Both ends are included, as in `mne.Epochs`.
        source : str | None
            The only trigger channel or marker stream to listen to. None takes all.
        timeout : float | None
            Seconds without a trial, after which the iteration ends. None waits for ever.

        Returns
        -------
        trials : iterator of Trial
            Their `data` are in the order of `channels`, and have had no baseline subtracted.
        """
        names = frozenset(
            map(event_name, events if isinstance(events, Iterable) and not isinstance(events, str) else [events])
        )
        if not names:
            raise ValueError("events is empty. Name at least one marker or trigger code.")
        if not -_LONGEST_TRIAL <= tmin <= tmax <= _LONGEST_TRIAL:
            raise ValueError(f"tmin and tmax are seconds, in that order and within {_LONGEST_TRIAL:g} s of the event.")
        request = TrialRequest(names, tmin, tmax, source)
        if self._trials is None or self._trials.request != request:
            self._trials = TrialBuffer(request)
        return self._each_trial(self._trials, np.inf if timeout is None else timeout)

    def _each_trial(self, trials: TrialBuffer, timeout: float) -> Iterator[Trial]:
        deadline = time.monotonic() + timeout
        while trials is self._trials:
            self.read(0 if trials.ready else max(deadline - time.monotonic(), 0))
            if trials.ready:
                yield trials.ready.popleft()
                deadline = time.monotonic() + timeout
            elif time.monotonic() >= deadline:
                return
        raise RuntimeError("A client cuts one kind of trial at a time. Name all events in one call, or connect twice.")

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

    def _hear(self, stream: str, texts: list[str], moment: float) -> None:
        self._heard.append(marker_of(stream, texts, moment))

    def _pass_on(self, chunks: list[Chunk]) -> tuple[Chunk, list[Marker]]:
        """The chunks as one, and their events. Both also go to the trials, if any were asked for."""
        chunk, relayed = _join(chunks), self._receiver.markers
        arrived = [marker for marker in _drained(relayed) if marker.source not in self._marker_streams]
        markers = self._events.take(self._columns, chunk, arrived + _drained(self._heard))
        if self._trials:
            values = chunk.data[:, : len(self.channels)].copy()  # the reader may change its own in place
            self._trials.add(self._columns, Chunk(values, chunk.times, chunk.lost, chunk.quality), markers)
        return chunk, markers

    def _currents(self, chunk: Chunk, markers: list[Marker]) -> Currents:
        width = len(self.channels)
        return Currents(chunk.data[:, :width], chunk.times, chunk.data[:, width:], chunk.lost, chunk.quality, markers)

    def close(self) -> None:
        """Close the connection."""
        self._receiver.close()
        if self._listeners:
            self._listeners.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def _join(chunks: Sequence[Chunk]) -> Chunk:
    qualities = [np.full((len(chunk), 2), np.nan, "f4") if chunk.quality is None else chunk.quality for chunk in chunks]
    data, times = np.concatenate([chunk.data for chunk in chunks]), np.concatenate([chunk.times for chunk in chunks])
    return Chunk(data, times, chunks[0].lost, np.concatenate(qualities))


def _drained(markers: deque[Marker]) -> list[Marker]:
    """All that are there now. Another thread may add more meanwhile."""
    return [markers.popleft() for _ in range(len(markers))]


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
    markers: str | Sequence[str] = (),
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
    markers : str | list of str
        LSL marker streams to follow from here. Those in the session's ``record.markers`` come without being named.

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
    marker_streams = [markers] if isinstance(markers, str) else list(markers)
    receiver: Receiver
    if transport == "zeromq":
        receiver = ZeromqReceiver(Endpoints.of(name, host, port, Path(keys) if keys else None), stream)
    else:
        receiver = LslReceiver(name, stream, scope)
    if marker_streams:
        from opmlive.transport import lsl

        lsl.configure(scope)
    client = Client(receiver, marker_streams)
    if not client._wait(timeout):
        client.close()
        what, need = ("currents", "") if stream == "roi" else ("bands", ", with a [bands] table")
        raise TimeoutError(f"No {what} came from a session named {name!r}. Start it with `opmlive run`{need}.")
    return client

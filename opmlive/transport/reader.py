"""Reads any LSL stream of samples as chunks in SI units."""

import threading
import time
from collections import deque

import numpy as np
import pylsl

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.clock import GapFinder
from opmlive.core.errors import OpmliveError, SourceLost, suggest
from opmlive.core.events import Report
from opmlive.transport import lsl
from opmlive.transport.description import parse

_BUFFER = 30  # s that liblsl keeps while nobody reads
_SILENCE = 3.0  # s after which the sender is looked for


class StreamReader:
    """The keyword arguments are the keys of the lsl driver. `open` may follow `close`."""

    def __init__(
        self,
        report: Report,
        stopping: threading.Event,
        *,
        stream: str,
        unit: str | None = None,
        timeout: float = 30.0,
        chunk: int | None = None,
    ) -> None:
        self._report, self._stopping = report, stopping
        self._name, self._unit, self._timeout, self._chunk = stream, unit, timeout, chunk
        self._inlet: pylsl.StreamInlet | None = None
        self._opened_before = False

    def open(self) -> SourceInfo:
        name = self._name
        found = self._find(1.0 if self._opened_before else self._timeout)
        if found.channel_format() == pylsl.cf_string:
            raise OpmliveError(f"source.stream: {name!r} carries text, not samples. Name the stream of the sensors.")
        try:
            self._inlet, header = lsl.open_inlet(found, _BUFFER)
        except lsl.LOST as error:
            raise SourceLost(f"The LSL stream {name!r} does not answer. Check its sender and the firewall.") from error
        info, scales, notes = parse(header, self._unit)
        for note in notes:
            self._report("device", note, "warning")
        self._scales = None if (scales == 1).all() and found.channel_format() == pylsl.cf_float32 else scales
        self._uid, self._gaps, self._ready = found.uid(), GapFinder(info.sfreq), deque[Chunk]()
        self._most = max(round(info.sfreq / 4), 2 * (self._chunk or 1))
        self._silent_since: float | None = None
        self._opened_before = True
        return info

    def _find(self, patience: float) -> pylsl.StreamInfo:
        name, deadline = self._name, time.monotonic() + patience
        while (found := lsl.resolve(name, 1.0)) is None:
            if time.monotonic() > deadline or self._stopping.is_set():
                others = [] if self._opened_before else [info.name() for info in pylsl.resolve_streams(0.5)]
                raise SourceLost(
                    f"No LSL stream is named {name!r}. {suggest(name, others) + ' ' if others else ''}Start its "
                    'sender; for one on another machine, set scope = "lab" under [lsl].'
                )
        return found

    def read(self, timeout: float) -> Chunk | None:
        if self._ready:
            return self._ready.popleft()
        try:
            data, times = self._pull(timeout)
        except lsl.LOST as error:
            raise SourceLost(f"The LSL stream {self._name!r} has gone.") from error
        if not len(times):
            self._check_sender()
            return None
        self._silent_since = None
        if self._scales is not None:
            data = np.multiply(data, self._scales, dtype=float)
        chunks = self._gaps.split(data, times)
        if len(chunks) > 1:
            self._ready.extend(chunks[1:])
        return chunks[0]

    def _pull(self, timeout: float) -> tuple[Floats, Floats]:
        """With a known chunk size, one call to liblsl returns with the chunk's last sample."""
        inlet, size = self._inlet, self._chunk
        assert inlet
        if not size:
            data, times = inlet.pull_chunk(timeout, self._most, min_samples=1)
        elif waiting := min(inlet.samples_available(), self._most):
            # They get only a moment to make up a whole chunk. If they do not, they were the end of one, and the
            # reads are in step with the sender again.
            data, times = inlet.pull_chunk(min(timeout, 0.001), -(-waiting // size) * size)
        elif size > 1:
            data, times = inlet.pull_chunk(timeout, size)
        else:  # cheaper than a chunk of one
            sample, stamp = inlet.pull_sample(timeout)
            data, times = (sample[None], np.array([stamp])) if stamp else (np.empty(0), np.empty(0))
        return data, times

    def _check_sender(self) -> None:
        """A pulled cable closes no connection. A sender that only pauses still answers by its identity."""
        now = time.monotonic()
        self._silent_since = self._silent_since or now
        if now - self._silent_since > _SILENCE:
            self._silent_since = None
            if lsl.resolve(self._uid, 0.8, "uid") is None and self._inlet and not self._inlet.samples_available():
                raise SourceLost(f"The LSL stream {self._name!r} no longer answers.")

    def close(self) -> None:
        self._inlet = None

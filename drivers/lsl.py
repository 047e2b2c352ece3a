"""Any LSL stream: fieldline_lsl's, or another opmlive's raw stream."""

import time
from collections import deque

import numpy as np
import pylsl
from pydantic import Field, field_validator

from opmlive import driver
from opmlive.arrays import Floats
from opmlive.driver import Chunk, Driver, OpmliveError, SourceInfo, SourceLost
from opmlive.errors import suggest
from opmlive.files.recordings import tesla_per
from opmlive.live.clock import GapFinder
from opmlive.transport import lsl
from opmlive.transport.description import parse

_BUFFER = 30  # s that liblsl keeps while nobody reads
_SILENCE = 3.0  # s after which the sender is looked for


class Lsl(Driver):
    class Settings(driver.Settings):
        stream: str = Field(min_length=1, max_length=200)
        unit: str | None = None  # of magnetometers that state none
        timeout: float = Field(default=30.0, gt=0, le=3600)  # s to look for the stream at the start
        chunk: int | None = Field(default=None, ge=1, le=100_000)  # the sender's samples per push, if it is constant

        @field_validator("unit")
        @classmethod
        def _field_unit(cls, unit: str) -> str:
            if not tesla_per(unit):
                raise ValueError("should be a unit of field: T, nT, pT or fT")
            return unit

    _inlet: pylsl.StreamInlet | None = None
    _opened_before = False

    def open(self) -> SourceInfo:
        name = self.settings.stream
        found = self._find(1.0 if self._opened_before else self.settings.timeout)
        if found.channel_format() == pylsl.cf_string:
            raise OpmliveError(f"source.stream: {name!r} carries text, not samples. Name the stream of the sensors.")
        try:
            self._inlet, header = lsl.open_inlet(found, _BUFFER)
        except lsl.LOST as error:
            raise SourceLost(f"The LSL stream {name!r} does not answer. Check its sender and the firewall.") from error
        info, scales, notes = parse(header, self.settings.unit)
        for note in notes:
            self.report(note, "warning")
        self._scales = None if (scales == 1).all() and found.channel_format() == pylsl.cf_float32 else scales
        self._uid, self._gaps, self._ready = found.uid(), GapFinder(info.sfreq), deque[Chunk]()
        self._most = max(round(info.sfreq / 4), 2 * (self.settings.chunk or 1))
        self._silent_since: float | None = None
        self._opened_before = True
        return info

    def _find(self, patience: float) -> pylsl.StreamInfo:
        name, deadline = self.settings.stream, time.monotonic() + patience
        while (found := lsl.resolve(name, 1.0)) is None:
            if time.monotonic() > deadline or self.context.stopping.is_set():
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
            raise SourceLost(f"The LSL stream {self.settings.stream!r} has gone.") from error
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
        inlet, size = self._inlet, self.settings.chunk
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
                raise SourceLost(f"The LSL stream {self.settings.stream!r} no longer answers.")

    def close(self) -> None:
        self._inlet = None

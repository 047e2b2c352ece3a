"""The base of sources that have their samples at hand and deal them out in real time."""

import time
from collections.abc import Iterator

import numpy as np
from pydantic import Field
from pylsl import local_clock

from opmlive.driver import Chunk, Driver, Settings, SourceEnded


class PacedSettings(Settings):
    chunk: int | None = Field(default=None, ge=1, le=100_000)  # samples per delivery; default: 10 ms of them


class Paced(Driver):
    """The clock starts at the first read, so no sample is due while the service is still starting."""

    def start(self, blocks: Iterator[Chunk], sfreq: float, delay: float = 0.0) -> None:
        self._blocks, self._sfreq, self._delay = blocks, sfreq, delay
        self._size = self.settings.chunk or max(round(sfreq / 100), 1)
        self._ready: Chunk | None = None
        self._waiting: Chunk | None = None  # a block that a gap separates from the ready samples
        self._start: float | None = None
        self._count = 0

    def read(self, timeout: float) -> Chunk | None:
        self._fill(self._size)  # before waiting, so that making samples never delays them
        if self._ready is None:
            raise SourceEnded
        if self._start is None:
            self._start = local_clock() + self._delay
        first = self._count + self._ready.lost
        wait = self._start + (first + min(self._size, len(self._ready)) - 1) / self._sfreq - local_clock()
        if wait > 0:
            time.sleep(min(wait, timeout))
            if wait > timeout:
                return None
        due = int(min(max(-wait, 0), 1.0) * self._sfreq) // self._size * self._size + self._size
        self._fill(due)
        chunk, self._ready = self._ready.part(0, due), self._ready.part(due) if due < len(self._ready) else None
        self._count = first + len(chunk)
        return Chunk(chunk.data, self._start + np.arange(first, self._count) / self._sfreq, chunk.lost)

    def close(self) -> None:
        self._blocks = iter(())

    def _fill(self, samples: int) -> None:
        while self._ready is None or len(self._ready) < samples:
            block, self._waiting = self._waiting or next(self._blocks, None), None
            if block is None:
                return
            if self._ready is None:
                self._ready = block
            elif block.lost:
                self._waiting = block
                return
            else:
                ready = self._ready
                self._ready = Chunk(
                    np.concatenate((ready.data, block.data)), np.r_[ready.times, block.times], ready.lost
                )

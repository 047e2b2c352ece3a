"""How old the samples are when processing gets to them, and which of them are too old for it."""

from collections import deque
from math import ceil
from typing import NamedTuple

import numpy as np

from opmlive.core.chunk import Chunk

MOST_LAG = 0.7  # s of age at which processing skips to the present
_BEHIND = 0.1  # s of age from which the source is emptied before any more is processed
_PRESENT = 0.05  # s of age up to which a skip keeps samples
# The chain gets as many waiting samples at a time as it can do in one turn. A slow chain then comes back soon, and a
# quick one on a busy machine catches up before it has to give up the core again.
_TURN, _SHORTEST_PIECE, _LONGEST_PIECE = 0.15, 0.05, 0.5  # s
_DRIFT = 0.05  # the share of the time spent waiting for the source that is forgiven, for a source with a slow clock


class _Waiting(NamedTuple):
    chunk: Chunk
    first_due: float  # when its first sample could have been read, on the monotonic clock
    last_due: float

    def rest(self, start: int) -> "_Waiting":
        due = self.first_due + (self.last_due - self.first_due) * start / len(self.chunk)
        return _Waiting(self.chunk.part(start), due, self.last_due)


class Backlog:
    """The samples that are recorded and not yet processed. Usually there are none.

    A sample's age counts from when it could first have been read. Its timestamp does not tell that, since a sender
    may stall or stamp on any clock. But whenever a read finds nothing we are at the present, and from then on samples
    come due at the source's rate.
    """

    def __init__(self, sfreq: float, now: float) -> None:
        self.sfreq = sfreq
        self.waiting: deque[_Waiting] = deque()
        self.due = now  # of the next sample to be read
        self.skipped = self.lost = 0  # since the last samples that were taken; whoever reads these resets them
        self.chain_pace = float("inf")  # s that the chain last took for each sample
        self._last_stamp = float("inf")
        self._skipping = False

    def is_behind(self, now: float) -> bool:
        return now - self.due > _BEHIND or self._skipping or bool(self.waiting)

    def found_nothing(self, until: float) -> None:
        """A read waited in vain until then."""
        self.due = max(self.due, until)

    def advance(self, chunk: Chunk, now: float, waited: float) -> None:
        """Take note of a chunk that came at `now`, after a read of `waited` seconds."""
        stamp = chunk.times.item(-1)
        seconds = max((len(chunk.times) + chunk.lost) / self.sfreq, stamp - self._last_stamp)
        forgiven = waited if self._skipping else _DRIFT * waited
        self.due, self._last_stamp = min(self.due + seconds + forgiven, now), stamp

    def add(self, chunk: Chunk, now: float, waited: float) -> None:
        first_due = self.due
        self.advance(chunk, now, waited)
        self.waiting.append(_Waiting(chunk, first_due, self.due))
        self._skip_if_late(now)

    def take(self, now: float) -> tuple[Chunk, float] | None:
        """The next samples to process, and when the first of them came due."""
        self._skip_if_late(now)
        if not self.waiting:
            return None
        self._skipping = False
        affordable = _TURN / max(self.chain_pace, 1e-9) / self.sfreq
        room = ceil(min(max(affordable, _SHORTEST_PIECE), _LONGEST_PIECE) * self.sfreq)
        due, parts = self.waiting[0].first_due, list[Chunk]()
        while room and self.waiting and not (parts and self.waiting[0].chunk.lost):
            oldest = self.waiting.popleft()
            if len(oldest.chunk) > room:
                self.waiting.appendleft(oldest.rest(room))
            parts.append(oldest.chunk.part(0, room))
            room -= len(parts[-1])
        data, times = np.concatenate([part.data for part in parts]), np.concatenate([part.times for part in parts])
        return Chunk(data, times, parts[0].lost), due

    def clear(self) -> None:
        while self.waiting:
            self._skip_oldest(len(self.waiting[0].chunk))

    def _skip_if_late(self, now: float) -> None:
        if self.waiting and now - self.waiting[0].first_due > MOST_LAG:
            self._skipping = True
        if not self._skipping:
            return
        present = now - _PRESENT
        while self.waiting and self.waiting[0].last_due <= present:
            self._skip_oldest(len(self.waiting[0].chunk))
        if self.waiting and self.waiting[0].first_due < present:
            chunk, first_due, last_due = self.waiting[0]
            self._skip_oldest(int(len(chunk) * (present - first_due) / (last_due - first_due)))

    def _skip_oldest(self, samples: int) -> None:
        if not samples:
            return
        oldest = self.waiting.popleft()
        self.skipped += samples
        self.lost += oldest.chunk.lost
        if samples < len(oldest.chunk):
            self.waiting.appendleft(oldest.rest(samples))

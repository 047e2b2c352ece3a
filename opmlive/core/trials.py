"""Cutting trials out of a stream or a file, by one set of rules.

An event belongs to the nearest sample. A trial always has the length of its window: samples that are missing are NaN,
and `Trial.bad` says so. Whoever averages or trains leaves out the trials that are bad.
"""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.core.chunk import Chunk
from opmlive.core.quality import causes_in

GAP = "gap"  # why a trial with missing samples is bad


class TrialWindow(NamedTuple):
    """The first and the last sample of a trial, counted from its event."""

    first: int
    last: int

    @classmethod
    def between(cls, tmin: float, tmax: float, sfreq: float) -> Self:
        """The samples that `mne.Epochs` takes from `tmin` to `tmax`, in s."""
        return cls(round(tmin * sfreq), round(tmax * sfreq))

    @property
    def samples(self) -> int:
        return self.last - self.first + 1


class Span(NamedTuple):
    """A stretch that cannot be trusted, from `start` up to `stop`."""

    start: float
    stop: float
    cause: str = "marked bad"

    def touches(self, first: float, last: float) -> bool:
        """Whether it spoils the trial whose first and last samples are at these times, as an annotation does in MNE."""
        return bool(self.start <= last and self.stop > first)


@dataclass(frozen=True, eq=False)
class Trial:
    """The samples around one event.

    Attributes
    ----------
    name : str
        The event's name: a marker's text, or a trigger's code in digits.
    time : float
        The event's time, in s on the clock of `times`.
    data : ndarray, shape (samples, channels)
        From the window's first sample to its last. NaN where samples are missing.
    times : ndarray, shape (samples,)
        Of each sample.
    bad : tuple of str
        Why the trial cannot be trusted, such as ``("gap", "movement")``. Empty for a good one.
    quality : ndarray, shape (samples, 2) | None
        Each sample's expected error over the usual one, and its cause's index. NaN where it is not known.
    """

    name: str
    time: float
    data: Floats
    times: Floats
    bad: tuple[str, ...]
    quality: Floats | None = None


class TrialCutter:
    """Is given a stream's chunks, events and bad spans as they come, and returns each trial once it is complete.

    Parameters
    ----------
    window : TrialWindow
        What to cut around each event.
    sfreq : float
        Samples for each unit of the chunks' times.
    patience : float
        By how much an event may be later than the end of its trial, in that unit. So much more is kept.
    """

    def __init__(self, window: TrialWindow, sfreq: float, patience: float = 0.0) -> None:
        self._window, self._sfreq = window, sfreq
        self._memory = max(window.last, 0) - min(window.first, 0) + 1 + round(patience * sfreq)
        self._chunks: list[Chunk] = []
        self._starts: list[int] = []  # the number of each chunk's first sample; lost samples have numbers too
        self._end = 0  # the number of the next sample
        self._events: list[tuple[float, str]] = []
        self._spans: list[Span] = []

    def add(self, chunk: Chunk) -> None:
        """Take the next samples."""
        old = max(bisect_right(self._starts, self._end - self._memory) - 1, 0)
        if self._chunks and chunk.times[0] < self._chunks[-1].times[0]:  # the clock was set back
            old, self._events = len(self._chunks), []
        del self._chunks[:old], self._starts[:old]
        self._chunks.append(chunk)
        self._starts.append(self._end + chunk.lost)
        self._end += chunk.lost + len(chunk)

    def expect(self, name: str, time: float) -> None:
        """Take an event, before or after its samples."""
        insort(self._events, (time, name))

    def mark_bad(self, spans: Iterable[Span]) -> None:
        """Take spans that make the trials bad which touch them."""
        oldest = self._chunks[0].times[0] if self._chunks else -np.inf
        self._spans = [span for span in (*self._spans, *spans) if span.stop >= oldest]

    def completed(self, ended: bool = False) -> Iterator[Trial]:
        """The trials whose last sample has come, or all that are left if the stream has `ended`."""
        while self._events and self._chunks:
            onset = self._sample_at(self._events[0][0])
            if onset + self._window.last >= self._end and not ended:
                return
            yield self._cut(*self._events.pop(0), onset + self._window.first)

    def _sample_at(self, time: float) -> int:
        """The nearest sample. Where none was received, the one that there would have been."""
        earliest = time - 0.5 / self._sfreq
        index = min(bisect_left(self._chunks, earliest, key=lambda chunk: chunk.times[-1]), len(self._chunks) - 1)
        times = self._chunks[index].times
        row = min(int(np.searchsorted(times, earliest)), len(times) - 1)
        outside = not times[0] <= time <= times[-1]
        return self._starts[index] + row + (round((time - times[row]) * self._sfreq) if outside else 0)

    def _cut(self, time: float, name: str, first: int) -> Trial:
        length, like = self._window.samples, self._chunks[-1].data
        quality = np.full((length, 2), np.nan, "f4")
        data = np.full((length, like.shape[1]), np.nan, np.result_type(like, "f4"))
        times, found = time + (self._window.first + np.arange(length)) / self._sfreq, 0
        for index in range(max(bisect_right(self._starts, first) - 1, 0), bisect_left(self._starts, first + length)):
            offset = self._starts[index] - first
            part = self._chunks[index].part(max(-offset, 0), length - offset)
            rows = slice(max(offset, 0), max(offset, 0) + len(part))
            data[rows], times[rows], found = part.data, part.times, found + len(part)
            if part.quality is not None:
                quality[rows] = part.quality
        causes = [GAP] * (found < length) + list(causes_in(quality))
        causes += [span.cause for span in self._spans if span.touches(times[0], times[-1])]
        has_quality = self._chunks[-1].quality is not None
        return Trial(name, time, data, times, tuple(dict.fromkeys(causes)), quality if has_quality else None)


class RecordingCutter:
    """`cut_trials` for chunks that are pushed rather than pulled, as when one pass serves several outputs."""

    def __init__(
        self, onsets: Mapping[str, Ints], window: TrialWindow, spoilt: Iterable[tuple[int, int] | Span] = ()
    ) -> None:
        self._cutter, self._count = TrialCutter(window, 1.0), 0
        self._cutter.mark_bad(Span(*span) for span in spoilt)
        for name, samples in onsets.items():
            for sample in samples.tolist():
                self._cutter.expect(name, sample)

    def add(self, chunk: Chunk | None) -> Iterator[Trial]:
        """The trials that the next samples complete; or with None, at the end, all that are left."""
        if chunk is not None:
            numbers = self._count + np.arange(len(chunk), dtype=float)
            self._cutter.add(Chunk(chunk.data, numbers, chunk.lost, chunk.quality))
            self._count += len(chunk)
        return self._cutter.completed(ended=chunk is None)


def cut_trials(
    chunks: Iterable[Chunk],
    onsets: Mapping[str, Ints],
    window: TrialWindow,
    spoilt: Iterable[tuple[int, int] | Span] = (),
) -> Iterator[Trial]:
    """Cut all the trials of a recording, in bounded memory.

    Parameters
    ----------
    chunks : iterable of Chunk
        Its samples. They are counted from 0, without those that were lost, and such numbers stand in for all times.
    onsets : dict of str to ndarray of int, shape (events,)
        The samples of the events, by their name.
    window : TrialWindow
        What to cut around each.
    spoilt : iterable of Span or of (int, int)
        The first and the next sample of each bad span.

    Yields
    ------
    Trial
        One for each event, in the order of time.
    """
    cutter = RecordingCutter(onsets, window, spoilt)
    for chunk in chunks:
        yield from cutter.add(chunk)
    yield from cutter.add(None)

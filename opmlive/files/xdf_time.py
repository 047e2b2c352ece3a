"""Time in an XDF file: each stream's own clock, and the sample at which a marker falls.

The thresholds are pyxdf's defaults, so that both put a marker on the same sample.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.core.chunk import Chunk

_OUTLIER = 1e-4  # s: an offset that is further from the fit pulls at it no harder


class _ClockSegment(NamedTuple):
    """A stream's clock between two resets, from `start` to `end` on that clock."""

    start: float
    end: float
    offset: float  # at the start
    drift: float


class StreamClock:
    """Takes a stream's timestamps to the recorder's clock. Give it all of them, in the order of the file."""

    def __init__(self, offsets: Sequence[tuple[float, float]]) -> None:
        """`offsets` are the recorder's measurements: a time on the stream's clock, and what must be added to it."""
        measured = np.reshape(offsets, (-1, 2))
        measured = measured[np.isfinite(measured).all(axis=1)]
        self._stretches = [_fit(*part.T) for part in np.split(measured, _resets(measured)) if len(part)]

    def correct(self, times: Floats) -> Floats:
        corrected, done = times.astype(float), 0
        while self._stretches and done < len(times):
            stretch, rest = self._stretches[0], times[done:]
            count = len(rest)
            if len(self._stretches) > 1:
                after_reset = np.abs(rest - self._stretches[1].start) <= np.abs(rest - stretch.end)
                if after_reset.any():
                    count = int(after_reset.argmax())
                    del self._stretches[0]
            corrected[done : done + count] += stretch.offset + stretch.drift * (rest[:count] - stretch.start)
            done += count
        return corrected


def _resets(measured: Floats) -> Ints:
    """The measurements before which the clock was reset: it went back, or both it and its offset leapt."""
    if len(measured) < 2:
        return np.zeros(0, dtype=int)
    intervals, changes = np.diff(measured, axis=0).T
    leapt = _unusual(intervals, deviations=5, seconds=5) & _unusual(changes, deviations=10, seconds=1)
    return np.flatnonzero((intervals < 0) | leapt) + 1


def _unusual(values: Floats, deviations: float, seconds: float) -> Bools:
    distances = np.abs(values - np.median(values))
    return distances > max(deviations * float(np.median(distances)), seconds)


def _fit(times: Floats, offsets: Floats) -> _ClockSegment:
    """Huber's regression, by reweighting: a slow network gives the odd offset that is far out."""
    design = np.c_[np.ones(len(times)), times - times[0]]
    level = np.median(offsets)
    weights = np.ones(len(times))
    for _ in range(50 if len(times) > 2 else 1):
        line = np.linalg.lstsq(design * weights[:, None], (offsets - level) * weights)[0]
        weights = np.sqrt(_OUTLIER / np.maximum(np.abs(design @ line - (offsets - level)), _OUTLIER))
    return _ClockSegment(float(times[0]), float(times[-1]), float(level + line[0]), float(line[1]))


class MarkerPlaces(NamedTuple):
    """Where some moments fall in a recording."""

    samples: Ints  # the nearest sample; in a gap the next one; after the end, the number of samples
    outside: Bools  # before the first sample, or after the last
    in_gap: Bools


@dataclass
class _Run:
    """Samples without a gap among them, with the sums for a line through their timestamps."""

    start: float
    end: float
    count: int = 0
    total: float = 0.0  # of the times since the start
    moment: float = 0.0  # of those times multiplied by the samples' numbers

    def add(self, times: Floats) -> None:
        self.total += float((times - self.start).sum())
        self.moment += float((times - self.start) @ np.arange(self.count, self.count + len(times)))
        self.count, self.end = self.count + len(times), float(times[-1])

    def evened(self) -> tuple[float, float]:
        """The first and the last time on the least-squares line."""
        middle, mean = (self.count - 1) / 2, self.total / self.count
        period = (self.moment - middle * self.total) / max(self.count * (self.count**2 - 1) / 12, 0.5)
        return self.start + mean - period * middle, self.start + mean + period * middle


def locate(moments: Floats, chunks: Iterable[Chunk], sfreq: float, dejitter: bool) -> MarkerPlaces:
    """`dejitter` spaces the samples evenly between gaps, for a sender that stamps them on arrival."""
    half = 0.5 / sfreq
    runs: list[_Run] = []
    earlier = np.zeros(len(moments), dtype=int)
    for chunk in chunks:
        if not runs or chunk.lost:
            runs.append(_Run(float(chunk.times[0]), float(chunk.times[0])))
        runs[-1].add(chunk.times)
        earlier += np.searchsorted(chunk.times, moments - half)

    spans = [run.evened() if dejitter else (run.start, run.end) for run in runs]
    evenly, inside = np.zeros(len(moments), dtype=int), np.zeros(len(moments), dtype=bool)
    for run, (start, end) in zip(runs, spans, strict=True):
        period = (end - start) / (run.count - 1) if end > start else 1 / sfreq
        evenly += np.clip(np.rint((moments - start) / period), 0, run.count).astype(int)
        inside |= (moments >= start - period / 2) & (moments < end + period / 2)
    outside = ~inside & ((moments < spans[0][0]) | (moments > spans[-1][1]))
    return MarkerPlaces(evenly if dejitter else earlier, outside, ~inside & ~outside)

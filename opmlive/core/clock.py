"""Timestamps from a device's sample count, and gaps from timestamps."""

from collections import deque

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk

_BIN = 1.0  # s of device time from which only the promptest delivery is kept
_BINS = 120
_BINS_FOR_DRIFT = 8
_MOST_DRIFT = 0.02  # a serial sensor's oscillator may be percents off
_MOST_SLEW = 0.001  # how much a correction may stretch the spacing of samples
_SETTLING = 0.5  # s over which a small error is corrected


class SampleClock:
    """Maps a device's sample count to the host's clock, following its drift.

    Delivery is late by a varying amount but never early, so the promptest deliveries trace the device's
    clock: the fit is the line that supports them from below. Timestamps are steered towards that line, never
    stepped, so they stay monotonic and evenly spaced.
    """

    def __init__(self, sfreq: float) -> None:
        self._period = 1 / sfreq
        self._promptest: deque[tuple[float, float]] = deque(maxlen=_BINS)  # device time, host less device time
        self._line = (0.0, 0.0, 0.0)  # device time, offset there, drift
        self._last: tuple[int, float] | None = None  # the last stamped sample and its time

    def observe(self, count: int, arrival: float) -> None:
        """Note that sample number `count` had arrived by the host's time `arrival`."""
        device = count * self._period
        offset = arrival - device
        if not self._promptest or device // _BIN != self._promptest[-1][0] // _BIN:
            self._promptest.append((device, offset))
        elif offset - self._offset(device) < self._promptest[-1][1] - self._offset(self._promptest[-1][0]):
            self._promptest[-1] = (device, offset)
        else:
            return
        self._fit()

    def time_of(self, count: float) -> float:
        """The best present estimate of when a sample was taken."""
        device = count * self._period
        return device + self._offset(device)

    def count_at(self, time: float) -> float:
        """The inverse of `time_of`."""
        device, offset, drift = self._line
        return (device + (time - device - offset) / (1 + drift)) / self._period

    def stamp(self, first: int, samples: int, earliest: float = -np.inf) -> Floats:
        """Timestamps for consecutive samples, which must come after all that were stamped before.

        The very first is no earlier than `earliest`, for a clock that takes over from another.
        """
        period = self._period * (1 + self._line[2])
        count, time = self._last or (first, max(self.time_of(first), earliest))
        span = max((first + samples - count) * period, _SETTLING)
        period *= 1 + min(max((self.time_of(count) - time) / span, -_MOST_SLEW), _MOST_SLEW)
        times = time + period * np.arange(first - count, first - count + samples)
        self._last = first + samples - 1, float(times[-1])
        return times

    def _offset(self, device: float) -> float:
        at, offset, drift = self._line
        return offset + drift * (device - at)

    def _fit(self) -> None:
        if len(self._promptest) < _BINS_FOR_DRIFT:
            self._line = (*min(self._promptest, key=lambda point: point[1]), 0.0)
            return
        hull: list[tuple[float, float]] = []
        for point in self._promptest:
            while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], point):
                hull.pop()
            hull.append(point)
        # Of all lines under the points, the hull's edge at their middle lies closest to them.
        middle = (hull[0][0] + hull[-1][0]) / 2
        edge = next(i for i in range(1, len(hull)) if hull[i][0] >= middle)
        self._line = (*hull[edge], min(max(_slope(hull[edge - 1], hull[edge]), -_MOST_DRIFT), _MOST_DRIFT))


def _slope(a: tuple[float, float], b: tuple[float, float]) -> float:
    return (b[1] - a[1]) / (b[0] - a[0])


class GapFinder:
    """Finds lost samples in a stream that has timestamps but no counter.

    While timestamps keep to a grid, one missing sample shows. Once they have been seen to jitter, as they do
    when a sender stamps by arrival, only pauses of over 0.1 s count.
    """

    def __init__(self, sfreq: float) -> None:
        self._period = 1 / sfreq
        self._last: float | None = None
        self._least = 1.5  # the shortest step, in samples, that counts as a gap

    def split(self, data: Floats, times: Floats) -> list[Chunk]:
        """The samples as chunks without gaps inside."""
        last = times.item(0) - self._period if self._last is None else self._last
        self._last = times.item(-1)
        excess = (self._last - last) / self._period - len(times)
        if abs(excess) < (0.1 if self._least == 1.5 else self._least / 2):
            return [Chunk(data, times)]
        steps = np.diff(times, prepend=last) / self._period
        short = steps[steps < 1.5 + 0.1 / self._period]
        if (np.abs(short - np.maximum(short.round(), 1)) > 0.1).any():
            self._least = 1.5 + 0.1 / self._period
        starts = sorted({0, *np.flatnonzero(steps > self._least).tolist()})
        return [
            Chunk(data[start:stop], times[start:stop], round(steps[start] - 1) if steps[start] > self._least else 0)
            for start, stop in zip(starts, [*starts[1:], None], strict=True)
        ]

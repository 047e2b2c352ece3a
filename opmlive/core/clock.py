"""Timestamps from a device's sample count, and gaps from timestamps."""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk

_BIN = 1.0  # s of device time from which only the promptest delivery is kept
_BINS = 120
_BINS_FOR_DRIFT = 8
_MOST_DRIFT = 0.02  # a serial sensor's oscillator may be percents off
_MOST_SLEW = 0.001  # how much a correction may stretch the spacing of samples
_SETTLING = 0.5  # s over which a small error is corrected

PAUSE = 0.1  # s; a shorter one may be jitter, unless timestamps keep to a grid
_GRID = 0.1  # of a sample's period, by which a step on a grid may be off
_REGAINED = 30.0  # s on a grid, after which earlier jitter is forgotten
_PROGRESS = 0.02  # s that a sender must make up...
_PATIENCE = 0.2  # ...in this many, to be catching up
_RESET = 1.0  # s; a longer step back is a clock that was set anew


class SampleClock:
    """Maps a device's sample count to the host's clock, following its drift.

    Delivery is late by a varying amount but never early, so the promptest deliveries trace the device's
    clock: the fit is the line that supports them from below. Timestamps are steered towards that line, never
    stepped, so they stay monotonic and evenly spaced.

    Parameters
    ----------
    sfreq : float
        The device's nominal sampling rate, in Hz.
    """

    def __init__(self, sfreq: float) -> None:
        self._period = 1 / sfreq
        self._promptest: deque[tuple[float, float]] = deque(maxlen=_BINS)  # device time, host less device time
        self._line = (0.0, 0.0, 0.0)  # device time, offset there, drift
        self._last: tuple[int, float] | None = None  # the last stamped sample and its time

    def observe(self, count: int, arrival: float) -> None:
        """Note that a sample has arrived.

        Parameters
        ----------
        count : int
            The sample's number, by the device's count.
        arrival : float
            When it had arrived, in seconds on the host's clock.
        """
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
        """Estimate when a sample was taken.

        Parameters
        ----------
        count : float
            The sample's number, by the device's count.

        Returns
        -------
        time : float
            Seconds on the host's clock, by the present fit.
        """
        device = count * self._period
        return device + self._offset(device)

    def count_at(self, time: float) -> float:
        """Estimate which sample was taken at a time. This is the inverse of `time_of`.

        Parameters
        ----------
        time : float
            Seconds on the host's clock.

        Returns
        -------
        count : float
            The sample's number, with a fraction.
        """
        device, offset, drift = self._line
        return (device + (time - device - offset) / (1 + drift)) / self._period

    def stamp(self, first: int, samples: int, earliest: float = -np.inf) -> Floats:
        """Make timestamps for consecutive samples, which must come after all that were stamped before.

        Parameters
        ----------
        first : int
            The first sample's number, by the device's count.
        samples : int
            How many there are.
        earliest : float
            A time, in seconds, that the very first timestamp does not precede: for a clock that replaces another.

        Returns
        -------
        times : ndarray, shape (samples,)
            Seconds on the host's clock, evenly spaced.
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


class _Doubt(NamedTuple):
    """A pause in the timestamps that the sender may yet make up for."""

    lateness: float  # s, about the least since the pause
    since: float  # the timestamp at which that was reached


class Verdict(NamedTuple):
    """What some timestamps say about the samples before and among them."""

    losses: dict[int, int]  # how many samples are missing before the one at each index
    even: bool  # whether they keep to a grid
    doubt: _Doubt | None
    due: float  # the last timestamp; while there is doubt, what it would have been without the pause


class GapFinder:
    """Finds lost samples in a stream or file that has timestamps but no counter. It changes no timestamp.

    While timestamps keep to a grid, one missing sample shows. A sender that stamps by arrival is late by a varying
    amount, sends bursts, and catches up after a stall. Its samples are missing only if it stays over 0.1 s later
    than its count of samples says. That may take until a later call to tell, and is then put before that call's.
    """

    def __init__(self, sfreq: float) -> None:
        self.even = True
        self._period = 1 / sfreq
        self._due: float | None = None
        self._doubt: _Doubt | None = None
        self._uneven_at = -np.inf  # the last timestamp that was off the grid

    def follows(self, times: Floats) -> bool:
        """Whether these timestamps simply go on along the grid. If so, they have been taken in."""
        if not self.even or self._due is None:
            return False
        first, last, slack = times.item(0), times.item(-1), _GRID * self._period
        if abs(first - self._due - self._period) < slack and abs(last - self._due - len(times) * self._period) < slack:
            self._due = last
            return True
        return False

    def split(self, data: Floats, times: Floats) -> list[Chunk]:
        """The samples as chunks without gaps inside."""
        if self.follows(times):
            return [Chunk(data, times)]
        losses = {0: 0}
        resets = (np.flatnonzero(np.diff(times) < -_RESET) + 1).tolist()
        for start, stop in pairwise([0, *resets, len(times)]):
            verdict = self.judge(times[start:stop])
            self._take_in(verdict, times.item(stop - 1))
            losses |= {start + index: lost for index, lost in verdict.losses.items()}
        bounds = pairwise([*sorted(losses), len(times)])
        return [Chunk(data[start:stop], times[start:stop], losses[start]) for start, stop in bounds]

    def judge(self, times: Floats) -> Verdict:
        """What `split` would find in these timestamps. Nothing is taken in."""
        before = self._due
        if before is None or times[0] < before - _RESET:
            before = times.item(0) - self._period
        steps = np.diff(times, prepend=before) / self._period
        short = steps[steps < 1.5 + PAUSE / self._period]
        even = not (np.abs(short - np.maximum(short.round(), 1)) > _GRID).any()
        if even and self.even:
            losses = {index: round(steps[index]) - 1 for index in np.flatnonzero(steps > 1.5).tolist()}
            return Verdict(losses, even, None, times.item(-1))

        lateness = times - before - self._period * np.arange(1, len(times) + 1)
        lasting = np.minimum.accumulate(lateness[::-1])[::-1]  # the part of it that is never made up
        rises = np.diff(lasting, prepend=min(lasting[0], 0))
        losses = {}
        for index in np.flatnonzero(rises > PAUSE).tolist():
            reached = index + int(np.argmax(lateness[index:] < lasting[index] + _PROGRESS))
            doubt = _Doubt(rises.item(index), times.item(reached))
            if index == 0 and self._doubt and doubt.lateness > self._doubt.lateness - _PROGRESS:
                doubt = self._doubt
            if times[-1] - doubt.since < _PATIENCE:
                due = times.item(-1) - lateness.item(-1) + lasting.item(index) - rises.item(index)
                return Verdict(losses, False, doubt, due)
            losses[index] = round(min(doubt.lateness, rises.item(index)) / self._period)
        return Verdict(losses, even, None, times.item(-1))

    def _take_in(self, verdict: Verdict, last: float) -> None:
        self._due, self._doubt = verdict.due, verdict.doubt
        if not verdict.even:
            self._uneven_at = last
        self.even = abs(last - self._uneven_at) > _REGAINED

"""Trigger onsets, found in the same way in files and in live streams.

Labs wire triggers in many ways, and files rarely say which. So a line is first judged from its own samples:
digital or analogue, and resting low or high. Its codes are then freed of bounce.
"""

from collections import Counter, deque
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.core.chunk import Channel

SETTLING = 0.005  # s, and at least two samples: a code that lasts no longer may be bounce, or bits on their way
_TTL_ON, _TTL_OFF = 1.5, 1.0  # V: above any TTL low, below any TTL high
_MOST_VOLTS = 15.0  # larger values are an ADC's counts
_LEAST_VOLTS, _LEAST_COUNTS = 0.3, 4  # a smaller swing is crosstalk from other lines
_LEAST_REST = 0.25  # s that a line must have been high before it is taken to rest there
_MEMORY = 30.0  # s of a stream by which its line is judged
_ENOUGH = 20  # onsets after which a stream's line is judged again only if it leaves its range

Edge = Literal["rising", "falling"]


class TriggerOnsets(NamedTuple):
    samples: Ints
    codes: Ints


@dataclass(frozen=True)
class Line:
    """How a trigger line is read. An analogue line has the one code 1."""

    thresholds: tuple[float, float] | None = None  # of an analogue line: low below the first, high above the second
    rest: int = 0  # the bits that are high between events

    def levels(self, values: Floats, before: int) -> Ints:
        """The digital level of each sample. Between its thresholds, a line stays as it was `before`."""
        if self.thresholds is None:
            return np.rint(values).astype(np.int64)
        high = values > self.thresholds[1]
        return _held(high.astype(np.int64), high | (values < self.thresholds[0]), before)


def judge_line(values: Floats, channel: Channel, sfreq: float) -> Line | None:
    """How to read a line, from finite samples that begin with its first. None if nothing happens on it."""
    if values.min() == values.max():
        return None
    in_volts = channel.unit.strip().lower() in ("v", "volt", "volts")
    thresholds = None
    if in_volts or not _holds_codes(values):
        thresholds = _thresholds(values, in_volts, is_stim=channel.kind == "stim")
        if thresholds is None:
            return None
    levels = Line(thresholds).levels(values, before=0)
    first = int(levels[0])
    resting = np.count_nonzero(levels == first)
    if first <= 0 or resting < max(0.6 * len(levels), _LEAST_REST * sfreq):
        return Line(thresholds)
    all_bits_high = first & (first + 1) == 0 and levels.max() == first
    only_drops_to_zero = resting + np.count_nonzero(levels == 0) == len(levels)
    return Line(thresholds, first if all_bits_high or only_drops_to_zero else 0)


def _holds_codes(values: Floats) -> bool:
    """Whole numbers are codes, unless they waver or glide as an ADC's counts do."""
    whole = np.rint(values)
    if np.abs(values - whole).max() > 1e-3 or not 0 < np.ptp(whole) < 2**53 or abs(whole[0]) > 2**53:
        return False
    steps = np.diff(whole)
    changes = np.flatnonzero(steps)
    if len(changes) < 20:
        return True
    if len(changes) > len(values) / 4 and np.ptp(whole) > 1:
        return False
    away_from_zero = (whole[changes] != 0) & (whole[changes + 1] != 0)
    small = steps[changes][away_from_zero & (np.abs(steps[changes]) < np.ptp(whole) / 20)]
    return bool(min(np.count_nonzero(small > 0), np.count_nonzero(small < 0)) < 0.3 * len(changes))


def _thresholds(values: Floats, in_volts: bool, is_stim: bool) -> tuple[float, float] | None:
    """None for a line that holds only noise. A channel that was not made for triggers may have any scale."""
    least, most = float(values.min()), float(values.max())
    upper = values > least / 2 + most / 2
    if not upper.any():
        return None
    low, high = float(np.median(values[~upper])), float(np.median(values[upper]))
    may_be_volts = in_volts or max(-least, most) < _MOST_VOLTS
    if may_be_volts and low < _TTL_OFF and high > _TTL_ON + 0.5:
        return _TTL_OFF, _TTL_ON
    middle, swing = (low + high) / 2, high - low
    noise = float(np.median(np.abs(np.diff(values))))
    has_two_levels = swing > 0.45 * (most - least)  # the two halves of noise lie a fifth of its range apart
    least_swing = _LEAST_VOLTS if may_be_volts else _LEAST_COUNTS
    if not has_two_levels or swing < 6 * noise or (is_stim and swing < least_swing):
        return None
    return middle - swing / 8, middle


def _held(values: np.ndarray, known: Bools, before: float) -> np.ndarray:
    """`values`, with the last known one in place of each that is not known."""
    if known.all():
        return values
    latest = np.maximum.accumulate(np.where(known, np.arange(len(values)), -1))
    return np.where(latest < 0, before, values[latest])


class _Debouncer:
    """Takes all the changes between two steady codes for one, which happened at the first of them."""

    def __init__(self, settling: int, code: int) -> None:
        self._settling = settling
        self._code, self._since = code, -settling - 1  # the present code, and the sample at which it began
        self._steady, self._earlier = code, 0  # the last two codes that lasted
        self._unsteady_since: int | None = None
        self._passing: Counter[int] = Counter()  # the samples spent on each code since then

    def find(self, codes: Ints) -> TriggerOnsets:
        """Samples count from the first of `codes`."""
        found: list[tuple[int, int]] = []
        changes = np.flatnonzero(np.diff(codes, prepend=self._code))
        for sample, code in zip(changes.tolist(), codes[changes].tolist(), strict=True):
            found += self._settle(sample)
            if self._unsteady_since is None:
                self._unsteady_since = sample
            elif self._code:
                self._passing[self._code] += sample - self._since
            self._code, self._since = code, sample
        found += self._settle(len(codes))
        self._since -= len(codes)
        if self._unsteady_since is not None:
            self._unsteady_since -= len(codes)
        return TriggerOnsets(*np.array(found, dtype=np.int64).reshape(-1, 2).T)

    def _settle(self, now: int) -> list[tuple[int, int]]:
        """The onset, if there is one, once the present code has lasted."""
        start, old, new = self._unsteady_since, self._steady, self._code
        if start is None or now - self._since <= self._settling:
            return []
        passing, self._passing, self._unsteady_since = self._passing, Counter(), None
        if new == old:  # a short pulse, if it set any bit; else a dropout
            pulses = [(samples, code) for code, samples in passing.items() if code & ~old]
            return [(start, max(pulses)[1])] if pulses else []
        overlap_ended = new == self._earlier and not new & ~old  # as in 1, 5, 1: a button during a stimulus
        self._earlier, self._steady = old, new
        return [(start, new)] if new and not overlap_ended else []


def settling_samples(sfreq: float) -> int:
    return max(round(SETTLING * sfreq), 2)


def find_onsets(
    values: Floats, channel: Channel, sfreq: float, edge: Edge | None = None
) -> tuple[TriggerOnsets, Line | None]:
    """All the events in the whole of a trigger channel, (samples,), and how its line was read.

    `edge` says at which edge a pulse begins, in place of the judgement.
    """
    finite = np.isfinite(values)
    line = None
    if finite.any():
        values = _held(values, finite, values[finite.argmax()])
        line = judge_line(values, channel, sfreq)
    if line is None:
        return TriggerOnsets(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)), None
    settling = settling_samples(sfreq)
    levels = line.levels(values, before=0)
    highest = max(int(levels.max()), 0)
    began_in_a_pulse = line.thresholds is not None and levels[-1] and levels.mean() > 0.85
    if edge == "rising":
        line = Line(line.thresholds)
    elif edge == "falling" or began_in_a_pulse:
        line = Line(line.thresholds, highest)
    codes = levels ^ line.rest
    return _Debouncer(settling, int(codes[0])).find(np.pad(codes, (0, settling), "edge")), line


class OnsetFinder:
    """Finds the events of a live trigger channel, judging its line from the samples so far."""

    def __init__(self, channel: Channel, sfreq: float) -> None:
        self.line: Line | None = None
        self._channel, self._sfreq = channel, sfreq
        self._recent: deque[Floats] = deque()
        self._remembered = self._since_judged = self._found = 0
        self._first = self._last = np.nan
        self._range = (np.inf, -np.inf)
        self._level = 0
        self._debouncer = _Debouncer(settling_samples(sfreq), 0)

    def find(self, values: Floats) -> TriggerOnsets:
        """The events that the next samples confirm, counted from the first of them.

        A code must outlast SETTLING to be confirmed, so an event may lie in earlier samples, at a negative index.
        """
        finite = np.isfinite(values)
        if np.isnan(self._first) and finite.any():
            self._first = self._last = float(values[finite.argmax()])
        if np.isnan(self._first) or not len(values):
            return self._debouncer.find(np.zeros(0, dtype=np.int64))
        values = _held(values.astype(float), finite, self._last)
        self._learn(values)
        self._last = float(values[-1])
        if self.line is None:
            return self._debouncer.find(np.zeros(len(values), dtype=np.int64))
        levels = self.line.levels(values, self._level)
        self._level = int(levels[-1])
        events = self._debouncer.find(levels ^ self.line.rest)
        self._found += len(events.samples)
        return events

    def _learn(self, values: Floats) -> None:
        self._recent.append(values)
        self._remembered += len(values)
        self._since_judged += len(values)
        while self._remembered - len(self._recent[0]) > _MEMORY * self._sfreq:
            self._remembered -= len(self._recent.popleft())
        least, most = self._range
        margin = max(most - least, 0.0) / 10
        surprising = values.min() < least - margin or values.max() > most + margin
        due = self.line is not None and self._found < _ENOUGH and self._since_judged > self._sfreq
        if not (surprising or due):
            return
        known = np.concatenate([[self._first], *self._recent])
        self._range, self._since_judged = (float(known.min()), float(known.max())), 0
        old, new = self.line, judge_line(known, self._channel, self._sfreq)
        if new is None:
            return
        self.line = new
        if old is None or old.rest != new.rest or (old.thresholds is None) != (new.thresholds is None):
            self._level = int(new.levels(np.array([self._last]), before=0)[0])
            self._debouncer = _Debouncer(settling_samples(self._sfreq), self._level ^ new.rest)

"""The head's pose from one block of samples after another, while its coils stay on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opmlive.core.arrays import Bools, Floats
from opmlive.core.errors import OpmliveError
from opmlive.geometry.head_coils import Location, locate
from opmlive.operators.coil_pose import CoilModel
from opmlive.operators.coil_signals import CoilPattern, shortest_block, steady_patterns

_BLOCK = 1.0  # s of samples behind each position
_CHANGED = 4.0  # chi-squared per channel between a pattern and its mean so far, beyond which something has moved
_WANDER = 0.005  # of a channel's amplitude: a change that is not worth a fit
_COME_OFF, _STAYED = 0.2, 0.05  # of a pattern's size: one changes by more while all others change by less
_MOST_AVERAGED = 32  # blocks


def block_seconds(frequencies: Sequence[float]) -> float:
    return max(_BLOCK, shortest_block(frequencies))


class HeadTracker:
    """While the patterns stay the same they are averaged, and few fits are needed. `guess` is roughly the pose."""

    def __init__(self, model: CoilModel, frequencies: Sequence[float], sfreq: float, guess: Floats) -> None:
        self._model, self._frequencies, self._sfreq, self._guess = model, frequencies, sfreq, guess
        self._good: Bools = np.ones(len(model.positions), dtype=bool)
        self._means: dict[float, CoilPattern] = {}  # by frequency, since the last change
        self._count = 0  # blocks in them
        self._loose: dict[float, CoilPattern] = {}  # coils that have come off, each with the pattern that it had
        self._outcome: Location | OpmliveError | None = None
        self._earlier: Location | None = None

    def update(self, samples: Floats, good: Bools) -> Location | OpmliveError:
        """From unfiltered samples (samples, channels) in T: the pose, or why there is none."""
        good = good & (np.ptp(samples, axis=0) > 0)  # false for NaN
        if (good != self._good).any():
            self._good, self._means, self._loose = good, {}, {}
        model = self._model.take(good)
        found = (
            steady_patterns(samples[:, good], self._sfreq, self._frequencies, model.orientations) if good.any() else []
        )
        self._take({pattern.frequency: pattern for pattern in found})
        if self._outcome is None or self._count.bit_count() == 1:  # whenever the data behind the means have doubled
            try:
                self._earlier = locate(model, list(self._means.values()), self._guess, self._earlier)
                self._outcome, self._guess = self._earlier, self._earlier.to_head
                if self._loose:
                    self._outcome = replace(self._earlier, left_out=(*self._earlier.left_out, *self._loose.values()))
            except OpmliveError as error:
                self._outcome = error
        return self._outcome

    def _take(self, patterns: dict[float, CoilPattern]) -> None:
        changes = {at: _relative_change(patterns[at], mean) for at, mean in self._means.items() if at in patterns}
        ranked = sorted(changes, key=changes.__getitem__, reverse=True)
        only_one = len(ranked) > 2 and changes[ranked[0]] > _COME_OFF and changes[ranked[1]] < _STAYED
        if only_one and _has_changed(patterns[ranked[0]], self._means[ranked[0]]):
            self._loose[ranked[0]], self._outcome = self._means.pop(ranked[0]), None
        for at in list(self._loose):
            if at in patterns and _relative_change(patterns[at], self._loose[at]) < _STAYED:
                del self._loose[at]  # it has been put back, or was only disturbed
            else:
                patterns.pop(at, None)
        shared = patterns.keys() & self._means.keys()
        # A weak coil comes and goes in the noise, and keeps its mean meanwhile.
        if (
            len(shared) < 3
            or patterns.keys() - shared
            or any(_has_changed(patterns[at], self._means[at]) for at in shared)
        ):
            self._means, self._count = patterns, 1
            return
        self._count += 1
        share = 1 / min(self._count, _MOST_AVERAGED)
        for at in shared:
            mean, new = self._means[at], patterns[at]
            noise = (1 - share) ** 2 * mean.noise + share**2 * new.noise
            self._means[at] = CoilPattern(at, mean.field + share * _difference(new, mean), noise)


def _difference(pattern: CoilPattern, other: CoilPattern) -> Floats:
    return np.asarray(pattern.field * np.sign(pattern.field @ other.field) - other.field)


def _relative_change(pattern: CoilPattern, other: CoilPattern) -> float:
    return float(np.linalg.norm(_difference(pattern, other)) / np.linalg.norm(other.field))


def _has_changed(pattern: CoilPattern, mean: CoilPattern) -> bool:
    difference = _difference(pattern, mean)
    covariance = pattern.noise + mean.noise + np.diag((_WANDER * mean.field) ** 2)
    return bool(difference @ np.linalg.solve(covariance, difference) > _CHANGED * len(difference))

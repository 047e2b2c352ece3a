"""Learning from the whole of a recording, in memory that does not grow with its length."""

from dataclasses import replace

import numpy as np

from opmlive.chain.job import at_once
from opmlive.chain.learning.history import LearningWindow, Moments, WindowBuffer
from opmlive.chain.learning.learner import Learner
from opmlive.chain.settings import ChainSettings
from opmlive.core.arrays import Bools, Floats
from opmlive.core.events import ignore_event
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors

_RATE = 457.0  # samples kept a second, at least: far from any multiple of the mains
_BLOCK = 160  # windows that are summed at a time; an artefact is told from the rest of its block
_FAULT_LEAD = 2  # windows that a fault may have lasted before it was found
_ENOUGH = 30.0  # s of data, beyond which more are not worth giving up a channel for
_MOST_SETS = 16  # of channels, for which sums are kept apart


class WholeLearner(Learner):
    """Stands in for the learner while a chain goes through a recording. It sums the data up, and orders no fit."""

    def __init__(self, array: Array, priors: Priors, settings: ChainSettings, window: int, is_average: bool) -> None:
        super().__init__(array, priors, settings, window, ignore_event, at_once)
        self._buffer = WindowBuffer(self._buffer.channels, window, array.source.sfreq, _RATE)
        self._settled = True
        self._is_average = is_average
        self._good = np.ones(len(array), dtype=bool)
        self._held: list[LearningWindow] = []
        self._in_stretch = 0  # how many of those the present stretch has given
        self._sums: dict[bytes, Moments] = {}  # by their channels

    def feed(self, data: Floats, filtered: Floats, good: Bools) -> None:
        self._good &= good
        if window := self._buffer.feed(data, filtered, self._good.copy()):
            self._hold(window)
            self._in_stretch += 1

    def review(self, good: Bools) -> None:
        if (failed := self._good & ~good).any():
            self._held[-_FAULT_LEAD:] = [replace(w, good=w.good & ~failed) for w in self._held[-_FAULT_LEAD:]]
        self._good = good.copy()

    def end_stretch(self) -> None:
        """Call at the end of an epoch, or before a gap. The samples of an unfinished window join the last one."""
        rest = self._buffer.rest(self._good.copy())
        if rest and self._in_stretch:
            last = self._held[-1]
            self._held[-1] = replace(last, samples=np.r_[last.samples, rest.samples], good=last.good & rest.good)
        elif rest:
            self._hold(rest)
            self._in_stretch = 1
        if self._in_stretch == 1:  # a lone window shows movement only against those of other stretches
            self._held[-1] = replace(self._held[-1], follows=True)
        self._in_stretch = 0

    def moments(self) -> Moments | None:
        """Of all the data, once they have ended. None if no channel was ever good."""
        self.end_stretch()
        self._add_up(len(self._held))
        sums = list(self._sums.values())
        if not sums:
            return None
        channels = _best_channels(np.array([part.channels for part in sums]), np.array([p.seconds for p in sums]))
        first, *others = [part.take(channels) for part in sums if part.channels[channels].all()]
        return sum(others, first)

    def _hold(self, window: LearningWindow) -> None:
        self._held.append(window)
        if len(self._held) >= 1.5 * _BLOCK:  # so that the last block is not a short one
            self._add_up(_BLOCK)

    def _add_up(self, count: int) -> None:
        block, self._held = self._held[:count], self._held[count:]
        present = np.array([window.good for window in block])
        if not present.any():
            return
        rate = self._buffer.rate
        seconds = np.array([len(window.samples) / rate for window in block])
        channels = _best_channels(present, seconds)
        complete = np.array([window.good[channels].all() for window in block])
        windows = [replace(block[i], follows=block[i].follows and complete[i - 1]) for i in np.flatnonzero(complete)]
        moments = self.fitter.moments(windows, channels, rate, ongoing=False, is_average=self._is_average)
        key = channels.tobytes()
        self._sums[key] = self._sums[key] + moments if key in self._sums else moments
        if len(self._sums) > _MOST_SETS:
            del self._sums[min(self._sums, key=lambda other: self._sums[other].seconds)]


def _best_channels(present: Bools, seconds: Floats) -> Bools:
    """The channels to learn, from which were good (parts, channels) in parts of the data that last `seconds`.

    Only parts that have all of them can be used, so each further channel may cost data.
    """
    order = np.argsort(-(seconds @ present), kind="stable")
    shared = seconds @ np.logical_and.accumulate(present[:, order], axis=1)
    worth = np.arange(1, len(order) + 1) ** 2 * np.sqrt(np.minimum(shared, _ENOUGH))
    if not worth.any():
        return np.asarray(present[present.sum(axis=1).argmax()])
    return np.isin(np.arange(len(order)), order[: worth.argmax() + 1])

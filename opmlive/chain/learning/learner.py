"""Decides when to learn and from which data, and has the fit made away from the sample path."""

from dataclasses import replace
from functools import partial

import numpy as np

from opmlive.chain.job import Job, Submit
from opmlive.chain.learning.fit import Fitter, Learnt
from opmlive.chain.learning.history import LASTING, RECENT, UNUSUAL, LearningWindow, WindowBuffer, lasting
from opmlive.chain.settings import ChainSettings
from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.core.events import Report
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.operators.out_of_band import WINDOW

SHORT = 10.0  # s; a file that is shorter is learnt from as a whole, before it is processed
_RATE = 137.0  # samples kept a second, at least: far from any multiple of the mains
# These are counted in windows of a quarter of a second.
_MEMORY = 240  # of history: a minute shows the usual movements, and still follows the room
_FIRST = 8  # before the first fit
_SETTLED = 120  # after which learn.follow = false stops
_TO_JOIN = 32  # that a channel must share with the others before their longer past is given up for it
_RINGING = 4  # left out after a break, while the filter settles


class Learner:
    """Fits are ordered and taken up at the ends of given windows, so they are the same live and offline."""

    def __init__(
        self, array: Array, priors: Priors, settings: ChainSettings, window: int, report: Report, submit: Submit
    ) -> None:
        self._follow, self._suppresses = settings.learn.follow, settings.suppresses
        self._usual_power = np.inf  # of the windows that the last fit was given, T²
        self.fitter = Fitter(array, priors, settings)
        self._buffer = WindowBuffer(len(array) + len(self.fitter.auxiliary.columns), window, array.source.sfreq, _RATE)
        # A fit's work grows with the cube of the channels, so a large array gets fewer, and more time for each.
        self._interval = int(np.clip(len(array) * 0.8, 40, 120))
        self._allowance = int(np.clip(len(array) // 40, 2, 10))
        self._method = settings.currents.method
        uses_calibration = self._method != "mne"
        self._calibration = max(round(settings.currents.calibration / WINDOW), _FIRST) if uses_calibration else _FIRST

        self.learnt = self.fitter.beforehand()
        self.calibrating = uses_calibration
        self._fresh = 0  # windows towards the calibration
        self._keeping = False  # whether the old operators stay until the calibration is over
        self._frozen = False
        self._settled = False  # whether learning has come to its end by itself
        self._windows: tuple[LearningWindow, ...] = ()
        self._since, self._wait = 0, _FIRST  # windows of data since the last fit, and from that to the next
        self._job: Job[Learnt] = Job(submit, report, "Learning failed ({}); it will be tried again.")
        self._reviews = 0

    @property
    def state(self) -> str:
        if self._frozen or self._settled:
            return "frozen"
        return "following" if self.learnt and self.learnt.seconds else "starting"

    def carry_on(self, previous: "Learner", origins: Ints) -> None:
        """Go on from another array's learner. `origins` holds each channel's index there, or -1."""
        learnt, unchanged = previous.learnt, bool((origins >= 0).all())
        self.learnt = (learnt.rearranged(origins) if learnt else None) or self.learnt
        if self.learnt and self.learnt.method != "mne":
            self.calibrating = self._keeping = previous.calibrating
        self._keeping |= previous._frozen and previous._keeping
        self._fresh = min(previous._fresh, self._calibration - 1)
        self._frozen = previous._frozen
        self._settled = previous._settled and unchanged and self.learnt is not None
        windows = (window.rearranged(origins) for window in previous._windows)
        self._windows = tuple(window for window in windows if window.sums.shape[1] == self._buffer.channels)

    def freeze(self, frozen: bool, in_force: Learnt | None) -> None:
        """Freezing ends a calibration too. Thawing also wakes a learner that had settled, for one more fit."""
        self._frozen = frozen
        if frozen:
            self._job.cancel()
            self.learnt, self._keeping = in_force, False
            self.calibrating = self._method != (in_force.method if in_force else "mne")
        else:
            self._settled = False

    def recalibrate(self) -> None:
        """Learn afresh from the data to come, even if frozen. What was learnt stays in use until then."""
        self._job.cancel()
        self._windows, self._fresh, self._since = (), 0, 0
        self.calibrating = self._keeping = True
        self._settled = False

    def interrupt(self) -> None:
        """The present samples are not to be learnt from, or do not follow on from the last."""
        self._buffer.skip(1 + _RINGING)

    def feed(self, data: Floats, filtered: Floats, good: Bools) -> None:
        """Take up to a window of samples, (samples, array channels), before and after the filter."""
        window = self._buffer.feed(data, filtered, good)
        if window is not None:
            self._windows = (*self._windows[1 - _MEMORY :], window)
            self._since += 1
            self._fresh += 1

    def review(self, good: Bools) -> None:
        """Call at the end of each window."""
        self._reviews += 1
        if self._job.due is not None:
            self._take_up(self._job.take(self._reviews))
        elif self._is_time():
            windows, channels = self._choose(good)
            self._since, self._wait = 0, self._next_wait(len(windows), left_out=bool((good & ~channels).any()))
            if windows:
                self._usual_power = float(np.median([window.power for window in windows]))
                calibrated = not self.calibrating or self._fresh >= self._calibration
                fit = partial(self.fitter.follow, windows, channels, self._buffer.rate, calibrated)
                self._job.start(fit, self._reviews + self._allowance)

    def _next_wait(self, fitted: int, left_out: bool) -> int:
        """The data behind the operators double from fit to fit, until fits come at the full interval."""
        waits = [max(fitted, _FIRST, 6 * (self._allowance - 1)), self._interval]
        if left_out:
            waits.append(_TO_JOIN)
        if not self._follow and len(self._windows) < _SETTLED:
            waits.append(_SETTLED - len(self._windows))
        return min(waits)

    def _is_time(self) -> bool:
        if self.state == "frozen" and not self._keeping:
            return False
        if self.calibrating and self._fresh - self._since < self._calibration <= self._fresh:
            return True
        if self._keeping and self._fresh < self._calibration:
            return False
        return self._since >= self._wait or (self._since >= max(RECENT, 3 * self._allowance) and self._is_surprised())

    def _is_surprised(self) -> bool:
        """Whether the room has become much louder than it was learnt to be."""
        if self._suppresses:  # the gate sees to whatever passes sooner
            powers = sorted(window.power for window in self._windows[-LASTING:])
            return self._since >= LASTING and powers[len(powers) // 8] > UNUSUAL * self._usual_power
        recent = np.array([window.power for window in self._windows[-RECENT:]])
        return self.learnt is not None and bool(lasting(recent) > UNUSUAL * np.trace(self.learnt.covariance))

    def settle_on(self, learnt: Learnt | None) -> None:
        self.learnt, self._settled = learnt or self.learnt, True
        self.calibrating &= learnt is None

    def _choose(self, good: Bools) -> tuple[list[LearningWindow], Bools]:
        """The windows to fit, and channels that are good in all of them."""
        if not (self._windows and good.any()):
            return [], good
        present = np.array([window.good for window in self._windows])
        channels = good & present[-_TO_JOIN:].all(axis=0)
        if channels.sum() < 0.75 * good.sum():  # too many are newcomers to wait for
            channels = good & present[-_FIRST:].all(axis=0)
        if not channels.any():
            return [], good
        complete = np.array([window.good[channels].all() for window in self._windows])
        windows = []
        for index in np.flatnonzero(complete):
            window = self._windows[index]
            windows.append(window if complete[index - 1] else replace(window, follows=False))
        return windows, channels

    def _take_up(self, learnt: Learnt | None) -> None:
        if learnt:
            self.learnt = learnt
            if self._fresh - self._since >= self._calibration:  # when the fit was ordered
                self.calibrating = self._keeping = False
            self._settled = not (self._follow or self.calibrating) and len(self._windows) - self._since >= _SETTLED

"""Decides when the chain needs new operators, has them built in the background, and reports the change."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from opmlive.chain.job import Job, Submit
from opmlive.chain.learning.calibration import Calibration, Collector
from opmlive.chain.learning.fit import Fitter, Learnt
from opmlive.chain.learning.history import Moments
from opmlive.chain.learning.learner import Learner
from opmlive.chain.learning.operators import OperatorBuilder, Operators
from opmlive.chain.learning.validation import weight_of_fit
from opmlive.chain.settings import ChainSettings
from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.core.events import Report
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.operators.fixed import FixedWeights

_MOST_RETRY_WINDOWS = 40  # between two tries of a build that keeps failing
_POOR, _RECOVERED = 0.1, 0.15  # shares of the field explained; two, so that the warning does not come and go
_ROOM = 30e-12  # T expected in each pattern that HFC removes, before any data: far more than the brain
_FAILURE = "New operators could not be built ({}); the old stay while it is tried again."


class _Ingredients(NamedTuple):
    good: bytes
    calibration: Calibration | None
    learnt: Learnt | None
    currents: FixedWeights | None  # loaded ones, which overrule those that would be built


def _build(builder: OperatorBuilder, good: Bools, ingredients: _Ingredients) -> Operators:
    operators = builder.build(good, ingredients.calibration, ingredients.learnt)
    return replace(operators, roi=ingredients.currents.for_channels(good)) if ingredients.currents else operators


class OperatorUpdater:
    """Decisions fall at the end of a window of `window` samples, and take effect at the end of the next.

    Call `build_now` before the first sample.
    """

    def __init__(
        self, array: Array, priors: Priors, settings: ChainSettings, window: int, report: Report, submit: Submit
    ) -> None:
        self._array, self._settings, self._window, self._report = array, settings, window, report
        self.priors = priors
        self._builder = OperatorBuilder(array, priors, settings)
        self.learner = Learner(array, priors, settings, window, report, submit) if settings.learn.enabled else None
        self._calibration_windows = max(round(settings.currents.calibration * array.source.sfreq / window), 1)
        self._calibration: Calibration | None = None
        self._collector: Collector | None = None
        self._loaded: FixedWeights | None = None
        self._recalibrate = settings.currents.method != "mne" and not self.learner  # which calibrates by itself
        self._job: Job[Operators] = Job(submit, report, _FAILURE)
        self._count = 0  # samples
        self._retry_at = 0  # windows
        self._warning: str | None = None
        self.longest_step = window  # the most samples that the chain may take in one step

    def carry_on(self, previous: "OperatorUpdater", origins: Ints) -> None:
        """`previous` may be running in another thread, so it is only read."""
        if self.learner and previous.learner:
            self.learner.carry_on(previous.learner, origins)
        if previous._loaded and (origins >= 0).any():
            self._loaded = previous._loaded.rearranged(origins)
        if self._recalibrate and previous._calibration:
            self._calibration = previous._calibration.rearranged(origins)
            self._recalibrate = previous.calibrating or bool((origins < 0).any())

    def build_now(self, good: Bools) -> None:
        self._in_force = self._ingredients(good)
        self._ordered: _Ingredients | None = self._in_force
        self.operators = _build(self._builder, good, self._in_force)
        self._plan()

    def save(self) -> tuple[FixedWeights, Learnt | None]:
        """The currents' operator that is in force, and what the others were built from."""
        good, learnt = self.operators.good, self._in_force.learnt
        if self._in_force.currents:
            return self._in_force.currents, learnt
        noise, removed = self._settings.clean.variance(self._array.noise[good]), self.operators.removed[good]
        covariance = self.priors.sources.expected(self._array.rows[good], noise) + _ROOM**2 * removed @ removed.T
        if learnt and learnt.seconds:
            covariance = learnt.covariance_of(good, covariance)
        return FixedWeights.spread(good, self.operators.roi[good], covariance), learnt

    def load(self, currents: FixedWeights, learnt: Learnt | None) -> None:
        """Build operators from these at once. If that raises, nothing has changed."""
        good, learnt = self.operators.good, learnt if self.learner else None
        ingredients = _Ingredients(good.tobytes(), self._calibration, learnt, currents)
        self.operators = _build(self._builder, good, ingredients)
        self._job.cancel()
        self._loaded, self._in_force, self._ordered = currents, ingredients, ingredients
        self._collector, self._recalibrate = None, False
        self.freeze(True)
        self._plan()

    def unload(self) -> None:
        self._loaded = None

    def settle_on(self, data: Moments | None, trials: int | None, good: Bools) -> None:
        """Use what a whole file teaches from the first sample on, and learn no more."""
        if self.learner:
            self.learner.settle_on(self._fit_whole(self.learner.fitter, data, trials) if data else None)
        elif data and self.calibrating:
            covariance = np.zeros((len(good), len(good)))
            covariance[np.ix_(data.channels, data.channels)] = data.covariance
            self._calibration, self._collector = Calibration(covariance, data.channels), None
        self.build_now(good)
        self._judge_field()

    def _fit_whole(self, fitter: Fitter, data: Moments, trials: int | None) -> Learnt | None:
        fit = partial(fitter.whole, trials=trials)
        learnt = fit(data)
        if learnt and trials is not None:
            return replace(learnt, weight=weight_of_fit(learnt, data, fit, self._builder, self._array))
        return learnt

    def use_priors(self, priors: Priors) -> None:
        self.priors, self._builder, self._ordered = priors, OperatorBuilder(self._array, priors, self._settings), None
        if self.learner:
            self.learner.fitter = Fitter(self._array, priors, self._settings)

    @property
    def calibrating(self) -> bool:
        """Whether the currents still wait for the data that their method needs."""
        if self._loaded:
            return False
        return self.learner.calibrating if self.learner else self._recalibrate or self._collector is not None

    def recalibrate(self) -> None:
        if self.learner:
            self.learner.recalibrate()
        else:
            self._recalibrate = self._settings.currents.method != "mne"

    def freeze(self, frozen: bool) -> None:
        """A fit that is not in force yet is dropped, with the build that it has started."""
        if not self.learner:
            return
        self.learner.freeze(frozen, self._in_force.learnt)
        if frozen and self._ordered and self._ordered.learnt is not self._in_force.learnt:
            self._job.cancel()
            self._ordered = self._in_force

    def feed(self, data: Floats, filtered: Floats, held: bool) -> Operators | None:
        """Take one step's samples, before and after the filter. Returns new operators when they are due."""
        self._count += len(data)
        if self.learner:
            if held:
                self.learner.interrupt()
            self.learner.feed(data, filtered, self.operators.good)
        if self._job.due is None and not self._collector:
            return None
        if self._collector:
            self._collect(self._collector, filtered, held)
        new = None if self._job.due is None else self._take()
        self._plan()
        return new

    def review(self, good: Bools) -> None:
        """Call at the end of each window, with the channels that are good now."""
        if self.learner:
            self.learner.review(good)
        ingredients = self._ingredients(good)
        windows = self._count // self._window
        if self._job.due is None and windows >= self._retry_at and ingredients != self._ordered:
            self._ordered = self._building = ingredients
            build = partial(_build, self._builder, good, ingredients)
            self._job.start(build, (windows + 1) * self._window)
        self._plan()

    def status(self) -> dict[str, Any]:
        operators = self.operators
        status: dict[str, Any] = dict.fromkeys(("seconds", "interference", "removed_db", "explained", "noise"))
        if found := operators.findings:
            names = [self._array.channels[index].name for index in np.flatnonzero(operators.good)]
            status = {
                "seconds": found.seconds,
                "interference": float(f"{found.interference:.3g}"),
                "removed_db": round(found.removed_db, 1),
                "explained": round(found.explained, 2),
                "noise": dict(zip(names, found.noise.round(1).tolist(), strict=True)),
            }
        return {"state": self.learner.state if self.learner else "off", **status, "warning": self._warning}

    def _ingredients(self, good: Bools) -> _Ingredients:
        learnt = self.learner.learnt if self.learner else None
        return _Ingredients(good.tobytes(), self._calibration, learnt, self._loaded)

    def _plan(self) -> None:
        if self._recalibrate:
            self._recalibrate = False
            end = (-(-self._count // self._window) + self._calibration_windows) * self._window
            self._collector = Collector(self.operators.good, end)
        stops = [self._job.due or 0, self._collector.end if self._collector else 0]
        self.longest_step = min([self._window, *(stop - self._count for stop in stops if stop > self._count)])

    def _collect(self, collector: Collector, filtered: Floats, held: bool) -> None:
        if held:
            collector.end += len(filtered)
            return
        collector.add(filtered, self.operators.good)
        if self._count >= collector.end:
            self._calibration, self._collector = collector.result(), None

    def _take(self) -> Operators | None:
        new = self._job.take(self._count)
        if new:
            self._tell_of_change(self.operators, new)
            self.operators, self._in_force = new, self._building
            self._judge_field()
        elif self._job.due is None:  # it has failed
            wait = min(2**self._job.failures, _MOST_RETRY_WINDOWS)
            self._ordered, self._retry_at = None, (self._count - 1) // self._window + wait
        return new

    def _tell_of_change(self, old: Operators, new: Operators) -> None:
        channels = int(new.good.sum())
        if new.order != old.order:
            level = "warning" if new.order < old.order else "info"
            message = f"HFC order is now {new.order}, with {channels} good channels."
            self._report("hfc_order", message, level, order=new.order)
        if self.learner and new.method == old.method and (new.good == old.good).all():
            return  # following the room is no news
        self._report(
            "operators",
            f"New operators: {channels} channels, currents by {new.method.upper()}.",
            "info" if channels else "error",
            method=new.method,
            measured=np.array(self.priors.helmet.names)[new.measured].tolist(),
        )

    def _judge_field(self) -> None:
        found = self.operators.findings
        if not found or found.explained > (_RECOVERED if self._warning else _POOR):
            self._warning = None
        elif not self._warning:
            self._warning = (
                f"The field is not worth using: it is expected to explain {found.explained:.0%} of "
                "the brain's. Add sensors, lessen the movement or the remnant field, or raise clean.band's low edge."
            )
            self._report("field_poor", self._warning, "warning", explained=found.explained)

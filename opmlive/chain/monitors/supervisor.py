"""Decides when the chain needs new operators, has them built elsewhere, and says what happened."""

from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from opmlive.chain.learning.calibration import Calibration, Collector
from opmlive.chain.learning.fit import Fitter, Learnt
from opmlive.chain.learning.learner import Learner, Submit
from opmlive.chain.learning.operators import OperatorBuilder, Operators
from opmlive.chain.monitors.health import REASONS, Health
from opmlive.chain.monitors.projectors import WARNING, ProjectorCheck
from opmlive.chain.settings import ChainSettings
from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.core.errors import listing
from opmlive.core.events import Report
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors

_QUIET_WINDOWS = 20  # between two reports of repaired samples
_MOST_RETRY_WINDOWS = 40  # between two tries of a build that keeps failing
_POOR, _RECOVERED = 0.1, 0.15  # shares of the field explained


class Supervisor:
    """Decisions fall at the end of a health window and take effect at the end of the next.

    That leaves a window's time to build the operators, and makes the sample at which they change the same live
    and offline.
    """

    def __init__(
        self,
        array: Array,
        priors: Priors,
        settings: ChainSettings,
        limits: Floats,
        report: Report,
        submit: Submit,
        previous: "Supervisor | None" = None,
    ) -> None:
        self._array, self._settings, self._report, self._submit = array, settings, report, submit
        if previous and previous.priors.plain_basis is None and previous._array.source.projectors:
            priors = priors.with_plain_basis()
        self.priors: Priors = priors  # the chain's, unless the data have contradicted the source's projectors
        self._builder = OperatorBuilder(array, priors, settings)
        self._names = [channel.name for channel in array.channels]
        self._helmet_names = np.array(priors.helmet.names)
        self._health = Health(limits, array.gains, array.source.sfreq)
        self.window = self._health.window
        self._calibration_windows = max(round(settings.currents.calibration * array.source.sfreq / self.window), 1)
        self.learner = Learner(array, priors, settings, self.window, report, submit) if settings.learn.enabled else None
        self._check: ProjectorCheck | None = None
        if priors.plain_basis is not None:
            projected, plain = priors.basis[array.rows], priors.plain_basis[array.rows]
            self._check = ProjectorCheck(projected, plain, settings.clean.variance(array.noise), self.window)

        self.marked = frozenset(channel.name for channel in array.channels if channel.bad)
        self.held = False
        self.repaired = 0
        self._calibration: Calibration | None = None
        self._collector: Collector | None = None
        self._recalibrate = settings.currents.method != "mne" and not self.learner  # which calibrates by itself
        if previous:
            self._carry_on(previous)
        self.bad = self._find_bad()  # reasons by channel
        self._ordered: tuple[bytes, Calibration | None, Learnt | None] | None = None
        self._build_now()

        self._count = 0
        self._pending: tuple[int, Future[Operators]] | None = None  # and the sample at which it is due
        self._failures = self._retry_in = 0
        self._unreported = np.zeros(len(self._names), dtype=int)
        self._quiet_for = 0
        self._was_flat = self._told_of_rails = False
        self._warning: str | None = None
        self.longest_step = self.window  # the most samples that the chain may take in one step
        self._plan()

    def _carry_on(self, previous: "Supervisor") -> None:
        """`previous` may be running in another thread, so it is only read."""
        by_hand = previous.marked - {channel.name for channel in previous._array.channels if channel.bad}
        self.marked |= by_hand.intersection(self._names)
        self.held, self.repaired = previous.held, previous.repaired
        origins = channel_origins(self._array, previous._array)
        self._health.carry_on(previous._health, origins)
        if self.learner and previous.learner:
            self.learner.carry_on(previous.learner, origins)
        if self._recalibrate and previous._calibration:
            self._calibration = previous._calibration.rearranged(origins)
            self._recalibrate = previous.calibrating or bool((origins < 0).any())

    @property
    def calibrating(self) -> bool:
        return self.learner.calibrating if self.learner else self._recalibrate or self._collector is not None

    @property
    def frozen(self) -> bool:
        return self.learner is not None and self.learner.state == "frozen"

    def recalibrate(self) -> None:
        if self.learner:
            self.learner.recalibrate()
        else:
            self._recalibrate = self._settings.currents.method != "mne"

    def freeze(self, frozen: bool) -> None:
        if self.learner:
            self.learner.freeze(frozen)

    def interrupt(self) -> None:
        """The next samples do not follow on from the last."""
        if self.learner:
            self.learner.interrupt()

    def settle_on(self, learnt: Learnt | None) -> None:
        """Use this from the first sample on, and learn no more."""
        assert self.learner
        self.learner.settle_on(learnt)
        self._build_now()
        self._judge_field()

    def learning_status(self) -> dict[str, Any]:
        operators = self.operators
        status: dict[str, Any] = dict.fromkeys(("seconds", "interference", "removed_db", "explained", "noise"))
        if found := operators.findings:
            names = [self._names[index] for index in np.flatnonzero(operators.good)]
            status = {
                "seconds": found.seconds,
                "interference": float(f"{found.interference:.3g}"),
                "removed_db": round(found.removed_db, 1),
                "explained": round(found.explained, 2),
                "noise": dict(zip(names, found.noise.round(1).tolist(), strict=True)),
            }
        return {"state": self.learner.state if self.learner else "off", **status, "warning": self._warning}

    def observe(
        self, raw: Floats, data: Floats, filtered: Floats, repaired: Bools | None, times: Floats
    ) -> Operators | None:
        """Take one step's samples: as they came, mended, and filtered. Returns new operators when they are due."""
        self._count += len(raw)
        if self.held:
            self._health.hold()
            self.interrupt()
        elif repaired is not None:
            self._unreported += repaired.sum(axis=0)
            self.repaired += int(repaired.sum())
        ended = self._health.feed(raw, repaired)
        if self.learner:
            self.learner.feed(data, filtered, self.operators.good)
        if self._check and self._check.contradicted_by(filtered, self.operators.good):
            self._use_plain_basis()
        if not (ended or self._pending or self._collector):
            return None
        if self._collector:
            self._collect(self._collector, filtered)
        new = self._take() if self._pending and self._count >= self._pending[0] else None
        if ended:
            self._review_health(float(times[-1]))
            self._order()
        self._plan()
        return new

    def _use_plain_basis(self) -> None:
        self.priors, self._check = self.priors.with_plain_basis(), None
        self._builder, self._ordered = OperatorBuilder(self._array, self.priors, self._settings), None
        if self.learner:
            self.learner.fitter = Fitter(self._array, self.priors, self._settings)
        self._report("projectors", WARNING, "warning")

    def _find_bad(self) -> dict[str, str]:
        faults = self._health.faults * self._settings.health.enabled
        bad = {self._names[i]: REASONS[faults[i]] for i in np.flatnonzero(faults)}
        return bad | {name: "marked" for name in self._names if name in self.marked}

    def _good(self) -> Bools:
        return np.array([name not in self.bad for name in self._names])

    def _ingredients(self) -> tuple[bytes, Calibration | None, Learnt | None]:
        return self._good().tobytes(), self._calibration, self.learner.learnt if self.learner else None

    def _build_now(self) -> None:
        self._ordered = self._ingredients()
        self.operators = self._builder.build(self._good(), *self._ingredients()[1:])

    def _plan(self) -> None:
        if self._recalibrate:
            self._recalibrate = False
            end = (-(-self._count // self.window) + self._calibration_windows) * self.window
            self._collector = Collector(self.operators.good, end)
        stops = [self._pending[0] if self._pending else 0, self._collector.end if self._collector else 0]
        self.longest_step = min([self.window, *(stop - self._count for stop in stops if stop > self._count)])

    def _collect(self, collector: Collector, filtered: Floats) -> None:
        if self.held:
            collector.end += len(filtered)
            return
        collector.add(filtered, self.operators.good)
        if self._count >= collector.end:
            self._calibration, self._collector = collector.result(), None

    def _review_health(self, time: float) -> None:
        before, self.bad = self.bad, self._find_bad()
        if new := {name: reason for name, reason in self.bad.items() if before.get(name) != reason}:
            told = listing(f"{name} ({reason})" for name, reason in new.items())
            self._report("channel_bad", f"Taken out: {told}.", "warning", channels=new, sample_time=time)
        if back := [name for name in before if name not in self.bad]:
            self._report("channel_good", f"Back in use: {listing(back)}.", channels=back, sample_time=time)
        if self._health.all_flat and not self._was_flat:
            self._report("all_flat", "Every channel is flat. Check the source.", "warning")
        self._was_flat = self._health.all_flat
        if self._health.rails.any() and not self._told_of_rails:
            self._tell_of_rails(self._health.rails)
        self._quiet_for -= 1
        if self._quiet_for <= 0 and self._unreported.any():
            counts = {self._names[i]: int(self._unreported[i]) for i in np.flatnonzero(self._unreported)}
            message = f"Repaired {sum(counts.values())} bad values on {listing(counts)}."
            self._report("repaired", message, "warning", channels=counts)
            self._unreported[:], self._quiet_for = 0, _QUIET_WINDOWS

    def _tell_of_rails(self, rails: Floats) -> None:
        self._told_of_rails = True
        names, level = [self._names[i] for i in np.flatnonzero(rails)], float(rails[rails > 0].min())
        message = (
            f"{listing(names)} railed at {level * 1e9:.3g} nT, a limit that the source does not state. Set "
            f"health.saturation = {0.99 * level:.3g}, and such samples are mended before they reach the outputs."
        )
        self._report("railed", message, "warning", channels=names, limit=level)

    def _order(self) -> None:
        good = self._good()
        if self.learner:
            self.learner.review(good)
        self._retry_in -= 1
        ingredients = self._ingredients()
        if self._pending or self._retry_in > 0 or ingredients == self._ordered:
            return
        self._ordered = ingredients
        due = (self._count // self.window + 1) * self.window
        self._pending = due, self._submit(partial(self._builder.build, good, *ingredients[1:]))

    def _take(self) -> Operators | None:
        assert self._pending
        future = self._pending[1]
        if not future.done():
            return None
        self._pending = None
        if error := future.exception():
            if not self._failures:
                message = f"New operators could not be built ({error}); the old stay while it is tried again."
                self._report("processing_failed", message, "error")
            self._failures += 1
            self._ordered, self._retry_in = None, min(2**self._failures, _MOST_RETRY_WINDOWS)
            return None
        old, self.operators, self._failures = self.operators, future.result(), 0
        self._tell_of_change(old, self.operators)
        self._judge_field()
        return self.operators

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
            measured=self._helmet_names[new.measured].tolist(),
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


def channel_origins(array: Array, before: Array) -> Ints:
    """For each channel, its index in the array before, if it has the same slot and gain there; else -1."""
    if array.source.sfreq != before.source.sfreq:
        return np.full(len(array), -1)

    def identities(of: Array) -> list[tuple[str, str, float]]:
        return [(channel.name, channel.slot, gain) for channel, gain in zip(of.channels, of.gains, strict=True)]

    indices = {identity: index for index, identity in enumerate(identities(before))}
    return np.array([indices.get(identity, -1) for identity in identities(array)])

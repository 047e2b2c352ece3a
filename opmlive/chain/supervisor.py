"""Decides when the chain needs new operators, has them built elsewhere, and says what happened."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

import numpy as np

from opmlive.chain.health import REASONS, Health
from opmlive.chain.operators import Calibration, OperatorBuilder, Operators
from opmlive.chain.settings import ChainSettings
from opmlive.core.arrays import Bools, Floats
from opmlive.core.errors import listing
from opmlive.core.events import Report
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors

Submit = Callable[[Callable[[], Operators]], Future[Operators]]
_QUIET_WINDOWS = 20  # between two reports of repaired samples


class Supervisor:
    """Decisions fall at the end of a health window and take effect at the end of the next.

    That leaves a window's time to build the operators, and makes the sample at which they change the same live
    and offline. Only `marked` and `recalibrate` are for other threads.
    """

    def __init__(
        self, array: Array, priors: Priors, settings: ChainSettings, limits: Floats, report: Report, submit: Submit
    ) -> None:
        self._report, self._submit = report, submit
        self._builder = OperatorBuilder(array, priors, settings)
        self._names = [channel.name for channel in array.channels]
        self._settings, self._helmet_names = settings, np.array(priors.helmet.names)
        self._health = Health(limits, array.source.sfreq)
        self._window = self._health.window
        self._calibration_windows = max(round(settings.currents.calibration * array.source.sfreq / self._window), 1)

        self.marked = frozenset(channel.name for channel in array.channels if channel.bad)
        self.bad = {name: "marked" for name in self._names if name in self.marked}  # reasons by channel
        self.operators = self._builder.build(self._good())
        self.longest_step = self._window  # the most samples that the chain may take in one step
        self.repaired = 0

        self._count = 0
        self._ordered: tuple[bytes, Calibration | None] = (self.operators.good.tobytes(), None)
        self._pending: tuple[int, Future[Operators]] | None = None
        self._calibration: Calibration | None = None
        self._collecting: tuple[int, Calibration] | None = None
        self._recalibrate = settings.currents.method == "lcmv"
        self._unreported = np.zeros(len(self._names), dtype=int)
        self._quiet_for = 0
        self._was_flat = False
        self._plan()

    @property
    def calibrating(self) -> bool:
        return self._recalibrate or self._collecting is not None

    def recalibrate(self) -> None:
        self._recalibrate = True

    def observe(self, raw: Floats, filtered: Floats, repaired: Bools | None, times: Floats) -> Operators | None:
        """Take the samples of one step. Returns new operators when it is time to use them."""
        self._count += len(raw)
        if repaired is not None:
            self._unreported += repaired.sum(axis=0)
            self.repaired += int(repaired.sum())
        ended = self._health.feed(raw, repaired)
        if not (ended or self._pending or self._collecting):
            return None
        if self._collecting:
            self._collect(*self._collecting, filtered)
        new = self._take() if self._pending and self._count >= self._pending[0] else None
        if ended:
            self._review(float(times[-1]))
        self._plan()
        return new

    def _good(self) -> Bools:
        return np.array([name not in self.bad for name in self._names])

    def _plan(self) -> None:
        if self._recalibrate:
            self._recalibrate = False
            end = (-(-self._count // self._window) + self._calibration_windows) * self._window
            self._collecting = end, Calibration(np.zeros((len(self._names),) * 2), self.operators.good.copy())
        stops = [job[0] - self._count for job in (self._pending, self._collecting) if job and job[0] > self._count]
        self.longest_step = min([self._window, *stops])

    def _collect(self, end: int, sums: Calibration, filtered: Floats) -> None:
        sums.covariance[:] += filtered.T @ filtered  # a beamformer does not depend on its scale
        sums.good[:] &= self.operators.good
        if self._count >= end:
            self._calibration, self._collecting = sums, None

    def _review(self, time: float) -> None:
        faults = self._health.faults * self._settings.health.enabled
        bad = {self._names[i]: REASONS[faults[i]] for i in np.flatnonzero(faults)}
        bad |= dict.fromkeys(self.marked, "marked")
        before, self.bad = self.bad, bad
        if new := {name: reason for name, reason in bad.items() if before.get(name) != reason}:
            told = listing(f"{name} ({reason})" for name, reason in new.items())
            self._report("channel_bad", f"Taken out: {told}.", "warning", channels=new, sample_time=time)
        if back := [name for name in before if name not in bad]:
            self._report("channel_good", f"Back in use: {listing(back)}.", channels=back, sample_time=time)
        if self._health.all_flat and not self._was_flat:
            self._report("all_flat", "Every channel is flat. Check the source.", "warning")
        self._was_flat = self._health.all_flat
        self._quiet_for -= 1
        if self._quiet_for <= 0 and self._unreported.any():
            counts = {self._names[i]: int(self._unreported[i]) for i in np.flatnonzero(self._unreported)}
            message = f"Repaired {sum(counts.values())} bad values on {listing(counts)}."
            self._report("repaired", message, "warning", channels=counts)
            self._unreported[:], self._quiet_for = 0, _QUIET_WINDOWS

        good = self._good()
        if not self._pending and (order := (good.tobytes(), self._calibration)) != self._ordered:
            self._ordered = order
            due = (self._count // self._window + 1) * self._window
            self._pending = due, self._submit(partial(self._builder.build, good, self._calibration))

    def _take(self) -> Operators | None:
        assert self._pending
        future = self._pending[1]
        if not future.done():
            return None
        self._pending = None
        if error := future.exception():
            self._report("processing_failed", f"New operators could not be built ({error}); the old stay.", "error")
            return None
        old, new = self.operators, future.result()
        self.operators = new
        channels = int(new.good.sum())
        if new.order != old.order:
            level = "warning" if new.order < old.order else "info"
            message = f"HFC order is now {new.order}, with {channels} good channels."
            self._report("hfc_order", message, level, order=new.order)
        self._report(
            "operators",
            f"New operators: {channels} channels, currents by {new.method.upper()}.",
            "info" if channels else "error",
            method=new.method,
            measured=self._helmet_names[new.measured].tolist(),
        )
        return new

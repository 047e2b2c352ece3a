"""Which channels are out of use, and the events that say so."""

import numpy as np

from opmlive.chain.monitors.health import REASONS, Health
from opmlive.core.arrays import Bools, Floats
from opmlive.core.errors import listing
from opmlive.core.events import Report
from opmlive.geometry.array import Array

_QUIET_WINDOWS = 20  # between two reports of repaired samples


class ChannelMonitor:
    """Joins the health check's verdicts with the operator's marks. `limits` are in the source's units."""

    def __init__(self, array: Array, limits: Floats, enabled: bool, report: Report) -> None:
        self._names, self._enabled, self._report = [channel.name for channel in array.channels], enabled, report
        self.health = Health(limits, array.gains, array.source.sfreq)
        self.bad: dict[str, str] = {}  # reasons by channel
        self.repaired = 0  # values so far
        self._unreported = np.zeros(len(array), dtype=int)
        self._quiet_for = 0
        self._was_flat = self._told_of_rails = False

    @property
    def good(self) -> Bools:
        return np.array([name not in self.bad for name in self._names])

    def feed(self, raw: Floats, repaired: Bools | None, held: bool) -> bool:
        """Take up to a window of samples as they came. Returns whether a window ended, and so `review` is due."""
        if held:
            self.health.hold()
        elif repaired is not None:
            self._unreported += repaired.sum(axis=0)
            self.repaired += int(repaired.sum())
        return self.health.feed(raw, repaired)

    def find_bad(self, marked: frozenset[str]) -> None:
        faults = self.health.faults * self._enabled
        bad = {self._names[i]: REASONS[faults[i]] for i in np.flatnonzero(faults)}
        self.bad = bad | {name: "marked" for name in self._names if name in marked}

    def review(self, marked: frozenset[str], time: float) -> None:
        """Renew `bad`, and report what has changed. `time` is the last sample's."""
        before, health = self.bad, self.health
        self.find_bad(marked)
        if new := {name: reason for name, reason in self.bad.items() if before.get(name) != reason}:
            told = listing(f"{name} ({reason})" for name, reason in new.items())
            self._report("channel_bad", f"Taken out: {told}.", "warning", channels=new, sample_time=time)
        if back := [name for name in before if name not in self.bad]:
            self._report("channel_good", f"Back in use: {listing(back)}.", channels=back, sample_time=time)
        if health.all_flat and not self._was_flat:
            self._report("all_flat", "Every channel is flat. Check the source.", "warning")
        self._was_flat = health.all_flat
        if not self._told_of_rails and health.rails.any():
            self._tell_of_rails(health.rails)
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

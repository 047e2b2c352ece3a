"""The [sensors] table, understood: what changes when a hand moves a sensor."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from opmlive.core.arrays import Ints
from opmlive.core.chunk import Channel, SourceInfo
from opmlive.core.errors import OpmliveError, listing, suggest
from opmlive.core.helmet import Helmet
from opmlive.core.names import key, split_axis
from opmlive.files.scan import read_scan
from opmlive.files.slotmap import read_slot_map
from opmlive.geometry.array import Array, bind, check_slots, identified, left_out, named_by, own_slots
from opmlive.session.geometry_tables import SensorsTable

_FAILED = "being listed under sensors.failed"


def stated_slots(table: SensorsTable) -> list[tuple[str, str]]:
    """Sensors and slots as the session writes them."""
    if table.map is None:
        return [(name, name) for name in table.slots or []]
    return list((table.map if isinstance(table.map, dict) else read_slot_map(table.map)).items())


class Sensors:
    """`source` tells the slots and axes where the table does not."""

    def __init__(self, table: SensorsTable, helmet: Helmet, source: SourceInfo | None) -> None:
        self.table, self.helmet, self.source = table, helmet, source

    @property
    def are_stated(self) -> bool:
        return self.table.slots is not None or self.table.map is not None

    @cached_property
    def slots(self) -> dict[str, str]:
        """Slots by sensor: as the session says, else as the source does."""
        table, helmet = self.table, self.helmet
        known = self._unstated_slots(self.source)
        if table.slots is not None:
            sensors = {slot: sensor for sensor, slot in known.items()}
            filled = check_slots(helmet, stated_slots(table), "sensors.slots").values()
            slots = {sensors.get(slot, slot): slot for slot in filled}
        elif table.map is not None:
            slots = check_slots(helmet, stated_slots(table), "sensors.map")
        else:
            slots = known
        both = [slot for slot in slots.values() if slot in self.blocked]
        if both:
            raise OpmliveError(
                f"sensors.blocked: slot {both[0]} is blocked, yet holds a sensor. Correct one of the two."
            )
        return slots

    @cached_property
    def scanned(self) -> dict[str, str]:
        """Slots by sensor, as the helmet scan found them."""
        scan = self.table.scan
        return check_slots(self.helmet, read_scan(scan).slots.items(), f"sensors.scan, {scan.name}") if scan else {}

    def _unstated_slots(self, source: SourceInfo | None) -> dict[str, str]:
        """As the source tells them, and for its other sensors as the scan does."""
        if source is None:
            return self.scanned
        own, present = (
            own_slots(source, self.helmet),
            {key(channel.sensor): channel.sensor for channel in source.channels},
        )
        return {present[key(sensor)]: slot for sensor, slot in self.scanned.items() if key(sensor) in present} | own

    def _against_scan(self, slots: dict[str, str]) -> list[str]:
        scanned = {key(sensor): slot for sensor, slot in self.scanned.items()}
        others = [
            f"{sensor} in {scanned[key(sensor)]}, not {slot}"
            for sensor, slot in slots.items()
            if scanned.get(key(sensor), slot) != slot
        ]
        advice = "If they have been moved since, scan again. If not, the map is wrong."
        return [f"The scan has other slots than the array: {listing(others)}. {advice}"] if others else []

    @cached_property
    def blocked(self) -> set[str]:
        return {self.helmet.require(name, "sensors.blocked") for name in self.table.blocked}

    def find(self, name: str, where: str) -> str:
        """The sensor that is called `name`, or sits in the slot of that name."""
        if key(name) not in self._by_name:
            raise OpmliveError(f"{where}: the array has no sensor {name!r}. {suggest(name, self.slots)}")
        return self._by_name[key(name)]

    def named(self, names: Iterable[str]) -> set[str]:
        """The sensors that `find` gives for these names, without an error for those that it lacks."""
        return {self._by_name[key(name)] for name in names if key(name) in self._by_name}

    @cached_property
    def _by_name(self) -> dict[str, str]:
        by_slot = {key(slot): sensor for sensor, slot in self.slots.items()}
        return by_slot | {key(sensor): sensor for sensor in self.slots}

    @property
    def failed(self) -> set[str]:
        return {self.find(name, "sensors.failed") for name in self.table.failed}

    @property
    def pinned(self) -> set[str]:
        return {self.find(name, "sensors.pinned") for name in self.table.pinned}

    @cached_property
    def own_noise(self) -> dict[str, float]:
        """fT/√Hz by sensor, for those that have their own."""
        return {self.find(name, "sensors.own_noise"): x for name, x in self.table.own_noise.items()}

    def check_names(self) -> None:
        """Refuse a name under failed, pinned or own_noise that means no sensor."""
        _ = self.failed, self.pinned, self.own_noise

    @property
    def notes(self) -> list[str]:
        """What is left out of processing, as far as that is known without a source."""
        return left_out(sorted(self.failed), _FAILED) + self._against_scan(self.slots)

    def noise(self, sensor: str) -> float:
        """A sensor's stated noise, fT/√Hz."""
        return self.own_noise.get(sensor, self.table.noise)

    def rows(self, slot: str) -> Ints:
        """The helmet channels that a sensor would measure in a slot."""
        axes = self.table.axes
        if axes is None and self.source:
            mags = [identified(self.source.channels[column], self.helmet) for column in self.source.columns("mag")]
            axes = "".join({channel.axis or "z" for channel in mags})
        rows = self.helmet.rows[slot]
        return np.array([row for row in rows if axes is None or (self.helmet.axes[row] or "z") in axes], dtype=int)

    def bind(self, source: SourceInfo, slots: dict[str, str] | None = None, strict: bool = True) -> Array:
        """The source's channels in their slots, with those of failed sensors marked bad.

        A name under failed, own_noise or gain that means nothing is most likely a typing mistake, and an error.
        Without `strict`, as for a source that has come back with other channels, it is a note.
        """
        if slots is None:
            slots = self.slots if self.are_stated else self._unstated_slots(source)
        channels = [identified(channel, self.helmet) for channel in source.channels]
        unknown = self._unknown_names(channels)
        if unknown and strict:
            raise OpmliveError(unknown[0])

        failed = set(map(key, self.named(self.table.failed)))
        reasons = {}
        for channel in channels:
            if channel.kind != "mag":
                continue
            if key(channel.sensor) in failed:
                reasons[channel.name] = _FAILED
            elif (channel.axis or "z") not in (self.table.axes or "xyz"):
                reasons[channel.name] = "measuring an axis that sensors.axes leaves out"
            elif channel.bad:
                reasons[channel.name] = "being marked bad by the source"
        marked = tuple(replace(channel, bad=True) if channel.name in reasons else channel for channel in channels)
        own_noise = {key(sensor): x for name, x in self.table.own_noise.items() for sensor in self.named([name])}
        array = bind(
            replace(source, channels=marked),
            self.helmet,
            slots,
            self.table.gain,
            lambda sensor: own_noise.get(key(sensor), self.table.noise),
        )

        notes = [*array.notes, *unknown, *self._against_scan(array.slots)]
        unmeasured = [slot for slot in array.slots.values() if slot in self.helmet.estimated]
        if unmeasured and self.helmet.measured:
            notes.append(
                f"No place was measured for {listing(unmeasured)}: a sensor there is taken to touch the scalp."
            )
        for reason in dict.fromkeys(reasons.values()):
            notes += left_out([c.name for c in array.channels if reasons.get(c.name) == reason], reason)
        return replace(array, notes=tuple(notes), delay=self.table.delay)

    def _unknown_names(self, channels: list[Channel]) -> list[str]:
        """A sentence for each name in the table that means neither a sensor of the array nor one of the source."""
        mags = [channel for channel in channels if channel.kind == "mag"]
        problems = []
        for entry, names in (("failed", self.table.failed), ("own_noise", list(self.table.own_noise))):
            for name in names:
                if not self.named([name]):
                    problems.append(f"sensors.{entry}: the array has no sensor {name!r}. {suggest(name, self.slots)}")
        absent = set(map(key, self.slots)) - {key(channel.sensor) for channel in mags}
        for name in self.table.gain:
            if not named_by(name, mags) and key(split_axis(name)[0]) not in absent:
                known = [channel.name for channel in mags]
                problems.append(f"sensors.gain: the array has no channel {name!r}. {suggest(name, known)}")
        return problems

"""The [sensors] table, understood: what changes when a hand moves a sensor."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from opmlive.core.arrays import Ints
from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError, suggest
from opmlive.core.helmet import Helmet
from opmlive.core.names import key
from opmlive.files.slotmap import read_slot_map
from opmlive.geometry.array import Array, bind, check_slots, own_slots
from opmlive.session.geometry_tables import SensorsTable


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
        known = own_slots(self.source, helmet) if self.source else {}
        if table.slots is not None:
            sensors = {slot: sensor for sensor, slot in known.items()}
            filled = check_slots(helmet, stated_slots(table), "sensors.slots").values()
            slots = {sensors.get(slot, slot): slot for slot in filled}
        elif table.map is not None:
            slots = check_slots(helmet, stated_slots(table), "sensors.map")
        else:
            slots = known
        if both := [slot for slot in slots.values() if slot in self.blocked]:
            raise OpmliveError(
                f"sensors.blocked: slot {both[0]} is blocked, yet holds a sensor. Correct one of the two."
            )
        return slots

    @cached_property
    def blocked(self) -> set[str]:
        return {self.helmet.require(name, "sensors.blocked") for name in self.table.blocked}

    def find(self, name: str, where: str) -> str:
        """The sensor that is called `name`, or sits in the slot of that name."""
        for names in (self.slots.keys(), self.slots.values()):
            for sensor, candidate in zip(self.slots, names, strict=True):
                if key(candidate) == key(name):
                    return sensor
        raise OpmliveError(f"{where}: the array has no sensor {name!r}. {suggest(name, self.slots)}")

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

    def noise(self, sensor: str) -> float:
        """A sensor's stated noise, fT/√Hz."""
        return self.own_noise.get(sensor, self.table.noise)

    def rows(self, slot: str) -> Ints:
        """The helmet channels that a sensor would measure in a slot."""
        axes = self.table.axes
        if axes is None and self.source:
            axes = "".join({self.source.channels[c].axis or "z" for c in self.source.columns("mag")})
        rows = self.helmet.rows[slot]
        return np.array([row for row in rows if axes is None or (self.helmet.axes[row] or "z") in axes], dtype=int)

    def bind(self, source: SourceInfo, slots: dict[str, str] | None = None) -> Array:
        """The source's channels in their slots, with those of failed sensors marked bad."""
        if slots is None:
            slots = self.slots if self.are_stated else own_slots(source, self.helmet)
        failed, axes = set(map(key, self.failed)), self.table.axes or "xyz"
        channels = tuple(
            replace(c, bad=True) if c.kind == "mag" and (key(c.sensor) in failed or (c.axis or "z") not in axes) else c
            for c in source.channels
        )
        return bind(replace(source, channels=channels), self.helmet, slots, self.table.gain, self.noise)

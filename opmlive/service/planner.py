"""What a command would make of the array. Nothing changes here: `ServiceState.change_array` does that."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from opmlive.core.errors import OpmliveError, listing, suggest
from opmlive.core.names import key
from opmlive.placement.moves import instructions
from opmlive.service.wiring import Slots, Wiring


@dataclass(frozen=True)
class ArrayChange:
    """A change that has been found possible, from the array of `wiring`."""

    wiring: Wiring
    before: Slots
    after: Slots
    renames: bool = False  # whether a sensor that moves takes its new slot's name
    factors: Mapping[str, float] = field(default_factory=dict)  # for the gains of some channels
    by_hand: bool = True  # or the sensors stay, and the session is made to say where they are
    settings: Mapping[str, Any] = field(default_factory=dict)  # further keys of the session, such as "sensors.scan"

    def __post_init__(self) -> None:
        if not self.after:
            raise OpmliveError("That would leave no sensor in the helmet. Add another first.")
        holders: Slots = {}
        for sensor, slot in self.after.items():
            if holders.setdefault(slot, sensor) != sensor:
                raise OpmliveError(f"Slot {slot} would hold both {holders[slot]} and {sensor}. Give each its own.")

    @property
    def changes(self) -> list[dict[str, Any]]:
        places = ((sensor, self.before.get(sensor), self.after.get(sensor)) for sensor in self.before | self.after)
        return [{"sensor": sensor, "from": old, "to": new} for sensor, old, new in places if old != new]

    def summary(self) -> dict[str, Any]:
        unnamed = [sensor for sensor, slot in self.before.items() if sensor == slot]
        return {"changes": self.changes, "instructions": instructions(self.before, self.after, unnamed)}

    def in_words(self) -> str:
        places = [f"{c['sensor']} is in {c['to']}" if c["to"] else f"{c['sensor']} is out" for c in self.changes]
        gains = [f"{channel} has another gain" for channel in self.factors]
        return listing([*places, *gains, *(f"{name} is new" for name in self.settings)])


class ArrayPlanner:
    """Resolves the operator's names, and refuses what cannot be.

    `any_name_goes` is for the simulator, which makes a channel for whichever sensor the session names.
    """

    def __init__(self, wiring: Wiring, only_processes: bool, any_name_goes: bool) -> None:
        self._old, self._only_processes, self._any_name_goes = wiring, only_processes, any_name_goes
        # A processor changes only gains, and its copy of the session may have an earlier array.
        self._before = wiring.setup.sensors.slots if only_processes else wiring.stated

    def move(self, name: str, slot: str) -> ArrayChange:
        sensor, slot = self._placed(name), self._empty(slot)
        after = self._before | {sensor: slot}
        return self._to(after, renames=self._any_name_goes or self._source_renames(after))

    def swap(self, name: str, other_name: str) -> ArrayChange:
        sensor, other = self._placed(name), self._placed(other_name)
        if sensor == other:
            raise OpmliveError(f"{name} and {other_name} are the same sensor. Name two.")
        return self._to(self._before | {sensor: self._before[other], other: self._before[sensor]})

    def add(self, name: str, slot: str) -> ArrayChange:
        sensor, slot = self._spare(name), self._empty(slot)
        return self._to(self._before | {sensor: slot}, renames=key(sensor) == key(slot))

    def remove(self, name: str) -> ArrayChange:
        after = self._without(self._placed(name))
        return self._to(after, renames=self._any_name_goes or self._source_renames(after))

    def replace(self, name: str, spare_name: str) -> ArrayChange:
        sensor, spare = self._placed(name), self._spare(spare_name)
        return self._to(self._without(sensor) | {spare: self._before[sensor]})

    def arrange(self, slots: Mapping[str, str], whole: bool = False) -> ArrayChange:
        """`slots` has every sensor that delivers. With `whole` it has those that do not, too."""
        placed = {key(sensor): sensor for sensor in self._before}
        after = {placed.get(key(name)) or self._spare(name): self._slot(slot) for name, slot in slots.items()}
        if len(after) < len(slots):
            raise OpmliveError("A sensor is named twice. Give each sensor one slot.")
        # A sensor that is not delivering is unknown to advice, but it is still in the helmet.
        for sensor, slot in self._before.items():
            if not whole and sensor not in self._old.array.slots and slot not in after.values():
                after.setdefault(sensor, slot)
        return self._to(after, renames=self._source_renames(after))

    def correct(self, gains: Mapping[str, float], slots: Mapping[str, str]) -> ArrayChange:
        """Make the session say what is true already: some channels' gains, and some sensors' slots."""
        if slots and self._only_processes:
            raise OpmliveError("Slots are not for the `process` half. Send them to the other one.")
        array = self._old.array
        present = {channel.name: float(gain) for channel, gain in zip(array.channels, array.gains, strict=True)}
        spelling = {key(name): name for name in present}
        factors = {}
        for name, gain in gains.items():
            channel = spelling.get(key(name))
            if channel is None:
                raise OpmliveError(f"The array has no channel {name!r}. {suggest(name, present)}")
            if gain != present[channel]:
                factors[channel] = gain / present[channel]
        after = self._before | {self._placed(name): self._slot(slot) for name, slot in slots.items()}
        return self._to(after, factors=factors, by_hand=False)

    def measured(self, scanned: Mapping[str, str], settings: Mapping[str, Any]) -> ArrayChange:
        """Make the session say what was measured. `scanned` has slots by sensor, which the source may lack."""
        known = {key(sensor): sensor for sensor in (*self._before, *self._old.spare)}
        found = {known[key(name)]: self._slot(slot) for name, slot in scanned.items() if key(name) in known}
        others = {sensor: slot for sensor, slot in self._before.items() if slot not in found.values()}
        return self._to(others | found, by_hand=False, settings=settings)

    def _to(self, after: Slots, **how: Any) -> ArrayChange:
        return ArrayChange(self._old, self._before, after, **how)

    def _source_renames(self, after: Slots) -> bool:
        """Whether the source has a channel for each slot, filled or not, so that a moved sensor comes on another.

        Any other source goes on calling a sensor by its old name, and the session needs a map.
        """
        helmet, spare = self._old.setup.geometry.helmet, self._old.spare
        new_slots = set(after.values()) - set(self._before.values())
        only_exchanges = not new_slots and len(after) == len(self._before)
        idle_slots = {helmet.find(sensor) for sensor in spare} - {None}
        return bool(idle_slots) and new_slots <= idle_slots and not only_exchanges

    def _without(self, sensor: str) -> Slots:
        return {other: slot for other, slot in self._before.items() if other != sensor}

    def _placed(self, name: str) -> str:
        """The sensor that is called `name`, or sits in the slot of that name."""
        for names in (self._before.keys(), self._before.values()):
            for sensor, candidate in zip(self._before, names, strict=True):
                if key(candidate) == key(name):
                    return sensor
        raise OpmliveError(f"The array has no sensor {name!r}. {suggest(name, self._before)}")

    def _spare(self, name: str) -> str:
        for sensor, slot in self._before.items():
            if key(sensor) == key(name):
                raise OpmliveError(f"Sensor {sensor} is in {slot} already. Use `move` or `swap`.")
        spare = self._old.spare
        found = next((sensor for sensor in spare if key(sensor) == key(name)), None)
        if found is None and not self._any_name_goes:
            hint = suggest(name, spare) if spare else "All of its sensors are in the helmet; connect the new one first."
            raise OpmliveError(f"The source has no spare sensor {name!r}. {hint}")
        return found or name

    def _slot(self, name: str) -> str:
        slot = self._old.setup.geometry.helmet.require(name, "slot")
        if slot in self._old.setup.sensors.blocked:
            raise OpmliveError(f"Slot {slot} is blocked. Pick an empty one.")
        return slot

    def _empty(self, name: str) -> str:
        slot = self._slot(name)
        if slot in self._before.values():
            raise OpmliveError(f"Slot {slot} is taken. Pick an empty one, or use `swap` or `replace`.")
        return slot

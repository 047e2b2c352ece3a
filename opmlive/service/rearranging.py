"""Changes of the array while the session runs: each is checked, put to work in one step, and saved."""

from collections.abc import Mapping
from typing import Any

from opmlive.core.errors import OpmliveError, listing, suggest
from opmlive.core.names import key
from opmlive.placement.moves import instructions
from opmlive.service.live import LiveSession
from opmlive.service.wiring import Wiring
from opmlive.session.edit import Rearrangement

Slots = dict[str, str]  # by sensor
Outcome = dict[str, Any]


class Change:
    """One change, from the array as it is now. Call one of its public methods, once."""

    def __init__(self, live: LiveSession) -> None:
        self._live, self._old = live, live.wiring
        # A processor changes only gains, and its copy of the session may have an earlier array.
        self._before = self._old.setup.sensors.slots if live.role == "process" else _stated_array(self._old)
        # The simulator makes a channel for whichever sensor the session names.
        self._any_name_goes = live.acquisition.driver.follows_array

    def move(self, name: str, slot: str) -> Outcome:
        sensor, slot = self._placed(name), self._empty(slot)
        after = self._before | {sensor: slot}
        origin = self._before[sensor]
        moved = {"sensor": sensor, "from": origin, "to": slot}
        outcome = self._apply(after, renames=self._any_name_goes or self._source_renames(after))
        self._report("moved", f"Sensor {sensor} moved from {origin} to {slot}.", **moved)
        return moved | outcome

    def swap(self, name: str, other_name: str) -> Outcome:
        sensor, other = self._placed(name), self._placed(other_name)
        if sensor == other:
            raise OpmliveError(f"{name} and {other_name} are the same sensor. Name two.")
        return self._apply(self._before | {sensor: self._before[other], other: self._before[sensor]})

    def add(self, name: str, slot: str) -> Outcome:
        sensor, slot = self._spare(name), self._empty(slot)
        return self._apply(self._before | {sensor: slot}, renames=key(sensor) == key(slot))

    def remove(self, name: str) -> Outcome:
        after = self._without(self._placed(name))
        return self._apply(after, renames=self._any_name_goes or self._source_renames(after))

    def replace(self, name: str, spare_name: str) -> Outcome:
        sensor, spare = self._placed(name), self._spare(spare_name)
        return self._apply(self._without(sensor) | {spare: self._before[sensor]})

    def arrange(self, slots: Mapping[str, str], dry_run: bool) -> Outcome:
        """`slots` is the whole array."""
        placed = {key(sensor): sensor for sensor in self._before}
        after = {placed.get(key(name)) or self._spare(name): self._slot(slot) for name, slot in slots.items()}
        if len(after) < len(slots):
            raise OpmliveError("A sensor is named twice. Give each sensor one slot.")
        # A sensor that is not delivering is unknown to advice, but it is still in the helmet.
        for sensor, slot in self._before.items():
            if sensor not in self._old.array.slots and slot not in after.values():
                after.setdefault(sensor, slot)
        if dry_run:
            _require_one_per_slot(after)
            return self._outcome(after) | {"sensors": after, "saved": False}
        return self._apply(after, renames=self._source_renames(after))

    def correct(self, gains: Mapping[str, float], slots: Mapping[str, str]) -> Outcome:
        """Make the session say what is true already: some channels' gains, and some sensors' slots."""
        if slots and self._live.role == "process":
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
        outcome = self._apply(after, factors=factors, sensors_moved=False) | {"gains": dict(gains)}
        if factors:
            self._live.report("corrected", f"Corrected the gain of {listing(factors)}.", gains=dict(gains))
        return outcome

    def _apply(
        self,
        after: Slots,
        renames: bool = False,
        factors: Mapping[str, float] | None = None,
        sensors_moved: bool = True,
    ) -> Outcome:
        if sensors_moved and self._live.acquisition.state == "lost":
            raise OpmliveError("The source is lost. Change the array once it is back.")
        _require_one_per_slot(after)
        if not after:
            raise OpmliveError("That would leave no sensor in the helmet. Add another first.")
        outcome, saved = self._outcome(after), False
        if outcome["changes"] or factors:
            edit = Rearrangement(self._old.setup, after, renames, factors or {})
            self._live.rewire(self._old, edit.session(), sensors_moved)
            try:
                saved = edit.save() is not None
            except OpmliveError as error:
                self._live.report("note", f"The change holds until the service stops: {error}", "warning")
        if outcome["changes"]:
            self._report("arranged", f"The array has changed: {_in_words(outcome['changes'])}.", **outcome)
        return outcome | {"sensors": self._live.wiring.array.slots, "saved": saved}

    def _outcome(self, after: Slots) -> Outcome:
        before = self._before
        changed = [sensor for sensor in before | after if before.get(sensor) != after.get(sensor)]
        changes = [{"sensor": sensor, "from": before.get(sensor), "to": after.get(sensor)} for sensor in changed]
        unnamed = [sensor for sensor, slot in before.items() if sensor == slot]
        return {"changes": changes, "instructions": instructions(before, after, unnamed)}

    def _report(self, kind: str, message: str, **details: Any) -> None:
        wiring = self._live.wiring
        measured = [wiring.setup.geometry.helmet.names[row] for row in wiring.array.rows]
        self._live.report(kind, message, measured=measured, **details)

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


def _stated_array(wiring: Wiring) -> Slots:
    """The sensors in the helmet, also those that the source does not deliver or that are not processed."""
    delivered = wiring.array.slots
    known = set(map(key, delivered))
    return delivered | {sensor: slot for sensor, slot in wiring.setup.sensors.slots.items() if key(sensor) not in known}


def _require_one_per_slot(slots: Slots) -> None:
    holders: Slots = {}
    for sensor, slot in slots.items():
        if slot in holders:
            raise OpmliveError(f"Slot {slot} would hold both {holders[slot]} and {sensor}. Give each its own.")
        holders[slot] = sensor


def _in_words(changes: list[dict[str, Any]]) -> str:
    return listing(f"{c['sensor']} is in {c['to']}" if c["to"] else f"{c['sensor']} is out" for c in changes)

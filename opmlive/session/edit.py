"""Writes a change of the array into a session file. All else in the file stays, and a backup is kept."""

import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

import tomlkit

from opmlive.core.errors import OpmliveError
from opmlive.core.names import key, split_axis
from opmlive.geometry.array import check_slots
from opmlive.session.schema import Session, load_session, parse_session
from opmlive.session.sensors import stated_slots
from opmlive.session.setup import Setup


@dataclass(frozen=True)
class Rearrangement:
    """`slots` is the whole new array, by sensor, and `factors` multiply the gains of some channels.

    Only the difference from the setup's array is written, so edits that were made by hand since then survive.
    With `renames`, sensors of a session without a map take their new slots' names. Otherwise the map goes into
    the session file itself: a map file may serve other sessions, so it is never changed.
    """

    setup: Setup
    slots: dict[str, str]
    renames: bool = True
    factors: Mapping[str, float] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)  # further keys to set, such as "sensors.scan"

    def session(self) -> Session:
        return self._edited(self.setup.session)

    def save(self) -> Path | None:
        """Change the file as it is now, which may differ from the session as loaded. Returns the backup."""
        return save_all([self])

    @cached_property
    def _changes(self) -> dict[str, str | None]:
        """The new slot of each sensor that changes its place, or None if it leaves the helmet."""
        before = self.setup.sensors.slots
        spelling = {key(sensor): sensor for sensor in before}
        after = {spelling.get(key(sensor), sensor): slot for sensor, slot in self.slots.items()}
        return {sensor: after.get(sensor) for sensor in after | before if after.get(sensor) != before.get(sensor)}

    def _edited(self, session: Session) -> Session:
        document = tomlkit.parse(session.text)
        for name, value in self.settings.items():
            table, entry = _subtable(document, name.split(".")[0]), name.split(".")[1]
            table.pop(_spelt(table, entry), None)
            table[entry] = tomlkit.array(str(value)).multiline(True) if isinstance(value, list) else value
        if self.factors:
            self._scale_gains(_subtable(document, "sensors"))
        if self._changes:
            sensors = _subtable(document, "sensors")
            source = document.get(_spelt(document, "source"), {})
            faults = source.get(_spelt(source, "faults"), [])  # the simulator's, which know their sensors by name
            stays_a_list = self.renames and session.tables.sensors.map is None and not faults
            self._keep_as_spares(source, faults)
            self._follow(sensors, stays_a_list)
            if stays_a_list:
                self._edit_list(sensors)
            else:
                self._edit_map(sensors, session)
        edited = parse_session(tomlkit.dumps(document), session.directory, session.path)
        check_slots(self.setup.geometry.helmet, stated_slots(edited.tables.sensors), "sensors")
        return edited

    def _keep_as_spares(self, source: Any, faults: Any) -> None:
        """A simulated sensor with a fault must still exist once it has left the helmet."""
        channels = [str(fault.get(_spelt(fault, "channel"), "")) for fault in faults]
        faulty = {key(name) for channel in channels for name in (channel, split_axis(channel)[0])}
        for sensor, slot in self._changes.items():
            if slot is None and key(sensor) in faulty:
                spares = source.setdefault(_spelt(source, "spares"), list(self.setup.session.source.spares))
                if sensor not in spares:
                    spares.append(sensor)

    def _edit_list(self, sensors: Any) -> None:
        before, helmet = self.setup.sensors.slots, self.setup.geometry.helmet
        items = sensors.setdefault(_spelt(sensors, "slots"), list(before.values()))
        if not isinstance(items, list):  # a lone name
            sensors[_spelt(sensors, "slots")] = [str(items)]
            items = sensors[_spelt(sensors, "slots")]
        filled = [slot for slot in self._changes.values() if slot]
        emptied = {before[sensor] for sensor in self._changes if sensor in before} - set(filled)
        kept = [str(item) for item in items if helmet.find(str(item)) not in emptied]
        listed = {helmet.find(item) for item in kept}
        _update_list(items, kept + [slot for slot in filled if slot not in listed])

    def _edit_map(self, sensors: Any, session: Session) -> None:
        name = _spelt(sensors, "map")
        if not isinstance(sensors.get(name), dict):
            present = self._present_map(session)
            old = sensors.get(name)
            fresh = _new_table(sensors)
            if old is not None and isinstance(fresh, tomlkit.items.Table):
                fresh.add(tomlkit.comment(f"Was map = {old.as_string()} {old.trivia.comment}".strip()))
            fresh.update(present)
            sensors.pop(name, None)
            sensors.pop(_spelt(sensors, "slots"), None)
            sensors[name] = fresh
        table = sensors[name]
        written = {key(sensor): sensor for sensor in table}
        for sensor, slot in self._changes.items():
            entry = written.get(key(sensor), sensor)
            if slot:
                table[entry] = slot
            else:
                table.pop(entry, None)

    def _present_map(self, session: Session) -> dict[str, str]:
        """The array that a session states in another way than by a table, or leaves to the source."""
        table, before = session.tables.sensors, self.setup.sensors.slots
        if table.map is not None:
            return dict(stated_slots(table))
        if table.slots is None:
            return before
        sensor_in = {key(slot): sensor for sensor, slot in before.items()}
        return {sensor_in.get(key(slot), slot): slot for slot in table.slots}

    def _scale_gains(self, sensors: Any) -> None:
        """A channel's own entry multiplies with those that name its sensor or a pattern, so those can stay."""
        loaded = {key(name): gain for name, gain in self.setup.tables.sensors.gain.items()}
        for channel, factor in self.factors.items():
            table = _subtable(sensors, "gain")
            entry = next((name for name in table if key(name) == key(channel)), channel)
            gain = float(f"{loaded.get(key(channel), 1.0) * factor:.6g}")
            if gain == 1:
                table.pop(entry, None)
            else:
                table[entry] = gain

    def _follow(self, sensors: Any, renamed: bool) -> None:
        """Keep the entries that name sensors pointing at the same ones, and drop those of sensors that leave."""
        for entry in ("pinned", "failed"):
            items = sensors.get(_spelt(sensors, entry))
            if isinstance(items, list):
                names = (self._name_from_now(str(name), renamed) for name in items)
                _update_list(items, [name for name in names if name])
            elif items is not None:  # a lone name
                name = self._name_from_now(str(items), renamed)
                sensors[_spelt(sensors, entry)] = name or []
        for entry in ("own_noise", "gain"):
            table = sensors.get(_spelt(sensors, entry), {})
            new_names = {name: self._name_from_now(name, renamed) for name in table}
            values = {new: table.pop(old) for old, new in new_names.items() if new != old}
            table.update({name: value for name, value in values.items() if name})

    def _name_from_now(self, name: str, renamed: bool) -> str | None:
        """`name` is of a sensor, its slot or one of its channels. None if the sensor leaves."""
        base = split_axis(name)[0]
        try:
            sensor = self.setup.sensors.find(base, "")
        except OpmliveError:  # a pattern, or a sensor that was entered by hand
            return name
        if sensor not in self._changes:
            return name
        slot = self._changes[sensor]
        if slot is None:
            return None
        if not renamed and key(base) == key(sensor):
            return name
        return name.replace(base, slot if renamed else sensor, 1)


def save_all(edits: Sequence[Rearrangement]) -> Path | None:
    """Write changes that followed one another, all or none. Returns the backup, or None without a file."""
    path = edits[0].setup.session.path
    if path is None:
        return None
    session = load_session(path)
    for edit in edits:
        session = edit._edited(session)
    backups = (path.with_name(f"{path.name}.{number}.bak") for number in count(1))
    backup = next(candidate for candidate in backups if not candidate.exists())
    partial = path.with_name(f"{path.name}.part")
    try:
        partial.write_text(session.text, encoding="utf-8", newline="\r\n" if b"\r" in path.read_bytes() else "\n")
        shutil.copymode(path, partial)
        shutil.copy2(path, backup)
        partial.replace(path)
    except OSError as error:
        for leftover in (partial, backup):  # it may be tried again and again
            with suppress(OSError):
                leftover.unlink()
        raise OpmliveError(f"{path} cannot be updated ({error.strerror}). Make its folder writable.") from error
    return backup


def _spelt(table: Any, name: str) -> str:
    return next((written for written in table if written.strip().lower() == name), name)


def _new_table(parent: Any) -> Any:
    return tomlkit.inline_table() if isinstance(parent, tomlkit.items.InlineTable) else tomlkit.table()


def _subtable(parent: Any, name: str) -> Any:
    return parent.setdefault(_spelt(parent, name), _new_table(parent))


def _update_list(items: Any, wanted: list[str]) -> None:
    """Change as few items as possible, so that comments between them survive."""
    new = [name for name in wanted if key(name) not in {key(str(item)) for item in items}]
    for index in reversed(range(len(items))):
        if key(str(items[index])) not in map(key, wanted):
            if new:
                items[index] = new.pop()
            else:
                del items[index]
    items.extend(new)

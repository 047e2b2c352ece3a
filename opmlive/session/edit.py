"""Writes a new array into a session file, keeping its comments and a backup."""

import contextlib
import shutil
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import tomlkit

from opmlive.core.errors import OpmliveError
from opmlive.core.names import key, split_axis
from opmlive.session.schema import Session, load_session, parse_session
from opmlive.session.setup import Setup


@dataclass(frozen=True)
class Rearrangement:
    """`slots` is the whole new array, by sensor.

    With `renames`, sensors of a session without a map take their new slots' names. Otherwise the map goes into
    the session file itself: a map file may serve other sessions, so it is never changed.
    """

    setup: Setup
    slots: dict[str, str]
    renames: bool = True

    def session(self) -> Session:
        old = self.setup.session
        return parse_session(self._edit(old.text), old.directory, old.path)

    def save(self) -> Path | None:
        """Change the file as it is now, which may differ from the session as loaded. Returns the backup."""
        if (path := self.setup.session.path) is None:
            return None
        text = self._edit(load_session(path).text)
        parse_session(text, path.parent)
        backups = (path.with_name(f"{path.name}.{number}.bak") for number in count(1))
        backup, partial = next(b for b in backups if not b.exists()), path.with_name(f"{path.name}.part")
        try:
            shutil.copy2(path, backup)
            partial.write_text(text, encoding="utf-8", newline="\r\n" if b"\r" in path.read_bytes() else "\n")
            shutil.copymode(path, partial)
            partial.replace(path)
        except OSError as error:
            raise OpmliveError(f"{path} cannot be updated ({error.strerror}). Make its folder writable.") from error
        return backup

    def _edit(self, text: str) -> str:
        document = tomlkit.parse(text)
        sensors = document.setdefault(_spelt(document, "sensors"), tomlkit.table())
        listed = self.renames and self.setup.tables.sensors.map is None
        self._follow(sensors, self.slots if listed else {sensor: sensor for sensor in self.slots})
        slots, table = _spelt(sensors, "slots"), _spelt(sensors, "map")
        if listed:
            _update_list(sensors.setdefault(slots, []), list(self.slots.values()))
            return tomlkit.dumps(document)
        sensors.pop(slots, None)
        if not isinstance(sensors.get(table), dict):
            old = sensors.get(table)
            fresh = tomlkit.inline_table() if isinstance(sensors, tomlkit.items.InlineTable) else tomlkit.table()
            if old is not None and isinstance(fresh, tomlkit.items.Table):
                fresh.add(tomlkit.comment(f"Was map = {old.as_string()} {old.trivia.comment}".strip()))
            sensors.pop(table, None)
            sensors[table] = fresh
        for sensor in [sensor for sensor in sensors[table] if sensor not in self.slots]:
            del sensors[table][sensor]
        sensors[table].update({s: slot for s, slot in self.slots.items() if sensors[table].get(s) != slot})
        return tomlkit.dumps(document)

    def _follow(self, sensors: Any, names: dict[str, str]) -> None:
        """Keep the keys that name sensors pointing at the same ones. `names` gives each its name from now on."""

        def follow(name: str) -> str | None:
            base = split_axis(name)[0]
            with contextlib.suppress(OpmliveError):
                sensor = self.setup.sensors.find(base, "")
                if key(base) != key(sensor) and self.slots.get(sensor) == self.setup.sensors.slots[sensor]:
                    return name  # named by its slot, and still there
                return name.replace(base, names[sensor], 1) if sensor in names else None
            return name

        for entry in ("pinned", "failed"):
            if isinstance(old := sensors.get(_spelt(sensors, entry)), list):
                _update_list(old, [new for name in old if (new := follow(str(name)))])
        for entry in ("own_noise", "gain"):
            table = sensors.get(_spelt(sensors, entry), {})
            changed = {follow(name): table.pop(name) for name in list(table) if follow(name) != name}
            table.update({name: value for name, value in changed.items() if name})


def _spelt(table: Any, name: str) -> str:
    return next((written for written in table if written.strip().lower() == name), name)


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

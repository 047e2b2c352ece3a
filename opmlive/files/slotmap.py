"""Sensor-to-slot maps, as people keep them in a spreadsheet."""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

from opmlive.core.errors import OpmliveError, listing
from opmlive.core.names import key, split_axis
from opmlive.files.text import FORMER, Row, heading, read_rows, sole_column

WHAT = "a table with the columns sensor and slot"
_ENDINGS = ("name", "id", "no", "nr", "num", "number", "label", "sn", "serial", "serialno", "serialnumber")
# Where a table has several of a role's headings, the earliest here is meant.
_SPELLINGS = {
    "sensor": (
        *("sensor", "sensors", "sensorname", "sensorid", "opm", "serial", "channel"),
        *(word + ending for word in ("sensor", "opm", "serial", "channel") for ending in _ENDINGS),
        "sn",
    ),
    "slot": (
        *("slot", "slots", "slotname", "slotid", "helmetslot", "holder", "position", "location"),
        *(word + ending for word in ("slot", "helmetslot", "holder", "position", "location") for ending in _ENDINGS),
        "helmetposition",
    ),
}
_NOTHING = ("", "-", "–", "none", "empty", "n/a", "na", "#n/a", "null", "spare")
_CHANGED = FORMER + r"|(?<![a-z])(new|next|after)(?![a-z])"


class _Pair(NamedTuple):
    sensor: str
    slot: str
    line: int


def is_headed_map(rows: list[Row]) -> bool:
    return any(_columns(row, "sensor") and _columns(row, "slot") for row in rows[:30])


def read_slot_map(path: Path) -> dict[str, str]:
    """Slots by sensor. A table with a row per axis gives each sensor once."""
    found: dict[str, _Pair] = {}
    pairs = _pairs(path, read_rows(path, WHAT, is_headed_map))
    if not pairs:
        raise OpmliveError(f"{path} has only its headings. Add a row for each sensor, with the slot that it sits in.")
    if not any(pair.sensor and pair.slot for pair in pairs):
        raise OpmliveError(f"{path}: no row has both a sensor and a slot. Fill them in, with none for a spare's slot.")
    for pair in pairs:
        if pair.sensor.lower() in _NOTHING or pair.slot.lower() in _NOTHING:
            continue
        sensor = split_axis(pair.sensor)[0]
        first = found.setdefault(key(sensor), pair._replace(sensor=sensor))
        if key(split_axis(first.slot)[0]) != key(split_axis(pair.slot)[0]):
            raise OpmliveError(
                f"{path}: sensor {sensor} is in slot {first.slot} on line {first.line} and in {pair.slot} on line "
                f"{pair.line}. Remove one of the two."
            )
    return {pair.sensor: pair.slot for pair in found.values()}


def _pairs(path: Path, rows: list[Row]) -> list[_Pair]:
    """Block by block, where several stand side by side."""
    index = next((i for i, row in enumerate(rows[:30]) if is_headed_map([row])), None)
    if index is None:
        body, blocks = _two_columns(path, rows)
    else:
        header = rows[index]
        body = [row for row in rows[index + 1 :] if not _repeats(row, header)]
        blocks = _blocks(path, header, body)
    return [_Pair(row.cell(sensor), row.cell(slot), row.line) for sensor, slot in blocks for row in body]


def _repeats(row: Row, header: Row) -> bool:
    return list(map(heading, row.cells)) == list(map(heading, header.cells))


def _columns(header: Row, role: str) -> list[int]:
    """The columns that bear the role's best heading, whether old or new, and with or without a running number."""
    headings = [heading(re.sub(_CHANGED, "", cell.lower())) for cell in header.cells]
    for spelling in _SPELLINGS[role]:
        if spelling in headings:
            return [column for column, found in enumerate(headings) if found.rstrip("0123456789") == spelling]
    return []


def _blocks(path: Path, header: Row, body: list[Row]) -> list[tuple[int, int]]:
    """The sensor's and the slot's column of each block."""
    sensors, slots = _columns(header, "sensor"), _columns(header, "slot")
    if len(sensors) == len(slots):
        blocks = list(zip(sensors, slots, strict=True))
        side_by_side = all(max(left) < min(right) for left, right in itertools.pairwise(blocks))
        dated = any(re.search(_CHANGED, header.cell(column).lower()) for column in sensors + slots)
        if len(blocks) == 1 or (side_by_side and not dated):
            return blocks
    return [(sole_column(path, header, body, sensors), sole_column(path, header, body, slots))]


def _two_columns(path: Path, rows: list[Row]) -> tuple[list[Row], list[tuple[int, int]]]:
    """The body and the one block of a table that lacks one or both of the headings."""
    first = next((i for i, row in enumerate(rows) if len(row.cells) == 2), None)
    if first is None or max(len(row.cells) for row in rows[len(rows) // 2 :]) != 2:
        raise OpmliveError(
            f"{path} should be {WHAT}, but it begins with {listing(repr(cell[:30]) for cell in rows[0].cells)}. "
            "Put those two words above the columns."
        )
    four_wide = [row for row in rows[:first] if sum(map(bool, row.cells)) == 4]
    for row in rows[0 if len(four_wide) > 1 else first :]:
        if len(row.cells) > 2:
            raise OpmliveError(
                f"{path}, line {row.line}: there are more than two cells, and no headings to say what they are. "
                "Put the words sensor and slot above each block of columns."
            )
    top, *rest = (row for row in rows if len(row.cells) == 2)
    rest = [row for row in rest if row.cells != top.cells]
    if _columns(top, "sensor") == [0] or _columns(top, "slot") == [1]:
        return rest, [(0, 1)]
    if _columns(top, "sensor") == [1] or _columns(top, "slot") == [0]:
        return rest, [(1, 0)]
    are_words = all(len(cell) > 3 and not re.search(r"\d", cell) for cell in top.cells)
    if are_words and rest and all(re.search(r"\d", "".join(row.cells)) for row in rest):
        raise OpmliveError(
            f"{path}, line {top.line}: {top.cells[0]!r:.40} and {top.cells[1]!r:.40} look like headings, but do not "
            "say which column is which. Head the columns sensor and slot."
        )
    return [top, *rest], [(0, 1)]

"""Sensor-to-slot maps, as people keep them in a spreadsheet."""

from pathlib import Path

from opmlive.core.errors import OpmliveError
from opmlive.core.names import key, split_axis
from opmlive.files.text import Row, find_header, read_rows

WHAT = "a table with the columns sensor and slot"
COLUMNS = {
    "sensor": ("sensor", "sensors", "sensorname", "sensorid", "opm", "serial", "channel"),
    "slot": ("slot", "slots", "slotname", "slotid", "helmetslot", "holder", "position", "location"),
}
_NOTHING = ("", "-", "none", "empty", "n/a", "na", "spare")


def map_rows(path: Path) -> tuple[list[Row], int, int]:
    """The rows of a map that pair a sensor with a slot, and the columns of the two."""
    rows = read_rows(path, WHAT)
    header, columns = find_header(rows, COLUMNS, list(COLUMNS))
    if header < 0:
        if max(len(row.cells) for row in rows[len(rows) // 2 :]) != 2:
            raise OpmliveError(f"{path} should be {WHAT}. Put those two words above the columns.")
        columns = {"sensor": 0, "slot": 1}
        rows = [row for row in rows if len(row.cells) == 2]
    sensor, slot = columns["sensor"], columns["slot"]
    body = [row for row in rows[header + 1 :] if header < 0 or row.cells != rows[header].cells]
    return [row for row in body if not {row.cell(sensor).lower(), row.cell(slot).lower()} & {*_NOTHING}], sensor, slot


def read_slot_map(path: Path) -> dict[str, str]:
    """Slots by sensor. A table with a row per axis gives each sensor once."""
    rows, sensor_column, slot_column = map_rows(path)
    found: dict[str, tuple[str, str, int]] = {}
    for row in rows:
        sensor, slot = split_axis(row.cell(sensor_column))[0], row.cell(slot_column)
        _, before, line = found.setdefault(key(sensor), (sensor, slot, row.line))
        if key(split_axis(before)[0]) != key(split_axis(slot)[0]):
            raise OpmliveError(
                f"{path}: sensor {sensor} is in slot {before} on line {line} and in {slot} on line {row.line}. "
                "Remove one of the two."
            )
    return {sensor: slot for sensor, slot, _ in found.values()}

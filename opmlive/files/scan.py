"""Measured places of sliding sensors: HEDscan's helmet scan, and tables of depths."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.helmet import FIELDLINE_COIL, Helmet
from opmlive.core.names import key, split_axis
from opmlive.files.positions import is_unit_row, stated_units
from opmlive.files.text import Row, columns_headed, find_header, heading, length_unit, number, read_rows, sole_column
from opmlive.geometry.helmet import METRES, make_helmet
from opmlive.geometry.places import MOST_TRAVEL

SCAN_ENDING = "_helmetscan_locations.csv"
_SCAN = "a helmet scan (Channel, Coil Name, sensor_x, sensor_y, sensor_z)"
_POSITION = [f"sensor{axis}" for axis in "xyz"]
_FRAME = [f"e{vector}{part}" for vector in "xyz" for part in "ijk"]
_SCAN_COLUMNS: dict[str, tuple[str, ...]] = {name: (name,) for name in ("channel", "coilname", *_POSITION, *_FRAME)}
_DEPTHS = "a table with the columns slot and depth"
_UNIT_IN_CELL = re.compile(r"(?<=\d) *([cm]?m)$")
_DEPTH_COLUMNS = {
    "slot": ("slot", "slots", "slotname", "slotid", "slotno", "helmetslot", "holder", "name", "label", "position"),
    "depth": ("depth", "depths", "sensordepth", "insertiondepth", "insertion"),
}


@dataclass(frozen=True, eq=False)
class Scan:
    """The sensors that a scan has found."""

    slots: dict[str, str]  # by sensor
    positions: Floats  # (sensors, 3), in the file's unit
    frames: Floats | None  # (sensors, 3, 3): ex, ey and ez, if the file has them
    unit: str | None
    notes: tuple[str, ...]

    def helmet(self, design: Helmet | None = None) -> Helmet:
        """The sensors' three axes. If the file has no directions, their radial one, as `design` has it."""
        names, directions = list(self.slots.values()), self.frames
        if directions is None:
            rows = [design.row(slot, "z") if design and (slot := design.find(name)) else None for name in names]
            known = design.orientations if design else self.positions
            directions = np.array(
                [at if row is None else known[row] for row, at in zip(rows, self.positions, strict=True)]
            )
        helmet = make_helmet(names, self.positions, directions, coils=FIELDLINE_COIL, stated_unit=self.unit)
        return helmet if self.frames is None or not helmet else helmet.with_axes("zyx")


def is_scan(rows: list[Row]) -> bool:
    return find_header(rows, _SCAN_COLUMNS, ["coilname", *_POSITION])[0] >= 0


def is_depth_table(rows: list[Row]) -> bool:
    return find_header(rows, _DEPTH_COLUMNS, list(_DEPTH_COLUMNS))[0] >= 0


def is_scan_file(path: Path) -> bool:
    """Otherwise it is a table of depths."""
    rows = read_rows(path, "a helmet scan or a table of depths", lambda rows: is_scan(rows) or is_depth_table(rows))
    if not (is_scan(rows) or is_depth_table(rows)):
        raise OpmliveError(f"{path} is neither {_SCAN} nor {_DEPTHS}. Check the path.")
    return is_scan(rows)


def newest_scan(folder: Path) -> Path:
    """HEDscan begins a scan's name with its date and time."""
    scans = sorted(folder.glob(f"*{SCAN_ENDING}"))
    if not scans:
        raise OpmliveError(f"{folder} has no file that ends in {SCAN_ENDING}. Name the scan itself.")
    return scans[-1]


def read_scan(path: Path) -> Scan:
    rows = read_rows(path, _SCAN, is_scan)
    header, body, columns = _table(path, rows, _SCAN_COLUMNS, ["channel", "coilname", *_POSITION], _SCAN)
    numeric = _POSITION + (_FRAME if columns.keys() >= set(_FRAME) else [])
    found: dict[str, tuple[str, str, list[float], int]] = {}  # by the slot's key
    unlocated = []
    for row in body:
        (sensor, axis), slot = split_axis(row.cell(columns["channel"])), split_axis(row.cell(columns["coilname"]))[0]
        values = [_number(path, header, row, columns[name]) for name in numeric]
        if axis not in ("", "z") or not sensor:  # a sensor's other axes are in its radial row
            continue
        if not slot or not all(map(math.isfinite, values)) or not any(values[:3]):
            unlocated.append(sensor)
            continue
        for other, other_slot, other_values, line in found.values():
            if (key(sensor) == key(other) or key(slot) == key(other_slot)) and (sensor, values) != (
                other,
                other_values,
            ):
                raise OpmliveError(
                    f"{path}: line {line} has {other} in {other_slot}, and line {row.line} has {sensor} in {slot}. "
                    "Scan again, or remove the wrong row."
                )
        found[key(slot)] = sensor, slot, values, row.line
    if not found:
        raise OpmliveError(f"{path} has no sensor with a slot and a position. Scan the helmet again.")
    numbers = np.array([values for _, _, values, _ in found.values()])
    units = stated_units(path, header, rows, body, [columns[name] for name in _POSITION])
    positions = numbers[:, :3] * ([METRES[unit] / METRES[units[0]] for unit in units] or 1.0)
    frames = numbers[:, 3:].reshape(-1, 3, 3) if len(numeric) > 3 else None
    slots = {sensor: slot for sensor, slot, _, _ in found.values()}
    notes = (f"The scan has no place for {listing(unlocated)}.",) if unlocated else ()
    return Scan(slots, positions, frames, units[0] if units else None, notes)


def read_depths(path: Path) -> dict[str, float]:
    """Depths by slot, in metres. A slot without a number is left out."""
    rows = read_rows(path, _DEPTHS, is_depth_table)
    header, body, columns = _table(path, rows, _DEPTH_COLUMNS, list(_DEPTH_COLUMNS), _DEPTHS)
    units = stated_units(path, header, rows, body, [columns["depth"]])
    if body and not body[0].cell(columns["slot"]) and (under := length_unit(body[0].cell(columns["depth"]))):
        units, body = [under], body[1:]
    in_cells = {match[1] for row in body if (match := _UNIT_IN_CELL.search(row.cell(columns["depth"])))}
    if len(in_cells | set(units)) == 1:  # any other unit stays, and is refused below
        units = [*in_cells] or units
        body = [Row(row.line, [_UNIT_IN_CELL.sub("", cell) for cell in row.cells]) for row in body]
    found: dict[str, tuple[str, float, int]] = {}
    for row in body:
        slot, depth = row.cell(columns["slot"]), _number(path, header, row, columns["depth"])
        if slot and math.isfinite(depth):
            _, first, line = found.setdefault(key(slot), (slot, depth, row.line))
            if first != depth:
                raise OpmliveError(f"{path}: slot {slot} has two depths, on lines {line} and {row.line}. Keep one.")
    if not found:
        raise OpmliveError(f"{path} holds no depth. Give a number for each filled slot.")
    slot, deepest, line = max(found.values(), key=lambda entry: abs(entry[1]))
    if not units and MOST_TRAVEL < abs(deepest) <= 100 * MOST_TRAVEL:
        raise OpmliveError(f"{path}: depths of up to {abs(deepest):g} may be mm or cm. Head the column depth (mm).")
    unit = units[0] if units else "m" if abs(deepest) <= MOST_TRAVEL else "mm"
    if abs(deepest) * METRES[unit] > MOST_TRAVEL:
        raise OpmliveError(
            f"{path}, line {line}: no sensor slides by {deepest:g} {unit}, as {slot} would have. A depth counts "
            f"inwards from the helmet file's position, up to {MOST_TRAVEL * 1e3:.0f} mm."
        )
    return {slot: depth * METRES[unit] for slot, depth, _ in found.values()}


def _table(
    path: Path, rows: list[Row], wanted: dict[str, tuple[str, ...]], needed: list[str], what: str
) -> tuple[Row, list[Row], dict[str, int]]:
    """The header, the body and its columns."""
    index, first = find_header(rows, wanted, needed)
    if index < 0:
        raise OpmliveError(f"{path} should be {what}, but lacks some of these headings. Check the path.")
    header = rows[index]
    body = [row for row in rows[index + 1 :] if row.cells != header.cells and not is_unit_row(row)]
    for row in body:
        if len(row.cells) > len(header.cells) and number(row.cells[-1]) is not None:
            raise OpmliveError(
                f"{path}, line {row.line}: there are more cells than headings. If numbers have decimal commas, "
                "separate the columns by tabs or semicolons."
            )
    alike = {name: columns_headed(header, [heading(header.cell(column))]) for name, column in first.items()}
    return header, body, {name: sole_column(path, header, body, columns) for name, columns in alike.items()}


def _number(path: Path, header: Row, row: Row, column: int) -> float:
    value = number(row.cell(column))
    if value is None:
        raise OpmliveError(
            f"{path}, line {row.line}: {row.cell(column)!r:.40} under {header.cell(column)!r:.40} should be a number."
        )
    return value

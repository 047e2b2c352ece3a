"""Tables of named points, as digitisers, scanners and people write them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError, listing
from opmlive.files.point_formats import named_lines, point_table
from opmlive.files.positions import POSITION_HEADINGS, is_unit_row, stated_units
from opmlive.files.text import Row, columns_headed, find_header, heading, number, read_rows, read_text, sole_column
from opmlive.files.workbook import is_workbook
from opmlive.geometry.helmet import METRES

WHAT = "a table of landmarks (name x y z)"
MAX_POINTS, MAX_BYTES = 200_000, 20_000_000
_NAME_HEADINGS = ("name", "label", "landmark", "fiducial", "point", "slot", "id")
_AXES: dict[str, Mapping[str, tuple[str, ...]]] = {
    "xyz": POSITION_HEADINGS,
    **{
        axes: {axis: (letter,) for axis, letter in zip(POSITION_HEADINGS, axes, strict=True)} for axes in ("ras", "lps")
    },
}
_NAMED_LINE = r"(?m)^([^:=\n\d]{2,30}?)(?:[:=]\s*[(\[]?|[(\[]) *(?:[xX] *[=:] *)?[-+−]?\.?\d"  # as in nasion: 1, 100, 2
_SIDES = {"left": 1, "right": 2}  # they stand for the ear points in a file that names those in no other way
_EAR = r"(pa|pp|ear|earpoint|tragus|(pre|peri)?auricular(point)?)"
_LANDMARKS = (
    r"nasion|nas|na|nz|fidnz",
    rf"(l|left){_EAR}|{_EAR}(l|left)|lhj|fidt9",
    rf"(r|right){_EAR}|{_EAR}(r|right)|rhj|fidt10",
)


@dataclass(frozen=True, eq=False)
class Points:
    names: list[str]  # "" where a point has none
    positions: Floats  # (points, 3)
    unit: str | None  # if the table states it
    lines: list[int]
    notes: list[str] = field(default_factory=list)
    from_slicer: bool = False  # in RAS, which is turned by 180 degrees against a surface that Slicer took for LPS
    head_frame: bool = False  # whether the file says that its frame is defined by the landmarks


def landmark_index(name: str) -> int | None:
    """0 for the nasion, 1 and 2 for the left and right ear point, under any of their usual names."""
    bare = re.sub(r"\(.*\)|-\d+$|[^\w/]|_", "", name.lower())  # Slicer adds -1; and n/a is not NA
    return next((index for index, pattern in enumerate(_LANDMARKS) if re.fullmatch(pattern, bare)), None)


def has_landmarks(rows: list[Row]) -> bool:
    """Whether a row of three numbers is named as the nasion."""
    named = (row for row in rows if any(cell[:1] in "nNfF" and landmark_index(cell) == 0 for cell in row.cells))
    return any(sum(map(_is_number, row.cells)) >= 3 for row in named)


def names_only_landmarks(rows: list[Row]) -> bool:
    """Whether they are Slicer's table, lines that name the nasion, or columns that do. No helmet is written so."""
    is_slicers = any(find_header(rows, {**_AXES[axes]}, list(POSITION_HEADINGS))[0] >= 0 for axes in ("ras", "lps"))
    return is_slicers or _has_named_lines("\n".join(" ".join(row.cells) for row in rows)) or _transposed(rows) != rows


def _has_named_lines(text: str) -> bool:
    return any(landmark_index(name) == 0 for name in re.findall(_NAMED_LINE, text))


def read_points(path: Path) -> Points:
    """The points of a table, or of a file from 3D Slicer, MeshLab or MNE-C. Rows without a position are passed over."""
    rows = _rows(path)
    for axes, headings in _AXES.items():
        index, columns = find_header(rows, {"name": _NAME_HEADINGS, **headings}, list(headings))
        if index >= 0:
            points = replace(_with_header(path, rows, index, columns), from_slicer=axes != "xyz")
            return _placed(path, replace(points, positions=points.positions * ([-1, -1, 1] if axes == "lps" else 1)))
    return _placed(path, _without_header(path, _transposed(rows)))


def _rows(path: Path) -> list[Row]:
    text = "" if is_workbook(path) else read_text(path, WHAT, MAX_BYTES)
    if text.count("\n") <= MAX_POINTS:  # else `read_rows` refuses it
        if table := point_table(path, text, WHAT):
            return table.headed()
        if _has_named_lines(text):
            return named_lines(text)
    return read_rows(path, WHAT, has_landmarks, MAX_POINTS, MAX_BYTES)


def _transposed(rows: list[Row]) -> list[Row]:
    """A table with a column for each point and a row for each axis, turned round. Any other stays as it is."""
    for index, header in enumerate(rows[:30]):
        below = rows[index + 1 :]
        if len(below) == 3 and sum(_index_or_side(cell) is not None for cell in header.cells) >= 3:
            skipped = len(below[0].cells) - len(header.cells)  # a column of x, y and z without a heading
            columns = (
                [name, *(row.cell(column) for row in below)] for column, name in enumerate(header.cells, skipped)
            )
            return [Row(header.line, cells) for cells in columns if _is_number(cells[1])]
    return rows


def _index_or_side(name: str) -> int | None:
    return _SIDES.get(name.lower(), landmark_index(name))


def _placed(path: Path, points: Points) -> Points:
    """The points that have a position, with `left` and `right` named as the ear points if they stand for those."""
    placed = np.asarray(np.isfinite(points.positions).all(axis=1))
    names = [name for name, is_placed in zip(points.names, placed, strict=True) if is_placed]
    found = set(map(landmark_index, set(names)))
    names = [f"{name} ear" if name.lower() in _SIDES and _SIDES[name.lower()] not in found else name for name in names]
    lines = np.array(points.lines, dtype=int)
    for row in np.flatnonzero(~placed):
        if _index_or_side(points.names[row]) not in (None, *map(_index_or_side, set(names))):
            raise OpmliveError(f"{path}, line {lines[row]}: {points.names[row]!r} has no position. Fill in x, y and z.")
    notes = (
        [] if placed.all() else [f"Lines of {path.name} without a position are not used: {listing(lines[~placed])}."]
    )
    return replace(points, names=names, positions=points.positions[placed], lines=lines[placed].tolist(), notes=notes)


def _with_header(path: Path, rows: list[Row], index: int, columns: dict[str, int]) -> Points:
    header = rows[index]
    body = [row for row in rows[index + 1 :] if row.cells != header.cells and not is_unit_row(row)]
    xyz = [
        sole_column(path, header, body, columns_headed(header, [heading(header.cell(columns[axis]))]))
        for axis in POSITION_HEADINGS
    ]
    body = [row for row in body if any(row.cell(column).strip("-") for column in xyz)]
    for column in columns_headed(header, ["defined"]):  # Slicer lists points that have yet to be placed, at the origin
        body = [row for row in body if number(row.cell(column)) != 0]
    # The names are in the column that has the left ear: another may number the rows, or say their kind.
    others = [column for column in range(len(header.cells)) if column not in xyz]
    with_ear = (column for row in body for column in others if _index_or_side(row.cell(column)) == 1)
    name = next(with_ear, columns.get("name"))

    positions = np.empty((len(body), 3))
    for i, row in enumerate(body):
        if len(row.cells) > len(header.cells) and _is_number(row.cells[-1]):
            raise OpmliveError(
                f"{path}, line {row.line}: there are more cells than headings. If names have spaces or numbers have "
                "decimal commas, separate the columns by tabs or semicolons."
            )
        positions[i] = _position(path, row, [row.cell(column) for column in xyz])
    units = stated_units(path, header, rows, body, xyz)
    if units:
        positions *= [METRES[unit] / METRES[units[0]] for unit in units]
    return Points([row.cell(name) for row in body], positions, units[0] if units else None, [row.line for row in body])


def _without_header(path: Path, rows: list[Row]) -> Points:
    """Each row is three numbers, with a name before or after them, and perhaps a running number or a normal."""
    names, lines = [], []
    positions: list[list[float]] = []
    for row in rows:
        words = [cell for cell in row.cells if cell and not _is_number(cell)]
        numbers = [cell for cell in row.cells if _is_number(cell)]
        if len(numbers) < 3 and len(row.cells) == 4 and all(number(cell) is not None for cell in row.cells[1:]):
            words, numbers = row.cells[:1], row.cells[1:]  # some are n/a
        is_landmark = bool(words) and _index_or_side(words[0]) is not None
        if not is_landmark and (not numbers or (len(numbers) < 3 and not positions)):
            _refuse_angles(path, row)
            continue  # a title, a remark, or the count with which a Polhemus file begins
        if len(numbers) == 4 and row.cells[0] == numbers[0] and numbers[0].isdigit():
            words, numbers = words or numbers[:1], numbers[1:]
        if len(numbers) != 3 and (words or len(numbers) != 6):
            raise OpmliveError(
                f"{path}, line {row.line}: a point should be a name and three numbers. Head the columns name, x, y "
                "and z, and separate them by tabs or semicolons if the numbers have decimal commas."
            )
        names.append(" ".join(words))
        positions.append(_position(path, row, numbers[:3]))
        lines.append(row.line)
    return Points(names, np.reshape(positions, (-1, 3)), None, lines)


def _refuse_angles(path: Path, row: Row) -> None:
    """Some montages give angles and a radius, which must not be taken for x, y and z."""
    if any(re.search(r"azim|elev|theta|phi\b|deg\b", cell.lower()) for cell in row.cells) and len(row.cells) > 2:
        raise OpmliveError(
            f"{path}, line {row.line}: the headings {listing(repr(cell[:20]) for cell in row.cells)} are not those "
            "of positions. Give x, y and z."
        )


def _position(path: Path, row: Row, cells: list[str]) -> list[float]:
    """NaN where a cell says that there is no number."""
    values = [number(cell) for cell in cells]
    for cell, value, axis in zip(cells, values, "xyz", strict=True):
        if value is None or math.isinf(value):
            raise OpmliveError(f"{path}, line {row.line}: {cell!r:.40} should be the number {axis}.")
    return [value for value in values if value is not None]


def _is_number(cell: str) -> bool:
    """The nasion's name NA is none, though it stands for a missing number elsewhere."""
    value = number(cell)
    return value is not None and math.isfinite(value)

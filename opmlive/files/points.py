"""Tables of named points, as digitisers, scanners and people write them."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError, listing
from opmlive.files.positions import POSITION_HEADINGS, is_unit_row, stated_units
from opmlive.files.text import Row, columns_headed, find_header, heading, number, read_rows, sole_column
from opmlive.geometry.helmet import METRES

WHAT = "a table of landmarks (name x y z)"
MAX_POINTS, MAX_BYTES = 200_000, 20_000_000
_COLUMNS = {"name": ("name", "label", "landmark", "fiducial", "point", "slot", "id"), **POSITION_HEADINGS}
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


def landmark_index(name: str) -> int | None:
    """0 for the nasion, 1 and 2 for the left and right ear point, under any of their usual names."""
    bare = re.sub(r"\(.*\)|[\W_]", "", name.lower())
    return next((index for index, pattern in enumerate(_LANDMARKS) if re.fullmatch(pattern, bare)), None)


def has_landmarks(rows: list[Row]) -> bool:
    """Whether a row of three numbers is named as the nasion."""
    named = (row for row in rows if any(cell[:1] in "nNfF" and landmark_index(cell) == 0 for cell in row.cells))
    return any(sum(map(_is_number, row.cells)) >= 3 for row in named)


def read_points(path: Path) -> Points:
    rows = read_rows(path, WHAT, has_landmarks, MAX_POINTS, MAX_BYTES)
    index, columns = find_header(rows, _COLUMNS, list(POSITION_HEADINGS))
    if index < 0:
        return _without_header(path, rows)
    header = rows[index]
    body = [row for row in rows[index + 1 :] if row.cells != header.cells and not is_unit_row(row)]
    xyz = [
        sole_column(path, header, body, columns_headed(header, [heading(header.cell(columns[axis]))]))
        for axis in POSITION_HEADINGS
    ]
    body = [row for row in body if any(row.cell(column).strip("-") for column in xyz)]
    # The names are in the column that has the left ear: another may number the rows, or say their kind.
    others = [column for column in range(len(header.cells)) if column not in xyz]
    with_ear = (column for row in body for column in others if landmark_index(row.cell(column)) == 1)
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
        is_landmark = bool(words) and landmark_index(words[0]) is not None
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
    values = [number(cell) for cell in cells]
    for cell, value, axis in zip(cells, values, "xyz", strict=True):
        if value is None or not math.isfinite(value):
            raise OpmliveError(f"{path}, line {row.line}: {cell!r:.40} should be the number {axis}.")
    return [value for value in values if value is not None]


def _is_number(cell: str) -> bool:
    """The nasion's name NA is none, though it stands for a missing number elsewhere."""
    value = number(cell)
    return value is not None and math.isfinite(value)

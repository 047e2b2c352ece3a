"""Helmets as tables of names, positions and orientations."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.helmet import POINT_COIL, QUSPIN_COIL, Helmet
from opmlive.files.landmarks import coordsystem_landmarks
from opmlive.files.positions import POSITION_HEADINGS, is_unit_row, stated_units
from opmlive.files.text import Row, columns_headed, find_header, heading, number, read_rows, sole_column
from opmlive.geometry.frames import head_frame
from opmlive.geometry.helmet import METRES, make_helmet

_WHAT = "a helmet table (name Px Py Pz Ox Oy Oz)"
_NUMBERS = [f"{kind}{axis}" for kind in "po" for axis in "xyz"]
_COLUMNS = {
    "name": ("name", "label", "channel", "chname", "channelname", "slot", "id"),
    "sensor": ("sensor",),
    "frame": ("frame",),
    **POSITION_HEADINGS,
    **{
        f"o{a}": (f"o{a}", f"n{a}", f"ori{a}", f"orientation{a}", f"{a}ori", f"dir{a}", f"normal{a}", f"ez{a}")
        for a in "xyz"
    },
}
_ANGLES = r"°|deg|rad\b|radian|angle|rot|euler|yaw|pitch|roll|phi|theta|psi|alpha|beta|gamma|azim|elev|^r_?[xyz]\b"
_VENDORS_NAMES = r"G\d-\w+-(X|Y|Z|RAD|TAN)"  # UCL's QuSpin sensors
_USE_DIRECTIONS = "Give the direction along which each channel measures as a vector, under the headings Ox, Oy and Oz."


@dataclass(frozen=True)
class GeometryTable:
    """A table of channels as it stands in its file, in the file's units."""

    path: Path
    names: list[str]
    numbers: Floats  # (channels, 6): position and orientation
    sensors: list[str]  # Cerca's HelmConfig says which sensor channel sits on each row
    unit: str | None = None  # of the positions, if the table states it
    frame: str = ""  # "head" or "mri", if the table states it
    coil: int = POINT_COIL  # as far as the table's form tells the sensors' make
    notes: tuple[str, ...] = ()

    def helmet(self, coil: int | None = None) -> Helmet:
        positions, orientations = self.numbers[:, :3], self.numbers[:, 3:]
        helmet = make_helmet(self.names, positions, orientations, coils=coil or self.coil, stated_unit=self.unit)
        notes = self.notes + helmet.notes
        try:
            to_head = np.eye(4) if self.frame == "head" else _fiducial_frame(self.path)
        except OpmliveError as error:  # the sensors can do without the head
            to_head, notes = None, (*notes, f"The landmarks beside the table are not used. {error}")
        if self.frame == "head":  # a design: the head is meant to sit so, and nobody has seen that it does
            helmet = replace(helmet, placed_by="assumed")
        return replace(helmet, to_head=to_head, in_mri_frame=self.frame == "mri", notes=notes)


def is_helmet_table(rows: list[Row]) -> bool:
    """Whether the rows are meant as a helmet, sound or not."""
    return find_header(rows, _COLUMNS, _NUMBERS[:3])[0] >= 0


def read_table(path: Path) -> GeometryTable:
    rows = read_rows(path, _WHAT, is_helmet_table)
    index, columns = find_header(rows, _COLUMNS, _NUMBERS)
    understood = index >= 0
    if understood:
        header: Row | None = rows[index]
        body, columns = _under_header(path, rows[index], rows[index + 1 :], columns)
    else:
        header, body, columns = _by_position(path, rows)
    body = [row for row in body if not _is_remark(row)]
    while body and not any(body[-1].cell(columns[name]) for name in _NUMBERS[1:]):
        body.pop()

    numbers = _numbers(path, body, columns)
    notes = _check_orientations(path, header, columns, numbers[:, 3:], understood)
    units = stated_units(path, header, rows, body, [columns[name] for name in _NUMBERS[:3]])
    if units:
        numbers[:, :3] *= [METRES[unit] / METRES[units[0]] for unit in units]
    names = [row.cell(columns.get("name")) for row in body]
    if not any(names):
        names = _number_slots(numbers)
    if "" in names:
        raise OpmliveError(f"{path}, line {body[names.index('')].line}: the channel has no name. Give it one.")

    frames = {row.cell(columns.get("frame")).lower() for row in body} - {""}
    if len(frames) > 1 and frames & {"head", "mri"}:
        raise OpmliveError(
            f"{path}: its rows are in different frames ({listing(sorted(frames))}). Bring them into one."
        )
    is_cercas = header is not None and bool(columns_headed(header, ["layx"]))
    is_quspin = is_cercas or all(re.fullmatch(_VENDORS_NAMES, name, re.IGNORECASE) for name in names)
    return GeometryTable(
        path=path,
        names=names,
        numbers=numbers,
        sensors=[row.cell(columns.get("sensor")) for row in body],
        unit=units[0] if units else None,
        frame=frames.pop() if frames else "",
        coil=QUSPIN_COIL if is_quspin else POINT_COIL,
        notes=notes,
    )


def _under_header(path: Path, header: Row, rows: list[Row], first: dict[str, int]) -> tuple[list[Row], dict[str, int]]:
    """The body and its columns, of which `first` are the first that bear each heading."""
    body = [_rejoin(row, len(header.cells)) for row in rows if row.cells != header.cells]
    for row in body:
        if len(row.cells) > len(header.cells) + 2:
            raise OpmliveError(
                f"{path}, line {row.line}: there are more cells than headings. If the numbers have decimal commas, "
                "separate the columns by tabs or semicolons."
            )
    columns = dict(first)
    for name in ("name", *_NUMBERS):
        alike = columns_headed(header, [heading(header.cell(first[name]))]) if name in first else []
        if len(alike) > 1:
            columns[name] = sole_column(path, header, body, alike)
    if "name" not in columns and min(columns[name] for name in _NUMBERS) > 0:
        columns["name"] = 0
    return body, columns


def _by_position(path: Path, rows: list[Row]) -> tuple[Row | None, list[Row], dict[str, int]]:
    """For a table whose headings are missing or unknown: its header if it has one, its body and its columns."""

    def numeric(row: Row) -> list[bool]:
        return [number(cell) is not None for cell in row.cells]

    first = next((i for i, row in enumerate(rows) if sum(numeric(row)) >= 6 and not _is_remark(row)), len(rows))
    body = [_rejoin(row, 7) for row in rows[first:]]
    above = [row for row in rows[: min(first, 30)] if len(row.cells) >= 4 and not _is_remark(row)]
    match numeric(body[0]) if body else []:
        case [True, True, True, True, True, True]:
            order = _NUMBERS
        case [_, True, True, True, True, True, True] | [False, True, True, True, True, True, True, True, True]:
            order = ["name", *_NUMBERS]
        case [True, True, True, True, True, True, False]:
            order = [*_NUMBERS, "name"]
        case _:
            found = f" under {listing(repr(cell[:20]) for cell in above[0].cells)}" if above else ""
            raise OpmliveError(
                f"{path}: no columns of positions and orientations were found{found}. Head them name, Px, Py, Pz, "
                "Ox, Oy, Oz, and separate them by tabs or semicolons if the numbers have decimal commas."
            )
    columns = {name: column for column, name in enumerate(order)}
    if not above or len(above[-1].cells) != len(body[0].cells):
        return None, body, columns

    header = above[-1]
    known = {name: columns_headed(header, _COLUMNS[name]) for name in _NUMBERS}
    if any(found and columns[name] not in found for name, found in known.items()):
        raise OpmliveError(
            f"{path}, line {header.line}: the headings {listing(repr(cell[:20]) for cell in header.cells)} do not say "
            "which columns hold position and orientation. Head them Px, Py, Pz, Ox, Oy and Oz."
        )
    return header, [row for row in body if row.cells != header.cells], columns


def _numbers(path: Path, body: list[Row], columns: dict[str, int]) -> Floats:
    numbers = np.empty((len(body), 6))
    for i, row in enumerate(body):
        for j, name in enumerate(_NUMBERS):
            cell = row.cell(columns[name])
            value = number(cell)
            if value is None:
                raise OpmliveError(f"{path}, line {row.line}: {cell!r:.40} should be the number {name.title()}.")
            numbers[i, j] = value
    return numbers


def _check_orientations(
    path: Path, header: Row | None, columns: dict[str, int], vectors: Floats, understood: bool
) -> tuple[str, ...]:
    """Refuse angles and other numbers that are no directions. Returns a note where there is doubt."""
    lengths = np.linalg.norm(vectors, axis=1)
    lengths = lengths[np.isfinite(lengths) & (lengths > 0)]
    if not len(lengths):
        return ()
    headings = [header.cell(columns[name]) for name in _NUMBERS[3:]] if header else []
    named = listing(repr(cell[:30]) for cell in headings) or "the last three numbers of each row"
    are_unit = np.abs(lengths - 1).max() < 0.02
    if not are_unit and any(re.search(_ANGLES, cell.lower()) for cell in headings):
        raise OpmliveError(f"{path}: {named} look like angles, whose order and axes no file states. {_USE_DIRECTIONS}")
    # Directions are about equally long, whatever their length; angles are not.
    low, high = np.percentile(lengths, [10, 90])
    uneven = high > 1.5 * low
    if understood:
        doubt = f"The vectors under {named} vary in length. They were read as directions, not as angles."
        return (doubt,) if uneven else ()
    if uneven:
        raise OpmliveError(f"{path}: {named} vary too much in length to be taken for directions. {_USE_DIRECTIONS}")
    return (f"The columns {named} were read as the orientation.",) if header else ()


def _is_remark(row: Row) -> bool:
    """Cerca's "Helmet: ..." footer, a spreadsheet's totals, or a row of units under the headings."""
    if re.match(r"helmet:|(total|sum|mean|average):?$", row.cell(0).lower()):
        return True
    short = all(re.fullmatch(r"[(\[]?[a-z.\-°]{0,8}[)\]]?", cell.lower()) for cell in row.cells[1:])
    is_header = bool(columns_headed(row, _COLUMNS["px"]))
    return is_unit_row(row) or (short and not row.cell(0) and not is_header)


def _rejoin(row: Row, width: int) -> Row:
    """In a table separated by spaces, a name like "FL1 X" falls apart into two cells."""
    if len(row.cells) == width + 1 and number(row.cells[1]) is None:
        return Row(row.line, [" ".join(row.cells[:2]), *row.cells[2:]])
    return row


def _number_slots(numbers: Floats) -> list[str]:
    """Names for a table that has none. Up to three rows at one position are the axes of one slot."""
    slots: dict[bytes, list[int]] = {}
    for row, position in enumerate(numbers[:, :3]):
        slots.setdefault(position.tobytes(), []).append(row)
    names = [f"row{row + 1}" for row in range(len(numbers))]
    for index, rows in enumerate(slots.values(), 1):
        if len(rows) <= 3:
            for row, axis in zip(rows, "xyz"[-len(rows) :], strict=True):
                names[row] = f"S{index:03}" + (f"_b{axis}" if len(rows) > 1 else "")
    return names


def _fiducial_frame(positions: Path) -> Floats | None:
    """The head frame from the `_coordsystem.json` that UCL keeps beside `_positions.tsv`."""
    path = positions.with_name(positions.name.replace("positions.tsv", "coordsystem.json"))
    landmarks = coordsystem_landmarks(path) if path != positions and path.is_file() else None
    return None if landmarks is None else head_frame(landmarks)

"""Helmets from FIF, FieldTrip and tables."""

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError, reading
from opmlive.core.helmet import POINT_COIL, Helmet
from opmlive.files.text import Row, find_header, number, read_rows, read_text
from opmlive.geometry.helmet import make_helmet
from opmlive.geometry.info import helmet_from_info
from opmlive.geometry.template import template

_WHAT = "a helmet table (name Px Py Pz Ox Oy Oz)"
_NUMBERS = [f"{kind}{axis}" for kind in "po" for axis in "xyz"]
_COLUMNS = {
    "name": ("name", "label", "channel", "chname", "channelname", "slot", "id"),
    "sensor": ("sensor",),
    **{f"p{a}": (f"p{a}", a, f"pos{a}", f"position{a}", f"{a}pos", f"loc{a}") for a in "xyz"},
    **{
        f"o{a}": (f"o{a}", f"n{a}", f"ori{a}", f"orientation{a}", f"{a}ori", f"dir{a}", f"normal{a}", f"ez{a}")
        for a in "xyz"
    },
}


def is_fif(path: Path) -> bool:
    return path.name.lower().endswith((".fif", ".fif.gz"))


def read_helmet(path: Path) -> Helmet:
    try:
        if is_fif(path):
            helmet = _read_fif(path)
        elif path.suffix.lower() == ".mat":
            helmet = _read_fieldtrip(path)
        elif path.suffix.lower() in (".xdf", ".bin", ".cmeg"):
            from opmlive.files.recordings import open_recording

            helmet = open_recording(path).info.helmet or make_helmet([], np.zeros((0, 3)), np.zeros((0, 3)))
        else:
            helmet = read_table(path).helmet()
    except OpmliveError as error:
        raise OpmliveError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    if not helmet:
        raise OpmliveError(
            f"{path} has no channel with a usable position and orientation. {''.join(f'{n} ' for n in helmet.notes)}"
            "Point helmet.file at the helmet's own geometry."
        )
    return helmet


def _read_fif(path: Path) -> Helmet:
    import mne

    with reading(path, "a FIF file with sensor positions"), mne.use_log_level("error"):
        try:
            return helmet_from_info(mne.io.read_info(path))
        except ValueError:  # a forward solution keeps its channels elsewhere
            return helmet_from_info(mne.read_forward_solution(path)["info"])


def _read_fieldtrip(path: Path) -> Helmet:
    from pymatreader import read_mat

    with reading(path, "a FieldTrip sensor structure"):
        if path.stat().st_size > 500e6:
            raise OpmliveError(f"{path} is over the limit of 500 MB. Save the `grad` structure alone.")
        grad = _find_grad(read_mat(path))
        if grad is None:
            raise OpmliveError(f"{path} holds no FieldTrip sensor structure. Save one with label, chanpos, chanori.")
        names = [str(label) for label in np.ravel(grad["label"])]
        prefix = "chan" if "chanpos" in grad and "chanori" in grad else "coil"
        positions, normals = (np.reshape(grad[prefix + part], (-1, 3))[: len(names)] for part in ("pos", "ori"))
        types = [str(kind) for kind in np.ravel(grad.get("chantype", ["megmag"] * len(names)))]
        rows = [i for i, kind in enumerate(types) if not kind.startswith(("ref", "megref", "megplanar"))]
        to_head = np.eye(4) if str(grad.get("coordsys")).lower() == "neuromag" else None
        return make_helmet([names[row] for row in rows], positions[rows], normals[rows], to_head=to_head)


def _find_grad(node: Any) -> dict[str, Any] | None:
    if not isinstance(node, dict):
        return None
    if "label" in node and ("chanori" in node or "coilori" in node):
        return node
    return next(filter(None, map(_find_grad, node.values())), None)


@dataclass(frozen=True)
class GeometryTable:
    """A table of channels as it stands in its file, in the file's units."""

    path: Path
    names: list[str]
    numbers: Floats  # (channels, 6)
    sensors: list[str]  # Cerca's HelmConfig says which sensor channel sits on each row

    def helmet(self, coil: int = POINT_COIL) -> Helmet:
        helmet = make_helmet(self.names, self.numbers[:, :3], self.numbers[:, 3:], coils=coil)
        return replace(helmet, to_head=_fiducial_frame(self.path))


def read_table(path: Path) -> GeometryTable:
    rows = read_rows(path, _WHAT)
    header, columns = find_header(rows, _COLUMNS, _NUMBERS)
    if header >= 0:
        body = [_rejoin(row, len(rows[header].cells)) for row in rows[header + 1 :] if row.cells != rows[header].cells]
        if wide := next((row for row in body if len(row.cells) > len(rows[header].cells) + 2), None):
            raise OpmliveError(
                f"{path}, line {wide.line}: there are more cells than headings. If the numbers have decimal commas, "
                "separate the columns by tabs or semicolons."
            )
        if "name" not in columns and min(columns[name] for name in _NUMBERS) > 0:
            columns["name"] = 0
    else:
        body, columns = _without_header(path, rows)
    body = [row for row in body if not _is_remark(row)]
    while body and not any(body[-1].cell(columns[name]) for name in _NUMBERS[1:]):
        body.pop()
    numbers = np.empty((len(body), 6))
    for i, row in enumerate(body):
        for j, name in enumerate(_NUMBERS):
            if (value := number(cell := row.cell(columns[name]))) is None:
                raise OpmliveError(f"{path}, line {row.line}: {cell!r:.40} should be the number {name.title()}.")
            numbers[i, j] = value
    names = [row.cell(columns["name"]) for row in body] if "name" in columns else _number_slots(numbers)
    if "" in names:
        raise OpmliveError(f"{path}, line {body[names.index('')].line}: the channel has no name. Give it one.")
    return GeometryTable(path, names, numbers, [row.cell(columns.get("sensor")) for row in body])


def _is_remark(row: Row) -> bool:
    """Cerca's "Helmet: ..." footer, a spreadsheet's totals, or a row of units under the headings."""
    if re.match(r"helmet:|(total|sum|mean|average):?$", row.cell(0).lower()):
        return True
    return all(re.fullmatch(r"[(\[]?[a-z.\-]{0,8}[)\]]?", cell.lower()) for cell in row.cells[1:]) and not row.cell(0)


def _rejoin(row: Row, width: int) -> Row:
    """In a table separated by spaces, a name like "FL1 X" falls apart into two cells."""
    if len(row.cells) == width + 1 and number(row.cells[1]) is None:
        return Row(row.line, [" ".join(row.cells[:2]), *row.cells[2:]])
    return row


def _without_header(path: Path, rows: list[Row]) -> tuple[list[Row], dict[str, int]]:
    def numeric(row: Row) -> list[bool]:
        return [number(cell) is not None for cell in row.cells]

    first = next((i for i, row in enumerate(rows) if sum(numeric(row)) >= 6), None)
    body = [] if first is None else [_rejoin(row, 7) for row in rows[first:]]
    match numeric(body[0]) if body else []:
        case [True, True, True, True, True, True]:
            return body, dict(zip(_NUMBERS, range(6), strict=True))
        case [_, True, True, True, True, True, True] | [False, True, True, True, True, True, True, True, True]:
            return body, dict(zip(["name", *_NUMBERS], range(7), strict=True))
        case [True, True, True, True, True, True, False]:
            return body, dict(zip([*_NUMBERS, "name"], range(7), strict=True))
    raise OpmliveError(
        f"{path}: no columns of positions and orientations were found. Head them name, Px, Py, Pz, Ox, Oy, Oz, "
        "and separate them by tabs or semicolons if the numbers have decimal commas."
    )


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
    if path == positions or not path.is_file():
        return None
    from mne.transforms import get_ras_to_neuromag_trans

    with reading(path, "a BIDS coordinate system"):
        coils = json.loads(read_text(path, "a BIDS coordinate system")).get("HeadCoilCoordinates", {})
        points = {name.lower(): point for name, point in coils.items()}
        if not {"nas", "lpa", "rpa"} <= points.keys():
            return None
        fiducials = np.array([points["nas"], points["lpa"], points["rpa"]], dtype=float)
        ear_to_ear = np.linalg.norm(fiducials[1] - fiducials[2])
        return np.array(get_ras_to_neuromag_trans(*fiducials * 10 ** np.round(np.log10(0.15 / ear_to_ear))))


def read_transform(path: Path) -> Floats:
    """A helmet-to-head transform: a -trans.fif, or four rows of four numbers in m or mm."""
    what = "a helmet-to-head transform (4 x 4)"
    with reading(path, what):
        if is_fif(path):
            import mne

            matrix = np.array(mne.read_trans(path, verbose="error")["trans"])
        else:
            rows = [[number(cell) for cell in row.cells] for row in read_rows(path, what)]
            if [len(row) for row in rows if None not in row] != [4] * 4:
                raise OpmliveError(f"{path} should be {what}: four rows of four numbers. Correct it.")
            matrix = np.array([row for row in rows if None not in row], dtype=float)
    if not (np.isfinite(matrix).all() and np.allclose(matrix[:3, :3] @ matrix[:3, :3].T, np.eye(3), atol=0.01)):
        raise OpmliveError(f"{path} is not a rotation and a shift. Give {what} without scaling.")
    if np.abs(matrix[:3, 3]).max() > 0.5:
        matrix[:3, 3] /= 1000
    return matrix


def read_scalp(path: Path | None) -> Floats:
    """The points of the outermost surface in a FIF of head or BEM surfaces; without a path, the template's."""
    if path is None:
        return template()["scalp"].astype(float)
    import mne

    with reading(path, "a head surface, such as NAME-head.fif"):
        return max((surface["rr"] for surface in mne.read_bem_surfaces(path, verbose="error")), key=np.ptp)

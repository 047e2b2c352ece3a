"""Points as 3D Slicer, MeshLab, MNE-C and scripts write them, brought into the rows of a plain table."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from opmlive.core.errors import OpmliveError, reading
from opmlive.files.text import Row, heading, number, split_lines

_FCSV_COLUMNS = "id x y z ow ox oy oz vis sel lock label"  # if the file does not name its own
_SLICERS_SYSTEMS = {"0": "ras", "ras": "ras", "1": "lps", "lps": "lps"}
_HPTS_KINDS = ("cardinal", "fiducial", "hpi", "eeg", "extra")
_HPTS_LANDMARKS = {"1": "LPA", "2": "nasion", "3": "RPA"}


class PointTable(NamedTuple):
    """Rows of a name and three coordinates."""

    rows: list[Row]
    axes: str = "xyz"  # or Slicer's "ras" or "lps"

    def headed(self) -> list[Row]:
        return [Row(0, ["name", *self.axes]), *self.rows]


def point_table(path: Path, text: str, what: str) -> PointTable | None:
    """The points of a file in one of these formats, which is told by its content. None for any other."""
    start = text.lstrip()[:2000].lower()
    with reading(path, what):
        if "<pickedpoints" in start:
            return _meshlab(text)
        if start.startswith("{"):
            return _json(path, json.loads(text))
        if path.suffix.lower() == ".fcsv" or "# markups fiducial" in start:
            return _fcsv(path, text)
        if re.search(r"(?im)^\W*(cardinal|fiducial)\W+[123]\W", text) and not re.search(r"(?i)\bx\b.*\by\b", start):
            return _hpts(text)
    return None


def named_lines(text: str) -> list[Row]:
    """Lines such as ``nasion: 1, 100, 2``, ``LPA = [-75 0 0] mm`` or ``RPA (x=75, y=0, z=0)``, as names and numbers."""
    rows = []
    for line_number, line in enumerate(text.split("\n"), 1):
        line = re.sub(r"(?i)\b[xyz] *[=:]|\((m|cm|mm|in)\)|(?<=[\d\]) ])(m|cm|mm)\b", " ", line[:1000])
        named = re.match(r"(.*)[:=]|([^(\[]*)[(\[]", line)
        name, values = (named[0][:-1], line[named.end() :]) if named else ("", line)
        # A comma before a space separates. One between digits is a decimal comma, unless nothing else separates.
        cells = re.sub(r"[;()\[\]\"']|,(\s|$)", " ", values).split()
        if len(cells) < 3:
            cells = " ".join(cells).replace(",", " ").split()
        if sum(number(cell) is not None for cell in cells) >= 2 and not line.lstrip().startswith("#"):
            rows.append(Row(line_number, [name.strip(" \t\"'-*"), *cells] if named else cells))
    return rows


def _meshlab(text: str) -> PointTable:
    points = ElementTree.fromstring(re.sub(r"<\?xml[^>]*>|<!DOCTYPE[^>]*>", "", text).strip()).iter("point")
    lines = (line for line, content in enumerate(text.split("\n"), 1) for _ in re.findall(r"<point\b", content))
    return PointTable(
        [
            Row(line, [point.get(key, "").strip() for key in ("name", "x", "y", "z")])
            for line, point in zip(lines, points, strict=False)
            if point.get("active") != "0"  # a template's point that was never picked
        ]
    )


def _json(path: Path, content: dict[str, Any]) -> PointTable:
    """Slicer's markups, or an object of positions by name. Points are numbered in place of lines."""
    if "markups" not in content:
        named = [(name, value) for name, value in content.items() if isinstance(value, list) and len(value) == 3]
        return PointTable([Row(count, [name, *map(str, value)]) for count, (name, value) in enumerate(named, 1)])
    rows: list[Row] = []
    for markup in content["markups"]:
        sign = -1 if _slicers_axes(path, markup.get("coordinateSystem", "LPS")) == "lps" else 1
        for point in markup.get("controlPoints", []):
            if str(point.get("positionStatus", "defined")).strip().lower() == "defined":
                x, y, z = point["position"]
                rows.append(
                    Row(len(rows) + 1, [str(point.get("label") or "").strip(), *map(str, (sign * x, sign * y, z))])
                )
    return PointTable(rows, "ras")


def _slicers_axes(path: Path, system: object) -> str:
    axes = _SLICERS_SYSTEMS.get(heading(str(system)))
    if axes is None:
        raise OpmliveError(f"{path} has the coordinate system {system!r:.40}. Save it in RAS or LPS, not in voxels.")
    return axes


def _fcsv(path: Path, text: str) -> PointTable:
    stated = re.search(r"(?im)^\W*CoordinateSystem *= *(\w+)", text)
    axes = _slicers_axes(path, stated[1] if stated else "RAS")
    listed = re.search(r"(?im)^\W*columns *=(.*)", text)
    headings = [heading(cell) for cell in re.findall(r"\w+", listed[1] if listed else _FCSV_COLUMNS)]
    columns = [headings.index(name) for name in ("label", "x", "y", "z")]
    rows = split_lines(
        [(count, line) for count, line in enumerate(text.split("\n"), 1) if re.match(r'\s*"?[^#"\s]', line)]
    )
    return PointTable([Row(row.line, [row.cell(column) for column in columns]) for row in rows], axes)


def _hpts(text: str) -> PointTable:
    """Each line is a kind, an identifier and a position. A landmark's identifier is its number in MNE."""
    lines = [(count, line.partition("#")[0]) for count, line in enumerate(text.split("\n"), 1)]
    rows = []
    for row in split_lines(
        [(count, line) for count, line in lines if line.strip(' \t"').lower().startswith(_HPTS_KINDS)]
    ):
        kind, name = row.cell(0).lower(), row.cell(1)
        if kind in ("cardinal", "fiducial"):
            name = _HPTS_LANDMARKS.get(name.lstrip("0"), name)
        elif kind != "eeg" or name.isdigit():
            name = f"{kind} {name}"
        rows.append(Row(row.line, [name, *row.cells[2:]]))
    return PointTable(rows)

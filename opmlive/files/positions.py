"""The columns of positions in a table, and the units that it states for them."""

import re
from pathlib import Path

from opmlive.core.errors import OpmliveError, listing
from opmlive.files.text import Row, columns_headed, length_unit

POSITION_HEADINGS = {f"p{a}": (f"p{a}", a, f"pos{a}", f"position{a}", f"{a}pos", f"loc{a}") for a in "xyz"}
_OTHER_UNITS = r"[(\[](dm|[uµμ]m|ft|feet|px|pixels?|vox|voxels?|deg|degrees|rad|°)[)\]]"


def is_unit_row(row: Row) -> bool:
    """Whether it is a row of units, such as some tables have under their headings."""
    return sum(bool(re.fullmatch(r"\W*[a-z]+\W*", cell.lower()) and length_unit(cell)) for cell in row.cells) >= 3


def stated_units(path: Path, header: Row | None, rows: list[Row], body: list[Row], columns: list[int]) -> list[str]:
    """The unit of each of the columns, or none: from its heading, a row of units, or a column headed `unit`."""
    if header is None:
        return []
    for column in columns:
        if re.search(_OTHER_UNITS, header.cell(column).lower()):
            raise OpmliveError(
                f"{path}, line {header.line}: {header.cell(column)!r:.40} is not in m, cm, mm or inches. "
                "Convert the positions to one of those."
            )
    for row in (header, *filter(is_unit_row, rows[:40])):
        units = [length_unit(row.cell(column)) for column in columns]
        stated = [unit for unit in units if unit]
        if stated:
            return [unit or stated[0] for unit in units]
    for column in columns_headed(header, ["unit", "units"]):
        stated = sorted({length_unit(row.cell(column)) or "" for row in body} - {""})
        if len(stated) > 1:
            raise OpmliveError(f"{path}: its rows are in different units ({listing(stated)}). Bring them into one.")
        return stated * len(columns)
    return []

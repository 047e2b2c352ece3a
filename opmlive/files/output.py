"""Files that opmlive writes for people."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from opmlive.core.errors import OpmliveError


def claim(path: Path, overwrite: bool, inputs: Iterable[Path | None] = ()) -> None:
    """Make sure, before any work is done, that `path` may be written."""
    if path.exists() and any(source and source.exists() and path.samefile(source) for source in inputs):
        raise OpmliveError(f"{path} is an input of this command. Choose another place for the output.")
    if path.is_dir():
        raise OpmliveError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and path.stat().st_size and not overwrite:
        raise OpmliveError(f"{path} exists. Choose another name, or add --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)


def as_text(cell: str) -> str:
    """Text that a spreadsheet would run as a formula is marked as text. A signed number is no formula."""
    is_formula = cell.lstrip().startswith(tuple("=+-@")) and not re.fullmatch(r"[+-]\d+(\.\d+)?", cell)
    return f"'{cell}" if is_formula else cell


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Tab-separated, or by commas for .csv."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="," if path.suffix.lower() == ".csv" else "\t", lineterminator="\n")
        for row in [header, *rows]:
            writer.writerow([as_text(cell) if isinstance(cell, str) else cell for cell in row])

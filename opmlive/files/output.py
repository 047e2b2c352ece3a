"""Files that opmlive writes for people."""

import csv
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


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Tab-separated, or by commas for .csv. Text that a spreadsheet would run as a formula is marked as text."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="," if path.suffix.lower() == ".csv" else "\t", lineterminator="\n")
        writer.writerow(header)
        for row in rows:
            writer.writerow(
                [f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@")) else cell for cell in row]
            )

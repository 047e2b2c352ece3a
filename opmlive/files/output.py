"""Files that opmlive writes for people."""

import csv
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from opmlive.core.errors import OpmliveError, writing


def claim(path: Path, overwrite: bool, inputs: Iterable[Path | None] = ()) -> None:
    """Make sure, before any work is done, that `path` may be written."""
    if path.exists() and any(source and source.exists() and path.samefile(source) for source in inputs):
        raise OpmliveError(f"{path} is an input of this command. Choose another place for the output.")
    if path.is_dir():
        raise OpmliveError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and path.stat().st_size and not overwrite:
        raise OpmliveError(f"{path} exists. Choose another name, or add --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to in place of `path`, with the same ending. It takes that one's place only once it is whole."""
    path = path.resolve()
    if path.exists() and not path.is_file():  # such as /dev/stdout
        yield path
        return
    partial = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name[-100:]}")
    try:
        with writing(path, "a file"):
            yield partial
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def is_formula(cell: str) -> bool:
    """Whether a spreadsheet would compute it. Signs alone, or a signed number with its unit, are no formula."""
    is_quantity = re.fullmatch(r"[+-]+|[+-]\d*\.?\d+(e[+-]?\d+)?( ?([^\W\d_]+|[%°]))?", cell.strip())
    return cell.lstrip().startswith(tuple("=+-@")) and not is_quantity


def as_text(cell: str) -> str:
    """Text that a spreadsheet would run as a formula is marked as text."""
    return f"'{cell}" if is_formula(cell) else cell


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Tab-separated, or by commas for .csv."""
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="," if path.suffix.lower() == ".csv" else "\t", lineterminator="\n")
        for row in [header, *rows]:
            writer.writerow([as_text(cell) if isinstance(cell, str) else cell for cell in row])

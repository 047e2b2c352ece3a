"""Text and tables as Notepad, Excel and people save them. Every reader of text starts here."""

import codecs
import csv
import itertools
import logging
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from opmlive.core.errors import OpmliveError, listing, reading
from opmlive.files.workbook import is_workbook, read_sheets

MAX_TABLE_BYTES = 5_000_000
MAX_ROWS = 5_000  # over twice the most channels
MAX_COLUMNS = 1_000
FORMER = r"(?<![a-z])(old|previous|before|former|was)(?![a-z])"  # in a heading: the column is out of date
_COMMENT = re.compile(r'\s*"?(#(\s|#|$)|sep=.\s*"?$)')
_SPELT_LENGTHS = {
    f"{prefix}{word}": f"{short}m"
    for prefix, short in (("", ""), ("centi", "c"), ("milli", "m"))
    for word in ("metre", "metres", "meter", "meters")
} | {"m": "m", "cm": "cm", "mm": "mm", "in": "in", "inch": "in", "inches": "in"}
_LENGTHS = "|".join(_SPELT_LENGTHS)
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def encoding_of(start: bytes) -> str:
    """The encoding of a text that begins with these bytes."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"  # what Windows calls ANSI in the West
    return "utf-8"


def read_text(path: Path, what: str, limit: int = MAX_TABLE_BYTES) -> str:
    with reading(path, what):
        if path.stat().st_size > limit:
            raise OpmliveError(f"{path} is too large to be {what}: the limit is {limit // 10**6} MB. Check the path.")
        raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise OpmliveError(
            f"{path} is a workbook or an archive, and cannot be read as {what}. Save a table as .xlsx, CSV or "
            "tab-separated text."
        )
    encoding = encoding_of(raw)
    text = raw.decode(encoding, errors="replace").rstrip("\x00\x1a").lstrip("\ufeff")
    if "\x00" in text:
        raise OpmliveError(f"{path} is not text, so it cannot be {what}. Check the path.")
    if encoding == "cp1252":  # no file says which code page it is in
        line = next(number for number, line in enumerate(text.splitlines(), 1) if not line.isascii())
        logging.getLogger("opmlive").warning(
            f"{path.name} is not Unicode, so letters like those on line {line} are read as Western European. "
            "If names look wrong, save it as UTF-8."
        )
    text = re.sub(r"[\x01-\x08\x0b\x0c\x0e-\x1f]", "", re.sub(r"\r+\n?", "\n", text))
    return unicodedata.normalize("NFC", text).replace("\xa0", " ")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


def read_rows(
    path: Path,
    what: str,
    is_wanted: Callable[[list[Row]], bool] | None = None,
    max_rows: int = MAX_ROWS,
    max_bytes: int = MAX_TABLE_BYTES,
    peek: bool = False,
) -> list[Row]:
    """The rows of a table with any separator, trimmed, without empty rows, comments or empty edge columns.

    Of a workbook with several sheets, the one whose rows are wanted is read. More than `max_rows` are an error,
    unless this is only a `peek` at the first ones.
    """
    if is_workbook(path):
        rows = _sheet_rows(path, what, is_wanted, max_rows)
    else:
        rows = _text_rows(path, what, max_rows, max_bytes)
    if len(rows) > max_rows and not peek:
        raise OpmliveError(f"{path} has too many rows to be {what}: the limit is {max_rows:,}. Check the path.")
    if any(len(row.cells) > MAX_COLUMNS for row in rows):
        raise OpmliveError(f"{path} has too many columns to be {what}: the limit is {MAX_COLUMNS:,}. Check the path.")
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise OpmliveError(f"{path} is empty; it should be {what}.")
    # A title may start further left than the table. A row that is fuller than the table's last ones is no title.
    lower = rows[len(rows) // 2 :]
    fullest = max(sum(map(bool, row.cells)) for row in lower)
    fuller = [row for row in rows[: len(rows) // 2] if sum(map(bool, row.cells)) > fullest]
    indent = min(next(i for i, cell in enumerate(row.cells) if cell) for row in lower + fuller)
    return [Row(row.line, row.cells[indent:]) for row in rows if any(row.cells[indent:])]


def _text_rows(path: Path, what: str, max_rows: int, max_bytes: int) -> list[Row]:
    filled = (
        (number, line)
        for number, line in _records(read_text(path, what, max_bytes))
        if line.strip(' \t,;"') and not _COMMENT.match(line)
    )
    lines = list(itertools.islice(filled, max_rows + 1))
    with reading(path, what):
        return split_lines(lines)


def split_lines(lines: list[tuple[int, str]]) -> list[Row]:
    """Numbered lines as rows of trimmed cells, by the separator that most of them have."""
    separator = _separator([line for _, line in lines[:200]])
    return [Row(number, _split(line, separator)) for number, line in lines]


def _sheet_rows(path: Path, what: str, is_wanted: Callable[[list[Row]], bool] | None, max_rows: int) -> list[Row]:
    sheets = {
        name: [Row(number, _trimmed(cells)) for number, cells in rows if not cells[0].startswith("# ")]
        for name, rows in read_sheets(path, what, max_rows).items()
    }
    wanted = [name for name, rows in sheets.items() if is_wanted and is_wanted(rows)] or list(sheets)
    if len(wanted) > 1:
        raise OpmliveError(
            f"{path} has several sheets that could be {what}: {listing(wanted)}. Hide or delete all but one."
        )
    return sheets[wanted[0]] if wanted else []


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Lines with their numbers. A quoted cell that holds line breaks stays on the line where it starts."""
    joined = re.sub(r'(?<![^\t;,\n])"(?:[^"]|""){0,2000}"(?![^\t;,\n])', lambda cell: cell[0].replace("\n", "\v"), text)
    number = 1
    for line in joined.split("\n"):
        yield number, line.replace("\v", " ")
        number += 1 + line.count("\v")


def _separator(lines: list[str]) -> str:
    for separator in "\t;|,":
        if 2 * sum(separator in line.strip() for line in lines) >= len(lines):
            spaced_decimals = separator == "," and any(re.search(r"\d,\d+ +[-+]?\d+,\d", x) for x in lines)
            return " " if spaced_decimals else separator
    return " "


def _split(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    return _trimmed(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return [cell.removeprefix("'").removesuffix("'") for cell in cells]  # Excel's mark for "this is text"


def heading(cell: str) -> str:
    """A column heading without case, punctuation, a unit of length or a remark in brackets."""
    bare = re.sub(r"[(\[].*?[)\]]", "", cell[:200].lower()).strip()
    return re.sub(rf"(?<=.)[_ /]+(in )?({_LENGTHS})$|[^a-z0-9]", "", bare)


def length_unit(cell: str) -> str | None:
    """The unit of length that a heading or a cell states: m, cm, mm or in."""
    match = re.search(rf"(?:^|[_ /(\[:=])({_LENGTHS})\.?[)\]]?$", cell.lower().strip())
    return _SPELT_LENGTHS[match[1]] if match else None


def columns_headed(header: Row, spellings: Collection[str]) -> list[int]:
    """All columns whose heading is one of the spellings."""
    return [column for column, cell in enumerate(header.cells) if heading(cell) in spellings]


def sole_column(path: Path, header: Row, body: list[Row], columns: list[int]) -> int:
    """Of the columns that are headed alike, the one to read. It is an error if that is not clear."""
    current = [column for column in columns if not re.search(FORMER, header.cell(column).lower())]
    if len(current) == 1 and not re.search(r"new|[(\[]", header.cell(current[0]).lower()):
        return current[0]
    if all(row.cell(column) == row.cell(columns[0]) for column in columns for row in body):
        return columns[0]
    units = [length_unit(header.cell(column)) for column in columns]
    if None not in units and len(set(units)) == len(units):  # the same lengths in several units
        return columns[0]
    headings = " and ".join(f"{header.cell(column)!r:.40} (column {column + 1})" for column in columns[:4])
    raise OpmliveError(f"{path}, line {header.line}: {headings} could each be meant. Remove or rename all but one.")


def find_header(rows: list[Row], wanted: dict[str, tuple[str, ...]], needed: list[str]) -> tuple[int, dict[str, int]]:
    """The index of the first row that has all `needed` headings, and its columns; (-1, {}) if none has."""
    for index, row in enumerate(rows[:30]):
        headings = [heading(cell) for cell in row.cells]
        columns = {}
        for name, spellings in wanted.items():
            found = [spelling for spelling in spellings if spelling in headings]
            if found:
                columns[name] = headings.index(found[0])
        if all(name in columns for name in needed):
            return index, columns
    return -1, {}


def number(cell: str) -> float | None:
    """A cell's number, with either decimal mark. NaN for the ways to write "none", None for other text."""
    text = cell.strip().replace("−", "-").replace("–", "-")
    if text.lower() in ("", "-", "n/a", "na", "#n/a", "none", "null"):
        return float("nan")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None

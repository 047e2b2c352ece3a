"""Text and tables as Notepad, Excel and people save them. Every reader of text starts here."""

import codecs
import csv
import logging
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from opmlive.core.errors import OpmliveError, reading

MAX_TABLE_BYTES = 5_000_000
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
    if raw.startswith(b"PK\x03\x04"):
        raise OpmliveError(f"{path} is a workbook or an archive. Save the sheet as CSV or tab-separated text.")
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


def read_rows(path: Path, what: str) -> list[Row]:
    """The rows of a table with any separator, trimmed, without empty rows, comments or empty edge columns."""
    lines = [
        (number, line)
        for number, line in _records(read_text(path, what))
        if line.strip(' \t,;"') and not re.match(r'\s*"?(#(\s|#|$)|sep=.\s*"?$)', line)
    ]
    separator = _separator([line for _, line in lines[:200]])
    with reading(path, what):
        rows = [Row(number, _split(line, separator)) for number, line in lines]
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise OpmliveError(f"{path} is empty; it should be {what}.")
    indent = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows[len(rows) // 2 :])
    return [Row(row.line, row.cells[indent:]) for row in rows if any(row.cells[indent:])]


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
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return [cell.removeprefix("'").removesuffix("'") for cell in cells]  # Excel's mark for "this is text"


def heading(cell: str) -> str:
    """A column heading without case, punctuation or a unit in brackets."""
    return re.sub(r"[(\[].*?[)\]]|[_ ](mm|cm|m)$|[^a-z0-9]", "", cell.lower())


def find_header(rows: list[Row], wanted: dict[str, tuple[str, ...]], needed: list[str]) -> tuple[int, dict[str, int]]:
    """The index of the first row that has all `needed` headings, and its columns; (-1, {}) if none has."""
    for index, row in enumerate(rows[:30]):
        headings = [heading(cell) for cell in row.cells]
        columns = {
            name: headings.index(found)
            for name, spellings in wanted.items()
            if (found := next((spelling for spelling in spellings if spelling in headings), None))
        }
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

"""Excel workbooks, as rows of the text that their cells show."""

import datetime
import unicodedata
import warnings
import zipfile
from pathlib import Path

from opmlive.core.errors import OpmliveError, reading

MAX_UNPACKED_BYTES = 20_000_000

Sheet = list[tuple[int, list[str]]]  # the rows that hold anything, with their numbers


def is_workbook(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return False
    return path.suffix.lower() in (".xlsx", ".xlsm")


def read_sheets(path: Path, what: str, max_rows: int) -> dict[str, Sheet]:
    """The visible sheets that are not empty, by name. Reading a sheet stops one row beyond `max_rows`."""
    from openpyxl import load_workbook

    with reading(path, what), warnings.catch_warnings(action="ignore"):  # it warns of styles that it lacks
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise OpmliveError(
                    f"{path} is too large to be {what}: the limit is {MAX_UNPACKED_BYTES // 10**6} MB, unpacked. "
                    "Save the one sheet alone."
                )
        with path.open("rb") as file:
            book = load_workbook(file, read_only=True, data_only=True)
            sheets = {}
            for sheet in book.worksheets:
                if sheet.sheet_state != "visible":
                    continue
                sheet.reset_dimensions()  # some writers state too few rows
                rows: Sheet = []
                for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
                    cells = [_shown(value) for value in values]
                    if any(cells):
                        rows.append((number, cells))
                    if len(rows) > max_rows:
                        break
                if rows:
                    sheets[sheet.title] = rows
    return sheets


def _shown(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.time):  # Excel takes FieldLine's sensor 00:01 for a time of day
        return value.strftime("%H:%M:%S" if value.second else "%H:%M")
    if isinstance(value, datetime.timedelta):
        hours, seconds = divmod(round(value.total_seconds()), 3600)
        return f"{hours:02}:{seconds // 60:02}" + (f":{seconds % 60:02}" if seconds % 60 else "")
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return " ".join(unicodedata.normalize("NFC", str(value)).split())

"""QuSpin Neuro-1 exports: LabVIEW `.lvm` text."""

import datetime
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel
from opmlive.core.errors import OpmliveError
from opmlive.core.helmet import QUSPIN_COIL
from opmlive.core.units import tesla_per
from opmlive.files.reader import Recording
from opmlive.files.text import encoding_of

SATURATION = 32_700e-12  # saturated channels sit at about 32768.5 pT
_RATES = (375.0, 750.0, 1500.0)


class LvmRecording(Recording):
    format = "Neuro-1"
    coil = QUSPIN_COIL

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            beginning = file.read(4096)
        self._encoding = encoding_of(beginning)
        self.date = _date(beginning.decode(self._encoding, errors="replace"))
        names, units = self._read_header()
        self._width = len(names) + 1
        self._scales = np.array([tesla_per(unit) or 1.0 for unit in units])

        first = last = ""
        self.samples, cut = 0, False
        for _, line, whole in self._lines():
            cut = not whole
            if whole:
                first, last, self.samples = first or line, line, self.samples + 1
        if cut:
            self._note_truncation()
        if self.samples < 2:
            raise OpmliveError(f"{path} holds too few samples to tell its rate. Check that it was copied whole.")
        # Delta_X is rounded too coarsely to give the rate; the time column's whole span is not.
        start, stop = self._parse([first, last])[:, 0]
        rate = (self.samples - 1) / (stop - start)
        rate = next((known for known in _RATES if abs(rate / known - 1) < 0.002), float(rate))
        self._describe([_channel(name, unit) for name, unit in zip(names, units, strict=True)], rate, None)

    def _read_header(self) -> tuple[list[str], list[str]]:
        units: list[str] = []
        with self.path.open(encoding=self._encoding, errors="replace") as file:
            for number, line in enumerate(itertools.islice(file, 200), 1):
                match = re.match(r'\s*"?(x_value|y_unit_label)"? *([\t,;])', line, re.IGNORECASE)
                if match is None:
                    continue
                self._separator, self._header_lines = match[2], number
                cells = [cell.strip(' "\n') for cell in line.split(self._separator)[1:]]
                if match[1].lower() == "y_unit_label":
                    units = cells
                    continue
                names = [cell for cell in cells if cell and cell.lower() != "comment"]
                if len(units) < len(names):
                    raise OpmliveError(f"{self.path} has no Y_Unit_Label for each channel. Export it again.")
                return names, units[: len(names)]
        raise OpmliveError(f"{self.path} has no line of names starting with X_Value. Is it a Neuro-1 export?")

    def _lines(self) -> Iterator[tuple[int, str, bool]]:
        """Line number, text, and whether it is whole. Only the last line may be cut short."""
        cut = decimals = None
        with self.path.open(encoding=self._encoding, errors="replace") as file:
            for number, line in itertools.islice(enumerate(file, 1), self._header_lines, None):
                if not line.strip(" \t\n,;\0\x1a"):
                    continue
                if cut:
                    raise OpmliveError(f"{self.path}, line {cut}: too few columns. Mend or remove the line.")
                whole = line.count(self._separator) >= self._width - 1
                # Without its line end, a last line is whole only if its last number has all its decimals.
                ending = len(re.split(r"[.,\t;]", line.strip()[-24:])[-1])
                whole &= line.endswith("\n") or (ending == decimals and line[-1] != self._separator)
                cut, decimals = None if whole else number, ending
                yield number, line, whole

    def _parse(self, lines: list[str]) -> Floats:
        if self._separator != ",":
            lines = [line.replace(",", ".") for line in lines]
        return np.loadtxt(lines, delimiter=self._separator, usecols=range(self._width), ndmin=2, quotechar='"')

    def _read(self) -> Iterator[tuple[Floats, Floats]]:
        lines = (line for _, line, whole in self._lines() if whole)
        while batch := list(itertools.islice(lines, self.block_size)):
            block = self._parse(batch)
            yield block[:, 1:] * self._scales, block[:, 0]


def _date(header: str) -> datetime.datetime | None:
    """The file names no time zone. Its clock time is kept, as MNE's readers keep it."""
    match = re.search(r"Date\W+(\d{4})/(\d\d)/(\d\d)\W+Time\W+(\d\d):(\d\d):(\d\d)", header)
    if match:
        with suppress(ValueError):
            return datetime.datetime.fromisoformat("{}-{}-{}T{}:{}:{}Z".format(*match.groups()))
    return None


def _channel(name: str, unit: str) -> Channel:
    if not tesla_per(unit):
        trigger = re.fullmatch(r"(T|DI)\d+", name, re.IGNORECASE)
        return Channel(name, "stim", "") if trigger else Channel(name, "misc", "V" if unit.upper() == "V" else "")
    if match := re.fullmatch(r"([XYZ])(\d+)", name, re.IGNORECASE):
        return Channel(name, sensor=match[2], axis=match[1].lower(), limit=SATURATION)
    return Channel(name, limit=SATURATION)

"""UCL/FIL recordings: `_meg.bin` with its channel table, JSON and positions."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.helmet import QUSPIN_COIL
from opmlive.core.units import tesla_per
from opmlive.files.helmets import read_table
from opmlive.files.reader import Recording
from opmlive.files.sidecars import read_channels, read_rate


class Reader(Recording):
    format = "UCL/FIL"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        prefix = path.stem.removesuffix("meg")
        rows = read_channels(path.with_name(f"{prefix}channels.tsv"))
        if odd := [row for row in rows if row.kind == "mag" and not tesla_per(row.unit)]:
            raise OpmliveError(f"{prefix}channels.tsv: {odd[0].name} is in {odd[0].unit!r}. Give fT, pT, nT or T.")
        self._scales = np.array([tesla_per(row.unit) or 1.0 for row in rows])
        channels = [Channel(r.name, r.kind, "T" if tesla_per(r.unit) else r.unit, bad=r.bad) for r in rows]
        positions = path.with_name(f"{prefix}positions.tsv")
        helmet = read_table(positions).helmet(QUSPIN_COIL) if positions.is_file() else None
        self._describe(channels, read_rate(path.with_suffix(".json")), helmet)
        if helmet and (lacking := [c.name for c in self.info.channels if c.kind == "mag" and not c.slot]):
            self.notes.append(f"No geometry for {listing(lacking)}.")

        self._dtype = np.dtype(">f8" if _holds_doubles(path) else ">f4")
        self.samples, rest = divmod(path.stat().st_size, self._dtype.itemsize * len(rows))
        if rest:
            self._note_truncation()

    def _read(self) -> Iterator[tuple[Floats, None]]:
        with self.path.open("rb") as file:
            for start in range(0, self.samples, self.block_size):
                count = min(self.block_size, self.samples - start)
                yield np.fromfile(file, self._dtype, count * len(self._scales)).reshape(count, -1) * self._scales, None


def _holds_doubles(path: Path) -> bool:
    """Files from before September 2019 do, and nothing says so. Read as singles, their low words are noise."""
    words = np.fromfile(path, ">u4", 8192)
    words = words[: len(words) // 2 * 2].reshape(-1, 2)
    wild = ((words >> 23) & 0xFF) > 127 + 50  # an exponent beyond 1e15
    return bool(len(words) and wild[:, 1].mean() > 0.05 and wild[:, 0].mean() < wild[:, 1].mean() / 2)

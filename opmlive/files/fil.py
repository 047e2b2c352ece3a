"""UCL/FIL recordings: `_meg.bin` with its channel table, JSON and positions."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from opmlive.core.arrays import Floats, transform
from opmlive.core.chunk import Channel
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.helmet import FIELDLINE_COIL, QUSPIN_COIL, Digitisation, Helmet
from opmlive.core.units import tesla_per
from opmlive.files.helmet_table import read_table
from opmlive.files.landmarks import coordsystem_landmarks
from opmlive.files.reader import Recording
from opmlive.files.sidecars import read_channels, read_sidecar


class FilRecording(Recording):
    format = "UCL/FIL"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        prefix = path.stem.removesuffix("meg")
        table, positions = (path.with_name(f"{prefix}{name}.tsv") for name in ("channels", "positions"))
        rows, sidecar = read_channels(table), read_sidecar(path.with_suffix(".json"))
        self.files += [file for file in (table, positions, path.with_suffix(".json")) if file.is_file()]
        self.line_frequency, self.manufacturer = sidecar.line_frequency, sidecar.manufacturer
        self.coil = FIELDLINE_COIL if "fieldline" in (sidecar.manufacturer or "").lower() else QUSPIN_COIL

        mags = [row for row in rows if row.kind == "mag"]
        if odd := [row for row in mags if not tesla_per(row.unit)]:
            names = listing(row.name for row in odd)
            problem = f"{table.name} gives {odd[0].unit!r} as the unit of {names}. Give fT, pT, nT or T."
            if len(odd) == len(mags):
                raise OpmliveError(problem)
            self.notes.append(f"{problem} Until then, such channels are not processed.")
        self._scales = np.array([tesla_per(row.unit) or 1.0 for row in rows])
        channels = [
            Channel(row.name, "misc" if row in odd else row.kind, "T" if tesla_per(row.unit) else row.unit, bad=row.bad)
            for row in rows
        ]
        self._describe(channels, sidecar.sfreq, self._helmet(positions, channels) if positions.is_file() else None)
        self._digitise(path.with_name(f"{prefix}coordsystem.json"))
        lacking = [channel.name for channel in self.info.channels if channel.kind == "mag" and not channel.slot]
        if self.info.helmet and lacking:
            self.notes.append(f"No geometry for {listing(lacking)}.")

        self._dtype = np.dtype(">f8" if _holds_doubles(path) else ">f4")
        self.samples, rest = divmod(path.stat().st_size, self._dtype.itemsize * len(rows))
        if rest:
            self._note_truncation()

    def _helmet(self, positions: Path, channels: list[Channel]) -> Helmet:
        """The table has the reference sensors too, which are no part of the helmet."""
        helmet = read_table(positions).helmet(self.coil)
        others = {c.name for c in channels if c.kind != "mag"} - {c.name for c in channels if c.kind == "mag"}
        return helmet.take([row for row, name in enumerate(helmet.names) if name not in others])

    def _digitise(self, coordinates: Path) -> None:
        to_head = self.info.helmet.to_head if self.info.helmet else None
        landmarks = coordsystem_landmarks(coordinates) if coordinates.is_file() else None
        if to_head is not None and landmarks is not None:
            self.digitisation = Digitisation(transform(to_head, landmarks), np.zeros((0, 3)))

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

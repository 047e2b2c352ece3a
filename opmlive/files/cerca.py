"""Cerca recordings: `.cMEG` blocks, described by a channel table or, in the older layout, by SessionInfo."""

import datetime
import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel, Kind
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.helmet import QUSPIN_COIL, Helmet
from opmlive.core.names import key, split_axis
from opmlive.core.units import tesla_per
from opmlive.files.helmet_table import read_table
from opmlive.files.landmarks import with_cerca_digitisation
from opmlive.files.reader import Recording
from opmlive.files.sidecars import ChannelRow, read_channels, read_sidecar
from opmlive.files.text import read_text

_VOLTS_PER_NT = 2.7  # at gain 1x
_LABVIEW_EPOCH = datetime.datetime(1904, 1, 1, tzinfo=datetime.UTC)


class CercaRecording(Recording):
    format = "Cerca"
    coil = QUSPIN_COIL

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._prefix = re.sub(r"(_meg)?(_\d{3})?$", "", path.stem, count=1)
        self._parts = self._find_parts()
        beside = map(self._beside, ("channels.tsv", "meg.json", "SessionInfo.txt", "HelmConfig.tsv"))
        self.files = [*self._parts, *(file for file in beside if file.is_file())]
        table = self._beside("channels.tsv")
        rows = self._without_odd(read_channels(table)) if table.is_file() else self._rows_from_session_info()
        self._rows = len(rows) + 1  # row 0 is time
        self._scales = np.array([self._scale(row) for row in rows])
        channels = [Channel(row.name, row.kind, "T" if row.kind == "mag" else "V", bad=row.bad) for row in rows]
        helmet = self._place(channels) if self._beside("HelmConfig.tsv").is_file() else None

        self._truncated = False
        self.samples = sum(whole for *_, whole in self._blocks())
        if self._truncated:
            self._note_truncation()
        self.date = self._first_moment()
        if self._beside("meg.json").is_file():
            sidecar = read_sidecar(self._beside("meg.json"))
            self.line_frequency, self.manufacturer = sidecar.line_frequency, sidecar.manufacturer
            self._describe(channels, sidecar.sfreq, helmet)
        else:
            self._describe(channels, self._measure_rate(), helmet)

    def _find_parts(self) -> list[Path]:
        pattern = re.escape(self._prefix) + r"_meg_\d{3}" + re.escape(self.path.suffix)
        parts = sorted(file for file in self.path.parent.iterdir() if re.fullmatch(pattern, file.name))
        if self.path not in parts:
            return [self.path]
        numbers = [int(part.stem[-3:]) for part in parts]
        if missing := [f"_meg_{number:03}" for number in range(1, numbers[-1]) if number not in numbers]:
            self.notes.append(f"Parts of {self._prefix} are missing: {listing(missing)}. Put them beside the others.")
        return parts

    def _without_odd(self, rows: list[ChannelRow]) -> list[ChannelRow]:
        """A magnetometer without a gain, where nothing else can lend it one, is read as an auxiliary channel."""
        mags = [row for row in rows if row.kind == "mag"]
        odd = [row for row in mags if not (row.gain and row.gain > 0) and not tesla_per(row.unit)]
        if not odd or len(odd) == len(mags) or self._beside("SessionInfo.txt").is_file():
            return rows
        self.notes.append(f"The channel table gives no V/nT for {listing(row.name for row in odd)}: not processed.")
        return [replace(row, kind="misc") if row in odd else row for row in rows]

    def _beside(self, ending: str) -> Path:
        return self.path.with_name(f"{self._prefix}_{ending}")

    def _session_info(self, pattern: str) -> str | None:
        text = read_text(self._beside("SessionInfo.txt"), "the recording's SessionInfo.txt (or _channels.tsv)")
        match = re.search(pattern, text, re.IGNORECASE)
        return match[1] if match else None

    def _rows_from_session_info(self) -> list[ChannelRow]:
        names = self._session_info(r"Sensor Names\s*:\s*(.+)")
        if names is None:
            raise OpmliveError(f"{self._beside('SessionInfo.txt')} names no sensors. Put _channels.tsv beside it.")
        kinds: dict[str, Kind] = {"tri": "stim", "bnc": "misc"}
        labels = filter(None, map(str.strip, re.split("[,;\t]", names)))
        return [ChannelRow(label, kinds.get(label[:3].lower(), "mag"), "V", False, None) for label in labels]

    def _scale(self, row: ChannelRow) -> float:
        if row.kind != "mag":
            return 1.0
        if row.gain and row.gain > 0:
            return 1e-9 / row.gain
        if scale := tesla_per(row.unit):
            return scale
        for label, factor in (("V/nT", 1.0), ("Gain", _VOLTS_PER_NT)):
            if gain := self._session_info(rf"OPM {label}\s*:\s*(\d*[.,]?\d+)"):
                return 1e-9 / (factor * float(gain.replace(",", ".")))
        raise OpmliveError(f"{self._beside('SessionInfo.txt')} gives no gain. Add a line such as 'OPM V/nT: 2.70'.")

    def _place(self, channels: list[Channel]) -> Helmet:
        """Read the helmet, and give each channel its slot and the gain correction in its orientation's length."""
        table = read_table(self._beside("HelmConfig.tsv"))
        rows = {tuple(map(key, split_axis(sensor))): row for row, sensor in enumerate(table.sensors)}
        for column, channel in enumerate(channels):
            if channel.kind == "mag" and (row := rows.get((key(channel.sensor), channel.axis))) is not None:
                slot, axis = split_axis(table.names[row])
                channels[column] = replace(channel, slot=slot, axis=axis or channel.axis)
                if (length := np.linalg.norm(table.numbers[row, 3:])) > 0:
                    self._scales[column] /= length
        return with_cerca_digitisation(table.helmet(QUSPIN_COIL), self._beside("SensorTransform.tsv"))

    def _blocks(self) -> Iterator[tuple[Path, int, int, int]]:
        """File, offset, samples per row, and how many of those every row has."""
        for part in self._parts:
            size, offset = part.stat().st_size, 0
            with part.open("rb") as file:
                while offset < size:
                    file.seek(offset)
                    rows, samples = struct.unpack(">II", file.read(8).ljust(8, b"\0"))
                    if rows != self._rows and not offset and size >= 8:
                        raise OpmliveError(
                            f"{part} has {rows - 1} channels, but {self._rows - 1} are named beside it. "
                            "Check that the files belong together."
                        )
                    offset += 8
                    whole = min(samples, (size - offset) // 8 - (rows - 1) * samples) if rows == self._rows else 0
                    if whole > 0:
                        yield part, offset, samples, whole
                    if whole < samples or not samples:
                        self._truncated = True
                        break
                    offset += 8 * rows * samples

    def _first_moment(self) -> datetime.datetime | None:
        """The time row counts LabVIEW's seconds since 1904, unless it starts at 0."""
        for part, offset, *_ in self._blocks():
            seconds = float(np.fromfile(part, ">f8", 1, offset=offset)[0])
            return _LABVIEW_EPOCH + datetime.timedelta(seconds=seconds) if 3e9 < seconds < 4.2e9 else None
        return None

    def _measure_rate(self) -> float:
        for part, offset, _, whole in self._blocks():
            if whole > 1:
                times = np.fromfile(part, ">f8", whole, offset=offset)
                rate = (whole - 1) / float(times[-1] - times[0])
                # Seconds since 1904 resolve only half a microsecond.
                return float(round(rate)) if abs(rate - round(rate)) < 1e-4 * rate else rate
        raise OpmliveError(f"{self.path} holds too few samples to tell its rate. Check that it was copied whole.")

    def _read(self) -> Iterator[tuple[Floats, Floats]]:
        for part, offset, samples, whole in self._blocks():
            with part.open("rb") as file:
                for start in range(0, whole, self.block_size):
                    block = np.empty((self._rows, min(self.block_size, whole - start)), ">f8")
                    if block.shape[1] == samples:
                        file.seek(offset)
                        file.readinto(block.data)
                    else:
                        for index, row in enumerate(block):
                            file.seek(offset + 8 * (index * samples + start))
                            file.readinto(row.data)
                    yield block[1:].T * self._scales, block[0].astype(float)

"""FIF recordings, raw or averaged, with FieldLine's channel names understood."""

import json
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel, Projectors, SourceInfo
from opmlive.core.errors import OpmliveError, listing, suggest
from opmlive.files.recordings import Recording
from opmlive.geometry.info import helmet_from_info, is_magnetometer

ADC_VOLTS = 5 / 2**24  # per count of a FieldLine chassis' ADC
_SAMPLE_TYPES = {FIFF.FIFFT_FLOAT: ">f4", FIFF.FIFFT_DOUBLE: ">f8", FIFF.FIFFT_INT: ">i4"}


class Tag(NamedTuple):
    kind: int
    type: int
    start: int  # of its content
    size: int


def tags(file: BinaryIO) -> Iterator[Tag]:
    """A FIF file's tags in the order of storage."""
    position = file.seek(0)
    while len(header := file.read(16)) == 16:
        kind, data_type, size, _ = struct.unpack(">iiIi", header)
        yield Tag(kind, data_type, position + 16, size)
        position = file.seek(position + 16 + size)


class Reader(Recording):
    format = "FIF"

    def __init__(self, path: Path, condition: str | None = None) -> None:
        super().__init__(path)
        self._tail: Floats | None = None  # samples that are in memory: an average, or the rest of a cut buffer
        with mne.use_log_level("error"):
            try:
                self._raw = mne.io.read_raw_fif(path, allow_maxshield="yes", on_split_missing="ignore")
            except ValueError:
                info = self._read_average(condition)
            else:
                info, self._stored = self._raw.info, int(self._raw.n_times)
                self.samples = self._stored
                self._salvage(Path(self._raw.filenames[-1]))
        self._learn(info)

    def _read_average(self, condition: str | None) -> Any:
        averages = {evoked.comment or "": evoked for evoked in mne.read_evokeds(self.path, proj=False)}
        self.conditions = tuple(averages)
        if condition is not None and condition not in averages:
            raise OpmliveError(f"{self.path} has no condition {condition!r}. {suggest(condition, averages)}")
        if condition is None and len(averages) > 1:
            self.notes.append(f"{self.path.name} holds {listing(averages)}; the first is used.")
        evoked = averages[self.conditions[0] if condition is None else condition]
        self._stored, self._tail = 0, evoked.data.T
        self.samples, self.tmin = len(evoked.times), float(evoked.times[0])
        return evoked.info

    def _salvage(self, path: Path) -> None:
        """MNE counts a cut buffer in full and then fails on it. Read its whole samples here."""
        if path.suffix == ".gz":
            return
        size, channels = path.stat().st_size, self._raw.info["chs"]
        with path.open("rb") as file:
            *_, last = tags(file)
        if last.kind == FIFF.FIFF_DATA_BUFFER and last.start + last.size > size:
            dtype = np.dtype(_SAMPLE_TYPES.get(last.type, ">i2"))
            width = dtype.itemsize * len(channels)
            self._stored -= last.size // width
            counts = np.fromfile(path, dtype, (size - last.start) // width * len(channels), offset=last.start)
            self._tail = counts.reshape(-1, len(channels)) * np.array([c["cal"] * c["range"] for c in channels])
            self.samples = self._stored + len(self._tail)
        if last.kind == FIFF.FIFF_DATA_BUFFER or last.start + last.size > size:
            self._note_truncation()

    def _learn(self, info: Any) -> None:
        channels = [_channel(channel, channel["ch_name"] in info["bads"]) for channel in info["chs"]]
        self._scales = np.array([ADC_VOLTS if _is_adc(c) and c["cal"] * c["range"] == 1 else 1 for c in info["chs"]])
        mags = [channel.name for channel in channels if channel.kind == "mag"]
        self._describe(channels, float(info["sfreq"]), helmet_from_info(info, mags))
        self.info = SourceInfo(self.info.channels, self.info.sfreq, self.info.helmet, _applied(info, mags))
        if _is_old_hedscan(info, mags):
            self.notes.append(
                "This looks like an early HEDscan file, whose Bz is reported to be inverted. If so, add "
                '"*_bz*" = -1 under [sensors.gain].'
            )

    def _read(self) -> Iterator[tuple[Floats, None]]:
        rescale = (self._scales != 1).any()
        for start in range(0, self._stored, self.block_size):
            stop = min(start + self.block_size, self._stored)
            data = self._raw.get_data(start=start, stop=stop, verbose="error").T
            yield data * self._scales if rescale else data, None
        if self._tail is not None and len(self._tail):
            yield self._tail * self._scales, None


def _is_adc(channel: dict[str, Any]) -> bool:
    return re.fullmatch(r"\d+:00:0+", channel["ch_name"]) is not None


def _channel(channel: dict[str, Any], bad: bool) -> Channel:
    name = channel["ch_name"]
    if _is_adc(channel) or re.fullmatch(r"Input-\d+", name):  # early files type the ADC as a magnetometer
        return Channel(name, "stim", "V")
    if channel["kind"] == FIFF.FIFFV_STIM_CH or re.fullmatch(r"di\d+", name):
        return Channel(name, "stim", "")
    if is_magnetometer(channel) and not re.fullmatch(r"ai\d+|.*hpiin.*", name):
        return Channel(name, bad=bad)
    units = {FIFF.FIFF_UNIT_V: "V", FIFF.FIFF_UNIT_T_M: "T/m", FIFF.FIFF_UNIT_AM: "Am"}
    return Channel(name, "misc", units.get(channel["unit"], ""))


def _applied(info: Any, mags: list[str]) -> Projectors | None:
    """The active projectors that touch the magnetometers, over all the channels that they name."""
    active = [p["data"] for p in info["projs"] if p["active"] and set(p["data"]["col_names"]) & set(mags)]
    names = list(dict.fromkeys(name for data in active for name in data["col_names"]))
    blocks = []
    for data in active:
        blocks.append(np.zeros((len(data["data"]), len(names))))
        blocks[-1][:, [names.index(name) for name in data["col_names"]]] = data["data"]
    return Projectors(tuple(names), np.concatenate(blocks)) if blocks else None


def _is_old_hedscan(info: Any, mags: list[str]) -> bool:
    try:
        description = json.loads(info["description"] or "")
    except ValueError:
        return False
    return isinstance(description, dict) and "gui" not in description and any("_bz" in name for name in mags)

"""Recordings in any format, read block by block."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel, Chunk, SourceInfo
from opmlive.core.clock import GapFinder
from opmlive.core.errors import OpmliveError, listing, reading
from opmlive.core.helmet import Helmet

BLOCK_VALUES = 250_000  # per block: large enough for speed, small enough for the processor's cache
_FORMATS = {".fif": "fif", ".gz": "fif", ".bin": "fil", ".cmeg": "cerca", ".lvm": "lvm", ".xdf": "xdf"}


class Recording(ABC):
    """A file of samples. A format's reader sets `info` and `samples`, and yields blocks from `_read`."""

    format: str
    info: SourceInfo
    samples: int
    tmin: float | None = None  # of an average; None for continuous data
    conditions: tuple[str, ...] = ()

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []

    @abstractmethod
    def _read(self) -> Iterator[tuple[Floats, Floats | None]]:
        """Blocks (samples, channels) in SI units, each with its timestamps if the format has them."""

    def chunks(self) -> Iterator[Chunk]:
        gaps, count = GapFinder(self.info.sfreq), 0
        with reading(self.path, f"a {self.format} recording"):
            for data, times in self._read():
                if times is None:
                    yield Chunk(data, np.arange(count, count + len(data)) / self.info.sfreq)
                elif len(data):
                    yield from gaps.split(data, times)
                count += len(data)

    def warnings(self) -> list[str]:
        """All that seems amiss with the file or its first samples."""
        return self.notes + implausible_values(self)

    @property
    def block_size(self) -> int:
        return max(BLOCK_VALUES // len(self.info.channels), 1)

    def _note_truncation(self) -> None:
        self.notes.append(f"{self.path.name} is truncated: its {self.samples} whole samples were read.")

    def _describe(self, channels: list[Channel], sfreq: float, helmet: Helmet | None) -> None:
        """Set `info`, giving each magnetometer the slot that bears its name if it has no other."""
        if helmet is not None:
            self.notes += helmet.notes
            slots = dict(zip(helmet.names, helmet.slots, strict=True))
            channels = [replace(c, slot=c.slot or slots.get(c.name, "")) for c in channels]
        self.info = SourceInfo(tuple(channels), sfreq, helmet or None)


def is_recording(path: Path) -> bool:
    return path.suffix.lower() in _FORMATS


def open_recording(path: Path, condition: str | None = None) -> Recording:
    """Open a recording by its suffix. `condition` picks one of several averages in an evoked FIF."""
    with reading(path, "a recording"):
        if not is_recording(path):
            raise OpmliveError(f"{path}: recordings end in .fif, .bin (UCL), .cMEG, .lvm or .xdf. Name one of those.")
        reader = importlib.import_module(f"opmlive.files.{_FORMATS[path.suffix.lower()]}").Reader
        recording: Recording = reader(path, condition) if condition and reader.format == "FIF" else reader(path)
        if not recording.samples:
            raise OpmliveError(f"{path} holds no whole sample. Check that it was copied completely.")
    return recording


def implausible_values(recording: Recording) -> list[str]:
    """Warnings about magnetometers whose first samples cannot be tesla."""
    mags = recording.info.columns("mag")
    peaks = np.nan_to_num(np.abs(next(recording.chunks()).data[:, mags])).max(axis=0, initial=0)
    names = np.array(recording.info.names)[mags]
    return [
        f"Values of {listing(names[odd])} are too {size} to be tesla. Check the file's units; "
        "[sensors.gain] can correct them."
        for odd, size in ((peaks > 1e-4, "large"), ((peaks > 0) & (peaks < 1e-18), "small"))
        if odd.any()
    ]

"""Raw FIF written block by block, in constant memory.

MNE can only save a recording that it can read at will, so it writes the header, for one sample, and the
buffers are appended here.
"""

import os
import struct
import sys
import tempfile
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import mne
import numpy as np
from mne.io.constants import FIFF

from opmlive.core.arrays import Floats
from opmlive.core.chunk import SourceInfo
from opmlive.files.fif import tags
from opmlive.geometry.info import set_geometry

SPLIT_BYTES = 2_000_000_000  # FIF addresses 2 GiB
_CACHED_BYTES = 1 << 26  # written before the system is told that it need not keep them in memory
_UNITS = {"V": FIFF.FIFF_UNIT_V, "Am": FIFF.FIFF_UNIT_AM, "T/m": FIFF.FIFF_UNIT_T_M}


def to_mne_info(source: SourceInfo) -> Any:
    info = mne.create_info(source.names, source.sfreq, [channel.kind for channel in source.channels])
    helmet = source.helmet
    for channel, described in zip(source.channels, info["chs"], strict=True):
        if channel.kind == "misc":
            described["unit"] = _UNITS.get(channel.unit, FIFF.FIFF_UNIT_NONE)
        elif helmet and (row := source.helmet_row(channel)) is not None:
            set_geometry(described, helmet, row)
        elif channel.kind == "mag":
            described["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    info["bads"] = [channel.name for channel in source.channels if channel.bad]
    if helmet and helmet.to_head is not None:
        info["dev_head_t"] = mne.Transform("meg", "head", helmet.to_head)
    return info


def _tag(kind: int, data_type: int, content: bytes, last: bool = False) -> bytes:
    return struct.pack(">iiii", kind, data_type, len(content), -1 if last else 0) + content


def _int_tag(kind: int, value: int) -> bytes:
    return _tag(kind, FIFF.FIFFT_INT, struct.pack(">i", value))


class FifWriter:
    """Writes `path`, and NAME-1.fif and so on beyond 2 GB. After an exception it leaves no file behind."""

    def __init__(self, path: Path, info: Any) -> None:
        self._path, self._info = path, info
        self._parts: list[Path] = []
        self._samples = self._cached = 0
        self._open_part()

    def write(self, data: Floats) -> None:
        """Append samples (samples, channels)."""
        buffer = data.astype(">f4", order="C")
        if self._file.tell() + buffer.nbytes > SPLIT_BYTES:
            self._close_part(more=True)
            self._open_part()
        self._file.write(struct.pack(">iiii", FIFF.FIFF_DATA_BUFFER, FIFF.FIFFT_FLOAT, buffer.nbytes, 0))
        self._file.write(buffer.data)
        self._samples += len(data)
        self._cached += buffer.nbytes
        if self._cached > _CACHED_BYTES and sys.platform == "linux":
            os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            self._cached = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, trace: TracebackType | None) -> None:
        try:
            if kind is None:
                self._close_part(more=False)
                for index, part in enumerate(self._parts):
                    part.replace(self._name(index))
        finally:
            for part in self._parts:
                self._file.raw.close()  # not the buffer: flushing it would fail again on a full disk
                part.unlink(missing_ok=True)

    def _name(self, index: int) -> Path:
        return self._path.with_stem(f"{self._path.stem}-{index}") if index else self._path

    def _open_part(self) -> None:
        stub = mne.io.RawArray(np.zeros((self._info["nchan"], 1)), self._info, self._samples, verbose="error")
        with tempfile.TemporaryDirectory() as folder:
            stub.save(saved := Path(folder, "stub_raw.fif"), verbose="error")
            with saved.open("rb") as file:
                end = next(tag.start - 16 for tag in tags(file) if tag.kind == FIFF.FIFF_DATA_BUFFER)
            header = saved.read_bytes()[:end]
        self._parts.append(self._name(len(self._parts)).with_suffix(".part"))
        self._file = self._parts[-1].open("wb")
        self._file.write(header)

    def _close_part(self, more: bool) -> None:
        ending = _int_tag(FIFF.FIFF_BLOCK_END, FIFF.FIFFB_RAW_DATA)
        if more:
            ending += (
                _int_tag(FIFF.FIFF_BLOCK_START, FIFF.FIFFB_REF)
                + _int_tag(FIFF.FIFF_REF_ROLE, FIFF.FIFFV_ROLE_NEXT_FILE)
                + _int_tag(FIFF.FIFF_REF_FILE_NUM, len(self._parts))
                + _int_tag(FIFF.FIFF_BLOCK_END, FIFF.FIFFB_REF)
            )
        ending += _int_tag(FIFF.FIFF_BLOCK_END, FIFF.FIFFB_MEAS) + _tag(FIFF.FIFF_NOP, FIFF.FIFFT_VOID, b"", last=True)
        self._file.write(ending)
        self._file.close()

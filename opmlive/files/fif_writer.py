"""Raw FIF written block by block, in constant memory.

MNE can only save a recording that it can read at will, so it writes the header, for one sample, and the
buffers are appended here.
"""

import io
import os
import shutil
import struct
import sys
from collections.abc import Iterable
from pathlib import Path
from types import TracebackType
from typing import Any, NamedTuple, Self

import mne
import numpy as np
from mne.io.constants import FIFF

from opmlive.core.annotations import Annotation
from opmlive.core.arrays import Floats
from opmlive.files.fif_tags import TAG_BYTES, int_tag, saved_bytes, tag_bytes, tags

SPLIT_BYTES = 2_000_000_000  # FIF addresses 2 GiB
_CACHED_BYTES = 1 << 26  # written before the system is told that it need not keep them in memory
_SPARE_BYTES = 1 << 15  # before the samples, so that the header can grow without moving them


class _Part(NamedTuple):
    path: Path  # until the file is whole
    first_sample: int
    header_bytes: int


class FifWriter:
    """Writes `path`, and NAME-1.fif and so on beyond 2 GB. After an exception it leaves no file behind.

    Bad channels and annotations are often known only after the last sample. So `info` and `annotations` may be
    changed until the writer is left.
    """

    def __init__(self, path: Path, info: Any, first_sample: int = 0, annotations: Iterable[Annotation] = ()) -> None:
        self.info = info
        self.annotations = list(annotations)
        self.samples = 0
        self._path, self._first_sample = path, first_sample
        self._parts: list[_Part] = []
        self._cached = 0
        self._open_part()

    def write(self, data: Floats) -> None:
        """Append samples (samples, channels)."""
        buffer = data.astype(">f4", order="C")
        if self._file.tell() + buffer.nbytes > SPLIT_BYTES + _SPARE_BYTES:
            self._close_part(more=True)
            self._open_part()
        self._file.write(struct.pack(">iiii", FIFF.FIFF_DATA_BUFFER, FIFF.FIFFT_FLOAT, buffer.nbytes, 0))
        self._file.write(buffer.data)
        self.samples += len(data)
        self._cached += buffer.nbytes
        if self._cached > _CACHED_BYTES and sys.platform == "linux":
            os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            self._cached = 0

    def pause_until(self, sample: int) -> None:
        """Write zeros up to this sample, as MNE has them in a pause."""
        while self.samples < sample:
            self.write(np.zeros((min(sample - self.samples, 1000), self.info["nchan"])))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, trace: TracebackType | None) -> None:
        try:
            if kind is None:
                self._close_part(more=False)
                for part in self._parts:
                    self._renew_header(part)
                for index, part in enumerate(self._parts):
                    part.path.replace(self._name(index))
        finally:
            self._file.raw.close()  # not the buffer: flushing it would fail again on a full disk
            for part in self._parts:
                part.path.unlink(missing_ok=True)

    def _name(self, index: int) -> Path:
        return self._path.with_stem(f"{self._path.stem}-{index}") if index else self._path

    def _header(self, first_sample: int, least_bytes: int = 0) -> bytes:
        """All that comes before the first buffer, padded to a length."""
        stub = mne.io.RawArray(np.zeros((self.info["nchan"], 1)), self.info, first_sample, verbose="error")
        saved = saved_bytes(stub, annotation_fields(self.annotations, self._first_sample / self.info["sfreq"]))
        end = next(tag.start - TAG_BYTES for tag in tags(io.BytesIO(saved)) if tag.kind == FIFF.FIFF_DATA_BUFFER)
        samples_begin = saved.rindex(int_tag(FIFF.FIFF_BLOCK_START, FIFF.FIFFB_RAW_DATA), 0, end)
        padding = tag_bytes(FIFF.FIFF_NOP, FIFF.FIFFT_BYTE, bytes(max(least_bytes - end - TAG_BYTES, 0)))
        return saved[:samples_begin] + padding + saved[samples_begin:end]

    def _open_part(self) -> None:
        first_sample = self._first_sample + self.samples
        header = self._header(first_sample)
        part = _Part(self._name(len(self._parts)).with_suffix(".part"), first_sample, len(header) + _SPARE_BYTES)
        self._parts.append(part)
        self._file = part.path.open("wb")
        self._file.seek(part.header_bytes)

    def _renew_header(self, part: _Part) -> None:
        header = self._header(part.first_sample, part.header_bytes)
        if len(header) == part.header_bytes:
            with part.path.open("r+b") as file:
                file.write(header)
            return
        longer = part.path.with_suffix(".longer")
        try:
            with part.path.open("rb") as old, longer.open("wb") as new:
                new.write(header)
                old.seek(part.header_bytes)
                shutil.copyfileobj(old, new)
            longer.replace(part.path)
        finally:
            longer.unlink(missing_ok=True)

    def _close_part(self, more: bool) -> None:
        ending = [int_tag(FIFF.FIFF_BLOCK_END, FIFF.FIFFB_RAW_DATA)]
        if more:
            ending += [
                int_tag(FIFF.FIFF_BLOCK_START, FIFF.FIFFB_REF),
                int_tag(FIFF.FIFF_REF_ROLE, FIFF.FIFFV_ROLE_NEXT_FILE),
                int_tag(FIFF.FIFF_REF_FILE_NUM, len(self._parts)),
                int_tag(FIFF.FIFF_BLOCK_END, FIFF.FIFFB_REF),
            ]
        ending.append(int_tag(FIFF.FIFF_BLOCK_END, FIFF.FIFFB_MEAS))
        ending.append(tag_bytes(FIFF.FIFF_NOP, FIFF.FIFFT_VOID, b"", last=True))
        self._file.write(b"".join(ending))
        self._file.close()


def annotation_fields(annotations: list[Annotation], first_time: float) -> dict[str, list[Any]]:
    """The arguments of `raw.annotations.append`, for a Raw whose first sample is at `first_time` seconds."""
    if not annotations:
        return {}
    return {
        "onset": [first_time + annotation.onset for annotation in annotations],
        "duration": [annotation.duration for annotation in annotations],
        "description": [annotation.text for annotation in annotations],
        "ch_names": [annotation.channels for annotation in annotations],
        "extras": [dict(annotation.extras) for annotation in annotations],
    }

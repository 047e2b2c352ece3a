"""The chunks of an XDF file (github.com/sccn/xdf), and the samples in them."""

import gzip
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError
from opmlive.files.xdf_writer import MAGIC, SAMPLES

VALUE_TYPES = {"float32": "<f4", "double64": "<f8", "int8": "i1", "int16": "<i2", "int32": "<i4", "int64": "<i8"}
COUNT_BYTES = 9  # the most that a chunk's number of samples takes
_STAMP = 8  # bytes
_LONGEST = 1 << 31  # bytes of a chunk: a greater length can only be damage


class XdfChunk(NamedTuple):
    tag: int
    stream: int
    content: bytes


class ChunkFile:
    """Only ever reads forwards, so that a compressed file is as good as a plain one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.is_cut = False  # known once the file has been read through

    def read(self, wanted: Callable[[int, int], int | None]) -> Iterator[XdfChunk]:
        """`wanted` says by tag and stream how many bytes of a chunk to read: None for all.

        Of a chunk that is cut, only samples are given.
        """
        compressed = self._path.suffix.lower() in (".xdfz", ".gz")
        end = np.inf if compressed else self._path.stat().st_size
        with gzip.open(self._path) if compressed else self._path.open("rb") as file:
            if file.read(4) != MAGIC:
                raise OpmliveError(f"{self._path} is not an XDF file. Check the path.")
            try:
                while width := file.read(1):
                    length = int.from_bytes(file.read(width[0]), "little") - 6
                    head = file.read(6)
                    if width[0] not in (1, 4, 8) or len(head) < 6 or not 0 <= length < _LONGEST:
                        raise EOFError
                    tag, stream = struct.unpack("<HI", head)
                    most, following = wanted(tag, stream), file.tell() + length
                    content = file.read(length if most is None else min(most, length))
                    self.is_cut |= following > end or file.seek(following) < following
                    whole = following <= end and file.tell() == following
                    if most != 0 and (whole or tag == SAMPLES):
                        yield XdfChunk(tag, stream, content)
                    if not whole:
                        return
            except EOFError:
                self.is_cut = True


def read_count(content: bytes, at: int = 0) -> tuple[int, int]:
    """A variable-length integer, and where the next field starts. Raises IndexError if it is cut."""
    width = content[at]
    if width not in (1, 4, 8) or at + 1 + width > len(content):
        raise IndexError(at)
    return int.from_bytes(content[at + 1 : at + 1 + width], "little"), at + 1 + width


def numbers(content: bytes, row: np.dtype, period: float, last_time: float) -> tuple[Floats, Floats]:
    """The whole samples of a chunk, each of type `row`, and their times. An omitted time follows the one before."""
    try:
        count, start = read_count(content)
    except IndexError:
        count, start = 0, len(content)
    stamped = np.dtype([("stamp_bytes", "u1"), ("time", "<f8"), ("values", row)])
    if len(content) - start == count * stamped.itemsize:
        samples = np.frombuffer(content, stamped, offset=start)
        return samples["values"], samples["time"]

    times, rows = [], []
    while start < len(content) and start + 1 + content[start] + row.itemsize <= len(content):
        first = start + 1 + content[start]
        last_time = struct.unpack_from("<d", content, start + 1)[0] if content[start] == _STAMP else last_time + period
        start = first + row.itemsize
        times.append(last_time)
        rows.append(content[first:start])
    return np.frombuffer(b"".join(rows), row), np.array(times)


def strings(content: bytes, channels: int, period: float, last_time: float) -> Iterator[tuple[float, str]]:
    """The time and the text of each whole sample in a chunk."""
    return ((time, " ".join(values)) for time, values in string_samples(content, channels, period, last_time))


def string_samples(content: bytes, channels: int, period: float, last_time: float) -> Iterator[tuple[float, list[str]]]:
    """The time of each whole sample in a chunk, and each channel's text."""
    try:
        count, at = read_count(content)
        for _ in range(count):
            last_time = struct.unpack_from("<d", content, at + 1)[0] if content[at] else last_time + period
            at += 1 + content[at]
            values = []
            for _ in range(channels):
                length, at = read_count(content, at)
                values.append(content[at : at + length].decode(errors="replace"))
                at += length
            if at <= len(content):
                yield last_time, values
    except (IndexError, struct.error):  # the file was cut here
        return

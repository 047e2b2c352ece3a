"""Append-only XDF (github.com/sccn/xdf): a file is whole after every chunk."""

import os
import struct
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.transport.description import add_fields

MAGIC = b"XDF:"
FILE_HEADER, STREAM_HEADER, SAMPLES, CLOCK_OFFSET, STREAM_FOOTER = 1, 2, 3, 4, 6
CHAIN_RECORD = 0x4F50  # opmlive's own tag. Readers of XDF pass over the tags that they do not know.


def sample_layout(value_type: str, channels: int) -> np.dtype:
    """One stored sample that has its own timestamp."""
    return np.dtype([("stamp_bytes", "u1"), ("time", "<f8"), ("values", value_type, (channels,))])


def _count(value: int) -> bytes:
    return struct.pack("<BI", 4, value)


def _xml(element: Element) -> bytes:
    return b'<?xml version="1.0"?>' + tostring(element, encoding="unicode").encode()


class XdfWriter:
    """Raises FileExistsError rather than overwrite, and OSError when a write fails.

    With `after_streams`, the file exists and has so many streams, and more are added at its end.
    """

    def __init__(self, path: Path, after_streams: int = 0) -> None:
        self._file = path.open("r+b" if after_streams else "xb", buffering=0)
        self._spans: dict[int, list[float]] = {}  # first time, last time and sample count of each stream
        self.size, self._after_streams = self._file.seek(0, os.SEEK_END), after_streams
        if after_streams:
            return
        try:
            self._append(MAGIC)
            self._chunk(FILE_HEADER, _xml(add_fields(Element("info"), {"version": "1.0"})))
        except OSError:
            self._file.close()
            with suppress(OSError):
                path.unlink()
            raise

    def add_stream(self, header: Element) -> int:
        """Declare a stream by its <info> element, and get its number."""
        stream = self._after_streams + len(self._spans) + 1
        self._chunk(STREAM_HEADER, struct.pack("<I", stream), _xml(header))
        self._spans[stream] = [0.0, 0.0, 0]
        return stream

    def write_samples(self, stream: int, data: Floats, times: Floats) -> None:
        samples = np.empty(len(times), sample_layout("<f4", data.shape[1]))
        samples["stamp_bytes"], samples["time"], samples["values"] = 8, times, data
        self._samples(stream, times[0], times[-1], len(times), samples.tobytes())

    def write_marker(self, stream: int, values: Sequence[str], time: float) -> None:
        encoded = [value.encode(errors="replace") for value in values]
        content = struct.pack("<Bd", 8, time) + b"".join(_count(len(value)) + value for value in encoded)
        self._samples(stream, time, time, 1, content)

    def write_record(self, content: bytes) -> None:
        """A `ChainRecord`. It belongs to the first stream."""
        self._chunk(CHAIN_RECORD, struct.pack("<I", 1), content)

    def sync(self) -> None:
        """Wait until the disk has everything, so that it survives a power cut."""
        if sys.platform == "darwin":  # its fsync leaves the data in the drive's own cache
            import fcntl

            with suppress(OSError):  # network and FAT volumes refuse; a real fault shows again below
                fcntl.fcntl(self._file.fileno(), fcntl.F_FULLFSYNC)
                return
        os.fsync(self._file.fileno())

    def close(self) -> None:
        try:
            for stream, (first, last, count) in self._spans.items():
                fields = {"first_timestamp": first, "last_timestamp": last, "sample_count": count}
                self._chunk(STREAM_FOOTER, struct.pack("<I", stream), _xml(add_fields(Element("info"), fields)))
            self.sync()
        finally:
            self._file.close()

    def _samples(self, stream: int, first: float, last: float, count: int, content: bytes) -> None:
        span = self._spans[stream]
        if not span[2]:
            span[0] = float(first)
            # Timestamps are on this machine's clock already. Saying so keeps pyxdf from warning.
            self._chunk(CLOCK_OFFSET, struct.pack("<Idd", stream, first, 0.0))
        self._chunk(SAMPLES, struct.pack("<I", stream), _count(count), content)
        span[1:] = float(last), span[2] + count

    def _chunk(self, tag: int, *parts: bytes) -> None:
        self._append(b"".join([_count(2 + sum(map(len, parts))), struct.pack("<H", tag), *parts]))

    def _append(self, content: bytes) -> None:
        rest = memoryview(content)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError:
            self._file.truncate(self.size)  # a full disk must not leave half a chunk
            self._file.seek(self.size)
            raise
        self.size += len(content)

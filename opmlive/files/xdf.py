"""XDF recordings, opmlive's own or LabRecorder's. pyxdf loads a file whole; this reads it chunk by chunk."""

import struct
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError
from opmlive.files.reader import Recording
from opmlive.files.xdf_writer import CLOCK_OFFSET, MAGIC, SAMPLES, STREAM_HEADER, sample_layout
from opmlive.transport.description import parse

VERSION = 1  # of what opmlive puts in its own recordings
_TYPES = {"float32": "<f4", "double64": "<f8", "int8": "i1", "int16": "<i2", "int32": "<i4", "int64": "<i8"}


def _count(content: bytes, at: int) -> tuple[int, int]:
    """A variable-length integer, and where the next field starts."""
    width = content[at]
    if width not in (1, 4, 8) or at + 1 + width > len(content):
        raise IndexError(at)
    return int.from_bytes(content[at + 1 : at + 1 + width], "little"), at + 1 + width


class Reader(Recording):
    format = "XDF"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._headers: dict[int, Element] = {}
        self._offsets: dict[int, list[float]] = defaultdict(list)
        self._cut = False
        counts: dict[int, int] = defaultdict(int)
        for tag, stream, content in self._scan(lambda tag, _: 9 if tag == SAMPLES else None):
            if tag == STREAM_HEADER:
                self._headers[stream] = fromstring(content.decode(errors="replace"))
            elif tag == CLOCK_OFFSET and len(content) == 16:
                self._offsets[stream].append(struct.unpack("<dd", content)[1])
            elif tag == SAMPLES and not self._cut:
                counts[stream] += _count(content, 0)[0]
        self._stream = self._choose()
        header = self._headers[self._stream]
        if int(header.findtext("desc/opmlive/recording") or VERSION) > VERSION:
            raise OpmliveError(f"{path} was recorded by a newer opmlive. Upgrade this one.")
        self.session = header.findtext("desc/opmlive/session")
        self.started = header.findtext("desc/opmlive/started")
        self.info, self._scales, self.notes = parse(header)
        self.samples = counts[self._stream]
        if self._cut:
            self.samples = sum(len(data) for data, _ in self._numbers(self._stream))
            self._note_truncation()

    def _choose(self) -> int:
        """The raw stream if the file has one of ours, else the regular stream with most magnetometers."""
        ranked, problems = [], []
        for stream, header in self._headers.items():
            if header.findtext("channel_format") in _TYPES and float(header.findtext("nominal_srate") or 0):
                try:
                    mags = len(parse(header)[0].columns("mag"))
                except OpmliveError as error:
                    problems.append(str(error))
                else:
                    ranked.append((bool(mags), (header.findtext("name") or "").endswith("-raw"), mags, stream))
        if not ranked or (problems and not max(ranked)[0]):
            raise OpmliveError(f"{self.path} holds no usable stream of samples. {' '.join(problems)}".strip())
        return max(ranked)[-1]

    def _scan(self, wanted: Callable[[int, int], int | None]) -> Iterator[tuple[int, int, bytes]]:
        """Tag, stream and content. `wanted` says how many bytes of a chunk to read: None for all."""
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            if file.read(4) != MAGIC:
                raise OpmliveError(f"{self.path} is not an XDF file. Check the path.")
            position = 4
            while position < size:
                head = file.read(15)
                try:
                    length, at = _count(head, 0)
                    tag, stream = struct.unpack_from("<HI", head, at)
                except (IndexError, struct.error):
                    self._cut = True
                    return
                file.seek(position + at + 6)
                position += at + length
                self._cut |= position > size
                available = max(min(position, size) - file.tell(), 0)
                most = wanted(tag, stream)
                if most != 0 and (position <= size or tag == SAMPLES):
                    yield tag, stream, file.read(available if most is None else min(most, available))
                file.seek(min(position, size))

    def _contents(self, stream: int) -> Iterator[bytes]:
        return (content for *_, content in self._scan(lambda *found: None if found == (SAMPLES, stream) else 0))

    def _numbers(self, stream: int) -> Iterator[tuple[Floats, Floats]]:
        header = self._headers[stream]
        layout = sample_layout(_TYPES[header.findtext("channel_format", "")], int(header.findtext("channel_count", "")))
        rate = float(header.findtext("nominal_srate") or 0)
        time = 0.0
        for content in self._contents(stream):
            try:
                count, at = _count(content, 0)
            except IndexError:
                return
            if len(content) - at == count * layout.itemsize:
                samples = np.frombuffer(content, layout, offset=at)
            else:  # some timestamps are left to be deduced, or the chunk is cut
                rows = []
                while at < len(content) and (end := at + layout.itemsize - 8 + content[at]) <= len(content):
                    time = struct.unpack_from("<d", content, at + 1)[0] if content[at] else time + (rate and 1 / rate)
                    rows.append(struct.pack("<Bd", 8, time) + content[at + 1 + content[at] : end])
                    at = end
                samples = np.frombuffer(b"".join(rows), layout)
            if len(samples):
                time = float(samples["time"][-1])
                yield samples["values"], samples["time"]

    def _read(self) -> Iterator[tuple[Floats, Floats]]:
        pending: list[tuple[Floats, Floats]] = []
        blocks = self._numbers(self._stream)
        while True:
            if block := next(blocks, None):
                pending.append(block)
            if pending and (not block or sum(len(times) for _, times in pending) >= self.block_size):
                data, times = (np.concatenate(part) for part in zip(*pending, strict=True))
                yield data * self._scales, times
                pending = []
            if not block:
                return

    def markers(self) -> dict[str, list[tuple[float, str]]]:
        """Time and text of the samples of every irregular stream, on the clock of the main stream."""
        found: dict[str, list[tuple[float, str]]] = {}
        for stream, header in self._headers.items():
            if header.findtext("channel_format") == "string":
                marks = list(self._strings(stream, int(header.findtext("channel_count", "1"))))
            elif not float(header.findtext("nominal_srate") or 0):
                blocks = (zip(times, data, strict=True) for data, times in self._numbers(stream))
                marks = [(time, " ".join(f"{x:g}" for x in row)) for block in blocks for time, row in block]
            else:
                continue
            shift = np.median(self._offsets[stream] or [0]) - np.median(self._offsets[self._stream] or [0])
            found.setdefault(header.findtext("name", ""), []).extend((float(t + shift), text) for t, text in marks)
        return found

    def _strings(self, stream: int, channels: int) -> Iterator[tuple[float, str]]:
        time = 0.0
        for content in self._contents(stream):
            try:
                count, at = _count(content, 0)
                for _ in range(count):
                    time = struct.unpack_from("<d", content, at + 1)[0] if content[at] else time
                    at += 1 + content[at]
                    values = []
                    for _ in range(channels):
                        length, at = _count(content, at)
                        values.append(content[at : at + length].decode(errors="replace"))
                        at += length
                    if at <= len(content):
                        yield time, " ".join(values)
            except (IndexError, struct.error):  # the file was cut here
                return

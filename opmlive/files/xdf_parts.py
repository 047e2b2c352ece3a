"""A run that the disk broke into several XDF files: how its parts are described, and joining them."""

import json
import shlex
import subprocess
import sys
from collections.abc import Sequence
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from opmlive.core.errors import OpmliveError, reading
from opmlive.files.output import replacing
from opmlive.files.xdf import VERSION
from opmlive.files.xdf_chunks import ChunkFile, numbers, string_samples
from opmlive.files.xdf_writer import CHAIN_RECORD, SAMPLES, STREAM_HEADER, XdfWriter

_FACTS = "desc/opmlive/"


class RunPart(NamedTuple):
    path: Path
    first: int  # how many of the run's samples come before it
    samples: int


def describe_parts(parts: Sequence[RunPart]) -> str:
    """What each part holds, and the command that joins them."""
    holdings = (
        f"{path} has samples {first + 1} to {first + samples}" if samples else f"{path} has no samples"
        for path, first, samples in parts
    )
    whole = f"{parts[0].path.stem}_whole.xdf"
    words = ["opmlive", "join", *(str(part.path.absolute()) for part in parts), "--out", whole]
    command = subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
    return f"{'; '.join(holdings)}. Join them, in a folder that has room, with: {command}"


class _Survey(NamedTuple):
    path: Path
    headers: dict[int, Element]  # by the stream's number in this file
    raw: Element
    samples: int
    span: tuple[float, float]  # of the raw stream's timestamps

    def fact(self, name: str) -> str:
        return self.raw.findtext(_FACTS + name) or ""

    @property
    def run(self) -> tuple[object, ...]:
        """What all parts of one run share."""
        labels = [label.text for label in self.raw.iterfind("desc/channels/channel/label")]
        return self.raw.findtext("name"), labels, *map(self.fact, ("started", "label", "session"))


def join_parts(paths: Sequence[Path], out: Path) -> tuple[int, list[str]]:
    """Write the parts of one run, given in any order, as one file. Returns its samples, and notes on any missing."""
    parts = sorted(map(_survey, paths), key=lambda part: (int(part.fact("samples_before") or 0), part.span))
    notes = _check(parts)
    streams: dict[tuple[str | None, ...], int] = {}
    with replacing(out) as partial, closing(XdfWriter(partial)) as writer:
        for part in parts:
            _copy(part, writer, streams, keeps_start=part is parts[0])
    return sum(part.samples for part in parts), notes


def _survey(path: Path) -> _Survey:
    headers, raw_number, samples, first, last = {}, None, 0, np.inf, -np.inf
    with reading(path, "a part of a run"):
        for tag, number, content in ChunkFile(path).read(lambda tag, _: None if tag in (STREAM_HEADER, SAMPLES) else 0):
            if tag == STREAM_HEADER:
                headers[number] = fromstring(content)
                if raw_number is None and headers[number].findtext(_FACTS + "started"):
                    raw_number = number
            elif number == raw_number and len(times := _numbers(content, headers[number])[1]):
                samples, first, last = samples + len(times), min(first, times[0]), times[-1]
        if raw_number is None:
            raise OpmliveError(f"{path} was not recorded by opmlive. Name only the parts of one run.")
        if int(headers[raw_number].findtext(_FACTS + "recording") or VERSION) > VERSION:
            raise OpmliveError(f"{path} was recorded by a newer opmlive. Upgrade this one.")
    return _Survey(path, headers, headers[raw_number], samples, (first, last))


def _check(parts: Sequence[_Survey]) -> list[str]:
    for earlier, later in pairwise(parts):
        if earlier.run != later.run:
            raise OpmliveError(
                f"{earlier.path} and {later.path} are not parts of one run: they began at {earlier.fact('started')} "
                f"and {later.fact('started')}. To combine different runs, use `opmlive merge`."
            )
        if later.span[0] <= earlier.span[1]:
            raise OpmliveError(f"{earlier.path} and {later.path} hold the same samples. Name each part once.")
    notes, reached = [], 0
    for part in parts:
        first = int(part.fact("samples_before") or reached)
        if first > reached:
            notes.append(f"Samples {reached + 1} to {first} are in none of these files. Is a part missing?")
        reached = first + part.samples
    return notes


def _numbers(content: bytes, header: Element) -> tuple[np.ndarray, np.ndarray]:
    """opmlive writes numbers as float32, each sample with its own timestamp."""
    return numbers(content, np.dtype(("<f4", (int(header.findtext("channel_count") or 0),))), 0.0, 0.0)


def _copy(part: _Survey, writer: XdfWriter, streams: dict[tuple[str | None, ...], int], keeps_start: bool) -> None:
    """Streams of one name and shape become one. Each part opens with the event `run_started`; the run needs one."""
    numbering = {}
    for number, header in part.headers.items():
        key = tuple(map(header.findtext, ("name", "channel_format", "channel_count")))
        if key not in streams:
            streams[key] = writer.add_stream(header)
        numbering[number] = streams[key]
    own_events = (part.raw.findtext("name") or "").removesuffix("raw") + "events"
    for tag, number, content in ChunkFile(part.path).read(lambda tag, _: None if tag in (SAMPLES, CHAIN_RECORD) else 0):
        if tag == CHAIN_RECORD:
            writer.write_record(content)
            continue
        header = part.headers[number]
        if header.findtext("channel_format") != "string":
            data, times = _numbers(content, header)
            if len(times):
                writer.write_samples(numbering[number], data, times)
            continue
        for time, values in string_samples(content, int(header.findtext("channel_count") or 1), 0.0, 0.0):
            if keeps_start or header.findtext("name") != own_events or json.loads(values[0])["kind"] != "run_started":
                writer.write_marker(numbering[number], values, time)

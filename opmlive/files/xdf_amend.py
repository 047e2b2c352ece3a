"""Corrections to a run that has ended. They are appended to its file, where no byte that was there changes."""

import json
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import fromstring

import numpy as np

from opmlive.core.errors import OpmliveError, reading
from opmlive.core.events import Event
from opmlive.files.xdf_chunks import ChunkFile, numbers
from opmlive.files.xdf_writer import SAMPLES, STREAM_FOOTER, STREAM_HEADER, XdfWriter
from opmlive.transport.description import marker_header

MOST_CODE = 40  # characters of a participant's code


class RunFile(NamedTuple):
    session: str  # its name
    streams: int
    last_time: float  # of the last sample, or 0 without any
    is_closed: bool  # or else it is being written, or its service was killed


def amendment(participant: str, was: str) -> Event:
    """The event that corrects a run's participant, less its time. A run's last one overrules its header."""
    if len(participant) > MOST_CODE or not participant.isprintable():
        raise OpmliveError(f"A participant's code is one line of up to {MOST_CODE} characters. Shorten it.")
    message = f"The run's participant is {participant or 'nobody'}" + (f", not {was}." if was else ".")
    return {"kind": "amended", "level": "info", "message": message, "participant": participant}


def examine(path: Path) -> RunFile:
    """Raises `OpmliveError` for a file to which nothing can be added safely."""
    file, raw, streams, blocks, is_closed = ChunkFile(path), None, 0, 0, False
    with reading(path, "an XDF recording"):
        for tag, stream, content in file.read(
            lambda tag, _: {STREAM_HEADER: None, SAMPLES: 1, STREAM_FOOTER: 1}.get(tag, 0)
        ):
            if tag == STREAM_HEADER and stream == 1:
                raw = fromstring(content.decode(errors="replace"))
            streams, blocks = max(streams, stream), blocks + ((tag, stream) == (SAMPLES, 1))
            is_closed |= tag == STREAM_FOOTER
        if raw is None or raw.find("desc/opmlive/recording") is None or path.suffix.lower() != ".xdf":
            raise OpmliveError(
                f"{path} is not a run as opmlive wrote it. Name its participant with `export --subject`."
            )
        if file.is_cut:
            raise OpmliveError(f"{path} ends within a chunk, so nothing can follow. Use `export --subject` instead.")
        left, last_time = iter(range(blocks - 1, -1, -1)), 0.0
        row = np.dtype(("<f4", (int(raw.findtext("channel_count") or 0),)))
        for last in file.read(lambda *found: None if found == (SAMPLES, 1) and next(left, 1) == 0 else 0):
            last_time = float(numbers(last.content, row, 0.0, 0.0)[1][-1])
    return RunFile((raw.findtext("name") or "").removesuffix("-raw"), streams, last_time, is_closed)


def append_event(path: Path, event: Event) -> None:
    """Add `event` at the run's last sample, as a stream of its own. Nothing else may be writing to the file."""
    found = examine(path)
    try:
        writer = XdfWriter(path, after_streams=found.streams)
        try:
            stream = writer.add_stream(marker_header(f"{found.session}-later-events", 1))
            writer.write_marker(stream, [json.dumps({**event, "time": found.last_time})], found.last_time)
        finally:
            writer.close()
    except OSError as error:
        raise OpmliveError(f"{path} cannot be added to ({error.strerror}). Make it writable, and try again.") from error

"""A few seconds of samples, from a recording, a running session or the source itself."""

import time
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.driver import Driver, SourceEnded
from opmlive.files.recordings import open_recording
from opmlive.session.drivers import make_context, raw_stream_driver
from opmlive.session.schema import Session
from opmlive.session.setup import Setup
from opmlive.transport import lsl


def excerpt(session: Session, path: Path | None, seconds: float) -> tuple[SourceInfo, Floats]:
    """The source, and its raw samples (n, channels) without a gap."""
    if path:
        recording = open_recording(path)
        return recording.info, longest_stretch(recording.chunks(), seconds * recording.info.sfreq)
    lsl.configure(session.tables.lsl.scope)
    if lsl.resolve(f"{session.name}-raw", timeout=1.0):
        return from_raw_stream(session, seconds)
    return _listen(Setup(session).make_driver(), seconds)


def from_raw_stream(session: Session, seconds: float) -> tuple[SourceInfo, Floats]:
    lsl.configure(session.tables.lsl.scope)
    return _listen(raw_stream_driver(session.name, make_context(lambda: Setup(session))), seconds)


def _listen(driver: Driver, seconds: float) -> tuple[SourceInfo, Floats]:
    with closing(driver):
        source = driver.open()
        return source, longest_stretch(_live(driver, seconds + 5), seconds * source.sfreq)


def _live(driver: Driver, seconds: float) -> Iterator[Chunk]:
    deadline = time.monotonic() + seconds
    with suppress(SourceEnded):
        while time.monotonic() < deadline:
            chunk = driver.read(0.1)
            if chunk is not None:
                yield chunk


def longest_stretch(chunks: Iterator[Chunk], samples: float) -> Floats:
    """The first stretch without a gap that has so many samples, or else the longest."""
    best: list[Floats] = []
    stretch, length, longest = best, 0, 0
    for chunk in chunks:
        if chunk.lost:
            stretch, length = [], 0
        stretch.append(chunk.data)
        length += len(chunk)
        if length > longest:
            best, longest = stretch, length
        if length >= samples:
            break
    if not best:
        raise OpmliveError("The source delivered no samples. Check that it is running.")
    return np.concatenate(best)[: round(samples)]

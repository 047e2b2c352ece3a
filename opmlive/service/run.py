"""Runs on disk: one XDF file each, written by a thread of its own."""

import datetime
import errno
import json
import re
import shutil
import threading
from collections import deque
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Event, Report
from opmlive.core.stream import Stream
from opmlive.files.xdf import VERSION
from opmlive.files.xdf_writer import XdfWriter
from opmlive.transport.description import header, marker_header

_FLUSH = 0.1  # s between writes: what a kill can cost
_MOST_QUEUED = 512e6  # bytes that may wait for a slow disk
_MOST_MARKERS = 100_000
_LOW_DISK_SECONDS, _LOW_DISK_BYTES = 1800, 500e6


class DiskFull(OpmliveError):
    """Unlike a wrong folder, this is no reason to keep a session from starting."""


def disk_state(directory: Path, bytes_per_second: float) -> dict[str, Any]:
    """Free bytes where recordings go, how long they last, and whether that is little."""
    existing = next(folder for folder in (directory, *directory.parents) if folder.exists())
    free = shutil.disk_usage(existing).free
    seconds = free / bytes_per_second
    return {"free_bytes": free, "free_seconds": seconds, "low": seconds < _LOW_DISK_SECONDS or free < _LOW_DISK_BYTES}


def data_rate(info: SourceInfo) -> float:
    """Bytes a second on disk."""
    return (4 * len(info.channels) + 9) * info.sfreq


class Run:
    """One recording. `add` and `mark` only queue, so a slow or full disk never holds up the streams."""

    def __init__(self, directory: Path, name: str, label: str, info: SourceInfo, session: str, report: Report) -> None:
        self._name, self._report = name, report
        self.label = label
        self.samples = 0
        self.failed = False
        self._chunks: deque[Chunk] = deque()
        self._markers: deque[tuple[str, list[str], float]] = deque(maxlen=_MOST_MARKERS)
        self._marker_streams: dict[tuple[str, int], int] = {}
        self._most_queued = _MOST_QUEUED / (4 * len(info.channels) + 8)
        self._accepted = self._dropped = self._dropped_told = 0
        started = datetime.datetime.now().astimezone().isoformat(timespec="seconds")
        raw = header(f"{name}-raw", Stream(info, facts={"recording": VERSION, "started": started, "session": session}))
        try:
            self.path, self._writer = _create(directory, name, label)
            self._raw = self._writer.add_stream(raw)
        except OSError as error:
            raise (DiskFull if error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT) else OpmliveError)(
                f"No recording can be made in {directory} ({error.strerror}). Free some space, or set "
                "record.directory to a folder that can be written."
            ) from error
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._write_until_closed, name="recorder")
        self._thread.start()

    def add(self, chunk: Chunk) -> None:
        if self._accepted - self.samples > self._most_queued:
            self._dropped += len(chunk.times)
        elif not self.failed:
            self._accepted += len(chunk.times)
            self._chunks.append(chunk)

    def mark(self, stream: str, values: list[str], time: float) -> None:
        self._markers.append((stream, values, time))

    def note(self, event: Event) -> None:
        self.mark(f"{self._name}-events", [json.dumps(event)], event["time"])

    def close(self) -> None:
        """Write what is queued and finish the file."""
        self._closing.set()
        self._thread.join()

    def _write_until_closed(self) -> None:
        try:
            try:
                while not self._closing.wait(_FLUSH):
                    self._write()
                    self._writer.sync()
                self._write()
            finally:
                self._writer.close()
        except OSError as error:
            self.failed = True
            self._chunks.clear()
            self._report(
                "recording_failed",
                f"RECORDING STOPPED: {self.path.name} cannot be written ({error.strerror}). Its first {self.samples} "
                "samples are safe and the streams go on. Free some space, then start a new run.",
                "error",
                file=str(self.path),
            )

    def _write(self) -> None:
        if chunks := [self._chunks.popleft() for _ in range(len(self._chunks))]:
            times = np.concatenate([chunk.times for chunk in chunks])
            self._writer.write_samples(self._raw, np.concatenate([chunk.data for chunk in chunks]), times)
            self.samples += len(times)
        if (dropped := self._dropped - self._dropped_told) > 0:
            self._dropped_told += dropped
            message = f"The disk is too slow: {dropped} samples are missing from the recording."
            self._report("recording_gap", message, "error", samples=dropped)
        for _ in range(len(self._markers)):
            name, values, time = self._markers.popleft()
            if (stream := (name, len(values))) not in self._marker_streams:
                self._marker_streams[stream] = self._writer.add_stream(marker_header(name, len(values)))
            self._writer.write_marker(self._marker_streams[stream], values, time)


def _create(directory: Path, name: str, label: str) -> tuple[Path, XdfWriter]:
    directory.mkdir(parents=True, exist_ok=True)
    numbers = (re.match(re.escape(name) + r"_run-(\d+)", path.name) for path in directory.iterdir())
    suffix = "_" + re.sub(r"[^\w-]+", "-", label) if label else ""
    for number in count(max((int(match[1]) for match in numbers if match), default=0) + 1):
        path = directory / f"{name}_run-{number:03}{suffix}.xdf"
        try:
            return path, XdfWriter(path)
        except FileExistsError:
            continue
    raise AssertionError("count() has no end")

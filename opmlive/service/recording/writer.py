"""Runs on disk: one XDF file each, written by a thread of its own."""

import datetime
import errno
import json
import shutil
import threading
import time
import uuid
from collections import deque
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pylsl import local_clock

from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.events import Event, Report, log
from opmlive.core.markers import marker_of
from opmlive.core.stream import Stream
from opmlive.files.xdf import VERSION
from opmlive.files.xdf_parts import RunPart, describe_parts
from opmlive.files.xdf_writer import XdfWriter
from opmlive.geometry.cache import cache_directory
from opmlive.service.recording import names
from opmlive.service.recording.catalog import ListedRun
from opmlive.service.recording.sent import SentOutputs
from opmlive.service.recording.tally import EventTally
from opmlive.transport.description import header, marker_header

_FLUSH = 0.1  # s between writes: what a kill can cost
_RETRY = 0.5  # s between tries while the disk fails
_TRIES_PER_FILE = 3  # after which a file counts as broken, unless it only lacks space
_MOST_QUEUED = 512e6  # bytes that may wait for a slow or failing disk
_MOST_MARKERS = 100_000
_LOW_DISK_SECONDS, _LOW_DISK_BYTES = 1800, 500e6


def lacks_space(error: Exception) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


def cause_of(error: Exception) -> str:
    return error.strerror if isinstance(error, OSError) and error.strerror else repr(error)


def disk_state(directory: Path, bytes_per_second: float) -> dict[str, Any]:
    """Free bytes where recordings go, how long they last, and whether that is little."""
    existing = next(folder for folder in (directory, *directory.parents) if folder.exists())
    free = shutil.disk_usage(existing).free
    seconds = free / bytes_per_second
    return {"free_bytes": free, "free_seconds": seconds, "low": seconds < _LOW_DISK_SECONDS or free < _LOW_DISK_BYTES}


def data_rate(info: SourceInfo) -> float:
    """Bytes a second on disk."""
    return (4 * len(info.channels) + 9) * info.sfreq


class RunWriter:
    """One recording. Only its own thread touches the disk, so a slow or full one never holds up the streams.

    What cannot be written stays in memory and is tried again. `state` holds the details of the event `run_started`.
    `after` is the run before this one, whose file must get the lower number.
    """

    def __init__(
        self,
        directory: Path,
        name: str,
        label: str,
        info: SourceInfo,
        session: str,
        report: Report,
        participant: str = "",
        state: Mapping[str, Any] | None = None,
        after: "RunWriter | None" = None,
    ) -> None:
        self.label, self.participant, self.info = label, participant, info
        self.id = uuid.uuid4().hex[:12]  # known before the file is, and never used again, as a number may be
        self.path: Path | None = None  # until the file exists
        self.samples = 0  # on disk
        self.sent = SentOutputs(name)
        self.tally = EventTally(info)  # of the events on disk
        self.error: Exception | None = None  # of the last try to write
        self.has_failed = False  # at any time
        self.complete = False  # whether the file is closed, with every sample
        self._parts: list[tuple[Path, int]] = []  # each file, and how many samples came before it
        self._is_rescued = False
        self.tried = threading.Event()  # set after the first try to make the file
        self._directory, self._name, self._report, self._state = directory, name, report, state or {}
        self._started = datetime.datetime.now().astimezone()
        started = self._started.isoformat(timespec="seconds")
        self._began = local_clock()
        self._facts = {"recording": VERSION, "started": started, "session": session}
        if label:
            self._facts["label"] = "".join(filter(str.isprintable, label))  # XML cannot hold the others
        if participant:
            self._facts["participant"] = participant

        self._chunks: deque[Chunk] = deque()
        self._blocks: deque[Chunk] = deque()  # joined chunks, each kept until it is written
        self._markers: deque[tuple[str, list[str], float]] = deque(maxlen=_MOST_MARKERS)
        self._most_queued = _MOST_QUEUED / (4 * len(info.channels) + 8)
        self._accepted = self._dropped = self._dropped_told = 0
        self._writer: XdfWriter | None = None
        self._marker_streams: dict[tuple[str, int], int] = {}
        self._failed_tries = 0
        self._told_of_failure = False

        self._wake, self._settled = threading.Event(), threading.Event()
        self._ending = self._last_try = self._discarded = False
        self._earlier_tried = after.tried if after else None
        self._thread = threading.Thread(target=self._write_until_done, name="recorder", daemon=True)
        self._thread.start()

    @property
    def waiting(self) -> int:
        """Samples that are not on disk yet."""
        return self._accepted - self.samples

    @property
    def parts(self) -> list[RunPart]:
        """The run's files. There are several only if the disk failed."""
        parts = list(self._parts)
        ends = [*(first for _, first in parts[1:]), self.samples]
        return [RunPart(path, first, end - first) for (path, first), end in zip(parts, ends, strict=False)]

    @property
    def shortfall(self) -> str:
        """Once the run has been finished: what of it is not where it belongs, if anything."""
        name = self._parts[0][0].stem if self._parts else f"the run of {self._started:%H:%M:%S}"
        sentences = []
        if lost := self.waiting + self._dropped:
            sentences.append(f"{lost} samples of {name} could not be written anywhere, and are LOST.")
        if self._is_rescued and len(self._parts) > 1:
            sentences.append(f"The disk did not take the end of {name}. {describe_parts(self.parts)}")
        elif self._is_rescued:
            sentences.append(f"The disk took none of a run. Its {self.samples} samples are in {self.path}: move it.")
        return " ".join(sentences)

    def add(self, chunk: Chunk) -> None:
        if not self._accepted:
            self.sent.first_time = chunk.times.item(0)
        self.sent.last_time = chunk.times.item(-1)
        if self._accepted - self.samples > self._most_queued:
            self._dropped += len(chunk.times)
        else:
            self._accepted += len(chunk.times)
            self._chunks.append(chunk)

    def mark(self, stream: str, values: list[str], time: float) -> None:
        self._markers.append((stream, values, time))

    def note(self, event: Event) -> None:
        self.mark(f"{self._name}-events", [json.dumps(event)], event["time"])

    def amend(self, event: Event) -> None:
        """Take an event, which may correct the participant."""
        if event["kind"] == "amended":
            self.participant = self._facts["participant"] = event["participant"]  # should the run need another file
        self.note(event)

    def await_markers(self, seconds: float) -> None:
        """Wait so long at most for the file to have them."""
        deadline = time.monotonic() + seconds
        self._wake.set()
        while self._markers and time.monotonic() < deadline:
            time.sleep(0.005)

    def listed(self) -> ListedRun:
        sizes = {"samples": self.samples, "seconds": self.samples / self.info.sfreq, "cut": False}
        file = self.path and str(self.path)
        return {"id": self.id, "file": file, "label": self.label, "participant": self.participant, **sizes}

    def end(self) -> None:
        """Take no more samples. The file is finished as soon as the disk allows."""
        self._ending = self.sent.has_ended = True
        self._wake.set()

    def close(self) -> None:
        """End, and wait until the file is finished or the disk has refused."""
        self.end()
        self._settled.wait()

    def discard(self) -> None:
        """Forget a run that never got a file."""
        self._discarded = True
        self.end()

    def tell_of_failure(self) -> None:
        """Report `error`, once for as long as the disk fails."""
        error = self.error
        if error is None or self._told_of_failure:
            return
        self._told_of_failure = True
        minutes = self._most_queued / self.info.sfreq / 60
        message = (
            f"RECORDING STOPPED: {self.path or self._directory} cannot be written ({cause_of(error)}). "
            f"{self.samples} samples are safe and the streams go on. Up to {minutes:.0f} minutes more wait in "
            "memory: free some space or check the drive, and they are written."
        )
        self._report("recording_failed", message, "error", **({"file": str(self.path)} if self.path else {}))

    def finish_now(self) -> None:
        """The service is ending. What the disk still refuses goes to the cache's folder."""
        self._last_try = True
        self.end()
        self._thread.join()

    def _write_until_done(self) -> None:
        if self._earlier_tried:
            self._earlier_tried.wait()
        while not self._discarded:
            self._wake.clear()
            ending, last_try = self._ending, self._last_try
            if ending or last_try:
                self.sent.await_chain()
            written = self._try_to_write()
            self.tried.set()
            if last_try and not written:
                self._rescue()
            if last_try or (ending and written):
                break
            if ending:
                self._settled.set()
            self._wake.wait(_FLUSH if written else _RETRY)
        self._close_file()
        self.tally.finish()
        self.complete = self.path is not None and not self.waiting
        if self.complete and len(self._parts) > 1:
            message = f"Saved {self.samples} samples in {len(self._parts)} parts. {describe_parts(self.parts)}"
            parts = [{"file": str(part.path), "samples": part.samples} for part in self.parts]
            self._report("run_stopped", message, "warning", file=str(self.path), samples=self.samples, parts=parts)
        elif self.complete:
            message = f"Saved {self.samples} samples in {self.path}."
            self._report("run_stopped", message, file=str(self.path), samples=self.samples)
        self._settled.set()

    def _try_to_write(self) -> bool:
        try:
            self._write()
        except Exception as error:  # of any kind: this thread must outlive it, or the samples are lost
            log.debug("Writing failed", exc_info=True)
            self._failed(error)
            return False
        finally:
            self._tell_of_dropped()
        self.error, self._failed_tries = None, 0
        if self._told_of_failure:
            self._told_of_failure = False
            message = f"Recording goes on in {self.path}, with the samples that had been waiting."
            self._report("recording_resumed", message, file=str(self.path))
        return True

    def _failed(self, error: Exception) -> None:
        self.error, self.has_failed = error, True
        if self.path or self.tried.is_set():  # whoever starts a run may still discard it after its first try
            self.tell_of_failure()
        if self._writer and not lacks_space(error):
            self._failed_tries += 1
            if self._failed_tries == _TRIES_PER_FILE:  # as after a drive was unplugged: only a new file can work
                self._close_file()

    def _rescue(self) -> None:
        if not self.waiting:
            return
        waiting = self.waiting
        self._close_file()
        directory, first = cache_directory() / "rescued", self._parts[0][0] if self._parts else None
        try:
            self._open_file(directory, names.rescue_names(first, self._name, self.label, self._started))
            self._is_rescued = True
            self._write()
            outcome = f"They are in {self.path}."
        except Exception as error:
            outcome = f"Nor does {directory} ({cause_of(error)}), so {self.waiting} are LOST."
        self._report("recording_failed", f"The disk does not take the last {waiting} samples. {outcome}", "error")

    def _write(self) -> None:
        chunks = [self._chunks.popleft() for _ in range(len(self._chunks))]
        if chunks:
            data = np.concatenate([chunk.data for chunk in chunks], dtype="f4", casting="unsafe")
            self._blocks.append(Chunk(data, np.concatenate([chunk.times for chunk in chunks])))
        writer = self._writer or self._open_file(self._directory, self._next_names())
        while self._blocks:
            writer.write_samples(self._raw, self._blocks[0].data, self._blocks[0].times)
            block = self._blocks.popleft()
            self.samples += len(block)
            self.tally.add(block)
        for _ in range(len(self._markers)):
            name, values, time = self._markers[0]
            stream = name, len(values)
            if stream not in self._marker_streams:
                self._marker_streams[stream] = writer.add_stream(marker_header(name, len(values)))
            writer.write_marker(self._marker_streams[stream], values, time)
            self._markers.popleft()
            if name != f"{self._name}-events":
                self.tally.mark(marker_of(name, values, time))
        self.sent.write(writer, self._ending)
        writer.sync()

    def _next_names(self) -> Iterator[str]:
        if self._parts:
            return names.part_names(self._parts[0][0], len(self._parts) + 1)
        return names.run_names(self._directory, self._name, self.label)

    def _open_file(self, directory: Path, stems: Iterator[str]) -> XdfWriter:
        facts = self._facts | ({"part": len(self._parts) + 1, "samples_before": self.samples} if self._parts else {})
        raw = header(f"{self._name}-raw", Stream(self.info, facts=facts))
        path, writer = names.create(directory, stems)
        try:
            self._raw = writer.add_stream(raw)
        except Exception:
            try:
                writer.close()
            finally:
                path.unlink(missing_ok=True)  # it has no sample, and each try would leave another
            raise
        self.path, self._writer, self._marker_streams = path, writer, {}
        self._parts.append((path, self.samples))
        details = {"file": str(path), **self._state}
        message = f"Recording to {path}."
        # The file's own copy has the time at which the run began, and is there even if the run has ended meanwhile.
        first = {"time": self._began, "kind": "run_started", "level": "info", "message": message, **details}
        self._markers.appendleft((f"{self._name}-events", [json.dumps(first)], self._began))
        self._report("run_started", message, **details)
        return writer

    def _close_file(self) -> None:
        writer, self._writer = self._writer, None
        if writer is None:
            return
        try:
            writer.close()
        except Exception as error:  # the samples are written, and readers do without the footer
            self._report("note", f"{self.path} has no footer ({cause_of(error)}). It opens all the same.", "warning")

    def _tell_of_dropped(self) -> None:
        dropped = self._dropped - self._dropped_told
        if dropped:
            self._dropped_told += dropped
            message = f"The disk is too slow or failing: {dropped} samples are missing from the recording."
            self._report("recording_gap", message, "error", samples=dropped)

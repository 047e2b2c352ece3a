"""The sample path: read, record, process, publish.

One thread does all four, because each hand-over between threads would cost as much time as the chain does. A second
thread only looks on. If processing keeps the first away from the source, the second reads and records in its place
until it is back.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError, SourceEnded
from opmlive.core.events import Report, log
from opmlive.service.recording.recorder import Recorder
from opmlive.service.streaming.acquisition import POLL, Acquisition
from opmlive.service.streaming.backlog import Backlog
from opmlive.service.streaming.notify import notify, watchdog_interval
from opmlive.service.streaming.outlets import Outlets
from opmlive.service.streaming.runner import ChainRunner

Result = TypeVar("Result")
_NEVER = float("inf")
_AWAY = 0.2  # s in processing after which the second thread steps in
_LOOK = 0.1  # s between its looks
_STAND_IN_POLL = 0.02  # s that its reads wait, and so the longest that the first thread waits to take over again
_HUNG = 1.0  # s of standing in after which the operator is told
_LONGEST_EMPTYING = 0.2  # s; a source that is faster than real time never runs empty
_LAST_READS = 2.0  # s in which what has arrived is still read at the end
_LAST_PROCESSING = 2.0  # s that the end waits for the chain


class Loop:
    """`run` serves. The other methods hand work to the sample path, from any other thread."""

    def __init__(
        self,
        acquisition: Acquisition,
        recorder: Recorder | None,
        processing: ChainRunner | None,
        outlets: Outlets,
        report: Report,
        stopping: threading.Event,
    ) -> None:
        self._acquisition, self._recorder, self._processing, self._outlets = acquisition, recorder, processing, outlets
        self._report, self._stopping = report, stopping
        self.listeners: list[Callable[[Chunk], None]] = []  # each gets every raw chunk, and must be quick
        self.newest: Chunk | None = None
        self.hung = False

        self._reading = threading.Lock()  # held to read, and to touch the backlog
        self._backlog = Backlog(acquisition.sfreq, time.monotonic())
        self._unfinished: tuple[Chunk, float, float] | None = None  # a chunk that went straight to the chain
        self._busy_since = _NEVER
        self._jobs: deque[Callable[[], None]] = deque()
        self._chain_jobs: deque[Callable[[], None]] = deque()
        self._end, self._next_tick, self._next_feed = _NEVER, 0.0, 0.0
        self._feed_every = watchdog_interval()
        self._read_all = threading.Event()
        self._crash: BaseException | None = None

    def between_reads(self, job: Callable[[], Result]) -> Result:
        """Run a quick `job` between two samples of the recording, whatever the chain is doing, and wait for it."""
        future: Future[Result] = Future()
        self._jobs.append(partial(_fulfil, future, job))
        while not future.done():
            if self._read_all.wait(0.002) and not future.done():
                raise OpmliveError("The service is stopping.")
        return future.result()

    def between_chunks(self, job: Callable[[], Result]) -> Future[Result]:
        """Have `job` run in the chain's thread, before it takes the next samples."""
        future: Future[Result] = Future()
        self._chain_jobs.append(partial(_fulfil, future, job))
        return future

    def forget_backlog(self) -> None:
        """For a job between two reads that changes what the samples mean."""
        self._backlog.clear()
        self._backlog.sfreq = self._acquisition.sfreq
        self.newest = None

    def run(self, duration: float | None) -> None:
        """Serve until stopped, until the source ends, or for `duration` seconds. This thread is the second one."""
        now = time.monotonic()
        self._end = now + (duration or _NEVER)
        self._backlog.found_nothing(now)
        first = threading.Thread(target=self._serve, name="samples", daemon=True)  # a hung chain must not hold the exit
        first.start()
        try:
            while not self._read_all.wait(_LOOK):
                if time.monotonic() - self._busy_since > _AWAY:
                    self._stand_in()
        finally:
            self.close()
        first.join(_LAST_PROCESSING)
        if self._crash:
            raise self._crash

    def close(self) -> None:
        self._read_all.set()

    def _serve(self) -> None:
        try:
            while self._step():
                pass
            if self._processing:
                self._processing.flush()
        except BaseException as error:  # `run` raises it
            self._crash = error
        finally:
            self.close()

    def _step(self) -> bool:
        """One turn of the first thread. Returns whether there is more to do."""
        processing, backlog = self._processing, self._backlog
        with self._reading:
            self._chores()
            job = self._chain_jobs.popleft() if self._chain_jobs else None
            work = None if job else self._next_samples()
            if processing and (backlog.skipped or backlog.lost):
                processing.skip(backlog.skipped, backlog.lost)
                backlog.skipped = backlog.lost = 0
            self._busy_since = time.monotonic()
        if job:
            job()
        elif processing and work:
            chunk, due = work
            processing.handle(chunk, due)
            backlog.chain_pace = (time.monotonic() - self._busy_since) / len(chunk.times)
        elif processing:
            processing.flush()
        self._busy_since = _NEVER
        return bool(job or work) or not self._read_all.is_set()

    def _next_samples(self) -> tuple[Chunk, float] | None:
        """Read and record. Returns what the chain should take next, and when that came due."""
        backlog, now = self._backlog, time.monotonic()
        if self._read_all.is_set():
            return backlog.take(now)
        if self._processing and backlog.is_behind(now):
            self._empty_source(0 if backlog.waiting else POLL)
            return backlog.take(time.monotonic())
        chunk = self._read(POLL, now)
        if chunk is None:
            return None
        arrival = time.monotonic()
        self._unfinished = chunk, arrival, arrival - now  # the currents go first
        if self._processing and backlog.is_behind(arrival):  # the whole process was held up while it waited
            self._unfinished = None
            self._queue(chunk, arrival, min(arrival - now, POLL))
            return backlog.take(arrival)
        return chunk, backlog.due

    def _read(self, timeout: float, now: float) -> Chunk | None:
        try:
            chunk = self._acquisition.read(timeout)
        except SourceEnded:
            self._report("source_ended", "The source has ended.")
            self._read_all.set()
            return None
        if chunk is None:
            if timeout:
                self._backlog.found_nothing(min(now + timeout, time.monotonic()))
        elif self._recorder and self._recorder.run:
            self._recorder.run.add(chunk)
        return chunk

    def _empty_source(self, timeout: float, seconds: float = _LONGEST_EMPTYING) -> None:
        """Move all that has arrived to the backlog. Only the first read waits."""
        now = time.monotonic()
        deadline = now + seconds
        while now < deadline and (chunk := self._read(timeout, now)) is not None:
            arrival = time.monotonic()
            self._queue(chunk, arrival, min(arrival - now, timeout))
            now, timeout = arrival, 0

    def _queue(self, chunk: Chunk, arrival: float, waited: float) -> None:
        if self._processing:
            self._backlog.add(chunk, arrival, waited)
        self._pass_on(chunk, arrival)

    def _pass_on(self, chunk: Chunk, arrival: float) -> None:
        self._outlets.push_raw(chunk)
        self._acquisition.count(chunk, arrival)
        self.newest = chunk
        for listener in self.listeners:
            listener(chunk)

    def _chores(self) -> None:
        """All that the reading thread does besides reading."""
        if self._unfinished:
            chunk, arrival, waited = self._unfinished
            self._unfinished = None
            self._backlog.advance(chunk, arrival, min(waited, POLL))
            self._pass_on(chunk, arrival)
        while self._jobs:
            self._jobs.popleft()()
        now = time.monotonic()
        if now < self._next_tick or self._read_all.is_set():
            return
        self._next_tick = now + POLL
        self._acquisition.watch(now)
        self._outlets.poll()
        if now >= self._next_feed:
            self._next_feed = now + self._feed_every
            notify("WATCHDOG=1")
        if now >= self._end or self._stopping.is_set():
            self._empty_source(0, _LAST_READS)
            self._read_all.set()

    def _stand_in(self) -> None:
        busy_since, began = self._busy_since, time.monotonic()
        while self._busy_since == busy_since != _NEVER and not self._read_all.is_set():
            with self._reading:
                self._chores()
                if not self._read_all.is_set():
                    self._empty_source(_STAND_IN_POLL)
            if not self.hung and time.monotonic() - began > _HUNG:
                self.hung = True
                self._report("processing_hung", "Processing does not answer. Raw data and recording go on.", "error")
        if self.hung and not self._read_all.is_set():
            self.hung = False
            self._report("processing_back", f"Processing answers again, after {time.monotonic() - busy_since:.1f} s.")


def _fulfil(future: Future[Result], job: Callable[[], Result]) -> None:
    try:
        future.set_result(job())
    except Exception as error:  # it is raised again in the thread that asked
        log.debug("A job raised", exc_info=True)
        future.set_exception(error)

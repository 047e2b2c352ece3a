"""The service: one loop that reads, records, processes and publishes.

The sample path is this one thread, because each hand-over between threads would cost as much time as the
chain does. Whatever is slow happens elsewhere and comes back as a job that the loop runs between two chunks.
"""

import gc
import hashlib
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeVar

import filelock
import zmq
from pylsl import local_clock
from threadpoolctl import threadpool_limits

from opmlive import __version__
from opmlive.chain.chain import Chain
from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Events
from opmlive.core.stream import Stream
from opmlive.driver import Driver, SourceEnded, SourceLost
from opmlive.geometry.array import Array, own_slots
from opmlive.geometry.cache import cache_directory
from opmlive.service.acquisition import POLL, Acquisition
from opmlive.service.commands import Commands
from opmlive.service.notify import notify, watchdog_interval
from opmlive.service.processing import Processing
from opmlive.service.recording import Recorder
from opmlive.service.run import DiskFull
from opmlive.session.drivers import make_context, raw_stream_driver
from opmlive.session.schema import Session
from opmlive.session.setup import Setup
from opmlive.transport import lsl
from opmlive.transport.control import ControlServer
from opmlive.transport.endpoints import Port
from opmlive.transport.publisher import Publisher
from opmlive.transport.stalls import StallWatch

Role = Literal["run", "acquire", "process"]
Result = TypeVar("Result")
_MOST_LAG = 1.0  # s that the loop may be held up before processing skips to the present
_LAST_READS = 100
_DRAIN = 0.5  # s for consumers to fetch the last samples


@dataclass(frozen=True)
class Wiring:
    """All that depends on the array. It is made away from the sample path and swapped in whole."""

    setup: Setup
    source: SourceInfo
    array: Array
    chain: Chain | None


class Service:
    """Enter it to start, call `run` to serve, set `stopping` to end."""

    def __init__(self, session: Session, role: Role = "run") -> None:
        self.name, self.role = session.name, role
        self.endpoints = session.endpoints
        self.stopping = threading.Event()
        self.interrupted = False
        self.report = Events(local_clock)
        self.recorder: Recorder | None = None
        self.processing: Processing | None = None
        self._session = session
        self._raw: lsl.Outlet | None = None
        self._jobs: deque[Callable[[], None]] = deque()
        self._stalls = StallWatch(self.report)
        self._builder = ThreadPoolExecutor(1, "operators")
        self._exit = ExitStack()

    def __enter__(self) -> Self:
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        self.stopping.set()
        notify("STOPPING=1")
        self._exit.close()
        self._builder.shutdown(wait=False, cancel_futures=True)
        self.processing = self._raw = None  # an outlet closes when it is dropped

    def interrupt(self) -> None:
        """For a signal handler, which must not take a lock that the thread it interrupted may hold."""
        self.interrupted = True
        threading.Thread(target=self.stopping.set).start()

    def _start(self) -> None:
        session, role, on_exit = self._session, self.role, self._exit.callback
        lsl.configure(session.tables.lsl.scope)
        for half in ("acquire", "process") if role == "run" else (role,):
            self._exit.enter_context(_claim(self.name, half))
        context = zmq.Context()
        on_exit(context.destroy)
        if authenticator := self.endpoints.guard(context):
            on_exit(authenticator.stop)
        ports = {"acquire": [Port.CONTROL], "process": [Port.PROCESS_CONTROL]}
        control = ControlServer(context, self.endpoints, ports.get(role, [Port.CONTROL, Port.PROCESS_CONTROL]))
        on_exit(control.close)
        self._publisher = Publisher(context, self.endpoints, Port.ACQUIRE_EVENTS if role == "acquire" else Port.DATA)
        on_exit(self._publisher.close)
        markers = lsl.MarkerOutlet(f"{self.name}-acquire-events" if role == "acquire" else f"{self.name}-events")
        self.report.sinks += [markers.push, self._publisher.send_event]
        on_exit(self.report.sinks.clear)

        self._connect()
        if role != "process":
            outside = [*session.tables.record.markers, *([f"{self.name}-events"] if role == "acquire" else [])]
            self.recorder = Recorder(session, outside, self.report, self.stopping)
            self.report.sinks.append(self.recorder.note)
            on_exit(self.recorder.close)
            self.recorder.check_disk(self.wiring.source)
            if session.tables.record.directory:
                try:
                    self.start_run("")
                except DiskFull as error:
                    self.recorder.fail(error)
        commands = Commands(self)
        on_exit(commands.close)
        control.serve(commands.handle)
        watcher = threading.Thread(target=self._watch, name="watch", daemon=True)
        watcher.start()
        on_exit(watcher.join)

    def _connect(self) -> None:
        session = self._session
        setup = Setup(session) if self.role == "process" else Setup.offline(session)
        if self.role != "acquire" and (setup.source or session.tables.helmet.file or session.tables.head.forward):
            _ = setup.geometry.head, setup.geometry.basis  # the slow part, done before the device starts to deliver
        driver = self.make_driver(setup)
        self._exit.callback(driver.close)
        source = self._first_open(driver)
        wiring = self.prepare(Setup(session, source), source)
        for note in wiring.setup.geometry.notes if wiring.chain else wiring.setup.geometry.helmet.notes:
            self.report("note", note, "warning")
        self.acquisition = Acquisition(driver, source.sfreq, self.report, self._reopened)
        self._exit.callback(self.acquisition.close)
        self.install(wiring)

    def make_driver(self, setup: Setup) -> Driver:
        if self.role == "process":
            return raw_stream_driver(self.name, make_context(lambda: setup, self.report, self.stopping))
        return setup.make_driver(self.report, self.stopping)

    def _first_open(self, driver: Driver) -> SourceInfo:
        """A processor waits for its raw stream, so the two halves may start in any order."""
        told = False
        while True:
            try:
                return driver.open()
            except SourceLost:
                if self.role != "process" or self.stopping.is_set():
                    raise
                if not told:
                    self.report("source_retry", f"Waiting for {self.name}-raw.", "warning")
                notify("STATUS=Waiting for the raw stream", "EXTEND_TIMEOUT_USEC=30000000")
                told = True

    def prepare(self, setup: Setup, source: SourceInfo) -> Wiring:
        # The acquiring half knows where the sensors are now; a processor's copy of the session may be older.
        array = setup.sensors.bind(source, own_slots(source, setup.geometry.helmet) if self.role == "process" else None)
        for note in array.notes:
            self.report("note", note, "warning")
        chain = None
        if self.role != "acquire":
            chain = Chain(array, setup.priors, setup.tables, self.report, self._builder.submit, setup.tables.lsl.batch)
        return Wiring(setup, source, array, chain)

    def install(self, wiring: Wiring) -> None:
        """Switch to a new array. A run has one array, so one that is under way goes on in a new file."""
        self.wiring, self.acquisition.sfreq = wiring, wiring.source.sfreq
        if self.role != "process":
            self._raw = None
            self._raw = lsl.Outlet(f"{self.name}-raw", Stream(wiring.array.source))
        if wiring.chain and self.processing:
            marked = self.processing.chain.supervisor.marked & {channel.name for channel in wiring.array.channels}
            wiring.chain.supervisor.marked |= marked
            self.processing.use(wiring.chain)
        elif wiring.chain:
            self.processing = Processing(self.name, wiring.chain, self._publisher, self.report)
        if self.recorder and self.recorder.run and self.recorder.active:
            try:
                self.start_run(self.recorder.run.label)
            except OpmliveError as error:
                self.recorder.fail(error)

    def _reopened(self, source: SourceInfo) -> None:
        old = self.wiring.source
        if (source.channels, source.sfreq) != (old.channels, old.sfreq):
            setup = self.wiring.setup.rearranged(self.wiring.setup.session, source)
            wiring = self.prepare(setup, source)
            self.between_chunks(lambda: self.install(wiring))

    def start_run(self, label: str) -> str:
        assert self.recorder
        bad = self.processing.chain.supervisor.bad if self.processing else {}
        return str(self.recorder.start(self.wiring.setup.session, self.wiring.array.source, label, bad).path)

    def between_chunks(self, job: Callable[[], Result]) -> Result:
        """Have the loop run `job`, and wait for its result. For any thread but the loop's."""
        future: Future[Result] = Future()

        def run() -> None:
            try:
                future.set_result(job())
            except Exception as error:  # it is raised again in the thread that asked
                future.set_exception(error)

        self._jobs.append(run)
        while not future.done():
            if self.stopping.wait(0.005):
                raise OpmliveError("The service is stopping.")
        return future.result()

    def run(self, duration: float | None = None) -> None:
        """Serve until stopped, until the source ends, or for `duration` seconds."""
        source = self.wiring.source
        self.report("started", f"{self.name} is streaming {len(source.channels)} channels at {source.sfreq:g} Hz.")
        notify("READY=1", "STATUS=Streaming")
        gc.collect()
        gc.freeze()  # a full collection would otherwise stop the loop for tens of milliseconds
        interval = sys.getswitchinterval()
        sys.setswitchinterval(0.0002)  # how long another thread may keep the loop from the interpreter
        try:
            with threadpool_limits(1):  # the matrices are too small to share, and idle BLAS threads spin
                self._loop(time.monotonic() + (duration or float("inf")))
        except SourceEnded:
            self.report("source_ended", "The source has ended.")
        finally:
            sys.setswitchinterval(interval)
        if self.processing:
            self.processing.flush()
        self.report("stopped", f"{self.name} is stopping, after {self.acquisition.samples} samples.")
        if self.recorder:
            self.stopping.set()
            self.recorder.close()
        time.sleep(_DRAIN)

    def _loop(self, end: float) -> None:
        acquisition, recorder, feed_every = self.acquisition, self.recorder, watchdog_interval()
        woke = next_tick = next_feed = time.monotonic()
        newest: tuple[float, float] | None = None  # the last sample's timestamp, and when it came
        last_reads = _LAST_READS
        while last_reads:
            ending = woke >= end or self.stopping.is_set()
            chunk = acquisition.read(0 if ending else POLL)
            if ending:  # what has been received already is still recorded
                last_reads = 0 if chunk is None else last_reads - 1
            before, woke = woke, time.monotonic()
            if woke - before > _MOST_LAG and self.processing and newest and before - newest[1] < _MOST_LAG:
                self.processing.skip(newest[0], newest[0] + woke - newest[1] - POLL)
            if chunk is not None:
                if acquisition.interrupted:
                    acquisition.bridge(chunk)
                if recorder and recorder.run:
                    recorder.run.add(chunk)
                if self.processing:
                    self.processing.handle(chunk)
                if self._raw and self._raw.has_consumers():
                    self._raw.push(chunk.data, chunk.times)
                acquisition.count(chunk, woke)
                newest = chunk.times.item(-1), woke
            elif self.processing:
                self.processing.flush()
            while self._jobs:
                self._jobs.popleft()()
            if woke >= next_tick:
                next_tick = woke + POLL
                self._publisher.poll()
                acquisition.watch(woke)
                if woke >= next_feed:
                    next_feed = woke + feed_every
                    notify("WATCHDOG=1")
                    if self.processing:
                        self.processing.tidy()

    def _watch(self) -> None:
        """The checks that may wait for the kernel."""
        while not self.stopping.wait(1.0):
            ports = {outlet.port: outlet.name for outlet in self._outlets()}
            self._stalls.check({**ports, self.endpoints.first_port + Port.DATA: "the ZeroMQ socket"})
            if self.recorder:
                self.recorder.check_disk(self.wiring.source)

    def _outlets(self) -> list[lsl.Outlet]:
        outlets = [self._raw, *(self.processing.outlets.copy().values() if self.processing else [])]
        return [outlet for outlet in outlets if outlet]

    def status(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "role": self.role,
            "opmlive": __version__,
            "time": local_clock(),
            "streams": [outlet.name for outlet in self._outlets()],
            "stalled": self._stalls.stalled,
            "source": self.acquisition.status(),
            "processing": self.processing and self.processing.status(),
            "recording": self.recorder and self.recorder.status(),
            "events": self.report.recent(),
        }


def _claim(name: str, half: str) -> Any:
    """Hold the right to a name's streams. The system frees it however the process ends."""
    path = cache_directory() / "locks" / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}-{half}.lock"
    try:
        return filelock.FileLock(path).acquire(blocking=False)
    except filelock.Timeout:
        raise OpmliveError(
            f"A session named {name!r} is already running on this machine. Stop it, or give this one another name."
        ) from None
    except OSError:  # no place for locks; the ports still refuse a second start
        return ExitStack()

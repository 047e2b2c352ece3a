"""The service: opens the sockets and the source, serves, and closes everything in the right order."""

import gc
import hashlib
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Self

import filelock
import zmq
from pylsl import local_clock
from threadpoolctl import threadpool_limits

from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Event, EventLog, log
from opmlive.core.markers import marker_of, to_event
from opmlive.driver import Driver, SourceLost
from opmlive.geometry.cache import cache_directory
from opmlive.service.commands.dispatch import Dispatcher
from opmlive.service.recording.recorder import Recorder
from opmlive.service.state import ServiceState
from opmlive.service.streaming.notify import notify
from opmlive.service.streaming.outlets import Outlets
from opmlive.service.streaming.pipeline import Role
from opmlive.service.visit.journal import Journal
from opmlive.service.visit.visit import Visit
from opmlive.session.drivers import make_context, raw_stream_driver
from opmlive.session.schema import Session
from opmlive.session.setup import Setup
from opmlive.transport import lsl
from opmlive.transport.control import ControlServer
from opmlive.transport.endpoints import Port
from opmlive.transport.markers import MarkerListeners
from opmlive.transport.publisher import Publisher

_DRAIN = 0.5  # s for consumers to fetch the last samples
_CONTROL_PORTS = {
    "run": [Port.CONTROL, Port.PROCESS_CONTROL],
    "acquire": [Port.CONTROL],
    "process": [Port.PROCESS_CONTROL],
}


class Service:
    """Enter it to start, call `run` to serve, set `stopping` to end."""

    def __init__(self, session: Session, role: Role = "run") -> None:
        self.name, self.role = session.name, role
        self.endpoints = session.endpoints
        self.stopping = threading.Event()
        self.interrupted = False
        self.report = EventLog(local_clock)
        self._session = session
        self._recorder: Recorder | None = None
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

    def interrupt(self) -> None:
        """For a signal handler, which must not take a lock that the thread it interrupted may hold."""
        self.interrupted = True
        threading.Thread(target=self.stopping.set).start()

    def check_recordings(self) -> None:
        """After the end: raise if a run is not whole in its folder, so that the exit status tells."""
        if self._recorder and (shortfalls := self._recorder.shortfalls()):
            raise OpmliveError("\n".join(shortfalls))

    def _start(self) -> None:
        session, role, on_exit = self._session, self.role, self._exit.callback
        lsl.configure(session.tables.lsl.scope)
        for half in ("acquire", "process") if role == "run" else (role,):
            self._exit.enter_context(_claim(self.name, half))
        context = zmq.Context()
        on_exit(context.destroy)
        authenticator = self.endpoints.guard(context)
        if authenticator:
            on_exit(authenticator.stop)
        control = ControlServer(context, self.endpoints, _CONTROL_PORTS[role])
        on_exit(control.close)
        publisher = Publisher(context, self.endpoints, Port.ACQUIRE_EVENTS if role == "acquire" else Port.DATA)
        on_exit(publisher.close)
        markers = lsl.MarkerOutlet(f"{self.name}-acquire-events" if role == "acquire" else f"{self.name}-events")
        self.report.sinks += [markers.push, publisher.send_event]
        on_exit(self.report.sinks.clear)
        outlets = Outlets(self.name, publisher, self.report)
        on_exit(outlets.close)

        journal, visit = Journal(session, role), Visit(self.report)
        earlier_runs = visit.resume(journal.earlier, journal.age)  # it reads files, so before the device delivers
        setup, driver = self._connect()
        if role != "process":
            self._recorder = Recorder(session, self.report)
            self._recorder.earlier = earlier_runs
            self.report.sinks.append(self._recorder.note)
            on_exit(self._recorder.close)
        self.state = ServiceState(
            setup, driver, role, self._recorder, outlets, journal, visit, self.report, self.stopping
        )
        on_exit(self.state.pipeline.close)
        if self._recorder:
            self._recorder.check_disk(self.state.wiring.source)
        if self._recorder and session.tables.record.directory:
            self.state.start_first_run()
        self._listen_for_markers(markers.push, publisher.send_event)
        self.state.write_journal()

        dispatcher = Dispatcher(self.state)
        on_exit(dispatcher.close)
        control.serve(dispatcher.handle)
        watcher = threading.Thread(target=self._watch, name="watch", daemon=True)
        watcher.start()
        on_exit(watcher.join)

    def _listen_for_markers(self, *to_clients: Callable[[Event], None]) -> None:
        """Call it once all else is ready: a task that waits for its first consumer begins then."""
        record, recorder = self._session.tables.record, self._recorder
        names = record.markers
        if self.role == "acquire":  # it has no clients, and records the other half's events too
            names, to_clients = [*names, f"{self.name}-events"] if record.directory else [], ()

        def on_marker(stream: str, texts: list[str], time: float) -> None:
            if recorder:
                recorder.mark(stream, texts, time)
            for send in to_clients if stream != f"{self.name}-events" else ():
                send(to_event(marker_of(stream, texts, time)))

        listeners = MarkerListeners(names, self.report, self.stopping, on_marker)
        self._exit.callback(listeners.close)
        listeners.start()

    def _connect(self) -> tuple[Setup, Driver]:
        """The setup with its source, and the open driver."""
        session = self._session
        setup = Setup(session) if self.role == "process" else Setup.offline(session)
        if self.role != "acquire" and (setup.source or session.tables.helmet.file or session.tables.head.forward):
            _ = setup.geometry.head, setup.geometry.basis  # the slow part, done before the device starts to deliver
        if self.role == "process":
            driver = raw_stream_driver(self.name, make_context(lambda: setup, self.report, self.stopping))
        else:
            driver = setup.make_driver(self.report, self.stopping)
        self._exit.callback(driver.close)
        connected = Setup(session, self._first_open(driver))
        for note in connected.geometry.helmet.notes if self.role == "acquire" else connected.geometry.notes:
            self.report("note", note, "warning")
        return connected, driver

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

    def run(self, duration: float | None = None) -> None:
        """Serve until stopped, until the source ends, or for `duration` seconds."""
        source = self.state.wiring.source
        self.report("started", f"{self.name} is streaming {len(source.channels)} channels at {source.sfreq:g} Hz.")
        notify("READY=1", "STATUS=Streaming")
        gc.collect()
        gc.freeze()  # a full collection would otherwise stop the loop for tens of milliseconds
        interval = sys.getswitchinterval()
        sys.setswitchinterval(0.0002)  # how long another thread may keep the loop from the interpreter
        try:
            with threadpool_limits(1):  # the matrices are too small to share, and idle BLAS threads spin
                self.state.pipeline.loop.run(duration)
        finally:
            sys.setswitchinterval(interval)
        samples = self.state.pipeline.acquisition.samples
        self.report("stopped", f"{self.name} is stopping, after {samples} samples.", samples=samples)
        if self._recorder:
            self.stopping.set()
            self._recorder.close()
        self.state.write_journal(ended=True)
        time.sleep(_DRAIN)

    def _watch(self) -> None:
        while not self.stopping.wait(1.0):
            try:
                self.state.run_periodic_checks({self.endpoints.first_port + Port.DATA: "the ZeroMQ socket"})
            except Exception:  # the next look may succeed, and a full disk must still be foreseen
                log.debug("A periodic check raised", exc_info=True)


def is_recording_under(name: str) -> bool:
    """Whether a service of this name acquires on this machine."""
    try:
        with _claim(name, "acquire"):
            return False
    except OpmliveError:
        return True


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

"""A service in the foreground: its signals, and its dashboard."""

import logging
import queue
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from opmlive.core.errors import OpmliveError
from opmlive.core.priority import share_one_heap
from opmlive.dashboard.launch import check_access, launch
from opmlive.service.service import Service
from opmlive.service.streaming.pipeline import Role
from opmlive.session.schema import Session


class _Queueing(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.records: queue.Queue[logging.LogRecord | None] = queue.Queue(1000)

    def emit(self, record: logging.LogRecord | None) -> None:
        with suppress(queue.Full):
            self.records.put_nowait(record)


@contextmanager
def _logging_aside() -> Iterator[None]:
    """Writing to a terminal blocks while it is paused, or on Windows while text is selected. The loop must not."""
    log, queueing = logging.getLogger("opmlive"), _Queueing()
    handlers, log.handlers = log.handlers, [queueing]

    def write() -> None:
        for record in iter(queueing.records.get, None):
            for handler in handlers:
                handler.handle(record)

    writer = threading.Thread(target=write, name="log", daemon=True)
    writer.start()
    try:
        yield
    finally:
        log.handlers = handlers
        queueing.emit(None)
        writer.join(timeout=2)


@contextmanager
def serving(session: Session, role: Role) -> Iterator[tuple[Service, str | None]]:
    """A started service that SIGTERM, Ctrl-C and a closing console stop cleanly, and its dashboard's address."""
    wanted = role != "acquire" and session.tables.dashboard.enabled
    if wanted:
        check_access(session.tables.dashboard)
    share_one_heap()
    service = Service(session, role)
    with ExitStack() as stack:
        if sys.platform == "win32":
            from opmlive.core import windows

            stack.enter_context(windows.finishing_before_the_console_closes(service.interrupt))
            stack.enter_context(windows.prompt_and_awake())
        stack.enter_context(_logging_aside())
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            number = getattr(signal, name, None)
            if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):  # as under nohup
                stack.callback(signal.signal, number, signal.signal(number, lambda *_: service.interrupt()))
        try:
            stack.enter_context(service)
        except OpmliveError:
            if service.interrupted:
                raise SystemExit(0) from None
            raise
        yield service, stack.enter_context(launch(session, service.report)) if wanted else None
    service.check_recordings()

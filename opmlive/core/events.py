"""EventLog: what happened, for the log and for whoever listens."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

log = logging.getLogger("opmlive")

Event = dict[str, Any]  # time, kind, level, message, and details by kind


class Report(Protocol):
    def __call__(self, kind: str, message: str, level: str = "info", **details: Any) -> None: ...


def log_event(kind: str, message: str, level: str = "info", **details: Any) -> None:
    log.log(logging.getLevelNamesMapping()[level.upper()], message)


def ignore_event(kind: str, message: str, level: str = "info", **details: Any) -> None:
    """The `Report` of a trial run, whose events will happen again."""


class EventLog:
    """Hands each event to the log and to every sink. Any thread may report."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.sinks: list[Callable[[Event], None]] = []
        self._clock = clock
        self._recent: deque[Event] = deque(maxlen=50)
        self._lock = threading.RLock()

    def __call__(self, kind: str, message: str, level: str = "info", **details: Any) -> None:
        event = {"time": self._clock(), "kind": kind, "level": level, "message": message, **details}
        log_event(kind, message, level)
        with self._lock:
            self._recent.append(event)
            for sink in self.sinks:
                try:
                    sink(event)
                except Exception:  # the thread that reports may be the one that records
                    log.debug("A sink for events raised", exc_info=True)

    def recent(self) -> list[Event]:
        with self._lock:
            return list(self._recent)

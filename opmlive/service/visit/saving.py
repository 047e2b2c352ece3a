"""Keeps the session file up with the array, also when it cannot be written for a while."""

import threading
import time
from contextlib import suppress
from typing import Any

from opmlive.core.errors import OpmliveError
from opmlive.core.events import Report
from opmlive.service.planner import ArrayChange
from opmlive.session.edit import Rearrangement, save_all

_RETRY = 10.0  # s between tries while the file itself has not changed


class SessionSaver:
    """Each change is a difference from the one before, so none is written until all before it are."""

    def __init__(self, report: Report) -> None:
        self._report, self._lock = report, threading.Lock()
        self._waiting: list[tuple[ArrayChange, Rearrangement]] = []
        self._reason = ""
        self._tried: object = None

    @property
    def unsaved(self) -> list[ArrayChange]:
        return [change for change, _ in self._waiting]

    def save(self, change: ArrayChange, edit: Rearrangement) -> bool:
        """Returns whether the file has it now."""
        if edit.setup.session.path is None:
            return False
        with self._lock:
            self._waiting = [*self._waiting, (change, edit)]
            if self._write():
                return True
        self._report("unsaved", f"The change is at work, but not yet in the session file: {self._reason}", "warning")
        return False

    def retry(self, at_once: bool = False) -> None:
        with self._lock:
            if not self._waiting or (self._tried == self._circumstances() and not at_once) or not self._write():
                return
        self._report("saved", "The session file now has every change of the array.")

    def _circumstances(self) -> object:
        path, changed = self._waiting[0][1].setup.session.path, None
        with suppress(OSError):
            changed = path and path.stat().st_mtime_ns
        return changed, time.monotonic() // _RETRY

    def _write(self) -> bool:
        self._tried = self._circumstances()
        try:
            save_all([edit for _, edit in self._waiting])
        except OpmliveError as error:
            self._reason = str(error)
            return False
        self._waiting = []
        return True

    def status(self) -> dict[str, Any] | None:
        changes = self.unsaved
        return {"changes": [change.in_words() for change in changes], "reason": self._reason} if changes else None

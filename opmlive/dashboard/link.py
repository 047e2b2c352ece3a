"""The dashboard on the control socket: the status, the layout, the wiring check, and the page's commands."""

import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from opmlive.core.errors import OpmliveError, listing
from opmlive.dashboard.layout import Layout
from opmlive.service.commands import COMMANDS, request
from opmlive.transport.control import NoAnswer, Reply
from opmlive.transport.endpoints import Endpoints

_FRESH = 0.4  # s for which a status serves every page
_CHECK_AGAIN = 10.0  # s after a wiring check that failed
_COMMANDS = {name: command for name, command in COMMANDS.items() if command.page}


class ServiceLink:
    """`status` is None while the service does not answer. `refresh` renews it, with `layout` and `check`."""

    def __init__(self, endpoints: Endpoints) -> None:
        self.status: Reply | None = None
        self.layout: Layout | None = None
        self.check: Reply | None = None
        self._endpoints = endpoints
        self._lock = threading.Lock()
        self._asked = self._began = self._commanded = self._check_failed = -float("inf")
        self._layout_for: object = None
        self._checker = ThreadPoolExecutor(1, "check")
        self._checking: Future[None] | None = None
        self._check_problem = ""

    def command(self, name: object, message: dict[str, Any]) -> Reply:
        if not isinstance(name, str) or name not in _COMMANDS:
            raise OpmliveError(f"The dashboard has no such command. It has {listing(list(_COMMANDS))}.")
        arguments = {key: message[key] for key in _COMMANDS[name].parameters if key in message}
        try:
            return request(self._endpoints, name, **arguments)
        except NoAnswer as error:
            return {"ok": False, "error": str(error), "unanswered": True}
        finally:
            self._commanded = time.monotonic()

    def refresh(self) -> None:
        with self._lock:
            began = time.monotonic()
            if began - self._asked < _FRESH and self._began > self._commanded:
                return
            self._began = began
            try:
                status = request(self._endpoints, "status", timeout=1.5)
            except OpmliveError:
                self.status = None
            else:
                self._follow_layout(status)
                self._follow_check(status)
                self.status = status
            self._asked = time.monotonic()

    def _follow_layout(self, status: Reply) -> None:
        processing = status["processing"]
        if not processing or processing["state"] == "off":
            return
        # Learning changes the expected errors without an event, so they are fetched now and then as well.
        revisions = processing["revision"], (processing.get("head") or {}).get("revision")
        wanted = processing["sensors"], processing["bad"], revisions, time.monotonic() // 10
        if wanted != self._layout_for:
            try:
                self.layout = Layout(request(self._endpoints, "layout", timeout=2.0), self.layout)
            except OpmliveError:
                return  # the next status tries again
            self._layout_for = wanted

    def _follow_check(self, status: Reply) -> None:
        summary = status["check"]
        if summary is None:
            self.check = None
        elif self.check is None or self.check["time"] != summary["time"]:
            try:
                self.check = {**request(self._endpoints, "check", timeout=2.0, last=True), "time": summary["time"]}
            except OpmliveError:  # the array has changed since the status
                self.check = None

    def keep_checked(self) -> str:
        """Start a wiring check if this array has had none. Returns why the last one failed, if it did."""
        with self._lock:
            status = self.status
            if status is None or status["check"]:
                return ""
            busy = any(status[key] for key in ("checking", "hands", "zeroing"))
            under_way = self._checking is not None and not self._checking.done()
            if not (busy or under_way) and time.monotonic() - self._check_failed > _CHECK_AGAIN:
                self._checking = self._checker.submit(self._run_check)
            return self._check_problem

    def _run_check(self) -> None:
        try:
            request(self._endpoints, "check")
        except OpmliveError as error:
            self._check_problem, self._check_failed = str(error), time.monotonic()
        else:
            self._check_problem = ""

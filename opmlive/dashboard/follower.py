"""Listens to the service, whether or not a page is open, for outside markers and for where runs begin and end."""

import json
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from opmlive.core.errors import OpmliveError
from opmlive.core.markers import Marker, from_event
from opmlive.dashboard.responses import RunTimes
from opmlive.service.commands import request
from opmlive.transport.endpoints import Endpoints, Port
from opmlive.transport.receivers import subscriber

_SOON, _NOW_AND_THEN = 0.1, 5.0  # s to the next status: while a run has no sample yet, and in case an event was missed


def follow_service(
    endpoints: Endpoints, on_marker: Callable[[Marker], None], on_run: Callable[[RunTimes], None]
) -> None:
    """Start a thread that lasts as long as the process."""

    def follow() -> None:
        socket, due = subscriber(endpoints, [Port.DATA, Port.ACQUIRE_EVENTS], ["event"]), 0.0
        while True:
            if socket.poll(max(round((due - time.monotonic()) * 1000), 0)):
                event = json.loads(socket.recv_multipart()[1])
                if marker := from_event(event):
                    on_marker(marker)
                elif event["kind"] in ("run_started", "run_stopped"):
                    due = 0.0
            if time.monotonic() >= due:
                due = time.monotonic() + _ask_for_run(endpoints, on_run)

    threading.Thread(target=follow, name="events", daemon=True).start()


def _ask_for_run(endpoints: Endpoints, on_run: Callable[[RunTimes], None]) -> float:
    """Returns the seconds after which to ask again."""
    with suppress(OpmliveError):
        events = (request(endpoints, "status", timeout=1.5)["recording"] or {}).get("events")
        if events is None:
            return _NOW_AND_THEN
        never = float("inf")
        first, last = (never if events[key] is None else events[key] for key in ("first_time", "last_time"))
        on_run(RunTimes(first, last if events["ended"] else never))
        if first != never or events["ended"]:
            return _NOW_AND_THEN
    return _SOON

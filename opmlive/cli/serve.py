"""A service in the foreground: its signals, and its dashboard."""

import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from opmlive.dashboard.launch import check_access, launch
from opmlive.errors import OpmliveError
from opmlive.live.service import Role, Service
from opmlive.session import Session


@contextmanager
def serving(session: Session, role: Role) -> Iterator[tuple[Service, str | None]]:
    """A started service that SIGTERM and Ctrl-C stop cleanly, and its dashboard's address."""
    wanted = role != "acquire" and session.tables.dashboard.enabled
    if wanted:
        check_access(session.tables.dashboard)
    service = Service(session, role)
    with ExitStack() as stack:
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

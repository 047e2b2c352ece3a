"""Starts the dashboard's process for a service, and ends it with the service."""

import json
import re
import socket
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from opmlive.core.errors import OpmliveError
from opmlive.core.events import Report, log
from opmlive.core.processes import ChildProcess
from opmlive.session.schema import DashboardTable, Session
from opmlive.transport.endpoints import Port, is_loopback

_LIBLSL_LINE = re.compile(r"\.cpp:\d+ +(INFO|WARN|ERR)\|")


def check_access(table: DashboardTable) -> None:
    if not (table.token or is_loopback(table.host)):
        raise OpmliveError(
            f"dashboard.host: {table.host} is open to the network, which needs a token. Set dashboard.token to "
            "16 or more random letters and digits."
        )


def port_of(session: Session) -> int:
    return session.tables.dashboard.port or session.endpoints.first_port + Port.DASHBOARD


@contextmanager
def launch(session: Session, report: Report) -> Iterator[str]:
    """Yields the page's address. The process lives as long as its standard input, so it never outlives ours."""
    table, endpoints = session.tables.dashboard, session.endpoints
    settings = {
        "name": session.name,
        "host": table.host,
        "port": port_of(session),
        "token": table.token,
        "bands": {name: band.relative for name, band in session.tables.bands.items()},
        "reject": session.tables.trials.reject,
        "has_markers": bool(session.tables.record.markers),
        "session": session.path and str(session.path),
        "scope": session.tables.lsl.scope,
        "zeromq": [endpoints.host, endpoints.first_port, endpoints.keys and str(endpoints.keys)],
    }
    address = f"http://{socket.gethostname() if table.host == '0.0.0.0' else table.host}:{settings['port']}/"
    ending = threading.Event()
    with ChildProcess("opmlive.dashboard", stderr=subprocess.PIPE, text=True, errors="replace") as process:
        assert process.stdin and process.stdout and process.stderr
        print(json.dumps(settings), file=process.stdin, flush=True)

        def follow(lines: Iterator[str]) -> None:
            problem = ""
            for line in lines:
                if (problem := line.strip()) == "ready":
                    problem = ""
                    log.info(f"Dashboard: {address}" + ("?token=YOUR-TOKEN" if table.token else ""))
            if not ending.is_set():
                report("dashboard", f"The dashboard has stopped; the streams go on. {problem}".strip(), "warning")

        followers = [
            threading.Thread(target=read, args=(pipe,), name="dashboard", daemon=True)
            for read, pipe in ((follow, process.stdout), (_log_complaints, process.stderr))
        ]
        for follower in followers:
            follower.start()
        try:
            yield address
        finally:
            ending.set()
            process.end()
            for follower in followers:
                follower.join()


def _log_complaints(lines: Iterator[str]) -> None:
    """liblsl calls it an error when a stream ends, as the page's streams do at every change of the array."""
    for line in lines:
        (log.debug if _LIBLSL_LINE.search(line) else log.warning)(f"The dashboard says: {line.rstrip()}")

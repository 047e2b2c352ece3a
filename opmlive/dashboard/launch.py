"""Starts the dashboard's process for a service, and ends it with the service."""

import json
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from opmlive.core.errors import OpmliveError
from opmlive.core.events import Report, log
from opmlive.session.schema import DashboardTable, Session
from opmlive.transport.endpoints import Port, is_loopback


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
    command, pipe, ending = [sys.executable, "-P", "-m", "opmlive.dashboard"], subprocess.PIPE, threading.Event()
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:
        assert process.stdin and process.stdout
        print(json.dumps(settings), file=process.stdin, flush=True)

        def follow(lines: Iterator[str]) -> None:
            problem = ""
            for line in lines:
                if (problem := line.strip()) == "ready":
                    problem = ""
                    log.info(f"Dashboard: {address}" + ("?token=YOUR-TOKEN" if table.token else ""))
            if not ending.wait(0.5):  # Ctrl-C reaches both processes
                report("dashboard", f"The dashboard has stopped; the streams go on. {problem}".strip(), "warning")

        follower = threading.Thread(target=follow, args=(process.stdout,), name="dashboard", daemon=True)
        follower.start()
        try:
            yield address
        finally:
            ending.set()
            process.kill()
            follower.join()

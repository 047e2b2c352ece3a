"""`opmlive doctor`: all that can be checked before a participant arrives, without touching a device."""

import os
import socket
import tempfile
import uuid
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from opmlive.core.errors import OpmliveError


def examine(path: Path | None) -> dict[str, Any]:
    findings: list[dict[str, str]] = []

    def attempt(name: str, probe: Callable[[], str], level: str = "error") -> bool:
        try:
            findings.append({"check": name, "level": "ok", "message": probe()})
        except (OpmliveError, OSError, RuntimeError) as error:  # pylsl raises RuntimeError without liblsl
            findings.append({"check": name, "level": level, "message": str(error)})
        return findings[-1]["level"] == "ok"

    session: Any = None

    def load() -> str:
        from opmlive.offline.inspect import inspect
        from opmlive.session.schema import load_session

        nonlocal session
        assert path
        session = load_session(path)
        found = inspect(path)
        return " ".join([f"{found['sensors']} sensors in {found['slots']} slots.", *found["warnings"]])

    if path:
        attempt("session", load)
    if attempt("liblsl", lambda: _lsl(session.tables.lsl.scope if session else "machine")):
        for name in sorted(entry_points(group="opmlive.drivers").names):
            needed = session is not None and name == str(session.tables.source.get("driver", "")).lower()
            attempt(f"driver {name}", lambda name=name: _driver(name), "error" if needed else "info")  # type: ignore[misc]
    if session:
        attempt("ports", lambda: _ports(session))
    attempt("disk", lambda: _disk(session))
    return {"ok": all(finding["level"] != "error" for finding in findings), "findings": findings}


def _lsl(scope: str) -> str:
    import pylsl

    from opmlive.transport import lsl

    lsl.configure(scope)
    outlet = lsl.MarkerOutlet(name := f"opmlive-doctor-{uuid.uuid4().hex[:8]}")
    if lsl.resolve(name, timeout=3) is None:
        raise OpmliveError("A test stream cannot be found again. Check the firewall and the file in LSLAPICFG.")
    del outlet
    major, minor = divmod(pylsl.library_version(), 100)
    return f"Version {major}.{minor}; a test stream was found, under {os.environ.get('LSLAPICFG') or f'scope {scope}'}."


def _driver(name: str) -> str:
    from opmlive.session.drivers import find_driver

    find_driver(name).check()
    return "Ready."


def _ports(session: Any) -> str:
    import zmq

    from opmlive.dashboard.launch import check_access, port_of
    from opmlive.transport.endpoints import Port

    endpoints, dashboard = session.endpoints, session.tables.dashboard
    with zmq.Context() as context:
        if authenticator := endpoints.guard(context):
            authenticator.stop()
        for port in set(Port) - {Port.DASHBOARD}:
            with context.socket(zmq.REP) as probe:
                endpoints.bind(probe, port)
    if dashboard.enabled:
        check_access(dashboard)
        try:
            socket.create_server((dashboard.host, port_of(session))).close()
        except OSError as error:
            raise OpmliveError(f"The dashboard's port is not free ({error.strerror}). Set dashboard.port.") from error
    return f"{endpoints.first_port} to {endpoints.first_port + max(Port)} are free."


def _disk(session: Any) -> str:
    from opmlive.service.run import disk_state

    directory = (session and session.tables.record.directory) or Path.cwd()
    disk = disk_state(directory, 192 * 4 * 1200)  # until a device says otherwise: 64 triaxial sensors
    room = f"{disk['free_bytes'] / 1e9:.1f} GB are free for {directory}."
    if session and session.tables.record.directory:
        existing = next(folder for folder in (directory, *directory.parents) if folder.exists())
        tempfile.TemporaryFile(dir=existing).close()
        if disk["low"]:
            raise OpmliveError(f"Only {room} Free some space.")
    return room

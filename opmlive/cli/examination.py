"""`opmlive doctor`: all that can be checked before a participant arrives."""

import socket
import tempfile
import uuid
from collections.abc import Callable
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from opmlive.core.errors import OpmliveError
from opmlive.offline.inspect import inspect
from opmlive.session.schema import Session, load_session
from opmlive.session.setup import Setup


def examine(path: Path | None, listen_for: float | None = None, save: Path | None = None) -> dict[str, Any]:
    """The device is opened only if `listen_for` gives the seconds."""
    findings: list[dict[str, str]] = []

    def attempt(name: str, probe: Callable[[], str], level: str = "error") -> bool:
        try:
            findings.append({"check": name, "level": "ok", "message": probe()})
        except (OpmliveError, OSError, RuntimeError) as error:  # pylsl raises RuntimeError without liblsl
            findings.append({"check": name, "level": level, "message": str(error)})
        return findings[-1]["level"] == "ok"

    session: Session | None = None

    def load(path: Path) -> str:
        nonlocal session
        session = load_session(path)
        found = inspect(path)
        return " ".join([f"{found['sensors']} sensors in {found['slots']} slots.", *found["warnings"]])

    if path:
        attempt("session", partial(load, path))
    if attempt("liblsl", partial(_lsl, session.tables.lsl.scope if session else "machine")):
        own = str(session.tables.source.get("driver", "")).lower() if session else None
        for name in sorted(entry_points(group="opmlive.drivers").names):
            attempt(f"driver {name}", partial(_driver, name), "error" if name == own else "info")
    is_free = session is not None and attempt("ports", partial(_ports, session))
    attempt("disk", partial(_disk, session))
    if session and listen_for and is_free:
        findings += _device(session, listen_for, save)
    elif listen_for:  # a running service may be recording from the device
        findings.append({"check": "device", "level": "error", "message": "Not opened. Mend the errors above first."})
    return {"ok": all(finding["level"] != "error" for finding in findings), "findings": findings}


def _device(session: Session, seconds: float, save: Path | None) -> list[dict[str, str]]:
    from opmlive.files.output import replacing
    from opmlive.offline import contact

    setup = Setup(session)
    heard = contact.listen(setup, seconds)
    findings = list(contact.judge(heard, setup))
    if save:
        save.parent.mkdir(parents=True, exist_ok=True)
        with replacing(save) as partial:
            contact.save(heard, findings, setup, partial)
        findings.append(
            contact.ContactFinding("saved", "ok", f"{save} has what the device sent, and the keys of [source].")
        )
    return [finding._asdict() for finding in findings]


def _lsl(scope: str) -> str:
    import pylsl

    from opmlive.transport import lsl
    from opmlive.transport.lsl_config import settings_in_force

    settings = settings_in_force(scope)
    lsl.configure(scope)
    outlet = lsl.MarkerOutlet(name := f"opmlive-doctor-{uuid.uuid4().hex[:8]}")
    if lsl.resolve(name, timeout=3) is None:
        raise OpmliveError(f"A test stream cannot be found again. Check the firewall. {settings}")
    del outlet
    major, minor = divmod(pylsl.library_version(), 100)
    return f"Version {major}.{minor}; a test stream was found. {settings}"


def _driver(name: str) -> str:
    from opmlive.session.drivers import find_driver

    find_driver(name).check()
    return "Its software is installed. Only --device tells whether the source works."


def _ports(session: Session) -> str:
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


def _disk(session: Session | None) -> str:
    from opmlive.service.recording.writer import disk_state

    directory = (session.tables.record.directory if session else None) or Path.cwd()
    disk = disk_state(directory, 192 * 4 * 1200)  # until a device says otherwise: 64 triaxial sensors
    room = f"{disk['free_bytes'] / 1e9:.1f} GB are free for {directory}."
    if session and session.tables.record.directory:
        existing = next(folder for folder in (directory, *directory.parents) if folder.exists())
        tempfile.TemporaryFile(dir=existing).close()
        if disk["low"]:
            raise OpmliveError(f"Only {room} Free some space.")
    return room

"""Makes our LSL streams visible to every program on this machine, and to no other machine."""

import os
import socket
import stat
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from opmlive.transport.lsl_config import QUERY_PORT, SERVICE_PORTS

_LOOPBACK = "127.0.0.1"
_RENEWAL = 0.25  # s for which a new outlet can take the queries away; clients ask again every 0.5 s


class QueryRelay:
    """Passes each query that comes over loopback on to every outlet of the machine.

    All outlets listen on the one query port, but a packet sent to 127.0.0.1 reaches only the socket that bound
    last. Clients on liblsl 1.17 or older would thus find one stream. So the relay binds last, and hands the query to
    each outlet's own port. The query names the port for the answer, so outlets answer the client directly.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        with self._lock:
            if self._thread is None:
                self._thread = threading.Thread(target=self._serve, name="lsl queries", daemon=True)
                self._thread.start()

    def _serve(self) -> None:
        listener = None
        while True:
            older, listener = listener, _listen()
            if older:
                with older:
                    _pass_on(older, seconds=0)  # what came just before the newer socket took over
            if listener:
                _pass_on(listener, _RENEWAL)
            else:
                time.sleep(_RENEWAL)


def _listen() -> socket.socket | None:
    """None while some program holds the port for itself."""
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if sys.platform == "darwin":
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    try:
        listener.bind((_LOOPBACK, QUERY_PORT))
    except OSError:
        listener.close()
        return None
    return listener


def _pass_on(listener: socket.socket, seconds: float) -> None:
    end = time.monotonic() + seconds
    while time.monotonic() < end + _RENEWAL:  # even a flood of queries ends this turn
        listener.settimeout(max(end - time.monotonic(), 0))
        try:
            query = listener.recv(65536)
        except (TimeoutError, BlockingIOError):
            return
        except ConnectionError:  # how Windows tells that a port had no outlet
            continue
        if query.startswith(b"LSL:shortinfo"):
            for port in SERVICE_PORTS:
                with suppress(OSError):
                    listener.sendto(query, (_LOOPBACK, port))


def confine(data_port: int, service_port: int) -> None:
    """Tie an outlet's two sockets to loopback. liblsl opens them on every interface, whatever its settings say.

    Only Linux can do that to an open socket, and before its version 5.7 only for root.
    """
    if sys.platform != "linux":
        return
    ports = {socket.SOCK_STREAM: data_port, socket.SOCK_DGRAM: service_port}
    for entry in Path("/proc/self/fd").iterdir():
        with suppress(OSError):  # closed meanwhile, or not allowed
            if not stat.S_ISSOCK(entry.stat().st_mode):
                continue
            with socket.socket(fileno=os.dup(int(entry.name))) as found:  # the original is not ours to close
                if found.family == socket.AF_INET and found.getsockname() == ("0.0.0.0", ports.get(found.type)):
                    found.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo")

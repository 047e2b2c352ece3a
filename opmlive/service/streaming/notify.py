"""systemd's notify protocol. Without NOTIFY_SOCKET, as on Windows, it does nothing."""

import contextlib
import os
import socket


def notify(*assignments: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto("\n".join(assignments).encode(), "\0" + address[1:] if address[0] == "@" else address)


def watchdog_interval() -> float:
    """How often to feed the watchdog, in seconds: a third of its patience."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    return min(int(microseconds) / 3e6, 1.0) if microseconds.isdigit() else 1.0

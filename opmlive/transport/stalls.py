"""Notices consumers that have stopped reading. Neither LSL nor ZeroMQ tells, but Linux does, for each socket.

Its table of all connections, /proc/net/tcp, would be simpler, but reading that takes a core for 8 ms.
"""

import os
import socket
import stat
import struct
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from opmlive.core.events import Report

_CHECKS = 2  # in a row at which bytes wait, and the consumer has taken none since the check before
_TCP_INFO = struct.Struct("=120xQ16xI")  # tcpi_bytes_acked and tcpi_notsent_bytes of linux/tcp.h


def _backlogs() -> Iterator[tuple[int, int, int]]:
    """The descriptor, local port and bytes delivered so far of each TCP socket of ours that has bytes waiting."""
    if sys.platform != "linux":
        return
    for descriptor in (int(entry.name) for entry in Path("/proc/self/fd").iterdir()):
        with suppress(OSError, struct.error):  # closed meanwhile, or not TCP
            if not stat.S_ISSOCK(os.fstat(descriptor).st_mode):
                continue
            with socket.socket(fileno=os.dup(descriptor)) as connection:  # the original is not ours to close
                info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                delivered, waiting = _TCP_INFO.unpack(info)
                if waiting:
                    yield descriptor, connection.getsockname()[1], delivered


class StallWatch:
    def __init__(self, report: Report) -> None:
        self._report = report
        self._checks: dict[tuple[int, int, int], int] = {}  # how long each backlog has stood unchanged
        self.stalled: list[str] = []

    def check(self, ports: Mapping[int, str]) -> None:
        """Look at the connections to these ports, which are given with their streams' names."""
        self._checks = {state: self._checks.get(state, -1) + 1 for state in _backlogs() if state[1] in ports}
        self.stalled = [ports[port] for (_, port, _), checks in self._checks.items() if checks >= _CHECKS]
        for (_, port, _), checks in self._checks.items():
            if checks == _CHECKS:
                message = f"A consumer of {ports[port]} has stopped reading. It will lose samples; the others will not."
                self._report("consumer_stalled", message, "warning", stream=ports[port])

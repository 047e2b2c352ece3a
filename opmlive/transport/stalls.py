"""Notices consumers that have stopped reading. Neither LSL nor ZeroMQ tells, but Linux's TCP table does."""

from collections.abc import Mapping
from pathlib import Path

from opmlive.live.events import Report

_TABLE = Path("/proc/self/net/tcp")
_CHECKS = 3  # in a row with an ever longer queue


class StallWatch:
    def __init__(self, report: Report) -> None:
        self._report = report
        self._seen: dict[tuple[str, str], tuple[int, int]] = {}  # bytes queued, and for how many checks
        self.stalled: list[str] = []

    def check(self, ports: Mapping[int, str]) -> None:
        """Look at the connections to these ports, which are given with their streams' names."""
        try:
            lines = _TABLE.read_text().splitlines()[1:]
        except OSError:  # not Linux
            return
        queues = {
            (cells[1], cells[2]): [int(size, 16) for size in cells[4].split(":")]
            for cells in (line.split(None, 5) for line in lines if " 01 " in line[30:40])  # 01: established
        }
        seen, stalled = {}, []
        for (ours, theirs), (unsent, _) in queues.items():
            if name := ports.get(int(ours[-4:], 16)):
                queued = unsent + queues.get((theirs, ours), [0, 0])[1]  # on loopback their end shows too
                before, checks = self._seen.get((ours, theirs), (0, 0))
                seen[ours, theirs] = queued, (checks := checks + 1 if queued >= max(before, 1) else 0)
                if checks >= _CHECKS:
                    stalled.append(name)
                if checks == _CHECKS:
                    message = f"A consumer of {name} has stopped reading. It will lose samples; the others will not."
                    self._report("consumer_stalled", message, "warning", stream=name)
        self._seen, self.stalled = seen, stalled

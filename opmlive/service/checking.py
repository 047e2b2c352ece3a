"""The wiring check on the samples that come next."""

import pickle
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pylsl import local_clock

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.events import Report
from opmlive.service.streaming.loop import Loop
from opmlive.service.wiring import Wiring
from opmlive.service.workers.ask import ask_worker

_MOST_CHECKED = 20_000_000  # values, which bounds the memory that a check takes
_GRACE = 10.0  # s beyond a check's own length in which its samples must have come


def collect(loop: Loop, wiring: Wiring, seconds: float, stopping: threading.Event) -> Floats:
    """The next samples without a gap, (samples, all the source's channels)."""
    source = wiring.source
    wanted = min(round(seconds * source.sfreq), _MOST_CHECKED // len(source.channels))
    stretch, deadline = _Stretch(wanted), time.monotonic() + wanted / source.sfreq + _GRACE
    loop.between_reads(lambda: loop.listeners.append(stretch.add))
    try:
        while not stretch.is_whole.wait(0.1):
            if time.monotonic() > deadline or stopping.is_set():
                raise OpmliveError("The source gave too few samples without a gap to check. See `status`.")
    finally:
        loop.between_reads(lambda: loop.listeners.remove(stretch.add))
    if any(part.shape[1] != len(source.channels) for part in stretch.parts):
        raise OpmliveError("The array changed during the check. Check again.")
    return np.concatenate(stretch.parts)[:wanted]


class WiringChecker:
    """Keeps the last result, which holds only for the wiring that was checked.

    `has_basis` says whether a chain has had the interference basis computed. Otherwise the worker does that.
    """

    def __init__(self, loop: Loop, has_basis: bool, report: Report, stopping: threading.Event) -> None:
        self._loop, self._has_basis, self._report, self._stopping = loop, has_basis, report, stopping
        self._busy = False
        self._last: tuple[Wiring, float, dict[str, Any]] | None = None

    def check(self, present: Callable[[], Wiring], seconds: float) -> dict[str, Any]:
        wiring, self._busy = present(), True
        try:
            samples = collect(self._loop, wiring, seconds, self._stopping)
            if present() is not wiring:
                raise OpmliveError("The array changed during the check. Check again.")
            basis = wiring.setup.geometry.basis if self._has_basis else None
            job = wiring.array, basis, samples, wiring.setup.tables.health.saturation
            result = ask_worker("opmlive.service.workers.check", pickle.dumps(job), self._stopping)
            self._last = wiring, local_clock(), result
        finally:
            self._busy = False
        faulty, verdict = [channel["name"] for channel in result["channels"] if channel["fault"]], result["verdict"]
        words = {"ok": "found no fault", "faults": f"doubts {listing(faulty)}"}.get(verdict, "is undecided")
        self._report("checked", f"The wiring check {words}.", "warning" if faulty else "info", verdict=verdict)
        return result

    def last(self, wiring: Wiring) -> dict[str, Any]:
        if self._last is None or self._last[0] is not wiring:
            raise OpmliveError("This array's wiring has not been checked. Run `check` first.")
        return self._last[2]

    def status(self, wiring: Wiring) -> dict[str, Any]:
        last, summary = self._last, None
        if last and last[0] is wiring:
            _, checked_at, result = last
            summary = {
                "time": checked_at,
                "verdict": result["verdict"],
                "faults": sum(bool(channel["fault"]) for channel in result["channels"]),
                "correctable": any(result["corrections"].values()),
            }
        return {"checking": self._busy, "check": summary}


class _Stretch:
    """Collects samples, and begins again after a gap."""

    def __init__(self, wanted: int) -> None:
        self.parts: list[Floats] = []
        self.is_whole = threading.Event()
        self._wanted, self._count = wanted, 0

    def add(self, chunk: Chunk) -> None:
        if self._count >= self._wanted:
            return
        if chunk.lost:
            self.parts, self._count = [], 0
        self.parts.append(chunk.data)
        self._count += len(chunk)
        if self._count >= self._wanted:
            self.is_whole.set()

"""The wiring check on the samples that come next."""

import pickle
import threading
import time
from typing import Any

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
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


def judge(wiring: Wiring, samples: Floats, has_basis: bool, stopping: threading.Event) -> dict[str, Any]:
    """`has_basis` says whether a chain has had the interference basis computed. Otherwise the worker does that."""
    basis = wiring.setup.geometry.basis if has_basis else None
    job = wiring.array, basis, samples, wiring.setup.tables.health.saturation
    return ask_worker("opmlive.service.workers.check", pickle.dumps(job), stopping)


def summary(checked_at: float, result: dict[str, Any]) -> dict[str, Any]:
    """For the status."""
    return {
        "time": checked_at,
        "verdict": result["verdict"],
        "faults": sum(bool(channel["fault"]) for channel in result["channels"]),
        "correctable": any(result["corrections"].values()),
    }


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

"""The events in a run's file, counted as it is written."""

import threading
from collections import Counter
from typing import Any

import numpy as np

from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.markers import Marker, TriggerMarkers
from opmlive.core.triggers import settling_samples

_MOST_NAMES = 1000  # that are counted apart
_MOST_LISTED = 32
_MOST_EARLY = 10_000  # markers that wait for their samples


class EventTally:
    """The writer's thread feeds it, and any thread may ask for the `summary`."""

    def __init__(self, info: SourceInfo) -> None:
        self._columns, self._sfreq = info.columns("stim"), info.sfreq
        self._triggers = TriggerMarkers([info.channels[column] for column in self._columns], info.sfreq)
        self._lock = threading.Lock()
        self._counts: Counter[tuple[str, str]] = Counter()
        self._total = 0
        self._first_time: float | None = None
        self._last: Chunk | None = None  # the last sample of the trigger channels
        self._early: list[Marker] = []

    def add(self, block: Chunk) -> None:
        """Take samples that have been written."""
        lines = Chunk(block.data[:, self._columns], block.times)
        found = self._triggers.find(lines.data, lines.times)
        with self._lock:
            if self._first_time is None:
                self._first_time = float(block.times[0])
            self._last = lines.part(len(lines) - 1)
        self.mark(*found)

    def mark(self, *markers: Marker) -> None:
        """Take events. They count once there are samples on both sides of them."""
        with self._lock:
            waiting, self._early, half = [*self._early[-_MOST_EARLY:], *markers], [], 0.5 / self._sfreq
            for marker in waiting:
                if self._last is None or self._first_time is None or marker.time >= self._last.times[0] + half:
                    self._early.append(marker)
                elif marker.time >= self._first_time - half:
                    self._total += 1
                    if len(self._counts) < _MOST_NAMES or (marker.source, marker.name) in self._counts:
                        self._counts[marker.source, marker.name] += 1

    def finish(self) -> None:
        """Count a pulse that began in the last samples, too late to be confirmed by more."""
        if self._last is not None:
            steps = np.arange(1, settling_samples(self._sfreq) + 2)
            held = np.repeat(self._last.data, len(steps), axis=0)
            self.mark(*self._triggers.find(held, self._last.times[0] + steps / self._sfreq))

    def summary(self) -> dict[str, Any]:
        """The times of the first and the last sample, the most frequent events' `counts`, and how many `others`."""
        with self._lock:
            listed = sorted(self._counts.most_common(_MOST_LISTED))
            return {
                "first_time": self._first_time,
                "last_time": float(self._last.times[0]) if self._last else None,
                "counts": [{"source": source, "name": name, "count": count} for (source, name), count in listed],
                "others": self._total - sum(count for _, count in listed),
            }

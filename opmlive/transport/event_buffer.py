"""The client's events and trials: what is kept between the chunks that it receives."""

import logging
from bisect import bisect_right, insort
from collections import Counter, deque
from collections.abc import Iterable
from operator import attrgetter
from typing import NamedTuple

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel, Chunk
from opmlive.core.errors import listing
from opmlive.core.markers import MARKER_LAG, Marker, TriggerMarkers
from opmlive.core.trials import Trial, TrialCutter, TrialWindow
from opmlive.transport.receivers import Columns

_log = logging.getLogger("opmlive.client")
PATIENCE = 10.0  # s after a trial's end, up to which its marker may come
_MOST_KEPT = 10_000  # events
_FRUITLESS = 30.0  # s of samples without a wanted event, after which the reader is warned
_time_of = attrgetter("time")


class EventBuffer:
    """Joins the triggers in the samples and the markers that come beside them."""

    def __init__(self) -> None:
        self._columns = Columns([], [], 0.0)
        self._triggers = TriggerMarkers([], 0.0)
        self._early: list[Marker] = []  # whose samples have not come, by time
        self._given: deque[Marker] = deque(maxlen=_MOST_KEPT)

    def take(self, columns: Columns, chunk: Chunk, arrived: Iterable[Marker]) -> list[Marker]:
        """The events up to the end of this chunk that were not yet given, by time."""
        width = columns.width
        if columns != self._columns:
            lines = [
                Channel(name, "stim", unit)
                for name, unit in zip(columns.names[width:], columns.trigger_units, strict=True)
            ]
            self._columns, self._triggers = columns, TriggerMarkers(lines, columns.sfreq)
        for marker in (*self._triggers.find(chunk.data[:, width:], chunk.times), *arrived):
            insort(self._early, marker, key=_time_of)
        if not self._early:
            return []
        count = bisect_right(self._early, chunk.times[-1] + 0.5 / columns.sfreq, key=_time_of)
        due, self._early = self._early[:count], self._early[count : count + _MOST_KEPT]
        self._given += due
        return due

    def among(self, times: Floats) -> list[Marker]:
        """The events given so far whose nearest sample is one of these."""
        start, stop = times[0] - 0.5 / self._columns.sfreq, times[-1] + 0.5 / self._columns.sfreq
        return sorted((marker for marker in self._given if start < marker.time <= stop), key=_time_of)


class TrialRequest(NamedTuple):
    names: frozenset[str]
    tmin: float
    tmax: float
    source: str | None


class TrialBuffer:
    """Cuts the trials of one request. `ready` holds those that are complete."""

    def __init__(self, request: TrialRequest) -> None:
        self.request = request
        self.ready: deque[Trial] = deque(maxlen=_MOST_KEPT)
        self._cutting: tuple[Columns, TrialCutter] | None = None
        self._taken: deque[Marker] = deque(maxlen=100)
        self._others: Counter[str] = Counter()  # the events that came before any that was wanted
        self._waited = 0.0  # s, until then

    def add(self, columns: Columns, chunk: Chunk, markers: list[Marker]) -> None:
        """Take the next samples, without their trigger channels, and the events up to their end."""
        if self._cutting is None or self._cutting[0] != columns:
            self.ready += self._cutting[1].completed(ended=True) if self._cutting else ()
            window = TrialWindow.between(self.request.tmin, self.request.tmax, columns.sfreq)
            self._cutting = columns, TrialCutter(window, columns.sfreq, PATIENCE)
        cutter = self._cutting[1]
        cutter.add(chunk)
        for marker in filter(self._is_wanted, markers):
            self._taken.append(marker)
            cutter.expect(marker.name, marker.time)
        self.ready += cutter.completed()
        if not self._taken and self._waited < _FRUITLESS:
            self._note_fruitless(len(chunk) / columns.sfreq, markers)

    def _is_wanted(self, marker: Marker) -> bool:
        """An event that is sent both as a pulse and as a marker makes one trial."""
        if marker.name not in self.request.names or self.request.source not in (None, marker.source):
            return False
        return not any(
            other.name == marker.name and other.source != marker.source and abs(other.time - marker.time) <= MARKER_LAG
            for other in self._taken
        )

    def _note_fruitless(self, seconds: float, markers: list[Marker]) -> None:
        self._others.update(f"{marker.name!r:.40} on {marker.source}" for marker in markers)
        self._waited += seconds
        if self._waited >= _FRUITLESS:
            _log.warning(
                "No event %s has come in %d s. Others that came: %s. A marker stream must be named in the session's "
                "record.markers, or in connect(markers=...).",
                listing(map(repr, sorted(self.request.names))),
                _FRUITLESS,
                listing(self._others) or "none",
            )

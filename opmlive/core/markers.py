"""Events of an experiment. A trigger code, an LSL marker and an annotation are all a name at a time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel
from opmlive.core.events import Event
from opmlive.core.triggers import OnsetFinder, settling_samples

MARKER_LAG = 0.1  # s by which a marker may miss the pulse that was sent with it
NOTES = "notes"  # the source of the events that are the operator's notes
_UNSEEN = 1.0  # s of unchanging trigger lines that are looked at in one go, which spares most of the work


@dataclass(frozen=True)
class Marker:
    """One event.

    Attributes
    ----------
    name : str
        A marker's text, or a trigger's code in digits.
    time : float
        In s, on the clock of the samples.
    source : str
        The trigger channel or the marker stream that it came by.
    """

    name: str
    time: float
    source: str


def event_name(text: str | int) -> str:
    """The name by which an event is known: a text without the space around it, a whole number in plain digits.

    So the code 2 and the markers "2", "02" and "2.0" are one event.
    """
    name = str(text).strip()
    number = re.fullmatch(r"0*([0-9]{1,18})(\.0*)?", name)
    return number[1] if number else name or "marker"


def marker_of(stream: str, texts: Sequence[str], time: float) -> Marker:
    """The event of one sample of an LSL marker stream, which has a text for each channel."""
    return Marker(event_name(" ".join(texts)), time, stream)


def as_code(name: str) -> int | str:
    """An event's name for JSON, in which trigger codes are numbers."""
    return int(name) if re.fullmatch(r"[0-9]{1,18}", name) else name


def to_event(marker: Marker) -> Event:
    """An outside marker, as the service passes it on among its own events."""
    facts = {"name": marker.name, "source": marker.source}
    return {"time": marker.time, "kind": "marker", "level": "info", "message": f"Marker: {marker.name}", **facts}


def from_event(event: dict[str, Any]) -> Marker | None:
    """The reverse of `to_event`. None for any other event."""
    return Marker(event["name"], event["time"], event["source"]) if event.get("kind") == "marker" else None


class TriggerMarkers:
    """Finds the events on the trigger channels of a stream.

    A code must last for some milliseconds to count, so an event may be found only in the chunk after its own.
    """

    def __init__(self, channels: Sequence[Channel], sfreq: float) -> None:
        self._finders = {channel.name: OnsetFinder(channel, sfreq) for channel in channels}
        self._sfreq = sfreq
        self._last: Floats | None = None  # the lines' latest values
        self._steady = 0  # samples for which the finders have seen those
        self._unseen: list[Floats] = []  # more of the same, which can hold no event
        self._unseen_samples = 0

    def find(self, lines: Floats, times: Floats) -> list[Marker]:
        """The events that the next samples, (samples, channels), confirm."""
        if not self._finders:
            return []
        is_steady = self._last is not None and not (lines != self._last).any()
        if is_steady and self._steady > settling_samples(self._sfreq) and self._unseen_samples < _UNSEEN * self._sfreq:
            self._unseen.append(lines)
            self._unseen_samples += len(lines)
            return []
        values, before = np.concatenate([*self._unseen, lines]), self._unseen_samples
        self._last, self._steady = lines[-1].copy(), self._steady + len(lines) if is_steady else 0
        self._unseen, self._unseen_samples = [], 0
        found = []
        for (channel, finder), line in zip(self._finders.items(), values.T, strict=True):
            samples, codes = finder.find(line)
            for row, code in zip((samples - before).tolist(), codes.tolist(), strict=True):
                found.append(Marker(str(code), float(times[max(row, 0)] + min(row, 0) / self._sfreq), channel))
        return sorted(found, key=lambda marker: marker.time)

"""The events of a recording, from all its sources, and which of them `--event` means."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from opmlive.core.arrays import Ints
from opmlive.core.errors import OpmliveError, listing, suggest
from opmlive.core.events import log
from opmlive.core.markers import MARKER_LAG, NOTES, event_name
from opmlive.core.triggers import Edge, TriggerOnsets
from opmlive.files.reader import Recording
from opmlive.files.triggers import find_events, trigger_columns

_FEW = 0.1  # of the most frequent event's count: a start, an end or a remark, and not what the run is about
_STRAY_PULSES = 3  # more on a trigger line were sent on purpose, however many markers there are
_PAIRED = 0.9  # of two series' events must coincide for them to be one: the ends of a file may hold only one of a pair
_MOST_LISTED = 12  # names of one source in a message


@dataclass(frozen=True, eq=False)
class EventSeries:
    """All the events of one name from one source."""

    source: str  # a trigger channel, a marker stream, "annotations" or "notes"
    name: str
    samples: Ints  # in order, counted through `Recording.chunks`
    sfreq: float
    is_trigger: bool

    def __len__(self) -> int:
        return len(self.samples)

    def __str__(self) -> str:
        return f"{len(self)} of {self.quoted} on {self.source}"

    def later(self, seconds: float) -> Self:
        return replace(self, samples=self.samples + round(seconds * self.sfreq))

    @property
    def quoted(self) -> str:
        return f"code {self.name}" if self.is_trigger else repr(self.name[:60])


def read_events(
    recording: Recording, trigger: str | None = None, edge: Edge | None = None, delay: float = 0.0
) -> list[EventSeries]:
    """Find a recording's trigger codes, markers and annotations.

    Parameters
    ----------
    recording : Recording
        An average has no events.
    trigger : str | None
        The only source to read: a channel of any type, a marker stream, or "annotations".
    edge : "rising" | "falling" | None
        Where a pulse begins. None judges that from each line.
    delay : float
        Seconds by which the sensors are late. Each event then has the sample that shows the field at its time.

    Returns
    -------
    list of EventSeries
        The triggers first.
    """
    if recording.tmin is not None:
        return []
    onsets = find_events(recording, event_columns(recording, trigger), edge=edge)
    found = trigger_series(onsets, recording.info.sfreq) + marker_series(recording, trigger)
    return [series.later(delay) for series in found]


def event_columns(recording: Recording, trigger: str | None) -> list[int]:
    """The channels in which to look for pulses, if `trigger` is the only source to read, or else all."""
    if trigger is None or trigger in recording.info.names:
        return trigger_columns(recording.info, trigger)
    streams = dict.fromkeys(marker.source for marker in recording.markers())
    if trigger not in streams:
        others = [*(channel.name for channel in recording.info.channels if channel.kind != "mag"), *streams]
        raise OpmliveError(f"--trigger: there is no channel or marker stream {trigger!r}. {suggest(trigger, others)}")
    return []


def trigger_series(onsets: Mapping[str, TriggerOnsets], sfreq: float) -> list[EventSeries]:
    """A series for each code of each trigger channel."""
    return [
        EventSeries(channel, str(code), samples[codes == code], sfreq, is_trigger=True)
        for channel, (samples, codes) in onsets.items()
        for code in np.unique(codes).tolist()
    ]


def marker_series(recording: Recording, source: str | None = None) -> list[EventSeries]:
    """A series for each text of each marker stream, or of the one `source`."""
    sfreq, samples = recording.info.sfreq, defaultdict(list)
    for marker in recording.markers():
        if source in (None, marker.source):
            samples[marker.source, marker.name].append(round(marker.time * sfreq))
    return [EventSeries(*key, np.unique(found), sfreq, is_trigger=False) for key, found in samples.items()]


def count_events(found: Iterable[EventSeries]) -> dict[str, dict[str, int]]:
    """How many events there are, by their source and their name."""
    counts: dict[str, dict[str, int]] = defaultdict(dict)
    for series in found:
        counts[series.source][series.name] = len(series)
    return dict(counts)


def in_words(found: Sequence[EventSeries]) -> str:
    """Such as "STI: 1 of code 4; Markers: 30 of 'left', 30 of 'right'"."""
    by_source = defaultdict(list)
    for series in sorted(found, key=len, reverse=True):
        by_source[series.source].append(f"{len(series)} of {series.quoted}")
    return "; ".join(f"{source}: {listing(counts, _MOST_LISTED)}" for source, counts in by_source.items())


def choose_events(
    found: Sequence[EventSeries], event: str | int | None, where: str, tell: Callable[[str], None] = log.warning
) -> EventSeries:
    """Take the events that `--event` means. Where that is not plain, refuse, and list what there is.

    Parameters
    ----------
    found : sequence of EventSeries
        From `read_events`.
    event : str | int | None
        A name or a code. None takes the only event that is repeated.
    where : str
        The recording's name, for messages.
    tell : callable
        Is told of the events that were passed over.

    Returns
    -------
    EventSeries
    """
    if not found:
        raise OpmliveError(
            f"{where} has no triggers, markers or annotations. If another channel holds triggers, name it with "
            "--trigger."
        )
    named = [series for series in found if event is None or series.name == event_name(event)]
    if not named:
        raise OpmliveError(f"{where} has no such event as {event!r:.60}. {_offer(found, str(event))}")
    most = max(map(len, named))
    rivals = without_repeats([series for series in named if not _is_stray(series, most)], enough=2)
    if len(rivals) > 1:
        remedy = "Choose one with --event." if event is None else "Say which source to use with --trigger."
        raise OpmliveError(f"{where} has several kinds of events ({in_words(named)}). {remedy}")
    if others := [series for series in named if series is not rivals[0]]:
        tell(f"{where}: taking {rivals[0]}, and passing over {in_words(others)}. --event and --trigger choose others.")
    return rivals[0]


def _offer(found: Sequence[EventSeries], event: str) -> str:
    codes = sorted({int(series.name) for series in found if series.is_trigger})
    markers = [series for series in found if not series.is_trigger]
    hint = suggest(event[:100], [series.name for series in sorted(markers, key=len, reverse=True)[:200]])
    sentences = [
        f"Its trigger codes are: {listing(codes, _MOST_LISTED)}." if codes else "",
        f"Its markers are {in_words(markers)}." if markers else "",
        hint if hint.startswith("Did you mean") else "Choose one with --event.",
    ]
    return " ".join(filter(None, sentences))


def _is_stray(series: EventSeries, most: int) -> bool:
    if series.source == NOTES:  # they are remarks, however often they are repeated
        return len(series) < most
    few = min(_FEW * most, _STRAY_PULSES) if series.is_trigger else _FEW * most
    return len(series) < most and len(series) <= max(few, 1)


def without_repeats(found: Iterable[EventSeries], enough: int) -> list[EventSeries]:
    """Leave out each series that tells the same events as another. A trigger is kept, since its times are exact.

    It stops once it has `enough`.
    """
    kept: list[EventSeries] = []
    for series in sorted(found, key=lambda series: not series.is_trigger):
        if len(kept) < enough and not any(_coincide(series, other) for other in kept):
            kept.append(series)
    return kept


def _coincide(one: EventSeries, other: EventSeries) -> bool:
    lag = MARKER_LAG * one.sfreq if one.is_trigger != other.is_trigger else 0
    near = np.searchsorted(other.samples, one.samples + lag, "right") > np.searchsorted(
        other.samples, one.samples - lag
    )
    return bool(near.sum() >= _PAIRED * max(len(one), len(other)))

"""What the reader of every recording format provides."""

import datetime
import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from opmlive.core.annotations import Annotation
from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel, Chunk, SourceInfo
from opmlive.core.clock import GapFinder
from opmlive.core.errors import listing, reading
from opmlive.core.helmet import POINT_COIL, Digitisation, Helmet
from opmlive.core.markers import Marker, event_name
from opmlive.core.trials import Span
from opmlive.files.live import Action, Live

BLOCK_VALUES = 250_000  # per block: large enough for speed, small enough for the processor's cache


class Recording(ABC):
    """A file of samples. A format's reader sets `info` and `samples`, and yields blocks from `_read`."""

    format: str
    info: SourceInfo
    samples: int
    conditions: tuple[str, ...] = ()
    tmin: float | None = None  # of an average or of epochs; None for continuous data
    is_average = False
    trials: int | None = None  # of an average, if the file tells
    # What the file knows of the measurement, to be carried into whatever is made from it.
    mne_info: Any = None  # of a FIF
    first_sample = 0
    date: datetime.datetime | None = None
    line_frequency: float | None = None
    manufacturer: str | None = None
    coil = POINT_COIL  # of the magnetometers, where the format implies it
    digitisation: Digitisation | None = None  # to be passed on; only a helmet's own shapes the head model
    participant: str | None = None
    session: str | None = None  # the text of the session file, if opmlive recorded it
    processing: Mapping[str, Any] = {}  # of a recorded output of opmlive: its kind under "opmlive", and its settings
    band: Sequence[float] = ()  # [low, high] in Hz, if it was filtered

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files = [path]  # with its further parts and the tables beside it
        self.notes: list[str] = []

    @cached_property
    def annotations(self) -> list[Annotation]:
        return []

    @cached_property
    def live(self) -> Live | None:
        """What happened during the run, if opmlive recorded it."""
        return None

    @property
    def has_quality(self) -> bool:
        """Whether it holds the live chain's quality, whose bad spans are then among its annotations."""
        return False

    def chain_records(self) -> list[Action]:
        """The state of the live chain at some samples, if opmlive recorded it: each value is a `ChainRecord`."""
        return []

    def bad_channels(self) -> set[str]:
        """Those that are bad for the file as a whole."""
        return {channel.name for channel in self.info.channels if channel.bad}

    def spoilt(self) -> list[tuple[int, int]]:
        """The stretches that are annotated as bad: the first and the next sample of each, counted through `chunks`."""
        return [(int(span.start), int(span.stop)) for span in self.bad_spans()]

    def bad_spans(self) -> list[Span]:
        """Those stretches, each with its cause."""
        bad = [annotation for annotation in self.annotations if annotation.is_bad]
        starts = self._counted([annotation.onset for annotation in bad])
        stops = self._counted([annotation.onset + annotation.duration for annotation in bad])
        return list(map(Span, starts, stops, (annotation.cause for annotation in bad)))

    def markers(self) -> list[Marker]:
        """The events that are not on a trigger channel. Their times count the samples of `chunks`, from 0."""
        return self._as_markers(self.annotations, "annotations")

    def _as_markers(self, annotations: list[Annotation], source: str) -> list[Marker]:
        events = [annotation for annotation in annotations if annotation.event is not None]
        samples = self._counted([annotation.onset for annotation in events])
        return [
            Marker(event_name(annotation.event or ""), sample / self.info.sfreq, source)
            for annotation, sample in zip(events, samples, strict=True)
        ]

    def _counted(self, onsets: list[float]) -> list[int]:
        """The samples at these seconds from the file's beginning, counted through `chunks`."""
        return [round(onset * self.info.sfreq) for onset in onsets]

    @abstractmethod
    def _read(self) -> Iterator[tuple[Floats, Floats | None]]:
        """Blocks (samples, channels) in SI units, each with its timestamps if the format has them."""

    def own_facts(self) -> dict[str, Any]:
        """What opmlive wrote of how it made these values, with their kind under "opmlive". Empty if it did not."""
        if self.mne_info is None:
            return dict(self.processing)
        try:
            described = json.loads(self.mne_info["description"] or "")
        except ValueError:
            return {}
        return described if isinstance(described, dict) and isinstance(described.get("opmlive"), str) else {}

    def chunks(self) -> Iterator[Chunk]:
        with reading(self.path, f"a {self.format} recording"):
            yield from self._chunks()

    def _chunks(self) -> Iterator[Chunk]:
        gaps, count = GapFinder(self.info.sfreq), 0
        for data, times in self._read():
            if times is None:
                yield Chunk(data, np.arange(count, count + len(data)) / self.info.sfreq)
            elif len(data):
                yield from gaps.split(data, times)
            count += len(data)

    def numbered_chunks(self, with_pauses: bool = False) -> Iterator[tuple[int, Chunk]]:
        """Each chunk, with the number of its first sample in the file.

        A FIF counts the samples of a pause in acquisition. They are left out, unless they are asked for.
        """
        count = 0
        for chunk in self.chunks():
            yield count, chunk
            count += len(chunk)

    def warnings(self) -> list[str]:
        """All that seems amiss with the file or its first samples."""
        return self.notes + implausible_values(self)

    def marker_warnings(self) -> list[str]:
        """About the markers that could not become annotations at their own time."""
        return []

    @property
    def block_size(self) -> int:
        return max(BLOCK_VALUES // len(self.info.channels), 1)

    def _note_truncation(self) -> None:
        self.notes.append(f"{self.path.name} is truncated: its {self.samples} whole samples were read.")

    def _describe(self, channels: list[Channel], sfreq: float, helmet: Helmet | None) -> None:
        if helmet is not None:
            self.notes += helmet.notes
        self.info = SourceInfo(place_channels(self._distinct(channels), helmet), sfreq, helmet or None)

    def _distinct(self, channels: list[Channel]) -> list[Channel]:
        """The first channel of a name keeps it. The others are numbered, and have no slot."""
        labels = {channel.name for channel in channels}
        distinct: dict[str, Channel] = {}
        for channel in channels:
            name, number = channel.name, 1
            while name in distinct or (number > 1 and name in labels):
                number += 1
                name = f"{channel.name} #{number}"
            distinct[name] = channel if number == 1 else replace(channel, name=name, sensor="", axis="", slot="")
        if renamed := [name for name in distinct if name not in labels]:
            self.notes.append(f"{self.path.name} repeats channel names. The repeats are called {listing(renamed)}.")
        return list(distinct.values())


def place_channels(channels: list[Channel], helmet: Helmet | None) -> tuple[Channel, ...]:
    """Give each magnetometer the slot that bears its name, if it has no other."""
    slots = dict(zip(helmet.names, helmet.slots, strict=True)) if helmet else {}
    return tuple(
        replace(channel, slot=channel.slot or slots.get(channel.name, "")) if channel.kind == "mag" else channel
        for channel in channels
    )


def implausible_values(recording: Recording) -> list[str]:
    """Warnings about magnetometers whose first samples cannot be tesla."""
    mags = recording.info.columns("mag")
    peaks = np.nan_to_num(np.abs(next(recording.chunks()).data[:, mags])).max(axis=0, initial=0)
    names = np.array(recording.info.names)[mags]
    odd_ones = {"large": peaks > 1e-4, "small": (peaks > 0) & (peaks < 1e-18)}
    return [
        f"Values of {listing(names[odd])} are too {size} to be tesla. Check the file's units; "
        "[sensors.gain] can correct them."
        for size, odd in odd_ones.items()
        if odd.any()
    ]

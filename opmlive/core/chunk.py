"""What flows from a source: a description once, then chunks of samples."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.helmet import MAX_CHANNELS, Helmet
from opmlive.core.names import split_axis

MAX_RATE = 100_000.0  # Hz

Kind = Literal["mag", "stim", "misc"]


@dataclass(slots=True)
class Chunk:
    """Consecutive samples. Whoever receives a chunk may keep it, so its arrays are never reused."""

    data: Floats  # (samples, channels), SI units; NaN where a channel delivered nothing
    times: Floats  # (samples,), seconds on the LSL clock
    lost: int = 0  # samples known to be missing just before this chunk

    def __len__(self) -> int:
        return len(self.times)

    def part(self, start: int, stop: int | None = None) -> "Chunk":
        return Chunk(self.data[start:stop], self.times[start:stop], 0 if start else self.lost)


@dataclass(frozen=True)
class Channel:
    """One column of a source. A magnetometer's `sensor` and `axis` default to what its name says."""

    name: str
    kind: Kind = "mag"
    unit: str = "T"
    sensor: str = ""
    axis: str = ""
    slot: str = ""  # where the source itself knows it
    limit: float = np.inf  # readings this large mean saturation
    bad: bool = False

    def __post_init__(self) -> None:
        if self.kind == "mag" and not self.sensor:
            sensor, axis = split_axis(self.name)
            object.__setattr__(self, "sensor", sensor)
            object.__setattr__(self, "axis", self.axis or axis)


@dataclass(frozen=True, eq=False)
class Projectors:
    """Field patterns that were projected out of the data before opmlive got them."""

    names: tuple[str, ...]
    vectors: Floats  # (patterns, names)


@dataclass(frozen=True, eq=False)
class SourceInfo:
    """A source's channels and rate, and its geometry if it has any."""

    channels: tuple[Channel, ...]
    sfreq: float
    helmet: Helmet | None = None
    projectors: Projectors | None = None

    def __post_init__(self) -> None:
        if not 0 < self.sfreq <= MAX_RATE:
            raise OpmliveError(
                f"The source's rate is {self.sfreq:g} Hz; opmlive needs a regular rate of up to {MAX_RATE:g} Hz."
            )
        if not 0 < len(self.channels) <= MAX_CHANNELS:
            raise OpmliveError(f"The source has {len(self.channels)} channels; opmlive takes 1 to {MAX_CHANNELS}.")
        if twice := [name for name, count in Counter(self.names).items() if count > 1]:
            raise OpmliveError(f"Source channels share a name: {listing(twice)}. Give each its own.")

    @property
    def names(self) -> list[str]:
        return [channel.name for channel in self.channels]

    def columns(self, kind: Kind) -> Ints:
        return np.flatnonzero([channel.kind == kind for channel in self.channels])

    def helmet_row(self, channel: Channel) -> int | None:
        """Where in this source's own geometry a channel is."""
        slot = self.helmet.find(channel.slot) if self.helmet and channel.slot else None
        return self.helmet.row(slot, channel.axis) if self.helmet and slot else None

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
    """Consecutive samples. Whoever receives a chunk may keep it, so its arrays are never reused.

    Attributes
    ----------
    data : ndarray, shape (samples, channels)
        In SI units, and NaN where a channel delivered nothing.
    times : ndarray, shape (samples,)
        Seconds on the LSL clock.
    lost : int
        How many samples are known to be missing just before this chunk.
    quality : ndarray, shape (samples, 2) | None
        For currents and bands: each sample's expected error over the usual one, and the code of its likely cause.
        A driver leaves it None.
    """

    data: Floats
    times: Floats
    lost: int = 0
    quality: Floats | None = None

    def __len__(self) -> int:
        return len(self.times)

    def part(self, start: int, stop: int | None = None) -> "Chunk":
        """Take some of the samples, without copying them.

        Parameters
        ----------
        start : int
            The first sample.
        stop : int | None
            The sample after the last. None goes to the end.

        Returns
        -------
        part : Chunk
            It keeps `lost` only if it begins where this chunk does.
        """
        quality = None if self.quality is None else self.quality[start:stop]
        return Chunk(self.data[start:stop], self.times[start:stop], 0 if start else self.lost, quality)


@dataclass(frozen=True)
class Channel:
    """One column of a source.

    Attributes
    ----------
    name : str
        Unique within the source.
    kind : "mag" | "stim" | "misc"
        A magnetometer, a trigger channel, or anything else.
    unit : str
        Of its values. Magnetometers are in T.
    sensor : str
        The sensor that a magnetometer belongs to. By default it is what the name says.
    axis : str
        "x", "y" or "z". By default it is what the name says, or "" if that names none.
    slot : str
        Its place in the helmet, if the source itself knows it.
    limit : float
        Readings this large, in `unit`, mean saturation.
    bad : bool
        Whether the source marks it as bad.
    """

    name: str
    kind: Kind = "mag"
    unit: str = "T"
    sensor: str = ""
    axis: str = ""
    slot: str = ""
    limit: float = np.inf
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
    confined: bool = False  # whether they acted on no channel that the source lacks
    reapplied: bool = False  # whether they acted on just the source's good channels, though they name more


@dataclass(frozen=True, eq=False)
class SourceInfo:
    """A source's channels and rate, and its geometry if it has any.

    Attributes
    ----------
    channels : tuple of Channel
        In the order of the columns of `Chunk.data`.
    sfreq : float
        The sampling rate, in Hz.
    helmet : object | None
        The sensors' positions, if a file or stream gave them. A device's driver leaves it None.
    projectors : object | None
        Field patterns that have been projected out of a file or stream. A device's driver leaves it None.
    """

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
        """The channels' names, in order."""
        return [channel.name for channel in self.channels]

    def columns(self, kind: Kind) -> Ints:
        """Find the channels of one kind.

        Parameters
        ----------
        kind : "mag" | "stim" | "misc"
            As in `Channel`.

        Returns
        -------
        columns : ndarray of int, shape (found,)
            Their indices, in order.
        """
        return np.flatnonzero([channel.kind == kind for channel in self.channels])

    def helmet_row(self, channel: Channel) -> int | None:
        """Find a channel in this source's own geometry.

        Parameters
        ----------
        channel : Channel
            One of `channels`.

        Returns
        -------
        row : int | None
            Its row in `helmet`, or None if it has no position there.
        """
        slot = self.helmet.find(channel.slot) if self.helmet and channel.slot else None
        return self.helmet.row(slot, channel.axis) if self.helmet and slot else None

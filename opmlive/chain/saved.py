"""Operators that outlast a chain, and whether they fit another one.

The names of the fields here, and of the dataclasses within them, are the keys of a stored format. A stage that
learns something adds a field with a default, a line in `fitted_to`, and one each in `Chain.save` and `Chain.load`.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from opmlive.chain.bands.fixed import FixedBands
from opmlive.chain.learning.fit import Learnt
from opmlive.chain.settings import ChainSettings
from opmlive.core.arrays import Floats, Ints
from opmlive.core.errors import OpmliveError, listing
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.operators.fixed import FixedWeights

_FEWEST_KEPT = 0.6  # share of the channels that must be where they were
_SAME_HEAD = 1e-3  # relative difference of two lead fields' sizes that rounding on another machine may cause


@dataclass(frozen=True, eq=False)
class Purpose:
    """What operators were made for."""

    sfreq: float
    channels: tuple[str, ...]
    slots: tuple[str, ...]  # of each channel
    gains: Floats  # (channels,)
    regions: tuple[str, ...]
    region_marks: Ints  # (regions, 2): the number of each region's dipoles, and the sum of their indices
    head_marks: Floats  # (helmet channels,), T²: the resting brain's variance by the head model
    band: Floats  # clean.band, Hz
    notch: Floats  # clean.notch, Hz
    bands: tuple[str, ...]
    band_edges: Floats  # (bands, 2), Hz
    band_delays: Floats  # (bands,), s

    @classmethod
    def of(cls, array: Array, priors: Priors, settings: ChainSettings) -> "Purpose":
        members = priors.regions.members
        return cls(
            sfreq=array.source.sfreq,
            channels=tuple(channel.name for channel in array.channels),
            slots=tuple(channel.slot for channel in array.channels),
            gains=array.gains,
            regions=priors.regions.names,
            region_marks=np.c_[members.sum(axis=1), members @ np.arange(members.shape[1])],
            head_marks=np.diag(priors.sources.channels),
            band=np.array(settings.clean.band),
            notch=np.sort(settings.clean.notch),
            bands=tuple(settings.bands),
            band_edges=np.array([band.edges for band in settings.bands.values()]).reshape(-1, 2),
            band_delays=np.array([band.delay for band in settings.bands.values()]),
        )

    def origins_in(self, before: "Purpose") -> Ints:
        """For each channel, its index before, if it has the same slot and gain there; else -1."""
        indices = {identity: index for index, identity in enumerate(before._identities())}
        return np.array([indices.get(identity, -1) for identity in self._identities()])

    def _identities(self) -> list[tuple[str, str, float]]:
        return list(zip(self.channels, self.slots, self.gains.tolist(), strict=True))

    def difference(self, now: "Purpose") -> str | None:
        """What keeps operators that were made for this from serving `now`, the array aside. It follows "made for"."""
        if self.sfreq != now.sfreq:
            return f"a rate of {self.sfreq:g} Hz, and the source has {now.sfreq:g} Hz"
        for kind, old, new in (("regions", self.regions, now.regions), ("bands", self.bands, now.bands)):
            if old != new:
                return f"the {kind} {listing(old) or '(none)'}, and the session has {listing(new) or 'none'}"
        if self.head_marks.shape != now.head_marks.shape or not np.allclose(
            self.head_marks, now.head_marks, rtol=_SAME_HEAD, atol=0
        ):
            return "another helmet, head or place of the head than [helmet] and [head] describe"
        if changed := np.array(self.regions)[(self.region_marks != now.region_marks).any(axis=1)].tolist():
            return f"another extent of {listing(changed)} than [rois] gives"
        if changed := np.array(self.bands)[(self.band_edges != now.band_edges).any(axis=1)].tolist():
            return f"other edges of {listing(changed)} than [bands] gives"
        for key, old_hz, new_hz in (("band", self.band, now.band), ("notch", self.notch, now.notch)):
            if not np.array_equal(old_hz, new_hz):
                return f"clean.{key} = {old_hz.tolist()}, and the session has {new_hz.tolist()}"
        return None


@dataclass(frozen=True, eq=False)
class SavedOperators:
    """All that a chain has learnt. Its arrays are over the channels of `purpose`."""

    purpose: Purpose
    currents: FixedWeights
    bands: FixedBands | None = None
    field: Learnt | None = None  # from which the field's and the clean output's operators are built
    tuned: tuple[str, ...] = ()  # the output channels that were tuned to a task
    name: str = ""  # of the file that they were read from

    def fitted_to(self, now: Purpose, bad: Collection[str] = ()) -> tuple["SavedOperators", list[str]]:
        """For another chain, in which the `bad` channels are out, and warnings about what that costs.

        Raises if they do not fit.
        """
        name = self.name
        if difference := self.purpose.difference(now):
            remedy = "Use the session that it was made with, or make it anew."
            raise OpmliveError(f"{name} was made for {difference}. {remedy}")
        origins, used = now.origins_in(self.purpose), self.currents.known
        if len(lost := self._lost(now)) > (1 - _FEWEST_KEPT) * used.sum():
            raise OpmliveError(
                f"{name} was made for another array. Of its {used.sum()} channels {len(lost)} have changed: "
                f"{listing(lost.values())}. Put them back, or make the operators anew."
            )
        warnings = [self.loss_in(now, bad)] if self._lost(now, bad) else []
        unknown = (origins < 0) | ~used[origins]
        if unused := [each for each in np.array(now.channels)[unknown].tolist() if each not in bad]:
            warnings.append(f"{name} does not know {listing(unused)} there, so the currents and bands do without.")
        bands = self.bands and self.bands.rearranged(origins)
        if bands and not np.array_equal(self.purpose.band_delays, now.band_delays):
            bands = replace(bands, readouts=())
            warnings.append(
                f"{name} was made for other delays of the bands. Their sources stay, and their filters differ."
            )
        rearranged = replace(
            self,
            purpose=now,
            currents=self.currents.rearranged(origins),
            bands=bands,
            field=self.field and self.field.rearranged(origins),
        )
        return rearranged, warnings

    def _lost(self, now: Purpose, bad: Collection[str] = ()) -> dict[int, str]:
        """What has become of each channel that they need and do not get, by its index."""
        stayed, places = self.purpose.origins_in(now) >= 0, dict(zip(now.channels, now.slots, strict=True))
        lost = {}
        for index in np.flatnonzero(self.currents.known).tolist():
            channel, slot = self.purpose.channels[index], self.purpose.slots[index]
            if channel not in places:
                lost[index] = f"{channel} (missing)"
            elif not stayed[index]:
                change = "another gain" if places[channel] == slot else f"moved from {slot} to {places[channel]}"
                lost[index] = f"{channel} ({change})"
            elif channel in bad:
                lost[index] = f"{channel} (bad)"
        return lost

    def loss_in(self, now: Purpose, bad: Collection[str] = ()) -> str:
        """What the channels that they lack there cost, in words."""
        lost = self._lost(now, bad)
        text = f"{self.name} was made with {listing(lost.values()) or 'fewer channels'}. The others make up for that"
        good = ~np.isin(np.arange(len(self.purpose.channels)), list(lost))
        likeness = np.array(
            [each.likeness(good) for each in (self.currents, *(self.bands.spatial if self.bands else ()))]
        )
        if not likeness.size:
            return f"{text}."
        band, region = np.unravel_index(likeness.argmin(), likeness.shape)
        worst = self.purpose.regions[region] + ("", *(f"_{name}" for name in self.purpose.bands))[band]
        return (
            f"{text}: the outputs should correlate by {likeness.min():.2f} ({worst}) to {likeness.max():.2f} "
            "with what they were."
        )

"""The bands' operators as they are saved."""

from dataclasses import dataclass, replace

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.operators.analytic import Complexes
from opmlive.operators.fixed import FixedWeights


@dataclass(frozen=True, eq=False)
class FixedBands:
    """Each tuple has an item for each band."""

    spatial: tuple[FixedWeights, ...]
    readouts: tuple[Complexes, ...]  # (regions, order): the weights of the band's resonators; none for typical ones
    baseline: Floats | None = None  # (bands, regions), A·m: the mean envelopes to which relative values refer

    def weights(self, good: Bools) -> Floats:
        """(bands, channels, regions)"""
        return np.array([band.for_channels(good) for band in self.spatial])

    def growth(self, weights: Floats) -> Floats:
        """How many times as large (bands, regions) the envelopes are with other `weights` of the same shape."""
        pairs = zip(self.spatial, weights, strict=True)
        return np.sqrt([band.powers(own) / np.maximum(band.powers(band.weights), 1e-300) for band, own in pairs])

    def rearranged(self, origins: Ints) -> "FixedBands":
        """For another array, whose channels were these ones here, or -1."""
        return replace(self, spatial=tuple(band.rearranged(origins) for band in self.spatial))

    def with_spatial(self, band: int, new: FixedWeights) -> "FixedBands":
        """The baseline is rescaled, so that the same activity keeps its relative value."""
        baseline = self.baseline
        if baseline is not None:
            before = new.powers(self.spatial[band].for_channels(new.known))
            baseline = baseline.copy()
            baseline[band] *= np.sqrt(new.powers(new.weights) / np.maximum(before, 1e-300))
        return replace(self, spatial=(*self.spatial[:band], new, *self.spatial[band + 1 :]), baseline=baseline)

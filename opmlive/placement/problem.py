"""A placement problem over whole slots."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opmlive.core.arrays import Floats, Ints

AXES = "zyx"
# Slot -> the noise variance of the sensor in it on each of AXES; infinite on an axis that it does not measure.
Layout = Mapping[int, Floats]


@dataclass(frozen=True, eq=False)
class Problem:
    rows: Ints  # (slots, 3): the channel of each axis, or -1
    positions: Floats  # (slots, 3)
    gain: Floats  # (channels, sources)
    roi: np.ndarray  # a mask of the sources of interest
    covariance: Floats  # (channels, channels): the field to be reconstructed
    interference: Floats  # (channels, fields that HFC removes)
    noise: Floats  # (3,): of a new sensor

    def channels(self, layout: Layout) -> tuple[Ints, Floats]:
        """The channels that a layout measures, and their noise."""
        rows, noise = self.rows[list(layout)], np.reshape(list(layout.values()), (-1, 3))
        used = (rows >= 0) & np.isfinite(noise)
        return rows[used], noise[used]

    @cached_property
    def gram(self) -> Floats:
        return self.gain @ self.gain.T

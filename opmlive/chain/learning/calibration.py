"""The stretch of data from which LCMV or hVB is made when learning is off."""

from dataclasses import dataclass

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Calibration:
    """The covariance of a stretch of filtered data, and the channels that were good throughout."""

    covariance: Floats  # (array channels, array channels), T²
    good: Bools

    def rearranged(self, origins: Ints) -> "Calibration":
        """For another array, whose channels were these ones here, or -1."""
        return Calibration(self.covariance[np.ix_(origins, origins)], self.good[origins] & (origins >= 0))


class Collector:
    """Sums the samples up to the one numbered `end`."""

    def __init__(self, good: Bools, end: int) -> None:
        self.end = end
        self._products, self._good, self._count = np.zeros((len(good), len(good))), good.copy(), 0

    def add(self, filtered: Floats, good: Bools) -> None:
        self._products += filtered.T @ filtered
        self._good &= good
        self._count += len(filtered)

    def result(self) -> Calibration:
        return Calibration(self._products / self._count, self._good)

"""The running average of trials."""

import numpy as np

from opmlive.core.arrays import Floats


class Averager:
    """Each trial is corrected for the mean of its first `baseline` samples."""

    def __init__(self, baseline: int) -> None:
        self._baseline = baseline
        self.count = 0
        self._sums = [np.zeros(()), np.zeros(())]  # of the even and of the odd trials

    def add(self, trial: Floats) -> None:
        """Take a trial, (samples, channels)."""
        offsets = trial[: self._baseline].mean(axis=0, dtype=float) if self._baseline else 0.0
        self._sums[self.count % 2] = self._sums[self.count % 2] + trial - offsets
        self.count += 1

    @property
    def mean(self) -> Floats:
        return (self._sums[0] + self._sums[1]) / max(self.count, 1)

    @property
    def noise(self) -> Floats:
        """Half the difference between the even and the odd trials' means: as noisy as `mean`, with no response."""
        even, odd = self._sums
        return (even / max((self.count + 1) // 2, 1) - odd / max(self.count // 2, 1)) / 2

"""The running average of the epochs around a trigger."""

from collections.abc import Iterable

import numpy as np

from opmlive.core.arrays import Floats, Ints


def clear_of(spans: Iterable[tuple[int, int]], onsets: Ints, before: int, after: int) -> Ints:
    """The onsets whose epochs touch none of the spans, each given by its first sample and the one after its last."""
    for start, stop in spans:
        onsets = onsets[(onsets + after <= start) | (onsets - before >= stop)]
    return onsets


class Averager:
    """Epochs are corrected for their baseline. Those that span a gap are left out."""

    def __init__(self, before: int, after: int, channels: int) -> None:
        self._before, self._after = before, after
        self.count = 0
        self._sums = np.zeros((2, before + after, channels))  # of the even and of the odd epochs
        self._recent: Floats = np.zeros((0, channels))
        self._open: list[int] = []  # onsets whose epochs are not complete, as indices into _recent

    def add(self, data: Floats, onsets: list[int], gap: bool = False) -> None:
        """Take the next samples, and the onsets among them. An onset that was found late is negative."""
        if gap:
            self._recent, self._open = self._recent[:0], []
        arrived = [len(self._recent) + onset for onset in onsets]
        self._open += [onset for onset in arrived if onset >= self._before]
        recent = np.concatenate((self._recent, data))
        while self._open and self._open[0] + self._after <= len(recent):
            onset = self._open.pop(0)
            epoch = recent[onset - self._before : onset + self._after]
            baseline = epoch[: self._before].mean(axis=0) if self._before else 0
            self._sums[self.count % 2] += epoch - baseline
            self.count += 1
        done = max(len(recent) - self._before - self._after, 0)
        self._recent = recent[done:]
        self._open = [onset - done for onset in self._open]

    @property
    def mean(self) -> Floats:
        return self._sums.sum(axis=0) / max(self.count, 1)

    @property
    def noise(self) -> Floats:
        """Half the difference between the even and the odd epochs' means: as noisy as `mean`, with no response."""
        even, odd = self._sums
        return (even / max((self.count + 1) // 2, 1) - odd / max(self.count // 2, 1)) / 2

"""The mean envelope over a stretch of rest, to which relative values refer."""

from typing import Any

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Report

_AT_START, _SHORTEST, _LONGEST = 30, 1, 600  # s


class Baseline:
    """Until one is taken, the baseline is the first half minute, as far as it has come.

    One that is being taken replaces the last when it is complete. It is counted in the bands' segments of a second.
    """

    def __init__(self, shape: tuple[int, int], report: Report) -> None:
        self._report = report
        self.mean: Floats = np.zeros(shape)  # (bands, regions), A·m; zero until there is one
        self._state = "start"
        self._sum: Floats = np.zeros(shape)
        self._count, self._length = 0, _AT_START
        self._asked: int | None = None

    @property
    def wanted(self) -> bool:
        """Whether envelopes are being gathered."""
        return self._count < self._length

    def carry_on(self, previous: "Baseline") -> None:
        self.mean, self._sum = previous.mean.copy(), previous._sum.copy()
        self._state, self._asked = previous._state, previous._asked
        self._count, self._length = previous._count, previous._length

    def close(self) -> None:
        """Keep the mean as far as it has come."""
        self._length = self._count

    def keep(self, mean: Floats) -> None:
        """Refer to one that was taken earlier."""
        self.mean, self._state, self._asked, self._length = mean.copy(), "taken", None, self._count

    def take(self, seconds: float) -> None:
        """It begins with the next segment."""
        if not _SHORTEST <= seconds <= _LONGEST:
            raise OpmliveError(f"A baseline lasts from {_SHORTEST} to {_LONGEST} s, not {seconds:g}.")
        self._asked = round(seconds)

    def rescale(self, factors: Floats) -> None:
        """New operators make the same activity so many times as large."""
        self.mean, self._sum = self.mean * factors, self._sum * factors

    def review(self, envelopes: Floats | None) -> None:
        """Call at the end of each segment with its mean envelopes, or None if it is not to count."""
        if self._asked is not None:
            self._state, self._length = "taking", self._asked
            self._sum, self._count, self._asked = np.zeros_like(self._sum), 0, None
            return
        if envelopes is None or not self.wanted:
            return
        self._sum, self._count = self._sum + envelopes, self._count + 1
        if self._state == "start" or not self.wanted:
            self.mean = self._sum / self._count
        if self._state == "taking" and not self.wanted:
            self._state = "taken"
            self._report("baseline_taken", f"Took a baseline of {self._length} s for the bands.", seconds=self._length)

    def status(self) -> dict[str, Any]:
        asked = self._asked
        if asked is not None:
            return {"baseline": "taking", "baseline_left": asked}
        return {"baseline": self._state, "baseline_left": self._length - self._count}

"""Keeps single bad samples out of the filter and, through HFC, out of the other channels."""

import numpy as np

from opmlive.core.arrays import Bools, Floats

_OUTLIER = 10  # times the median step: a jump that all channels share is the room's, not a glitch


class SampleRepair:
    """Replaces samples that are NaN, saturated or a sudden jump by what the other channels predict.

    The prediction is of the step from the previous sample, so sensor offsets do not matter. It includes the
    interference, which HFC then removes as it does everywhere else; merely holding the last value would leak.
    """

    def __init__(self, limits: Floats, jump: float) -> None:
        self._limits, self._jump = limits, jump
        self._least_limit = float(limits.min())
        self._regression: tuple[bytes, Floats] | None = None
        self.anchor(np.zeros(len(limits)))

    def use(self, good: Bools, precision: Floats) -> None:
        self._good, self._precision, self._regression = good, precision, None

    def anchor(self, last: Floats) -> None:
        """Take `last` as the sample before the next ones."""
        self.last = last
        # While all samples stay this close to the last, none can be saturated or have jumped.
        self.reach = min(self._jump / 2, self._least_limit - max(last.item(last.argmax()), -last.item(last.argmin())))

    def usable(self, sample: Floats) -> Floats:
        """A sample with zeros in place of what cannot be a reading."""
        return np.where(np.abs(sample) < self._limits, sample, 0.0)

    def repair(self, data: Floats) -> Bools | None:
        """Mend `data` in place. Returns which values were replaced, or None if none was."""
        if np.abs(data - self.last).max() < self.reach:  # false for NaN
            return None
        with np.errstate(invalid="ignore", over="ignore"):
            steps = np.abs(np.diff(data, axis=0, prepend=self.last[None]))
            suspect = np.count_nonzero((steps < self._jump) & (np.abs(data) < self._limits), axis=1) < len(self.last)
            if not suspect.any():
                return None
            repaired = np.zeros(data.shape, dtype=bool)
            for index in range(int(suspect.argmax()), len(data)):
                if suspect[index] or repaired[index - 1].any():
                    repaired[index] = self._repair_sample(data[index], data[index - 1] if index else self.last)
        return repaired if repaired.any() else None

    def _repair_sample(self, sample: Floats, before: Floats) -> Bools:
        step = sample - before
        bad = ~(np.abs(sample) < self._limits)
        sizes = np.where(bad, 0, np.abs(step))
        if sizes.max() >= self._jump:
            bad |= sizes >= max(self._jump, _OUTLIER * np.median(sizes[self._good & ~bad]))
        if bad.any():
            sample[bad] = before[bad] + self.regression(bad) @ step[~bad]
        return bad

    def regression(self, unknown: Bools) -> Floats:
        """The matrix that predicts the `unknown` channels from the others."""
        if self._regression is None or self._regression[0] != unknown.tobytes():
            rows = self._precision[unknown]
            inverse = np.linalg.pinv(rows[:, unknown], rtol=1e-9, hermitian=True)
            self._regression = unknown.tobytes(), -inverse @ rows[:, ~unknown]
        return self._regression[1]

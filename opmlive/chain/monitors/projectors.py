"""Notices interference that a recording's projectors should have changed, and did not."""

import numpy as np

from opmlive.core.arrays import Bools, Floats
from opmlive.operators.hfc import affordable_order, make_hfc

# Times the power. A brain's field is partly homogeneous too, but never by so much.
_CLEARLY = 10.0
WARNING = (
    "The data hold homogeneous interference that did not go through the recording's projectors, so HFC removes it "
    "in its plain form. Check that those projectors were really applied, and that nothing was added after them."
)


class ProjectorCheck:
    """Compares, window by window, what HFC would leave with the projected fields and with the plain ones."""

    def __init__(self, projected: Floats, plain: Floats, noise: Floats, window: int) -> None:
        """The two bases are (array channels, 15), `noise` is each channel's in T², and `window` is in samples."""
        self._projected, self._plain, self._noise, self._window = projected, plain, noise, window
        self._products, self._filled = np.zeros((len(noise), len(noise))), 0

    def contradicted_by(self, filtered: Floats, good: Bools) -> bool:
        """Take up to a window of samples. True if they end one that only the plain fields explain."""
        space = self._window - self._filled
        within, beyond = filtered[:space], filtered[space:]
        self._products += within.T @ within
        self._filled += len(within)
        if self._filled < self._window:
            return False
        covariance = self._products[np.ix_(good, good)] / self._window
        self._products, self._filled = beyond.T @ beyond, len(beyond)
        if not affordable_order(1, int(good.sum())):
            return False
        projected, plain = (_left(covariance, basis[good]) for basis in (self._projected, self._plain))
        return bool(projected > _CLEARLY * (plain + self._noise[good].mean()))


def _left(covariance: Floats, basis: Floats) -> float:
    """The mean power of the patterns that HFC of order 1 keeps."""
    kept = make_hfc(basis, 1).kept
    return float(np.vdot(kept @ covariance, kept)) / len(kept)

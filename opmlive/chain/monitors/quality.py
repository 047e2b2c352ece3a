"""Each sample's quality: the suppression's verdict, overruled by what is known to be wrong."""

from functools import lru_cache

import numpy as np

from opmlive.core.arrays import Bools, Floats
from opmlive.core.quality import CAUSES, UNKNOWN

_MISSING_SHARE = 0.1  # of the good channels; fewer missing values are predicted well from the rest
_LEAST_SETTLING = 0.05  # s, for a filter without a high-pass


@lru_cache(maxsize=512)
def constant_quality(samples: int, cause: str = "none") -> Floats:
    """Read-only, so that all chunks of one length share it."""
    quality = np.full((samples, 2), (1.0 if cause == "none" else UNKNOWN, CAUSES.index(cause)), "f4")
    quality.flags.writeable = False
    return quality


class QualityMonitor:
    """`limits` (channels,) are in the source's units, and `band` is the filter's, Hz, or empty."""

    def __init__(self, limits: Floats, band: list[float], sfreq: float) -> None:
        self._limits = limits
        self._settling = round(sfreq * (1 / band[0] if band[0] else _LEAST_SETTLING)) if band else 0
        self.unsettled = 0  # coming samples in which the filter still rings from its start
        self.state: str | None = None  # the cause that holds for all samples until further notice

    def restart(self) -> None:
        self.unsettled = self._settling

    def judge(self, quality: Floats) -> Floats:
        """The next samples' quality, given the suppression's."""
        samples, unsettled = len(quality), self.unsettled
        if unsettled:
            self.unsettled = max(unsettled - samples, 0)
        if self.state:
            return constant_quality(samples, self.state)
        if unsettled:
            return np.concatenate((constant_quality(min(unsettled, samples), "startup"), quality[unsettled:]))
        return quality

    def with_repairs(self, quality: Floats, raw: Floats, repaired: Bools, good: Bools) -> Floats:
        """`raw` (samples, channels) are the samples as they came, of which the `repaired` values were replaced."""
        if self.state == "hands":
            return quality
        missing = repaired & np.isnan(raw)
        railing = repaired & (np.abs(raw) >= self._limits)
        quality = quality.copy()
        quality[missing.sum(axis=1) > _MISSING_SHARE * good.sum()] = constant_quality(1, "dropout")
        quality[(repaired & ~missing & ~railing).any(axis=1)] = constant_quality(1, "knock")
        quality[railing.any(axis=1)] = constant_quality(1, "railing")
        return quality

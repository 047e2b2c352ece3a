"""Warns when the values cannot be magnetic fields in tesla, which nearly always means a wrong unit."""

import numpy as np

from opmlive.core.chunk import Chunk
from opmlive.core.events import Report
from opmlive.geometry.array import Array

# No OPM for MEG works above a microtesla, and none has noise below a femtotesla. The median channel is judged, so that
# one broken sensor raises no alarm.
_LARGEST, _SMALLEST = 1e-6, 1e-16  # T
_LOOKS = 2  # in a row that must agree
_LSL_UNIT = "State it with unit and force_unit = true under [source], or set"


class Plausibility:
    """`warning` is what is wrong with the values, or None."""

    def __init__(self, report: Report, driver: object) -> None:
        self._report, self._remedy = report, _LSL_UNIT if str(driver).lower() == "lsl" else "Set"
        self._doubts = 0
        self.warning: str | None = None

    def look(self, array: Array, chunk: Chunk) -> None:
        peaks = np.abs(chunk.data[:, array.columns] * array.gains).max(axis=0)
        peaks = peaks[np.isfinite(peaks) & (peaks > 0)]  # silence is the health check's business
        if not len(peaks):
            return
        typical = float(np.median(peaks))
        if _SMALLEST < typical < _LARGEST:
            self._doubts, self.warning = 0, None
            return
        self._doubts += 1
        if self._doubts == _LOOKS:
            size = "large" if typical >= _LARGEST else "small"
            self.warning = (
                f"The sensors read about {typical:.1g} T, far too {size} for MEG, so the source's unit is probably "
                f'wrong. {self._remedy} a factor such as "*" = 1e-12 under [sensors.gain].'
            )
            self._report("implausible", self.warning, "warning")

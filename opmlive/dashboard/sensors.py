"""What a few seconds of raw samples say about each sensor."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from opmlive.core.arrays import Bools, Floats
from opmlive.dashboard.frames import rounded
from opmlive.operators.coil_signals import without_lines
from opmlive.operators.noise import noise_floor, spectra, without_steps

_HIGHEST = 190.0  # Hz


class Survey:
    """Noise, static field and spectra of `data` (samples, channels), in tesla and with the session's gains applied.

    `removed` (channels, fields) is the orthonormal basis that HFC takes from the `good` channels. The `lines` of head
    coils, in Hz, show in the spectra but do not count as noise.
    """

    def __init__(self, data: Floats, sfreq: float, removed: Floats, good: Bools, lines: Sequence[float] = ()) -> None:
        data = np.nan_to_num(data.astype(float), posinf=0, neginf=0)
        self.static = data[-round(sfreq) :].mean(axis=0)
        data = without_steps(data)
        self.noise, quiet = np.empty(len(good)), without_lines(data, sfreq, lines)
        for part, basis in ((good, removed), (~good, removed[:, :0])):  # HFC does not reach a bad channel
            if part.any():
                self.noise[part] = noise_floor(quiet[:, part], basis[part], sfreq)
        frequencies, coefficients = spectra(data, sfreq, seconds=1.0)
        shown = (frequencies > 0) & (frequencies <= min(_HIGHEST, 0.45 * sfreq))
        before = coefficients[:, shown]
        self._frequencies, self._good = frequencies[shown], good
        self._before = _density(before)
        self._after = _density(before - before @ removed @ removed.T)

    def spectra(self, names: list[str], chosen: list[int]) -> dict[str, Any]:
        """The median good channel's spectrum before and after HFC, and the chosen channels' own, in fT/√Hz."""
        typical = self._good if self._good.any() else ~self._good
        return {
            "frequencies": rounded(self._frequencies, 2),
            "before": rounded(np.median(self._before[:, typical], axis=1), 1),
            "after": rounded(np.median(self._after[:, typical], axis=1), 1),
            "channels": [{"name": names[i], "values": rounded(self._after[:, i], 1)} for i in chosen],
        }


def _density(coefficients: np.ndarray) -> Floats:
    return 1e15 * np.sqrt((np.abs(coefficients) ** 2).mean(axis=0))

"""The channels' covariance in a stretch of data, as a filter with a given frequency response would leave it."""

from collections.abc import Sequence

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.operators.analytic import MAINS, Resonators

_TAPER = 0.3  # share of a stretch over which it is faded in and out
_FLANK_GAP = 1.0  # Hz between a band and its flanks, for the taper's leakage
_LOWEST_FLANK = 2.0  # Hz; below it the room outweighs the brain
_MAINS_WIDTH = 3.0  # Hz on either side of a line that are left out
_NEGLIGIBLE = 1e-7  # of a response's largest power
_FEWEST_CYCLES = 2.0  # of a band's lower edge and of its width, in a stretch in which its power can be measured


def resolves(seconds: float, low: float, high: float) -> bool:
    """Whether stretches of this length show the power from `low` to `high` Hz."""
    return seconds * min(low, high - low) >= _FEWEST_CYCLES


class Spectra:
    """For stretches of `samples` samples at `sfreq` Hz. A response is a power gain at each of `frequencies`."""

    def __init__(self, samples: int, sfreq: float) -> None:
        edge = np.minimum(np.arange(1, samples), np.arange(samples - 1, 0, -1)) / (_TAPER / 2 * samples)
        self._taper = np.sin(np.pi / 2 * np.minimum(edge, 1))[:, None] ** 2
        self.frequencies = np.fft.rfftfreq(samples - 1, 1 / sfreq)[1:]
        # The steps between samples are transformed, or drift would leak over the whole spectrum. This undoes that.
        stepping = 2 * np.sin(np.pi * self.frequencies / sfreq)
        self._scale = 2 / (stepping**2 * (samples - 1) * np.sum(self._taper**2))

    def of_band(self, bank: Resonators) -> Floats:
        """The response of a band's live filter, with all that it lets through from outside the band."""
        readout = bank.fit(bank.typical)[0][0, 1:]
        responses = bank.responses(self.frequencies)
        return (np.abs(readout.real @ responses) ** 2 + np.abs(readout.imag @ responses) ** 2) / 2

    def of_flanks(self, low: float, high: float) -> Floats:
        """The frequencies just below and above a band, in Hz, weighted so that 1/f activity counts equally in each."""
        below = self.between(max(low - _FLANK_GAP - (high - low), _LOWEST_FLANK, low / 2), low - _FLANK_GAP)
        above = self.between(high + _FLANK_GAP, high + _FLANK_GAP + (high - low))
        return (below + above) * self.frequencies

    def between(self, low: float, high: float) -> Floats:
        """The response of an ideal band-pass that leaves out the mains."""
        passed = (self.frequencies >= low) & (self.frequencies <= high)
        for line in MAINS:
            harmonic = np.maximum(np.round(self.frequencies / line), 1) * line
            passed &= np.abs(self.frequencies - harmonic) > _MAINS_WIDTH
        return passed.astype(float)

    def covariances(self, data: Floats, responses: Sequence[Floats]) -> Floats:
        """(responses, channels, channels), from `data` (samples, channels), in the square of its unit."""
        spectrum = np.fft.rfft(np.diff(data.astype(float), axis=0) * self._taper, axis=0)[1:]
        covariances = np.empty((len(responses), data.shape[1], data.shape[1]))
        for covariance, response in zip(covariances, responses, strict=True):
            used = response > _NEGLIGIBLE * response.max()
            passed = spectrum[used] * np.sqrt(response[used] * self._scale[used])[:, None]
            covariance[:] = passed.real.T @ passed.real + passed.imag.T @ passed.imag
        return covariances

"""Causal filters that estimate a band's analytic signal: its envelope and its phase.

The method is the complex FIR filter of Smetanin, Belinskaya, Lebedev and Ossadtchi (2020): a least-squares fit to
the ideal band-pass and Hilbert transform at a chosen delay, weighted by the signal's own spectrum. Their filter has
one tap per sample. Here its impulse response is a sum of a few dozen damped resonances (a Kautz basis), which
runs recursively, at a cost that does not grow with the sampling rate. The resonances never change, only their
weights do, so a new fit is exact from its first sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from opmlive.core.arrays import Floats
from opmlive.operators.noise import MAINS

Complexes = NDArray[np.complex128]

_NOTCH = 1.0  # Hz on either side of a line that are left out of a band
_FLOOR = 1e-3  # of the band's mean density. A fit would otherwise amplify without limit where the data are silent.


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One-sided power densities, in any unit. Above the last frequency they are taken to stay level."""

    frequencies: Floats  # Hz, rising
    densities: Floats  # (signals, frequencies)

    def at(self, frequencies: Floats) -> Floats:
        top = self.densities[:, -len(self.frequencies) // 4 :].mean(axis=1)
        pairs = zip(self.densities, top, strict=True)
        return np.array([np.interp(frequencies, self.frequencies, row, right=level) for row, level in pairs])


def resting_spectrum(lines: Sequence[float]) -> Spectrum:
    """What a region's current is expected to hold: 1/f activity, alpha and beta, noise, movement, and `lines` in Hz."""
    frequencies = np.arange(0.25, 250, 0.25)

    def peak(centre: float, width: float) -> Floats:
        return np.exp(-(((frequencies - centre) / width) ** 2) / 2)

    brain = 10 / (1 + frequencies) / (1 + (frequencies / 25) ** 2) + 2 * peak(10.5, 1.5) + 0.3 * peak(20, 4)
    room = 100 / (0.2 + frequencies**4) + sum(300 * peak(line, 0.3) for line in lines)
    return Spectrum(frequencies, (brain + room + 0.03)[None])


class Resonators:
    """A bank of resonances that suits one band and delay, as a linear system with one input.

    With each sample, `state = transition @ state + drive * sample`. The first state follows the input's level and
    keeps it from the others, so offsets never reach the output. `notches` are lines, in Hz, that are no part of
    the band even where they lie in it.
    """

    def __init__(self, low: float, high: float, delay: float, sfreq: float, notches: Sequence[float] = ()) -> None:
        self.low, self.high, self.delay, self.sfreq = low, high, delay, sfreq
        self._levelling = 1 - np.exp(-2 * np.pi * low / 8 / sfreq)
        notches = [line for line in notches if low - _NOTCH < line < high + _NOTCH]
        if high - low <= 4 * _NOTCH * len(notches):  # too little would be left
            notches = []
        # A typical filter shuts out the mains of either kind, but not by a gap in the band that nobody asked for.
        lines = sorted({*notches, *(line for line in MAINS if not low - _NOTCH < line < high + _NOTCH)})
        self.typical = resting_spectrum(lines)
        centres, widths = _resonances(low, high, delay, lines, sfreq).T
        radii = np.exp(-2 * np.pi * widths / sfreq)
        # A chain of all-pass sections in normalised lattice form has orthonormal states, however close its poles.
        self._outer = radii**2
        self._inner = -2 * radii * np.cos(2 * np.pi * centres / sfreq) / (1 + radii**2)
        self.order = 1 + 2 * len(radii)
        self.transition, self.drive = self._system()

        step = min((high - low) / 20, 0.25)
        dense = np.arange(step / 2, min(max(2 * high, 130), sfreq / 2), step)
        edges = np.r_[dense - step / 2, np.geomspace(dense[-1] + step / 2, sfreq / 2 + step, 300)]
        self._frequencies, self._widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        self._in_band = np.diff(np.clip(edges, low, high)) / self._widths  # the share of each step
        for line in notches:
            self._in_band[np.abs(self._frequencies - line) < _NOTCH] = 0
        self._responses = self.responses(self._frequencies)

    def _system(self) -> tuple[Floats, Floats]:
        """One step of the lattice, applied to unit vectors for each state and for the input."""
        units = np.eye(self.order + 1)
        after = np.empty((self.order, self.order + 1))
        passing = units[-1] - units[0]
        after[0] = units[0] + self._levelling * passing
        for section, (inner, outer) in enumerate(zip(self._inner, self._outer, strict=True)):
            first, second = 1 + 2 * section, 2 + 2 * section
            entering, passing = _rotate(passing, units[second], outer)
            after[first], after[second] = _rotate(entering, units[first], inner)
        return after[:, :-1], after[:, -1]

    def responses(self, frequencies: Floats) -> Complexes:
        """The frequency responses (order - 1, frequencies) of all states but the first."""
        lag = np.exp(-2j * np.pi * frequencies / self.sfreq)
        passing = (1 - lag) / (1 - (1 - self._levelling) * lag)
        responses = []
        for inner, outer in zip(self._inner, self._outer, strict=True):
            all_pass = (inner + lag) / (1 + inner * lag)
            entering = np.sqrt(1 - outer**2) * passing / (1 + outer * lag * all_pass)
            responses += [np.sqrt(1 - inner**2) * entering / (1 + inner * lag), all_pass * entering]
            passing = passing * (outer + lag * all_pass) / (1 + outer * lag * all_pass)
        return np.array(responses)

    def relative(self, spectrum: Spectrum) -> Spectrum:
        """The spectrum in units of each signal's mean density in the band. A silent signal stays zero."""
        shares = self._in_band * self._widths
        means = spectrum.at(self._frequencies) @ shares[:, None] / shares.sum()
        return Spectrum(spectrum.frequencies, spectrum.densities / np.maximum(means, 1e-300))

    def noise_bandwidth(self, weights: Complexes) -> float:
        """The variance of the real part of the output, Hz, for white noise of unit density."""
        responses = weights.real[1:] @ self._responses
        return float(np.abs(responses) ** 2 @ self._widths)

    def fit(self, spectrum: Spectrum) -> tuple[Complexes, Floats]:
        """Each signal's weights of the states (signals, order), and their output's coherence with the ideal one.

        Least squares shrinks what it cannot predict. That is undone, so the output has the band's true power.
        """
        powers = (self.relative(spectrum).at(self._frequencies) + _FLOOR) * self._widths
        ideal = 2 * self._in_band * np.exp(-2j * np.pi * self._frequencies * self.delay)
        parts = np.c_[self._responses.real, self._responses.imag]
        weights = np.zeros((len(powers), self.order), dtype=complex)
        coherences = np.empty(len(powers))
        for signal, power in enumerate(powers):
            gram = 2 * (parts * np.tile(power, 2)) @ parts.T  # negative frequencies count too
            cross = self._responses.conj() @ (power * ideal)
            best = np.linalg.solve(gram, cross)
            coherences[signal] = np.sqrt(np.vdot(cross, best).real / (4 * power @ self._in_band))
            weights[signal, 1:] = best / coherences[signal]
        return weights, np.minimum(coherences, 1)


def _rotate(signal: Floats, stored: Floats, sine: float) -> tuple[Floats, Floats]:
    cosine = np.sqrt(1 - sine**2)
    return cosine * signal - sine * stored, sine * signal + cosine * stored


def _resonances(low: float, high: float, delay: float, lines: Sequence[float], sfreq: float) -> Floats:
    """(resonances, 2): centres and half-widths in Hz.

    They lie closely over the band, the more so the longer the delay, and sparsely on either side of it, where
    the filter must be able to shut out movement and the mains.
    """
    width = high - low
    count = 3 + int(np.ceil(1.5 * width * delay))
    spacing = width / (count - 1)
    resonances = [(centre, 0.8 * spacing) for centre in np.linspace(low, high, count)]
    resonances += [(edge, 0.2 * spacing) for edge in (low, high)]
    resonances += [(low * share, low * 0.25) for share in (0.1, 0.6)]
    resonances += [(high + width * 0.5, width * 0.4), (high * 2.5, high * 1.5)]
    resonances += [(line, 2.0) for line in lines]
    return np.array([(centre, half) for centre, half in resonances if centre < sfreq / 2])

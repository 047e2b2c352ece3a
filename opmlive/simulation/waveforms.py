"""The time courses of the lab world. Each is the same however it is cut into blocks."""

import numpy as np
from scipy import signal

from opmlive.core.arrays import Floats
from opmlive.simulation.task import bump

_THIRD_HARMONIC = 0.2  # of the mains' amplitude


class Noise:
    """Independent Gaussian processes with one spectrum: white noise of unit variance through the sections `sos`."""

    def __init__(self, rng: np.random.Generator, count: int, sos: Floats) -> None:
        self._rng, self.sos = rng, sos
        self._state = np.zeros((len(sos), 2, count))

    def next(self, samples: int) -> Floats:
        white = self._rng.standard_normal((samples, self._state.shape[2]))
        coloured, self._state = signal.sosfilt(self.sos, white, axis=0, zi=self._state)
        return coloured


def noise_power(sos: Floats, sfreq: float) -> float:
    """The variance of white noise of unit variance after the sections `sos`."""
    frequencies = np.r_[0, np.geomspace(0.01, sfreq / 2, 2000)]
    gains = np.abs(signal.sosfreqz(sos, frequencies, fs=sfreq)[1])
    return float(np.trapezoid(gains**2, frequencies) / (sfreq / 2))


def background_filter(sfreq: float) -> Floats:
    """Resting brain activity of unit variance. Its power falls about as 1/f from 2 to 30 Hz, and faster above."""
    zeros, poles = np.array([0.0, 7.0]), np.array([0.5, 3.0, 18.0, 80.0])  # Hz
    digital = signal.bilinear_zpk(-2 * np.pi * zeros, -2 * np.pi * poles, 1.0, sfreq)
    return of_unit_variance(signal.zpk2sos(*digital), sfreq)


def rhythm_filter(frequency: float, sfreq: float) -> Floats:
    """A rhythm of unit variance, 2 Hz wide, that waxes and wanes."""
    return of_unit_variance(signal.butter(2, (frequency - 1, frequency + 1), "bandpass", fs=sfreq, output="sos"), sfreq)


def movement_filter(sfreq: float) -> Floats:
    """Sway with a density of 1/√Hz at 1 Hz, and a fourteenth of that at 3 Hz."""
    slow = signal.butter(1, 0.2, fs=sfreq, output="sos")
    smooth = signal.butter(2, 1.28, fs=sfreq, output="sos")
    sos = np.concatenate([slow, smooth])
    sos[0, :3] *= np.sqrt(sfreq / 2) / np.abs(signal.sosfreqz(sos, [1.0], fs=sfreq)[1][0])
    return sos


def of_unit_variance(sos: Floats, sfreq: float) -> Floats:
    """The sections `sos`, scaled so that they keep the variance of white noise."""
    sos[0, :3] /= np.sqrt(noise_power(sos, sfreq))
    return sos


def mains_at(times: Floats, frequency: float, sfreq: float) -> Floats:
    """(samples, 2): the mains in phase and in quadrature, with a third harmonic. Its frequency wanders by 0.02 Hz."""
    phase = 2 * np.pi * frequency * times + 0.5 * np.sin(2 * np.pi * 0.04 * times)
    wave = np.zeros(len(times), dtype=complex)
    for harmonic, amplitude in ((1, 1.0), (3, _THIRD_HARMONIC)):
        if 0 < harmonic * frequency < sfreq / 2:
            wave += amplitude * np.exp(1j * harmonic * phase)
    return np.c_[wave.real, wave.imag]


def heartbeat_at(times: Floats, rate: float) -> Floats:
    """(samples, 2): the QRS complex, with a peak of about 1, and the T wave. Breathing sways the `rate`, in Hz."""
    beats = rate * times + 0.04 * np.sin(2 * np.pi * 0.23 * times)
    since = beats % 1 / rate
    qrs = bump(since, 0.2, 0.01) - 0.15 * bump(since, 0.175, 0.008) - 0.25 * bump(since, 0.228, 0.009)
    return np.c_[qrs, 0.25 * bump(since, 0.47, 0.045)]

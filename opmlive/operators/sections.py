"""Second-order sections, in SciPy's layout: one row of b0, b1, b2, 1, a1, a2 each.

scipy.signal has all of this, and the tests compare with it. But importing it takes a second and 70 MB, which is a
quarter of what the service may use.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from opmlive.core.arrays import Floats


def butterworth(order: int, band: Sequence[float], sfreq: float) -> Floats:
    """A band-pass of even `order`, by the bilinear transform. A band that starts at 0 Hz gives a low-pass."""
    low, high = np.tan(np.pi * np.asarray(band) / sfreq)
    prototype = np.exp(1j * np.pi * (0.5 + (np.arange(order // 2) + 0.5) / order))  # one of each conjugate pair
    if low:
        half = prototype * (high - low) / 2
        spread = np.sqrt(half**2 - low * high)
        poles = np.r_[half + spread, half - spread]
        poles = poles[np.argsort(-np.abs(poles))]
        zeros = np.repeat([-1.0, 1.0], order // 2)  # the slow poles get the zeros at 0 Hz, which lie nearest
    else:
        poles, zeros = prototype * high, np.full(order // 2, -1.0)
    gain = (high - low) ** order / np.prod(np.abs(1 - poles) ** 2)
    poles = (1 + poles) / (1 - poles)
    ones = np.ones(len(poles))
    sos = np.column_stack([ones, -2 * zeros, ones, ones, -2 * poles.real, np.abs(poles) ** 2])
    sos[0, :3] *= gain
    return sos


def notch(frequency: float, width: float, sfreq: float) -> Floats:
    """One section that removes `frequency`, and is 3 dB down over `width`, Hz."""
    gain = 1 / (1 + np.tan(np.pi * width / sfreq))
    middle = -2 * gain * np.cos(2 * np.pi * frequency / sfreq)
    return np.array([[gain, middle, gain, 1, middle, 2 * gain - 1]])


def response(sos: Floats, frequencies: Floats, sfreq: float) -> NDArray[np.complex128]:
    """The complex gain at each frequency, Hz."""
    delays = np.exp(-2j * np.pi * np.outer(np.arange(3), frequencies) / sfreq)
    return np.prod((sos[:, :3] @ delays) / (sos[:, 3:] @ delays), axis=0)


def steady_state(sos: Floats) -> Floats:
    """The state (sections, 2) after an input that has always been 1."""
    state, level = np.empty((len(sos), 2)), 1.0
    for row, (b0, b1, b2, _, a1, a2) in zip(state, sos, strict=True):
        output = level * (b0 + b1 + b2) / (1 + a1 + a2)
        row[:] = output - b0 * level, b2 * level - a2 * output
        level = output
    return state


def step(sos: Floats, sample: Floats, state: Floats) -> Floats:
    """Filter one sample (columns,) in transposed direct form II. It updates `state` (sections, 2, columns)."""
    for row, (b0, b1, b2, _, a1, a2) in zip(state, sos, strict=True):
        output = b0 * sample + row[0]
        row[0] = b1 * sample - a1 * output + row[1]
        row[1] = b2 * sample - a2 * output
        sample = output
    return sample

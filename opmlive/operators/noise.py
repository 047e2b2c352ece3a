"""Each channel's own noise floor, told apart from the interference that all share."""

import numpy as np

from opmlive.core.arrays import Floats

MAINS = (50.0, 60.0)  # Hz; which of the two a room has is seldom stated
FLOOR_BAND = (55.0, 95.0)  # Hz: above most of the brain, within every OPM's bandwidth
_STEP = 8.0  # times a channel's median change between samples: a step that noise does not reach


def without_steps(data: Floats) -> Floats:
    """`data` (samples, channels) less the steps that most channels take at once, which would pass for their noise.

    A coil that is switched makes one, and so does the seam of a recording that is replayed in a loop.
    """
    changes = np.diff(data, axis=0)
    usual = np.median(np.abs(changes[:: max(len(changes) // 500, 1)]), axis=0)
    steps = np.flatnonzero((np.abs(changes) > _STEP * usual).mean(axis=1) > 0.5)
    if not 0 < len(steps) < len(data) / 50:
        return data
    changes[steps] = 0
    return np.concatenate([data[:1], data[:1] + changes.cumsum(axis=0)])


def spectra(data: Floats, sfreq: float, seconds: float = 0.5, pad: bool = False) -> tuple[Floats, np.ndarray]:
    """Frequencies and Fourier coefficients (segments, frequencies, channels), scaled so that |x|² is a density.

    `data` is (samples, channels). With `pad`, data shorter than a segment give the same frequencies as longer ones.
    """
    wanted = max(round(seconds * sfreq), 8)
    length = min(wanted, len(data))
    points = wanted if pad else length
    segments = np.array([data[start : start + length] for start in range(0, len(data) - length + 1, length // 2)])
    ramp = np.linspace(-1, 1, length)
    segments = segments - segments.mean(axis=1, keepdims=True)
    segments -= ramp[:, None] * (ramp @ segments)[:, None] / (ramp @ ramp)
    window = np.hanning(length)
    scale = np.sqrt(2 / (sfreq * (window @ window)))
    return np.fft.rfftfreq(points, 1 / sfreq), np.fft.rfft(segments * window[:, None], points, axis=1) * scale


def noise_floor(data: Floats, removed: Floats, sfreq: float) -> Floats:
    """T/√Hz per channel of `data` (samples, channels). `removed` (channels, fields) spans the interference."""
    frequencies, coefficients = spectra(np.nan_to_num(data.astype(float), posinf=0, neginf=0), sfreq)
    low, high = np.minimum(FLOOR_BAND, (0.25 * sfreq, 0.45 * sfreq))
    band = coefficients[:, (frequencies >= low) & (frequencies <= high)]
    if not band.size:
        return np.full(data.shape[1], np.nan)

    def power(values: np.ndarray) -> Floats:
        by_frequency = (np.abs(values) ** 2).mean(axis=0)
        lines = by_frequency > 4 * np.median(by_frequency, axis=0)
        return (by_frequency * ~lines).sum(axis=0) / (~lines).sum(axis=0)

    raw, projector = power(band), np.eye(len(removed)) - removed @ removed.T
    if len(removed) < 3 * removed.shape[1]:  # too few channels to undo the mixing below
        return np.sqrt(raw)
    # HFC takes a little of each channel's noise and hands it to the others. Undo that.
    corrected = power(band @ projector)
    own = np.linalg.lstsq(projector**2, corrected)[0]
    return np.sqrt(np.clip(own, np.minimum(raw, corrected) / 10, raw))

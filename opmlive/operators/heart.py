"""Finds heartbeats in the channels, and the patterns of the average beat.

The R wave is the sharpest thing that comes back in a recording. Spatial filters start from the fields of the chest, and
climb to the nearest independent component by its kurtosis (FastICA; Hyvärinen 1999). The beats are the peaks of the
component in which they stand out most.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.operators.whitening import principal_whitener

_SMOOTHING = (0.006, 0.025)  # s: the difference of two such Gaussians passes about 8 to 30 Hz, where the QRS lies
_REFRACTORY = 0.33  # s between beats, at least: 180 a minute
_SLOWEST = 0.5  # beats a second
_FEWEST = 6  # beats; fewer can be made of noise
_STANDS_OUT = 3.5  # standard deviations of the median beat; the peaks of a rhythm reach 2.5
_CLIMBS, _AIMS = 10, 2  # iterations of FastICA, and then of aiming the filter at the mean of its peaks
_CLIPPED = 7.0  # standard deviations; no R wave stands out more, and a rare spike must not count for more
_QRS, _BEAT = 0.05, (-0.2, 0.35)  # s on either side of the R wave; and from the P wave to the T wave
_DIPOLE_MARGIN = 0.05  # of the R wave's power, by which a cortical dipole may fit it better than the chest does
_MOST_PATTERNS = 3  # a dipole that turns in the chest has three
_EXPECTED = 0.35  # of a pattern's peak: above its root mean square, so that little of the R wave passes
_QRS_VALUES = 4  # independent samples within the QRS complex
_CLEAR = 1.2  # times the power that the average's noise gives its strongest pattern


class Heartbeat(NamedTuple):
    patterns: Floats  # (channels, some), T: each of the size that the operators are to expect
    courses: Floats  # (samples, some): the average beat, at each time that one was found
    to_field: Floats  # (some, channels), T: from those to the channels


def find_heartbeat(
    stretches: Sequence[Floats], rate: float, chest: Floats, dipoles: Floats, ecg: Sequence[Floats] | None = None
) -> Heartbeat | None:
    """`stretches` are (samples, channels) at `rate`, and the result is over all of them, one after another.

    The R wave must fit the orthonormal fields of the `chest` as well as it fits any of the cortex's `dipoles`, both
    (channels, some). An `ecg`, (samples, leads) for each stretch, gives the beats in place of that.
    """
    sharp = _sharp(stretches, rate)
    filters, patterns = principal_whitener(sharp.T @ sharp / len(sharp))
    white, beats = sharp @ filters, None
    if not white.size:
        return None
    if ecg is not None:
        leads = _sharp(ecg, rate)
        leads = leads @ principal_whitener(leads.T @ leads)[0] * np.sqrt(len(leads))
        beats = _beats(leads, np.eye(leads.shape[1]), rate, lambda peak: True)
    if beats is None:
        beats = _beats(white, filters.T @ chest, rate, lambda peak: _is_distant(peak @ patterns, chest, dipoles))
    if beats is None:
        return None

    around = _indices(beats, -_QRS, _QRS, rate, len(white))
    qrs = white[around].mean(axis=0)
    courses, strengths, directions = np.linalg.svd(qrs, full_matrices=False)
    by_chance = len(qrs) * (1 + np.sqrt(white.shape[1] / _QRS_VALUES)) ** 2 / len(beats)
    count = min(int(np.sum(strengths**2 > _CLEAR * by_chance)), _MOST_PATTERNS)
    if not count:
        return None
    # The heart is part of the whitening, so these filters see little else, and serve the unsharpened samples too.
    to_course, to_field = filters @ directions[:count].T, directions[:count] @ patterns
    around = _indices(beats, *_BEAT, rate, len(white))
    beat = np.concatenate([stretch @ to_course for stretch in stretches])[around].mean(axis=0)
    beat -= np.linspace(beat[0], beat[-1], len(beat))
    course = np.zeros((len(white), count))
    np.add.at(course, around, beat)
    sharpened = np.abs(courses[:, :count] * strengths[:count]).max(axis=0)
    return Heartbeat(_EXPECTED * to_field.T * np.maximum(sharpened, np.abs(beat).max(axis=0)), course, to_field)


def _sharp(stretches: Sequence[Floats], rate: float) -> Floats:
    """Band-passed without delay. An offset or a drift gives nothing, not even at the ends of a stretch."""
    reach = round(3 * _SMOOTHING[1] * rate)
    narrow, wide = (np.exp(-0.5 * (np.arange(-reach, reach + 1) / (width * rate)) ** 2) for width in _SMOOTHING)
    kernel = narrow / narrow.sum() - wide / wide.sum()
    padded = (np.pad(stretch, ((reach, reach), (0, 0)), "reflect", reflect_type="odd") for stretch in stretches)
    windows = (np.lib.stride_tricks.sliding_window_view(samples, len(kernel), 0) for samples in padded)
    return np.concatenate([np.einsum("tck,k->tc", each, kernel) for each in windows])  # matmul would copy them all


def _is_distant(pattern: Floats, chest: Floats, dipoles: Floats) -> bool:
    by_cortex = np.max((pattern @ dipoles) ** 2 / np.maximum(np.sum(dipoles**2, axis=0), 1e-300))
    return bool(np.sum((pattern @ chest) ** 2) > by_cortex - _DIPOLE_MARGIN * pattern @ pattern)


def _beats(white: Floats, starts: Floats, rate: float, accept: Callable[[Floats], bool]) -> Ints | None:
    """The R waves in whitened samples, sought from the directions `starts` (components, some).

    `accept` judges their mean.
    """
    apart, expected = round(_REFRACTORY * rate), max(int(_SLOWEST * len(white) / rate), _FEWEST)
    for _ in range(_CLIMBS):
        starts = starts / np.maximum(np.linalg.norm(starts, axis=0), 1e-300)
        signals = np.clip(white @ starts, -_CLIPPED, _CLIPPED)
        squares = signals * signals
        starts = white.T @ (squares * signals) - 3 * squares.sum(axis=0) * starts
    best, most = None, 0.0
    for peak in starts.T:
        peak = peak * np.sign(np.sum(np.clip(white @ peak / (np.linalg.norm(peak) or 1.0), -_CLIPPED, _CLIPPED) ** 3))
        for _ in range(_AIMS):
            signal = white @ peak
            beats = _peaks(signal, apart)
            if len(beats) < expected:
                break
            beats = beats[signal[beats] >= 0.6 * np.median(np.sort(signal[beats])[-expected:])]
            peak = white[beats].mean(axis=0)
        if len(beats) < expected:
            continue
        height = np.median(signal[beats]) / (1.48 * np.median(np.abs(signal)) + 1e-300)
        if height > _STANDS_OUT and height * len(beats) > most and accept(peak):
            best, most = beats, height * len(beats)
    return best


def _peaks(signal: Floats, apart: int) -> Ints:
    """The samples that are higher than all others within `apart` of them."""
    tops = np.flatnonzero((signal[1:-1] > signal[:-2]) & (signal[1:-1] >= signal[2:])) + 1
    near = np.lib.stride_tricks.sliding_window_view(np.pad(signal, apart, constant_values=-np.inf), 2 * apart + 1)
    return tops[signal[tops] >= near[tops].max(axis=1)]


def _indices(beats: Ints, start: float, stop: float, rate: float, samples: int) -> Ints:
    """(beats, times), which stay within the data."""
    return np.clip(beats[:, None] + np.arange(round(start * rate), round(stop * rate) + 1), 0, samples - 1)

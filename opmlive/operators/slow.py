"""A causal Wiener filter for interference that is slower than the brain, such as a swaying head's.

A spatial filter must give up the brain's field wherever it looks like the interference. With low-passed copies of the
samples beside them, it need only do so at the lowest frequencies.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.operators.filters import BlockFilter
from opmlive.operators.whitening import whitener

_CORNERS = (15.0, 5.0, 2.0)  # Hz, of low-passes one after another; a fourth gains nothing
TAPS = 1 + len(_CORNERS)
_MOST_CHANNELS = 48  # more have enough to spare for a spatial filter alone
_MATTERS = 0.5  # times the brain's power, from which a direction of interference is worth following
_MOST_DIRECTIONS = 8
_UNUSUAL = 8.0  # times the usual power of what is given back, at which half of it is
_EXCESS = 1.5  # times the brain's power in a mixture of taps, above which the rest is taken for interference


def has_taps(channels: int, sfreq: float) -> bool:
    """Whether the filter is of use for such an array."""
    return channels <= _MOST_CHANNELS and sfreq > 4 * _CORNERS[0]


class LowPasses:
    """The taps: samples, and their low-passed copies, side by side. The caller keeps the states."""

    def __init__(self, sfreq: float) -> None:
        slopes = np.tan(np.pi * np.array(_CORNERS) / sfreq)  # by the bilinear transform, so the rate hardly matters
        self._filters = [BlockFilter(np.array([[k, k, 0, 1 + k, k - 1, 0]]) / (1 + k)) for k in slopes]

    def steady(self, sample: Floats) -> list[Floats]:
        return [each.steady * sample for each in self._filters]

    def run(self, samples: Floats, states: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        """The taps (samples, TAPS * channels), and the states after them."""
        taps, after = [samples], []
        for each, state in zip(self._filters, states, strict=True):
            tap, state = each.run(taps[-1], state)
            taps.append(tap)
            after.append(state)
        return np.concatenate(taps, axis=1), after


class Regain(NamedTuple):
    """What the filter with memory keeps of the samples, beyond what the spatial one does."""

    filters: Floats  # (TAPS * channels, directions), 1/T: from the taps to amounts, of mean square one in all
    patterns: Floats  # (directions, outputs), T

    def of(self, taps: Floats) -> Floats:
        """(samples, outputs), T. The onset of a burst is fast too, so what is far more than usual is not given back."""
        amounts = taps.dot(self.filters)
        excess = np.square(amounts).sum(axis=1, keepdims=True) / _UNUSUAL
        return (amounts / (1 + excess * excess)).dot(self.patterns)


def fit_regain(taps: Floats, rest: Floats, interference: Floats) -> Regain | None:
    """Fit the filter. Its outputs are the channels.

    Parameters
    ----------
    taps : ndarray, shape (TAPS, channels, TAPS, channels)
        The covariance of the data's taps, T².
    rest : ndarray, shape (channels, channels)
        The covariance of all but the interference, T².
    interference : ndarray, shape (channels, patterns)
        Its covariance is ``interference @ interference.T``, T².

    Returns
    -------
    regain : Regain | None
        None if there is nothing to gain.
    """
    white = whitener(rest)
    directions, strengths, _ = np.linalg.svd(white @ interference)
    count = min(int(np.sum(strengths**2 > _MATTERS)), _MOST_DIRECTIONS, len(rest) - 2)
    if count < 1:
        return None
    white = directions.T @ white
    seen = np.einsum("ic,acbd,jd->aibj", white, taps, white, optimize=True)
    usual = np.einsum("aibi->ab", seen[:, count:, :, count:])  # the brain's and the noise's course in time
    if usual[0, 0] < _MATTERS:  # projectors have taken the other directions
        return None
    usual = np.kron(usual / usual[0, 0], np.eye(count))
    in_time = whitener(usual)
    powers, mixtures = np.linalg.eigh(in_time @ seen[:, :count, :, :count].reshape(len(usual), -1) @ in_time.T)
    kept = in_time.T @ (mixtures / (1 + np.maximum(powers - _EXCESS, 0))) @ mixtures.T @ in_time @ usual[:, :count]
    kept[:count] -= np.diag(1 / (1 + strengths[:count] ** 2))
    filters = np.kron(np.eye(TAPS), white[:count].T) @ kept
    size = np.sqrt(np.vdot(taps.reshape(len(filters), -1) @ filters, filters))
    return Regain(filters / size, size * white[:count] @ rest)

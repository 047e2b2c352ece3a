"""The patterns that interference may have. The fit decides how much of each there is.

A pattern that is taken from the data fits them better than any source of the head model. So whatever is offered here
will be taken out if it is there, and each kind needs a reason why it cannot be the brain's.
"""

from collections.abc import Sequence

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.operators.out_of_band import OutOfBand
from opmlive.operators.prior import MODEL_ERROR
from opmlive.operators.whitening import whitener

_SILENT, _BELOW_NOISE = 1e-4, 1e-15  # a silent pattern has this share of the next one's power, and so many T at most
_MOST_PATTERNS = 12  # from one covariance, which bounds the cost of the fit
_OWN_NOISE = 0.8  # a pattern with this share of its power on one channel is that sensor's noise
_EXCESS_POWER = 10.0  # times the expected power: a weaker pattern of the band itself is left to the brain
_MOST_BRAIN_FIELD = 4e-12  # T, root mean square over time and channels: eight times a resting brain's
# The squared Mahalanobis distance u' K⁻¹ u per channel, with u and K of mean power one. The fields of single dipoles
# stay below 9, even in a head that is 12 mm off and with 7 % of gain error.
_MOST_MAHALANOBIS = 12.0


def candidates(
    covariance: Floats, brain: Floats, noise: Floats, fields: Floats, out_of_band: Sequence[OutOfBand], unknown: Floats
) -> tuple[Floats, Floats]:
    """Patterns (channels, patterns), and the largest variance that each may have.

    `fields` (channels, some) are those of distant sources, and the covariance `unknown` stands for lost patterns.
    See `fit_components` for the rest.
    """
    expected = brain + np.diag(noise) + unknown
    lengths = np.linalg.norm(fields, axis=0)
    groups = [(fields[:, lengths > 0] / lengths[lengths > 0], np.inf)]
    for outside in out_of_band:
        found = excess_patterns(outside.covariance, expected, outside.brain)
        is_certain = np.isinf(outside.reach)  # as an empty room is
        groups.append((found if is_certain else _shared(found), outside.reach))
    own = _shared(excess_patterns(covariance, expected, _EXCESS_POWER))
    groups.append((own[:, _is_not_brain(own, brain, unknown)], np.inf))
    most = [np.full(patterns.shape[1], reach) for patterns, reach in groups]
    return np.hstack([patterns for patterns, _ in groups]), np.concatenate(most)


def silent_patterns(covariance: Floats, samples: float, known: int) -> Floats | None:
    """The orthonormal patterns (channels, some) that data lack altogether, if there are more than `known`.

    Sensor noise is in every mixture of channels, unless HFC, ICA or an interpolation has lowered the data's rank.
    Data that lack most patterns are synthetic, or have too few independent `samples` to tell.
    """
    if samples < 2 * len(covariance):
        return None
    powers, vectors = np.linalg.eigh(covariance)
    powers = np.maximum(powers[: len(powers) * 2 // 3 + 1], 1e-14 * powers[-1])  # below which all is rounding
    gaps = np.flatnonzero(powers[:-1] < _SILENT * powers[1:])
    count = gaps[-1] + 1 if len(gaps) and powers[gaps[-1]] < _BELOW_NOISE**2 else 0
    return vectors[:, :count] if count > known else None


def _shared(patterns: Floats) -> Floats:
    powers = patterns**2
    return patterns[:, powers.max(axis=0) < _OWN_NOISE * powers.sum(axis=0)]


def excess_patterns(covariance: Floats, expected: Floats, factor: float) -> Floats:
    """The patterns (channels, patterns) with over `factor` times their expected power, each at the excess's size."""
    white = whitener(expected)
    powers, vectors = np.linalg.eigh(white @ covariance @ white.T)
    strong = np.flatnonzero(powers > factor)[-_MOST_PATTERNS:]
    return expected @ (white.T @ vectors[:, strong]) * np.sqrt(powers[strong] - factor)


def _is_not_brain(patterns: Floats, brain: Floats, unknown: Floats) -> np.ndarray:
    """Whether each is stronger than any brain, or has a shape that sources in the head cannot give."""
    powers = np.mean(patterns**2, axis=0)
    usual = (brain + unknown) / np.mean(np.diag(brain)) + MODEL_ERROR * np.eye(len(brain))
    distances = np.mean(patterns * np.linalg.solve(usual, patterns), axis=0) / powers
    return (powers > _MOST_BRAIN_FIELD**2) | (distances > _MOST_MAHALANOBIS)

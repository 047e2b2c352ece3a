"""Brain, sensor noise and interference, told apart by fitting their variances to the channels' covariance.

The model is C = Σ g K + diag(n) + Σ v u u'. The shapes K and the patterns u are given, and only their sizes are
fitted, by maximum likelihood. So what merely exceeds the prior, such as a strong rhythm, is not called interference.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.operators.witnesses import Witness

_STEPS = 40
_MOST_PATTERNS = 12  # from one witness
_NOISE_WEIGHT = 0.02


@dataclass(frozen=True, eq=False)
class Components:
    """What some channels' covariance is made of."""

    scales: Floats  # of each of the brain's covariances
    noise: Floats  # (channels,), T²
    interference: Floats  # (channels, patterns), T; its covariance is interference @ interference.T

    @property
    def disturbance(self) -> Floats:
        """The covariance of all that is not brain, T²."""
        return np.diag(self.noise) + self.interference @ self.interference.T

    def take(self, channels: Bools | Ints) -> "Components":
        return Components(self.scales, self.noise[channels], self.interference[channels])


def fit_components(
    covariance: Floats,
    samples: float,
    brain: Sequence[Floats],
    basis: Floats,
    noise: Floats,
    witnesses: Sequence[Witness] = (),
) -> Components:
    """Split the covariance (channels, channels) of data that are filtered but not yet corrected, T².

    `samples` is about how many independent ones went into it: twice the bandwidth times the seconds. `brain` holds
    the covariances that the brain's may be a sum of, `basis` (channels, 15) the fields of distant sources, and
    `noise` (channels,) the variance that each sensor is stated to have in this band.
    """
    expected = np.mean(brain, axis=0) + np.diag(noise)
    lengths = np.linalg.norm(basis[:, :8], axis=0)
    patterns = basis[:, :8][:, lengths > 0] / lengths[lengths > 0]
    most = np.full(patterns.shape[1], np.inf)
    for witness in witnesses:
        found = _standing_out(witness, expected)
        patterns = np.c_[patterns, found]
        most = np.r_[most, np.full(found.shape[1], witness.reach)]

    scales, fitted_noise = np.full(len(brain), 1 / len(brain)), noise.copy()
    variances = np.minimum((patterns * (covariance @ patterns)).sum(axis=0) / (patterns**2).sum(axis=0) ** 2, most)
    for _ in range(_STEPS):
        model = np.tensordot(scales, brain, 1) + np.diag(fitted_noise) + (patterns * variances) @ patterns.T
        precision = np.linalg.inv(model)
        seen = precision @ covariance @ precision
        scales = scales * np.sqrt(np.abs(np.tensordot(brain, seen) / np.tensordot(brain, precision)))
        scales = np.maximum(scales, 1e-6)
        ratios = (patterns * (seen @ patterns)).sum(axis=0) / (patterns * (precision @ patterns)).sum(axis=0)
        variances = np.minimum(variances * np.sqrt(np.maximum(ratios, 0)), most)
        above = np.maximum(np.diag(seen), 0) + _NOISE_WEIGHT * noise / fitted_noise**2
        fitted_noise = fitted_noise * np.sqrt(above / (np.diag(precision) + _NOISE_WEIGHT / fitted_noise))
    return Components(scales, fitted_noise, _compact(patterns * np.sqrt(variances), fitted_noise))


def _standing_out(witness: Witness, expected: Floats) -> Floats:
    """The patterns (channels, patterns) of a witness that no brain explains, each at its size there."""
    root = np.linalg.cholesky(expected)
    inverse = np.linalg.inv(root)
    powers, vectors = np.linalg.eigh(inverse @ witness.covariance @ inverse.T)
    strong = np.flatnonzero(powers > witness.brain)[-_MOST_PATTERNS:]
    return root @ vectors[:, strong] * np.sqrt(powers[strong] - witness.brain)


def _compact(interference: Floats, noise: Floats) -> Floats:
    """The same covariance from orthogonal patterns, the strongest first, less those that are lost in the noise."""
    vectors, strengths, _ = np.linalg.svd(interference, full_matrices=False)
    return (vectors * strengths)[:, strengths**2 > 0.01 * np.median(noise)]

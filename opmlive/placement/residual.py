"""What the chosen channels leave unexplained. SORM, SSA and QR are three ways to score it."""

import numpy as np

from opmlive.core.arrays import Floats

_UNBOUNDED = 1e6  # the variance of interference over that of all channels: so large that it acts as a projection


def with_interference(covariance: Floats, basis: Floats) -> Floats:
    """The covariance plus so much interference that conditioning on channels implies HFC."""
    if not basis.size:
        return covariance
    vectors, strengths, _ = np.linalg.svd(basis, full_matrices=False)
    vectors = vectors[:, strengths > 1e-9 * strengths[0]]
    return covariance + _UNBOUNDED * np.trace(covariance) * (vectors @ vectors.T)


class Residual:
    """Covariance among channels, and between targets and channels, given the channels measured so far."""

    def __init__(self, covariance: Floats, cross: Floats) -> None:
        self.covariance = np.array(covariance, dtype=float)
        # Only lengths of the columns are ever used, and a triangular factor has the same ones.
        self._cross = np.array(np.linalg.qr(cross, mode="r") if len(cross) > len(covariance) else cross, dtype=float)
        self._exhausted = 1e-13 * np.diag(self.covariance)  # below this, a variance is rounding error

    def measure(self, row: int, noise: float = 0.0) -> None:
        """Condition on one channel, which is read with this variance of noise."""
        variance = self.covariance[row, row] + noise
        if variance > self._exhausted[row]:
            weights = self.covariance[row] / variance
            self._cross -= np.outer(self._cross[:, row], weights)
            self.covariance -= np.outer(self.covariance[:, row], weights)

    @property
    def variances(self) -> Floats:
        return np.diag(self.covariance)

    def target_power(self) -> Floats:
        """Per channel, the summed squares of its remaining covariance with the targets."""
        return np.einsum("tc,tc->c", self._cross, self._cross)

    def target_gain(self, noise: Floats | float = 0.0) -> Floats:
        """Per channel, how much variance of the targets measuring it would explain."""
        variances = self.variances + noise
        return self.target_power() / np.where(variances > self._exhausted, variances, np.inf)

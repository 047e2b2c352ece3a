"""Region currents from measured channels. Each function returns a matrix (regions, channels)."""

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.operators.hfc import Hfc

LCMV_LOADING = 0.1  # of the mean variance, as in Takeda et al. (2023), equation 10


def minimum_norm(cross: Floats, covariance: Floats, hfc: Hfc) -> Floats:
    """The minimum-norm estimate summed over each region: W S G' Q'(Q (G S G' + N) Q')^-1 Q."""
    return cross @ hfc.precision(covariance)


def lcmv(patterns: Floats, covariance: Floats, hfc: Hfc) -> Floats:
    """Beamformers of least output under `covariance` that pass each pattern (regions, channels) unchanged."""
    loading = LCMV_LOADING * np.trace(hfc.kept @ covariance @ hfc.kept.T) / len(hfc.kept)
    weights = patterns @ hfc.precision(covariance + loading * np.eye(len(covariance)))
    passed = (weights * patterns).sum(axis=1, keepdims=True)
    return np.divide(weights, passed, out=np.zeros_like(weights), where=passed > 0)

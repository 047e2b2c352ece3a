"""Region currents from measured channels. Each function returns a matrix (regions, channels)."""

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.operators.components import signal_subspace
from opmlive.operators.hfc import Hfc

LCMV_LOADING = 0.1  # of the mean variance, as in Takeda et al. (2023), equation 10
HVB_PRIOR_WEIGHT = 1e-4  # the confidence in the even prior, against one for the data, as in the same paper
HVB_LEARNT_WEIGHT = 1e-3  # in a learnt prior, which has seen the parts of the spectrum one by one
_HVB_STEPS = 30  # iterations: a fixed number, so that a fit takes a known time


def minimum_norm(cross: Floats, covariance: Floats, hfc: Hfc) -> Floats:
    """The minimum-norm estimate summed over each region: W S G' Q'(Q (G S G' + N) Q')^-1 Q."""
    return cross @ hfc.precision(covariance)


def lcmv(patterns: Floats, covariance: Floats, hfc: Hfc) -> Floats:
    """Beamformers of least output under `covariance` that pass each pattern (regions, channels) unchanged."""
    loading = LCMV_LOADING * np.trace(hfc.kept @ covariance @ hfc.kept.T) / len(hfc.kept)
    weights = patterns @ hfc.precision(covariance + loading * np.eye(len(covariance)))
    return _unit_gain(weights, patterns)


def robust_lcmv(patterns: Floats, covariance: Floats, modelled: Floats) -> Floats:
    """Beamformers for `patterns` that were learnt from the data, loaded with the covariance as it was modelled.

    A beamformer cancels a source whose field is not quite its pattern. In the model the two agree by construction.
    """
    return _unit_gain(np.linalg.solve(covariance + modelled, patterns.T).T, patterns)


def hvb_variances(
    fields: Floats,
    prior: Floats,
    covariance: Floats,
    disturbance: Floats,
    steps: int = _HVB_STEPS,
    weight: float = HVB_PRIOR_WEIGHT,
) -> Floats:
    """The sources' variances by hierarchical variational Bayes (Sato et al. 2004).

    `fields` is (channels, sources), and `prior` holds the variances that are believed with this `weight`. The update
    has the fixed points of the alternating one of currents and variances, and reaches them in far fewer steps.
    """
    view = signal_subspace(fields @ fields.T, disturbance)
    fields, covariance = view @ fields, view @ covariance @ view.T
    variances = prior
    for _ in range(steps):
        filters = np.linalg.inv((fields * variances) @ fields.T + np.eye(len(fields))) @ fields
        power = variances**2 * np.sum(filters * (covariance @ filters), axis=0)  # of the estimated currents
        resolved = variances * np.sum(filters * fields, axis=0)
        variances = (weight * prior + (1 - weight) * power) / (weight + (1 - weight) * resolved)
    return variances


def _unit_gain(weights: Floats, patterns: Floats) -> Floats:
    passed = (weights * patterns).sum(axis=1, keepdims=True)
    return np.divide(weights, passed, out=np.zeros_like(weights), where=passed > 0)

"""Where on the cortex a band's power lies: a few steps of sparse Bayesian learning from an even start.

A rhythm comes from a small patch, which the minimum-norm estimate mixes with all else that looks alike. Each step
raises the variance of the dipoles whose field the data hold more of than expected (the update of MacKay, 1992).
Run to its end, it would leave a few single dipoles and trust the head model too much, so it is stopped early.
"""

import numpy as np

from opmlive.core.arrays import Floats

_MOST_COMPONENTS = 80  # of the lead field; further ones lie below the noise and the head model's error
_MODEL_ERROR = 0.01  # the share of a channel's variance that no dipole is asked to explain


def dipole_variances(gain: Floats, variance: float, covariance: Floats, disturbance: Floats, steps: int) -> Floats:
    """The variances (dipoles,), (A·m)², after `steps` steps that start from `variance` on every dipole.

    `gain` is (channels, dipoles). `covariance` is the data's and `disturbance` that of all but the brain, T².
    """
    whitener = np.linalg.inv(np.linalg.cholesky(disturbance + _MODEL_ERROR * np.diag(np.diag(covariance))))
    strongest = np.linalg.eigh(whitener @ (gain @ gain.T) @ whitener.T)[1][:, -_MOST_COMPONENTS:]
    whitener = strongest.T @ whitener
    gain, covariance = whitener @ gain, whitener @ covariance @ whitener.T
    variances = np.full(gain.shape[1], variance)
    for _ in range(steps):
        filters = np.linalg.inv((gain * variances) @ gain.T + np.eye(len(gain))) @ gain
        seen = np.sum(filters * (covariance @ filters), axis=0)
        expected = np.sum(filters * gain, axis=0)
        variances *= np.divide(np.maximum(seen, 0), expected, out=np.ones_like(seen), where=expected > 0)
    return variances

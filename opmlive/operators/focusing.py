"""Where on the cortex a band's power lies: a few steps of sparse Bayesian learning from an even start.

A rhythm comes from a small patch, which the minimum-norm estimate mixes with all else that looks alike. Each step
raises the variance of the dipoles whose field the data hold more of than expected (the update of MacKay, 1992).
Run to its end, it would leave a few single dipoles and trust the head model too much, so it is stopped early.
"""

import numpy as np

from opmlive.core.arrays import Floats, Ints

_MOST_COMPONENTS = 80  # of the lead field; further ones lie below the noise and the head model's error
_MODEL_ERROR = 0.01  # the share of a channel's variance that no dipole is asked to explain
_BATCH = 512  # dipoles at a time, so that a large array's lead field is never copied whole


def dipole_variances(
    gain: Floats, rows: Ints, brain: Floats, covariance: Floats, disturbance: Floats, steps: int
) -> Floats:
    """The variances (dipoles,), (A·m)², after so many steps.

    `gain` is (helmet channels, dipoles), of which `rows` are measured. The covariances of those channels, in T², are
    that of evenly active dipoles (`brain`), that of the data, and that of all but the brain.
    """
    whitener = np.linalg.inv(np.linalg.cholesky(disturbance + _MODEL_ERROR * np.diag(np.diag(covariance))))
    strongest = np.linalg.eigh(whitener @ brain @ whitener.T)[1][:, -_MOST_COMPONENTS:]
    whitener = strongest.T @ whitener
    covariance = whitener @ covariance @ whitener.T
    from_helmet = np.zeros((len(whitener), len(gain)))
    from_helmet[:, rows] = whitener
    fields = from_helmet @ gain

    even = np.trace(whitener @ brain @ whitener.T) / np.vdot(fields, fields)
    variances = np.full(gain.shape[1], even)
    for _ in range(steps):
        filters = np.linalg.inv((fields * variances) @ fields.T + np.eye(len(fields))) @ fields
        seen = np.einsum("cd,cd->d", filters, covariance @ filters)
        expected = np.einsum("cd,cd->d", filters, fields)
        variances *= np.divide(np.maximum(seen, 0), expected, out=np.ones_like(seen), where=expected > 0)
    return variances


def covariances_of(gain: Floats, rows: Ints, variances: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """What independent dipoles give: the covariance of the channels, and theirs with the currents (rows, regions).

    `weights` (regions, dipoles) sum the dipoles into currents.
    """
    channels, cross = np.zeros((len(rows), len(rows))), np.zeros((len(rows), len(weights)))
    for start in range(0, len(variances), _BATCH):
        batch = slice(start, start + _BATCH)
        sizes = np.sqrt(variances[batch])
        fields = gain[rows, batch] * sizes
        channels += fields @ fields.T
        cross += fields @ (weights[:, batch] * sizes).T
    return channels, cross

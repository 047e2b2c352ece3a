"""The whole helmet's field from a few channels: the SSA transform and the QR/SVD basis.

Each function returns a matrix (helmet channels, measured channels) that takes raw or corrected data alike.
`rows` says which helmet channels are measured. A measured channel keeps its data, noise and all, and only
gets back the estimated brain signal that HFC took from it.
"""

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.operators.hfc import Hfc


def ssa_transform(covariance: Floats, noise: Floats, rows: Ints, hfc: Hfc) -> Floats:
    """K_as Q'(Q K_ss Q')^-1 Q: equation 6 of Marhl et al. (2025), for data that HFC has corrected."""
    seen = covariance[:, rows]
    seen[rows, np.arange(len(rows))] += noise
    return seen @ hfc.precision(seen[rows])


def qr_transform(covariance: Floats, noise: Floats, rows: Ints, hfc: Hfc, rank: int | None = None) -> Floats:
    """Least squares on the leading modes. Without `rank`, as many as give the least expected error."""
    modes = np.linalg.eigh(covariance)[1][:, ::-1]
    most = len(hfc.kept)

    def transform(count: int) -> Floats:
        matrix = modes[:, :count] @ np.linalg.pinv(hfc.kept @ modes[rows, :count]) @ hfc.kept
        matrix[rows] = hfc.projector + hfc.removed.T @ (hfc.removed @ matrix[rows])
        return matrix

    if rank is not None or not most:
        return transform(min(rank or 0, most))
    # More modes explain more of the spectrum but amplify more noise, steeply so near one mode per channel.
    counts = np.unique(np.geomspace(1, most, 12).round().astype(int))
    return min(map(transform, counts), key=lambda t: float((expected_error(t, covariance, noise, rows) ** 2).sum()))


def reconstruction(method: str, covariance: Floats, noise: Floats, rows: Ints, hfc: Hfc, rank: int | None) -> Floats:
    if method == "ssa":
        return ssa_transform(covariance, noise, rows, hfc)
    return qr_transform(covariance, noise, rows, hfc, rank)


def learnt_reconstruction(
    method: str, covariance: Floats, noise: Floats, interference: Floats, rows: Ints, rank: int | None
) -> Floats:
    """The same for interference of known size, (measured channels, patterns), in place of HFC's unbounded one.

    QR's least squares are weighted by all that is not in its modes, and each mode is held back by its own variance.
    So no mode amplifies noise, and without `rank` there are twice as many as channels.
    """
    precision = np.linalg.inv(covariance[np.ix_(rows, rows)] + np.diag(noise) + interference @ interference.T)
    seen = covariance[:, rows]
    if method == "qr":
        modes = np.linalg.eigh(covariance)[1][:, -(rank or 2 * len(rows)) :]
        seen = modes @ (modes.T @ seen)
    matrix = seen @ precision
    matrix[rows] = np.eye(len(rows)) - interference @ (interference.T @ precision)
    return matrix


def expected_error(matrix: Floats, covariance: Floats, noise: Floats, rows: Ints) -> Floats:
    """The root mean square difference between each output and the true brain field, under the prior.

    `noise` is each measured channel's variance, or their covariance.
    """
    disturbance = np.diag(noise) if noise.ndim == 1 else noise
    spread = matrix @ (covariance[np.ix_(rows, rows)] + disturbance) - 2 * covariance[:, rows]
    return np.sqrt(np.maximum(np.diag(covariance) + (spread * matrix).sum(axis=1), 0))

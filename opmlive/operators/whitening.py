"""Inverses of covariances by Cholesky's factor, which for hundreds of channels takes a third of the usual time."""

import numpy as np

from opmlive.core.arrays import Floats

MOST_COMPONENTS = 32  # in which artefacts are sought and followed; the work grows with their cube
ROUNDING = 1e-13  # of the strongest component's power: what samples in single precision cannot tell from nothing
_SMALL = 64  # channels, up to which NumPy's general inverse is as quick


def whitener(covariance: Floats) -> Floats:
    """The lower triangular W with W C W' = I, for each C in `covariance` (..., channels, channels)."""
    return _triangular_inverse(np.linalg.cholesky(covariance))


def precision_of(covariance: Floats) -> Floats:
    """The inverse of each positive definite matrix in `covariance` (..., channels, channels)."""
    if covariance.shape[-1] <= _SMALL:
        return np.linalg.inv(covariance)
    white = whitener(covariance)
    return white.mT @ white


def _triangular_inverse(lower: Floats) -> Floats:
    """By halves, so that matrix products do most of the work. SciPy has this, but takes seconds to import."""
    if lower.shape[-1] <= _SMALL:
        return np.linalg.inv(lower)
    half = lower.shape[-1] // 2
    first, second = _triangular_inverse(lower[..., :half, :half]), _triangular_inverse(lower[..., half:, half:])
    inverse = np.zeros_like(lower)
    inverse[..., :half, :half], inverse[..., half:, half:] = first, second
    inverse[..., half:, :half] = -second @ (lower[..., half:, :half] @ first)
    return inverse


def principal_whitener(covariance: Floats) -> tuple[Floats, Floats]:
    """Filters (channels, components) and patterns (components, channels) of the strongest principal components.

    Those that hold only rounding errors, as after a projector, are left out.
    """
    powers, vectors = np.linalg.eigh(covariance)
    kept = np.flatnonzero(powers > ROUNDING * powers[-1])[-MOST_COMPONENTS:]
    sizes = np.sqrt(powers[kept])
    return vectors[:, kept] / sizes, (vectors[:, kept] * sizes).T

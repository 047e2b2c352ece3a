"""The three selection algorithms, exactly as their papers state them."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from opmlive.core.arrays import Floats
from opmlive.placement.residual import Residual

QR_NOISE = 1e-9  # so slight that the first picks are QR's pivots, and all later ones maximise the determinant


def sorm_lambda(leadfield: Floats) -> float:
    """Takeda's equation 9."""
    return 0.1 * float(np.vdot(leadfield, leadfield)) / leadfield.shape[1]


def sorm(leadfield: ArrayLike, roi: ArrayLike, count: int, filled: Iterable[int] = ()) -> list[int]:
    """Choose channels for a region, by Sensor array Optimization based on Resolution Matrix.

    This is algorithm 1 of Takeda et al. (2023).

    Parameters
    ----------
    leadfield : array-like, shape (channels, sources)
        In any one unit, such as T per A·m.
    roi : array-like of int | array-like of bool, shape (sources,)
        The indices or a mask of the sources of interest.
    count : int
        How many channels to choose.
    filled : iterable of int
        The rows that are measured already.

    Returns
    -------
    rows : list of int
        `count` rows beyond `filled`, in order of choice.

    Notes
    -----
    The paper's gain vector ``(G'G + λI)^-1 h'`` is, but for a factor, the covariance of the sources with a
    channel given those measured. So no sources x sources matrix is needed.
    """
    gain, sources = _matrix(leadfield, "leadfield"), np.asarray(roi)
    if not sources.size or (sources.dtype == bool and not sources.any()):
        raise ValueError("roi selects no source.")
    residual = Residual(gain @ gain.T, gain[:, sources.ravel()].T)
    return _greedy(residual, Residual.target_power, sorm_lambda(gain), count, filled)


def ssa(covariance: ArrayLike, count: int, filled: Iterable[int] = ()) -> list[int]:
    """Choose channels for the whole field, by the sequential selection of Marhl et al. (2025), equations 3 to 5.

    Parameters
    ----------
    covariance : array-like, shape (channels, channels)
        Of the field maps, in any one unit, such as T².
    count : int
        How many channels to choose.
    filled : iterable of int
        The rows that are measured already.

    Returns
    -------
    rows : list of int
        `count` rows beyond `filled`, in order of choice.
    """
    matrix = _matrix(covariance, "covariance")
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"covariance must be square, not {matrix.shape}. Pass np.cov(maps).")
    return _greedy(Residual(matrix, matrix), Residual.target_gain, 0.0, count, filled)


def qr(maps: ArrayLike, count: int, modes: int | None = None) -> list[int]:
    """Choose channels as the pivots of a QR decomposition of the maps' leading left singular vectors.

    Channels beyond the number of modes are added so that each raises det(Θ'Θ) most.

    Parameters
    ----------
    maps : array-like, shape (channels, samples)
        Field maps, in any one unit.
    count : int
        How many channels to choose.
    modes : int | None
        How many singular vectors to use, at most. There are never more than `count`, or than the rank of `maps`.

    Returns
    -------
    rows : list of int
        `count` rows, in order of choice.
    """
    vectors, strengths, _ = np.linalg.svd(_matrix(maps, "maps"), full_matrices=False)
    if modes is not None and modes < 1:
        raise ValueError(f"modes must be at least 1, not {modes}.")
    rank = np.count_nonzero(strengths > 1e-13 * strengths[0])
    basis = vectors[:, : max(min(modes or count, count, int(rank)), 0)]
    residual = Residual(basis @ basis.T, np.zeros((0, len(basis))))
    return _greedy(residual, lambda left: left.variances, QR_NOISE, count, ())


def _matrix(values: ArrayLike, name: str) -> Floats:
    matrix = np.asarray(values, dtype=float)
    if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be a matrix of finite numbers, with one row per channel.")
    return matrix / (np.abs(matrix).max() or 1.0)


def _greedy(
    residual: Residual, score: Callable[[Residual], Floats], noise: float, count: int, filled: Iterable[int]
) -> list[int]:
    free = np.ones(len(residual.covariance), dtype=bool)
    for row in dict.fromkeys(map(int, filled)):
        if not 0 <= row < len(free):
            raise ValueError(f"filled has row {row}, but there are {len(free)} channels.")
        residual.measure(row, noise)
        free[row] = False
    if not 0 <= count <= free.sum():
        raise ValueError(f"count is {count}, but {free.sum()} channels are left to choose from.")
    chosen = []
    for _ in range(count):
        row = int(np.where(free, score(residual), -np.inf).argmax())
        chosen.append(row)
        residual.measure(row, noise)
        free[row] = False
    return chosen

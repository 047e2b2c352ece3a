"""Homogeneous field correction (Tierney et al. 2021, 2022): project out the fields of distant sources."""

from dataclasses import dataclass

import numpy as np

from opmlive.core.arrays import Floats

MAX_ORDER = 3  # of HFC; it costs 15 channels, and higher orders take much of the brain's field
_GONE = 0.01  # of a field's size: what lost patterns leave of one that they hold, if its geometry is a little off


def hfc_cost(order: int) -> int:
    """How many channels' worth of signal HFC of this order removes."""
    return order * (order + 2)


def affordable_order(order: int, channels: int) -> int:
    """The highest order, up to `order`, that leaves some signal."""
    return max((lower for lower in range(order + 1) if hfc_cost(lower) < channels), default=0)


@dataclass(frozen=True, eq=False)
class Hfc:
    """Orthonormal bases of what HFC removes and what it keeps, as rows."""

    removed: Floats  # (at most hfc_cost, channels)
    kept: Floats  # the methods page's Q

    @property
    def projector(self) -> Floats:
        return self.kept.T @ self.kept

    def precision(self, covariance: Floats) -> Floats:
        """Q'(Q K Q')^-1 Q: the inverse of K when the interference may be of any size."""
        return self.kept.T @ np.linalg.solve(self.kept @ covariance @ self.kept.T, self.kept)


def make_hfc(basis: Floats, order: int, lost: Floats | None = None) -> Hfc:
    """HFC for the channels whose rows of the interference basis are given.

    `lost` (channels, some) are orthonormal patterns that the data lack already. They count as removed.
    """
    fields = basis[:, : hfc_cost(order)]
    if lost is not None and lost.size:
        left = fields - lost @ (lost.T @ fields)
        fields = np.c_[lost, left[:, np.linalg.norm(left, axis=0) > _GONE * np.linalg.norm(fields, axis=0)]]
    if not fields.any():
        return Hfc(np.zeros((0, len(basis))), np.eye(len(basis)))
    lengths = np.linalg.norm(fields, axis=0)
    vectors, strengths, _ = np.linalg.svd(fields / np.maximum(lengths, 1e-9 * lengths.max()))
    # An array may be blind to some fields: parallel sensors see one homogeneous field of three.
    rank = int((strengths > 1e-6 * strengths[0]).sum())
    return Hfc(vectors[:, :rank].T, vectors[:, rank:].T)

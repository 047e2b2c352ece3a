"""A placement problem over whole slots, and the expected quality of any array in it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.operators.prior import MODEL_ERROR
from opmlive.placement.residual import with_interference

AXES = "zyx"
# Slot -> the noise variance of the sensor in it on each of AXES; infinite on an axis that it does not measure.
Layout = Mapping[int, Floats]


@dataclass(frozen=True, eq=False)
class Problem:
    rows: Ints  # (slots, 3): the channel of each axis, or -1
    positions: Floats  # (slots, 3)
    gain: Floats  # (channels, sources)
    roi: np.ndarray  # a mask of the sources of interest
    covariance: Floats  # (channels, channels): the field to be reconstructed
    interference: Floats  # (channels, fields that HFC removes)
    noise: Floats  # (3,): of a new sensor

    def channels(self, layout: Layout) -> tuple[Ints, Floats]:
        """The channels that a layout measures, and their noise."""
        rows, noise = self.rows[list(layout)], np.reshape(list(layout.values()), (-1, 3))
        used = (rows >= 0) & np.isfinite(noise)
        return rows[used], noise[used]

    @cached_property
    def gram(self) -> Floats:
        return self.gain @ self.gain.T


class Quality:
    """How much of some targets the best linear estimate from an array explains, after HFC.

    The targets are the regions' currents, scored by their mean correlation with the truth, or the helmet's
    channels, scored by the share of their variance.
    """

    def __init__(self, problem: Problem, covariance: Floats, cross: Floats, variances: Floats, pooled: bool) -> None:
        self._problem, self._variances, self._pooled = problem, variances, pooled
        full = with_interference(covariance + MODEL_ERROR * np.diag(np.diag(covariance)), problem.interference)
        # A last channel that sees nothing stands in for the axes that are not there.
        self._covariance, self._cross = np.pad(full, (0, 1)), np.pad(cross, ((0, 0), (0, 1)))

    def _whitened(self, layout: Layout) -> tuple[Floats, Floats]:
        """Covariances of all channels and of the targets with the measurements, once those are decorrelated."""
        rows, noise = self._problem.channels(layout)
        whitener = np.linalg.inv(np.linalg.cholesky(self._covariance[np.ix_(rows, rows)] + np.diag(noise)))
        return whitener @ self._covariance[rows], whitener @ self._cross[:, rows].T

    def _score(self, explained: Floats) -> Floats:
        if self._pooled:
            return explained.sum(axis=-1) / self._variances.sum()
        return np.sqrt(explained / self._variances).mean(axis=-1)

    def correlations(self, layout: Layout) -> Floats:
        """Per target, the expected correlation of its estimate with the truth."""
        return np.sqrt((self._whitened(layout)[1] ** 2).sum(axis=0) / self._variances)

    def score(self, layout: Layout) -> float:
        return float(self._score((self._whitened(layout)[1] ** 2).sum(axis=0)))

    def scores_with(self, layout: Layout, noise: Floats) -> Floats:
        """For every slot at once, the score with one more sensor in it."""
        channels, targets = self._whitened(layout)
        axes = np.isfinite(noise)
        rows = self._problem.rows[:, axes]
        known = channels.T[rows]  # (slots, axes, measurements)
        blocks = self._covariance[rows[:, :, None], rows[:, None]] - known @ known.transpose(0, 2, 1)
        left = (self._cross.T - channels.T @ targets)[rows]  # (slots, axes, targets)
        gains = (left * (np.linalg.inv(blocks + np.diag(noise[axes])) @ left)).sum(axis=1)
        return self._score((targets**2).sum(axis=0) + np.maximum(gains, 0))

"""Spatial filters that are kept as they are, and what stands in for them when channels are lost."""

from dataclasses import dataclass

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints

_LOADING = 1e-9  # of the mean variance, for data from which projectors have taken some patterns


@dataclass(frozen=True, eq=False)
class FixedWeights:
    """The rows of channels that are not `known` are zero."""

    known: Bools  # (channels,)
    weights: Floats  # (channels, outputs), A·m per T
    covariance: Floats  # (channels, channels), T²: of the data that they were made for

    @classmethod
    def spread(cls, known: Bools, weights: Floats, covariance: Floats) -> "FixedWeights":
        """From matrices over the known channels alone."""
        whole = cls(known, np.zeros((len(known), weights.shape[1])), np.zeros((len(known), len(known))))
        whole.weights[known], whole.covariance[np.ix_(known, known)] = weights, covariance
        return whole

    def powers(self, weights: Floats) -> Floats:
        """The variances (outputs,) that other `weights` (channels, outputs) give on the same data."""
        return np.sum(weights * (self.covariance @ weights), axis=0)

    def for_channels(self, good: Bools) -> Floats:
        """(channels, outputs). The good channels predict the lost ones, and each output keeps its power."""
        if good[self.known].all():
            return self.weights
        predicting = self._predicting(good)
        return predicting / np.maximum(self._correlations(predicting), 1e-3)

    def likeness(self, good: Bools) -> Floats:
        """The correlation (outputs,) of what these channels give with what all would give."""
        return self._correlations(self._predicting(good))

    def _predicting(self, good: Bools) -> Floats:
        kept, weights = good & self.known, np.zeros_like(self.weights)
        if kept.any():
            among = self.covariance[np.ix_(kept, kept)]
            loaded = among + _LOADING * np.trace(among) / len(among) * np.eye(len(among))
            weights[kept] = np.linalg.solve(loaded, self.covariance[kept] @ self.weights)
        return weights

    def _correlations(self, predicting: Floats) -> Floats:
        return np.sqrt(np.maximum(self.powers(predicting), 0) / np.maximum(self.powers(self.weights), 1e-300))

    def rearranged(self, origins: Ints) -> "FixedWeights":
        """For another array, whose channels were these ones here, or -1."""
        known = self.known[origins] & (origins >= 0)
        kept = origins[known]
        weights = self.for_channels(np.isin(np.arange(len(self.known)), kept))
        return self.spread(known, weights[kept], self.covariance[np.ix_(kept, kept)])

"""What an array is chosen for. A goal scores any layout between 0 and 1, and all additions to it at once."""

import copy
from abc import ABC, abstractmethod

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.operators.prior import MODEL_ERROR
from opmlive.operators.whitening import whitener
from opmlive.placement.problem import Layout, Problem
from opmlive.placement.residual import with_interference

MOST_LOSS = 0.05  # of one region's signal-to-noise ratio, that moves may cost for the good of the others
_SNR_FLOOR = 1e-3  # the share of the full helmet's ratio that an array which sees nothing is scored with


class Goal(ABC):
    """A function of `c' C⁻¹ c` for each of some targets, where C is the covariance of what an array measures.

    Parameters
    ----------
    covariance : (channels, channels), T². The model's, less sensor noise and the fields that HFC removes.
    targets : (targets, channels). The vectors c.
    room : (channels, channels), T². What a run has shown beyond that. It gets no allowance for the model's error:
        sensors' errors only change its few patterns, and a spatial filter takes those out however strong they are.
    """

    def __init__(self, problem: Problem, covariance: Floats, targets: Floats, room: Floats | float = 0.0) -> None:
        self._problem = problem
        full = with_interference(covariance + MODEL_ERROR * np.diag(np.diag(covariance)) + room, problem.interference)
        # A last channel that sees nothing stands in for the axes that are not there.
        self._covariance = np.pad(full, (0, 1))
        self._targets = np.pad(targets.T, ((0, 1), (0, 0)))

    @abstractmethod
    def _score(self, explained: Floats) -> Floats:
        """Scores (...) from `c' C⁻¹ c`, (..., targets)."""

    def worth_adding(self, before: float, after: float) -> bool:
        """Whether such a change of score pays for one more sensor."""
        return after - before >= 0.005

    def worth_moving(self, before: float, after: float) -> bool:
        """Whether such a change of score pays for moving a sensor."""
        return after - before >= 0.001

    def explained(self, layout: Layout) -> Floats:
        """`c' C⁻¹ c` of each target."""
        rows, white = self._whitener(layout)
        return ((white @ self._targets[rows]) ** 2).sum(axis=0)

    def score(self, layout: Layout) -> float:
        return float(self._score(self.explained(layout)))

    def scores_with(self, layout: Layout, noise: Floats) -> Floats:
        """For every slot at once, the score with one more sensor in it, of `noise` (3,) on its axes."""
        rows, white = self._whitener(layout)
        channels, targets = white @ self._covariance[rows], white @ self._targets[rows]
        axes = np.isfinite(noise)
        new_rows = self._problem.rows[:, axes]
        # What the layout does not tell already: of each slot's channels, and of their share in the targets.
        known = channels.T[new_rows]  # (slots, axes, measurements)
        blocks = self._covariance[new_rows[:, :, None], new_rows[:, None]] - known @ known.transpose(0, 2, 1)
        precisions = np.linalg.inv(blocks + np.diag(noise[axes]))
        left = self._targets[new_rows]  # (slots, axes, targets)
        # Every search spends its time from here on, so the large arrays are changed in place.
        left -= (channels.T[new_rows.ravel()] @ targets).reshape(left.shape)
        if axes.sum() == 1:
            explained = np.square(left, out=left)[:, 0]
            explained *= np.maximum(precisions[:, 0], 0)
        else:
            explained = np.maximum(np.einsum("sat,sat->st", left, precisions @ left), 0)
        explained += (targets**2).sum(axis=0)
        return self._score(explained)

    def _whitener(self, layout: Layout) -> tuple[Ints, Floats]:
        """The measured channels, and the matrix that decorrelates them."""
        rows, noise = self._problem.channels(layout)
        covariance = self._covariance[np.ix_(rows, rows)] + np.diag(noise)
        return rows, whitener(covariance)


class FieldShare(Goal):
    """The share of the field's variance, over all of the helmet's channels, that the best estimate explains."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, problem.covariance, problem.covariance)
        self._total = np.trace(problem.covariance)

    def _score(self, explained: Floats) -> Floats:
        return explained.sum(axis=-1) / self._total


class NetMoments(Goal):
    """The mean correlation of the regions' estimated net moments with the true ones.

    `cross` (regions, channels) is their covariance with the channels, and `variances` (regions,) their own.
    """

    def __init__(self, problem: Problem, covariance: Floats, cross: Floats, variances: Floats) -> None:
        super().__init__(problem, covariance, cross)
        self._variances = variances

    def correlations(self, layout: Layout) -> Floats:
        return np.sqrt(self.explained(layout) / self._variances)

    def _score(self, explained: Floats) -> Floats:
        return np.sqrt(explained / self._variances).mean(axis=-1)


class Detectability(Goal):
    """How well an array sees a source that may be any of many, as a share of how well the full helmet does.

    The best spatial filter sees a source of field g with a signal-to-noise ratio of `sqrt(g' C⁻¹ g)`, in amplitude.
    The sources' shares are joined by a harmonic mean. An array that is blind to one of them scores badly however
    well it sees the rest, where a plain mean would give up the deep ones for those that are loud already.

    `fields` (sources, channels) may have any scale, and `weights` (sources,) say how likely each is.
    """

    def __init__(
        self, problem: Problem, covariance: Floats, fields: Floats, weights: Floats, room: Floats | float = 0.0
    ) -> None:
        super().__init__(problem, covariance, fields, room)
        self.weights = weights / weights.sum()
        self._guard: tuple[Floats, Floats] | None = None  # weights (sources, groups), and each group's least score
        full = self.explained(dict.fromkeys(range(len(problem.rows)), problem.noise))
        self._targets /= np.sqrt(np.maximum(full, np.finfo(float).tiny))

    def shares(self, layout: Layout) -> Floats:
        """Each source's signal-to-noise ratio, as a share of that in the full helmet."""
        return np.sqrt(self.explained(layout) + _SNR_FLOOR**2)

    def scores_by_group(self, layout: Layout, groups: Ints) -> Floats:
        """The score of each group of sources by itself. `groups` (sources,) numbers them from 0."""
        return 1 / ((1 / self.shares(layout)) @ self._weights_by_group(groups))

    def with_loss_limit(self, layout: Layout, groups: Ints) -> "Detectability":
        """This goal, but with a score of 0 for any array that sees a group clearly worse than `layout` does."""
        goal = copy.copy(self)
        goal._guard = self._weights_by_group(groups), (1 - MOST_LOSS) * self.scores_by_group(layout, groups)
        return goal

    def _weights_by_group(self, groups: Ints) -> Floats:
        weights = self.weights[:, None] * (groups[:, None] == np.arange(groups.max() + 1))
        return weights / weights.sum(axis=0)

    def worth_adding(self, before: float, after: float) -> bool:
        return after >= 1.01 * before

    worth_moving = worth_adding

    def _score(self, explained: Floats) -> Floats:
        inverse_shares = explained + _SNR_FLOOR**2
        np.reciprocal(np.sqrt(inverse_shares, out=inverse_shares), out=inverse_shares)
        scores = 1 / (inverse_shares @ self.weights)
        if self._guard is None:
            return scores
        weights, least = self._guard
        return scores * (1 / (inverse_shares @ weights) >= least).all(axis=-1)

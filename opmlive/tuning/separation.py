"""How well features tell conditions apart on trials that they were not made from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from opmlive.core.arrays import Bools, Floats, Ints

_FOLDS = 10
_COVERAGE = 1.96  # standard deviations, for an interval of 95 %
# Each trial is scored by the others and helps to score them. Where there is no effect, that doubles the variance of
# the correlation of scores and labels, at the most.
_DEPENDENCE = 2.0


def make_folds(labels: Ints, groups: Ints | None = None) -> list[Bools]:
    """Which trials train in each fold. The others follow one another in time, with the conditions in proportion.

    Trials of one of `groups`, which are numbered from 0, stay together.
    """
    if groups is not None:
        places = groups * _FOLDS // (groups.max() + 1)
    else:
        places = np.zeros(len(labels), dtype=int)
        for condition in np.unique(labels):
            own = labels == condition
            places[own] = np.arange(own.sum()) * _FOLDS // own.sum()
    return [places != fold for fold in np.unique(places)]


def discriminate(features: Floats, labels: Ints, train: Bools) -> Floats:
    """A linear discriminant's log odds (other trials, conditions), from `features` (trials, some).

    The conditions count as equally likely, and the features' correlations are shrunk as far as trials are few.
    """
    features = features / np.maximum(features[train].std(axis=0), 1e-300)
    means = np.array([features[train & (labels == condition)].mean(axis=0) for condition in np.unique(labels)])
    residuals = features[train] - means[labels[train]]
    covariance = residuals.T @ residuals / len(residuals)
    share = features.shape[1] / (features.shape[1] + len(residuals))
    covariance = (1 - share) * covariance + share * np.diag(np.diag(covariance) + 1e-6)
    means, features = means - means.mean(axis=0), features - means.mean(axis=0)
    weights = np.linalg.solve(covariance, means.T)
    return features[~train] @ weights - np.sum(means * weights.T, axis=1) / 2


@dataclass(frozen=True, eq=False)
class Separation:
    """`scores` (trials, conditions) are each trial's log odds, from a fold that it did not train."""

    scores: Floats
    labels: Ints

    @classmethod
    def of(cls, features: Sequence[Floats], labels: Ints, folds: Sequence[Bools]) -> "Separation":
        """`features` holds those of all trials (trials, ...), as each fold has made them."""
        scores = np.zeros((len(labels), labels.max() + 1))
        for values, train in zip(features, folds, strict=True):
            scores[~train] = discriminate(values.reshape(len(labels), -1), labels, train)
        return cls(scores, labels)

    @property
    def accuracy(self) -> float:
        """The mean over the conditions, so that chance is one over their number, however frequent each is."""
        right = self.scores.argmax(axis=1) == self.labels
        return float(np.mean(np.bincount(self.labels, right) / np.bincount(self.labels)))

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's, of the accuracy."""
        counts = np.bincount(self.labels)
        spread, share = _COVERAGE**2 * np.sum(1 / counts) / len(counts) ** 2, self.accuracy
        half = np.sqrt(spread * share * (1 - share) + spread**2 / 4)
        return float((share + spread / 2 - half) / (1 + spread)), float((share + spread / 2 + half) / (1 + spread))

    def p_value(self, allowing_for: Sequence["Separation"] = ()) -> float:
        """Of the scores' rank correlation with the labels, once all that other scores explain is taken from both."""
        trials, conditions = self.scores.shape
        known = [part for each in allowing_for for part in (each._ranks(), special.softmax(each.scores, axis=1))]
        known_part = np.column_stack([np.ones(trials), *known])
        scores, labels = (
            values - known_part @ np.linalg.lstsq(known_part, values, rcond=1e-9)[0]
            for values in (self._ranks(), np.eye(conditions)[self.labels])
        )
        correlation = np.vdot(scores, labels) / max(float(np.linalg.norm(scores) * np.linalg.norm(labels)), 1e-6)
        freedom = max(trials - 2 - np.linalg.matrix_rank(known_part), 0) * (conditions - 1)
        return float(special.ndtr(-np.arctanh(np.clip(correlation, -0.999, 0.999)) * np.sqrt(freedom / _DEPENDENCE)))

    def _ranks(self) -> Floats:
        """From 0 to 1, for each condition. Importing SciPy's `rankdata` would take a tenth of `tune`'s time."""
        scores = self.scores - self.scores.mean(axis=1, keepdims=True)
        ranks = [sum(np.sort(own).searchsorted(own, side) for side in ("left", "right")) for own in scores.T]
        return np.transpose(ranks) / (2 * len(scores))

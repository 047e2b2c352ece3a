"""The two ways in which conditions may differ: in a band's power, and in an evoked waveform.

Each class holds all trials. Its methods learn from those that `train` picks, so that folds can share the rest.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.tuning.sources import Whitening

_LOUD = 1.3  # times the median power, beyond which a stretch counts for less
_EFFECT = 0.5  # the share by which a task is expected to change its source's power
_LEAST_VARIANCE = 0.05  # of a trial's log power: real rhythms vary from trial to trial, however long the window
_SILENT = 1e-6  # of the mean power: a short window of many channels has patterns that hold nothing but rounding
_LOADING = 4.0  # times the channels per independent sample: a covariance from few samples has patterns that seem quiet
_PEAK_WEIGHT = 38.0  # nats in favour of a source that stands out fully from the band's flanks
_FULL_PEAK = 0.55  # the logarithm of the ratio at which it does; a taller peak is no likelier to be the task's


class Contrast(Protocol):
    usual: Floats  # (channels, channels): the data's covariance
    whitening: Whitening

    def evidence(self, labels: Ints, train: Bools) -> list[Floats]:
        """Quadratic forms (modes, modes) in nats, one for each way in which the conditions may differ."""

    def features(self, weights: Floats, labels: Ints, train: Bools) -> Floats:
        """(all trials, filters, some), through spatial filters (channels, filters)."""


def trusted(powers: Floats) -> Floats:
    """Weights that add up to one, and with which a burst of interference counts for little."""
    weights = (_LOUD * np.median(powers) / np.maximum(powers, _LOUD * np.median(powers))) ** 2
    return weights / weights.sum()


def usual_covariance(covariances: Floats) -> tuple[Floats, Floats]:
    """The mean of `covariances` (stretches, channels, channels) without its bursts, and each stretch's weight in it."""
    weights = np.full(len(covariances), 1 / len(covariances))
    for _ in range(2):
        white = Whitening(np.tensordot(weights, covariances, 1)).forward
        weights = trusted(np.tensordot(covariances, white.T @ white, 2))
    return np.tensordot(weights, covariances, 1), weights


class PowerContrast:
    """`trials` (trials, channels, channels) are covariances in a band.

    `usual` is that of the band over the whole recording, and `flanks` that of the frequencies beside it.
    """

    def __init__(self, trials: Floats, usual: Floats, flanks: Floats | None = None) -> None:
        self.trials, self.usual, self.whitening = trials, usual, Whitening(usual)
        self._white = self.whitening(trials)
        self._peaks = np.zeros(self._white.shape[1:])
        if flanks is not None and flanks.any():
            ratios, vectors = np.linalg.eigh(self.whitening(flanks))
            heights = np.clip(-np.log(np.maximum(ratios / np.median(ratios), 1e-9)) / _FULL_PEAK, 0, 1)
            self._peaks = _PEAK_WEIGHT * (vectors * heights) @ vectors.T

    def evidence(self, labels: Ints, train: Bools) -> list[Floats]:
        white, labels = self._white[train], labels[train]
        powers = np.maximum(np.diagonal(white, axis1=1, axis2=2), _SILENT)
        weights = trusted(powers.sum(axis=1))
        variance = max(np.median(np.log(powers).var(axis=0)), _LEAST_VARIANCE)
        forms = []
        for own in _one_against_the_rest(labels):
            difference = np.tensordot(_signed(weights, own), white, 1)
            form = _EFFECT * difference / (variance * (1 / own.sum() + 1 / (~own).sum()))
            forms += [self._peaks + form, self._peaks - form]
        return forms

    def features(self, weights: Floats, labels: Ints, train: Bools) -> Floats:
        powers = np.sum(self.trials @ weights * weights, axis=1)
        return np.log(np.maximum(powers, _SILENT * powers.mean(axis=0) + 1e-300))[:, :, None]


class EvokedContrast:
    """`trials` are (trials, samples, channels). So are the stretches of `background`, which add to the covariance."""

    def __init__(self, trials: Floats, background: Sequence[Floats] = ()) -> None:
        self.trials = trials - np.median(trials, axis=0)
        every = np.array([*self.trials, *background])
        covariance = usual_covariance(every.mT @ every / trials.shape[1])[0]
        white = every @ Whitening(covariance).forward.T
        in_time = np.tensordot(white, white, ((0, 2), (0, 2)))
        self._independent = np.trace(in_time) ** 2 / np.sum(in_time**2) / len(in_time)  # share of a trial's samples
        doubt = _LOADING * len(covariance) / (self._independent * len(every) * len(in_time))
        self.usual = covariance + doubt * np.percentile(np.linalg.eigvalsh(covariance), 75) * np.eye(len(covariance))
        self.whitening = Whitening(self.usual)
        self._white = self.trials @ self.whitening.forward.T
        self._powers = np.mean(self._white**2, axis=(1, 2))

    def _averaging(self, labels: Ints, train: Bools) -> Floats:
        """(differences, training trials): weights that give each condition's average less the others'."""
        weights = trusted(self._powers[train])
        return np.array([_signed(weights, own) for own in _one_against_the_rest(labels[train])])

    def evidence(self, labels: Ints, train: Bools) -> list[Floats]:
        """The log likelihood."""
        averaging = self._averaging(labels, train)
        waves = np.tensordot(averaging / np.linalg.norm(averaging, axis=1, keepdims=True), self._white[train], 1)
        return [np.sum(waves.mT @ waves, axis=0) * self._independent / 2]

    def features(self, weights: Floats, labels: Ints, train: Bools) -> Floats:
        """Each trial's likeness to the differences. A training trial is left out of those that it is compared with."""
        currents, averaging = self.trials @ weights, self._averaging(labels, train)
        likeness = np.einsum("tsf,dsf->tfd", currents, np.tensordot(averaging, currents[train], 1))
        likeness[train] -= np.sum(currents[train] ** 2, axis=1)[:, :, None] * averaging.T[:, None]
        return likeness


def _signed(weights: Floats, own: Bools) -> Floats:
    """Weights that give the mean of the `own` trials less that of the others."""
    return weights * np.where(own, 1 / weights[own].sum(), -1 / weights[~own].sum())


def _one_against_the_rest(labels: Ints) -> list[Bools]:
    conditions = np.unique(labels)
    return [labels == condition for condition in conditions[len(conditions) == 2 :]]

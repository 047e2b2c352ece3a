"""The gate for bursts, and the heart's patterns, within the bands.

The chain's gate says in which directions there is a burst. Each band gives those up only as far as they are loud in
that band: a slow turn of the head must not change the gain of the mu rhythm.
"""

from collections.abc import Sequence

import numpy as np

from opmlive.chain.learning.suppression import Suppression
from opmlive.core.arrays import Bools, Floats
from opmlive.operators.bursts import Burst, BurstModel, leading

_TICKS = 12  # over which a band's power is taken: 0.6 s, in which a slow movement has shown its directions
_MARGIN = 0.7  # times the largest eigenvalue that quiet values give by chance; the directions are suspect already
_MOST_DIRECTIONS = 8
_HEART_MARGIN = 3.0  # the heart's patterns are a third of its peak, and an envelope shows all of it at each beat
_R_WAVE = 0.008  # s, the standard deviation of a Gaussian like it


class BandGate:
    """Changes the bands' weights, (bands, channels, regions), at their ticks. `edges` are theirs, (bands, 2), Hz."""

    def __init__(self, edges: Floats) -> None:
        spectrum = np.sqrt(2 * np.pi) * _R_WAVE * np.exp(-2 * (np.pi * _R_WAVE * edges.mean(axis=1)) ** 2)
        shares = 2 * np.ptp(edges, axis=1) * spectrum  # of the R wave's peak, in each band's envelope
        self._heart_shares = _HEART_MARGIN * shares[:, None, None]
        self._recent: list[Floats] = []
        self._model: BurstModel | None = None
        self._removed: Floats | None = None  # (bands, components, components)

    @property
    def is_ready(self) -> bool:
        return self._model is not None

    @property
    def is_active(self) -> bool:
        return self._removed is not None

    def use(
        self, suppression: Suppression | None, weights: Floats, known: Bools, covariances: Sequence[Floats]
    ) -> None:
        """`covariances` are the bands' usual ones over the `known` channels, T². Without any, nothing is changed."""
        model = suppression.bursts if suppression and covariances else None
        if model is not self._model:
            self._removed = None
        self._model, self._weights = model, weights
        if not (model and suppression):
            return
        filters, heart = model.filters[known], self._heart_shares * suppression.heart
        seen, beat = np.array([filters.T @ covariance for covariance in covariances]), model.filters.T @ heart
        usual, self._cross = seen @ filters + beat @ beat.mT, seen @ weights[:, known]
        loading = 1e-9 * usual.trace(axis1=1, axis2=2)[:, None, None] * np.eye(len(filters.T))
        self._precision = np.linalg.inv(usual + loading)
        self._weights = weights - model.filters @ (self._precision @ beat @ (heart.mT @ weights))
        self._strong = leading(model.strong, _MOST_DIRECTIONS)

    def weights(self) -> Floats:
        if self._model is None or self._removed is None:
            return self._weights
        return self._weights - self._model.filters @ (self._removed @ self._cross)

    def tick(self, analytic: Floats, burst: Burst | None) -> bool:
        """Take each band's analytic signal, (bands, real and imaginary, channels). Whether `weights` have changed."""
        self._recent = [*self._recent[1 - _TICKS :], analytic]
        before, self._removed = self._removed, None
        if burst and burst.certainty and self._model:
            self._removed = self._decide(self._model, burst)
        return before is not None or self._removed is not None

    def _decide(self, model: BurstModel, burst: Burst) -> Floats | None:
        directions = burst.directions[:, -_MOST_DIRECTIONS:]
        if burst.beyond_brain:
            directions = np.c_[directions, self._strong]
        filters = self._precision @ directions
        powers, vectors = np.linalg.eigh(directions.T @ filters)
        # Of unit variance in each band's usual data, and zero for a direction that repeats the others.
        filters = filters @ (vectors / np.sqrt(np.where(powers > 1e-6 * powers[:, -1:], powers, np.inf))[:, None])
        amounts = np.concatenate(self._recent, axis=1) @ model.filters @ filters
        powers, vectors = np.linalg.eigh(amounts.mT @ amounts / amounts.shape[1])
        least = _MARGIN * (1 + np.sqrt(min(directions.shape) / _TICKS)) ** 2
        taken = burst.certainty * (1 - (least / np.maximum(powers, least)) ** 2)
        if not taken.any():
            return None
        filters = filters @ vectors
        return (filters * taken[:, None]) @ filters.mT

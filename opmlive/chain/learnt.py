"""What the data have taught, and how it is fitted. All of this may run in any thread."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from opmlive.chain.history import Window, statistics
from opmlive.chain.settings import ChainSettings
from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.operators.components import Components, fit_components
from opmlive.operators.witnesses import WINDOW, Witness

_FEWEST_CARRIED = 4  # channels; fewer say nothing about the field at the others
_GUESS_ERROR = 0.1  # of the interference, on a channel for which it is guessed from the others


@dataclass(frozen=True, eq=False)
class Learnt:
    """All arrays but `known` are over the known channels alone."""

    known: Bools  # per array channel
    components: Components
    covariance: Floats  # of the filtered data, T²
    witnesses: Sequence[Witness]
    seconds: float  # of data behind it

    def rearranged(self, origins: Ints) -> "Learnt | None":
        """For another array, whose channels were these ones here, or -1."""
        known = self.known[origins] & (origins >= 0)
        if known.sum() < min(_FEWEST_CARRIED, len(origins)):
            return None
        kept = (np.cumsum(self.known) - 1)[origins[known]]
        pairs = np.ix_(kept, kept)
        return replace(
            self,
            known=known,
            components=self.components.take(kept),
            covariance=self.covariance[pairs],
            witnesses=[replace(witness, covariance=witness.covariance[pairs]) for witness in self.witnesses],
        )

    def components_of(self, good: Bools, basis: Floats, stated_noise: Floats) -> Components:
        """The components of the good channels, with a guess for those that have not been seen yet.

        `basis` (array channels, 15) carries the interference over to those, and `stated_noise` is theirs, T².
        """
        fitted, unknown = self.components, ~self.known
        noise, interference = stated_noise.copy(), np.zeros((len(good), fitted.interference.shape[1]))
        noise[self.known], interference[self.known] = fitted.noise, fitted.interference
        if (good & unknown).any():
            fields = basis[:, :8] * np.repeat([1.0, 0.3], [3, 5])
            gram = fields @ fields[self.known].T
            loading = 1e-3 * np.mean(fields**2) * 8 + 1e-30
            weights = np.linalg.solve(gram[self.known] + loading * np.eye(gram.shape[1]), fitted.interference)
            interference[unknown] = gram[unknown] @ weights
            noise[unknown] += _GUESS_ERROR**2 * np.sum(fitted.interference**2) / len(fitted.noise)
        return Components(fitted.scales, noise[good], interference[good])


class Fitter:
    """Fits windows of one array's data."""

    def __init__(self, array: Array, priors: Priors, settings: ChainSettings) -> None:
        self._rows, self._priors, self._settings = array.rows, priors, settings
        self._noise = settings.clean.variance(array.noise)

    def fit(self, windows: Sequence[Window], channels: Bools) -> Learnt | None:
        """None if the data hold nothing to learn from, as when the source has stalled."""
        covariance, witnesses = statistics(windows, channels)
        if not np.diag(covariance).max(initial=0) > 1e-6 * self._noise.min():
            return None
        rows, seconds = self._rows[channels], len(windows) * WINDOW
        brain = [shape[np.ix_(rows, rows)] for shape in self._priors.field_shapes]
        samples = 2 * self._settings.clean.bandwidth * seconds
        basis, noise = self._priors.basis[rows], self._noise[channels]
        components = fit_components(covariance, samples, brain, basis, noise, witnesses)
        return Learnt(channels, components, covariance, witnesses, seconds)

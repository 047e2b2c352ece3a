"""What the helmet's channels are expected to see before any data arrive: K = G S G'."""

from dataclasses import dataclass

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints

# Root sum of squares of all resting sources, A·m. It gives about 0.5 pT on the scalp, as resting MEG has.
BACKGROUND = 1e-7
# The share of a channel's variance that the head model is taken to get wrong. It acts as extra sensor noise,
# and keeps the operators from trusting a template more than it deserves.
MODEL_ERROR = 0.01
_SAMPLED = 1500  # dipoles that stand for all in a fit: a third of the template's, for speed
_SAMPLED_BY_REGION = 12  # at least, so that a small region is not missed


@dataclass(frozen=True, eq=False)
class Prior:
    """Covariances of the helmet's channels and the regions' currents under independent sources."""

    channels: Floats  # (channels, channels), T²
    cross: Floats  # (regions, channels), A·m·T
    currents: Floats  # (regions,), (A·m)²

    def expected(self, rows: Ints, sensor_noise: Floats) -> Floats:
        """The covariance of some channels' readings, interference aside."""
        return self.channels[np.ix_(rows, rows)] + np.diag(with_model_error(sensor_noise, self.channels, rows))


@dataclass(frozen=True, eq=False)
class SourceSample:
    """Some dipoles that stand for all, in columns. With a variance of one each, they add up to about the prior."""

    fields: Floats  # (channels, sources), T
    currents: Floats  # (regions, sources), A·m

    def prior(self, variances: Floats) -> Prior:
        """The covariances that follow from these variances, (sources,)."""
        weighted = self.fields.T * variances[:, None]
        return Prior(self.fields @ weighted, self.currents @ weighted, self.currents**2 @ variances)


def sample_sources(gain: Floats, weights: Floats, chances: Floats | None = None) -> SourceSample:
    """The same `chances` (dipoles,) draw the same dipoles."""
    chances = sample_chances(gain, weights) if chances is None else chances
    drawn = np.arange(1, len(chances) + 1) * (np.sqrt(5) - 1) / 2 % 1 < chances  # evenly, and the same everywhere
    sizes = BACKGROUND / np.sqrt(gain.shape[1] * chances[drawn])
    return SourceSample(gain[:, drawn] * sizes, weights[:, drawn] * sizes)


def sample_chances(gain: Floats, weights: Floats) -> Floats:
    """Dipoles that the helmet sees well are drawn more often, and so are those of the regions."""
    members = weights != 0
    visibility = np.sqrt(np.einsum("cd,cd->d", gain, gain)) * np.where(members.any(axis=0), 3, 1)
    chances = _SAMPLED * visibility / visibility.sum()
    for region in members:
        chances[region] = np.maximum(chances[region], _SAMPLED_BY_REGION / max(region.sum(), 1))
    return np.minimum(chances, 1)


def with_model_error(sensor_noise: Floats, covariance: Floats, rows: Ints) -> Floats:
    return sensor_noise + MODEL_ERROR * np.diag(covariance)[rows]


def source_prior(gain: Floats, weights: Floats) -> Prior:
    """The prior of equally active sources. `weights` (regions, dipoles) sums them into currents."""
    variance = BACKGROUND**2 / gain.shape[1]
    return Prior(variance * gain @ gain.T, variance * weights @ gain.T, variance * (weights**2).sum(axis=1))


def focused(prior: Prior, gain: Floats, dipoles: Bools, share: float) -> Floats:
    """The channel covariance with `share` of its power moved to the given dipoles."""
    if not share:
        return prior.channels
    near = gain[:, dipoles] @ gain[:, dipoles].T
    return (1 - share) * prior.channels + share * near * np.trace(prior.channels) / np.trace(near)

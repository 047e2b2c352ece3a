"""What the trials of one run show: whether there is a response at all, and its field patterns.

Without a response, a trial is as likely as its negative, and the time before an event as the time after it. So
the strength of the real response is compared with what comes out when random trials are turned round. That test
assumes nothing about the spectrum or the distribution of the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from opmlive.core.arrays import Floats, Ints

_FLIPS = 499  # random sign flips of the permutation test; the smallest p is then 1/500
_MOST_DIMENSIONS = 40  # of the channels' space; the brain's fields hardly reach further ones
_MOST_PATTERNS = 3  # of one response, which bounds the cost of localising it


@dataclass(frozen=True, eq=False)
class Response:
    """`filters @ field` is comparable with `patterns`, each of whose entries has an error of variance 1."""

    rows: Ints  # the measured helmet channels
    filters: Floats  # (dimensions, rows), 1/T
    patterns: Floats  # (dimensions, patterns)
    strength: float  # in standard deviations of `chance`
    chance: Floats  # (flips,): the strengths with trials turned round
    trials: int
    background: Floats  # (rows, rows), T²: the covariance of single samples without the response


def significance(responses: Sequence[Response]) -> float:
    """The probability that runs without any response look so strong together."""
    chance = np.sum([response.chance for response in responses], axis=0)
    strength = sum(response.strength for response in responses)
    return float((1 + np.count_nonzero(chance >= strength)) / (1 + len(chance)))


def evoked_response(epochs: Floats, rows: Ints, brain: Floats, freedom: int, rng: np.random.Generator) -> Response:
    """The leading patterns of the average of `epochs` (trials, samples, rows), T.

    `brain` (rows, rows) is the covariance of the fields that matter, and `freedom` the number of independent samples
    in an epoch: twice its bandwidth times its length.
    """
    filters = _spatial_filters(epochs, brain)
    white = epochs @ filters.T
    # Slow waves carry most of the noise. Whitening over time too lets each part of the response count by its worth.
    over_time = np.tensordot(white, white, ([0, 2], [0, 2])) / (len(white) * len(filters))
    powers, waves = (part[..., -freedom:] for part in np.linalg.eigh(over_time))
    whitener = (waves / np.sqrt(np.maximum(powers, 1e-3 * powers[-1]))).T
    white = whitener @ white

    background, error = _covariance(epochs - epochs.mean(axis=0)), np.sqrt(len(white))
    total, flipped = white.sum(axis=0), np.tensordot(_signs(len(white), rng), white, 1)
    responses = []
    for view in _projections(whitener):
        _, sizes, directions = np.linalg.svd(view @ total, full_matrices=False)
        chance = _largest_singular_values(view @ flipped)
        responses.append(_response(rows, filters, directions.T, sizes, chance, error, len(white), background))
    # Chance gets the same choice among the views as the real response has.
    best = max(responses, key=lambda response: response.strength)
    return replace(best, chance=np.max([response.chance for response in responses], axis=0))


def _projections(whitener: Floats) -> list[Floats]:
    """Orthonormal rows over the whitened waves: all of them, and the slower ones of each half of the epoch.

    Most responses are a few smooth peaks. Where one is, looking there alone leaves out three quarters of the noise.
    """
    count, samples = whitener.shape
    views: list[Floats] = [np.eye(count)]
    for start in (0.0, 0.25, 0.5) if count >= 8 else ():
        progress = np.clip(2 * (np.linspace(0, 1, samples) - start), 0, 1)
        sines = np.sin(np.pi * np.outer(progress, np.arange(1, count // 4 + 1)))
        views.append(np.linalg.qr(whitener @ sines)[0].T)
    return views


def _largest_singular_values(matrices: Floats) -> Floats:
    wide = matrices if matrices.shape[1] <= matrices.shape[2] else matrices.transpose(0, 2, 1)
    return np.sqrt(np.linalg.eigvalsh(wide @ wide.transpose(0, 2, 1))[:, -1])


def power_change(before: Floats, after: Floats, rows: Ints, brain: Floats, rng: np.random.Generator) -> Response:
    """The patterns whose power differs most between `before` and `after`, both (trials, samples, rows), T."""
    # What is locked to the event belongs to the evoked response.
    before, after = (epochs - epochs.mean(axis=0) for epochs in (before, after))
    filters = _spatial_filters(np.concatenate([before, after]), brain)
    white_before, white_after = before @ filters.T, after @ filters.T
    changes = white_after.transpose(0, 2, 1) @ white_after - white_before.transpose(0, 2, 1) @ white_before

    flipped = np.tensordot(_signs(len(changes), rng), changes, 1)
    chance = np.abs(np.linalg.eigvalsh(flipped)).max(axis=1)
    sizes, directions = np.linalg.eigh(changes.sum(axis=0))
    order = np.argsort(-np.abs(sizes))
    background = _covariance(before if sizes[order[0]] > 0 else after)
    error = float(flipped.std())
    return _response(rows, filters, directions[:, order], np.abs(sizes[order]), chance, error, len(changes), background)


def _response(
    rows: Ints,
    filters: Floats,
    directions: Floats,
    sizes: Floats,
    chance: Floats,
    error: float,
    trials: int,
    background: Floats,
) -> Response:
    """From `directions` (dimensions, patterns) of falling `sizes`, in a matrix whose entries have this `error`."""
    count = np.clip(np.count_nonzero(sizes > np.quantile(chance, 0.99)), 1, _MOST_PATTERNS)
    # The largest of many noisy directions looks better than it is, by what chance alone reaches.
    real = np.sqrt(np.maximum(sizes[:count] ** 2 - chance.mean() ** 2, 0))
    middle, spread = chance.mean(), chance.std()
    strength = float((sizes[0] - middle) / spread)
    patterns = directions[:, :count] * real / error
    return Response(rows, filters, patterns, strength, (chance - middle) / spread, trials, background)


def _signs(trials: int, rng: np.random.Generator) -> Floats:
    return rng.choice([-1.0, 1.0], size=(_FLIPS, trials))


def _covariance(epochs: Floats) -> Floats:
    samples = epochs.reshape(-1, epochs.shape[2])
    return samples.T @ samples / len(samples)


def _spatial_filters(epochs: Floats, brain: Floats) -> Floats:
    """(dimensions, rows): they whiten the epochs, and keep the directions in which `brain` stands out most."""
    powers, vectors = np.linalg.eigh(_covariance(epochs))
    present = powers > 1e-4 * np.median(powers)  # a projector leaves directions that hold only rounding errors
    whitener = (vectors[:, present] / np.sqrt(powers[present])).T
    leading = np.linalg.eigh(whitener @ brain @ whitener.T)[1][:, -_MOST_DIMENSIONS:]
    return leading.T @ whitener

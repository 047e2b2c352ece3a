"""Parts of the unfiltered signal in which the room outweighs the brain, and so shows its own patterns.

Below 2 Hz that is the head's movement through the remnant field, and at 50 or 60 Hz the mains. Patterns that are
seen there include each sensor's error of gain and direction, which no computed basis has.
"""

from dataclasses import dataclass

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.operators.noise import MAINS

WINDOW = 0.25  # s: its mean holds what is under 2 Hz, and it is long enough to tell 50 from 60 Hz
_DRIFT = 0.27  # the share of a window's mean that goes into the running mean: a high-pass at 0.2 Hz
# `brain` and `reach` of OutOfBand. A brain has far more power below 2 Hz than in the mains' narrow lines.
_SLOW_LIMITS = (4.0, 4.0)
# Once HFC has taken movement's distant fields, what the sensors' errors leave of it is no larger than a brain.
_SLOW_BRAIN_IF_PROJECTED = 1.0
_MAINS_LIMITS = (0.5, 2.0)


@dataclass(frozen=True, eq=False)
class OutOfBand:
    """The channels' covariance somewhere outside the band, T²."""

    covariance: Floats
    brain: float  # the most that a brain could put there, as a multiple of the prior
    reach: float  # the most variance that a pattern may have in the band, as a multiple of its variance here
    brain_if_projected: float | None = None  # in place of `brain`, for data that have been through projectors


def probes(samples: int, sfreq: float) -> Floats:
    """Weights (probes, samples) that sum a window into its mean, and then the cosine and sine of each mains line."""
    time = (np.arange(samples) + 0.5) / sfreq
    taper = np.sin(np.pi * time * sfreq / samples) ** 2
    taper /= taper.sum()
    phases = 2 * np.pi * np.outer([line for line in MAINS if line < 0.48 * sfreq], time)
    waves = np.sqrt(2) * np.concatenate([np.cos(phases), np.sin(phases)]) * taper
    # An offset or a drift, thousands of times the mains, must not leak into the lines.
    trends = np.linalg.qr(np.vander(time - time.mean(), 3))[0]
    return np.concatenate([taper[None], waves - waves @ trends @ trends.T])


def slow_changes(means: Floats, follows: np.ndarray) -> Floats:
    """Windows' means (windows, channels) less their drift. `follows` is false where a window comes after a break."""
    changes = np.zeros(means.shape)
    drift = means[0]
    for index, mean in enumerate(means):
        if not follows[index]:
            drift = mean
        changes[index] = mean - drift
        drift = drift + _DRIFT * changes[index]
    return changes


def movement_and_mains(slow: Floats, lines: Floats, weights: Floats) -> list[OutOfBand]:
    """From `slow` (windows, channels) and `lines` (windows, probes, channels). `weights` add up to one."""
    roots = np.sqrt(weights)
    slow = slow * roots[:, None]
    lines = (lines * roots[:, None, None]).reshape(-1, slow.shape[1])
    return [
        OutOfBand(slow.T @ slow, *_SLOW_LIMITS, _SLOW_BRAIN_IF_PROJECTED),
        OutOfBand(lines.T @ lines, *_MAINS_LIMITS),
    ]


def out_of_band_covariances(data: Floats, sfreq: float) -> list[OutOfBand]:
    """The covariances of movement and of the mains in a stretch of unfiltered data, (samples, channels)."""
    length = max(round(WINDOW * sfreq), 8)
    count = len(data) // length
    if not count:
        return []
    sums = probes(length, sfreq) @ data[: count * length].reshape(count, length, -1)
    slow = slow_changes(sums[:, 0], np.ones(count, dtype=bool))
    return movement_and_mains(slow, sums[:, 1:], np.full(count, 1 / count))

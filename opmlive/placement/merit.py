"""The papers' figures of merit for an array."""

import numpy as np

from opmlive.core.arrays import Bools, Floats


def effective_rank(gain: Floats) -> float:
    """The exponential of the entropy of the singular values (Roy and Vetterli 2007), as Takeda uses it."""
    values = np.sqrt(np.maximum(np.linalg.eigvalsh(gain @ gain.T), 0))
    shares = values[values > 0] / values.sum()
    return float(np.exp(-(shares * np.log(shares)).sum()))


def cross_talk(filters: Floats, gain: Floats, members: Bools) -> Floats:
    """Per region, the share of its filter's cross-talk function, squared, that lies outside it."""
    power = (filters @ gain) ** 2
    return (power * ~members).sum(axis=1) / power.sum(axis=1)


def contributions(filters: Floats, patterns: Floats, noise: Floats) -> Floats:
    """(regions, 3): the target, leakage and noise shares of each estimate's power (Takeda, section 3.1.11).

    `patterns` (regions, channels) are the fields of the regions' activity, and `noise` is a variance per channel.
    """
    powers = (filters @ patterns.T) ** 2
    parts = np.c_[np.diag(powers), powers.sum(axis=1) - np.diag(powers), filters**2 @ noise]
    return parts / parts.sum(axis=1, keepdims=True)


def map_errors(true: Floats, estimated: Floats) -> tuple[float, float, float]:
    """Mean RMS error, relative difference and correlation of maps (channels, maps): Marhl, equations 9 to 11."""
    errors, sizes = np.linalg.norm(estimated - true, axis=0), np.linalg.norm(true, axis=0)
    correlations = (true * estimated).sum(axis=0) / np.maximum(sizes * np.linalg.norm(estimated, axis=0), 1e-300)
    return float(errors.mean() / np.sqrt(len(true))), float((errors / sizes).mean()), float(correlations.mean())


def information_capacity(whitened_covariance: Floats) -> float:
    """Bits per sample (Zhdanov, equation 14), from the brain's covariance in units of the noise."""
    return float(np.log2(1 + np.maximum(np.linalg.eigvalsh(whitened_covariance), 0)).sum() / 2)

"""A gate for bursts of interference, which leaves alone what the brain may have made.

The channels are whitened by their covariance in quiet moments. In the whitened samples' running covariance, a
direction with the eigenvalue λ above a threshold θ is scaled by (θ/λ)², as in artefact subspace reconstruction (Kothe
and Jung 2016) but from earlier samples only. That is done only as far as the direction is recognised: it fits the
patterns of movement, eyes or jaw better than any one cortical dipole, or the burst is stronger than any brain.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opmlive.core.arrays import Floats

KINDS = ("movement", "eyes", "muscle")
MEMORY = 0.15  # s, of the running covariance: about one cycle of the fastest movement
_INDEPENDENT = 12  # samples in that time, at the usual bandwidth of 40 Hz
_MARGIN = 1.1  # times the largest eigenvalue that quiet data give by chance
_BETTER = (-0.15, 0.05)  # by how much a kind's fit (a squared cosine) beats the best dipole's: not at all, to fully
_ANY_KIND = 0.25  # the fit that a direction is granted whatever it is like, so that one unlike any dipole counts
BEYOND_BRAIN = (1.5e-12, 3e-12)  # T over the channels and `MEMORY`, likewise; a spike of 300 nAm gives about 1 pT
_LOUD, _ABOVE_SWAY = (2.0, 4.0), (3.0, 5.0)  # times the threshold, likewise; steady sway reaches 3 now and then
_ABOVE_HEART = (0.3e-12, 0.6e-12)  # T, as `BEYOND_BRAIN`; a heartbeat that has not been learnt yet gives less
_NO_DIPOLE = (0.97, 0.89)  # the best dipole's fit, likewise
_STEADY = 1e-12  # T; a component counts for no more, or its chance share in a spike would make that seem strong
_PATTERNS = (5, 3, 4)  # of each kind, but no more than half of the components
_DIPOLES = 500  # more fit no better
_SHARED_FROM = 2.0  # times the quiet power, from which a burst is taken to reach all the directions of earlier ones


@dataclass(frozen=True, eq=False)
class BurstModel:
    """All but the first two are in the whitened components, of which there may be fewer than channels."""

    filters: Floats  # (channels, components), 1/T: from samples to components
    patterns: Floats  # (components, channels), T: and back
    kinds: Floats  # (kinds, components, components): projectors on the patterns of each of `KINDS`
    dipoles: Floats  # (dipoles, components): cortical dipoles' fields, of unit length
    strong: Floats  # (components, components): the covariance of earlier strong bursts, of mean power one, or zeros
    size: Floats  # (components, components): the quadratic form for the mean square over the channels, T²

    @classmethod
    def of(
        cls, filters: Floats, patterns: Floats, kinds: Sequence[Floats], dipoles: Floats, strong: Floats | None = None
    ) -> "BurstModel":
        """`kinds` and `strong` are covariances of the channels, and `dipoles` are fields (channels, dipoles)."""
        count = len(patterns)
        bases = [
            leading(filters.T @ kind @ filters, min(most, count // 2))
            for kind, most in zip(kinds, _PATTERNS, strict=True)
        ]
        fields = dipoles[:, :: -(-dipoles.shape[1] // _DIPOLES)].T @ filters
        fields /= np.maximum(np.linalg.norm(fields, axis=1, keepdims=True), 1e-300)
        strong = np.zeros((count, count)) if strong is None else filters.T @ strong @ filters
        projectors = np.array([basis @ basis.T for basis in bases])
        return cls(filters, patterns, projectors, fields, strong * count / (strong.trace() or 1.0), size_form(patterns))


class Burst(NamedTuple):
    removed: Floats  # (components, components): components times this are the burst's part of them
    directions: Floats  # (components, some): the recognised ones
    kind: str  # of `KINDS`, the one that fits best
    fit: float  # how well, as a squared cosine
    certainty: float  # that there is a burst, up to one
    beyond_brain: float  # likewise, that it is stronger than any brain
    suspect: float  # likewise, that the loudest direction is very loud, and either that or no one dipole's
    loudest: Floats  # (components,)


def size_form(patterns: Floats) -> Floats:
    """The quadratic form that takes the components of `patterns` to their mean square over the channels, T²."""
    powers, vectors = np.linalg.eigh(patterns @ patterns.T / patterns.shape[1])
    return np.asarray((vectors * np.minimum(powers, _STEADY**2)) @ vectors.T)


def threshold(components: int) -> float:
    """The eigenvalue from which a direction is loud: above the edge of the Marchenko-Pastur law."""
    return float(_MARGIN * (1 + np.sqrt(components / _INDEPENDENT)) ** 2)


def leading(covariance: Floats, most: int, least: float = 1e-9) -> Floats:
    """Its strongest eigenvectors, as columns, less those with under `least` of the strongest one's power."""
    powers, vectors = np.linalg.eigh(covariance)
    return vectors[:, ::-1][:, : min(most, int(np.sum(powers > least * max(powers[-1], 0.0))))]


def ramp(value: Floats | float, edges: tuple[float, float]) -> Floats:
    """From 0 to 1 between the edges. Decisions are gradual, so that rounding cannot change one."""
    return np.minimum(np.maximum((value - edges[0]) / (edges[1] - edges[0]), 0.0), 1.0)


def find_burst(model: BurstModel, covariance: Floats) -> Burst | None:
    """The burst in the components' running covariance, if there is one."""
    count = len(covariance)
    least = threshold(count)
    if _is_below(covariance, least):
        return None
    powers, directions = np.linalg.eigh(covariance)
    first = int(powers.searchsorted(least))
    if first == count:
        return None
    powers, directions = powers[first:], directions[:, first:]
    fits = (directions * (model.kinds @ directions)).sum(axis=1)  # (kinds, directions)
    by_dipole = np.square(model.dipoles @ directions).max(axis=0)
    lead = fits.max(axis=0, initial=_ANY_KIND) - by_dipole
    size = np.sqrt((powers - least) @ (directions * (model.size @ directions)).sum(axis=0))
    beyond = float(ramp(size, BEYOND_BRAIN))
    recognised = np.maximum(ramp(lead, _BETTER), beyond)
    taken = recognised * (1 - (least / powers) ** 2)
    excess = powers[-1] / least
    no_dipole = np.minimum(ramp(excess, _LOUD), ramp(size, _ABOVE_HEART)) * ramp(by_dipole[-1], _NO_DIPOLE)
    suspect = float(np.maximum(no_dipole, beyond * ramp(excess, _ABOVE_SWAY)))
    if not (suspect or taken.any()):
        return None
    removed = (directions * taken) @ directions.T
    if beyond and model.strong.any():
        # A limb moves every sensor in its slot. Its weaker directions do not stand out in so short a time.
        level = beyond * max(covariance.trace() / count - _SHARED_FROM, 0.0)
        kept = np.eye(count) - removed
        removed = np.eye(count) - np.linalg.solve(np.eye(count) + level * kept @ model.strong, kept)
    fits = fits @ powers / powers.sum()
    kind = int(fits.argmax())
    certainty, loudest = float(taken.max()), directions[:, -1]
    return Burst(removed, directions[:, taken > 0], KINDS[kind], fits.item(kind), certainty, beyond, suspect, loudest)


def _is_below(covariance: Floats, limit: float) -> bool:
    """Whether all eigenvalues surely are. The 32nd powers' sum tells that at a tenth of the eigenvalues' cost."""
    if covariance.trace() > len(covariance) * limit:
        return False
    power = covariance / limit
    for _ in range(4):
        power = power.dot(power)
    return bool(np.vdot(power, power) < 1)


def mean_frequency(signal: Floats, rate: float) -> float:
    """That of the sinusoid whose steps are as large against its size, Hz."""
    steps = np.diff(signal)
    return float(rate / np.pi * np.arcsin(min(np.sqrt(steps.dot(steps) / (signal.dot(signal) + 1e-300)) / 2, 1.0)))

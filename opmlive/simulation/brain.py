"""What a simulated participant's brain does, as patterns of dipole moments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opmlive.core.arrays import Bools, Floats
from opmlive.geometry.geometry import Geometry
from opmlive.geometry.regions import atlas_label
from opmlive.simulation.participant import Participant, SmoothNoise
from opmlive.simulation.task import AUDITORY, MOTOR, patch

# Root sum of squares of all resting dipoles, A·m. With alpha it gives about 450 fT on the built-in helmet.
_BACKGROUND = 8e-8
_UNEVENNESS = 0.3  # standard deviation of the logarithm of the resting amplitude over the cortex
_ALPHA_POWER = 0.35  # of alpha's field over the helmet, relative to the background's
_VISUAL = {"lateraloccipital-lh": (-0.025, -0.055, 0.05), "lateraloccipital-rh": (0.025, -0.055, 0.05)}
_NEAR = 0.02  # m around its usual place within which a source lies, in a head that has no atlas


@dataclass(frozen=True, eq=False)
class TaskSource:
    """A patch of cortex with a net moment of 1 A·m."""

    region: str
    dipole: int  # at its centre
    position: Floats  # (3,), m in the true head frame
    moments: Floats  # (dipoles,)
    pattern: Floats  # (helmet channels,), T per A·m


@dataclass(frozen=True, eq=False)
class Brain:
    background: Floats  # (dipoles, components), A·m: independent components of unit variance
    alpha: Floats  # (dipoles, 2), A·m, likewise
    evoked: tuple[TaskSource, ...]
    mu: tuple[TaskSource, ...]  # left, right


def make_brain(
    geometry: Geometry, participant: Participant, rng: np.random.Generator, evoked_regions: Sequence[str] | None
) -> Brain:
    """`evoked_regions` name regions of the geometry or atlas labels; None stands for both auditory cortices."""
    visibility = np.linalg.norm(participant.gain, axis=0)

    def source_in(region: str) -> TaskSource:
        within = _dipoles_of(geometry, region)
        # An experiment is designed around sources that MEG can see: not those that are deep or radial.
        candidates = np.flatnonzero(within & (visibility >= np.median(visibility[within])))
        centre = int(candidates[int(rng.random() * len(candidates))])
        moments = patch(participant.positions, participant.normals, within, centre)
        return TaskSource(region, centre, participant.positions[centre], moments, participant.gain @ moments)

    amplitudes = np.exp(_UNEVENNESS * SmoothNoise(rng, 0.1, 1).at(participant.positions)[:, 0])
    amplitudes *= _BACKGROUND / np.linalg.norm(amplitudes)
    outputs = np.concatenate([participant.gain, geometry.regions.weights]) * amplitudes
    background = amplitudes[:, None] * _strong_components(outputs)

    strength = np.sqrt(_ALPHA_POWER / 2) * np.linalg.norm(visibility * amplitudes)
    visual = [source_in(label) for label in _VISUAL]
    alpha = np.array([strength * source.moments / np.linalg.norm(source.pattern) for source in visual]).T
    mu = tuple(source_in(label) for label in MOTOR)
    evoked = tuple(source_in(region) for region in (AUDITORY if evoked_regions is None else evoked_regions))
    return Brain(background, alpha, evoked, mu)


def _strong_components(outputs: Floats) -> Floats:
    """An orthonormal basis (dipoles, components) of what `outputs` (rows, dipoles) can tell apart.

    Activity is independent on every dipole, but only its part in this basis shows, so only that is drawn.
    """
    outputs = outputs / (np.linalg.norm(outputs, axis=1, keepdims=True) + 1e-300)
    powers, vectors = np.linalg.eigh(outputs @ outputs.T)
    strong = powers > 1e-4 * powers.mean()
    basis = outputs.T @ (vectors[:, strong] / np.sqrt(powers[strong]))
    return basis * np.sign(basis[np.abs(basis).argmax(axis=0), np.arange(basis.shape[1])])  # as on any other machine


def _dipoles_of(geometry: Geometry, name: str) -> Bools:
    regions, head = geometry.regions, geometry.head
    if name in regions.names:
        return regions.members[regions.names.index(name)]
    usual = AUDITORY | MOTOR | _VISUAL
    if name in usual and name not in geometry.labels:
        distances = np.linalg.norm(head.positions - np.array(usual[name]) * head.scale, axis=1)
        return distances <= distances.min() + _NEAR
    return atlas_label(geometry.labels, name, "source.evoked_regions")

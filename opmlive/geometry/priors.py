"""What the operators assume before any data arrive. It holds arrays alone, over all of the helmet's channels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Projectors
from opmlive.core.helmet import Helmet
from opmlive.core.names import key, split_axis
from opmlive.geometry.geometry import Geometry
from opmlive.geometry.regions import Regions
from opmlive.operators.components import Components
from opmlive.operators.prior import Prior, SourceSample, focused, sample_sources, source_prior

_GONE = 0.01  # of a field's size


@dataclass(frozen=True, eq=False)
class EmptyRoom:
    """Noise and interference that were measured beforehand."""

    channels: tuple[tuple[str, str], ...]  # each one's name and slot
    components: Components


@dataclass(frozen=True, eq=False)
class Priors:
    helmet: Helmet
    regions: Regions
    gain: Floats  # (channels, dipoles), T per A·m, less what projectors have taken from the source's data
    basis: Floats  # (channels, 15): the fields of distant sources, less the same
    sources: Prior  # of equally active dipoles
    covariance: Floats  # (channels, channels), T²: the prior of the field's reconstruction
    untrained: Floats | None = None  # what `covariance` would be without training, if it is trained
    empty_room: EmptyRoom | None = None
    plain_basis: Floats | None = None  # what `basis` would be without projectors, if they have changed it

    @cached_property
    def sample(self) -> SourceSample:
        """The dipoles whose variances are learnt."""
        return sample_sources(self.gain, self.regions.weights)

    @property
    def field_shapes(self) -> list[Floats]:
        """The covariances that learning blends into the field's."""
        return [self.covariance] if self.untrained is None else [self.untrained, self.covariance]

    def with_plain_basis(self) -> "Priors":
        """For interference that did not go through the source's projectors."""
        return self if self.plain_basis is None else replace(self, basis=self.plain_basis, plain_basis=None)


def make_priors(
    geometry: Geometry, projectors: Projectors | None, slots: Mapping[str, str], focus: float = 0.0
) -> Priors:
    """`slots`, by sensor, places the channels that `projectors` name. `focus` is the regions' share of the power."""
    gain, basis = geometry.head.gain.astype(float), geometry.basis
    if projectors:
        patterns = _on_helmet(projectors, geometry.helmet, slots)
        gain -= patterns @ (patterns.T @ gain)
        basis = _projected_basis(basis, patterns)
    sources = source_prior(gain, geometry.regions.weights)
    covariance = focused(sources, gain, geometry.regions.dipoles, focus)
    plain = geometry.basis if projectors else None
    return Priors(geometry.placed_helmet, geometry.regions, gain, basis, sources, covariance, plain_basis=plain)


def _projected_basis(basis: Floats, patterns: Floats) -> Floats:
    """What projectors leave of distant fields. One that they took whole leaves zeros, and not rounding errors."""
    left = basis - patterns @ (patterns.T @ basis)
    touched = patterns.any(axis=1)
    gone = np.linalg.norm(left[touched], axis=0) < _GONE * np.linalg.norm(basis[touched], axis=0)
    left[np.ix_(touched, gone)] = 0
    return left


def _on_helmet(projectors: Projectors, helmet: Helmet, slots: Mapping[str, str]) -> Floats:
    """An orthonormal basis of the projected patterns, (helmet channels, patterns)."""
    vectors, strengths, _ = np.linalg.svd(projectors.vectors.T, full_matrices=False)
    patterns = np.zeros((len(helmet), int((strengths > 1e-6 * strengths[0]).sum())))
    by_key = {key(sensor): slot for sensor, slot in slots.items()}
    for name, vector in zip(projectors.names, vectors, strict=True):
        sensor, axis = split_axis(name)
        slot = by_key.get(key(sensor)) or helmet.find(sensor)
        row = helmet.row(slot, axis) if slot else None
        if row is not None:
            patterns[row] = vector[: patterns.shape[1]]
    return patterns

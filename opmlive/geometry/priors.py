"""What the operators assume before any data arrive. It holds arrays alone, over all of the helmet's channels."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.core.chunk import Projectors
from opmlive.core.helmet import Helmet
from opmlive.core.names import key, split_axis
from opmlive.geometry.body import BodyFields, body_fields
from opmlive.geometry.geometry import Geometry
from opmlive.geometry.regions import Regions
from opmlive.operators.components import Components
from opmlive.operators.prior import Prior, SourceSample, focused, sample_chances, sample_sources, source_prior

_LOST = 0.7  # of a projected pattern's power: with more of it on an array's channels, the array cannot see it
_REMOVED = 0.01  # of a field's size: if projectors leave less of it, they have removed it


@dataclass(frozen=True, eq=False)
class EmptyRoom:
    """Noise and interference that were measured beforehand."""

    channels: tuple[tuple[str, str], ...]  # each one's name and slot
    components: Components


@dataclass(frozen=True, eq=False)
class HelmetProjectors:
    """What was projected out of the source's data.

    Projectors over the whole helmet, or over channels that the source lacks, hold for the field too. Those of the
    measured channels alone would leave a dent at each sensor, so the brain's part of what they took is `restored`.
    """

    patterns: Floats  # (helmet channels, patterns), orthonormal unless they name channels that the helmet lacks
    restored: bool
    reapplied: bool  # whether they acted on just the source's good channels

    def lost(self, rows: Ints) -> Floats:
        vectors, strengths, _ = np.linalg.svd(self.patterns[rows], full_matrices=False)
        return vectors[:, strengths**2 > (1e-12 if self.restored or self.reapplied else _LOST)]

    @property
    def absent(self) -> Floats:
        """Orthonormal patterns (helmet channels, some) that the field is to lack."""
        is_whole = np.allclose(np.linalg.norm(self.patterns, axis=0), 1, atol=1e-3)
        return self.patterns if is_whole and not self.restored else self.patterns[:, :0]


@dataclass(frozen=True, eq=False)
class Following:
    """How the head is followed while its coils stay on."""

    frequencies: tuple[float, ...]  # Hz
    distance: float  # m of movement that is warned of
    geometry: Geometry  # of these priors
    make_priors: Callable[[Geometry], "Priors"]  # for another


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
    projectors: HelmetProjectors | None = None
    following: Following | None = None
    chances: Floats | None = None  # (dipoles,), with which `sample` draws, if they do not follow from `gain`

    def lost(self, rows: Ints) -> Floats:
        """Orthonormal patterns (rows, some) that projectors have taken from the data of these channels."""
        return self.projectors.lost(rows) if self.projectors else np.zeros((len(rows), 0))

    @cached_property
    def sample(self) -> SourceSample:
        """The dipoles whose variances are learnt."""
        return sample_sources(self.gain, self.regions.weights, self.chances)

    @cached_property
    def body(self) -> BodyFields:
        return body_fields(self.helmet)

    @property
    def field_shapes(self) -> list[Floats]:
        """The covariances that learning blends into the field's."""
        return [self.covariance] if self.untrained is None else [self.untrained, self.covariance]

    def with_plain_basis(self) -> "Priors":
        """For interference that did not go through the source's projectors."""
        if self.plain_basis is None:
            return self
        return replace(self, basis=self.plain_basis, plain_basis=None, projectors=None)


def make_priors(
    geometry: Geometry, projectors: Projectors | None, slots: Mapping[str, str], focus: float = 0.0
) -> Priors:
    """`slots`, by sensor, places the channels that `projectors` name. `focus` is the regions' share of the power."""
    gain, basis = geometry.head.gain.astype(float), geometry.basis
    placed = plain = None
    if projectors:
        patterns = _on_helmet(projectors, geometry.helmet, slots)
        is_placed = np.allclose(np.linalg.norm(patterns, axis=0), 1, atol=1e-3) or projectors.reapplied
        restored = projectors.confined and is_placed and not patterns.any(axis=1).all()
        placed = HelmetProjectors(patterns, restored, projectors.reapplied)
        if not restored:
            gain -= patterns @ (patterns.T @ gain)
            basis, plain = _projected_basis(basis, patterns), basis
    sources = source_prior(gain, geometry.regions.weights)
    covariance = focused(sources, gain, geometry.regions.dipoles, focus)
    return Priors(
        geometry.placed_helmet,
        geometry.regions,
        gain,
        basis,
        sources,
        covariance,
        plain_basis=plain,
        projectors=placed,
        chances=_design_chances(geometry),
    )


def _design_chances(geometry: Geometry) -> Floats | None:
    """The same dipoles are sampled wherever sensors and head are found, so that what was learnt still applies."""
    design = geometry.design
    if design is geometry:
        return None
    regions = design.regions if design.head.front_known else geometry.regions
    return sample_chances(design.head.gain.astype(float), regions.weights)


def _projected_basis(basis: Floats, patterns: Floats) -> Floats:
    """What projectors leave of distant fields. One that they took whole leaves zeros, and not rounding errors."""
    left = basis - patterns @ (patterns.T @ basis)
    touched = patterns.any(axis=1)
    gone = np.linalg.norm(left[touched], axis=0) < _REMOVED * np.linalg.norm(basis[touched], axis=0)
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

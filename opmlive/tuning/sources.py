"""The source within a region that best tells some conditions apart.

All of it happens in the space in which the data are white. There a source's pattern and its beamformer are one unit
vector u, and whatever speaks for a source is a quadratic form u' E u in nats. The head model adds the logarithm of an
angular central Gaussian (Tyler, 1987), whose shape is the covariance of the region's fields. The most probable u is
found by a few eigenproblems. With many trials it is a common spatial pattern (Koles et al., 1990) or an xDAWN filter
(Rivet et al., 2009); with few, the head model and the rhythm's spectral peak (Nikulin et al., 2011) decide.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints, unit
from opmlive.geometry.body import body_fields
from opmlive.geometry.priors import Priors

_ELSEWHERE = 0.03  # share of a region's field that is taken to be like the whole cortex's, as the head is not known
_SENSOR_ERROR = 0.1  # share of a source's field on each channel that no head model gets right
_PRIOR_WEIGHT = 3.0  # nats by which a pattern is less probable for each factor of e in its oddness for the region
_STEPS = 3  # of the fixed-point iteration
_TRIES = 3  # sources that are looked at for each piece of evidence, the most probable first
# A source is the region's if one of its dipoles leaves no more than this share of the pattern unexplained,
_WORST_FIT = 0.45
_WORSE_THAN_ELSEWHERE = 0.25  # and no more than this beyond what the best dipole anywhere leaves.
_SAME_SOURCE = 0.6  # correlation of two filters' outputs from which they show one source
_EYE_PATTERNS = 3  # as many as both eyes give when they move together
_EYE_MARGIN = 0.15  # share of a pattern by which the eyes may fall short of the cortex, and still be suspected
_FIT_LOADING = 0.5  # of the mean variance: patterns are compared in their coarse shape, which a template gets right
_RANK = 1e-9  # of the largest eigenvalue; smaller ones are what a projection has left


@dataclass(frozen=True, eq=False)
class Source:
    weights: Floats  # (channels,), A·m per T
    pattern: Floats  # (channels,), T per A·m
    fit: float  # the share of the pattern that the region's best dipole explains

    def flipped(self) -> "Source":
        return Source(-self.weights, -self.pattern, self.fit)


class Whitening:
    """To and from the space in which data with this `covariance` (channels, channels) are white."""

    def __init__(self, covariance: Floats) -> None:
        powers, vectors = np.linalg.eigh(covariance)
        kept = powers > _RANK * powers[-1]
        self.forward = (vectors[:, kept] / np.sqrt(powers[kept])).T  # (modes, channels)
        self.back = vectors[:, kept] * np.sqrt(powers[kept])  # (channels, modes)

    def __call__(self, covariances: Floats) -> Floats:
        return self.forward @ covariances @ self.forward.T


class RegionFields:
    """What the head model says of the regions' patterns on some channels.

    `gain` is (channels, dipoles) in T per A·m, `members` (regions, dipoles), and `distant` (channels, fields) holds the
    fields of the room that say nothing of a source's place. `eyes` (channels, fields) are those they may have.
    """

    def __init__(self, gain: Floats, members: Bools, distant: Floats, eyes: Floats) -> None:
        self.members = members
        whole = _of_unit_trace(gain @ gain.T)
        shapes = [_of_unit_trace(gain[:, mask] @ gain[:, mask].T) + _ELSEWHERE * whole for mask in members]
        self.shapes = [shape + _SENSOR_ERROR**2 * np.diag(np.diag(shape)) for shape in shapes]
        room = distant @ np.linalg.pinv(distant)
        self._view = Whitening(whole + _FIT_LOADING / len(whole) * np.eye(len(whole)) + room).forward
        seen = self._view @ gain
        self._sizes = np.linalg.norm(seen, axis=0)
        self._directions = (seen / np.maximum(self._sizes, 1e-300)).T.astype("f4")
        self._eyes = np.linalg.svd(self._view @ eyes, full_matrices=False)[0][:, :_EYE_PATTERNS]

    @classmethod
    def of(cls, priors: Priors, rows: Ints) -> "RegionFields":
        """For these channels of the helmet."""
        eyes = body_fields(priors.helmet).eyes[:, rows].T
        return cls(priors.gain[rows], priors.regions.members, priors.basis[rows, :3], eyes)

    def is_of_the_eyes(self, pattern: Floats) -> bool:
        """Whether the eyes explain a pattern (channels,) about as well as any one dipole in the cortex."""
        seen = unit(self._view @ pattern)
        return bool(
            np.sum((seen @ self._eyes) ** 2) > np.max((self._directions @ seen.astype("f4")) ** 2) - _EYE_MARGIN
        )

    def locate(self, region: int, weights: Floats, pattern: Floats) -> Source | None:
        """The source with this filter and pattern, scaled to A·m; None if it does not look like the region's."""
        seen, mask = self._view @ pattern, self.members[region]
        fits = (self._directions @ (seen / np.linalg.norm(seen)).astype("f4")).astype(float) ** 2
        fit = float(fits[mask].max())
        if 1 - fit > _WORST_FIT or fits.max() - fit > _WORSE_THAN_ELSEWHERE:
            return None
        # Sensors hardly tell a strong deep source from a weak shallow one, so the likely dipoles' sizes are averaged.
        likely = np.exp((fits[mask] - fit) / _SENSOR_ERROR) * self._sizes[mask]
        moment = np.linalg.norm(seen) / np.average(self._sizes[mask], weights=likely)
        return Source(weights * moment, pattern / moment, fit)


class SourceFinder:
    """Finds each region's source in data that `whitening` makes white."""

    def __init__(self, fields: RegionFields, whitening: Whitening) -> None:
        self._fields, self._whitening = fields, whitening
        self._oddness = [np.linalg.inv(_of_unit_trace(whitening(shape))) for shape in fields.shapes]

    def find(self, evidence: Sequence[Floats]) -> list[Source | None]:
        """Each of `evidence` (modes, modes) belongs to one way in which the conditions may differ.

        A source that several regions would take goes to the one that fits it best, and the others look again.
        """
        sources = [self._in_region(region, list(evidence), []) for region in range(len(self._oddness))]
        taken: list[Floats] = []
        for region in np.argsort([-source.fit if source else 0 for source in sources], kind="stable"):
            source = sources[region]
            if source and _is_among(self._direction(source), taken):
                source = sources[region] = self._in_region(region, list(evidence), taken)
            if source:
                taken.append(self._direction(source))
        return sources

    def _direction(self, source: Source) -> Floats:
        return unit(self._whitening.forward @ source.pattern)

    def _in_region(self, region: int, forms: list[Floats], taken: list[Floats]) -> Source | None:
        oddness = self._oddness[region]
        found = [_most_probable(form, oddness) for form in forms]
        for _ in range(_TRIES * len(forms)):
            best = int(np.argmax([nats for nats, _ in found]))
            direction = found[best][1]
            weights, pattern = self._whitening.forward.T @ direction, self._whitening.back @ direction
            if not _is_among(direction, taken) and (source := self._fields.locate(region, weights, pattern)):
                return source
            others = np.eye(len(direction)) - np.outer(direction, direction)
            forms[best] = others @ forms[best] @ others
            found[best] = _most_probable(forms[best], oddness)
        return None


def _is_among(direction: Floats, others: list[Floats]) -> bool:
    return any(abs(direction @ other) > _SAME_SOURCE for other in others)


def _most_probable(evidence: Floats, oddness: Floats) -> tuple[float, Floats]:
    """The largest value of u' evidence u - weight log(u' oddness u) over unit vectors u, and that vector."""
    odd = float(len(oddness))  # as a typical pattern of the region is
    for _ in range(_STEPS):
        direction = np.linalg.eigh(evidence - _PRIOR_WEIGHT / odd * oddness)[1][:, -1]
        odd = direction @ oddness @ direction
    return float(direction @ evidence @ direction - _PRIOR_WEIGHT * np.log(odd)), direction


def _of_unit_trace(covariance: Floats) -> Floats:
    return covariance / np.trace(covariance)

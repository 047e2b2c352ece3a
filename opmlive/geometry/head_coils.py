"""Where the head is, from the fields of the coils on it: the fit's verdict, and what it says to a user."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from opmlive.core.arrays import Floats, Ints, transform, unit
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.helmet import Digitisation, Helmet
from opmlive.geometry.template import template
from opmlive.operators.coil_pose import FEWEST_COILS, CoilModel, PoseFit, fit_pose
from opmlive.operators.coil_signals import CoilPattern

FEWEST_CHANNELS = 6  # three coils then give half as many numbers again as the fit has unknowns that are not tied
_POOR_MISFIT = 2.5  # chi-squared per degree of freedom; sound fits have 0.4 to 1
_SUSPECT = 0.8  # misfit from which each coil is tried as having come off
_LOOSE = 12.0  # chi-squared that one coil adds beyond its share: by chance in about one fit of a hundred
_AS_LIKELY = 4.0  # difference of chi-squared within which two explanations cannot be told apart
_POOR_UNCERTAINTY = 0.012  # m: no better than what the helmet's shape alone tells
_CENTRE, _BRAIN_RADIUS = np.array([0.0, 0.01, 0.06]), 0.06  # m: the template cortex's mean, and its spread about that
_SMOOTHING = 0.02  # m over which the template's normals are averaged, so that an ear does not count
_CHECK = (
    "Check the coils' digitised places, that they are still on the head, and the sensors' slots, depths and signs "
    "(`opmlive check`)."
)


class HeadPosition(NamedTuple):
    """A row of a .pos file."""

    sample: int  # the first of those that it was fitted to
    to_head: Floats  # 4 x 4, from the helmet
    goodness: float  # the coils' mean
    uncertainty: float  # m


@dataclass(frozen=True, eq=False)
class Location:
    """A pose of the head that can be trusted."""

    fit: PoseFit
    patterns: tuple[CoilPattern, ...]  # that it was fitted to
    left_out: tuple[CoilPattern, ...]  # that fit no digitised place
    digitised: Floats  # (coils, 3), m, in the head's frame

    @property
    def to_head(self) -> Floats:
        return self.fit.to_head

    @property
    def offsets(self) -> Floats:
        """How far each fitted coil is from its digitised place, m."""
        return np.asarray(
            np.linalg.norm(transform(self.to_head, self.fit.places) - self.digitised[self.fit.coils], axis=1)
        )

    @property
    def unused(self) -> list[int]:
        """The numbers, from 1, of the digitised coils that have no part in the pose."""
        return [coil + 1 for coil in range(len(self.digitised)) if coil not in self.fit.coils]

    def position(self, sample: int) -> HeadPosition:
        return HeadPosition(sample, self.to_head, float(self.fit.goodness.clip(0).mean()), self.fit.uncertainty)

    @property
    def warning(self) -> str | None:
        if not self.unused:
            return None
        cause = "come off or moved since it was digitised" if self.left_out else "not been seen by any sensor"
        return f"Coil {listing(self.unused)} has {cause}, and is left out."

    def describe(self) -> dict[str, Any]:
        """JSON-ready, in SI units, with a row for each digitised coil."""
        fit, coils = self.fit, [{"number": number + 1, "used": False} for number in range(len(self.digitised))]
        for index, (coil, pattern) in enumerate(zip(fit.coils, self.patterns, strict=True)):
            coils[coil] |= {
                "used": True,
                "frequency": pattern.frequency,
                "goodness": round(float(fit.goodness[index]), 4),
                "offset": round(float(self.offsets[index]), 5),
                "moment": float(f"{np.linalg.norm(fit.moments[index]):.3g}"),
                "peak": float(f"{np.abs(pattern.field).max():.3g}"),
            }
        return {
            "helmet_to_head": fit.to_head.round(7).tolist(),
            "uncertainty": round(fit.uncertainty, 5),
            "misfit": round(fit.misfit, 2),
            "coils": coils,
            "warning": self.warning,
        }


def distance_between(to_head: Floats, other: Floats) -> float:
    """How far the cortex of an adult moves from one helmet-to-head transform to another: a root mean square, m."""
    change = to_head @ np.linalg.inv(other)
    turn = Rotation.from_matrix(change[:3, :3]).magnitude()
    return float(np.hypot(np.linalg.norm(transform(change, _CENTRE) - _CENTRE), np.sqrt(2 / 3) * _BRAIN_RADIUS * turn))


def coil_model(helmet: Helmet, rows: Ints, digitisation: Digitisation) -> CoilModel:
    """Some of the helmet's channels, and the coils with the scalp's normals as the template has them."""
    data = template()
    scale = np.linalg.norm(digitisation.landmarks) / np.linalg.norm(data["landmarks"])
    distances = np.linalg.norm(digitisation.coils[:, None] - scale * data["head_points"], axis=2)
    nearness = np.exp(-(((distances - distances.min(axis=1, keepdims=True)) / _SMOOTHING) ** 2))
    normals = unit(nearness @ data["head_normals"])
    return CoilModel(helmet.positions[rows], helmet.orientations[rows], digitisation.coils, normals, scale * _CENTRE)


def locate(
    model: CoilModel, patterns: Sequence[CoilPattern], guess: Floats, earlier: Location | None = None
) -> Location:
    """Find the head, without any coil that has come off.

    Parameters
    ----------
    model : CoilModel
        Where the channels and the coils are.
    patterns : sequence of CoilPattern
        Of the coils that were seen.
    guess : array, shape (4, 4)
        Roughly the helmet-to-head transform.
    earlier : Location | None
        The last one, if the coils have stayed on since. It spares the search.

    Returns
    -------
    location : Location

    Raises
    ------
    OpmliveError
        If the fit is poor.
    """
    if len(model.positions) < FEWEST_CHANNELS:
        raise OpmliveError(f"Head coils need {FEWEST_CHANNELS} good channels, and there are {len(model.positions)}.")
    if len(patterns) < FEWEST_COILS:
        seen = f"Only {len(patterns)} of the coils can" if patterns else "No coil can"
        raise OpmliveError(
            f"{seen} be seen, and a pose needs {FEWEST_COILS}. Switch them on, and check coils.frequencies."
        )

    def fitted(used: Sequence[CoilPattern], start: PoseFit | None = None) -> Location:
        left_out = tuple(pattern for pattern in patterns if pattern not in used)
        return Location(fit_pose(model, used, guess, start), tuple(used), left_out, model.coils)

    if earlier:
        by_frequency = {pattern.frequency: pattern for pattern in patterns}
        again = [by_frequency.get(pattern.frequency) for pattern in earlier.patterns]
        if all(again) and len(patterns) == len(again) + len(earlier.left_out):
            best = fitted(list(filter(None, again)), earlier.fit)
            if _excess(best) < max(_excess(earlier), 0) + _LOOSE:
                _refuse_poor(best)
                return best
    best = fitted(patterns)
    while len(best.patterns) > FEWEST_COILS and best.fit.misfit > _SUSPECT:
        options = sorted((fitted(_without(best.patterns, index)) for index in range(len(best.patterns))), key=_excess)
        if _excess(best) - _excess(options[0]) < _LOOSE:
            break
        best = options[0]
        # Where it is not clear which coil is the loose one, the head may as well be where the others put it.
        likely = [option for option in options if _excess(option) < _excess(best) + _AS_LIKELY]
        doubt = max(distance_between(best.to_head, other.to_head) for other in likely)
        best = replace(best, fit=replace(best.fit, uncertainty=max(best.fit.uncertainty, doubt)))
    _refuse_poor(best)
    return best


def _without(patterns: tuple[CoilPattern, ...], index: int) -> tuple[CoilPattern, ...]:
    return patterns[:index] + patterns[index + 1 :]


def _excess(location: Location) -> float:
    """Its chi-squared beyond what is expected."""
    return (location.fit.misfit - 1) * location.fit.freedom


def _refuse_poor(location: Location) -> None:
    fit = location.fit
    if not fit.misfit <= _POOR_MISFIT:
        each = listing(f"{goodness:.0%}" for goodness in fit.goodness.clip(0))
        raise OpmliveError(
            f"The coils fit no pose of the head: the misfit is {fit.misfit:.1f} times what the sensors' errors "
            f"explain, and {each} of their fields is explained. {_CHECK}"
        )
    if not fit.uncertainty <= _POOR_UNCERTAINTY:
        raise OpmliveError(
            f"The coils leave the head's place uncertain by {fit.uncertainty * 1e3:.0f} mm. Put a sensor near each "
            "coil, spread the coils over the head, or drive them harder."
        )

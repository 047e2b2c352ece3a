"""Place a head in a helmet when nobody measured where it was. Lengths are in metres."""

import itertools

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from opmlive.core.arrays import Floats, sphere_through, transform, unit
from opmlive.core.errors import OpmliveError
from opmlive.geometry.template import template

STANDOFF = 0.0065  # m from the scalp to the centre of a vapour cell that touches it
SKULL_AND_SCALP = 0.011  # m: their usual thickness together, for a BEM without a scalp
LEAST_GAP = 0.003  # no sensor comes closer to the template's scalp, m
_SMALLEST_SCALE = 0.4  # of the template: smaller than a newborn's head


class Surface:
    """The convex hull of a head's points, as something to measure distance from."""

    def __init__(self, points: Floats) -> None:
        self.planes = ConvexHull(points).equations
        self.centre = sphere_through(points)[0]

    def gaps(self, points: Floats, scale: float = 1.0) -> Floats:
        """How far points (n, 3) are outside the surface, once it is scaled about the origin. Negative inside."""
        return (points @ self.planes[:, :3].T + scale * self.planes[:, 3]).max(axis=1)


def rotation_to_head(front: Floats, up: Floats) -> Floats:
    """The rotation that takes a helmet's front to +y and its top to +z."""
    if np.linalg.norm(np.cross(unit(front), unit(up))) < 0.5:
        raise OpmliveError("helmet.front and helmet.up lie along one line. Set both, at right angles.")
    right = unit(np.cross(front, up))
    return np.array([right, unit(front), np.cross(right, unit(front))])


def guess_rotation(positions: Floats, front: Floats | None, up: Floats | None) -> tuple[Floats, bool]:
    """The rotation that makes the slots look most like a helmet, and whether no other comes close.

    Helmets are longer than wide, and reach lower over the neck than over the face. Helmet frames have their
    axes along the head's, so only the 24 ways to assign them are tried, less those that `front` or `up`
    rule out.
    """
    axes = list(np.r_[np.eye(3), -np.eye(3)])
    pairs = itertools.product(axes if front is None else [front], axes if up is None else [up])
    if front is None or up is None:
        rotations = [rotation_to_head(f, u) for f, u in pairs if abs(unit(f) @ unit(u)) < 0.6]
    else:
        rotations = [rotation_to_head(front, up)]
    ours, theirs = _centred(template()["slot_positions"]), _centred(positions)
    costs = []
    for rotation in rotations:
        squared = ((theirs @ rotation.T)[:, None] - ours) ** 2
        costs.append(squared.sum(axis=2).min(axis=0).mean() + squared.sum(axis=2).min(axis=1).mean())
    order = np.argsort(costs)
    clear = front is not None or (len(positions) >= 12 and costs[order[1]] > 1.2 * costs[order[0]])
    return rotations[order[0]], clear


def _head_centre(positions: Floats) -> Floats:
    """Where the slots say that the head's centre is; the origin if they are too few or too flat to say."""
    centre, radius = sphere_through(positions)
    return centre if len(positions) >= 6 and 0.04 < radius < 0.35 else np.zeros(3)


def _centred(positions: Floats) -> Floats:
    offsets = positions - _head_centre(positions)
    return offsets / np.linalg.norm(offsets, axis=1).mean()


def fit_head(positions: Floats, rotation: Floats, surface: Surface, gap: float, scalable: bool) -> tuple[Floats, float]:
    """The helmet-to-head transform (4 x 4) and head scale that leave slots (n, 3) about `gap` m outside the surface.

    `rotation` (3, 3) is the start. The fit's parameters are a shift, a rotation vector and the scale.
    """
    centre = _head_centre(positions)

    def to_head(x: Floats) -> Floats:
        matrix = np.eye(4)
        matrix[:3, :3] = Rotation.from_rotvec(x[3:6]).as_matrix() @ rotation
        matrix[:3, 3] = x[6] * surface.centre + x[:3] - matrix[:3, :3] @ centre
        return matrix

    def residuals(x: Floats) -> Floats:
        excess = surface.gaps(transform(to_head(x), positions), x[6]) - gap
        # Too close is worse than too far. A head is nearly round, so its tilt needs holding back.
        misfit = np.where(excess < 0, 5 * excess, excess) / np.sqrt(len(positions))
        return np.r_[misfit, 0.05 * x[:3], 0.02 * x[3:6]]

    low = [*[-0.05] * 3, *[-0.4] * 3, _SMALLEST_SCALE if scalable else 1 - 1e-9]
    high = [*[0.05] * 3, *[0.4] * 3, 1.0]
    start = [0.0] * 6 + [0.9 if scalable else 1.0]
    best = least_squares(residuals, start, bounds=(low, high), x_scale=[0.01] * 3 + [0.1] * 4).x
    return to_head(best), float(best[6]) if scalable else 1.0


def largest_scale(points: Floats, surface: Surface, most: float) -> float:
    """The largest scale, up to `most`, at which the surface stays clear of all points (head frame)."""
    for scale in np.arange(most, _SMALLEST_SCALE, -0.005):
        if surface.gaps(points, scale).min() >= LEAST_GAP:
            return float(scale)
    raise OpmliveError(
        "No head fits inside these sensors, even at 40 % of adult size. Check the helmet's positions and "
        "its helmet-to-head transform with `opmlive inspect`."
    )

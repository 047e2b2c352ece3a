"""The field over the flattened helmet, as a smooth picture."""

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from opmlive.core.arrays import Floats, Ints, sphere_through, unit
from opmlive.core.helmet import Helmet

SIZE = 56  # points along each side of the picture
EXTENT = 1.1  # from its centre to its sides; the slots lie within 1
LEAST_SLOTS = 4


def outward_channels(helmet: Helmet) -> tuple[Ints, Floats]:
    """For each slot, the channel that points most nearly out of the helmet or into it, and +1 or -1 for which.

    An axis's name does not tell: Cerca's Z points inward, and in UCL's arrays the radial axis is Y.
    """
    centre, _ = sphere_through(helmet.slot_positions)
    alignment = (unit(helmet.positions - centre) * helmet.orientations).sum(axis=1)
    rows = np.array([own[np.abs(alignment[own]).argmax()] for own in helmet.rows.values()])
    return rows, np.where(alignment[rows] < 0, -1.0, 1.0)


class Topography:
    """A thin-plate spline through `points` (slots, 2). Pictures are (SIZE, SIZE), with the nose's row first."""

    def __init__(self, points: Floats) -> None:
        steps = np.linspace(-EXTENT, EXTENT, SIZE)
        grid = np.stack(np.meshgrid(steps, -steps), axis=-1).reshape(-1, 2)
        self._weights = RBFInterpolator(points, np.eye(len(points)))(grid).astype("f4")
        spacing = np.median(np.sort(cdist(points, points), axis=1)[:, 1])
        away = cdist(grid, points) / spacing
        self._covered = np.clip(2 * np.exp(-(away**2)).sum(axis=1) - 0.05, 0, 1).reshape(SIZE, SIZE)

    def __call__(self, values: Floats) -> Floats:
        return (self._weights @ np.nan_to_num(values.astype("f4"), posinf=0, neginf=0)).reshape(SIZE, SIZE)

    def trust(self, relative_errors: Floats) -> Floats:
        """The share of the field's variance that the picture is expected to have right; 0 far from any slot."""
        return self(1 - np.minimum(relative_errors, 1) ** 2).clip(0, 1) * self._covered

"""The field over the flattened helmet, as a smooth picture."""

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from opmlive.core.arrays import Floats

SIZE = 56  # points along each side of the picture
EXTENT = 1.1  # from its centre to its sides; the slots lie within 1
LEAST_SLOTS = 4
_DOUBTFUL, _TRUSTED = 0.1, 0.5  # shares of a slot's variance explained, between which the picture comes out


class Topography:
    """A thin-plate spline through `points` (slots, 2). Pictures are (SIZE, SIZE), with the nose's row first."""

    def __init__(self, points: Floats) -> None:
        steps = np.linspace(-EXTENT, EXTENT, SIZE)
        grid = np.stack(np.meshgrid(steps, -steps), axis=-1).reshape(-1, 2)
        self._weights = RBFInterpolator(points, np.eye(len(points)))(grid).astype("f4")
        spacing = np.median(np.sort(cdist(points, points), axis=1)[:, 1])
        nearness = np.exp(-((cdist(grid, points) / (1.4 * spacing)) ** 2))
        self._blur = (nearness / np.maximum(nearness.sum(axis=1, keepdims=True), 1.2)).astype("f4")

    def __call__(self, values: Floats) -> Floats:
        return (self._weights @ np.nan_to_num(values.astype("f4"), posinf=0, neginf=0)).reshape(SIZE, SIZE)

    def trust(self, relative_errors: Floats) -> Floats:
        """How clearly to show each point, from 0 to 1: by the errors of the slots near it, and 0 where none is."""
        explained = 1 - relative_errors**2
        return (self._blur @ np.interp(explained, (_DOUBTFUL, _TRUSTED), (0, 1))).reshape(SIZE, SIZE)

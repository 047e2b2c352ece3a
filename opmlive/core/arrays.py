"""Short names for array types, and the few array helpers that every layer needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def unit(vectors: Floats) -> Floats:
    """Vectors along the last axis, scaled to length one."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def transform(matrix: Floats, points: Floats) -> Floats:
    """Points (n, 3) moved by a 4 x 4 affine matrix."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def thinned(points: Floats, most: int) -> Floats:
    """At most so many of the points (n, 3), evenly through their order."""
    return points[np.linspace(0, len(points) - 1, min(most, len(points))).astype(int)]


def frames_about(normals: Floats) -> Floats:
    """Right-handed frames (n, 3, 3) with rows ex, ey and the given unit normal."""
    helper = np.where(np.abs(normals[:, 2:]) < 0.9, [0.0, 0.0, 1.0], [0.0, 1.0, 0.0])
    ex = unit(np.cross(helper, normals))
    return np.stack([ex, np.cross(normals, ex), normals], axis=1)


def sphere_through(points: Floats) -> tuple[Floats, float]:
    """Centre and radius of the sphere that fits the points best."""
    mean = points.mean(axis=0)
    system = np.c_[2 * (points - mean), np.ones(len(points))]
    centre = mean + np.linalg.lstsq(system, ((points - mean) ** 2).sum(axis=1))[0][:3]
    return centre, float(np.linalg.norm(points - centre, axis=1).mean())


def column_index(columns: Ints) -> Ints | slice:
    """A slice where one will do, because slicing copies nothing."""
    consecutive = len(columns) and (np.diff(columns) == 1).all()
    return slice(int(columns[0]), int(columns[-1]) + 1) if consecutive else columns

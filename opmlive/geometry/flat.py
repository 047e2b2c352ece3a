"""The helmet flattened for pictures."""

import numpy as np

from opmlive.core.arrays import Floats, Ints, sphere_through, unit
from opmlive.core.helmet import Helmet


def outward_channels(helmet: Helmet) -> tuple[Ints, Floats]:
    """For each slot, the channel that points most nearly out of the helmet or into it, and +1 or -1 for which.

    An axis's name does not tell: Cerca's Z points inward, and in UCL's arrays the radial axis is Y.
    """
    centre, _ = sphere_through(helmet.slot_positions)
    alignment = (unit(helmet.positions - centre) * helmet.orientations).sum(axis=1)
    rows = np.array([own[np.abs(alignment[own]).argmax()] for own in helmet.rows.values()])
    return rows, np.where(alignment[rows] < 0, -1.0, 1.0)


def flatten(positions: Floats) -> tuple[Floats, float]:
    """Slots (n, 3), in the head's frame, as seen from above with the nose up.

    Returns their places (n, 2) within the unit circle, and a radius at which none overlap.
    """
    centre, radius = sphere_through(positions)
    directions = unit(positions - (centre if len(positions) > 5 and 0.04 < radius < 0.35 else [0, 0.01, 0.04]))
    azimuth = np.arctan2(directions[:, 1], directions[:, 0])
    points = np.arccos(directions[:, 2:].clip(-1, 1)) * np.c_[np.cos(azimuth), np.sin(azimuth)]
    points[:, 1] -= (points[:, 1].min() + points[:, 1].max()) / 2  # the midline stays under the nose that is drawn
    points /= np.linalg.norm(points, axis=1).max() or 1.0
    points += np.random.default_rng(0).normal(0, 1e-4, points.shape)  # to part slots that coincide
    wanted = min(1.5 / np.sqrt(len(points)), 0.24)
    for _ in range(60 if len(points) < 500 else 0):  # push crowded slots apart, so that every name can be read
        offsets = points[:, None] - points
        distances = np.linalg.norm(offsets, axis=2) + np.eye(len(points))
        points += 0.3 * (offsets * (np.maximum(wanted - distances, 0) / distances)[:, :, None]).sum(axis=1)
    scale = max(np.linalg.norm(points, axis=1).max(), 1.0)
    return points / scale, float(0.46 * wanted / scale)

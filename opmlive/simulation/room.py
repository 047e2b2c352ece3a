"""The fields that reach the sensors from outside the brain."""

import numpy as np

from opmlive.core.arrays import Floats


def distant_fields(offsets: Floats, orientations: Floats) -> Floats:
    """(8, channels): three homogeneous fields of 1 T, and five gradients of 1 T/m without curl or divergence.

    `offsets` (channels, 3) are in m from the point where the gradients vanish.
    """
    x, y, z = offsets.T
    a, b, c = orientations.T
    return np.array([a, b, c, a * y + b * x, a * z + c * x, b * z + c * y, a * x - b * y, b * y - c * z])


def current_fields(offsets: Floats, orientations: Floats, moments: Floats) -> Floats:
    """(moments, channels), T: the fields of current dipoles in A·m, all at the origin of `offsets`, in free space."""
    falloff = 1e-7 / np.linalg.norm(offsets, axis=1) ** 3
    return moments @ np.cross(offsets, orientations).T * falloff

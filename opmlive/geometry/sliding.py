"""Sensors that slide in until they touch the scalp: the head that they outline, and the place of an empty slot."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from opmlive.core.arrays import Bools, Floats, transform
from opmlive.core.helmet import Helmet
from opmlive.geometry.fit import STANDOFF
from opmlive.geometry.places import MOST_TRAVEL, slot_axes

Heights = Callable[[Floats], Floats]  # takes points (n, 3) to their distances (n,) above a scalp, m

# Standard deviations, which weigh the parts of the fit against each other.
_TOUCH_ERROR = 0.0025  # m: hair, and the difference between one head's shape and another's
_SHIFT_ERROR, _TURN_ERROR = 0.012, np.radians(5.0)  # m and radians on each axis, from the middle of the helmet
_SIZE_ERROR, _STRETCH_ERROR = 0.1, 0.03  # of the template's size, and of one axis's against the mean of the three
_BUMP, _BUMP_WIDTH, _HAIR = 0.002, 0.04, 0.001  # m: how far and over what distance a head departs from the fitted one


def is_measured(helmet: Helmet) -> Bools:
    """(slots,)"""
    return np.array([slot in helmet.measured for slot in helmet.rows])


def touched_points(helmet: Helmet, design: Helmet) -> Floats:
    """Where the sensors of known place touch the scalp, (n, 3), in the helmet's frame."""
    return np.asarray((helmet.slot_positions - STANDOFF * slot_axes(design))[is_measured(helmet)])


def fit_to_touches(
    touched: Floats, heights: Heights, centre: Floats, to_head: Floats, scale: float, *, movable: bool, scalable: bool
) -> tuple[Floats, Floats]:
    """Fit a head's place, its size or both to points on its scalp.

    Parameters
    ----------
    touched : array, shape (n, 3)
        The points, in the helmet's frame, in metres.
    heights : callable
        Gives the heights of points above the unscaled head's scalp, in its own frame.
    centre : array, shape (3,)
        Of the unscaled head.
    to_head, scale : array of shape (4, 4), float
        Where the head is expected in the helmet, and at what size.
    movable, scalable : bool
        What may change.

    Returns
    -------
    to_head : array, shape (4, 4)
    scales : array, shape (3,)
        Along the head's axes, about its origin.
    """
    free = np.repeat([movable, movable, scalable], 3)

    def unpacked(x: Floats) -> tuple[Floats, Floats, Floats]:
        whole = np.zeros(9)
        whole[free] = x
        scales, change = scale * np.exp(whole[6:]), np.eye(4)
        if movable:  # the head turns and grows about its centre
            change[:3, :3] = Rotation.from_rotvec(whole[3:6]).as_matrix()
            change[:3, 3] = scales * centre + whole[:3] - change[:3, :3] @ (scale * centre)
        return whole, change @ to_head, scales

    def residuals(x: Floats, robust: bool) -> Floats:
        whole, moved, scales = unpacked(x)
        off = heights(transform(moved, touched) / scales) * scales.mean() / _TOUCH_ERROR
        if robust:  # a sensor may have stopped short of the scalp
            off = np.sign(off) * 2 * np.sqrt(np.log1p(off**2 / 4))
        size = whole[6:].mean()
        pose = np.r_[whole[:3] / _SHIFT_ERROR, whole[3:6] / _TURN_ERROR]
        return np.r_[off, pose, size / _SIZE_ERROR, (whole[6:] - size) / _STRETCH_ERROR]

    x, steps = np.zeros(free.sum()), np.repeat([0.01, 0.1, 0.1], 3)[free]
    for robust in (False, True):
        x = least_squares(residuals, x, x_scale=steps, ftol=1e-6, max_nfev=40, args=(robust,)).x
    return unpacked(x)[1:]


def with_empty_slots_at_scalp(helmet: Helmet, design: Helmet, heights: Heights) -> Helmet:
    """The helmet with each slot of unknown place where a sensor would stop. `heights` is in the helmet's frame.

    Near a sensor of known place, the scalp is taken to be as far from the model's as it is there.
    """
    axes, known = slot_axes(design), is_measured(helmet)
    starts, depths = design.slot_positions, np.zeros(len(axes))
    wanted = np.full(len(axes), STANDOFF)
    if known.any():
        distances = np.linalg.norm(starts[:, None] - starts[known], axis=2)
        covariance = _BUMP**2 * np.exp(-((distances / _BUMP_WIDTH) ** 2) / 2)
        excess = (heights(helmet.slot_positions[known]) - STANDOFF).clip(-2 * _BUMP, 2 * _BUMP)
        wanted += covariance @ np.linalg.solve(covariance[known] + _HAIR**2 * np.eye(known.sum()), excess)
    for _ in range(8):  # an axis meets the scalp at an angle, so each step falls a little short
        depths = (depths + heights(starts - depths[:, None] * axes) - wanted).clip(-MOST_TRAVEL / 2, MOST_TRAVEL)
    positions, empty = helmet.positions.copy(), frozenset(helmet.rows) - helmet.measured
    for (slot, rows), depth, axis in zip(helmet.rows.items(), depths, axes, strict=True):
        if slot in empty:
            positions[rows] = design.positions[rows] - depth * axis
    return replace(helmet, positions=positions, estimated=empty)

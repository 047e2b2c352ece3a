"""Rigid transforms between frames, as 4 x 4 matrices in metres. MNE, which loads slowly, is imported on use."""

import numpy as np

from opmlive.core.arrays import Floats, transform

_HEAD_CENTRE = np.array([0.0, 0.012, 0.04])
_HEAD_RADII = np.array([0.088, 0.11, 0.107])  # of an ellipsoid through the sensors on an adult


def rigid_fit(points: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """The rotation and shift (4 x 4) that best take points (n, 3) to their targets, and the distances left (n,)."""
    from mne.transforms import fit_matched_points

    matrix = np.asarray(fit_matched_points(points, targets))
    return matrix, np.linalg.norm(transform(matrix, points) - targets, axis=1)


def head_frame(landmarks: Floats) -> Floats:
    """The transform (4 x 4) into MNE's head frame from that of the nasion, left and right ear point (3, 3)."""
    from mne.transforms import get_ras_to_neuromag_trans

    return np.asarray(get_ras_to_neuromag_trans(*landmarks))


def off_head(slots: Floats) -> float:
    """How unlike a helmet on a head the slots (n, 3) are, if they are in the head's frame.

    It is 0.03 to 0.09 for real helmets in their place, and about 0.2 for one that is 4 cm off. Size
    counts for less than shape, because heads and helmets come in many sizes.
    """
    radii = np.log(np.linalg.norm((slots - _HEAD_CENTRE) / _HEAD_RADII, axis=1) + 1e-9)
    return float(np.hypot(radii.std(), radii.mean() / 3))


def in_words(matrix: Floats) -> str:
    """A rigid transform's shift and angle."""
    shift = ", ".join(f"{x + 0:.1f}" for x in (matrix[:3, 3] * 1e3).round(1))
    angle = np.degrees(np.arccos(np.clip((np.trace(matrix[:3, :3]) - 1) / 2, -1, 1)))
    return f"a shift of {np.linalg.norm(matrix[:3, 3]) * 1e3:.1f} mm ({shift}) and a turn of {angle:.1f} degrees"

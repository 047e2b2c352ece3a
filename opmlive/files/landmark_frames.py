"""What landmarks say of the frame that they are in."""

import numpy as np

from opmlive.core.arrays import Floats, transform
from opmlive.core.helmet import Helmet
from opmlive.geometry.frames import head_frame

HALF_TURN = np.diag([-1.0, -1.0, 1.0, 1.0])  # between RAS and LPS
_EXACT = 1e-4  # m: measured points come so close to a frame's axes only if the frame was made from them


def in_mnes_head_frame(landmarks: Floats) -> bool:
    """Whether the nasion, left and right ear point (3, 3), in metres, lie where MNE's head frame has them."""
    return bool(np.allclose(transform(head_frame(landmarks), landmarks), landmarks, atol=_EXACT))


def in_ctfs_head_frame(landmarks: Floats) -> bool:
    """Whether the origin is between the ears, x goes through the nasion, and y to the left."""
    nasion, left, right = landmarks
    on_axes = np.abs([*(left + right), *nasion[1:], left[2]]).max() < _EXACT
    return bool(on_axes and nasion[0] > 0 and left[1] > 0)


def faces_backwards(landmarks: Floats, helmet: Helmet) -> bool | None:
    """Whether the landmarks (3, 3) fit the helmet better after a half turn about z. None if its front is unknown."""
    from opmlive.geometry.fit import guess_rotation  # SciPy loads slowly

    to_head, is_known = helmet.to_head, True
    if to_head is None:
        to_head, is_known = guess_rotation(helmet.slot_positions, None, None)
    as_given, turned = (
        np.sum(head_frame(points)[:3, :3] * to_head[:3, :3]) for points in (landmarks, transform(HALF_TURN, landmarks))
    )
    return bool(turned > as_given) if is_known else None

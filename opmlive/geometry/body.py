"""The fields that a participant's eyes, jaw and heart may have, for telling them from the cortex's."""

from typing import NamedTuple

import numpy as np

from opmlive.core.arrays import Floats, Ints, transform
from opmlive.core.helmet import Helmet

# Where an adult has each, in the head's frame and on its right, and how far that may be off, m.
_EYE, _EYE_DOUBT = (0.032, 0.072, -0.01), 0.008
_JAW, _JAW_DOUBT = (0.068, 0.025, 0.0), 0.012
_CHEST, _CHEST_DOUBT = (-0.02, 0.03, -0.28), 0.05
_ONE_EYE = 0.5  # the size of the difference between the eyes, against their sum: they mostly move together


class BodyFields(NamedTuple):
    """Each is (fields, channels), in any unit. There are none where the head's place in the helmet is unknown."""

    eyes: Floats
    jaw: Floats
    chest: Floats

    def take(self, channels: Ints) -> "BodyFields":
        return BodyFields(*(fields[:, channels] for fields in self))


def body_fields(helmet: Helmet) -> BodyFields:
    """The fields of current dipoles in free space, along each axis and at places around the usual one."""
    if helmet.to_head is None:
        return BodyFields(*np.zeros((3, 0, len(helmet))))
    positions, orientations = (
        transform(helmet.to_head, helmet.positions),
        helmet.orientations @ helmet.to_head[:3, :3].T,
    )

    def around(place: tuple[float, float, float], doubt: float, side: int = 1) -> Floats:
        places = (np.array(place) + doubt * np.r_[np.eye(3), -np.eye(3)]) * [side, 1, 1]
        offsets = positions - places[:, None]
        fields = np.cross(offsets, orientations) / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3
        return fields.mT.reshape(-1, len(helmet))

    left, right = around(_EYE, _EYE_DOUBT, -1), around(_EYE, _EYE_DOUBT)
    jaw = np.r_[around(_JAW, _JAW_DOUBT, -1), around(_JAW, _JAW_DOUBT)]
    return BodyFields(np.r_[left + right, _ONE_EYE * (left - right)], jaw, around(_CHEST, _CHEST_DOUBT))

"""How the lab's participant sits in the helmet: sensors that slide in to the scalp, coils on it, and a slip."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from opmlive.core.arrays import Floats, Ints, frames_about, thinned, transform, unit
from opmlive.core.helmet import Digitisation, Helmet
from opmlive.geometry.fit import Surface
from opmlive.geometry.frames import head_frame
from opmlive.geometry.places import slot_axes
from opmlive.geometry.template import template
from opmlive.simulation.participant import Participant

_GAP = (0.0055, 0.0085)  # m from the scalp to a cell that touches it, through more or less hair
_BELOW_SCALP = 0.01  # m outside the scalp's hull, from which skin belongs to the face
_TRAVEL = 0.03  # m that a sensor can slide
_DIGITISING_ERROR = 0.002 / np.sqrt(3)  # m along each axis
_SHAPE_POINTS = 200
# Directions from the head's centre: high on the forehead, behind the ears, the vertex and the back of the head.
_COIL_DIRECTIONS = [(-0.45, 1, 0.55), (0.45, 1, 0.55), (-1, -0.45, -0.1), (1, -0.45, -0.1), (0, 0, 1), (0, -1, 0.3)]
MOST_COILS = len(_COIL_DIRECTIONS)
_COIL_SCATTER, _COIL_TILT = 0.1, 0.15  # of those directions and of a coil's axis, in radians to either side
_COIL_RADIUS, _COIL_HEIGHT = 0.003, 0.001  # m: of its winding, and of that above the scalp
_COIL_MOMENTS = (3e-9, 4e-9)  # A·m²
_CLOCK_ERROR = 3e-5  # of the coils' driver against the sensors' clock
_SLIP_TURN = 3.0  # degrees for each 10 mm
_CLEARANCE = 0.002  # m that a slipped head keeps from the sensors, if it can


def slid(participant: Participant, seed: int) -> Participant:
    """The participant, with the sensor of every slot pushed in until it touches."""
    helmet, scalp = participant.helmet, Surface(participant.scalp)
    axes, depths = slot_axes(helmet), np.zeros(len(helmet.rows))
    skin = participant.warp(template()["head_points"])
    face = KDTree(skin[scalp.gaps(skin) > _BELOW_SCALP])  # with the neck; a helmet's lowest slots point at these
    gaps = np.random.default_rng([seed, 20]).uniform(*_GAP, len(axes))
    for _ in range(10):
        cells = transform(participant.to_head, helmet.slot_positions - depths[:, None] * axes)
        heights = np.minimum(scalp.gaps(cells), face.query(cells)[0])
        depths = (depths + heights - gaps).clip(0, _TRAVEL)
    positions = helmet.positions.copy()
    for rows, depth, axis in zip(helmet.rows.values(), depths, axes, strict=True):
        positions[rows] -= depth * axis
    return replace(participant, helmet=replace(helmet, positions=positions))


def scanned(participant: Participant, rows: Ints, seed: int, error: float) -> Helmet:
    """Some channels as the helmet measures them, to `error` m. It knows nothing of the head or of their tilts."""
    helmet = participant.helmet
    errors = np.random.default_rng([seed, 21]).normal(0, error, (len(helmet.rows), 3))
    positions = helmet.positions + errors[[list(helmet.rows).index(slot) for slot in helmet.slots]]
    return Helmet(helmet.names, helmet.slots, helmet.axes, positions, helmet.frames, helmet.coils).take(rows)


def slipped(participant: Participant, rows: Ints, distance: float, seed: int) -> Participant:
    """The participant, once the head has sunk out of the helmet by `distance` m, and turned a little."""
    rng, scalp = np.random.default_rng([seed, 22]), Surface(participant.scalp)
    centre, best = participant.positions.mean(axis=0), (-np.inf, participant.to_head)
    for _ in range(50):
        change, turn = np.eye(4), _SLIP_TURN * distance / 0.01 * unit(rng.standard_normal(3))
        change[:3, :3] = Rotation.from_rotvec(turn, degrees=True).as_matrix()
        change[:3, 3] = centre - change[:3, :3] @ (centre + distance * unit(rng.standard_normal(3) - [0, 0, 1.5]))
        to_head = change @ participant.to_head
        clearance = scalp.gaps(transform(to_head, participant.helmet.positions[rows])).min()
        best = max(best, (clearance, to_head), key=lambda pair: pair[0])
        if clearance > _CLEARANCE:
            break
    return replace(participant, helmet=replace(participant.helmet, to_head=best[1]))


@dataclass(frozen=True, eq=False)
class TapedCoils:
    """Small loops of wire on the scalp, in the true head's frame."""

    places: Floats  # (coils, 3), m
    moments: Floats  # (coils, 3), A·m²
    digitisation: Digitisation  # with its errors, in the frame of its own landmarks
    to_digitised: Floats  # 4 x 4, from the true head's frame to that

    def fields(self, positions: Floats, orientations: Floats) -> Floats:
        """(coils, channels), T, by Biot and Savart's law. The channels are in the head's frame."""
        angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
        planes = frames_about(unit(self.moments))[:, :2]
        wire = self.places[:, None] + _COIL_RADIUS * np.c_[np.cos(angles), np.sin(angles)] @ planes
        currents = np.linalg.norm(self.moments, axis=1) / (np.pi * _COIL_RADIUS**2)
        elements = np.c_[-np.sin(angles), np.cos(angles)] @ planes * _COIL_RADIUS * angles[1] * currents[:, None, None]
        offsets = positions[:, None, None] - wire
        fields = np.cross(elements, offsets) / np.linalg.norm(offsets, axis=3, keepdims=True) ** 3
        return np.asarray(1e-7 * np.einsum("ckwd,cd->kc", fields, orientations))


def tape_coils(participant: Participant, count: int, seed: int) -> TapedCoils:
    rng, planes = np.random.default_rng([seed, 23]), Surface(participant.scalp - participant.centre).planes
    directions = unit(unit(np.array(_COIL_DIRECTIONS[:count])) + _COIL_SCATTER * rng.standard_normal((count, 3)))
    nearness = directions @ planes[:, :3].T / -planes[:, 3]
    normals = planes[nearness.argmax(axis=1), :3]
    places = participant.centre + directions / nearness.max(axis=1, keepdims=True) + _COIL_HEIGHT * normals
    sizes = rng.uniform(*_COIL_MOMENTS, (count, 1)) * rng.choice([-1, 1], (count, 1))
    moments = sizes * unit(normals + _COIL_TILT * rng.standard_normal((count, 3)))

    skin = template()["head_points"]
    shape = participant.warp(thinned(rng.permutation(skin[skin[:, 2] > 0]), _SHAPE_POINTS))
    exact = np.array(list(participant.landmarks.values())), shape, places
    landmarks, shape, coils = (points + rng.normal(0, _DIGITISING_ERROR, points.shape) for points in exact)
    frame = head_frame(landmarks)
    digitisation = Digitisation(transform(frame, landmarks), transform(frame, shape), coils=transform(frame, coils))
    return TapedCoils(places, moments, digitisation, frame)


def coil_currents(times: Floats, frequencies: list[float], turn: float | None) -> Floats:
    """(samples, coils), with a peak of 1. With a `turn` in s, the coils are on one after another, again and again."""
    count = len(frequencies)
    waves = np.sin(2 * np.pi * (1 + _CLOCK_ERROR) * np.outer(times, frequencies) + np.arange(count))
    return waves if turn is None else waves * (times[:, None] // turn % count == np.arange(count))

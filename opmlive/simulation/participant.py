"""A head that is not the one the chain assumes: another shape, another conductor, and not quite where it should be."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from opmlive.core.arrays import Floats, Ints, sphere_through, transform, unit
from opmlive.core.helmet import Helmet
from opmlive.geometry.fit import Surface
from opmlive.geometry.head import Head
from opmlive.geometry.template import template
from opmlive.placement.dipoles import Coils

_STRETCH = 0.03  # standard deviation of the head's size along each axis
_BEND = 0.003  # m, root mean square of the smooth displacement on top of that
_BEND_WAVELENGTH = 0.12  # m
_FOLDING = 0.25  # standard deviation of what is added to each component of a dipole's unit normal
_FOLDING_WAVELENGTH = 0.04  # m
_CLEARANCE = 0.002  # m that the scalp keeps from the nearest sensor
_LANDMARKS = ("nasion", "lpa", "rpa")  # in the template's order
_BATCH = 256  # dipoles whose fields are computed at once, to stay in the processor's cache


class SmoothNoise:
    """`count` random functions of place with unit variance, each a sum of plane waves."""

    def __init__(self, rng: np.random.Generator, wavelength: float, count: int) -> None:
        waves = 24
        self._wavenumbers = unit(rng.standard_normal((waves, 3))) / wavelength
        self._phases = rng.random(waves)
        self._amplitudes = np.sqrt(2 / waves) * rng.standard_normal((waves, count))

    def at(self, points: Floats) -> Floats:
        """(points, count)"""
        return np.cos(2 * np.pi * (points @ self._wavenumbers.T + self._phases)) @ self._amplitudes


@dataclass(frozen=True, eq=False)
class Warp:
    """Takes points (n, 3) of the assumed head to the same anatomy in the true head, each in its own head frame."""

    centre: Floats
    stretch: Floats  # (3,)
    bend: SmoothNoise
    frame: Floats  # 4 x 4, applied last

    def __call__(self, points: Floats) -> Floats:
        offsets = (points - self.centre) * self.stretch
        return transform(self.frame, offsets + _BEND / np.sqrt(3) * self.bend.at(offsets))


@dataclass(frozen=True, eq=False)
class Participant:
    """The true head. Points are in m in its own head frame, and its dipoles are numbered as the assumed head's."""

    helmet: Helmet  # its `to_head` is the true one
    positions: Floats  # (dipoles, 3)
    normals: Floats  # (dipoles, 3)
    centre: Floats  # (3,), of the spherical conductor
    scalp: Floats  # (points, 3)
    landmarks: dict[str, Floats]  # nasion, lpa and rpa
    warp: Warp

    @property
    def to_head(self) -> Floats:
        """4 x 4, from the helmet."""
        assert self.helmet.to_head is not None
        return self.helmet.to_head

    @cached_property
    def gain(self) -> Floats:
        """The true lead field, (helmet channels, dipoles), T per A·m."""
        return self.gain_along(np.arange(len(self.helmet)), self.helmet.orientations)

    def coils(self, rows: Ints, orientations: Floats) -> Coils:
        """Some helmet channels as the conductor sees them. `orientations` (rows, 3) are in the helmet's frame."""
        positions = transform(self.to_head, self.helmet.positions[rows]) - self.centre
        return Coils.of(positions, orientations @ self.to_head[:3, :3].T, self.helmet.coils[rows])

    def gain_along(self, rows: Ints, orientations: Floats) -> Floats:
        """The lead field (rows, dipoles) of some helmet channels, if they pointed along `orientations`."""
        coils = self.coils(rows, orientations)
        gain = np.empty((len(rows), len(self.positions)))
        for start in range(0, len(self.positions), _BATCH):
            batch = slice(start, start + _BATCH)
            free = coils.gain(self.positions[batch] - self.centre)
            gain[:, batch] = np.einsum("dck,dk->cd", free, self.normals[batch])
        return gain


def make_participant(helmet: Helmet, head: Head, rng: np.random.Generator, shift: float, turn: float) -> Participant:
    """`head` warped, then moved by `shift` m and turned by `turn` degrees about its centre, in random directions."""
    scalp = template()["scalp"] * head.scale
    landmarks = template()["landmarks"].astype(float) * head.scale
    sensors = transform(head.to_head, helmet.positions)
    clearance = min(_CLEARANCE, Surface(scalp).gaps(sensors).min())
    centre = sphere_through(template()["skull"] * head.scale)[0]

    warp = Warp(centre, 1 + _STRETCH * rng.standard_normal(3), SmoothNoise(rng, _BEND_WAVELENGTH, 3), np.eye(4))
    normals = unit(head.normals + _FOLDING * SmoothNoise(rng, _FOLDING_WAVELENGTH, 3).at(head.positions))

    # From the assumed head frame to one that is centred on the misplaced head, and turns with it.
    misplacement = np.eye(4)
    misplacement[:3, :3] = Rotation.from_rotvec(turn * unit(rng.standard_normal(3)), degrees=True).as_matrix()
    misplacement[:3, 3] = -misplacement[:3, :3] @ (centre + shift * unit(rng.standard_normal(3)))

    surface, sensors = Surface(warp(scalp)), transform(misplacement, sensors)
    size = 1.0
    while surface.gaps(sensors, size).min() < clearance and size > 0.5:  # a real head does not pass through sensors
        size -= 0.005

    frame = _head_frame(*(size * warp(landmarks)))
    warp = replace(warp, frame=frame @ np.diag([size, size, size, 1.0]))
    return Participant(
        helmet=replace(helmet, to_head=frame @ misplacement @ head.to_head),
        positions=warp(head.positions),
        normals=normals @ frame[:3, :3].T,
        centre=frame[:3, 3],
        scalp=warp(scalp),
        landmarks=dict(zip(_LANDMARKS, warp(landmarks), strict=True)),
        warp=warp,
    )


def _head_frame(nasion: Floats, lpa: Floats, rpa: Floats) -> Floats:
    """The 4 x 4 transform to the frame whose x runs through the ear points and whose y runs through the nasion."""
    right = unit(rpa - lpa)
    origin = lpa + right * ((nasion - lpa) @ right)
    front = unit(nasion - origin)
    frame = np.eye(4)
    frame[:3, :3] = right, front, np.cross(right, front)
    frame[:3, 3] = -frame[:3, :3] @ origin
    return frame

"""The volumes in which `design` may put sensors, as points at any density."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull

from opmlive.core.arrays import Floats, sphere_through

_GOLDEN = np.pi * (3 - np.sqrt(5))
_INSIDE = 1e-6  # points keep this far from the walls, so that rounding never puts one outside
_LAYERS = ((0.0, 1.0), (0.25, 0.08), (0.5, 0.08), (0.75, 0.08), (1.0, 0.2))  # depth, and share of the points


def _spiral(count: int, lowest: float) -> Floats:
    """Even directions from the pole down to z = `lowest`."""
    z, azimuth = 1 - (1 - lowest) * (np.arange(count) + 0.5) / count, _GOLDEN * np.arange(count)
    return np.c_[np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z]


@dataclass(frozen=True)
class HelmetVolume:
    """Zhdanov's: a hemisphere on a cylinder that is open for a quarter turn towards +y. Equal radii make it 2D."""

    inner: float = 0.15
    outer: float = 0.25
    depth: float = 0.15

    @property
    def origin(self) -> Floats:
        return np.zeros(3)

    def points(self, count: int) -> Floats:
        """About `count` on the inner wall, where the noise is worst, and fewer further out."""
        if self.outer == self.inner:
            return self._shell(self.inner, count)
        radii = self.inner + _INSIDE, self.outer - _INSIDE
        return np.concatenate([self._shell(np.interp(d, (0, 1), radii), round(share * count)) for d, share in _LAYERS])

    def _shell(self, radius: float, count: int) -> Floats:
        on_top = round(count * radius / (radius + 0.75 * self.depth))
        spacing = radius * np.sqrt(2 * np.pi / on_top)
        opening = np.pi / 4 + _INSIDE / radius
        # A regular grid has points on the rim and in the corners, where a spiral would leave the noise unseen.
        around = np.pi / 2 + np.linspace(opening, 2 * np.pi - opening, round(1.5 * np.pi * radius / spacing) + 1)
        heights = np.linspace(_INSIDE - self.depth, -spacing / 2, max(round(self.depth / spacing), 1))
        wall = np.array([(radius * np.cos(a), radius * np.sin(a), z) for a in around for z in heights])
        brow = np.pi / 2 + np.linspace(-opening, opening, round(0.5 * np.pi * radius / spacing) + 1)
        rim = np.c_[radius * np.cos(brow), radius * np.sin(brow), np.full(len(brow), _INSIDE)]
        return np.concatenate([radius * _spiral(on_top, 0), wall, rim])


class ScalpVolume:
    """From 7 mm outside a scalp (x right, y front, z up) to `thickness` further, above the brow and the nape."""

    def __init__(self, scalp: Floats, thickness: float, standoff: float = 0.007) -> None:
        self.origin = sphere_through(scalp[scalp[:, 2] > scalp[:, 2].max() - 0.1])[0]
        offsets = scalp - self.origin
        self._planes = ConvexHull(offsets[offsets[:, 2] > 0.4 * offsets[:, 1] - 0.06]).equations
        self._thickness, self._standoff = thickness, standoff

    def points(self, count: int) -> Floats:
        shells = []
        for depth, share in _LAYERS if self._thickness else _LAYERS[:1]:
            rays = _spiral(round(1.5 * share * count), -1)
            rays = rays[rays[:, 2] > 0.4 * rays[:, 1] - 0.35]
            reach = 1 / (rays @ self._planes[:, :3].T / (self._standoff - self._planes[:, 3])).max(axis=1)
            shells.append(self.origin + rays * (reach + depth * self._thickness)[:, None])
        return np.concatenate(shells)

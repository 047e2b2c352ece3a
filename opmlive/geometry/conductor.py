"""The lead field of point sensors from a solved BEM, quickly enough to follow a head that moves.

MNE solves the BEM, and the tests hold this to its forward solution. But `mne.make_forward_solution` takes seconds for
what only the sensors' places change, which here is two matrix products (Geselowitz 1970; Mosher et al. 1999).
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from opmlive.core.arrays import Floats

_BATCH = 256  # dipoles at once, to stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Conductor:
    """The vertices of all the BEM's surfaces, in its own frame."""

    vertices: Floats  # (vertices, 3), m
    areas: Floats  # (vertices, 3): each one's share of the surface, m², along the normal, times the jump in S/m
    solution: Floats  # (vertices, vertices): takes 4π times the potentials in an infinite medium of 1 S/m to the real

    @classmethod
    def from_mne(cls, bem: Any) -> Self:
        """From an `mne.bem.ConductorModel`."""
        areas, scales = [], []
        for surface, jump, scale in zip(bem["surfs"], bem["field_mult"], bem["source_mult"], strict=True):
            a, b, c = surface["rr"][surface["tris"].T]
            shares = np.zeros(surface["rr"].shape)
            np.add.at(shares, surface["tris"], np.cross(b - a, c - a)[:, None] / 6)
            areas.append(jump * shares)
            scales.append(np.full(len(shares), scale / (4 * np.pi), dtype=bem["solution"].dtype))
        vertices = np.concatenate([surface["rr"] for surface in bem["surfs"]])
        return cls(vertices, np.concatenate(areas), bem["solution"] * np.concatenate(scales))

    def gain(self, positions: Floats, orientations: Floats, dipoles: Floats, normals: Floats) -> Floats:
        """(channels, dipoles), T per A·m, of channels and fixed dipoles that are given as (n, 3) in the BEM's frame."""
        of_vertices = _biot_savart(positions, orientations, self.vertices, -self.areas)
        weights = of_vertices.astype(self.solution.dtype) @ self.solution
        gain = np.empty((len(positions), len(dipoles)), dtype="f4")
        for start in range(0, len(dipoles), _BATCH):
            at, along = dipoles[start : start + _BATCH], normals[start : start + _BATCH]
            potentials = (self.vertices @ along.T - (at * along).sum(axis=1)) * _inverse_cubes(self.vertices, at)
            gain[:, start : start + _BATCH] = _biot_savart(positions, orientations, at, along) + weights @ potentials
        return gain


def _inverse_cubes(points: Floats, others: Floats) -> Floats:
    """Of the distances, (points, others)."""
    squared = (points**2).sum(axis=1)[:, None] - 2 * points @ others.T + (others**2).sum(axis=1)
    return np.asarray(1 / (squared * np.sqrt(squared)))


def _biot_savart(positions: Floats, orientations: Floats, places: Floats, currents: Floats) -> Floats:
    """What channels measure of current elements in A·m, (channels, elements), T."""
    triple = np.cross(positions, orientations) @ currents.T + orientations @ np.cross(places, currents).T
    return np.asarray(1e-7 * triple * _inverse_cubes(positions, places))

"""Vector spherical harmonics, and the noise amplification of Zhdanov et al. (2023)."""

import numpy as np
from scipy.special import sph_harm_y_all

from opmlive.core.arrays import Floats
from opmlive.operators.hfc import hfc_cost


def components(orders: tuple[int, int]) -> int:
    return hfc_cost(orders[0]) + hfc_cost(orders[1])


def _potentials(points: Floats, orders: tuple[int, int]) -> Floats:
    radius = np.linalg.norm(points, axis=1)
    polar, azimuth = np.arctan2(np.hypot(*points.T[:2]), points[:, 2]), np.arctan2(points[:, 1], points[:, 0])
    harmonics = sph_harm_y_all(max(orders), max(orders), polar, azimuth)
    powers = [(n, -n - 1) for n in range(1, orders[0] + 1)] + [(n, n) for n in range(1, orders[1] + 1)]
    return np.array(
        [
            (harmonics[n, abs(m)].imag if m < 0 else harmonics[n, m].real) * (radius / 0.12) ** power
            for n, power in powers
            for m in range(-n, n + 1)
        ]
    ).T


def field_basis(points: Floats, orders: tuple[int, int]) -> Floats:
    """The field of each inner, then outer, harmonic: (points, 3, components), in arbitrary units."""
    steps = 1e-6 * np.eye(3)
    return np.stack([_potentials(points + d, orders) - _potentials(points - d, orders) for d in steps], axis=1) * 1e4


def sensor_basis(positions: Floats, orientations: Floats, orders: tuple[int, int]) -> Floats:
    return np.einsum("ck,ckn->cn", orientations, field_basis(positions, orders))


def noise_amplification(sensors: Floats, samples: Floats, inner_order: int) -> Floats:
    """At each sample point, the noise of the interpolated brain field in its worst direction (equation 12)."""
    scales = np.linalg.norm(sensors, axis=0)
    inner = hfc_cost(inner_order)
    _, strengths, vectors = np.linalg.svd(sensors / scales, full_matrices=False)
    weights = (samples[:, :, :inner] / scales[:inner]) @ (vectors.T / np.maximum(strengths, 1e-15))[:inner]
    return np.sqrt(np.linalg.eigvalsh(weights @ weights.transpose(0, 2, 1))[:, 2])

"""Dipoles in a spherical conductor: their field, their fit, and how uncertain a fit must be."""

from dataclasses import dataclass, replace

import numpy as np

from opmlive.core.arrays import Floats, Ints, unit

_AXIAL_GRADIOMETERS = {4002: 0.05, 5001: 0.05, 6001: 0.05}  # baselines by MNE coil type: Magnes, CTF, KIT
_SEARCH = 0.05  # m that a fit may go from its start along each axis, so that a poor fit cannot run away


@dataclass(frozen=True, eq=False)
class Coils:
    """Point sensors, with positions relative to the sphere's centre."""

    positions: Floats
    orientations: Floats
    baselines: Floats  # 0 for a magnetometer

    @classmethod
    def of(cls, positions: Floats, orientations: Floats, coil_types: Ints) -> "Coils":
        return cls(positions, orientations, np.array([_AXIAL_GRADIOMETERS.get(int(c), 0.0) for c in coil_types]))

    def gain(self, dipoles: Floats) -> Floats:
        """(dipoles, channels, 3): T per A·m along x, y and z."""
        gain = _sarvas(self.positions, self.orientations, dipoles)
        if self.baselines.any():
            outward = np.sign((self.positions * self.orientations).sum(axis=1)) * self.baselines
            far = _sarvas(self.positions + outward[:, None] * self.orientations, self.orientations, dipoles)
            gain -= far * (self.baselines > 0)[:, None]
        return gain

    def field(self, dipoles: Floats, moments: Floats) -> Floats:
        """(dipoles, channels), T, of dipoles at positions (dipoles, 3) with moments (dipoles, 3) in A·m."""
        return np.einsum("dck,dk->dc", self.gain(dipoles), moments)

    def moved(self, shift: Floats) -> "Coils":
        return replace(self, positions=self.positions + shift)


def _sarvas(positions: Floats, orientations: Floats, dipoles: Floats) -> Floats:
    """The field of Sarvas (1987)."""
    offsets = positions - dipoles[:, None]
    a, r = np.linalg.norm(offsets, axis=2), np.linalg.norm(positions, axis=1)
    along = (offsets * positions).sum(axis=2)
    f = a * (r * a + along)
    gradient = (a**2 / r + along / a + 2 * a + 2 * r)[..., None] * positions
    gradient -= (a + 2 * r + along / a)[..., None] * dipoles[:, None]
    field = f[..., None] * orientations - (gradient * orientations).sum(axis=2)[..., None] * positions
    return 1e-7 * np.cross(dipoles[:, None], field) / (f**2)[..., None]


def fit_dipoles(coils: Coils, field: Floats, starts: Floats) -> Floats:
    """The positions (dipoles, 3) that explain a field map best. Their moments are solved for at every step."""
    from scipy.optimize import least_squares  # slow to import, and `advise` fits nothing

    field = field / np.linalg.norm(field)

    def residual(positions: Floats) -> Floats:
        gain = np.hstack(list(coils.gain(positions.reshape(-1, 3))))
        return field - gain @ np.linalg.lstsq(gain, field, rcond=1e-8)[0]

    start = starts.ravel()
    fitted = least_squares(residual, start, bounds=(start - _SEARCH, start + _SEARCH), x_scale=0.01, ftol=1e-6)
    return np.reshape(fitted.x, (-1, 3))


def sensitivities(coils: Coils, dipoles: Floats, normals: Floats) -> Floats:
    """(dipoles, channels, 5): the field's derivatives by moment, by turning it, and by x, y, z, at 1 A·m.

    Each dipole points along the tangential part of its normal, because the radial part is silent.
    """
    radial = unit(dipoles)
    moments = unit(normals - (normals * radial).sum(axis=1, keepdims=True) * radial)
    step = 1e-5
    by_position = [
        (coils.field(dipoles + shift, moments) - coils.field(dipoles - shift, moments)) / (2 * step)
        for shift in step * np.eye(3)
    ]
    by_moment = coils.field(dipoles, moments)
    by_turning = coils.field(dipoles, np.cross(radial, moments))
    return np.stack([by_moment, by_turning, *by_position], axis=2)


def uncertainties(whitened: Floats, moment: float) -> tuple[Floats, Floats]:
    """Per dipole, the uncertainty of its moment (A·m) and position (m), from sensitivities in units of noise.

    The first is equation 8 of Tsilimparis and Oostenveld. The second is their equation 9, with the Cramér-Rao
    bound in place of resampling; it is infinite when there are too few channels to fit a dipole.
    """
    information = whitened.transpose(0, 2, 1) @ whitened
    with np.errstate(divide="ignore"):
        of_moment = 1 / np.sqrt(information[:, 0, 0])
    if whitened.shape[1] < 5:
        return of_moment, np.full(len(whitened), np.inf)
    sizes = np.sqrt(np.einsum("dii->di", information)) + 1e-300
    inverse = np.linalg.inv(information / (sizes[:, :, None] * sizes[:, None]) + 1e-14 * np.eye(5))
    return of_moment, np.sqrt((np.einsum("dii->di", inverse) / sizes**2)[:, 2:].mean(axis=1)) / moment

"""Free positions and orientations of least noise amplification, by exchange rather than annealing.

The worst noise over the volume is not smooth, but a weighted sum of it is tr(W M^-1), with M = S'S. One sensor
is taken out and put back where that falls most; the best orientations at a point are the leading eigenvectors
of a 3 x 3 generalised problem. Between sweeps, the noisiest points gain weight.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError
from opmlive.operators.hfc import hfc_cost
from opmlive.placement.harmonics import components, field_basis, noise_amplification, sensor_basis
from opmlive.placement.methods import spread
from opmlive.placement.volumes import HelmetVolume, ScalpVolume

SWEEPS = 12  # times that each sensor is taken out and put back; the time grows with it
_CANDIDATES = 1500  # points on the inner wall among which sensors are placed
_SCORED = 4000  # points on which the result is scored: other and more, so that the score does not flatter
_SHORTLIST = 60  # points whose eigenproblem is solved, after ranking all by the cheaper trace


@dataclass(frozen=True)
class Design:
    positions: Floats  # (sensors, 3)
    orientations: Floats  # (sensors, axes, 3)
    noise_amplification: float


class _Exchange:
    """M^-1, and for each candidate point the two 3 x 3 matrices that give its gain, kept by rank-one updates."""

    def __init__(self, basis: Floats, sensors: Floats, weight: Floats) -> None:
        self._flat, self._weight = basis.reshape(-1, basis.shape[2]), weight
        self._inverse = np.linalg.inv(sensors.T @ sensors + 1e-7 * np.eye(len(weight)))
        reach = basis @ self._inverse
        self._known = np.eye(3) + reach @ basis.transpose(0, 2, 1)
        self._useful = reach @ weight @ reach.transpose(0, 2, 1)

    def update(self, row: Floats, sign: float) -> None:
        """Add a channel (+1) or take it away (-1)."""
        u = self._inverse @ row
        factor, weighted = -sign / max(1 + sign * row @ u, 1e-12), self._weight @ u
        a, b = ((self._flat @ vector).reshape(-1, 3) for vector in (u, self._inverse @ weighted))
        mixed = factor * a[:, :, None] * (b + 0.5 * factor * (u @ weighted) * a)[:, None]
        self._known += factor * a[:, :, None] * a[:, None]
        self._useful += mixed + mixed.transpose(0, 2, 1)
        self._inverse += factor * np.outer(u, u)

    def best(self, allowed: np.ndarray, axes: int) -> tuple[int, Floats]:
        """The best allowed point, and the orientations (axes, 3) there."""
        ratios = np.linalg.solve(self._known[allowed], self._useful[allowed])
        short = np.argsort(-np.einsum("pii->p", ratios))[:_SHORTLIST]  # the sum of all three eigenvalues
        values, vectors = (part.real for part in np.linalg.eig(ratios[short]))
        winner = int(np.sort(values, axis=1)[:, -axes:].sum(axis=1).argmax())
        leading = vectors[winner][:, np.argsort(-values[winner])[:axes]]
        return int(np.flatnonzero(allowed)[short[winner]]), np.linalg.qr(leading)[0].T


def design(
    volume: HelmetVolume | ScalpVolume,
    sensors: int,
    axes: int = 1,
    orders: tuple[int, int] = (10, 3),
    spacing: float = 0.0,
    seed: int = 0,
    progress: Callable[[], None] = lambda: None,
) -> Design:
    """`sensors` of so many `axes` in a volume, at least `spacing` m apart. `progress` is called after each sweep."""
    if sensors * axes < components(orders):
        raise OpmliveError(
            f"Orders {orders[0]} and {orders[1]} have {components(orders)} components, more than the "
            f"{sensors * axes} channels. Use more sensors or axes, or lower --orders."
        )
    points = volume.points(max(_CANDIDATES, 2 * sensors))
    basis = field_basis(points - volume.origin, orders)
    basis /= np.sqrt((basis**2).mean(axis=(0, 1)))
    inner = np.where(np.arange(basis.shape[2]) < hfc_cost(orders[0]), basis, 0)
    too_close = np.linalg.norm(points[:, None] - points, axis=2) < max(spacing, 1e-4)

    places = spread(points, [], range(len(points)), sensors)
    if too_close[np.ix_(places, places)].sum() > sensors:
        raise OpmliveError(f"{sensors} sensors do not fit {spacing * 1000:g} mm apart. Use fewer, or less spacing.")
    random_directions = np.random.default_rng(seed).normal(size=(sensors, 3, axes))
    frames = np.linalg.qr(random_directions)[0].transpose(0, 2, 1).copy()  # (sensors, axes, 3), at right angles
    weights = np.ones(len(points))
    best = Design(points[places], frames.copy(), np.inf)
    for _ in range(SWEEPS):
        rows = frames @ basis[places]
        weighted = (inner * np.sqrt(weights)[:, None, None]).reshape(-1, basis.shape[2])
        exchange = _Exchange(basis, np.concatenate(rows), weighted.T @ weighted)
        crowding = too_close[places].sum(axis=0)
        for sensor in range(sensors):
            for row in rows[sensor]:
                exchange.update(row, -1)
            crowding -= too_close[places[sensor]]
            places[sensor], frames[sensor] = exchange.best(crowding == 0, axes)
            crowding += too_close[places[sensor]]
            for row in frames[sensor] @ basis[places[sensor]]:
                exchange.update(row, +1)
        noise = noise_amplification(np.concatenate(frames @ basis[places]), basis, orders[0])
        if noise.max() < best.noise_amplification:
            best = Design(points[places], frames.copy(), float(noise.max()))
        weights *= np.maximum(noise / noise.max(), 0.5) ** 2
        weights /= weights.mean()
        progress()

    positions, frames = best.positions, best.orientations
    array = sensor_basis(np.repeat(positions - volume.origin, axes, axis=0), np.concatenate(frames), orders)
    samples = field_basis(volume.points(_SCORED) - volume.origin, orders)
    return Design(positions, frames, float(noise_amplification(array, samples, orders[0]).max()))

"""`opmlive evaluate`: an array by the measures of all five papers, and by the number of sensors."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

from opmlive.advisor.site import Site
from opmlive.core.arrays import Floats, Ints, sphere_through, transform, unit
from opmlive.core.errors import OpmliveError
from opmlive.core.helmet import Helmet
from opmlive.geometry.fit import Surface, fit_head, guess_rotation
from opmlive.operators.field import reconstruction
from opmlive.operators.hfc import Hfc, hfc_cost, make_hfc
from opmlive.operators.inverse import minimum_norm
from opmlive.operators.prior import BACKGROUND, with_model_error
from opmlive.placement import merit
from opmlive.placement.dipoles import Coils, fit_dipoles, sensitivities, uncertainties
from opmlive.placement.harmonics import components, field_basis, noise_amplification, sensor_basis
from opmlive.placement.problem import Layout

# The test activity: dipoles in the regions, averaged over trials.
MOMENT, TRIALS = 20e-9, 100
_DIPOLES, _FITS = 200, 15
ENOUGH = 0.95  # of what the full helmet reaches


def _finite(value: float) -> float | None:
    return float(f"{value:.4g}") if np.isfinite(value) else None


class Evaluation:
    def __init__(self, site: Site, orders: tuple[int, int] = (10, 3)) -> None:
        self._site, self._setup, self._orders = site, site.setup, orders
        head = self._setup.geometry.head
        self.centre = np.array([0, 0, 0.04])  # MNE's default, for a source space too small to show the skull
        if len(head.positions) > 100:
            self.centre = sphere_through(head.positions[ConvexHull(head.positions, qhull_options="QJ").vertices])[0]
        self._points = head.positions - self.centre
        # Nearly radial dipoles are silent in a sphere, and would only make every figure infinite.
        audible = np.abs((unit(self._points) * head.normals).sum(axis=1)) < 0.85
        inside = np.flatnonzero(self._setup.geometry.regions.dipoles & audible)
        if not len(inside):
            raise OpmliveError("rois: every source in the regions is radial, so MEG cannot see it. Enlarge them.")
        self._dipoles = np.random.default_rng(0).permutation(inside)[:_DIPOLES]
        self.coils = self.coils_of(self._setup.geometry.helmet, head.to_head)

    def coils_of(self, helmet: Helmet, to_head: Floats) -> Coils:
        positions = transform(to_head, helmet.positions) - self.centre
        return Coils.of(positions, helmet.orientations @ to_head[:3, :3].T, helmet.coils)

    def _sensitivities(self, coils: Coils) -> Floats:
        return sensitivities(coils, self._points[self._dipoles], self._setup.geometry.head.normals[self._dipoles])

    @cached_property
    def _own_sensitivities(self) -> Floats:
        return self._sensitivities(self.coils)

    def _whitener(self, layout: Layout) -> Floats:
        """Takes the measured channels to what HFC keeps of them, in units of their noise."""
        rows, noise = self._site.problem.channels(layout)
        scale = 1 / np.sqrt(noise)
        return (
            make_hfc(self._setup.geometry.basis[rows] * scale[:, None], self._setup.tables.clean.hfc_order).kept * scale
        )

    def dipole_uncertainty(self, layout: Layout) -> dict[str, float | None]:
        rows = self._site.problem.channels(layout)[0]
        return _uncertainty(self._whitener(layout) @ self._own_sensitivities[:, rows] if len(rows) else None)

    def reference(self, helmet: Helmet, density: float) -> dict[str, Any]:
        """Another array around the same head, without HFC. `density` is its noise in fT/√Hz."""
        to_head = helmet.to_head
        if to_head is None:
            rotation = guess_rotation(helmet.slot_positions, None, None)[0]
            to_head = fit_head(
                helmet.slot_positions, rotation, Surface(self._setup.geometry.head.positions), 0.035, False
            )[0]
        whitened = self._sensitivities(self.coils_of(helmet, to_head)) / np.sqrt(
            self._setup.tables.clean.variance(density)
        )
        return {"channels": len(helmet), "noise": density, **_uncertainty(whitened)}

    def score(self, layout: Layout) -> dict[str, Any]:
        setup, (rows, noise) = self._setup, self._site.problem.channels(layout)
        if not len(rows):
            raise OpmliveError("The array has no working sensor. Fill [sensors], or use --compare with --sensors.")
        setup.tables.clean.check_order(len(rows))
        hfc, whitener = make_hfc(setup.geometry.basis[rows], setup.tables.clean.hfc_order), self._whitener(layout)
        brain = setup.priors.sources.channels[np.ix_(rows, rows)]
        return {
            **self._site.figures(layout),
            "channels": len(rows),
            **self._takeda(rows, noise, hfc),
            "statistical_power": round(self._site.field.score(layout), 4),
            **self._marhl(rows, noise, hfc),
            **self._zhdanov(rows),
            "information_capacity": _finite(merit.information_capacity(whitener @ brain @ whitener.T)),
            **self.dipole_uncertainty(layout),
        }

    def _takeda(self, rows: Ints, noise: Floats, hfc: Hfc) -> dict[str, Any]:
        setup, prior = self._setup, self._setup.priors.sources
        gain, inside = setup.priors.gain[rows], setup.geometry.regions.dipoles
        expected = prior.expected(rows, noise)
        resolved = (gain[:, inside] * (hfc.precision(expected) @ gain[:, inside])).sum(axis=0)
        figures = {
            "roi_sensitivity": np.linalg.norm(hfc.kept @ gain[:, inside]),
            "effective_rank": merit.effective_rank(hfc.kept @ gain),
            "resolution": resolved.mean() * BACKGROUND**2 / gain.shape[1],
        }
        if len(setup.geometry.regions):
            filters = minimum_norm(prior.cross[:, rows], expected, hfc)
            shares = merit.contributions(filters, MOMENT * prior.cross[:, rows] / prior.currents[:, None], noise)
            figures["cross_talk"] = merit.cross_talk(filters, gain, setup.geometry.regions.members).mean()
            figures |= dict(zip(("target_share", "leakage_share", "noise_share"), shares.mean(axis=0), strict=True))
        return {name: _finite(float(value)) for name, value in figures.items()}

    def _marhl(self, rows: Ints, noise: Floats, hfc: Hfc) -> dict[str, Any]:
        setup, rng = self._setup, np.random.default_rng(1)
        table, unseen = setup.tables.reconstruct, np.setdiff1d(np.arange(len(setup.geometry.helmet)), rows)
        loading = with_model_error(noise, setup.priors.covariance, rows)
        matrix = reconstruction(table.method, setup.priors.covariance, loading, rows, hfc, table.rank)

        def estimate(maps: Floats) -> Floats:
            return matrix @ (
                maps[rows] + rng.normal(size=(len(rows), maps.shape[1])) * np.sqrt(noise / TRIALS)[:, None]
            )

        def fit_error(dipoles: Any) -> float:
            true = MOMENT * setup.priors.gain[:, dipoles].sum(axis=1, keepdims=True)
            full, sparse = (fit_dipoles(self.coils, x[:, 0], self._points[dipoles]) for x in (true, estimate(true)))
            return float(np.linalg.norm(full - sparse, axis=1).mean())

        maps = MOMENT * setup.priors.gain[:, self._dipoles]
        errors = merit.map_errors(maps[unseen], estimate(maps)[unseen]) if len(unseen) else (np.nan,) * 3
        mirrored = self._points[self._dipoles[:_FITS], None] * [-1, 1, 1]
        partners = np.linalg.norm(self._points - mirrored, axis=2).argmin(axis=1)
        return {
            **dict(zip(("rms", "rd", "cc"), map(_finite, errors), strict=True)),
            "one_dipole_error": _finite(np.median([fit_error([dipole]) for dipole in self._dipoles[:_FITS]])),
            "two_dipole_error": _finite(
                np.median([fit_error(list(p)) for p in zip(self._dipoles, partners, strict=False)])
            ),
        }

    def _zhdanov(self, rows: Ints) -> dict[str, Any]:
        orders = self._orders
        if len(rows) < components(orders):
            fitting = [n for n in range(1, orders[0]) if components((n, min(orders[1], 1))) <= len(rows)]
            hint = f" Try --orders {fitting[-1]} {min(orders[1], 1)}." if fitting else ""
            note = f"Noise amplification at orders {orders[0]} and {orders[1]} needs {components(orders)} channels"
            return {"noise_amplification": None, "note": f"{note}; {len(rows)} are too few.{hint}"}
        sensors = sensor_basis(self.coils.positions[rows], self.coils.orientations[rows], orders)
        samples = field_basis(np.unique(self.coils.positions, axis=0), orders)
        return {"noise_amplification": _finite(noise_amplification(sensors, samples, orders[0]).max())}

    def curve(self, method: str, reference: dict[str, Any] | None) -> dict[str, Any]:
        """The figures as a method fills the helmet, and how many sensors are enough."""
        site = self._site
        order, goal = site.choose(method, {}, len(site.allowed)), site.goal(method)
        layouts = [dict.fromkeys(order[:count], site.problem.noise) for count in range(1, len(order) + 1)]
        least = hfc_cost(self._setup.tables.clean.hfc_order)
        layouts = [layout for layout in layouts if len(site.problem.channels(layout)[0]) > least] or layouts[-1:]
        points = [{**site.figures(layout), **self.dipole_uncertainty(layout)} for layout in layouts]
        full = goal.score(layouts[-1])
        needed = {"enough": next(len(layout) for layout in layouts if goal.score(layout) >= ENOUGH * full)}
        for name in ("moment_uncertainty", "position_uncertainty") if reference else ():
            level = (reference or {})[name] or np.inf
            needed[name] = next((p["sensors"] for p in points if (p[name] or np.inf) <= level), None)  # type: ignore[assignment]
        return {"method": method, "points": points, "needed": needed}


def _uncertainty(whitened: Floats | None) -> dict[str, float | None]:
    both = (np.array(np.inf),) * 2 if whitened is None else uncertainties(whitened * np.sqrt(TRIALS), MOMENT)
    return {f"{n}_uncertainty": _finite(np.median(x)) for n, x in zip(("moment", "position"), both, strict=True)}

"""`opmlive evaluate`: an array by the measures of all five papers, and by the number of sensors."""

from functools import cached_property
from typing import Any

import numpy as np

from opmlive.advisor.curve import fresh_layouts
from opmlive.advisor.request import Request
from opmlive.advisor.site import Sensor, Site
from opmlive.core.arrays import Floats, Ints, unit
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
MOMENT = 20e-9  # A·m: a usual evoked response
TRIALS = 100  # a usual run
_DIPOLES = 200  # that are scored, which bounds the time
_FITS = 15  # of those that are also localised, which is far slower
ENOUGH = 0.95  # of what the full helmet reaches
UNCERTAINTIES = ("moment_uncertainty", "position_uncertainty")
_SQUID_GAP = 0.035  # m from the cortex to the coils of a reference array that does not say where the head is


def _finite(value: float) -> float | None:
    return float(f"{value:.4g}") if np.isfinite(value) else None


class Evaluation:
    """`orders` are those of the inner and the outer spherical harmonics."""

    def __init__(self, site: Site, orders: tuple[int, int] = (10, 3)) -> None:
        self._site, self._orders = site, orders
        self._points = site.head.positions - site.centre
        # Nearly radial dipoles are silent in a sphere, and would only make every figure infinite.
        audible = np.abs((unit(self._points) * site.head.normals).sum(axis=1)) < 0.85
        inside = np.flatnonzero(site.regions.dipoles & audible)
        if not len(inside):
            raise OpmliveError("rois: every source in the regions is radial, so MEG cannot see it. Enlarge them.")
        self._dipoles = np.random.default_rng(0).permutation(inside)[:_DIPOLES]
        self.coils = site.coils_of(site.helmet, site.head.to_head)

    def _sensitivities(self, coils: Coils) -> Floats:
        return sensitivities(coils, self._points[self._dipoles], self._site.head.normals[self._dipoles])

    @cached_property
    def _own_sensitivities(self) -> Floats:
        return self._sensitivities(self.coils)

    def _whitener(self, layout: Layout) -> Floats:
        """Takes the measured channels to what HFC keeps of them, in units of their noise."""
        site = self._site
        rows, noise = site.problem.channels(layout)
        scale = 1 / np.sqrt(noise)
        hfc = make_hfc(site.priors.basis[rows] * scale[:, None], site.clean.hfc_order)
        return hfc.kept * scale

    def dipole_uncertainty(self, layout: Layout) -> dict[str, float | None]:
        rows = self._site.problem.channels(layout)[0]
        if not len(rows):
            return dict.fromkeys(UNCERTAINTIES)
        return _median_uncertainties(self._whitener(layout) @ self._own_sensitivities[:, rows])

    def reference(self, helmet: Helmet, density: float) -> dict[str, Any]:
        """Another array around the same head, without HFC. `density` is its noise in fT/√Hz."""
        site, to_head = self._site, helmet.to_head
        if to_head is None:
            rotation = guess_rotation(helmet.slot_positions, None, None)[0]
            to_head = fit_head(helmet.slot_positions, rotation, Surface(site.head.positions), _SQUID_GAP, False)[0]
        whitened = self._sensitivities(site.coils_of(helmet, to_head)) / np.sqrt(site.clean.variance(density))
        return {"channels": len(helmet), "noise": density, **_median_uncertainties(whitened)}

    def score(self, layout: Layout) -> dict[str, Any]:
        site = self._site
        rows, noise = site.problem.channels(layout)
        if not len(rows):
            raise OpmliveError("The array has no working sensor. Fill [sensors], or use --compare with --sensors.")
        site.clean.check_order(len(rows))
        hfc, whitener = make_hfc(site.priors.basis[rows], site.clean.hfc_order), self._whitener(layout)
        brain = site.priors.sources.channels[np.ix_(rows, rows)]
        return {
            **site.figures(layout),
            "channels": len(rows),
            "slots": [site.slots[slot] for slot in layout],
            **self._takeda(rows, noise, hfc),
            "statistical_power": round(site.field.score(layout), 4),
            **self._marhl(rows, noise, hfc),
            **self._zhdanov(rows),
            "information_capacity": _finite(merit.information_capacity(whitener @ brain @ whitener.T)),
            **self.dipole_uncertainty(layout),
        }

    def _takeda(self, rows: Ints, noise: Floats, hfc: Hfc) -> dict[str, Any]:
        regions, prior, gain = self._site.regions, self._site.priors.sources, self._site.priors.gain[rows]
        inside, expected = gain[:, regions.dipoles], prior.expected(rows, noise)
        resolved = (inside * (hfc.precision(expected) @ inside)).sum(axis=0)
        figures = {
            "roi_sensitivity": np.linalg.norm(hfc.kept @ inside),
            "effective_rank": merit.effective_rank(hfc.kept @ gain),
            "resolution": resolved.mean() * BACKGROUND**2 / gain.shape[1],
        }
        if len(regions):
            filters = minimum_norm(prior.cross[:, rows], expected, hfc)
            patterns = MOMENT * prior.cross[:, rows] / prior.currents[:, None]
            target, leakage, hiss = merit.contributions(filters, patterns, noise).mean(axis=0)
            figures["cross_talk"] = merit.cross_talk(filters, gain, regions.members).mean()
            figures |= {"target_share": target, "leakage_share": leakage, "noise_share": hiss}
        return {name: _finite(float(value)) for name, value in figures.items()}

    def _marhl(self, rows: Ints, noise: Floats, hfc: Hfc) -> dict[str, Any]:
        priors, table = self._site.priors, self._site.setup.tables.reconstruct
        loading = with_model_error(noise, priors.covariance, rows)
        matrix = reconstruction(table.method, priors.covariance, loading, rows, hfc, table.rank)
        rng, deviations = np.random.default_rng(1), np.sqrt(noise / TRIALS)[:, None]

        def estimate(maps: Floats) -> Floats:
            return matrix @ (maps[rows] + deviations * rng.normal(size=(len(rows), maps.shape[1])))

        def fit_error(*dipoles: int) -> float:
            true = MOMENT * priors.gain[:, dipoles].sum(axis=1, keepdims=True)
            starts = self._points[list(dipoles)]
            full, sparse = (fit_dipoles(self.coils, maps[:, 0], starts) for maps in (true, estimate(true)))
            return float(np.linalg.norm(full - sparse, axis=1).mean())

        maps = MOMENT * priors.gain[:, self._dipoles]
        unseen = np.setdiff1d(np.arange(len(maps)), rows)
        rms, rd, cc = merit.map_errors(maps[unseen], estimate(maps)[unseen]) if len(unseen) else (np.nan,) * 3
        singles = self._dipoles[:_FITS]
        mirrored = self._points[singles, None] * [-1, 1, 1]
        partners = np.linalg.norm(self._points - mirrored, axis=2).argmin(axis=1)
        return {
            "rms": _finite(rms),
            "rd": _finite(rd),
            "cc": _finite(cc),
            "one_dipole_error": _finite(np.median(list(map(fit_error, singles)))),
            "two_dipole_error": _finite(np.median(list(map(fit_error, singles, partners)))),
        }

    def _zhdanov(self, rows: Ints) -> dict[str, Any]:
        orders = self._orders
        if len(rows) < components(orders):
            outer = min(orders[1], 1)
            fitting = [inner for inner in range(1, orders[0]) if components((inner, outer)) <= len(rows)]
            hint = f" Try --orders {fitting[-1]} {outer}." if fitting else ""
            note = f"Noise amplification at orders {orders[0]} and {orders[1]} needs {components(orders)} channels"
            return {"noise_amplification": None, "note": f"{note}; {len(rows)} are too few.{hint}"}
        sensors = sensor_basis(self.coils.positions[rows], self.coils.orientations[rows], orders)
        samples = field_basis(np.unique(self.coils.positions, axis=0), orders)
        return {"noise_amplification": _finite(noise_amplification(sensors, samples, orders[0]).max())}

    def curve(self, request: Request, sensors: list[Sensor], reference: dict[str, Any] | None) -> dict[str, Any]:
        """The figures of what `advise --fresh` makes of ever more sensors, and how many are enough."""
        site = self._site
        layouts = fresh_layouts(site, sensors, request)
        taken = hfc_cost(site.clean.hfc_order)
        layouts = [layout for layout in layouts if len(site.problem.channels(layout)[0]) > taken] or layouts[-1:]
        points = [{**site.figures(layout), **self.dipole_uncertainty(layout)} for layout in layouts]

        goal = site.goal(request.method, request.goal)
        full = goal.score(layouts[-1])
        needed: dict[str, int | None] = {}
        needed["enough"] = next(len(layout) for layout in layouts if goal.score(layout) >= ENOUGH * full)
        if reference:
            for name in UNCERTAINTIES:
                matching = (point for point in points if (point[name] or np.inf) <= (reference[name] or np.inf))
                needed[name] = next((point["sensors"] for point in matching), None)
        objective = site.objective(request.method, request.goal)
        return {"method": request.method, "objective": objective, "points": points, "needed": needed}


def _median_uncertainties(whitened: Floats) -> dict[str, float | None]:
    """From sensitivities (dipoles, channels, 5) in units of a single trial's noise."""
    both = uncertainties(whitened * np.sqrt(TRIALS), MOMENT)
    return {name: _finite(float(np.median(values))) for name, values in zip(UNCERTAINTIES, both, strict=True)}

"""A session's helmet and sensors as a placement problem, with the figures by which arrays are judged."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from opmlive.advisor.request import REGION_METHODS
from opmlive.core.arrays import Floats, Ints, transform
from opmlive.core.errors import OpmliveError
from opmlive.core.helmet import Helmet
from opmlive.geometry.head import ASK_FRONT
from opmlive.operators.hfc import hfc_cost
from opmlive.placement import methods
from opmlive.placement.dipoles import Coils
from opmlive.placement.goals import Detectability, FieldShare, Goal, NetMoments
from opmlive.placement.patches import Patches, conductor_centre, make_patches
from opmlive.placement.problem import AXES, Layout, Problem
from opmlive.session.setup import Setup

TAKEN_EMPTY = "The session has no [sensors] slots or map, so the helmet is taken to be empty."
# The share of a real resting brain's variance that neighbouring sensors cannot cancel as they would the model's.
# Without it, advice rests on delicate differences between channels, and promises more than it gives.
_DIAGONAL_LOADING = 0.04


@dataclass(frozen=True, eq=False)
class Sensor:
    name: str
    slot: int
    noise: Floats  # (3,), T²: the variance on each of AXES; infinite where it measures nothing
    pinned: bool = False

    @property
    def works(self) -> bool:
        return bool(np.isfinite(self.noise).any())


def layout_of(sensors: list[Sensor]) -> Layout:
    return {sensor.slot: sensor.noise for sensor in sensors}


class Site:
    """Slots are numbered as in `slots`. `allowed` are those that may be filled."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.name = setup, setup.session.name
        self.helmet, self.head, self.regions = setup.geometry.helmet, setup.geometry.head, setup.geometry.regions
        self.priors, self.clean = setup.priors, setup.tables.clean
        self.notes = setup.geometry.notes
        self.slots = list(self.helmet.rows)
        self.blocked = setup.sensors.blocked
        self.stated_noise = setup.tables.sensors.noise  # fT/√Hz
        self.has_map = setup.tables.sensors.map is not None

        rows = self._rows()
        self.allowed = [i for i, slot in enumerate(self.slots) if slot not in self.blocked and rows[i].max() >= 0]
        measured_axes = (rows >= 0).any(axis=0)
        self.problem = Problem(
            rows=rows,
            positions=self.helmet.slot_positions,
            gain=self.priors.gain,
            roi=self.regions.dipoles,
            covariance=self.priors.covariance,
            interference=self.priors.basis[:, : hfc_cost(self.clean.hfc_order)],
            noise=np.where(measured_axes, self.clean.variance(self.stated_noise), np.inf),
        )
        resting = self.priors.sources
        self.field = FieldShare(self.problem)
        self.currents = NetMoments(self.problem, resting.channels, resting.cross, resting.currents)

    def _rows(self) -> Ints:
        """The helmet channel that a sensor measures on each of AXES, (slots, 3), or -1."""
        rows = np.full((len(self.slots), 3), -1)
        for index, slot in enumerate(self.slots):
            for row in self.setup.sensors.rows(slot):
                rows[index, AXES.index(self.helmet.axes[row] or "z")] = row
        if (rows < 0).all():
            raise OpmliveError("sensors.axes: the helmet has none of the sensors' axes. Correct it, or helmet.axes.")
        return rows

    @cached_property
    def centre(self) -> Floats:
        """Of the sphere that stands in for the head, in the head frame."""
        return conductor_centre(self.head.positions)

    def coils_of(self, helmet: Helmet, to_head: Floats) -> Coils:
        """A helmet's channels around that sphere."""
        positions = transform(to_head, helmet.positions) - self.centre
        return Coils.of(positions, helmet.orientations @ to_head[:3, :3].T, helmet.coils)

    @cached_property
    def patches(self) -> Patches:
        coils = self.coils_of(self.helmet, self.head.to_head)
        positions = self.head.positions - self.centre
        return make_patches(self.priors.gain, positions, self.head.normals, self.regions.members, coils)

    @cached_property
    def resting_brain(self) -> Floats:
        """Its covariance (channels, channels), T², with the part that is unlike the model's."""
        brain = self.priors.sources.channels
        return brain + _DIAGONAL_LOADING * np.diag(np.diag(brain))

    @cached_property
    def detectability(self) -> Detectability:
        """Of a patch anywhere in the regions, amid a resting brain and after HFC."""
        background = self.resting_brain
        if self.clean.hfc_order == 1:
            # Where a moving head meets homogeneous fields, it meets gradients too, about as strong as the brain.
            background = background + self.at_resting_power(self.priors.basis[:, hfc_cost(1) : hfc_cost(2)])
        return Detectability(self.problem, background, self.patches.fields, self.patches.weights)

    def at_resting_power(self, fields: Floats) -> Floats:
        """The covariance of independent `fields` (channels, fields) that together have a resting brain's power."""
        covariance = fields @ fields.T
        if not covariance.any():  # a recording's projectors have taken them whole
            return covariance
        return covariance * np.trace(self.priors.sources.channels) / np.trace(covariance)

    def sensors(self) -> list[Sensor]:
        """The session's array."""
        stated = self.setup.sensors
        if not stated.are_stated and len(stated.slots) in (0, len(self.slots)):
            if TAKEN_EMPTY not in self.notes:
                self.notes.append(TAKEN_EMPTY)
            return []
        failed, pinned = stated.failed, stated.pinned
        sensors = []
        for name, slot in stated.slots.items():
            excess = np.inf if name in failed else (stated.noise(name) / self.stated_noise) ** 2
            sensors.append(Sensor(name, self.slots.index(slot), excess * self.problem.noise, name in pinned))
        return sensors

    def array_of(self, sensors: list[Sensor]) -> dict[str, str]:
        """Slots by sensor."""
        return {sensor.name: self.slots[sensor.slot] for sensor in sensors}

    def for_regions(self, method: str) -> bool:
        """Whether a method is after the regions, rather than the whole field."""
        return method in REGION_METHODS and len(self.regions) > 0

    def objective(self, method: str, goal: str) -> str:
        """What moves and swaps aim at: "detect", "net" or "field"."""
        return goal if self.for_regions(method) else "field"

    def goal(self, method: str, goal: str = "detect") -> Goal:
        objective = self.objective(method, goal)
        if objective == "detect":
            return self.detectability
        return self.currents if objective == "net" else self.field

    def figures(self, layout: Layout) -> dict[str, Any]:
        correlations = self.currents.correlations(layout).round(4).tolist()
        return {
            "sensors": len(layout),
            "regions": dict(zip(self.regions.names, correlations, strict=True)),
            "field": round(self.field.score(layout), 4),
            "detectability": self._detectability_figures(layout) if len(self.regions) else None,
        }

    def _detectability_figures(self, layout: Layout) -> dict[str, Any]:
        goal = self.detectability
        by_region = goal.scores_by_group(layout, self.patches.regions).round(4).tolist()
        return {
            "overall": round(goal.score(layout), 4),
            "regions": dict(zip(self.regions.names, by_region, strict=True)),
        }

    def choose(self, method: str, filled: Layout, count: int, hfc: bool = True, **options: Any) -> list[int]:
        """`count` more slots by one of the methods."""
        free = self.free(filled, count)
        if method in REGION_METHODS and not self.head.front_known:
            raise OpmliveError(f"helmet.front: {ASK_FRONT}")
        chosen: list[int] = getattr(methods, method)(self.problem_for(hfc), filled, free, count, **options)
        return chosen

    def problem_for(self, hfc: bool) -> Problem:
        return self.problem if hfc else replace(self.problem, interference=self.problem.interference[:, :0])

    def free(self, filled: Layout, needed: int = 0) -> list[int]:
        free = [slot for slot in self.allowed if slot not in filled]
        if needed > len(free):
            raise OpmliveError(
                f"{needed} sensors do not fit: {len(free)} slots are empty and not blocked. Ask for fewer."
            )
        return free

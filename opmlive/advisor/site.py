"""A session's helmet and sensors as a placement problem, with the figures by which arrays are judged."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError
from opmlive.geometry.head import ASK_FRONT
from opmlive.operators.hfc import hfc_cost
from opmlive.placement import methods
from opmlive.placement.problem import AXES, Layout, Problem, Quality
from opmlive.session.setup import Setup


@dataclass(frozen=True, eq=False)
class Sensor:
    name: str
    slot: int
    noise: Floats  # variance on each of AXES; infinite where it measures nothing
    pinned: bool = False

    @property
    def works(self) -> bool:
        return bool(np.isfinite(self.noise).any())


def layout_of(sensors: list[Sensor]) -> Layout:
    return {sensor.slot: sensor.noise for sensor in sensors}


class Site:
    def __init__(self, setup: Setup) -> None:
        self.setup, helmet = setup, setup.geometry.helmet
        self.slots = list(helmet.rows)
        self.notes = setup.geometry.notes
        rows = np.full((len(self.slots), 3), -1)
        for index, slot in enumerate(self.slots):
            for row in setup.sensors.rows(slot):
                rows[index, AXES.index(helmet.axes[row] or "z")] = row
        if (rows < 0).all():
            raise OpmliveError("sensors.axes: the helmet has none of the sensors' axes. Correct it, or helmet.axes.")
        self.allowed = [
            i for i, slot in enumerate(self.slots) if slot not in setup.sensors.blocked and rows[i].max() >= 0
        ]
        self.problem = Problem(
            rows=rows,
            positions=helmet.slot_positions,
            gain=setup.priors.gain,
            roi=setup.geometry.regions.dipoles,
            covariance=setup.priors.covariance,
            interference=setup.geometry.basis[:, : hfc_cost(setup.tables.clean.hfc_order)],
            noise=np.where((rows >= 0).any(axis=0), setup.tables.clean.variance(setup.tables.sensors.noise), np.inf),
        )
        prior = setup.priors.sources
        self.field = Quality(
            self.problem,
            setup.priors.covariance,
            setup.priors.covariance,
            np.diag(setup.priors.covariance),
            pooled=True,
        )
        self.currents = Quality(self.problem, prior.channels, prior.cross, prior.currents, pooled=False)

    def sensors(self) -> list[Sensor]:
        """The session's array."""
        setup = self.setup
        slots, failed, pinned = setup.sensors.slots, setup.sensors.failed, setup.sensors.pinned
        if not setup.sensors.are_stated and len(slots) in (0, len(self.slots)):
            self.notes.append("The session has no [sensors] slots or map, so the helmet is taken to be empty.")
            return []
        return [
            Sensor(
                name,
                self.slots.index(slot),
                self.problem.noise
                * (np.inf if name in failed else (setup.sensors.noise(name) / setup.tables.sensors.noise) ** 2),
                name in pinned,
            )
            for name, slot in slots.items()
        ]

    def for_regions(self, method: str) -> bool:
        """Whether a method is after the regions' currents, rather than the whole field."""
        return method in ("sorm", "norm") and len(self.setup.geometry.regions) > 0

    def goal(self, method: str) -> Quality:
        return self.currents if self.for_regions(method) else self.field

    def figures(self, layout: Layout) -> dict[str, Any]:
        correlations = self.currents.correlations(layout).round(4).tolist()
        return {
            "sensors": len(layout),
            "regions": dict(zip(self.setup.geometry.regions.names, correlations, strict=True)),
            "field": round(self.field.score(layout), 4),
        }

    def choose(self, method: str, filled: Layout, count: int, hfc: bool = True, **options: Any) -> list[int]:
        """`count` more slots by one of the methods."""
        free = self.free(filled, count)
        if method in ("sorm", "norm") and not self.setup.geometry.head.front_known:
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

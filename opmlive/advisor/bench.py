"""A session's helmet and sensors as a placement problem, with the figures by which arrays are judged."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opmlive.arrays import Floats
from opmlive.errors import OpmliveError
from opmlive.geometry.head import ASK_FRONT
from opmlive.operators.hfc import hfc_cost
from opmlive.placement import methods
from opmlive.placement.problem import AXES, Layout, Problem, Quality
from opmlive.rig import Rig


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


class Bench:
    def __init__(self, rig: Rig) -> None:
        self.rig, helmet = rig, rig.helmet
        self.slots = list(helmet.rows)
        self.notes = rig.notes
        rows = np.full((len(self.slots), 3), -1)
        for index, slot in enumerate(self.slots):
            for row in rig.sensor_rows(slot):
                rows[index, AXES.index(helmet.axes[row] or "z")] = row
        if (rows < 0).all():
            raise OpmliveError("sensors.axes: the helmet has none of the sensors' axes. Correct it, or helmet.axes.")
        self.allowed = [i for i, slot in enumerate(self.slots) if slot not in rig.blocked and rows[i].max() >= 0]
        self.problem = Problem(
            rows=rows,
            positions=helmet.slot_positions,
            gain=rig.gain,
            roi=rig.regions.dipoles,
            covariance=rig.covariance,
            interference=rig.basis[:, : hfc_cost(rig.tables.clean.hfc_order)],
            noise=np.where((rows >= 0).any(axis=0), rig.variance(), np.inf),
        )
        prior = rig.prior
        self.field = Quality(self.problem, rig.covariance, rig.covariance, np.diag(rig.covariance), pooled=True)
        self.currents = Quality(self.problem, prior.channels, prior.cross, prior.currents, pooled=False)

    def sensors(self) -> list[Sensor]:
        """The session's array."""
        rig = self.rig
        slots, failed, pinned = rig.slots, rig.failed, rig.pinned
        if not rig.array_is_stated and len(slots) in (0, len(self.slots)):
            self.notes.append("The session has no [sensors] slots or map, so the helmet is taken to be empty.")
            return []
        return [
            Sensor(
                name,
                self.slots.index(slot),
                self.problem.noise
                * (np.inf if name in failed else rig.variance(rig.own_noise.get(name)) / rig.variance()),
                name in pinned,
            )
            for name, slot in slots.items()
        ]

    def for_regions(self, method: str) -> bool:
        """Whether a method is after the regions' currents, rather than the whole field."""
        return method in ("sorm", "norm") and len(self.rig.regions) > 0

    def goal(self, method: str) -> Quality:
        return self.currents if self.for_regions(method) else self.field

    def figures(self, layout: Layout) -> dict[str, Any]:
        correlations = self.currents.correlations(layout).round(4).tolist()
        return {
            "sensors": len(layout),
            "regions": dict(zip(self.rig.regions.names, correlations, strict=True)),
            "field": round(self.field.score(layout), 4),
        }

    def choose(self, method: str, filled: Layout, count: int, hfc: bool = True, **options: Any) -> list[int]:
        """`count` more slots by one of the methods."""
        free = self.free(filled, count)
        if method in ("sorm", "norm") and not self.rig.head.front_known:
            raise OpmliveError(f"helmet.front: {ASK_FRONT}")
        chosen: list[int] = getattr(methods, method)(self.posed(hfc), filled, free, count, **options)
        return chosen

    def posed(self, hfc: bool) -> Problem:
        return self.problem if hfc else replace(self.problem, interference=self.problem.interference[:, :0])

    def free(self, filled: Layout, needed: int = 0) -> list[int]:
        free = [slot for slot in self.allowed if slot not in filled]
        if needed > len(free):
            raise OpmliveError(
                f"{needed} sensors do not fit: {len(free)} slots are empty and not blocked. Ask for fewer."
            )
        return free

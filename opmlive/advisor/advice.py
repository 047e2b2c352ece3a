"""Advice: which sensors to take away, move and add, and what each step is expected to gain."""

from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from opmlive.advisor.request import Request
from opmlive.advisor.site import Sensor, Site, layout_of
from opmlive.core.errors import OpmliveError
from opmlive.placement import methods
from opmlive.placement.problem import AXES
from opmlive.placement.swaps import best_slot, in_order_of_use, refine

VERSION = 1
WORTHWHILE = 0.005  # in correlation, or in share of the field


class Advisor:
    """Works through one request. Afterwards `sensors` is the advised array."""

    def __init__(self, site: Site, sensors: list[Sensor], request: Request) -> None:
        if not (request.add or request.move or request.remove):
            unpinned = sum(sensor.works and not sensor.pinned for sensor in sensors)
            request = replace(request, add=max(unpinned, 1) if request.fresh else 1)
        self._site, self._request, self._goal = site, request, site.goal(request.method)
        self.sensors = list(sensors)
        self._spare: list[Sensor] = []  # taken out, and good to put in again
        self._names = self._unused_names({sensor.name for sensor in sensors})
        self._advice: dict[str, Any] = {"add": [], "move": [], "remove": [], "instructions": []}

    def advise(self) -> dict[str, Any]:
        site, request = self._site, self._request
        before = site.figures(layout_of(self.sensors))
        if request.fresh:
            self._empty()
        self._remove(request.remove)
        self._move(request.move)
        self._add(request.add)
        layout = layout_of(self.sensors)
        return {
            "version": VERSION,
            "method": request.method,
            "refined": request.refine,
            "hfc_order": site.setup.tables.clean.hfc_order,
            "goal": "regions" if site.for_regions(request.method) else "field",
            **self._advice,
            "before": before,
            "after": site.figures(layout),
            "one_more": self._one_more(),
            "notes": site.notes + self._hfc_notes(),
        }

    def _step(self, kind: str, sensors: list[Sensor], instruction: str, **facts: Any) -> None:
        gain = self._goal.score(layout_of(sensors)) - self._goal.score(layout_of(self.sensors))
        if kind == "add":
            facts["worth_it"] = gain >= WORTHWHILE or self._hfc_takes_all(sensors)
        self._advice[kind].append({**facts, "gain": round(gain, 4), "after": self._site.figures(layout_of(sensors))})
        self._advice["instructions"].append(instruction)
        self.sensors = sensors

    def _without(self, sensor: Sensor) -> list[Sensor]:
        return [other for other in self.sensors if other is not sensor]

    def _empty(self) -> None:
        loose = [sensor for sensor in self.sensors if not sensor.pinned]
        self._spare = sorted((sensor for sensor in loose if sensor.works), key=lambda sensor: sensor.noise.min())
        self.sensors = [sensor for sensor in self.sensors if sensor.pinned]
        if loose:
            self._advice["instructions"].append(f"Take out every sensor{' that is not pinned' * bool(self.sensors)}.")

    def _remove(self, wanted: int) -> None:
        if wanted > (loose := sum(not sensor.pinned for sensor in self.sensors)):
            raise OpmliveError(f"{wanted} sensors cannot be removed: the array has {loose} that are not pinned.")
        for _ in range(wanted):
            candidates = [sensor for sensor in self.sensors if not sensor.pinned]
            cheapest = max(candidates, key=lambda s: (not s.works, self._goal.score(layout_of(self._without(s)))))
            slot = self._site.slots[cheapest.slot]
            instruction = f"Take sensor {cheapest.name} out of {slot}."
            self._step("remove", self._without(cheapest), instruction, sensor=cheapest.name, slot=slot)

    def _move(self, most: int) -> None:
        """The best single move, again and again. Each goes to a slot that is empty when its turn comes."""
        slots, moved = self._site.slots, set[str]()
        for _ in range(most):
            layout = layout_of(self.sensors)
            options = [
                (*best_slot(self._goal, layout, sensor.slot, self._site.allowed), sensor)
                for sensor in self.sensors
                if sensor.works and not sensor.pinned and sensor.name not in moved
            ]
            best = max(options, key=lambda option: option[1], default=None)
            if best is None or best[1] - self._goal.score(layout) < WORTHWHILE / 5:
                self._advice["instructions"].append(f"No {'further ' * bool(moved)}move is worth making.")
                return
            slot, _, sensor = best
            moved.add(sensor.name)
            places = {"from": slots[sensor.slot], "to": slots[slot]}
            who = "the sensor" if sensor.name == places["from"] else f"sensor {sensor.name}"
            instruction = f"Move {who} from {places['from']} to {places['to']}."
            sensors = [replace(other, slot=slot) if other is sensor else other for other in self.sensors]
            self._step("move", sensors, instruction, sensor=sensor.name, **places)

    def _add(self, wanted: int) -> None:
        if not wanted:
            return
        site, request, filled = self._site, self._request, layout_of(self.sensors)
        noise, axes = site.problem.noise, {}
        if request.method == "ssa" and request.protocol == "I" and not request.refine:
            axes = methods.ssa_channels(site.problem_for(request.hfc), filled, site.free(filled, wanted), wanted)
            slots = list(axes)
        else:
            options = {"ssa": {"protocol": request.protocol}, "qr": {"modes": request.modes}}.get(request.method, {})
            slots = site.choose(request.method, filled, wanted, request.hfc, **options)  # type: ignore[arg-type]
        if request.refine:
            slots = refine(self._goal, {**filled, **dict.fromkeys(slots, noise)}, slots, site.allowed)
            slots = in_order_of_use(self._goal, filled, slots, noise)
        alike = all(np.array_equal(spare.noise, noise) for spare in self._spare)
        for slot in slots:
            name = site.slots[slot]
            any_will_do = alike or not self._spare
            sensor = replace(self._spare.pop(0), slot=slot) if self._spare else None
            sensor = sensor or Sensor(self._new_name(name), slot, noise)
            if slot in axes:
                sensor = replace(sensor, noise=np.where(np.isin(range(3), axes[slot]), sensor.noise, np.inf))
            used = np.isfinite(sensor.noise) & (site.problem.rows[slot] >= 0)
            measured = "".join(sorted(axis for axis, on in zip(AXES, used, strict=True) if on))
            who = self._who(sensor.name, any_will_do)
            instruction = f"Put {who} in {name}" + (f", and use its {measured} axis." if slot in axes else ".")
            self._step("add", [*self.sensors, sensor], instruction, slot=name, sensor=sensor.name, axes=measured)

    def _who(self, sensor: str, any_will_do: bool) -> str:
        """Without a map, a sensor has only its old slot's name, which matters only if the sensors differ."""
        if self._site.setup.tables.sensors.map is None and sensor in self._site.slots:
            return "a sensor" if any_will_do else f"the sensor from {sensor}"
        return "a sensor" if sensor.startswith("new-") else f"sensor {sensor}"

    def _unused_names(self, used: set[str]) -> Any:
        """Names for sensors that are added to a map: the source's unplaced ones, then placeholders."""
        source = self._site.setup.source
        known = dict.fromkeys(source.channels[column].sensor for column in source.columns("mag")) if source else {}
        yield from (name for name in known if name not in used)
        yield from (name for number in count(1) if (name := f"new-{number}") not in used)

    def _new_name(self, slot: str) -> str:
        named_after_slots = self._site.setup.tables.sensors.map is None
        return slot if named_after_slots and all(s.name != slot for s in self.sensors) else next(self._names)

    def _hfc_takes_all(self, sensors: list[Sensor]) -> bool:
        problem = self._site.problem
        return len(problem.channels(layout_of(sensors))[0]) <= problem.interference.shape[1]

    def _one_more(self) -> dict[str, Any] | None:
        """What one sensor beyond the advice would gain at best."""
        layout = layout_of(self.sensors)
        if not (free := self._site.free(layout)):
            return None
        scores = self._goal.scores_with(layout, self._site.problem.noise)
        slot = max(free, key=scores.__getitem__)
        gain = float(scores[slot]) - self._goal.score(layout)
        worth_it = gain >= WORTHWHILE or self._hfc_takes_all(self.sensors)
        return {"slot": self._site.slots[slot], "gain": round(gain, 4), "worth_it": worth_it}

    def _hfc_notes(self) -> list[str]:
        if not self._hfc_takes_all(self.sensors):
            return []
        cost = self._site.problem.interference.shape[1]
        return [
            f"HFC removes {cost} channels' worth of signal, which leaves none. Add sensors or lower clean.hfc_order."
        ]

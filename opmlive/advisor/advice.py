"""Advice: which sensors to take away, move and add, and what each step is expected to gain."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from opmlive.advisor.activity import RunAnalysis, analyse_files
from opmlive.advisor.benefit import SEES_NOTHING, benefit, summary
from opmlive.advisor.request import Request
from opmlive.advisor.site import TAKEN_EMPTY, Sensor, Site, layout_of
from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError
from opmlive.placement import methods, swaps
from opmlive.placement.goals import Detectability, Goal
from opmlive.placement.moves import instructions
from opmlive.placement.problem import AXES

VERSION = 1
PLACEHOLDER = "new-"  # and a number: the name of an added sensor, until the user gives its own
MOVES_AFTER_A_RUN = 3  # by default: what fits into a pause between two runs


class Advisor:
    """Works through one request. Afterwards `before` is the array as it was, and `sensors` the advised one.

    `finding` is what the request's runs show. They are read if it is not given.
    """

    def __init__(self, site: Site, sensors: list[Sensor], request: Request, finding: RunAnalysis | None = None) -> None:
        self.finding = analyse_files(site, request) if request.runs and finding is None else finding
        self._aim = self.finding.aim if self.finding else None
        self.goal: Goal = self._aim.goal if self._aim else site.goal(request.method, request.goal)
        if self.finding and not sensors:  # a session that states no array starts from that of the last run
            in_run = self.finding.slots.items()
            sensors = [Sensor(name, site.slots.index(slot), site.problem.noise) for name, slot in in_run]
        self.sensors = self._aim.as_measured(sensors) if self._aim else list(sensors)
        self._site, self.before = site, list(self.sensors)
        self._request = self._with_defaults(request)
        self._spare: list[Sensor] = []  # taken out, and good to put in again; the quietest first
        self._names = self._unused_names()
        self._made: list[tuple[str, dict[str, Any], list[Sensor], list[Sensor]]] = []
        self._remarks: list[str] = []  # instructions that are no movements

    def _with_defaults(self, request: Request) -> Request:
        if self._aim:  # no method knows where the activity is, so its choice is only a start
            request = replace(request, refine=True)
        if request.add or request.move or request.remove:
            return request
        loose = sum(sensor.works and not sensor.pinned for sensor in self.sensors)
        if request.fresh:
            return replace(request, add=max(loose, 1))
        return replace(request, move=MOVES_AFTER_A_RUN) if self.finding else replace(request, add=1)

    def arrange(self) -> list[Sensor]:
        """The advised array alone. Call either this or `advise`, once."""
        request = self._request
        if request.fresh:
            self._empty()
        self._remove(request.remove)
        self._move(request.move)
        self._add(request.add)
        return self.sensors

    def advise(self) -> dict[str, Any]:
        site, request = self._site, self._request
        before, after = layout_of(self.before), layout_of(self.arrange())
        gained = None
        if self._aim:
            gained = benefit(site, self._aim.goal, before, after, self._aim.likely)
        elif len(site.regions):
            gained = benefit(site, site.detectability, before, after)
        return {
            "version": VERSION,
            "method": request.method,
            "refined": request.refine,
            "hfc_order": site.clean.hfc_order,
            "goal": "regions" if site.for_regions(request.method) else "field",
            "objective": site.objective(request.method, request.goal),
            **self._steps(),
            "instructions": self._instructions(),
            "array": site.array_of(self.sensors),
            "before": site.figures(before),
            "after": site.figures(after),
            "benefit": gained,
            "summary": summary(gained, located=self._aim is not None),
            "activity": self.finding.description if self.finding else None,
            "one_more": self._one_more(),
            "notes": self._notes(),
        }

    def _step(self, kind: str, sensors: list[Sensor], facts: dict[str, Any]) -> None:
        self._made.append((kind, facts, self.sensors, sensors))
        self.sensors = sensors

    def _steps(self) -> dict[str, list[dict[str, Any]]]:
        """The steps by kind, each with what it gains."""
        steps: dict[str, list[dict[str, Any]]] = {"add": [], "move": [], "swap": [], "remove": []}
        for kind, facts, before, after in self._made:
            old, new = self._score(before), self._score(after)
            step = {**facts, "gain": round(new - old, 4), "after": self._site.figures(layout_of(after))}
            if kind == "add":
                step["worth_it"] = self.goal.worth_adding(old, new) or self._hfc_takes_all(after)
            steps[kind].append(step)
        return steps

    def _instructions(self) -> list[str]:
        site = self._site
        before, after = site.array_of(self.before), site.array_of(self.sensors)
        stepped = [name for _, facts, _, _ in self._made for name in facts.get("sensors") or [facts["sensor"]]]
        in_order = {name: after[name] for name in [*stepped, *after] if name in after}
        # Without a map, a sensor has only its slot's name, which would mislead once it has moved.
        unnamed = {name for name, slot in {**after, **before}.items() if name == slot and not site.has_map}
        unnamed |= {name for name in after if name.startswith(PLACEHOLDER) and name not in before}
        return instructions(before, in_order, unnamed) + self._remarks or ["Leave every sensor where it is."]

    def _score(self, sensors: list[Sensor]) -> float:
        return self.goal.score(layout_of(sensors))

    def _without(self, sensor: Sensor) -> list[Sensor]:
        return [other for other in self.sensors if other is not sensor]

    def _empty(self) -> None:
        working = [sensor for sensor in self.sensors if sensor.works and not sensor.pinned]
        self._spare = sorted(working, key=lambda sensor: sensor.noise.min())
        self.sensors = [sensor for sensor in self.sensors if sensor.pinned]

    def _remove(self, wanted: int) -> None:
        loose = sum(not sensor.pinned for sensor in self.sensors)
        if wanted > loose:
            raise OpmliveError(f"{wanted} sensors cannot be removed: the array has {loose} that are not pinned.")
        for _ in range(wanted):
            candidates = [sensor for sensor in self.sensors if not sensor.pinned]
            cheapest = max(candidates, key=lambda sensor: (not sensor.works, self._score(self._without(sensor))))
            facts = {"sensor": cheapest.name, "slot": self._site.slots[cheapest.slot]}
            self._step("remove", self._without(cheapest), facts)

    def _move(self, most: int) -> None:
        """Moves to slots that are empty when their turn comes, and then swaps, which count as two."""
        if not most:
            return
        slots, goal = self._site.slots, self.goal
        if isinstance(goal, Detectability) and not self._aim:
            goal = goal.with_loss_limit(layout_of(self.sensors), self._site.patches.regions)
        movable = [sensor.slot for sensor in self.sensors if sensor.works and not sensor.pinned]
        thorough = isinstance(goal, Detectability)
        moves = swaps.best_moves(goal, layout_of(self.sensors), movable, self._site.allowed, most, thorough)
        for slot, target in moves:
            facts = {"sensor": self._name_in(slot), "from": slots[slot], "to": slots[target]}
            self._step("move", self._exchanged(slot, target), facts)
        made, handled = len(moves), {target for _, target in moves}
        while made + 2 <= most:
            movable = [sensor.slot for sensor in self.sensors if not sensor.pinned and sensor.slot not in handled]
            pair = swaps.best_exchange(goal, layout_of(self.sensors), movable)
            if pair is None:
                break
            names, places = [self._name_in(slot) for slot in pair], [slots[slot] for slot in pair]
            self._step("swap", self._exchanged(*pair), {"sensors": names, "slots": places})
            made += 2
            handled.update(pair)
        if made < most:
            self._remarks.append("No further move is worth making." if made else "No move is worth making.")

    def _name_in(self, slot: int) -> str:
        return next(sensor.name for sensor in self.sensors if sensor.slot == slot)

    def _exchanged(self, slot: int, other: int) -> list[Sensor]:
        """The array once two slots have exchanged what they hold."""
        places = {slot: other, other: slot}
        return [replace(sensor, slot=places.get(sensor.slot, sensor.slot)) for sensor in self.sensors]

    def _add(self, wanted: int) -> None:
        if not wanted:
            return
        site = self._site
        slots, only_axes = self._choose(wanted)
        for sensor in self._sensors_for(slots):
            slot = site.slots[sensor.slot]
            used = np.isfinite(sensor.noise) & (site.problem.rows[sensor.slot] >= 0)
            if sensor.slot in only_axes:
                used &= np.isin(range(3), only_axes[sensor.slot])
                sensor = replace(sensor, noise=np.where(used, sensor.noise, np.inf))
            axes = "".join(sorted(AXES[axis] for axis in np.flatnonzero(used)))
            if sensor.slot in only_axes:
                self._remarks.append(f"In {slot}, use the {axes} axis.")
            self._step("add", [*self.sensors, sensor], {"slot": slot, "sensor": sensor.name, "axes": axes})

    def _choose(self, wanted: int) -> tuple[list[int], dict[int, list[int]]]:
        """Slots, the most useful first; and the axes to use in each, if the method picks single channels."""
        site, request, filled = self._site, self._request, layout_of(self.sensors)
        if request.method == "ssa" and request.protocol == "I" and not request.refine:
            axes = methods.ssa_channels(site.problem_for(request.hfc), filled, site.free(filled, wanted), wanted)
            return list(axes), axes
        options: dict[str, dict[str, Any]] = {"ssa": {"protocol": request.protocol}, "qr": {"modes": request.modes}}
        slots = site.choose(request.method, filled, wanted, request.hfc, **options.get(request.method, {}))
        if not request.refine:
            return slots, {}
        noise = self._new_noise()
        if site.objective(request.method, request.goal) == "detect":
            slots = swaps.search(self.goal, filled, slots, noise, site.allowed)
        else:
            slots = swaps.refine(self.goal, {**filled, **dict.fromkeys(slots, noise)}, slots, site.allowed)
        return swaps.in_order_of_use(self.goal, filled, slots, noise), {}

    def _new_noise(self) -> Floats:
        """Of a sensor that is yet to be put in."""
        return self._aim.typical_noise if self._aim else self._site.problem.noise

    def _sensors_for(self, slots: list[int]) -> list[Sensor]:
        """The quietest sensors go to the most useful slots. One that is there already stays, if it is as good."""
        due = [sensor.noise for sensor in self._spare] + [self._new_noise()] * len(slots)
        residents = {sensor.slot: sensor for sensor in self._spare}
        staying = {
            slot: residents[slot]
            for slot, noise in zip(slots, due, strict=False)
            if slot in residents and swaps.alike(residents[slot].noise, noise)
        }
        others = [sensor for sensor in self._spare if sensor.slot not in staying]
        sensors = []
        for slot in slots:
            if slot in staying:
                sensors.append(staying[slot])
            elif others:
                sensors.append(replace(others.pop(0), slot=slot))
            else:
                sensors.append(Sensor(self._new_name(self._site.slots[slot]), slot, self._new_noise()))
        return sensors

    def _unused_names(self) -> Iterator[str]:
        """Names for sensors that are added to a map: the source's unplaced ones, then placeholders."""
        source, used = self._site.setup.source, {sensor.name for sensor in self.before}
        known = [source.channels[column].sensor for column in source.columns("mag")] if source else []
        yield from (name for name in dict.fromkeys(known) if name not in used)
        placeholders = (f"{PLACEHOLDER}{number}" for number in count(1))
        yield from (name for name in placeholders if name not in used)

    def _new_name(self, slot: str) -> str:
        is_taken = any(sensor.name == slot for sensor in self.before)
        return next(self._names) if self._site.has_map or is_taken else slot

    def _hfc_takes_all(self, sensors: list[Sensor]) -> bool:
        problem = self._site.problem
        return len(problem.channels(layout_of(sensors))[0]) <= problem.interference.shape[1]

    def _one_more(self) -> dict[str, Any] | None:
        """What one sensor beyond the advice would gain at best."""
        layout = layout_of(self.sensors)
        free = self._site.free(layout)
        if not free:
            return None
        scores = self.goal.scores_with(layout, self._new_noise())
        slot = max(free, key=scores.__getitem__)
        old, new = self.goal.score(layout), float(scores[slot])
        worth_it = self.goal.worth_adding(old, new) or self._hfc_takes_all(self.sensors)
        has_ratio = isinstance(self.goal, Detectability) and old >= SEES_NOTHING
        snr = round(new / old, 3) if has_ratio else None
        return {"slot": self._site.slots[slot], "gain": round(new - old, 4), "snr": snr, "worth_it": worth_it}

    def _notes(self) -> list[str]:
        notes = [note for note in self._site.notes if note != TAKEN_EMPTY or not self.before]
        if self.finding:
            notes += dict.fromkeys(self.finding.notes)
        if self._hfc_takes_all(self.sensors):
            cost = self._site.problem.interference.shape[1]
            remedy = "Add sensors or lower clean.hfc_order."
            notes.append(f"HFC removes {cost} channels' worth of signal, which leaves none. {remedy}")
        return notes

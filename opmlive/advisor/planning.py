"""`opmlive plan`: the whole helmet in the fewest runs, with anchor sensors that never move."""

from dataclasses import replace
from typing import Any

from opmlive.advisor.site import Sensor, Site, layout_of
from opmlive.core.errors import OpmliveError
from opmlive.core.names import key
from opmlive.operators.hfc import hfc_cost
from opmlive.placement.runs import cover


def plan(site: Site, count: int | None, anchors: int | list[str], method: str) -> dict[str, Any]:
    """`anchors` is how many, or the sensors or slots themselves. Pinned sensors are always anchors."""
    owned = site.sensors()
    dead = [sensor for sensor in owned if sensor.pinned and not sensor.works]
    loose = [sensor for sensor in owned if sensor.works]
    count = count or len(loose)
    if not count:
        raise OpmliveError("The session has no sensors. Say how many you own with --sensors.")
    by_name = {key(sensor.name): sensor.slot for sensor in loose}
    fixed = [sensor.slot for sensor in loose if sensor.pinned]
    for name in [] if isinstance(anchors, int) else anchors:
        slot = by_name.get(key(name))
        fixed.append(site.slots.index(site.setup.geometry.helmet.require(name, "--anchors")) if slot is None else slot)
    fixed = list(dict.fromkeys(fixed))
    if blocked := [site.slots[slot] for slot in fixed if slot not in site.allowed]:
        raise OpmliveError(f"--anchors: slot {blocked[0]} is blocked. Choose another.")

    def layout(slots: list[int]) -> dict[int, Any]:
        return {**layout_of(dead), **dict.fromkeys(slots, site.problem.noise)}

    wanted = max(anchors, len(fixed)) if isinstance(anchors, int) else len(fixed)
    if wanted >= count:
        raise OpmliveError(f"{wanted} anchors leave none of the {count} sensors to move. Use fewer anchors.")
    fixed += site.choose("uniform", layout(fixed), wanted - len(fixed))  # spread out, they hold the head
    order = site.choose(method, layout(fixed), len(site.free(layout(fixed))))
    runs = [fixed + slots for slots in cover(order, count - len(fixed))] or [fixed]

    # Sensors that are in a slot of the first run already stay there.
    staying = {sensor.slot: sensor for sensor in loose if sensor.slot in runs[0]}
    others = iter(sensor for sensor in loose if sensor.slot not in staying)
    sensors = [
        staying.get(slot) or next(others, Sensor(f"new-{number}", -1, site.problem.noise))
        for number, slot in enumerate(runs[0], 1)
    ]
    planned = []
    for slots in runs:
        steps = [
            f"Move sensor {sensor.name} from {site.slots[sensor.slot]} to {site.slots[slot]}."
            if sensor.slot >= 0
            else f"Put sensor {sensor.name} in {site.slots[slot]}."
            for sensor, slot in zip(sensors, slots, strict=True)
            if sensor.slot != slot
        ]
        sensors = [replace(sensor, slot=slot) for sensor, slot in zip(sensors, slots, strict=True)]
        planned.append({"sensors": {s.name: site.slots[s.slot] for s in sensors + dead}, "instructions": steps})
    notes = list(site.notes)
    if len(site.problem.channels(layout(fixed))[0]) < (least := hfc_cost(site.setup.tables.clean.hfc_order) + 2):
        notes.append(f"`opmlive merge` needs {least} anchor channels to tell whether the head moved.")
    return {"version": 1, "anchors": [site.slots[slot] for slot in fixed], "runs": planned, "notes": notes}

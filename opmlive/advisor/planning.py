"""`opmlive plan`: the whole helmet in the fewest runs, with anchor sensors that never move."""

from itertools import count as numbers
from typing import Any

from opmlive.advisor.advice import PLACEHOLDER
from opmlive.advisor.plan_file import VERSION
from opmlive.advisor.site import Sensor, Site, layout_of
from opmlive.core.errors import OpmliveError
from opmlive.core.names import key
from opmlive.operators.hfc import hfc_cost
from opmlive.placement.moves import instructions
from opmlive.placement.problem import Layout
from opmlive.placement.runs import cover


def plan(site: Site, count: int | None, anchors: int | list[str], method: str) -> dict[str, Any]:
    """`anchors` is how many, or the sensors or slots themselves. Pinned sensors are always anchors."""
    owned = site.sensors()
    stuck = [sensor for sensor in owned if sensor.pinned and not sensor.works]
    working = [sensor for sensor in owned if sensor.works]
    count = count or len(working)
    if not count:
        raise OpmliveError("The session has no sensors. Say how many you own with --sensors.")

    def layout(slots: list[int]) -> Layout:
        return {**layout_of(stuck), **dict.fromkeys(slots, site.problem.noise)}

    fixed = _stated_anchors(site, working, [] if isinstance(anchors, int) else anchors)
    wanted = max(anchors, len(fixed)) if isinstance(anchors, int) else len(fixed)
    if wanted >= count:
        raise OpmliveError(f"{wanted} anchors leave none of the {count} sensors to move. Use fewer anchors.")
    fixed += site.choose("uniform", layout(fixed), wanted - len(fixed))  # spread out, they hold the head
    order = site.choose(method, layout(fixed), len(site.free(layout(fixed))))
    runs = [fixed + slots for slots in cover(order, count - len(fixed))] or [fixed]

    names = _sensors_for(runs[0], working, {sensor.name for sensor in owned})
    before, planned = site.array_of(owned), []
    for slots in runs:
        array = {name: site.slots[slot] for name, slot in zip(names, slots, strict=True)} | site.array_of(stuck)
        planned.append({"sensors": array, "instructions": instructions(before, array)})
        before = array

    notes = list(site.notes)
    if any(name.startswith(PLACEHOLDER) for name in names) or not site.has_map:
        notes.append("Sensors without a name are called after their present slot, or new-1 and so on. Label them so.")
    least = hfc_cost(site.clean.hfc_order) + 2
    if len(site.problem.channels(layout(fixed))[0]) < least:
        notes.append(f"`opmlive merge` needs {least} anchor channels to tell whether the head moved.")
    return {"version": VERSION, "anchors": [site.slots[slot] for slot in fixed], "runs": planned, "notes": notes}


def _stated_anchors(site: Site, sensors: list[Sensor], names: list[str]) -> list[int]:
    """The slots of the pinned sensors, and of the sensors or slots that are named."""
    by_name = {key(sensor.name): sensor.slot for sensor in sensors}
    slots = [sensor.slot for sensor in sensors if sensor.pinned]
    for name in names:
        slot = by_name.get(key(name))
        if slot is None:
            slot = site.slots.index(site.helmet.require(name, "--anchors"))
        if slot not in site.allowed:
            raise OpmliveError(f"--anchors: slot {site.slots[slot]} is blocked. Choose another.")
        slots.append(slot)
    return list(dict.fromkeys(slots))


def _sensors_for(slots: list[int], sensors: list[Sensor], taken: set[str]) -> list[str]:
    """The name of the sensor in each slot of the first run. Those that are in one already stay there."""
    staying = {sensor.slot: sensor.name for sensor in sensors if sensor.slot in slots}
    others = (sensor.name for sensor in sensors if sensor.slot not in staying)
    placeholders = (f"{PLACEHOLDER}{number}" for number in numbers(1))
    unused = (name for name in placeholders if name not in taken)
    return [staying.get(slot) or next(others, None) or next(unused) for slot in slots]

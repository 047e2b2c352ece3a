"""The arrays that `advise --fresh` gives, by their number of sensors."""

from dataclasses import replace

from opmlive.advisor.advice import Advisor
from opmlive.advisor.request import ROUND_COUNTS, Request
from opmlive.advisor.site import Sensor, Site, layout_of
from opmlive.core.errors import OpmliveError
from opmlive.placement.problem import Layout

_NESTED = ("sorm", "uniform", "norm")  # methods whose first picks do not depend on how many follow
_EVERY_COUNT_UP_TO = 32  # sensors; beyond it the curve is flat enough for every eighth count


def fresh_layout(site: Site, sensors: list[Sensor], request: Request, count: int) -> Layout:
    """The advised array of `count` sensors in all. Of the present `sensors`, the pinned ones stay."""
    pinned = [sensor for sensor in sensors if sensor.pinned]
    if count < len(pinned):
        raise OpmliveError(f"--sensors: {len(pinned)} sensors are pinned, so ask for at least that many.")
    if count == len(pinned):
        return layout_of(pinned)
    return layout_of(Advisor(site, sensors, replace(request, fresh=True, add=count - len(pinned))).arrange())


def fresh_layouts(site: Site, sensors: list[Sensor], request: Request) -> list[Layout]:
    """Ever larger arrays, up to the full helmet. Where each takes a search of its own, some sizes are skipped."""
    pinned = [sensor for sensor in sensors if sensor.pinned]
    most = len(pinned) + len(site.free(layout_of(pinned)))
    counts = range(max(len(pinned), 1), most + 1)
    # Among unequal sensors, which of them goes where depends on the count too.
    are_equal = len({sensor.noise.tobytes() for sensor in sensors if sensor.works}) <= 1
    if request.method in _NESTED and are_equal and not request.refine:
        full = list(fresh_layout(site, sensors, request, most).items())
        return [dict(full[:count]) for count in counts]
    wanted = ROUND_COUNTS if request.refine else [*range(_EVERY_COUNT_UP_TO), *range(_EVERY_COUNT_UP_TO, most, 8)]
    return [fresh_layout(site, sensors, request, count) for count in counts if count in wanted or count == most]

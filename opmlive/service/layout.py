"""The reply to `layout`: what a display needs to draw the helmet, the array and the head."""

from functools import lru_cache
from math import isfinite
from typing import Any

from opmlive.chain.chain import Chain
from opmlive.chain.outputs import field_channels
from opmlive.geometry.geometry import Geometry
from opmlive.service.wiring import Wiring


@lru_cache(maxsize=1)  # displays ask again and again
def _head_view(geometry: Geometry) -> dict[str, Any]:
    from opmlive.geometry.view import head_view  # SciPy takes 45 MB, which a service without a display is spared

    return head_view(geometry)


def describe_layout(wiring: Wiring, chain: Chain, spare: list[str]) -> dict[str, Any]:
    following, sensors = chain.priors.following, wiring.setup.sensors
    geometry = following.geometry if following else wiring.setup.geometry
    to_head = geometry.head.to_head
    positions = geometry.helmet.slot_positions @ to_head[:3, :3].T + to_head[:3, 3]
    array, can_locate = [], bool(wiring.setup.tables.coils.frequencies)
    for channel, gain, hfc in zip(chain.array.channels, chain.array.gains, chain.operators.removed, strict=True):
        limit = min(channel.limit * abs(gain), chain.settings.health.saturation)
        array.append(
            {
                "name": channel.name,
                "sensor": channel.sensor,
                "slot": channel.slot,
                "axis": channel.axis,
                "gain": float(gain),
                "limit": float(limit) if isfinite(limit) else None,
                "hfc": hfc.tolist(),
            }
        )
    return {
        "slots": dict(zip(geometry.helmet.rows, positions.round(4).tolist(), strict=True)),
        "blocked": sorted(sensors.blocked),
        "pinned": sorted(sensors.named(sensors.table.pinned)),
        "spare": spare,
        "field": field_channels(chain),
        "array": array,
        "learning": chain.status()["learning"],
        "head": _head_view(geometry) | {"can_locate": can_locate, "can_rescan": sensors.table.scan is not None},
    }

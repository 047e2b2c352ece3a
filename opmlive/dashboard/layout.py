"""The service's `layout`, worked into what the page draws."""

import json
import zlib
from typing import Any

import numpy as np

from opmlive.chain.settings import HealthTable
from opmlive.core.arrays import Floats, Ints
from opmlive.core.chunk import SourceInfo
from opmlive.dashboard.frames import rounded
from opmlive.dashboard.topography import LEAST_SLOTS, Topography
from opmlive.geometry.flat import flatten, outward_channels

_NO_RANGE = HealthTable().saturation  # the default only keeps nonsense out, and is no sensor's range


class Layout:
    """`page` describes the helmet and the array, and its "id" changes only when they do."""

    def __init__(self, reply: dict[str, Any], previous: "Layout | None" = None) -> None:
        self.channels: list[dict[str, Any]] = reply["array"]
        self._slots: dict[str, list[float]] = reply["slots"]
        self._field: dict[str, dict[str, Any]] = reply["field"]
        self._outward: tuple[SourceInfo, Ints, Floats] | None = None
        self._flat: tuple[Floats, float]
        self.topography: Topography | None
        if previous and previous._slots == self._slots:
            self._flat, self.topography = previous._flat, previous.topography
        else:
            self._flat = flatten(np.array(list(self._slots.values())))
            self.topography = Topography(self._flat[0]) if len(self._slots) >= LEAST_SLOTS else None
        page = {"radius": self._flat[1], "slots": self._describe_slots(reply["blocked"]), "head": reply["head"]}
        self.page = {"id": str(zlib.crc32(json.dumps(page).encode())), **page}

    def _describe_slots(self, blocked: list[str]) -> list[dict[str, Any]]:
        slots: dict[str, dict[str, Any]] = {
            name: {"name": name, "x": x, "y": y, "position": position, "blocked": name in blocked, "channels": []}
            for (name, position), (x, y) in zip(self._slots.items(), rounded(self._flat[0], 4), strict=True)
        }
        for channel in self.channels:
            slot = slots[channel["slot"]]
            slot["sensor"] = channel["sensor"]
            limit = channel["limit"] if (channel["limit"] or _NO_RANGE) < _NO_RANGE else None
            slot["channels"].append({"name": channel["name"], "axis": channel["axis"], "limit": limit})
        return list(slots.values())

    def outward(self, field: SourceInfo) -> tuple[Ints, Floats] | None:
        """For each slot, the column of the field stream that points out of the head, and its sign.

        None if the stream is another helmet's.
        """
        if self._outward is None or self._outward[0] is not field:
            helmet = field.helmet
            if helmet is None or list(helmet.rows) != list(self._slots):
                return None
            rows, signs = outward_channels(helmet)
            columns = {name: column for column, name in enumerate(field.names)}
            self._outward = field, np.array([columns[helmet.names[row]] for row in rows]), signs
        return self._outward[1:]

    def picture(self, field: SourceInfo, sample: Floats, signed: bool = True) -> Floats | None:
        """One sample of the field stream as a picture of the outward field."""
        outward = self.outward(field)
        if outward is None or self.topography is None:
            return None
        columns, signs = outward
        return self.topography(sample[columns] * signs if signed else sample[columns])

    def trust(self, field: SourceInfo) -> Floats | None:
        """How far each point of a picture can be believed, from 0 to 1."""
        outward = self.outward(field)
        if outward is None or self.topography is None:
            return None
        names = field.names
        return self.topography.trust(np.array([self._field[names[column]]["relative_error"] for column in outward[0]]))

"""Which source channel measures what, and the chain that is built for that."""

from dataclasses import dataclass

import numpy as np

from opmlive.chain.chain import Chain
from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.events import log
from opmlive.geometry.array import Array, own_slots
from opmlive.session.setup import Setup


@dataclass(frozen=True)
class Wiring:
    """All that depends on the array. It is made away from the sample path and swapped in whole."""

    setup: Setup
    source: SourceInfo
    array: Array
    chain: Chain | None = None

    @property
    def spare(self) -> list[str]:
        """The source's sensors that sit in no slot."""
        sensors = dict.fromkeys(channel.sensor for channel in self.source.channels if channel.kind == "mag")
        placed = self.array.slots
        return [sensor for sensor in sensors if sensor not in placed]


def wire(setup: Setup, source: SourceInfo, source_knows_slots: bool, strict: bool = True) -> Wiring:
    """`source_knows_slots` is for a processor: the acquiring half's stream is newer than its copy of the session."""
    slots = own_slots(source, setup.geometry.helmet) if source_knows_slots else None
    return Wiring(setup, source, setup.sensors.bind(source, slots, strict=strict))


def wire_anyhow(old: Setup, source: SourceInfo, source_knows_slots: bool) -> Wiring:
    """For a source that has come back with other channels. It is recorded even if none of them finds a slot."""
    setup = old.rearranged(old.session, source)
    try:
        return wire(setup, source, source_knows_slots, strict=False)
    except Exception as error:
        log.debug("The channels could not be placed", exc_info=True)
        note = f"No channel is processed. {reason_of(error)}"
        none = np.zeros(0, dtype=int)
        return Wiring(setup, source, Array(source, none, none, np.zeros(0), np.zeros(0), (note,)))


def reason_of(error: Exception) -> str:
    return str(error) if isinstance(error, OpmliveError) else f"{error!r}."

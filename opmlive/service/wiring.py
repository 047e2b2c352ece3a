"""Which source channel measures what."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError, reason_of, suggest
from opmlive.core.events import log
from opmlive.core.helmet import Helmet
from opmlive.core.names import key
from opmlive.geometry.array import Array, own_slots
from opmlive.session.setup import Setup

Slots = dict[str, str]  # by sensor


def fingerprint(*facts: object) -> str:
    """A short name for plain values, by which a command says which state it is meant for."""
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:12]


@dataclass(frozen=True)
class Wiring:
    """All that depends on the array. It is made away from the sample path and swapped in whole."""

    setup: Setup
    source: SourceInfo
    array: Array

    @cached_property
    def stated(self) -> Slots:
        """The sensors in the helmet, also those that the source does not deliver or that are not processed."""
        delivered = self.array.slots
        known = set(map(key, delivered))
        return delivered | {name: slot for name, slot in self.setup.sensors.slots.items() if key(name) not in known}

    @cached_property
    def id(self) -> str:
        return fingerprint(self.stated, self.setup.tables.sensors.gain)

    @property
    def measured(self) -> list[str]:
        """The helmet's channels that have a sensor."""
        return [self.setup.geometry.helmet.names[row] for row in self.array.rows]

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
    setup = Setup(old.session, source, old.geometry)
    try:
        setup = old.rearranged(old.session, source)
        return wire(setup, source, source_knows_slots, strict=False)
    except Exception as error:
        log.debug("The channels could not be placed", exc_info=True)
        note = f"No channel is processed. {reason_of(error)}"
        none = np.zeros(0, dtype=int)
        return Wiring(setup, source, Array(source, none, none, np.zeros(0), np.zeros(0), (note,)))


def is_same_source(source: SourceInfo, other: SourceInfo) -> bool:
    """Whether two descriptions have the same channels and rate, and the sensors and the head in the same places."""

    def places(helmet: Helmet | None) -> list[bytes]:
        arrays = (helmet.positions, helmet.frames, helmet.to_head) if helmet else ()
        return [array.tobytes() for array in arrays if array is not None]

    same_channels = (source.channels, source.sfreq) == (other.channels, other.sfreq)
    return same_channels and places(source.helmet) == places(other.helmet)


def channels_called(name: str, array: Array) -> list[str]:
    """`name` is a channel, a sensor or a slot."""
    channels = array.channels
    for names in ([c.name for c in channels], [c.sensor for c in channels], [c.slot for c in channels]):
        found = [channel.name for channel, own in zip(channels, names, strict=True) if key(own) == key(name)]
        if found:
            return sorted(found)
    raise OpmliveError(f"The array has no channel {name!r}. {suggest(name, [channel.name for channel in channels])}")

"""The array: which sensor sits in which slot, and so which source channel measures which helmet channel."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.core.chunk import Channel, SourceInfo
from opmlive.core.errors import OpmliveError, listing, suggest
from opmlive.core.helmet import Helmet
from opmlive.core.names import key


@dataclass(frozen=True, eq=False)
class Array:
    """The source channels that have a place in the helmet."""

    source: SourceInfo  # all of its channels, with the helmet's slots and geometry
    columns: Ints  # in the source
    rows: Ints  # in the helmet
    gains: Floats
    noise: Floats  # fT/√Hz, as stated
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def channels(self) -> list[Channel]:
        return [self.source.channels[column] for column in self.columns]

    @property
    def slots(self) -> dict[str, str]:
        """Slots by sensor."""
        return {channel.sensor: channel.slot for channel in self.channels}


def check_slots(helmet: Helmet, pairs: Iterable[tuple[str, str]], where: str) -> dict[str, str]:
    """Slots by sensor, as the helmet spells them."""
    sensors: dict[str, str] = {}
    for sensor, name in pairs:
        slot = helmet.require(name, where)
        if slot in sensors:
            both = "is listed twice" if key(sensor) == key(sensors[slot]) else f"holds {sensors[slot]} and {sensor}"
            free = [other for other in helmet.rows if other not in sensors]
            raise OpmliveError(f"{where}: slot {slot} {both}; a slot holds one sensor. {suggest(slot, free)}")
        sensors[slot] = sensor
    return {sensor: slot for slot, sensor in sensors.items()}


def own_slots(source: SourceInfo, helmet: Helmet) -> dict[str, str]:
    """Slots by sensor as far as the source tells them: outright, by its channels' names, or by their positions."""
    slots = {}
    for channel in (source.channels[column] for column in source.columns("mag")):
        slot, row = helmet.find(channel.slot or channel.sensor), source.helmet_row(channel)
        if slot is None and source.helmet and row is not None:
            slot = helmet.slot_at(source.helmet.positions[row])
        if slot:
            slots[channel.sensor] = slot
    return slots


def bind(
    source: SourceInfo,
    helmet: Helmet,
    slots: Mapping[str, str],
    gains: Mapping[str, float],
    noise_of: Callable[[str], float],
) -> Array:
    """Give each magnetometer whose sensor has a slot its helmet channel. `noise_of` a sensor is in fT/√Hz."""
    by_key = {key(sensor): slot for sensor, slot in slots.items()}
    channels, columns, rows, homeless = [], list[int](), list[int](), []
    for column, channel in enumerate(source.channels):
        slot = by_key.get(key(channel.sensor)) if channel.kind == "mag" else None
        row = helmet.row(slot, channel.axis) if slot else None
        if row is not None and row in rows:
            other = source.channels[columns[rows.index(row)]].name
            raise OpmliveError(f"{other} and {channel.name} both measure {helmet.names[row]}. Give each its own slot.")
        if row is not None:
            columns.append(column)
            rows.append(row)
        elif slot:
            homeless.append(channel.name)
        channels.append(replace(channel, slot=slot if slot and row is not None else ""))

    sensors = list(dict.fromkeys(channel.sensor for channel in channels if channel.kind == "mag"))
    if not rows:
        raise OpmliveError(
            f"No source channel has a slot. The source's sensors are {listing(sensors) or 'none'}; the helmet's "
            f"slots are {listing(helmet.rows, 4)}. Say where each sensor sits with sensors.map, and check helmet.file."
        )
    notes = []
    if absent := [sensor for sensor in slots if key(sensor) not in set(map(key, sensors))]:
        notes.append(f"The source has no sensor {listing(absent)}. {suggest(absent[0], sensors)}")
    if homeless:
        notes.append(f"The helmet lacks the axis of {listing(homeless)}, so these are recorded but not processed.")
    placed = SourceInfo(tuple(channels), source.sfreq, helmet, source.projectors)
    used = [channels[column] for column in columns]
    noise = np.array([noise_of(channel.sensor) for channel in used])
    return Array(placed, np.array(columns), np.array(rows), _gains(used, gains), noise, tuple(notes))


def _gains(channels: list[Channel], gains: Mapping[str, float]) -> Floats:
    """Each key names a channel or a sensor, with * for any text."""
    factors = np.ones(len(channels))
    for name, gain in gains.items():
        pattern = re.compile(".*".join(map(re.escape, key(name).split("*"))))
        hits = [bool(pattern.fullmatch(key(c.name)) or pattern.fullmatch(key(c.sensor))) for c in channels]
        if not any(hits):
            names = [channel.name for channel in channels]
            raise OpmliveError(f"sensors.gain: the array has no channel {name!r}. {suggest(name, names)}")
        factors[hits] *= gain
    return factors

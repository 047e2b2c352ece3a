"""The array: which sensor sits in which slot, and so which source channel measures which helmet channel."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.core.chunk import Channel, SourceInfo
from opmlive.core.errors import OpmliveError, listing, suggest
from opmlive.core.helmet import Helmet
from opmlive.core.names import key, split_axis
from opmlive.geometry.places import matched_slots

MOST_NAMED = 64  # channels in one note, so that it stays readable


@dataclass(frozen=True, eq=False)
class Array:
    """The source channels that have a place in the helmet."""

    source: SourceInfo  # all of its channels, with the helmet's slots and geometry
    columns: Ints  # (channels,), in the source
    rows: Ints  # (channels,), in the helmet
    gains: Floats  # (channels,)
    noise: Floats  # (channels,), fT/√Hz, as stated
    notes: tuple[str, ...]  # whatever is left out of processing, with the reason
    delay: float = 0.0  # s by which the sensors are late, and which is still to be allowed for

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def channels(self) -> list[Channel]:
        return [self.source.channels[column] for column in self.columns]

    @property
    def coil_lines(self) -> tuple[float, ...]:
        """The frequencies of the head coils that stay on, Hz."""
        return self.source.helmet.coil_lines if self.source.helmet else ()

    @property
    def slots(self) -> dict[str, str]:
        """Slots by sensor."""
        return {channel.sensor: channel.slot for channel in self.channels}

    def origins_in(self, before: "Array") -> Ints:
        """For each channel, its index in the array before, if it has the same slot and gain there; else -1."""
        if self.source.sfreq != before.source.sfreq:
            return np.full(len(self), -1)
        indices = {identity: index for index, identity in enumerate(before._identities())}
        return np.array([indices.get(identity, -1) for identity in self._identities()])

    def _identities(self) -> list[tuple[str, str, float]]:
        return [(channel.name, channel.slot, gain) for channel, gain in zip(self.channels, self.gains, strict=True)]


def check_slots(helmet: Helmet, pairs: Iterable[tuple[str, str]], where: str) -> dict[str, str]:
    """Slots by sensor, as the helmet spells them."""
    sensors: dict[str, str] = {}
    for written, name in pairs:
        slot = helmet.require(name, where)
        sensor = written if split_axis(written)[1] else identified(Channel(written), helmet).sensor
        if sensor != written and sensors.get(slot) == sensor:
            continue  # another axis of the same sensor
        if slot in sensors:
            both = "is listed twice" if key(sensor) == key(sensors[slot]) else f"holds {sensors[slot]} and {sensor}"
            free = [other for other in helmet.rows if other not in sensors]
            raise OpmliveError(f"{where}: slot {slot} {both}; a slot holds one sensor. {suggest(slot, free)}")
        sensors[slot] = sensor
    return {sensor: slot for slot, sensor in sensors.items()}


def own_slots(source: SourceInfo, helmet: Helmet) -> dict[str, str]:
    """Slots by sensor as far as the source tells them: outright, by its channels' names, or by their positions."""
    slots, matched = {}, matched_slots(helmet, source.helmet) if source.helmet else {}
    for column in source.columns("mag"):
        channel = source.channels[column]
        slot = helmet.find(channel.slot or channel.sensor)
        row = source.helmet_row(channel)
        if slot is None and source.helmet and row is not None:
            slot = matched.get(source.helmet.slots[row])
        if slot:
            slots[identified(channel, helmet).sensor] = slot
    return slots


def identified(channel: Channel, helmet: Helmet) -> Channel:
    """A magnetometer whose name says no axis, such as X1, has that of the helmet's channel of this name."""
    if channel.axis or channel.sensor != channel.name or channel.name not in helmet.names:
        return channel
    row = helmet.names.index(channel.name)
    return replace(channel, sensor=helmet.slots[row], axis=helmet.axes[row]) if helmet.axes[row] else channel


def bind(
    source: SourceInfo,
    helmet: Helmet,
    slots: Mapping[str, str],
    gains: Mapping[str, float],
    noise_of: Callable[[str], float],
) -> Array:
    """Give each magnetometer whose sensor has a slot its helmet channel. `noise_of` a sensor is in fT/√Hz."""
    by_key = {key(sensor): slot for sensor, slot in slots.items()}
    channels = [identified(channel, helmet) for channel in source.channels]
    claims: dict[int, list[int]] = {}
    unplaced, lacking_axis = [], []
    for column in source.columns("mag").tolist():
        channel = channels[column]
        slot = by_key.get(key(channel.sensor))
        row = helmet.row(slot, channel.axis) if slot else None
        if row is not None:
            claims.setdefault(row, []).append(column)
        elif slot:
            lacking_axis.append(channel.name)
        else:
            unplaced.append(channel.sensor)

    row_of, notes = _settle(claims, channels, helmet)
    sensors = list(dict.fromkeys(channel.sensor for channel in channels if channel.kind == "mag"))
    if not row_of:
        raise OpmliveError(
            f"No source channel has a slot. {''.join(f'{note} ' for note in notes[:1])}The source's sensors are "
            f"{listing(sensors) or 'none'}; the helmet's slots are {listing(helmet.rows, 4)}. "
            "Say where each sensor sits with sensors.map, and check helmet.file."
        )
    present = set(map(key, sensors))
    absent = [sensor for sensor in slots if key(sensor) not in present]
    if absent:
        notes.append(f"The source has no sensor {listing(absent, MOST_NAMED)}. {suggest(absent[0], sensors)}")
    other_fields = [channel.name for channel in channels if channel.kind == "misc" and channel.unit in ("T", "T/m")]
    notes += left_out(list(dict.fromkeys(unplaced)), "having no slot (sensors.slots or sensors.map gives one)")
    notes += left_out(lacking_axis, "measuring an axis that the helmet lacks")
    notes += left_out(other_fields, "being reference sensors, which serve the suppression, or planar gradiometers")

    channels = [
        replace(channel, slot=helmet.slots[row_of[column]] if column in row_of else "")
        for column, channel in enumerate(channels)
    ]
    columns = sorted(row_of)
    used = [channels[column] for column in columns]
    factors = np.ones(len(used))
    for name, gain in gains.items():
        factors[named_by(name, used)] *= gain
    return Array(
        source=replace(source, channels=tuple(channels), helmet=helmet),
        columns=np.array(columns),
        rows=np.array([row_of[column] for column in columns]),
        gains=factors,
        noise=np.array([noise_of(channel.sensor) for channel in used]),
        notes=tuple(notes),
    )


def _settle(claims: dict[int, list[int]], channels: list[Channel], helmet: Helmet) -> tuple[dict[int, int], list[str]]:
    """Helmet rows by source column, and notes. Of several channels that claim a row, only a sole good one gets it."""
    row_of, notes = {}, []
    for row, columns in claims.items():
        good = [column for column in columns if not channels[column].bad] or columns
        if len(good) == 1:
            row_of[good[0]] = row
        if len(columns) > 1:
            claimants = " and ".join(channels[column].name for column in columns)
            outcome = f"only {channels[good[0]].name}, which is not marked bad, is" if len(good) == 1 else "neither is"
            notes.append(f"{claimants} both claim {helmet.names[row]}, so {outcome} processed.")
    return row_of, notes


def left_out(names: Sequence[str], reason: str) -> list[str]:
    """A note on channels or sensors that are not processed, or none if there are none."""
    return [f"Not processed, for {reason}: {listing(names, MOST_NAMED)}."] if names else []


def named_by(pattern: str, channels: Sequence[Channel]) -> list[int]:
    """The channels that a key of [sensors.gain] means: it names a channel or a sensor, with * for any text."""
    parts = re.split(r"\*+", key(pattern))
    expression = re.compile(".*".join(map(re.escape, parts)))
    return [
        index
        for index, channel in enumerate(channels)
        if expression.fullmatch(key(channel.name)) or expression.fullmatch(key(channel.sensor))
    ]

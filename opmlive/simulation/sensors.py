"""Which channels the simulator has."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.core.chunk import Channel, SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.helmet import Helmet
from opmlive.core.names import split_axis
from opmlive.placement.methods import spread
from opmlive.session.sensors import Sensors
from opmlive.simulation import RANGE

DEFAULT_SENSORS = 24


@dataclass(frozen=True, eq=False)
class Mounting:
    """Sensors in a helmet, channel by channel."""

    channels: tuple[Channel, ...]
    rows: Ints  # in the helmet
    noise: Floats  # T/√Hz, as stated

    def info(self, sfreq: float) -> SourceInfo:
        """The simulator as a source: these channels, then the trigger."""
        return SourceInfo((*self.channels, Channel("STI", "stim", "")), sfreq)


@dataclass(frozen=True, eq=False)
class Worn:
    """Sensors as they really sit on a head, in m from its centre: x to the right, y to the front and z up."""

    rows: Ints  # in the helmet
    frames: Floats  # (channels, 3, 3): along the laser, across it, and the sensitive direction with its error
    gains: Floats  # (channels,)
    helmet_positions: Floats  # (helmet channels, 3)
    helmet_orientations: Floats  # (helmet channels, 3)

    @property
    def positions(self) -> Floats:
        return self.helmet_positions[self.rows]

    @property
    def helmet_size(self) -> int:
        return len(self.helmet_positions)


def mount(
    helmet: Helmet,
    slots: Mapping[str, str] | Sequence[str],
    rows_of: Callable[[str], Sequence[int] | Ints] | None = None,
    noise_of: Callable[[str], float] = lambda sensor: 15.0,
) -> Mounting:
    """`slots` are by sensor, or else lend the sensors their names.

    `rows_of` a slot are the helmet channels that are measured there, by default all. `noise_of` a sensor is in fT/√Hz.
    """
    by_sensor = slots if isinstance(slots, Mapping) else {slot: slot for slot in slots}
    channels, rows = [], []
    for sensor, slot in by_sensor.items():
        for row in rows_of(slot) if rows_of else helmet.rows[slot]:
            axis = helmet.axes[row]
            name = helmet.names[row] if sensor == slot else f"{sensor}_b{axis or 'z'}"
            channels.append(Channel(name, sensor=sensor, axis=axis, limit=RANGE))
            rows.append(row)
    if not channels:
        raise OpmliveError("sensors: the simulator has no sensor to simulate. List some slots, or leave slots out.")
    noise = np.array([noise_of(channel.sensor) for channel in channels]) * 1e-15
    return Mounting(tuple(channels), np.array(rows), noise)


def sensor_and_axis(channel: str) -> tuple[str, str]:
    """Of a channel's name as `mount` gives it, in whichever slot."""
    sensor, axis = split_axis(channel)
    return sensor, axis or "z"


def mounting_of(sensors: Sensors) -> Mounting:
    """The session's sensors, or else some that are evenly spread."""
    helmet = sensors.helmet
    if sensors.are_stated:
        return mount(helmet, sensors.slots, sensors.rows, sensors.noise)
    names = list(helmet.rows)
    free = [index for index, slot in enumerate(names) if slot not in sensors.blocked]
    chosen = spread(helmet.slot_positions, [], free, min(DEFAULT_SENSORS, len(free)))
    return mount(helmet, [names[index] for index in chosen], sensors.rows, sensors.noise)

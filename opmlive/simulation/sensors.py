"""Which channels the simulator has."""

from opmlive.core.chunk import Channel
from opmlive.core.errors import OpmliveError
from opmlive.placement.methods import spread
from opmlive.session.setup import Setup
from opmlive.simulation import RANGE

DEFAULT_SENSORS = 24


def simulated_channels(setup: Setup) -> tuple[list[Channel], list[int]]:
    """The session's sensors, or else some that are evenly spread; and the helmet row that each channel measures."""
    helmet, slots = setup.geometry.helmet, setup.sensors.slots
    if not setup.sensors.are_stated:
        names = list(helmet.rows)
        free = [index for index, slot in enumerate(names) if slot not in setup.sensors.blocked]
        slots = {names[i]: names[i] for i in spread(helmet.slot_positions, [], free, min(DEFAULT_SENSORS, len(free)))}
    channels, rows = [], []
    for sensor, slot in slots.items():
        for row in setup.sensors.rows(slot):
            axis = helmet.axes[row]
            name = helmet.names[row] if sensor == slot else f"{sensor}_b{axis or 'z'}"
            channels.append(Channel(name, sensor=sensor, axis=axis, limit=RANGE))
            rows.append(row)
    if not channels:
        raise OpmliveError("sensors: the simulator has no sensor to simulate. List some slots, or leave slots out.")
    return channels, rows

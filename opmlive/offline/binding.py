"""Which channel of a recording sat where."""

from dataclasses import replace

from opmlive.core.chunk import SourceInfo
from opmlive.core.names import key
from opmlive.files.reader import Recording
from opmlive.geometry.array import Array, own_slots
from opmlive.session.geometry_tables import SensorsTable
from opmlive.session.sensors import Sensors, stated_slots
from opmlive.session.setup import Setup


def bind_recording(setup: Setup, recording: Recording, session_slots: bool = False) -> Array:
    """One of our own runs as it was live; any other recording as the session says.

    `session_slots` follows the session in any case, for a run whose map turned out to be wrong.
    """
    sensors, source = setup.sensors, _as_marked_at_start(recording)
    recorded = own_slots(source, sensors.helmet)
    if recording.live is not None and recorded and not session_slots:
        return _as_live(sensors, source, recorded)
    array = sensors.bind(source)
    for sensor, slot in array.slots.items():
        if recorded.get(sensor, slot) != slot:
            note = f"The recording has sensor {sensor} in {recorded[sensor]}, the session in {slot}. The session is "
            return replace(array, notes=(*array.notes, f"{note}followed; without its slots or map, the recording is."))
    return array


def _as_marked_at_start(recording: Recording) -> SourceInfo:
    source, actions = recording.info, recording.live.actions if recording.live else []
    marks = [action.value for action in actions if action.kind == "marked" and action.sample == 0]
    if not marks:
        return source
    channels = tuple(replace(channel, bad=channel.name in marks[-1]) for channel in source.channels)
    return replace(source, channels=channels)


def _as_live(sensors: Sensors, source: SourceInfo, recorded: dict[str, str]) -> Array:
    """The session may have moved on to another array since, so only its gains and noise levels still count."""
    table, helmet = sensors.table, sensors.helmet
    present = set(map(key, [*recorded, *recorded.values()]))
    own_noise = {name: noise for name, noise in table.own_noise.items() if key(name) in present}
    forgotten = SensorsTable().model_dump(include={"slots", "map", "failed", "pinned", "blocked"})
    then = table.model_copy(update={**forgotten, "own_noise": own_noise})
    array = Sensors(then, helmet, source).bind(source)
    stated = {key(sensor): helmet.find(slot) for sensor, slot in stated_slots(table)}
    moved = any(stated.get(key(sensor), slot) != slot for sensor, slot in recorded.items())
    if stated and (moved or set(stated.values()) != set(recorded.values())):
        note = "This run had another array than the session has. The run's own slots are used."
        return replace(array, notes=(*array.notes, note))
    return array

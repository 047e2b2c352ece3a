"""Which channel of a recording sat where."""

import json
from contextlib import suppress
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
    return with_remaining_delay(_bind(setup, recording, session_slots), recording)


def with_remaining_delay(array: Array, recording: Recording) -> Array:
    """The sensors' delay is allowed for once, and not in epochs or averages, whose times may have been shifted."""
    if not array.delay:
        return array
    if recording.tmin is not None:
        note = f"sensors.delay is not applied to epochs or averages. If they need it, use shift_time({-array.delay:g})."
        return replace(array, delay=0.0, notes=(*array.notes, note))
    return replace(array, delay=max(array.delay - _allowed_for(recording), 0.0))


def _allowed_for(recording: Recording) -> float:
    """Seconds, by the description of one of the chain's own outputs, and of those that it was made from."""
    text, seconds = recording.mne_info and recording.mne_info["description"], 0.0
    with suppress(ValueError, TypeError, AttributeError):  # any other description
        while text:
            facts = json.loads(text)
            text, seconds = facts.get("input_description"), seconds + float(facts.get("sensor_delay", 0))
    return seconds


def _bind(setup: Setup, recording: Recording, session_slots: bool) -> Array:
    sensors, source = setup.sensors, _as_marked_at_start(recording)
    recorded = own_slots(source, sensors.helmet)
    if recording.live is not None and recorded and not session_slots:
        return _as_live(sensors, source, recorded)
    array = sensors.bind(source)
    moved = [sensor for sensor, slot in array.slots.items() if recorded.get(sensor, slot) != slot]
    if not moved:
        return array
    note = (
        f"The recording has sensor {moved[0]} in {recorded[moved[0]]}, the session in {array.slots[moved[0]]}. "
        "The session is followed; leave out its slots or map to follow the recording."
    )
    return replace(array, notes=(*array.notes, note))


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
    forgotten = SensorsTable().model_dump(include={"slots", "map", "failed", "pinned", "blocked"})
    array = Sensors(table.model_copy(update=forgotten), helmet, source).bind(source, strict=False)
    stated = {key(sensor): helmet.find(slot) for sensor, slot in stated_slots(table)}
    moved = any(stated.get(key(sensor), slot) != slot for sensor, slot in recorded.items())
    if stated and (moved or set(stated.values()) != set(recorded.values())):
        note = "This run had another array than the session has. Its own slots are used; see `apply --session-slots`."
        return replace(array, notes=(*array.notes, note))
    return array

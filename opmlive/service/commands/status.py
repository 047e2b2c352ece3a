"""The status."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from opmlive.service.commands.array import checklist_in_words
from opmlive.service.commands.table import command
from opmlive.transport.control import Reply

if TYPE_CHECKING:
    from opmlive.service.state import ServiceState


def _in_words(value: Reply) -> Iterator[str]:
    source, recording = value["source"], value["recording"]
    yield f"Session {value['name']} ({value['role']})"
    yield from (f"Notice: {notice}" for notice in value["notices"])
    yield f"Source: {source['state']}, {source['sfreq']:g} Hz, {source['lost']} samples lost"
    if source["warning"]:
        yield f"Warning: {source['warning']}"
    yield from (f"Note: {note}" for note in value["left_out"])
    if value["hands"]:
        yield f"Hands in the helmet: {value['hands']['stage']}, for {value['time'] - value['hands']['since']:.0f} s"
        yield from checklist_in_words(value["hands"]["checklist"])
    if value["unsaved"]:
        yield f"Not yet in the session file: {'; '.join(value['unsaved']['changes'])}. {value['unsaved']['reason']}"
    if value["zeroing"]:
        yield f"Zeroing for {value['zeroing']['seconds']:.0f} s: {value['zeroing']['message']}"
    if value["processing"]:
        yield from _processing(value["processing"])
    if recording:
        label = value["visit"]["label"]
        yield f"Participant: {recording['participant'] or 'none'}" + (f". Next label: {label}" if label else "")
        disk = f", {recording['free_bytes'] / 1e9:.1f} GB free" if "free_bytes" in recording else ""
        waiting = f", {recording['waiting']} samples wait in memory" if recording["state"] == "failed" else ""
        yield f"Recording: {recording['state']} {recording['file'] or ''}".strip() + disk + waiting
    yield from (f"{value['time'] - event['time']:7.0f} s ago  {event['message']}" for event in value["events"][-8:])


def _processing(processing: Reply) -> Iterator[str]:
    if processing["state"] == "off":
        yield f"Processing: off. {processing['reason']}"
        return
    latency = f", latency {processing['latency'] * 1e3:.2f} ms" if processing["latency"] is not None else ""
    yield (
        f"Processing: {processing['state']}, {processing['channels']} channels, "
        f"HFC order {processing['hfc_order']}, "
        f"{processing['currents'].upper()}, {processing['skipped']} samples skipped{latency}"
    )
    learning = processing["learning"]
    removed = f", removing {learning['removed_db']:.0f} dB" if learning["removed_db"] is not None else ""
    yield f"Learning: {learning['state']}{removed}"
    if learning["warning"]:
        yield f"Warning: {learning['warning']}"
    yield f"Bad channels: {', '.join(f'{name} ({why})' for name, why in processing['bad'].items()) or 'none'}"


def _joined(acquiring: Reply, processing: Reply) -> Reply:
    events = sorted(acquiring["events"] + processing["events"], key=lambda event: event["time"])
    theirs = {name: processing.get(name) for name in ("processing", "advice", "advised", "advising")}
    theirs["notices"] = acquiring["notices"] + processing["notices"]
    return {**acquiring, **theirs, "role": "acquire+process", "events": events}


@command("both", lane=None, timeout=5, words=_in_words, join=_joined)
def status(state: "ServiceState") -> Reply:
    """The source, the processing, the recording and recent events."""
    return state.status()

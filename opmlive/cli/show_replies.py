"""A running session's replies in words."""

from collections.abc import Iterator

from rich.table import Table

from opmlive.cli.show import Result, View, notes
from opmlive.cli.show_advice import advice
from opmlive.cli.show_inspection import wiring


def status(value: Result) -> Iterator[str]:
    source, recording = value["source"], value["recording"]
    yield f"Session {value['name']} ({value['role']})"
    yield f"Source: {source['state']}, {source['sfreq']:g} Hz, {source['lost']} samples lost"
    if source["warning"]:
        yield f"Warning: {source['warning']}"
    yield from (f"Note: {note}" for note in value["left_out"])
    if value["hands"]:
        yield f"Hands in the helmet: {value['hands']['stage']}, for {value['time'] - value['hands']['since']:.0f} s"
    if value["zeroing"]:
        yield f"Zeroing for {value['zeroing']['seconds']:.0f} s: {value['zeroing']['message']}"
    if value["processing"]:
        yield from _processing(value["processing"])
    if recording:
        disk = f", {recording['free_bytes'] / 1e9:.1f} GB free" if "free_bytes" in recording else ""
        waiting = f", {recording['waiting']} samples wait in memory" if recording["state"] == "failed" else ""
        yield f"Recording: {recording['state']} {recording['file'] or ''}".strip() + disk + waiting
    yield from (f"{value['time'] - event['time']:7.0f} s ago  {event['message']}" for event in value["events"][-8:])


def _processing(processing: Result) -> Iterator[str]:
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


def _stopped(value: Result) -> Iterator[str]:
    if value["file"]:
        yield f"Saved {value['samples']} samples in {value['file']}."
    if value["waiting"]:
        yield f"{value['waiting']} samples wait in memory. Free some space or check the drive, and they are written."


def _changed(value: Result) -> Iterator[str]:
    for change in value["changes"]:
        place = f"now in {change['to']}" if change["to"] else "out of the helmet"
        yield f"Sensor {change['sensor']} is {place}."
    yield from (f"{channel} has a gain of {gain:g}." for channel, gain in value.get("gains", {}).items())
    if not (value["changes"] or value.get("gains")):
        yield "There is nothing to change."
    elif not value["saved"]:
        yield "The session file was not changed."


def _hands(value: Result) -> Iterator[str]:
    if value["inside"]:
        yield "The data are marked bad until `hands out`."
        return
    yield "The data count again." + (" The sensors are zeroed." if value["zeroed"] else "")
    check = value["check"]
    if check and check["verdict"] == "ok":
        yield "No wiring fault was found."
    elif check:
        yield from (f"{c['name']} in {c['slot']}: {c['fault']}" for c in check["channels"] if c["fault"])
        yield from _remedy(check)
    yield from notes(value)


def _checked(value: Result) -> Iterator[str | Table]:
    yield from wiring(value)
    yield from _remedy(value)


def _remedy(check: Result) -> list[str]:
    return ["`opmlive ctl SESSION correct` applies the corrections."] if any(check["corrections"].values()) else []


REPLIES: dict[str, View | str] = {
    "status": status,
    "start": "Recording to {file}.",
    "stop": _stopped,
    "note": "Noted.",
    "mark": lambda value: [f"{'Out of use' if value['bad'] else 'No longer marked'}: {', '.join(value['channels'])}."],
    **dict.fromkeys(("move", "swap", "add", "remove", "replace", "arrange", "correct"), _changed),
    "arrange --dry-run": lambda value: value["instructions"] or ["Every sensor is in its place."],
    "hands": _hands,
    "zero": "The sensors are zeroed.",
    "check": _checked,
    "recalibrate": "Calibrating on the next {seconds:g} s.",
    "freeze": lambda value: ["The operators stay as they are." if value["frozen"] else "Learning follows the room."],
    "baseline": "Taking the baseline from the next {seconds:g} s.",
    "advise": lambda value: advice(value["advice"]),
}

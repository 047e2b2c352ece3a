"""A running session's replies in words."""

from collections.abc import Iterator

from opmlive.cli.show import Result, View
from opmlive.cli.show_advice import advice


def status(value: Result) -> Iterator[str]:
    source, processing, recording = value["source"], value["processing"], value["recording"]
    yield f"Session {value['name']} ({value['role']})"
    yield f"Source: {source['state']}, {source['sfreq']:g} Hz, {source['lost']} samples lost"
    if processing:
        latency = f", latency {processing['latency'] * 1e3:.2f} ms" if processing["latency"] is not None else ""
        yield (
            f"Processing: {processing['state']}, {processing['channels']} channels, "
            f"HFC order {processing['hfc_order']}, "
            f"{processing['currents'].upper()}, {processing['skipped']} samples skipped{latency}"
        )
        yield f"Bad channels: {', '.join(f'{name} ({why})' for name, why in processing['bad'].items()) or 'none'}"
    if recording:
        disk = f", {recording['free_bytes'] / 1e9:.1f} GB free" if "free_bytes" in recording else ""
        yield f"Recording: {recording['state']} {recording['file'] or ''}".strip() + disk
    yield from (f"{value['time'] - event['time']:7.0f} s ago  {event['message']}" for event in value["events"][-8:])


REPLIES: dict[str, View | str] = {
    "status": status,
    "start": "Recording to {file}.",
    "stop": "Saved {samples} samples in {file}.",
    "mark": lambda value: [f"{'Out of use' if value['bad'] else 'No longer marked'}: {', '.join(value['channels'])}."],
    "move": "Sensor {sensor} is now in {to}.",
    "zero": "The sensors are zeroed.",
    "recalibrate": "Calibrating on the next {seconds:g} s.",
    "advise": lambda value: advice(value["advice"]),
}

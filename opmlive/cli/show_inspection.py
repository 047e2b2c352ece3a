"""What `inspect` and `check` found, in words and tables."""

from collections.abc import Iterator

import numpy as np
from rich.table import Table

from opmlive.cli.show import Result, notes, table
from opmlive.core.errors import listing
from opmlive.geometry.drawing import residuals
from opmlive.geometry.frames import in_words

_SHOWN_APART = ("channels", "warnings", "events", "markers", "bad_spans", "bands", "head", "helmet_to_head")
_MOST_CODES = 32  # listed for one source of events


def inspection(value: Result) -> Iterator[str | Table]:
    if value["channels"]:
        yield _channels(value["channels"])
    facts = {name: fact for name, fact in value.items() if name not in _SHOWN_APART}
    if "group_delay" in facts:
        delay = facts["group_delay"]
        facts["group_delay"] = (
            f"{delay['seconds'] * 1e3:.1f} ms at {delay['frequency']:.3g} Hz; "
            f"{delay['least'] * 1e3:.1f} to {delay['most'] * 1e3:.1f} ms over the band"
        )
    if value["kind"] not in ("landmarks", "transform"):
        facts["channels"] = len(value["channels"])
    yield from (f"{name.replace('_', ' ').capitalize()}: {fact}" for name, fact in facts.items())
    if value.get("helmet_to_head") and value["kind"] != "transform":
        yield f"Helmet to head: {in_words(np.array(value['helmet_to_head']))}"
    if "head" in value:
        yield from _head(value["head"])
    if "events" in value:
        yield from _events(value)
    if value.get("bands"):
        yield from _bands(value["bands"])
    yield from (f"Warning: {warning}" for warning in value["warnings"])


def _channels(channels: list[Result]) -> Table:
    """With only the columns that say something."""

    def numbers(name: str, scale: float, digits: int) -> list[str | None]:
        found = (channel.get(name) for channel in channels)
        return [None if values is None else " ".join(f"{x * scale:.{digits}f}" for x in values) for values in found]

    words = {
        heading: [channel.get(name) for channel in channels]
        for heading, name in (("Channel", "name"), ("Type", "type"), ("Unit", "unit"), ("Slot", "slot"))
    }
    figures = {
        "Position, mm": numbers("position", 1e3, 1),
        "Orientation": numbers("orientation", 1, 2),
        "Depth, mm": [f"{c['depth'] * 1e3:.1f}" if "depth" in c else None for c in channels],
        "From scalp, mm": [f"{c['from_scalp'] * 1e3:.1f}" if "from_scalp" in c else None for c in channels],
    }
    columns = {heading: cells for heading, cells in (words | figures).items() if any(cells)}
    return table(list(columns), zip(*columns.values(), strict=True), left=len(columns.keys() & words.keys()))


def _head(head: Result) -> Iterator[str]:
    yield f"Head: {head['method']}"
    if residuals(head):
        yield "Residuals: " + ", ".join(f"{name} {metres * 1e3:.1f} mm" for name, metres in residuals(head).items())


def _events(value: Result) -> Iterator[str]:
    if not (value["events"] or value["markers"]):
        yield "Events: none"
    for channel, counts in value["events"].items():
        yield f"Events on {channel}: {listing((f'{n} of code {code}' for code, n in counts.items()), _MOST_CODES)}"
    for source, counts in value["markers"].items():
        by_count = sorted(counts.items(), key=lambda pair: -pair[1])
        yield f"Events on {source}: {listing((f'{n} of {name[:60]!r}' for name, n in by_count), _MOST_CODES)}"
    if value["bad_spans"]:
        causes = (f"{n} of {cause[:60]!r}" for cause, n in value["bad_spans"].items())
        yield f"Bad spans: {listing(causes, _MOST_CODES)}"


def _bands(bands: Result) -> Iterator[str | Table]:
    delays = [f"{entry['delay'] * 1e3:g} ms" for entry in next(iter(bands.values()))["by_delay"]]
    rows = [
        (
            f"{name}, {band['edges'][0]:g}-{band['edges'][1]:g} Hz",
            f"{band['expected_correlation']:.2f} at {band['delay'] * 1e3:g} ms",
            *(f"{entry['correlation']:.2f}" for entry in band["by_delay"]),
        )
        for name, band in bands.items()
    ]
    yield "\nExpected correlation with the ideal envelope, for a typical resting spectrum"
    yield table(["Band", "As set", *delays], rows)


def wiring(value: Result) -> Iterator[str | Table]:
    words = {
        "reversed": "reversed",
        "gain": "gain of {gain}",
        "slot": "seems to sit in {likely_slot}",
        "misfit": "fits the room's field poorly",
        "noisy": "far noisier than the others",
        "unusable": "flat, saturated, missing or marked",
    }
    rows = [(c["name"], c["slot"], words.get(c["fault"], "").format(**c), c["noise"]) for c in value["channels"]]
    yield table(["Channel", "Slot", "Fault", "Noise, fT/√Hz"], rows, left=3)
    fit = value["fit"]
    if fit:
        mended = f", and {fit['r2_after']:.2f} with the lines below" if value["lines"] else ""
        yield f"On held-out data, a homogeneous field at {fit['frequency']:g} Hz has R² {fit['r2_before']:.2f}{mended}."
    faults = sum(bool(channel["fault"]) for channel in value["channels"])
    if faults:
        yield f"Faults on {faults} channels."
    elif value["verdict"] == "ok":
        yield "No wiring fault was found."
    yield from notes(value)
    if value["lines"]:
        yield "\n".join(["\nFor the session file:\n", *value["lines"]])

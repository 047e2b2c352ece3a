"""Results in words and tables. Names from users' files are never read as markup."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

Result = dict[str, Any]
View = Callable[[Result], Iterable[str | Table]]

_MEASURES = {  # heading, and the factor from SI to its unit
    "sensors": ("Sensors", 1),
    "channels": ("Channels", 1),
    "roi_sensitivity": ("ROI sensitivity, fT/nAm", 1e6),
    "effective_rank": ("Effective rank", 1),
    "resolution": ("Resolution", 1),
    "cross_talk": ("Cross-talk, %", 100),
    "target_share": ("Target share, %", 100),
    "leakage_share": ("Leakage share, %", 100),
    "noise_share": ("Noise share, %", 100),
    "statistical_power": ("Relative statistical power, %", 100),
    "rms": ("RMS error, fT", 1e15),
    "rd": ("Relative difference, %", 100),
    "cc": ("Map correlation", 1),
    "one_dipole_error": ("One-dipole error, mm", 1e3),
    "two_dipole_error": ("Two-dipole error, mm", 1e3),
    "noise_amplification": ("Noise amplification", 1),
    "information_capacity": ("Information, bit/sample", 1),
    "moment_uncertainty": ("Moment uncertainty, nAm", 1e9),
    "position_uncertainty": ("Position uncertainty, mm", 1e3),
}


def console(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def result(value: Result, as_json: bool, view: View | str) -> None:
    if as_json:
        print(json.dumps(value, indent=1))
        return
    for part in [view.format(**value)] if isinstance(view, str) else view(value):
        console().print(part, soft_wrap=isinstance(part, str))


@contextmanager
def progress(description: str, total: float) -> Iterator[Callable[[float], None]]:
    terminal = console(stderr=True)
    with Progress(console=terminal, transient=True, disable=not terminal.is_terminal) as bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.advance(task, done)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> Table:
    made = Table(box=box.SIMPLE_HEAD, show_header=any(headings))
    for index, heading in enumerate(headings):
        made.add_column(heading, justify="left" if index < left else "right", overflow="fold")
    for row in rows:
        made.add_row(
            *("-" if cell is None else f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        )
    return made


def _measure(figures: Result, name: str) -> object:
    value = None if figures.get(name) is None else figures[name] * _MEASURES[name][1]
    return round(value) if value and value >= 100 else value


def _notes(value: Result) -> list[str]:
    return [f"Note: {note}" for note in value.get("notes", [])]


def advice(value: Result) -> Iterator[str | Table]:
    yield from (f"{number}. {step}" for number, step in enumerate(value["instructions"], 1))
    before, after = value["before"], value["after"]
    rows = [(f"{name}: correlation with the true current", f"{x:.2f}", f"{after['regions'][name]:.2f}")
            for name, x in before["regions"].items()]  # fmt: skip
    rows.append(("Share of the field explained", f"{before['field']:.0%}", f"{after['field']:.0%}"))
    yield table(["Expected", f"Before ({before['sensors']})", f"After ({after['sensors']})"], rows)
    measure = "mean correlation" if value["goal"] == "regions" else "share of the field"
    if idle := [step["slot"] for step in value["add"] if not step["worth_it"]]:
        yield f"Hardly worth it, each adding under 0.005 to the {measure}: {', '.join(idle)}."
        if not value["refined"]:
            yield "With --refine, the slots are chosen for that very figure."
    if more := value["one_more"]:
        verdict = "is worth it" if more["worth_it"] else "is not worth it"
        yield f"One more sensor {verdict}: at best, in {more['slot']}, it adds {more['gain']:.3f} to the {measure}."
    yield from _notes(value)


def evaluation(value: Result) -> Iterator[str | Table]:
    if arrays := value["arrays"]:
        rows: list[list[object]] = [
            [heading, *(_measure(a, name) for a in arrays)] for name, (heading, _) in _MEASURES.items()
        ]
        regions = dict.fromkeys(name for array in arrays for name in array["regions"])
        rows[2:2] = [[f"{name}: correlation", *(array["regions"].get(name) for array in arrays)] for name in regions]
        yield table(["", *(array["name"] for array in arrays)], rows)
        yield from dict.fromkeys(f"Note: {array['note']}" for array in arrays if "note" in array)
    if curve := value.get("curve"):
        names, points = ("moment_uncertainty", "position_uncertainty"), curve["points"]
        shown = [p for p in points[:-1] if p["sensors"] in (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192)] + points[
            -1:
        ]
        rows = [
            [
                p["sensors"],
                sum(p["regions"].values()) / len(p["regions"]) if p["regions"] else None,
                f"{p['field']:.0%}",
            ]
            + [_measure(p, name) for name in names]
            for p in shown
        ]
        if reference := value.get("reference"):
            rows.append(["Reference", None, None, *(_measure(reference, name) for name in names)])
        yield table(["Sensors", "Correlation", "Field", *(_MEASURES[name][0] for name in names)], rows)
        yield f"{curve['needed']['enough']} sensors by {curve['method']} reach 95% of the full helmet's score."
        for name in names if reference else ():
            count = curve["needed"][name]
            verdict = f"matched by {count} sensors" if count else "not matched"
            yield f"The reference's {name.replace('_', ' ')} is {verdict}."
    yield from _notes(value)


def plan(value: Result) -> Iterator[str]:
    yield f"{len(value['runs'])} runs. Anchors: {', '.join(value['anchors']) or 'none'}."
    for number, run in enumerate(value["runs"], 1):
        yield f"\nRun {number}" + (f" ({run['session']})" if "session" in run else "")
        yield from (f"  {step}" for step in run["instructions"])
    yield from _notes(value)


def inspection(value: Result) -> Iterator[str | Table]:
    def vector(channel: Result, name: str, scale: float, digits: int) -> str | None:
        return " ".join(f"{x * scale:.{digits}f}" for x in channel[name]) if name in channel else None

    facts = {name: x for name, x in value.items() if name not in ("channels", "warnings")}
    if delay := facts.get("group_delay"):
        facts["group_delay"] = (
            f"{delay['seconds'] * 1e3:.1f} ms at {delay['frequency']:.3g} Hz; "
            f"{delay['least'] * 1e3:.1f} to {delay['most'] * 1e3:.1f} ms over the band"
        )
    rows = [
        (
            c["name"],
            c.get("type"),
            c.get("unit"),
            c.get("slot"),
            vector(c, "position", 1e3, 1),
            vector(c, "orientation", 1, 2),
        )
        for c in value["channels"]
    ]
    headings = ["Channel", "Type", "Unit", "Slot", "Position, mm", "Orientation"]
    used = [i for i in range(len(headings)) if not i or any(row[i] for row in rows)]
    yield table([headings[i] for i in used], ([row[i] for i in used] for row in rows), left=sum(i < 4 for i in used))
    yield from (f"{name.replace('_', ' ').capitalize()}: {x}" for name, x in {**facts, "channels": len(rows)}.items())
    yield from (f"Warning: {warning}" for warning in value["warnings"])


def wiring(value: Result) -> Iterator[str | Table]:
    words = {
        "reversed": "reversed",
        "gain": "gain of {gain}",
        "slot": "seems to sit in {likely_slot}",
        "misfit": "fits the room's field poorly",
        "unusable": "flat, saturated, missing or marked",
    }
    rows = [(c["name"], c["slot"], words.get(c["fault"], "").format(**c), c["noise"]) for c in value["channels"]]
    yield table(["Channel", "Slot", "Fault", "Noise, fT/√Hz"], rows, left=3)
    if fit := value["fit"]:
        mended = f", and {fit['r2_after']:.2f} with the lines below" if value["lines"] else ""
        yield f"The homogeneous fit at {fit['frequency']:g} Hz has R² {fit['r2_before']:.2f}{mended}."
    faults = sum(bool(channel["fault"]) for channel in value["channels"])
    yield from {"ok": ["No wiring fault was found."], "faults": [f"Faults on {faults} channels."]}.get(
        value["verdict"], []
    )
    yield from _notes(value)
    if value["lines"]:
        yield "\n".join(["\nFor the session file:\n", *value["lines"]])


def findings(value: Result) -> Iterator[str]:
    yield from (f"{x['level'].upper():5} {x['check']}: {x['message']}" for x in value["findings"])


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

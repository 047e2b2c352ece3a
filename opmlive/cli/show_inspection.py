"""What `inspect` and `check` found, in words and tables."""

from collections.abc import Iterator

from rich.table import Table

from opmlive.cli.show import Result, notes, table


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
    yield from notes(value)
    if value["lines"]:
        yield "\n".join(["\nFor the session file:\n", *value["lines"]])

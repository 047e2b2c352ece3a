"""`opmlive inspect`: what opmlive understands of a file."""

from pathlib import Path
from typing import Any

import numpy as np

from opmlive.core.errors import OpmliveError
from opmlive.core.helmet import Helmet
from opmlive.core.names import key
from opmlive.files import slotmap
from opmlive.files.helmets import is_fif, read_helmet
from opmlive.files.model import read_model
from opmlive.files.recordings import Recording, implausible_values, is_recording, open_recording
from opmlive.files.text import find_header, read_rows
from opmlive.session.schema import load_session
from opmlive.session.setup import Setup


def inspect(path: Path) -> dict[str, Any]:
    suffix = path.suffix.lower()
    if suffix == ".toml":
        return _session(Setup.offline(load_session(path)))
    if suffix == ".npz":
        return {"kind": "model", "channels": [{"name": name} for name in read_model(path)[0]], "warnings": []}
    if is_recording(path):
        try:
            return _recording(open_recording(path))
        except OpmliveError:
            if not (is_fif(path) and _is_helmet(path)):  # a FIF may hold geometry and no samples
                raise
    elif suffix != ".mat" and _is_map(path):
        channels = [{"name": sensor, "slot": slot} for sensor, slot in slotmap.read_slot_map(path).items()]
        slots = [key(channel["slot"]) for channel in channels]
        twice = dict.fromkeys(c["slot"] for c, slot in zip(channels, slots, strict=True) if slots.count(slot) > 1)
        return {"kind": "map", "channels": channels, "warnings": [f"Slot {s} holds several sensors." for s in twice]}
    helmet = read_helmet(path)
    channels = [{"name": name, **_place(helmet, row)} for row, name in enumerate(helmet.names)]
    facts = {"slots": len(helmet.rows), "has_head_transform": helmet.to_head is not None}
    return {"kind": "helmet", **facts, "channels": channels, "warnings": list(helmet.notes)}


def _is_helmet(path: Path) -> bool:
    try:
        return bool(read_helmet(path))
    except OpmliveError:
        return False


def _is_map(path: Path) -> bool:
    rows = read_rows(path, "a helmet table or a slot map")
    named = find_header(rows, slotmap.COLUMNS, list(slotmap.COLUMNS))[0] >= 0
    return not _is_helmet(path) if named else max(len(row.cells) for row in rows) == 2


def _place(helmet: Helmet, row: int) -> dict[str, Any]:
    return {
        "slot": helmet.slots[row],
        **({"axis": helmet.axes[row]} if helmet.axes[row] else {}),
        "position": helmet.positions[row].round(9).tolist(),
        "orientation": helmet.orientations[row].round(9).tolist(),
    }


def _recording(recording: Recording) -> dict[str, Any]:
    info, channels = recording.info, []
    first = np.nan_to_num(next(recording.chunks()).data, posinf=0, neginf=0)
    for channel, size in zip(info.channels, np.abs(first).max(axis=0), strict=True):
        entry = {"name": channel.name, "type": channel.kind, "unit": channel.unit, "peak": float(f"{size:.6g}")}
        entry |= {name: value for name in ("sensor", "axis", "bad") if (value := getattr(channel, name))}
        row = info.helmet_row(channel)
        channels.append(entry | (_place(info.helmet, row) if info.helmet and row is not None else {}))
    return {
        "kind": "recording",
        "format": recording.format,
        "sfreq": info.sfreq,
        "samples": recording.samples,
        **({"conditions": list(recording.conditions)} if recording.conditions else {}),
        "applied_projectors": len(info.projectors.vectors) if info.projectors else 0,
        "channels": channels,
        "warnings": recording.notes + implausible_values(recording),
    }


def _session(setup: Setup) -> dict[str, Any]:
    from opmlive.operators.filters import design, group_delay

    session, helmet, clean = setup.session, setup.geometry.helmet, setup.tables.clean
    warnings = setup.geometry.notes
    if setup.source:
        array = setup.sensors.bind(setup.source)
        rows, warnings = dict(zip((c.name for c in array.channels), array.rows, strict=True)), [*warnings, *array.notes]
    else:
        rows = {helmet.names[row]: row for slot in setup.sensors.slots.values() for row in setup.sensors.rows(slot)}
    sensors = {slot: sensor for sensor, slot in setup.sensors.slots.items()}
    _ = (
        setup.sensors.pinned,
        setup.sensors.failed,
        setup.sensors.own_noise,
        setup.priors.covariance,
    )  # each checks its keys
    setup.tables.clean.check_order(len(rows))
    known = setup.source.sfreq if setup.source else getattr(session.source, "sfreq", None)
    sfreq = known or max(1000.0, 4 * max([0, *clean.band, *clean.notch]))  # the delay hardly depends on the rate
    return {
        "kind": "session",
        "name": session.name,
        "driver": session.driver.__name__.lower(),
        **({"sfreq": known} if known else {}),
        "slots": len(helmet.rows),
        "sensors": len(setup.sensors.slots),
        "regions": dict(
            zip(setup.geometry.regions.names, setup.geometry.regions.members.sum(axis=1).tolist(), strict=True)
        ),
        "hfc_order": clean.hfc_order,
        "band": clean.band,
        "group_delay": group_delay(design(clean.band, clean.notch, sfreq), clean.band, sfreq),
        "zeromq_port": session.endpoints.first_port,
        "channels": [{"name": n, "sensor": sensors.get(helmet.slots[r]), **_place(helmet, r)} for n, r in rows.items()],
        "warnings": warnings,
    }

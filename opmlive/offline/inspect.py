"""`opmlive inspect`: what opmlive understands of a file."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError
from opmlive.core.helmet import Helmet
from opmlive.core.names import key
from opmlive.files.events import count_events, read_events
from opmlive.files.helmet_table import is_helmet_table
from opmlive.files.helmets import read_helmet
from opmlive.files.landmarks import is_sensor_transform, read_landmarks
from opmlive.files.model import read_model
from opmlive.files.output import claim, write_text
from opmlive.files.points import MAX_BYTES, has_landmarks, names_only_landmarks
from opmlive.files.recordings import Recording, is_recording, open_recording
from opmlive.files.scan import is_depth_table, is_scan, read_depths, read_scan
from opmlive.files.slotmap import is_headed_map, read_slot_map
from opmlive.files.text import Row, number, read_rows
from opmlive.files.transforms import is_fif, read_transform
from opmlive.geometry.geometry import Geometry
from opmlive.geometry.head import Anatomy
from opmlive.session.schema import load_session
from opmlive.session.setup import Setup

Result = dict[str, Any]


def inspect(path: Path, report: Path | None = None) -> Result:
    """The result of `opmlive inspect --json`. `report` is where to write a page on the head in the helmet."""
    if report:
        _claim_report(report, path)
    kind = _kind(path)
    if kind == "session":
        setup = Setup.offline(load_session(path))
        result = _session(setup)
        if report:
            _write_report(report, setup.session.name, setup.geometry, set(setup.sensors.slots.values()), result)
        return result

    helmet = None
    if kind == "recording":
        result, helmet = _recording_or_geometry(path)
    elif kind == "helmet":
        helmet = read_helmet(path)
        result = _helmet(helmet)
    else:
        readers = {"model": _model, "map": _map, "landmarks": _landmarks, "transform": _transform}
        result = (readers | {"scan": _scan, "depths": _depths})[kind](path)
    if report:
        if helmet is None:
            raise OpmliveError(f"--report: {path} holds no helmet to show a head in. Give the session file.")
        filled = {channel.get("slot") for channel in result["channels"]} if result["kind"] == "recording" else set()
        _write_report(report, path.name, Geometry(helmet, Anatomy()), filled, result)
    return result


def _kind(path: Path) -> str:
    by_suffix = {".toml": "session", ".npz": "model", ".mat": "helmet", ".npy": "transform"}
    by_suffix |= dict.fromkeys((".xyz", ".fcsv", ".pp", ".hpts", ".json"), "landmarks")
    if path.suffix.lower() in by_suffix:
        return by_suffix[path.suffix.lower()]
    if is_recording(path):
        return "recording"
    if is_sensor_transform(path):
        return "transform"
    rows = read_rows(path, "a helmet, a slot map, landmarks or a transform", _is_known, 200, MAX_BYTES, peek=True)
    numbers = [sum(bool(cell) and number(cell.strip("[],; ")) is not None for cell in row.cells) for row in rows]
    if (has_landmarks(rows) and max(numbers) < 6) or names_only_landmarks(rows):
        return "landmarks"
    if is_scan(rows) or is_depth_table(rows):
        return "scan" if is_scan(rows) else "depths"
    if is_headed_map(rows):
        return "helmet" if _is_helmet(path) else "map"
    if len(rows) < 10 and numbers.count(4) >= 3 and max(numbers) == 4:
        return "transform"
    if max(numbers) in (3, 4):
        return "landmarks"
    return "helmet" if is_helmet_table(rows) or max(numbers) > 4 else "map"


def _is_known(rows: list[Row]) -> bool:
    return any(is_kind(rows) for is_kind in (is_headed_map, is_helmet_table, has_landmarks, is_scan, is_depth_table))


def _is_helmet(path: Path) -> bool:
    try:
        return bool(read_helmet(path))
    except OpmliveError:
        return False


def _recording_or_geometry(path: Path) -> tuple[Result, Helmet | None]:
    """A FIF may hold a helmet or a transform, and no samples."""
    if is_fif(path) and "trans" in path.name.lower() and path.is_file() and path.stat().st_size < 2000:
        return _transform(path), None
    try:
        recording = open_recording(path)
    except OpmliveError as error:
        if not (is_fif(path) and _is_helmet(path)):
            raise
        helmet = read_helmet(path)
        if "holds no samples" not in str(error):
            helmet = replace(helmet, notes=(*helmet.notes, f"Only its sensors are shown. {error}"))
        return _helmet(helmet), helmet
    return _recording(recording), recording.info.helmet


def _model(path: Path) -> Result:
    return {"kind": "model", "channels": [{"name": name} for name in read_model(path)[0]], "warnings": []}


def _map(path: Path) -> Result:
    slots = read_slot_map(path)
    counts = Counter(map(key, slots.values()))
    doubled = dict.fromkeys(slot for slot in slots.values() if counts[key(slot)] > 1)
    warnings = [f"Slot {slot} holds several sensors." for slot in doubled]
    return {
        "kind": "map",
        "channels": [{"name": sensor, "slot": slot} for sensor, slot in slots.items()],
        "warnings": warnings if slots else ["No row has both a sensor and a slot."],
    }


def _scan(path: Path) -> Result:
    scan = read_scan(path)
    helmet = scan.helmet()
    rows = {sensor: helmet.row(slot, "z") if slot in helmet.rows else None for sensor, slot in scan.slots.items()}
    channels = [{"name": sensor, **_place(helmet, row)} for sensor, row in rows.items() if row is not None]
    if scan.frames is None:
        channels = [{name: fact for name, fact in channel.items() if name != "orientation"} for channel in channels]
    return {"kind": "scan", "channels": channels, "warnings": [*helmet.notes, *scan.notes]}


def _depths(path: Path) -> Result:
    channels = [{"name": slot, "depth": round(depth, 6)} for slot, depth in read_depths(path).items()]
    return {"kind": "depths", "channels": channels, "warnings": []}


def _landmarks(path: Path) -> Result:
    measured = read_landmarks(path, None)
    positions = zip(("nasion", "lpa", "rpa"), _rounded(measured.landmarks), strict=True)
    return {
        "kind": "landmarks",
        "head_shape_points": len(measured.shape),
        "channels": [{"name": name, "position": position} for name, position in positions],
        "warnings": measured.notes,
    }


def _transform(path: Path) -> Result:
    matrix, note = read_transform(path, None)
    return {"kind": "transform", "helmet_to_head": _rounded(matrix), "channels": [], "warnings": [note]}


def _helmet(helmet: Helmet) -> Result:
    return {
        "kind": "helmet",
        "slots": len(helmet.rows),
        "has_head_transform": helmet.to_head is not None,
        "helmet_to_head": _rounded(helmet.to_head),
        "channels": [{"name": name, **_place(helmet, row)} for row, name in enumerate(helmet.names)],
        "warnings": list(helmet.notes),
    }


def _rounded(values: Floats | None) -> Any:
    return None if values is None else (np.round(values, 9) + 0.0).tolist()


def _place(helmet: Helmet, row: int) -> Result:
    return {
        "slot": helmet.slots[row],
        **({"axis": helmet.axes[row]} if helmet.axes[row] else {}),
        "position": _rounded(helmet.positions[row]),
        "orientation": _rounded(helmet.orientations[row]),
    }


def _recording(recording: Recording) -> Result:
    info, channels = recording.info, []
    first = np.nan_to_num(next(recording.chunks()).data, posinf=0, neginf=0)
    for channel, peak in zip(info.channels, np.abs(first).max(axis=0), strict=True):
        entry = {"name": channel.name, "type": channel.kind, "unit": channel.unit, "peak": float(f"{peak:.6g}")}
        if_known = {"sensor": channel.sensor, "axis": channel.axis, "bad": channel.bad}
        entry |= {name: value for name, value in if_known.items() if value}
        row = info.helmet_row(channel)
        channels.append(entry | (_place(info.helmet, row) if info.helmet and row is not None else {}))
    events = read_events(recording)
    return {
        "kind": "recording",
        "format": recording.format,
        "sfreq": info.sfreq,
        "samples": recording.samples,
        **({"conditions": list(recording.conditions)} if recording.conditions else {}),
        "applied_projectors": len(info.projectors.vectors) if info.projectors else 0,
        "helmet_to_head": _rounded(info.helmet.to_head) if info.helmet else None,
        "events": count_events(series for series in events if series.is_trigger),
        "markers": count_events(series for series in events if not series.is_trigger),
        "bad_spans": dict(Counter(span.cause for span in recording.bad_spans())),
        "channels": channels,
        "warnings": recording.warnings() + recording.marker_warnings(),
    }


def _session(setup: Setup) -> Result:
    # SciPy loads slowly, and only a session needs it.
    from opmlive.chain.bands.accuracy import band_accuracy
    from opmlive.chain.bands.stream import check_bands
    from opmlive.geometry.view import head_view
    from opmlive.operators.filters import design, group_delay

    session, geometry, sensors = setup.session, setup.geometry, setup.sensors
    helmet, regions, clean = geometry.helmet, geometry.regions, setup.tables.clean
    warnings = geometry.notes
    if setup.source:
        array = sensors.bind(setup.source)
        rows = {channel.name: row for channel, row in zip(array.channels, array.rows, strict=True)}
        warnings += array.notes
    else:
        rows = {helmet.names[row]: row for slot in sensors.slots.values() for row in sensors.rows(slot)}
        warnings += sensors.notes
    sensor_in = {slot: sensor for sensor, slot in sensors.slots.items()}
    known_rate = setup.source.sfreq if setup.source else getattr(session.source, "sfreq", None)
    sfreq = known_rate or max(1000.0, 4 * max([0, *clean.band, *clean.notch]))  # the delay hardly depends on it

    # Refuse what `run` would.
    sensors.check_names()
    clean.check_order(len(rows))
    check_bands(setup.tables.bands, len(regions), known_rate)
    _ = setup.priors

    view = head_view(geometry)
    shown = ("method", "measured", "placed_by", "scale", "landmarks", "shape_residual", "tie_residual")
    return {
        "kind": "session",
        "name": session.name,
        "driver": session.driver.__name__.lower(),
        **({"sfreq": known_rate} if known_rate else {}),
        "slots": len(helmet.rows),
        "sensors": len(sensors.slots),
        "regions": dict(zip(regions.names, regions.members.sum(axis=1).tolist(), strict=True)),
        "hfc_order": clean.hfc_order,
        "band": clean.band,
        "group_delay": group_delay(design(clean.band, clean.notch, sfreq), clean.band, sfreq),
        "bands": band_accuracy(setup.tables.bands, known_rate),
        "zeromq_port": session.endpoints.first_port,
        "helmet_to_head": _rounded(geometry.placed_helmet.to_head),
        "head": {name: view[name] for name in shown},
        "channels": [
            {
                "name": name,
                "sensor": sensor_in.get(helmet.slots[row]),
                **_place(helmet, row),
                "from_scalp": view["distances"][helmet.slots[row]],
                **({"depth": view["depths"][helmet.slots[row]]} if helmet.slots[row] in view["depths"] else {}),
            }
            for name, row in rows.items()
        ],
        "warnings": list(dict.fromkeys([*warnings, *view["warnings"]])),
    }


def _claim_report(report: Path, inspected: Path) -> None:
    if report.suffix.lower() not in (".html", ".htm"):
        raise OpmliveError(f"--report: {report} should end in .html.")
    claim(report, True, [inspected])


def _write_report(report: Path, title: str, geometry: Geometry, filled: set[str], result: Result) -> None:
    from opmlive.geometry.view import head_view  # SciPy loads slowly
    from opmlive.offline.head_report import head_report

    notes = dict.fromkeys([*result["warnings"], *geometry.notes])
    page = head_report(title, head_view(geometry), _rounded(geometry.head.to_head), filled, notes)
    write_text(report, page)
    result["report"] = str(report)

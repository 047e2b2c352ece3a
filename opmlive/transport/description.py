"""Stream descriptions: the XML that LSL streams and XDF files share, in the form that mne-lsl reads."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel, Kind, Projectors, SourceInfo
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.helmet import MAX_CHANNELS, POINT_COIL, Digitisation, Helmet, PlacedBy
from opmlive.core.names import key, split_axis
from opmlive.core.stream import Stream
from opmlive.core.units import tesla_per
from opmlive.core.version import VERSION as RELEASE
from opmlive.geometry.helmet import make_helmet

VERSION = 1
_LOC = [f"{vector}{axis}" for vector in ("R0", "Ex", "Ey", "Ez") for axis in "xyz"]
_FIFF_KINDS = {"mag": 1, "stim": 3, "misc": 502}
_FIFF_FIELD_PROJECTOR = 1
_MOST_NULL_VECTORS = 32  # of the field; hundreds would take megabytes, and its rank is told in any case
_TRIGGER_TYPES = re.compile(r"stim(ulus|uli)?|sti|trg|trig(gers?)?|markers?|events?|ttl")
_MAGNETOMETER_TYPES = re.compile(r"(opm|meg|mag(netometers?|netic(field)?)?)+")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def add_fields(parent: Element, fields: Mapping[str, object]) -> Element:
    for name, value in fields.items():
        if isinstance(value, Mapping):
            add_fields(SubElement(parent, name), value)
        else:
            SubElement(parent, name).text = _NOT_XML.sub("\ufffd", str(value))
    return parent


def _numbers(values: Floats) -> str:
    return " ".join(map(repr, np.ravel(values).tolist()))


def describe(stream: Stream) -> Element:
    info, helmet = stream.info, stream.info.helmet
    desc = Element("desc")
    channels = SubElement(desc, "channels")
    for channel in info.channels:
        fields: dict[str, object] = {
            "label": channel.name,
            "type": channel.kind,
            "unit": channel.unit or "none",
            "kind": _FIFF_KINDS[channel.kind],
            "coil_type": POINT_COIL if channel.kind == "mag" else 0,
            "coord_frame": int(channel.kind == "mag"),  # 1 is the device's frame
            "range_cal": 1.0,
        }
        fields |= {name: value for name in ("sensor", "axis", "slot") if (value := getattr(channel, name))}
        if helmet and (row := info.helmet_row(channel)) is not None:
            loc = np.r_[helmet.positions[row], helmet.frames[row].ravel()].tolist()
            fields |= {"coil_type": int(helmet.coils[row]), "loc": dict(zip(_LOC, loc, strict=True))}
            if helmet.slots[row] in helmet.measured | helmet.estimated:
                fields["place"] = "measured" if helmet.slots[row] in helmet.measured else "estimated"
        if np.isfinite(channel.limit):
            fields["limit"] = channel.limit
        if channel.bad:
            fields["bad"] = "true"
        add_fields(SubElement(channels, "channel"), {**fields, **stream.per_channel.get(channel.name, {})})
    ours: dict[str, object] = {"format": VERSION, "version": RELEASE}
    if helmet and helmet.to_head is not None:
        ours["helmet_to_head"] = _numbers(helmet.to_head)
        ours["placed_by"] = helmet.placed_by
    if helmet and helmet.digitisation:
        ours["digitisation"] = _points(helmet.digitisation)
    if helmet and helmet.head_coils and helmet.head_coils is not helmet.digitisation:
        ours["head_coils"] = _points(helmet.head_coils)
    if helmet and helmet.coil_lines:
        ours["coil_lines"] = _numbers(np.array(helmet.coil_lines))
    null_space = stream.null_space
    if projectors := null_space if null_space and len(null_space.vectors) <= _MOST_NULL_VECTORS else info.projectors:
        _add_projectors(desc, projectors)
        ours["applied_projectors"] = {"names": "\n".join(projectors.names), "vectors": _numbers(projectors.vectors)}
    # Without this, pyxdf fits one line to the timestamps, and so spreads a short gap over the whole run.
    add_fields(desc, {"synchronization": {"can_drop_samples": "true"}})
    facts = dict(stream.facts)
    if filters := facts.pop("filters", None):
        add_fields(desc, {"filters": filters})
    return add_fields(desc, {"opmlive": ours | facts})


def _points(digitisation: Digitisation) -> dict[str, str]:
    points = {"landmarks": _numbers(digitisation.landmarks), "shape": _numbers(digitisation.shape)}
    return points | ({"coils": _numbers(digitisation.coils)} if len(digitisation.coils) else {})


def _add_projectors(desc: Element, projectors: Projectors) -> None:
    """As mne-lsl reads them. Its form cannot say that they were applied, but applying them again changes nothing."""
    parent = SubElement(desc, "projectors")
    for number, vector in enumerate(projectors.vectors.tolist(), 1):
        fields = {"desc": f"opmlive {number}", "kind": _FIFF_FIELD_PROJECTOR, "active": "true"}
        data = SubElement(add_fields(SubElement(parent, "projector"), fields), "data")
        for name, value in zip(projectors.names, vector, strict=True):
            add_fields(SubElement(data, "channel"), {"label": name, "data": value})


def _header(name: str, content: str, channels: int, sfreq: float, value_format: str) -> Element:
    fields = {"name": name, "type": content, "channel_count": channels, "nominal_srate": sfreq}
    return add_fields(Element("info"), {**fields, "channel_format": value_format, "source_id": name})


def header(name: str, stream: Stream) -> Element:
    """The whole <info> element of a stream of samples, as `parse` takes it."""
    element = _header(name, "MEG", len(stream.info.channels), stream.info.sfreq, "float32")
    element.append(describe(stream))
    return element


def marker_header(name: str, channels: int) -> Element:
    return _header(name, "Markers", channels, 0, "string")


def _text(node: Element, *paths: str) -> str:
    return next((text for path in paths if (text := (node.findtext(path) or "").strip())), "")


def _number(node: Element, path: str, default: float) -> float:
    try:
        return float(_text(node, path).replace(",", "."))
    except ValueError:
        return default


def _array(node: Element, path: str) -> Floats:
    return np.array(_text(node, path).split(), dtype=float)


def parse(header: Element, unit: str | None = None, force_unit: bool = False) -> tuple[SourceInfo, Floats, list[str]]:
    """A stream's channels, the factors that take its values to SI units, and notes.

    `unit` stands in for magnetometers whose own unit is missing or unknown, and with `force_unit` for all of them.
    """
    name, nodes = _text(header, "name"), _channel_nodes(header)
    ours = header.find("desc/opmlive") is not None
    notes: list[str] = []
    labels = _labels(nodes, notes)
    kinds = _kinds(nodes, unit, notes)
    scales = _scales(nodes, kinds, unit, force_unit)
    unknown = [index for index, scale in enumerate(scales) if not scale]
    if unknown:
        stated = _text(nodes[unknown[0]], "unit") or "no stated unit"
        problem = f"Stream {name!r}: {listing(labels[i] for i in unknown)} came in {stated}, not a unit of field."
        remedy = 'If you know the unit, set it under [source], for example unit = "pT".'
        if len(unknown) == kinds.count("mag"):
            raise OpmliveError(f"{problem} {remedy}")
        notes.append(f"{problem} Left out of processing. {remedy}")
        for index in unknown:
            kinds[index], scales[index] = "misc", 1.0
    if unit and any(kind == "mag" and scale != tesla_per(unit) for kind, scale in zip(kinds, scales, strict=True)):
        notes.append(f"Stream {name!r} states its own unit. For {unit} to hold, set force_unit = true under [source].")

    channels = [_channel(*parts, ours) for parts in zip(nodes, labels, kinds, strict=True)]
    channels, helmet = _place(channels, nodes, _array(header, "desc/opmlive/helmet_to_head"), notes)
    helmet = _with_head(helmet, header)
    sfreq = float(_text(header, "nominal_srate"))
    return SourceInfo(tuple(channels), sfreq, helmet or None, _projectors(header)), np.array(scales), notes


def _with_head(helmet: Helmet, header: Element) -> Helmet:
    """The helmet with the digitised points, and with what its transform comes from."""

    def points(name: str) -> Digitisation | None:
        parts = (_array(header, f"desc/opmlive/{name}/{part}") for part in ("landmarks", "shape", "coils"))
        landmarks, shape, coils = (part.reshape(-1, 3) for part in parts)
        return Digitisation(landmarks.reshape(3, 3), shape, coils=coils) if landmarks.size else None

    digitisation, stated = points("digitisation"), _text(header, "desc/opmlive/placed_by")
    coils = points("head_coils") or (digitisation if digitisation and len(digitisation.coils) else None)
    is_builtins = not digitisation and helmet.to_head is not None and (helmet.to_head == np.eye(4)).all()
    unstated = "assumed" if is_builtins else "transform"  # as releases up to 0.2.0 leave it
    placed_by: Any = stated if stated in get_args(PlacedBy) else unstated
    lines = tuple(_array(header, "desc/opmlive/coil_lines").tolist())
    return replace(helmet, placed_by=placed_by, digitisation=digitisation, head_coils=coils, coil_lines=lines)


def _channel_nodes(header: Element) -> list[Element]:
    name, count = _text(header, "name"), int(_text(header, "channel_count"))
    nodes = header.findall("desc/channels/channel")
    if count > MAX_CHANNELS:
        raise OpmliveError(f"Stream {name!r} has {count} channels; opmlive takes up to {MAX_CHANNELS}.")
    if nodes and len(nodes) != count:
        raise OpmliveError(f"Stream {name!r} has {count} channels but describes {len(nodes)}. Mend its sender.")
    if int(_text(header, "desc/opmlive/format") or VERSION) > VERSION:
        raise OpmliveError(f"Stream {name!r} comes from a newer opmlive. Upgrade this one.")
    return nodes or [Element("channel")] * count


def _labels(nodes: list[Element], notes: list[str]) -> list[str]:
    """Each channel's name. Repeats of a label get a number, as in AUX, AUX#2."""
    given = [_text(node, "label", "name") or f"ch{index}" for index, node in enumerate(nodes, 1)]
    taken, seen, labels, renamed = set(given), set(), [], []
    for label in given:
        unique, number = label, 1
        while label in seen and unique in taken:
            number += 1
            unique = f"{label}#{number}"
        if unique != label:
            renamed.append(unique)
        seen.add(label)
        taken.add(unique)
        labels.append(unique)
    if renamed:
        notes.append(f"Some channels repeat an earlier label, and were renamed: {listing(renamed)}.")
    return labels


def _kinds(nodes: list[Element], unit: str | None, notes: list[str]) -> list[Kind]:
    """What each channel is: by its type, or if no type names a magnetometer, by its unit."""
    kinds = [_declared_kind(node, unit) for node in nodes]
    if "mag" in kinds:
        return kinds
    others = [index for index, kind in enumerate(kinds) if kind == "misc"]
    # Senders often leave the type, and even the unit, at a default that was meant for EEG.
    fields = [index for index in others if tesla_per(_text(nodes[index], "unit"))] or (others if unit else [])
    for index in fields:
        kinds[index] = "mag"
    if fields:
        types = listing(dict.fromkeys(_text(nodes[index], "type") for index in fields))
        notes.append(f"No channel has the type MEG, so {len(fields)} of type {types} are taken for magnetometers.")
    return kinds


def _declared_kind(node: Element, unit: str | None) -> Kind:
    label = _text(node, "label", "name")
    declared = re.sub(r"[\W_]", "", _text(node, "type").lower())
    if re.fullmatch(r"\d+:00:0+", label) or _TRIGGER_TYPES.fullmatch(declared):  # the first is FieldLine's ADC
        return "stim"
    if declared:
        return "mag" if _MAGNETOMETER_TYPES.fullmatch(declared) else "misc"
    if re.match(r"sti\b|sti\d|trig", label, re.IGNORECASE):
        return "stim"
    return "mag" if tesla_per(_text(node, "unit") or unit or "") else "misc"


def _scales(nodes: list[Element], kinds: list[Kind], unit: str | None, force_unit: bool) -> list[float]:
    """Tesla per value for each magnetometer, or 0 where that is unknown, and 1 for the other channels."""
    given = tesla_per(unit or "") or 0.0
    scales = []
    for node, kind in zip(nodes, kinds, strict=True):
        stated = _text(node, "unit")
        if kind != "mag":
            scales.append(1.0)
        elif force_unit:
            scales.append(given)
        elif re.fullmatch(r"-?\d{1,2}", stated):  # mne-lsl writes the power of ten in place of a unit
            scales.append(10.0 ** int(stated))
        else:
            scales.append(tesla_per(stated) or given)
    return scales


def _channel(node: Element, label: str, kind: Kind, ours: bool) -> Channel:
    unit = "T" if kind == "mag" else _text(node, "unit").replace("none", "")
    sensor, axis, slot = (_text(node, part) if ours else "" for part in ("sensor", "axis", "slot"))
    return Channel(label, kind, unit, sensor, axis, slot, _number(node, "limit", np.inf), _text(node, "bad") == "true")


def _place(
    channels: list[Channel], nodes: list[Element], to_head: Floats, notes: list[str]
) -> tuple[list[Channel], Helmet]:
    """The channels, with a slot for each magnetometer that has a position, and those positions as a helmet."""
    channels = list(channels)
    placed, locations, coils, taken, doubled = [], [], [], set(), []
    for index, (channel, node) in enumerate(zip(channels, nodes, strict=True)):
        location = [_number(node, f"loc/{part}", np.nan) for part in _LOC]
        if channel.kind != "mag" or not np.isfinite(location[:3]).all():
            continue
        slot = channel.slot or split_axis(channel.name)[0]
        place = key(slot), channel.axis or "z"
        if place in taken:
            doubled.append(channel.name)
            continue
        taken.add(place)
        channels[index] = replace(channel, slot=slot)
        placed.append(channels[index])
        locations.append(location)
        coil = re.match(r"\d{1,9}", _text(node, "coil_type"))  # MNE may append the coil's name
        coils.append(int(coil[0]) if coil else POINT_COIL)
    if doubled:
        notes.append(f"The positions of {listing(doubled)} were left out: earlier channels have their slots and axes.")
    vectors = np.reshape(locations, (-1, 4, 3))
    helmet = make_helmet(
        [channel.name for channel in placed],
        vectors[:, 0],
        vectors[:, 1:],
        coils=coils,
        to_head=to_head.reshape(4, 4) if to_head.size else None,
        slots=[(channel.slot, channel.axis) for channel in placed],
    )
    notes += helmet.notes
    known = [(channel.slot, _text(node, "place")) for channel, node in zip(channels, nodes, strict=True)]
    measured, estimated = (frozenset(slot for slot, how in known if how == kind) for kind in ("measured", "estimated"))
    return channels, replace(helmet, measured=measured, estimated=estimated)


def _projectors(header: Element) -> Projectors | None:
    names = _text(header, "desc/opmlive/applied_projectors/names")
    if not names:
        return None
    columns = tuple(names.split("\n"))
    values = _array(header, "desc/opmlive/applied_projectors/vectors")
    return Projectors(columns, values.reshape(-1, len(columns)))

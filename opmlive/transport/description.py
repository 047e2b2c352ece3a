"""Stream descriptions: the XML that LSL streams and XDF files share, in the form that mne-lsl reads."""

import re
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from opmlive import __version__
from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel, Kind, Projectors, SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.helmet import POINT_COIL
from opmlive.core.names import split_axis
from opmlive.core.stream import Stream
from opmlive.core.units import tesla_per
from opmlive.geometry.helmet import make_helmet

VERSION = 1
_LOC = [f"{vector}{axis}" for vector in ("R0", "Ex", "Ey", "Ez") for axis in "xyz"]
_FIFF_KINDS = {"mag": 1, "stim": 3, "misc": 502}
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
        if np.isfinite(channel.limit):
            fields["limit"] = channel.limit
        if channel.bad:
            fields["bad"] = "true"
        add_fields(SubElement(channels, "channel"), {**fields, **stream.per_channel.get(channel.name, {})})
    ours: dict[str, object] = {"format": VERSION, "version": __version__}
    if helmet and helmet.to_head is not None:
        ours["helmet_to_head"] = _numbers(helmet.to_head)
    if info.projectors:
        ours["applied_projectors"] = {
            "names": "\n".join(info.projectors.names),
            "vectors": _numbers(info.projectors.vectors),
        }
    facts = dict(stream.facts)
    if filters := facts.pop("filters", None):
        add_fields(desc, {"filters": filters})
    return add_fields(desc, {"opmlive": ours | facts})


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


def _kind(label: str, declared: str, unit: str, default_unit: str | None) -> Kind:
    if re.fullmatch(r"\d+:00:0+", label) or declared in ("stim", "trig", "trigger", "triggers", "marker", "markers"):
        return "stim"
    if declared in ("mag", "meg", "megmag", "opm", "magnetometer"):
        return "mag"
    if re.match(r"sti\b|sti\d|trig", label, re.IGNORECASE) and not declared:
        return "stim"
    return "mag" if not declared and tesla_per(unit or default_unit or "") else "misc"


def parse(header: Element, unit: str | None = None) -> tuple[SourceInfo, Floats, list[str]]:
    """A stream's channels, the factors that take its values to SI units, and notes.

    `unit` stands in for magnetometers whose own unit is missing or unknown.
    """
    name, count = _text(header, "name"), int(_text(header, "channel_count"))
    nodes = header.findall("desc/channels/channel")
    if nodes and len(nodes) != count:
        raise OpmliveError(f"Stream {name!r} has {count} channels but describes {len(nodes)}. Mend its sender.")
    if int(_text(header, "desc/opmlive/format") or VERSION) > VERSION:
        raise OpmliveError(f"Stream {name!r} comes from a newer opmlive. Upgrade this one.")
    ours = header.find("desc/opmlive") is not None
    channels, scales, placed, loc, coils = [], [], [], [], []
    for index, node in enumerate(nodes or [Element("channel")] * count, 1):
        label, own_unit = _text(node, "label", "name") or f"ch{index}", _text(node, "unit")
        kind = _kind(label, _text(node, "type").lower(), own_unit, unit)
        scale = 1.0
        if kind == "mag":
            # mne-lsl writes the power of ten in place of a unit.
            power = 10.0 ** int(own_unit) if re.fullmatch(r"-?\d{1,2}", own_unit) else None
            scale = tesla_per(own_unit) or power or tesla_per(unit or "") or 0.0
            if not scale:
                raise OpmliveError(
                    f"Stream {name!r}: channel {label} is in {own_unit or 'no stated unit'}, not a unit of field. "
                    'If you know its unit, set it under [source], for example unit = "pT".'
                )
        geometry = [float(_text(node, f"loc/{part}") or "nan") for part in _LOC] if kind == "mag" else []
        slot = _text(node, "slot") if ours else ""
        if geometry and np.isfinite(geometry[:3]).all():
            slot = slot or split_axis(label)[0]
            placed.append(index - 1)
            loc.append(geometry)
            coils.append(int(re.match(r"\d*", _text(node, "coil_type"))[0] or POINT_COIL))  # type: ignore[index]
        own: dict[str, Any] = {part: _text(node, part) for part in ("sensor", "axis")} if ours else {}
        limit, bad = float(_text(node, "limit") or "inf"), _text(node, "bad") == "true"
        shown = "T" if kind == "mag" else own_unit.replace("none", "")
        channels.append(Channel(label, kind, shown, slot=slot, limit=limit, bad=bad, **own))
        scales.append(scale)

    to_head = np.array(_text(header, "desc/opmlive/helmet_to_head").split(), dtype=float)
    vectors = np.reshape(loc, (-1, 4, 3))
    helmet = make_helmet(
        [channels[i].name for i in placed],
        vectors[:, 0],
        vectors[:, 1:],
        coils=coils,
        to_head=to_head.reshape(4, 4) if to_head.size else None,
        slots=[(channels[i].slot, channels[i].axis) for i in placed],
    )
    projectors = None
    if names := _text(header, "desc/opmlive/applied_projectors/names").splitlines():
        values = np.array(_text(header, "desc/opmlive/applied_projectors/vectors").split(), dtype=float)
        projectors = Projectors(tuple(names), values.reshape(-1, len(names)))
    info = SourceInfo(tuple(channels), float(_text(header, "nominal_srate")), helmet or None, projectors)
    return info, np.array(scales), list(helmet.notes)

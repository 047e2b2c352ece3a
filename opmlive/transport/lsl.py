"""LSL outlets and inlets, kept on this machine unless the session says otherwise."""

import json
import re
import socket
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias
from xml.etree.ElementTree import Element, fromstring

import pylsl

from opmlive.core.arrays import Floats
from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.events import Event
from opmlive.core.priority import patient_threads
from opmlive.core.stream import Stream
from opmlive.transport.description import describe
from opmlive.transport.discovery import QueryRelay, confine
from opmlive.transport.lsl_config import SERVICE_PORTS, config_text, own_file

Inlet: TypeAlias = pylsl.StreamInlet
LOST = (pylsl.util.LostError, pylsl.util.TimeoutError)
_BUFFER_BYTES = 64e6  # that a stalled consumer may hold up on one stream before it loses samples
_SAME_CLOCK = 0.002  # s; a smaller offset on this machine is the measurement's own error
_ROLL_CALL = 0.3  # s in which all senders of a name have answered
_CONTROL_CHARACTER = re.compile(r"&#(?!0?9;|10;|13;)(?:[012]?\d|3[01]);")  # liblsl writes these, and XML forbids them


@dataclass
class _Process:
    """What liblsl, and so this module, keeps for the life of a process."""

    configured: bool = False
    scope: str | None = None  # None where a lab's own file applies
    relay: QueryRelay = field(default_factory=QueryRelay)
    layouts: dict[str, list[Hashable]] = field(default_factory=dict)  # that each name has had, in order


_process = _Process()


def machine_config() -> str:
    """The text of an lsl_api.cfg that keeps discovery on this machine."""
    return config_text("machine")


def configure(scope: str) -> None:
    """Set the scope of discovery. liblsl reads its settings once, so this must come before any other use."""
    if _process.configured:
        return
    if own_file() is None:
        pylsl.set_config_content(config_text(scope))
        _process.scope = scope
    _process.configured = True


def _find(key: str, value: str, timeout: float, enough: int) -> list[pylsl.StreamInfo]:
    """The streams that answer, newest first."""
    quoted = "concat('" + value.replace("'", "', \"'\", '") + "', '')"  # XPath has no escapes
    found = pylsl.resolve_bypred(f"{key}={quoted}", minimum=enough, timeout=timeout)
    return sorted(found, key=lambda info: info.created_at(), reverse=True)


def resolve(name: str, timeout: float, field: str = "name") -> pylsl.StreamInfo | None:
    """The first stream of that name to answer."""
    return next(iter(_find(field, name, timeout, enough=1)), None)


class Sender(NamedTuple):
    """A stream that was found, and whether its timestamps are on this machine's clock."""

    info: pylsl.StreamInfo
    shares_clock: bool


def presume(info: pylsl.StreamInfo) -> Sender:
    """By the hostname alone, which takes no time."""
    return Sender(info, info.hostname() == socket.gethostname())


def reconsider(presumed: Sender, warn: Callable[[str], None] | None = None) -> Sender | None:
    """What to subscribe to instead, if anything. It takes up to a second, so subscribe first.

    It compares the clocks. With `warn` it also listens for other streams of the name, and picks the newest.
    """
    name, sender = presumed.info.name(), presumed
    namesakes = _find("name", name, _ROLL_CALL, enough=1000) if warn else []
    if warn and len(namesakes) > 1:
        sources = [f"{info.source_id() or 'one without a source_id'} on {info.hostname()}" for info in namesakes]
        warn(
            f"{len(namesakes)} LSL streams are named {name!r}: {listing(sources)}. The first of these is the newest, "
            "and is taken. Stop or rename the others."
        )
        if namesakes[0].uid() != presumed.info.uid():
            sender = presume(namesakes[0])
    if sender.shares_clock and not _shares_our_clock(sender.info):
        return Sender(sender.info, False)
    return None if sender is presumed else sender


def subscribe(sender: Sender, seconds: int) -> tuple[Inlet, Element]:
    """An inlet that buffers `seconds` and raises when its stream is lost, and the stream's header.

    It gives timestamps on this machine's clock, NumPy arrays, and text as bytes, so that no encoding is an error.
    """
    # Correcting timestamps that are on our clock already would only add noise.
    flags = pylsl.proc_none if sender.shares_clock else pylsl.proc_clocksync
    inlet = pylsl.StreamInlet(sender.info, max_buflen=seconds, recover=False, processing_flags=flags, as_numpy=True)
    header = _header(inlet.info(timeout=5))
    inlet.open_stream(timeout=5)
    if not sender.shares_clock:
        inlet.time_correction(timeout=5)
    return inlet, header


def open_inlet(
    info: pylsl.StreamInfo, seconds: int, warn: Callable[[str], None] | None = None
) -> tuple[Inlet, Element]:
    """`subscribe`, then `reconsider`."""
    presumed = presume(info)
    opened = subscribe(presumed, seconds)
    better = reconsider(presumed, warn)
    return subscribe(better, seconds) if better else opened


def read_header(info: pylsl.StreamInfo) -> Element:
    """A stream's header with its description, without subscribing."""
    return _header(pylsl.StreamInlet(info, max_buflen=1, recover=False).info(timeout=5))


def _shares_our_clock(info: pylsl.StreamInfo) -> bool:
    """Cloned machines and containers share a hostname, but not a clock."""
    probe = pylsl.StreamInlet(info, max_buflen=1, recover=False)  # of its own, because it would keep on measuring
    try:
        return bool(abs(probe.time_correction(timeout=3)) < _SAME_CLOCK)
    except LOST:  # the hostname is all there is to go by
        return True


def _header(info: pylsl.StreamInfo) -> Element:
    try:
        text = info.as_xml()
    except UnicodeDecodeError as error:  # a sender on Windows wrote µT in its code page
        text = error.object.decode("cp1252", errors="replace")
    return fromstring(_CONTROL_CHARACTER.sub("\ufffd", text))


def _open_outlet(info: pylsl.StreamInfo, buffered: int) -> tuple[pylsl.StreamOutlet, int]:
    """An outlet, and the port that its samples leave by."""
    try:
        with patient_threads():
            outlet = pylsl.StreamOutlet(info, max_buffered=buffered)
    except RuntimeError as error:
        raise _no_port(info) from error
    header = _header(outlet.get_info())
    data_port, service_port = (int(header.findtext(f"v4{kind}_port") or 0) for kind in ("data", "service"))
    if _process.scope == "machine":
        confine(data_port, service_port)
        if service_port not in SERVICE_PORTS:  # no query would reach it
            raise _no_port(info)
    if _process.scope:
        _process.relay.start()
    return outlet, data_port


def _no_port(info: pylsl.StreamInfo) -> OpmliveError:
    return OpmliveError(
        f"The LSL stream {info.name()} cannot be opened; all of LSL's ports may be taken. Close other streams, or "
        "raise PortRange in an lsl_api.cfg."
    )


def _copy(source: Element, target: pylsl.info.XMLElement) -> None:
    for child in source:
        if len(child):
            _copy(child, target.append_child(child.tag))
        else:
            target.append_child_value(child.tag, child.text or "")


def _layout_number(name: str, info: SourceInfo) -> int:
    """1 for the first channels and geometry that a stream had in this process, 2 for the next, and so on."""
    rows = [row for channel in info.channels if (row := info.helmet_row(channel)) is not None]
    geometry = info.helmet.positions[rows].tobytes() + info.helmet.frames[rows].tobytes() if info.helmet else b""
    layout = tuple((channel.name, channel.sensor, channel.slot) for channel in info.channels), info.sfreq, geometry
    known = _process.layouts.setdefault(name, [])
    if layout not in known:
        known.append(layout)
    return known.index(layout) + 1


class Outlet:
    """A stream of float32 samples whose source_id is its name. Pushing never waits for a consumer.

    When a stream closes, liblsl's inlets go on with any other of the same name, source_id, type and width, and keep
    the old description. So a stream that comes back with other channels or geometry gets another type.
    """

    def __init__(self, name: str, stream: Stream, content: str = "MEG") -> None:
        self.name, self.stream = name, stream
        channels, sfreq = len(stream.info.channels), stream.info.sfreq
        number = _layout_number(name, stream.info)
        content = content if number == 1 else f"{content} (array {number})"
        info = pylsl.StreamInfo(name, content, channels, sfreq, pylsl.cf_float32, name)
        _copy(describe(stream), info.desc())
        self._outlet, self.port = _open_outlet(info, int(min(max(_BUFFER_BYTES / (4 * channels * sfreq), 2), 60)))
        self.has_consumers = self._outlet.have_consumers

    def push(self, data: Floats, times: Floats) -> None:
        self._outlet.push_chunk(data, times.item() if len(times) == 1 else times.tolist())


class MarkerOutlet:
    """Events as an irregular stream of JSON texts."""

    def __init__(self, name: str) -> None:
        info = pylsl.StreamInfo(name, "Markers", 1, pylsl.IRREGULAR_RATE, pylsl.cf_string, name)
        info.set_channel_labels(["event"])
        self._outlet, _ = _open_outlet(info, 10)

    def push(self, event: Event) -> None:
        self._outlet.push_sample([json.dumps(event)], event["time"])

"""LSL outlets and inlets, kept on this machine unless the session says otherwise."""

import json
import os
import socket
from functools import cache
from pathlib import Path
from typing import TypeAlias
from xml.etree.ElementTree import Element, fromstring

import pylsl

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Event
from opmlive.core.priority import patient_threads
from opmlive.core.stream import Stream
from opmlive.transport.description import describe

Inlet: TypeAlias = pylsl.StreamInlet
LOST = (pylsl.util.LostError, pylsl.util.TimeoutError)
_BUFFER_BYTES = 64e6  # that a stalled consumer may hold up on one stream before it loses samples
# Discovery by unicast to 127.0.0.1 alone. liblsl's default is multicast and broadcast on every interface.
_MACHINE: dict[str, dict[str, object]] = {
    "ports": {"IPv6": "disable", "PortRange": 64, "AllowRandomPorts": 0},
    "multicast": {
        "ResolveScope": "machine",
        "ListenAddress": "127.0.0.1",
        "AddressesOverride": "{127.0.0.1}",
        "Interfaces": "{127.0.0.1}",
    },
    "lab": {"KnownPeers": "{127.0.0.1}"},
    # Each query holds one of the 64 ports until its MaxRTT is over, so frequent queries must be brief as well.
    "tuning": {"MulticastMinRTT": 0.05, "UnicastMinRTT": 0.25, "MulticastMaxRTT": 0.5, "UnicastMaxRTT": 0.5},
    "log": {"level": -3},
}


def machine_config() -> str:
    """The text of an lsl_api.cfg that keeps discovery on this machine."""
    return "".join(
        f"[{section}]\n" + "".join(f"{name} = {value}\n" for name, value in values.items())
        for section, values in _MACHINE.items()
    )


@cache
def configure(scope: str) -> None:
    """Set the scope of discovery. liblsl reads its settings once, so this must come before any other use."""
    if own := os.environ.get("LSLAPICFG"):
        if not Path(own).is_file():  # liblsl would fall back to multicast without a word
            raise OpmliveError(f"LSLAPICFG points to {own}, which does not exist. Correct it or unset it.")
    elif scope == "machine":
        pylsl.set_config_content(machine_config())


def resolve(name: str, timeout: float, field: str = "name") -> pylsl.StreamInfo | None:
    """The newest stream of that name."""
    quoted = "concat('" + name.replace("'", "', \"'\", '") + "', '')"  # XPath has no escapes
    found = pylsl.resolve_bypred(f"{field}={quoted}", timeout=timeout)
    return max(found, key=lambda info: info.created_at(), default=None)


def open_inlet(info: pylsl.StreamInfo, seconds: int) -> tuple[Inlet, Element]:
    """A subscribed inlet that buffers `seconds` and raises when its stream is lost, and the stream's header.

    It gives NumPy arrays, and text as bytes, so that no encoding is an error.
    """
    # Timestamps from this machine are on our clock already, and correcting them would only add noise.
    flags = pylsl.proc_none if info.hostname() == socket.gethostname() else pylsl.proc_clocksync
    inlet = pylsl.StreamInlet(info, max_buflen=seconds, recover=False, processing_flags=flags, as_numpy=True)
    header = fromstring(inlet.info(timeout=5).as_xml())
    if flags:
        inlet.time_correction(timeout=5)
    inlet.open_stream(timeout=5)
    return inlet, header


def _outlet(info: pylsl.StreamInfo, buffered: int) -> pylsl.StreamOutlet:
    try:
        return pylsl.StreamOutlet(info, max_buffered=buffered)
    except RuntimeError as error:
        raise OpmliveError(
            f"The LSL stream {info.name()} cannot be opened; all of LSL's ports may be taken. Close other "
            "streams, or raise PortRange in a file that LSLAPICFG points to."
        ) from error


def _copy(source: Element, target: pylsl.info.XMLElement) -> None:
    for child in source:
        if len(child):
            _copy(child, target.append_child(child.tag))
        else:
            target.append_child_value(child.tag, child.text or "")


class Outlet:
    """A stream of float32 samples whose source_id is its name. Pushing never waits for a consumer."""

    def __init__(self, name: str, stream: Stream, content: str = "MEG") -> None:
        self.name, self.stream = name, stream
        channels, sfreq = len(stream.info.channels), stream.info.sfreq
        info = pylsl.StreamInfo(name, content, channels, sfreq, pylsl.cf_float32, name)
        _copy(describe(stream), info.desc())
        with patient_threads():
            self._outlet = _outlet(info, int(min(max(_BUFFER_BYTES / (4 * channels * sfreq), 2), 60)))
        self.has_consumers = self._outlet.have_consumers
        self.port = int(fromstring(self._outlet.get_info().as_xml()).findtext("v4data_port") or 0)

    def push(self, data: Floats, times: Floats) -> None:
        self._outlet.push_chunk(data, times.item() if len(times) == 1 else times.tolist())


class MarkerOutlet:
    """Events as an irregular stream of JSON texts."""

    def __init__(self, name: str) -> None:
        info = pylsl.StreamInfo(name, "Markers", 1, pylsl.IRREGULAR_RATE, pylsl.cf_string, name)
        info.set_channel_labels(["event"])
        self._outlet = _outlet(info, 10)

    def push(self, event: Event) -> None:
        self._outlet.push_sample([json.dumps(event)], event["time"])

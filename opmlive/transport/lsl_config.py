"""Which settings liblsl runs with: the lab's own lsl_api.cfg if there is one, else ours for the session's scope."""

import os
import sys
from pathlib import Path

from opmlive.core.errors import OpmliveError

QUERY_PORT = 16571
SERVICE_PORTS = range(16572, 16636)

_Sections = dict[str, dict[str, object]]
_TUNING: dict[str, object] = {
    # liblsl sets aside 5 s of samples for each outlet and inlet, which is 43 MB at 432 channels and 5 kHz. It takes
    # more whenever it needs more.
    "OutletBufferReserveMs": 100,
    "InletBufferReserveMs": 100,
    "TimeProbeInterval": 0.01,  # the first comparison of two clocks then takes 0.2 s, not 0.6
}
_LOG: dict[str, object] = {"level": -3}  # fatal only: liblsl calls every stream that ends an error
_LAB: _Sections = {"tuning": _TUNING, "log": _LOG}
# Discovery by unicast to 127.0.0.1 alone. liblsl's default is multicast and broadcast on every interface.
_MACHINE: _Sections = {
    # A closed stream's TCP port stays taken for a minute, so many quick moves would use up the range. Only Linux can
    # tie any other port to loopback.
    "ports": {"IPv6": "disable", "PortRange": len(SERVICE_PORTS), "AllowRandomPorts": int(sys.platform == "linux")},
    "multicast": {
        "ResolveScope": "machine",
        "ListenAddress": "127.0.0.1",
        "AddressesOverride": "{127.0.0.1}",
        "Interfaces": "{127.0.0.1}",
    },
    "lab": {"KnownPeers": "{127.0.0.1}"},
    # Each query holds one of the ports until its MaxRTT is over, so frequent queries must be brief as well.
    "tuning": {"MulticastMinRTT": 0.05, "UnicastMinRTT": 0.25, "MulticastMaxRTT": 0.5, "UnicastMaxRTT": 0.5, **_TUNING},
    "log": _LOG,
}


def config_text(scope: str) -> str:
    """The text of an lsl_api.cfg for the scope "machine" or "lab"."""
    lines = []
    for section, values in (_MACHINE if scope == "machine" else _LAB).items():
        lines.append(f"[{section}]")
        lines += [f"{name} = {value}" for name, value in values.items()]
    return "\n".join(lines) + "\n"


def own_file() -> Path | None:
    """The file that liblsl would read, by its order of search.

    liblsl passes over a missing or malformed file and falls back to multicast. Here either is an error.
    """
    places = ["lsl_api.cfg", os.path.expanduser("~/lsl_api/lsl_api.cfg"), "/etc/lsl_api/lsl_api.cfg"]  # noqa: PTH111
    if named := os.environ.get("LSLAPICFG"):
        if not Path(named).is_file():
            raise OpmliveError(f"LSLAPICFG points to {named}, which does not exist. Correct it or unset it.")
        places = [named]
    for place in places:
        if os.access(place, os.R_OK) and Path(place).is_file():
            path = Path(place).resolve()
            _check(path)
            return path
    return None


def settings_in_force(scope: str) -> str:
    """A sentence that says which settings apply, and whom they show the streams to."""
    if path := own_file():
        return f"LSL follows {path}, which takes the place of lsl.scope."
    reach = "on this machine only" if scope == "machine" else "from the whole network"
    return f'There is no lsl_api.cfg, so lsl.scope = "{scope}" applies: streams are found {reach}.'


def _check(path: Path) -> None:
    section, seen = b"", set()
    for number, line in enumerate(path.read_bytes().split(b"\n"), 1):
        if b"\r" in line.strip():
            raise OpmliveError(f"{path}, line {number}: liblsl does not see its line ends. Save it with LF or CRLF.")
        if not line.strip() or line.startswith(b";"):
            continue
        if line.startswith(b"[") and b"]" in line:
            section = line.partition(b"]")[0]
            continue
        name, _, value = (part.strip() for part in line.partition(b"="))
        if not name or not value or (section, name) in seen:
            raise OpmliveError(
                f"{path}, line {number}: liblsl would drop the whole file for this, and open the streams to the "
                "network. Write [section], key = value with each key once, or a comment that starts with ';', and "
                "save it as plain text without a byte order mark."
            )
        seen.add((section, name))

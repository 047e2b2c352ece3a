"""What the dashboard knows of a session. It is a client like any other: LSL for samples, ZeroMQ for the rest."""

import threading
import time
from typing import Any

import numpy as np

from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.triggers import Onsets
from opmlive.dashboard import plots
from opmlive.geometry.flat import flatten
from opmlive.operators.averaging import Averager
from opmlive.transport.control import request
from opmlive.transport.endpoints import Endpoints
from opmlive.transport.tap import Tap

_CHANNELS, _REGIONS = 6, 4  # in a plot
_STALE = 1.5  # s
_IDLE = 10.0  # s without a browser, after which the wide streams are let go
_EPOCH = (0.1, 0.5)  # s before and after a trigger
_MOST_TRIGGERS = 32
_COMMANDS = {"start": ("label",), "stop": (), "move": ("sensor", "slot"), "advise": ("move",)}


class Monitor:
    def __init__(self, name: str, endpoints: Endpoints) -> None:
        self._name, self._endpoints = name, endpoints
        self._viewed = -np.inf
        self._lock = threading.Lock()
        self._status: tuple[float, dict[str, Any] | None] = (-np.inf, None)
        self._layout: dict[str, Any] = {}
        self._layout_of: object = None
        self._spectra: tuple[float, dict[str, Any] | None] = (-np.inf, None)
        self._averages = _Averages()
        self._taps = {part: Tap(f"{name}-{part}", plots.SECONDS, self._watched) for part in ("raw", "clean")}
        self._taps["field"] = Tap(f"{name}-field", 0.5, self._watched)
        self._taps["roi"] = Tap(f"{name}-roi", plots.SECONDS, on_chunk=self._averages.add)

    def _watched(self) -> bool:
        return time.monotonic() - self._viewed < _IDLE

    def command(self, message: Any) -> dict[str, Any]:
        name = message.get("command") if isinstance(message, dict) else None
        if name == "reset_average":
            self._averages.reset()
            return {"ok": True}
        if not isinstance(name, str) or name not in _COMMANDS:
            raise OpmliveError(f"The dashboard's commands are {', '.join(_COMMANDS)} and reset_average.")
        reply = request(self._endpoints, name, 130, **{key: message[key] for key in _COMMANDS[name] if key in message})
        self._status = -np.inf, self._status[1]
        return reply

    def state(self, query: dict[str, str]) -> dict[str, Any]:
        """Everything that the page draws. The layout is sent only if the page's is not the present one."""
        with self._lock:
            self._viewed = now = time.monotonic()
            if now - self._status[0] > 0.5:
                self._status = now, self._ask()
            status, layout = self._status[1], self._layout
            state = {"name": self._name, "status": status, "stale": self._staleness(status)}
            if layout and query.get("layout") != layout["page"]["id"]:
                state["layout"] = layout["page"]
            if now - self._spectra[0] > 1.5:
                self._spectra = now, self._measure_spectra()
            names = [channel["name"] for channel in layout.get("array", [])]
            info = self._taps["roi"].info
            regions = [info.names[column] for column in info.columns("misc")] if info else []
            page = _page(query.get("channels"), names, _CHANNELS)
            region_page = _page(query.get("regions"), regions, _REGIONS)
            return state | {
                "pages": {"channels": -(-len(names) // _CHANNELS), "regions": -(-len(regions) // _REGIONS)},
                "raw": self._traces("raw", page, 1e15),
                "clean": self._traces("clean", page, 1e15),
                "roi": self._traces("roi", region_page, 1e12),
                "field": self._field(query.get("field") == "rms"),
                "spectra": self._spectra[1],
                "average": self._averages.view(query.get("trigger"), [regions.index(name) for name in region_page]),
            }

    def _ask(self) -> dict[str, Any] | None:
        try:
            status = request(self._endpoints, "status", timeout=1.0)
            processing = status["processing"]
            changes = [event["time"] for event in status["events"] if event["kind"] in ("operators", "started")]
            if processing and (now := (processing["sensors"], changes[-1:])) != self._layout_of:
                self._layout, self._layout_of = _with_page(request(self._endpoints, "layout", timeout=2.0)), now
        except OpmliveError:
            return None
        return status

    def _staleness(self, status: dict[str, Any] | None) -> str | None:
        if status is None:
            return "The service does not answer"
        if (age := status["source"]["age"]) > _STALE:
            return f"No samples from the source for {age:.0f} s"
        if not status["processing"] or status["processing"]["state"] != "ok":
            return "Processing has stopped"
        return "Waiting for the streams" if self._taps["clean"].age > _STALE else None

    def _traces(self, part: str, names: list[str], scale: float) -> dict[str, Any] | None:
        info = self._taps[part].info
        if not (info and names and set(names) <= set(known := info.names)):
            return None
        latest = self._taps[part].latest(plots.SECONDS, [known.index(name) for name in names])
        return latest and plots.traces(latest[1], names, scale, centre=part == "raw")

    def _field(self, rms: bool) -> list[int] | None:
        """In fT, on each slot's radial channel."""
        if not (self._layout and (latest := self._taps["field"].latest(0.5 if rms else 0.01))):
            return None
        columns = {channel.slot: i for i, channel in enumerate(latest[0].channels)}
        columns |= {channel.slot: i for i, channel in enumerate(latest[0].channels) if channel.axis == "z"}
        values = latest[1].data[:, [columns[slot] for slot in self._layout["slots"]]] * 1e15
        return plots.rounded(np.sqrt((values**2).mean(axis=0)) if rms else values[-1])

    def _measure_spectra(self) -> dict[str, Any] | None:
        info, status = self._taps["raw"].info, self._status[1]
        bad = status["processing"]["bad"] if status and status["processing"] else {}
        good = [channel for channel in self._layout.get("array", []) if channel["name"] not in bad]
        if not (info and good and {channel["name"] for channel in good} <= set(known := info.names)):
            return None
        seconds = 4.0 if len(good) * info.sfreq < 5e5 else 1.6
        latest = self._taps["raw"].latest(seconds, [known.index(channel["name"]) for channel in good])
        if not latest or len(latest[1]) < info.sfreq:
            return None
        gains, removed = (np.array([channel[part] for channel in good]) for part in ("gain", "hfc"))
        return plots.noise_spectra(latest[1].data * gains, removed, info.sfreq)


def _page(number: str | None, names: list[str], size: int) -> list[str]:
    start = int(number) * size if number and number.isdecimal() and len(number) < 6 else 0
    return names[start : start + size] or names[:size]


def _with_page(layout: dict[str, Any]) -> dict[str, Any]:
    points, radius = flatten(np.array(list(layout["slots"].values())))
    slots = {
        name: {"name": name, "x": x, "y": y, "blocked": name in layout["blocked"], "channels": []}
        for name, (x, y) in zip(layout["slots"], plots.rounded(points, 4), strict=True)
    }
    for channel in layout["array"]:
        slots[channel["slot"]]["sensor"] = channel["sensor"]
        slots[channel["slot"]]["channels"].append(channel["name"])
    return {**layout, "page": {"id": str(time.monotonic_ns()), "radius": radius, "slots": list(slots.values())}}


class _Averages:
    """A running average of the currents for every trigger code that has occurred."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._names: list[str] = []
        self._averagers: dict[tuple[int, int], Averager] = {}

    def reset(self) -> None:
        with self._lock:
            self._averagers = {}

    def add(self, info: SourceInfo, chunk: Chunk) -> None:
        with self._lock:
            if info.names != self._names:
                self._names, self._averagers, self._sfreq = info.names, {}, info.sfreq
                self._onsets = {int(c): Onsets(info.channels[c].unit == "V") for c in info.columns("stim")}
                self._lead_in = chunk.data[:0]
            before, after = (round(seconds * info.sfreq) for seconds in _EPOCH)
            found = {column: onsets.find(chunk.data[:, column]) for column, onsets in self._onsets.items()}
            for trigger in {(column, code) for column, (_, codes) in found.items() for code in codes.tolist()}:
                if trigger not in self._averagers and len(self._averagers) < _MOST_TRIGGERS:
                    self._averagers[trigger] = Averager(before, after, len(info.channels))
                    self._averagers[trigger].add(self._lead_in, [])
            for (column, code), averager in self._averagers.items():
                indices, codes = found[column]
                averager.add(chunk.data, indices[codes == code].tolist(), gap=chunk.lost > 0)
            self._lead_in = np.concatenate((self._lead_in, chunk.data))[-before:]

    def view(self, wanted: str | None, columns: list[int]) -> dict[str, Any] | None:
        with self._lock:
            labelled = {f"{self._names[column]} = {code}": x for (column, code), x in sorted(self._averagers.items())}
            if not labelled:
                return None
            label = wanted if wanted in labelled else next(iter(labelled))
            assert label
            mean, trials = labelled[label].mean[:, columns], labelled[label].count
            values = plots.rounded(mean[:: max(len(mean) // 150, 1)].T * 1e12)
            return {"triggers": list(labelled), "trigger": label, "trials": trials, "span": _EPOCH, "values": values}

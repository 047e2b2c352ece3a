"""`opmlive demo`: the service on the simulator, scored from the outside against the simulator's truth.

The view knows no more than any other client could: it reads the streams, and asks on the control socket.
"""

import threading
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from rich.live import Live
from rich.panel import Panel
from scipy.signal import sosfilt, sosfilt_zi

from opmlive.cli import show
from opmlive.cli.serve import serving
from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.operators.filters import design
from opmlive.service.commands import request
from opmlive.session.schema import Session, parse_session
from opmlive.transport.tap import Tap

_HELD, _SETTLING = 10.0, 1.0  # s that are scored, less the time that the filter needs to settle
_SCORED = ("raw", "clean", "field", "roi", "truth")
_PATIENCE = 2.0  # s for a reply that needs no work


def run_demo(name: str, duration: float | None, record: Path | None, dashboard: bool) -> None:
    document = tomlkit.parse((files("opmlive_configs") / "demo.toml").read_text(encoding="utf-8"))
    document.update(name=name, dashboard={"enabled": dashboard}, record={"directory": str(record)} if record else {})
    session = parse_session(tomlkit.dumps(document), Path.cwd())
    with serving(session, "run") as (service, address):
        view = _View(session, service.stopping)
        thread = threading.Thread(target=view.follow, args=(address,), name="view")
        thread.start()
        try:
            service.run(duration)
        finally:
            service.stopping.set()
            thread.join()
        show.console().print(_panel("Summary", view.rows()))


def _panel(title: str, rows: dict[str, str]) -> Panel:
    return Panel(show.table(["", ""], rows.items(), left=2), title=title, expand=False)


class _View:
    def __init__(self, session: Session, stopping: threading.Event) -> None:
        self._session, self._stopping = session, stopping
        self._first: dict[str, Any] | None = None  # the first status that counted samples
        self._running: dict[str, str] = {}
        self._scores = {"Accuracy": "measuring"}
        self._next_slot = "asking"
        self._advised: dict[str, str] | None = None  # the array that advice was last asked for

    def rows(self) -> dict[str, str]:
        return {**self._running, **self._scores, "Next slot to fill": self._next_slot}

    def follow(self, address: str | None) -> None:
        taps = {part: Tap(f"{self._session.name}-{part}", _HELD) for part in _SCORED}
        with Live(console=show.console(), auto_refresh=False, transient=True) as live:
            while not self._stopping.wait(0.5):
                with suppress(OpmliveError):  # the service is stopping, or busy; the last figures stay
                    self._refresh(taps)
                rows = self.rows() | ({"Dashboard": address} if address else {})
                live.update(_panel("opmlive demo (Ctrl-C ends it)", rows), refresh=True)
        for tap in taps.values():
            tap.close()

    def _refresh(self, taps: dict[str, Tap]) -> None:
        status = request(self._session.endpoints, "status", _PATIENCE)
        layout = request(self._session.endpoints, "layout", _PATIENCE)
        source, latency = status["source"], status["processing"]["latency"]
        if self._first is None or not self._first["source"]["samples"]:
            self._first = status
        rate = (source["samples"] - self._first["source"]["samples"]) / max(status["time"] - self._first["time"], 1e-3)
        self._running = {
            "Array": f"{len(status['sensors'])} simulated sensors in {len(layout['slots'])} slots",
            "Participant": "moves and blinks; hears tones and moves a hand, with responses made unusually strong",
            "Streams": ", ".join(status["streams"]),
            "Rate": f"{rate:.0f} samples/s; {source['samples']} so far, {source['lost']} lost",
            "Latency": f"{latency * 1e3:.2f} ms from sample to currents and bands" if latency else "measuring",
        }
        if status["sensors"] != self._advised:
            self._advised = status["sensors"]
            threading.Thread(target=self._ask_for_advice, name="advice", daemon=True).start()
        latest = {part: tap.latest(_HELD) for part, tap in taps.items()}
        streams = {part: held for part, held in latest.items() if held}
        if len(streams) == len(taps):
            self._scores = self._score(streams, layout) or self._scores

    def _ask_for_advice(self) -> None:
        try:
            advice = request(self._session.endpoints, "advise", 120, add=1)["advice"]
        except OpmliveError as error:
            self._next_slot = "the demo ended before the advice came" if self._stopping.is_set() else str(error)
        else:
            self._next_slot = advice["add"][0]["slot"]

    def _score(self, streams: dict[str, tuple[SourceInfo, Chunk]], layout: dict[str, Any]) -> dict[str, str] | None:
        """None until all streams hold the same stretch of time."""
        start = max(chunk.times[0] for _, chunk in streams.values())
        stop = min(chunk.times[-1] for _, chunk in streams.values())
        data = {
            part: chunk.data[(chunk.times >= start) & (chunk.times <= stop)].astype(float)
            for part, (_, chunk) in streams.items()
        }
        if stop - start < 1.2 * _SETTLING or len({len(values) for values in data.values()}) > 1:
            return None
        sfreq, clean = streams["raw"][0].sfreq, self._session.tables.clean
        sos = design(clean.band, clean.notch, sfreq)
        for part in ("raw", "truth"):  # through the same filter as the outputs
            data[part] = sosfilt(sos, data[part], axis=0, zi=sosfilt_zi(sos)[..., None] * data[part][0])[0]

        def columns(part: str, names: list[str]) -> Floats:
            indices = [streams[part][0].names.index(name) for name in names]
            return data[part][round(_SETTLING * sfreq) :, indices]

        channels = [channel["name"] for channel in layout["array"]]
        if not set(channels) <= {*streams["raw"][0].names} & {*streams["clean"][0].names}:
            return None  # the array has just changed
        empty = [name for name, channel in layout["field"].items() if channel["origin"] == "estimated"]
        regions = [channel.name for channel in streams["roi"][0].channels if channel.kind == "misc"]
        before, after = (1e12 * columns(part, channels).std() for part in ("raw", "clean"))
        field = _correlation(columns("field", empty), columns("truth", empty))
        currents = _correlation(columns("roi", regions), columns("truth", regions))
        return {
            "Interference removed": f"{20 * np.log10(before / after):.0f} dB, from {before:.1f} to {after:.2f} pT",
            "Accuracy of the field": f"r = {field.mean():.2f} with the truth, on the {len(field)} empty slots",
            **{f"Accuracy of {name}": f"r = {r:.2f}" for name, r in zip(regions, currents, strict=True)},
        }


def _correlation(a: Floats, b: Floats) -> Floats:
    a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    return (a * b).sum(axis=0) / np.sqrt((a**2).sum(axis=0) * (b**2).sum(axis=0))

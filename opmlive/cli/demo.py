"""`opmlive demo`: the service on the simulator, scored from the outside against the simulator's truth."""

import threading
import time
from importlib.resources import files
from pathlib import Path

import numpy as np
import tomlkit
from rich.live import Live
from rich.panel import Panel
from scipy.signal import sosfilt, sosfilt_zi

from opmlive.advisor.advice import Advisor
from opmlive.advisor.request import Request
from opmlive.advisor.site import Site
from opmlive.cli import show
from opmlive.cli.serve import serving
from opmlive.core.arrays import Floats
from opmlive.service.service import Service, Wiring
from opmlive.session.schema import parse_session
from opmlive.transport.tap import Tap

_HELD, _SETTLING = 8.0, 1.0  # s that are scored, less the time that the filter needs to settle


def run_demo(name: str, duration: float | None, record: Path | None, dashboard: bool) -> None:
    document = tomlkit.parse((files("opmlive_configs") / "demo.toml").read_text(encoding="utf-8"))
    document.update(name=name, dashboard={"enabled": dashboard}, record={"directory": str(record)} if record else {})
    with serving(parse_session(tomlkit.dumps(document), Path.cwd()), "run") as (service, address):
        view = _View(service, address)
        thread = threading.Thread(target=view.follow, name="view")
        thread.start()
        try:
            service.run(duration)
        finally:
            service.stopping.set()
            thread.join()
        show.console().print(view.panel("Summary"))


def _correlation(a: Floats, b: Floats) -> Floats:
    a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    return (a * b).sum(axis=0) / np.sqrt((a**2).sum(axis=0) * (b**2).sum(axis=0))


class _View:
    def __init__(self, service: Service, address: str | None) -> None:
        self._service, self._address = service, address
        self._scores = {"Accuracy": "measuring"}
        self._advised: tuple[Wiring, str] | None = None
        self._rate = 0.0

    def follow(self) -> None:
        service = self._service
        taps = {part: Tap(f"{service.name}-{part}", _HELD) for part in ("raw", "clean", "field", "roi", "truth")}
        with Live(console=show.console(), auto_refresh=False, transient=True) as live:
            first = None
            while not service.stopping.wait(0.5):
                first = first or (time.monotonic(), service.acquisition.samples)
                self._rate = (service.acquisition.samples - first[1]) / max(time.monotonic() - first[0], 1e-3)
                self._score(taps)
                live.update(self.panel("opmlive demo (Ctrl-C ends it)"), refresh=True)
        for tap in taps.values():
            tap.close()

    def _score(self, taps: dict[str, Tap]) -> None:
        held = {part: latest[1] for part, tap in taps.items() if (latest := tap.latest(_HELD))}
        chain = self._service.wiring.chain
        if len(held) < len(taps) or chain is None:
            return
        start, stop = max(chunk.times[0] for chunk in held.values()), min(chunk.times[-1] for chunk in held.values())
        data = {part: c.data[(c.times >= start) & (c.times <= stop)].astype(float) for part, c in held.items()}
        if stop - start < 1.2 * _SETTLING or len({len(values) for values in data.values()}) > 1:
            return
        for part in ("raw", "truth"):  # through the same filter as the outputs
            data[part] = sosfilt(chain.sos, data[part], axis=0, zi=sosfilt_zi(chain.sos)[..., None] * data[part][0])[0]
        data = {part: values[round(_SETTLING * chain.array.source.sfreq) :] for part, values in data.items()}
        channels, slots, regions = len(chain.array), len(chain.priors.helmet), chain.priors.regions.names
        before, after = (1e12 * data[part][:, :channels].std() for part in ("raw", "clean"))
        field = _correlation(data["field"][:, :slots], data["truth"][:, :slots])[~chain.operators.measured]
        currents = _correlation(data["roi"][:, : len(regions)], data["truth"][:, slots:])
        self._scores = {
            "Interference removed": f"{20 * np.log10(before / after):.0f} dB, from {before:.1f} to {after:.2f} pT",
            "Accuracy of the field": f"r = {field.mean():.2f} with the truth, on the {len(field)} empty slots",
            **{f"Accuracy of {name}": f"r = {r:.2f}" for name, r in zip(regions, currents, strict=True)},
        }

    def _next_slot(self) -> str:
        wiring = self._service.wiring
        if not self._advised or self._advised[0] is not wiring:
            site = Site(wiring.setup)
            step = Advisor(site, site.sensors(), Request(add=1)).advise()["add"][0]
            self._advised = wiring, f"{step['slot']} (expected correlation +{step['gain']:.3f})"
        return self._advised[1]

    def panel(self, title: str) -> Panel:
        service = self._service
        status, wiring = service.status(), service.wiring
        latency, source = status["processing"]["latency"], status["source"]
        rows = {
            "Array": f"{len(wiring.array.slots)} simulated sensors in {len(wiring.setup.geometry.helmet.rows)} slots",
            "Streams": ", ".join(status["streams"]),
            "Rate": f"{self._rate:.0f} samples/s; {source['samples']} so far, {source['lost']} lost",
            "Latency": f"{latency * 1e3:.2f} ms from sample to currents" if latency else "measuring",
            **self._scores,
            "Next slot to fill": self._next_slot(),
            **({"Dashboard": self._address} if self._address and not service.stopping.is_set() else {}),
        }
        return Panel(show.table(["", ""], rows.items(), left=2), title=title, expand=False)

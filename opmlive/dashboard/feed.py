"""The frames for one page. They flow down one response, since a request for each would double the browser's work."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.dashboard.layout import Layout
from opmlive.dashboard.traces import TracePlot, new_columns
from opmlive.transport.tap import Tap

_RATE = 24  # frames a second
_TRACED = ("raw", "clean", "roi", "bands")
_FRAMES_PER_MAP = {"now": 2, "rms": 6}  # a map that changed with every frame would only flicker
_FRAMES_PER_TRUST = 3 * _RATE


def ticks() -> Iterator[None]:
    """Yields when the next frame is due. Those that were missed are not made up for."""
    due = time.monotonic()
    while True:
        yield
        due = max(due + 1 / _RATE, time.monotonic())
        time.sleep(max(due - time.monotonic(), 0))


class PageFeed:
    """`query` has SECONDS,COLUMNS for each stream to be traced, and may have one `slot` and a `field`: now or rms."""

    def __init__(self, taps: Mapping[str, Tap], query: Mapping[str, str]) -> None:
        self._taps = taps
        self._windows = {stream: TracePlot.parse(query[stream]) for stream in _TRACED if stream in query}
        self._slot, self._map = query.get("slot"), query.get("field")
        self._frames = self._trust_due = 0

    def next(self, layout: Layout | None) -> dict[str, Any]:
        """What is new since the last frame."""
        frame: dict[str, Any] = {}
        for stream, window in self._windows.items():
            columns = new_columns(self._taps[stream], window, self._slot)
            if columns:
                self._windows[stream] = replace(window, channels=columns["id"], last=columns["last"])
                frame[stream] = columns
        field = self._taps["field"].info
        if layout and field and self._map in _FRAMES_PER_MAP:
            if self._frames >= self._trust_due:
                frame["trust"], self._trust_due = layout.trust(field), self._frames + _FRAMES_PER_TRUST
            if self._frames % _FRAMES_PER_MAP[self._map] == 0:
                frame["field"] = self._picture(layout)
        self._frames += 1
        return frame

    def _picture(self, layout: Layout) -> Floats | None:
        latest = self._taps["field"].latest(1.0 if self._map == "rms" else 0.01)
        if latest is None:
            return None
        info, samples = latest[0], latest[1].data
        if self._map == "rms":
            return layout.picture(info, np.sqrt(np.square(samples, dtype=float).mean(axis=0)), signed=False)
        return layout.picture(info, samples[-1])

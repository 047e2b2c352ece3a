"""What the dashboard knows of a session. It is a client like any other: LSL for samples, ZeroMQ for the rest."""

import threading
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from opmlive.advisor.plan_file import plan_path, read_run, read_runs
from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.trial_settings import Reject
from opmlive.dashboard import responses, traces
from opmlive.dashboard.bad_spans import SpanLog
from opmlive.dashboard.feed import PageFeed, ticks
from opmlive.dashboard.follower import follow_service
from opmlive.dashboard.frames import rounded
from opmlive.dashboard.layout import Layout
from opmlive.dashboard.link import ServiceLink
from opmlive.dashboard.responses import RunningAverage
from opmlive.dashboard.sensors import Survey
from opmlive.transport.endpoints import Endpoints
from opmlive.transport.tap import Tap

Query = dict[str, str]
_STALE = 1.5  # s
_CONNECTING = 4.0  # s that a stream may take to come, when a page opens or the array has changed
_IDLE = 10.0  # s after a page last asked for a wide stream, at which it is let go
_SURVEY_EVERY = 2.0  # s
_FIELD_HELD = 1.5  # s: the map shows the last second at most
_LATE_TRIGGER = 0.5  # s by which a trigger may be found after its samples were drawn


class Monitor:
    """Answers the page: `state` a few times a second, and `frames`, `average` and `command`."""

    def __init__(
        self,
        name: str,
        endpoints: Endpoints,
        bands: dict[str, bool],
        session: Path | None,
        reject: Reject = "auto",
        has_markers: bool = False,
    ) -> None:
        """`bands` says of each band whether it has values relative to a baseline. `session` is the session's file."""
        self._name, self._link, self._bands = name, ServiceLink(endpoints), bands
        self._plan = plan_path(session) if session else None
        self._asked = self._raw_asked = self._opened = -np.inf  # when a page last asked, and when it first did
        self._lock = threading.Lock()
        self._has_markers, self._spans = has_markers, SpanLog()
        self._survey: tuple[float, Layout, Survey] | None = None
        self._responses = responses.Responses(reject)
        # The currents are narrow enough to follow all day, so triggers are counted while no page is open.
        self._roi = Tap(f"{name}-roi", traces.LONGEST, on_chunk=partial(self._on_chunk, "roi"))
        self._taps = {
            "roi": self._roi,
            "clean": Tap(f"{name}-clean", traces.LONGEST, self._is_averaged, partial(self._on_chunk, "clean")),
            "field": Tap(f"{name}-field", _FIELD_HELD, self._is_averaged, partial(self._on_chunk, "field")),
            "quality": Tap(f"{name}-quality", 0.0, self._is_averaged, self._on_quality),
            "raw": Tap(f"{name}-raw", traces.LONGEST, lambda: time.monotonic() - self._raw_asked < _IDLE),
            "bands": Tap(f"{name}-bands", traces.LONGEST, lambda: bool(bands) and self._is_watched()),
        }
        follow_service(endpoints, self._responses.note, self._responses.follow)

    def _is_watched(self) -> bool:
        return time.monotonic() - self._asked < _IDLE

    def _is_averaged(self) -> bool:
        """A session that records events is followed with no page open too, so that a late page shows all trials."""
        info = self._roi.info
        may_have_events = self._has_markers or info is None or len(info.columns("stim")) > 0
        return self._is_watched() or (self._responses.run is not None and may_have_events)

    def _on_quality(self, info: SourceInfo, chunk: Chunk) -> None:
        self._responses.mark_bad(self._spans.add(info.sfreq, chunk))

    def _on_chunk(self, stream: str, info: SourceInfo, chunk: Chunk) -> None:
        if stream == "roi" or (stream == "clean" and self._roi.info is None):  # a session may have no regions
            self._responses.find_triggers(info, chunk)
        self._responses.add(stream, info, chunk)

    def command(self, message: Any) -> dict[str, Any]:
        name = message.get("command") if isinstance(message, dict) else None
        if name == "reset_average":
            self._responses.reset()
            return self._link.command("announce", {"text": "The average was reset, on every page."})
        if name == "plan":
            return {"ok": True, "runs": self._planned_runs()}
        return self._link.command(name, message)

    def _planned_runs(self) -> list[dict[str, str]]:
        """Slots by sensor in each run of the session's plan, if it has one."""
        status = self._link.status
        if not (status and self._plan and self._plan.is_file()):
            return []
        numbers = range(1, len(read_runs(self._plan)) + 1)
        return [read_run(self._plan, number, status["sensors"]) for number in numbers]

    def state(self, query: Query) -> dict[str, Any]:
        """All that changes slowly. The layout and the check are left out if the page says that it has them."""
        if not self._is_watched():
            self._opened = time.monotonic()
        self._asked = time.monotonic()
        self._link.refresh()
        status, layout, check = self._link.status, self._link.layout, self._link.check
        stale = self._staleness(status)
        state: dict[str, Any] = {"name": self._name, "status": status, "stale": stale}
        if not stale and query.get("view") != "none":  # a hidden page has no use for a check yet
            state["check_problem"] = self._link.keep_checked()
        if layout and query.get("layout") != layout.page["id"]:
            state["layout"] = layout.page
        state["checked"] = check and str(check["time"])
        if query.get("checked") != state["checked"]:
            state["check"] = check
        if status and layout and query.get("view", "setup") == "setup":
            state |= self._sensors(status, layout, query.get("slot"))
        roi = self._roi.info
        regions = [roi.channels[column].name for column in roi.columns("misc")] if roi else []
        recorded = ((status or {}).get("recording") or {}).get("events")
        state |= {"triggers": self._responses.counts(recorded), "averaged": self._responses.revision}
        state["usable"] = self._spans.usable(*self._responses.run or (-np.inf, np.inf))
        return state | {"regions": regions, "bands": self._bands}

    def _staleness(self, status: dict[str, Any] | None) -> str | None:
        if status is None:
            return "The service does not answer"
        if status["source"]["age"] > _STALE:
            return f"No samples from the source for {status['source']['age']:.0f} s"
        processing = status["processing"]
        if not processing or processing["state"] not in ("ok", "behind"):
            return f"Processing has stopped. {(processing or {}).get('reason') or ''}".strip()
        waited = min(self._taps["clean"].age, time.monotonic() - self._opened)
        return "Waiting for the streams" if waited > _CONNECTING else None

    def _sensors(self, status: dict[str, Any], layout: Layout, slot: str | None) -> dict[str, Any]:
        self._raw_asked = time.monotonic()
        names = [channel["name"] for channel in layout.channels]
        with self._lock:
            last = self._survey
            if not last or last[1].page["id"] != layout.page["id"] or time.monotonic() - last[0] > _SURVEY_EVERY:
                survey = self._take_survey(layout, (status["processing"] or {}).get("bad", {}))
                self._survey = last = (time.monotonic(), layout, survey) if survey else None
        if last is None:
            return {"sensors": None, "spectra": None}
        survey = last[2]
        chosen = [index for index, channel in enumerate(layout.channels) if channel["slot"] == slot]
        sensors = {"names": names, "noise": rounded(survey.noise * 1e15, 1), "static": rounded(survey.static, 14)}
        return {"sensors": sensors, "spectra": survey.spectra(names, chosen)}

    def _take_survey(self, layout: Layout, bad: dict[str, str]) -> Survey | None:
        info, channels = self._taps["raw"].info, layout.channels
        columns = {name: column for column, name in enumerate(info.names)} if info else {}
        if info is None or not channels or any(channel["name"] not in columns for channel in channels):
            return None
        seconds = 4.0 if len(channels) * info.sfreq < 5e5 else 1.6
        latest = self._taps["raw"].latest(seconds, [columns[channel["name"]] for channel in channels])
        if latest is None or len(latest[1]) < info.sfreq:
            return None
        gains, removed = (np.array([channel[part] for channel in channels]) for part in ("gain", "hfc"))
        good = np.array([channel["name"] not in bad for channel in channels])
        return Survey(latest[1].data * gains, info.sfreq, removed, good, info.helmet.coil_lines if info.helmet else ())

    def frames(self, query: Query) -> Iterator[dict[str, Any]]:
        """What moves, for as long as it is read. A faulty query is refused at once."""
        feed = PageFeed(self._taps, query)
        return (self._next_frame(feed, "raw" in query) for _ in ticks())

    def _next_frame(self, feed: PageFeed, has_raw: bool) -> dict[str, Any]:
        if has_raw:
            self._raw_asked = time.monotonic()
        frame = feed.next(self._link.layout)
        for columns in (frame[stream] for stream in ("raw", "clean") if stream in frame):
            columns["onsets"] = self._responses.onsets(since=columns["start"] - _LATE_TRIGGER)
        for columns in (frame[stream] for stream in ("raw", "clean", "roi", "bands") if stream in frame):
            columns["bad"] = self._spans.since(columns["start"])
        return frame

    def average(self, query: Query) -> dict[str, Any]:
        """The average of one `trigger`, with the field at a `latency` if one is given."""
        try:
            latency = float(query["latency"]) if "latency" in query else None
        except ValueError:
            raise OpmliveError("A latency is a number of seconds.") from None
        label = query.get("trigger", "")
        delay = float(self._taps["clean"].header.findtext("desc/opmlive/group_delay/seconds") or 0)
        described = _describe_average(self._responses.averages(label), self._link.layout, latency)
        return described | self._responses.account(label) | {"filter_delay": delay}


def _describe_average(
    averages: dict[str, RunningAverage], layout: Layout | None, latency: float | None
) -> dict[str, Any]:
    """The sensors' and the regions' curves, and the field at `latency` (s), or else where it is strongest."""
    reply: dict[str, Any] = {"trials": 0, "span": [-responses.BEFORE, responses.AFTER]}
    if "clean" not in averages:
        return reply
    for stream in averages.keys() & {"clean", "roi"}:
        names, values = averages[stream].curves()
        reply[stream] = {"names": names, "values": values}
    mapped = averages.get("field", averages["clean"])
    power = np.square(mapped.curves()[1]).sum(axis=0)
    times = mapped.times
    point = np.where(times > 0, power, 0).argmax() if latency is None else np.abs(times - latency).argmin()
    picture = layout.picture(mapped.info, mapped.mean[point]) if layout and "field" in averages else None
    return reply | {"trials": averages["clean"].trials, "latency": float(times[point]), "picture": picture}

"""The events that have come, and the running average around each. Both belong to a run, where runs are recorded."""

import threading
from collections import Counter, deque
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel, Chunk, SourceInfo
from opmlive.core.markers import Marker, TriggerMarkers, as_code
from opmlive.core.trial_settings import Reject
from opmlive.core.trials import GAP, Span, Trial, TrialCutter, TrialWindow
from opmlive.operators.averaging import Averager, TrialSelection, count_in_words

BEFORE, AFTER = 0.1, 0.5  # s of a trial around its event
_PATIENCE = 3.0  # s after a trial's end, up to which its event or a bad span in it may become known
_POINTS = 240  # of an average, at most
_HELD_TRIALS = 20  # whose verdict may still change
_MOST_AVERAGES, _MOST_COUNTED, _MOST_DRAWN = 32, 1000, 200  # of kinds of events, and of events on the traces
_DRAWN_LETTERS = 12


class RunTimes(NamedTuple):
    """Of a run's first and last sample. They are infinite while they are still to come."""

    first: float
    last: float


def _label(source: str, name: str) -> str:
    return f"{source} = {name}"


class RunningAverage(NamedTuple):
    """The mean of one stream's trials."""

    info: SourceInfo
    mean: Floats  # (points, channels)
    trials: int

    @property
    def times(self) -> Floats:
        bounds = np.linspace(-BEFORE, AFTER, len(self.mean) + 1)
        return (bounds[:-1] + bounds[1:]) / 2

    def curves(self) -> tuple[list[str], Floats]:
        """The names and means (channels, points) of all but the trigger lines."""
        columns = [column for column, channel in enumerate(self.info.channels) if channel.kind != "stim"]
        return [self.info.channels[column].name for column in columns], self.mean[:, columns].T


class _StreamAverages:
    """One stream's averages, by their event's label. Samples are averaged in groups, to at most _POINTS."""

    def __init__(self, info: SourceInfo) -> None:
        before, after = round(BEFORE * info.sfreq), round(AFTER * info.sfreq)
        self.info, self.cutter = info, TrialCutter(TrialWindow(-before, after - 1), info.sfreq, _PATIENCE)
        self.averagers: dict[str, Averager] = {}
        self._bounds = np.linspace(0, before + after, min(_POINTS, before + after) + 1).round().astype(int)
        self._baseline = int(np.abs(self._bounds - before).argmin())

    def add(self, trial: Trial, selection: TrialSelection) -> None:
        points = np.add.reduceat(trial.data, self._bounds[:-1], dtype=float) / np.diff(self._bounds)[:, None]
        averager = self.averagers.setdefault(trial.name, Averager(selection, self._baseline, _HELD_TRIALS))
        averager.add(trial.time, np.nan_to_num(points, posinf=0, neginf=0))


class Responses:
    """Cuts the trials of each event from every stream. The clean stream decides which of them count, for all."""

    def __init__(self, reject: Reject = "auto") -> None:
        self.run: RunTimes | None = None  # the present or the last one
        self.revision = 0  # changes whenever an average does
        self._reject, self._lock = reject, threading.Lock()
        self._lines: tuple[list[Channel], TriggerMarkers] | None = None
        self._recent: deque[Marker] = deque(maxlen=_MOST_DRAWN)
        self._counts: Counter[tuple[str, str]] = Counter()  # for a session that records no run
        self._streams: dict[str, _StreamAverages] = {}
        self._selections: dict[str, TrialSelection] = {}
        self._spans: dict[float, Span] = {}  # the latest bad ones, by their start
        self._since = -np.inf  # earlier events are not averaged

    def find_triggers(self, info: SourceInfo, chunk: Chunk) -> None:
        """Take the next samples of the one stream in which triggers are looked for."""
        columns = info.columns("stim")
        lines = [info.channels[column] for column in columns]
        if self._lines is None or self._lines[0] != lines:
            self._lines = lines, TriggerMarkers(lines, info.sfreq)
        for marker in self._lines[1].find(chunk.data[:, columns], chunk.times):
            self.note(marker)

    def note(self, marker: Marker) -> None:
        with self._lock:
            self._recent.append(marker)
            kind = marker.source, marker.name
            self._counts[kind if kind in self._counts or len(self._counts) < _MOST_COUNTED else ("", "")] += 1
            for stream in self._streams.values():
                stream.cutter.expect(_label(*kind), marker.time)

    def add(self, name: str, info: SourceInfo, chunk: Chunk) -> None:
        """Take the next samples of the stream `name`."""
        with self._lock:
            stream, last = self._streams.get(name), self.run.last if self.run else np.inf
            is_new = stream is None or (stream.info.channels, stream.info.sfreq) != (info.channels, info.sfreq)
            if is_new and stream is not None and stream.averagers and last < np.inf:
                return  # an ended run keeps its average through a change of the array
            if stream is None or is_new:
                stream = self._begin_stream(name, info)
            stream.info = info
            stream.cutter.add(chunk)
            for trial in stream.cutter.completed():
                if self._since <= trial.time <= last:
                    self._add_trial(name, stream, trial)

    def _begin_stream(self, name: str, info: SourceInfo) -> _StreamAverages:
        if name == "clean" and name in self._streams:
            self._begin_averages(self._since)
        stream = self._streams[name] = _StreamAverages(info)
        for marker in self._recent:
            if marker.time > self._recent[-1].time - AFTER:
                stream.cutter.expect(_label(marker.source, marker.name), marker.time)
        return stream

    def _add_trial(self, name: str, stream: _StreamAverages, trial: Trial) -> None:
        if trial.name not in self._selections and len(self._selections) >= _MOST_AVERAGES:
            # Make room where texts that come only once, such as trial numbers, have taken it.
            rarest = min(self._selections, key=lambda label: len(self._selections[label]))
            if len(self._selections[rarest]) > 1:
                return
            del self._selections[rarest]
            for each in self._streams.values():
                each.averagers.pop(rarest, None)
        selection = self._selections.setdefault(trial.name, TrialSelection(self._reject))
        if name == "clean":
            selection.add(trial, stream.info.columns("mag"))
            selection.mark_bad([*self._spans.values(), *self._outside_the_run()])
        if not trial.bad:
            stream.add(trial, selection)
        self.revision += 1

    def _outside_the_run(self) -> list[Span]:
        if self.run is None:
            return []
        return [Span(-np.inf, self.run.first, GAP), Span(np.nextafter(self.run.last, np.inf), np.inf, GAP)]

    def mark_bad(self, spans: Iterable[Span]) -> None:
        """Take spans that have begun or grown."""
        with self._lock:
            for span in spans:
                oldest = span.stop - BEFORE - AFTER - _PATIENCE
                self._spans = {start: old for start, old in self._spans.items() if old.stop > oldest} | {
                    span.start: span
                }
                self._mark_bad([span])

    def _mark_bad(self, spans: list[Span]) -> None:
        self.revision += sum(selection.mark_bad(spans) for selection in self._selections.values())

    def follow(self, run: RunTimes) -> None:
        """Take the latest word on the run. Another run is averaged anew."""
        with self._lock:
            earlier, self.run = self.run, run
            if earlier is None or run.first != earlier.first:
                self._begin_averages(run.first)
            if run != earlier:
                self._mark_bad(self._outside_the_run())

    def reset(self) -> None:
        """Begin the averages again. The counts stay."""
        with self._lock:
            newest = max((marker.time for marker in self._recent), default=-np.inf)
            self._begin_averages(max(np.nextafter(newest, np.inf), self._since))

    def _begin_averages(self, since: float) -> None:
        for stream in self._streams.values():
            stream.averagers.clear()
        self._since, self._selections = since, {}
        self.revision += 1

    def counts(self, recorded: dict[str, Any] | None) -> list[dict[str, Any]]:
        """For the page: the events that the service has `recorded` in a run, or else all that have come."""
        if recorded:
            listed, others = recorded["counts"], recorded["others"]
        else:
            with self._lock:
                frequent = sorted(item for item in self._counts.most_common(_MOST_AVERAGES) if item[0][0])
                others = self._counts.total() - sum(count for _, count in frequent)
            listed = [{"source": source, "name": name, "count": count} for (source, name), count in frequent]
        entries = [{**one, "label": _label(one["source"], one["name"]), "code": as_code(one["name"])} for one in listed]
        return [*entries, {"label": "others", "code": None, "count": others}] if others else entries

    def onsets(self, since: float) -> list[tuple[float, str]]:
        """The times and names of the last events, oldest first."""
        with self._lock:
            return sorted((one.time, one.name[:_DRAWN_LETTERS]) for one in self._recent if one.time >= since)

    def averages(self, label: str) -> dict[str, RunningAverage]:
        """By stream."""
        averages = {}
        with self._lock:
            for name, stream in self._streams.items():
                if label in stream.averagers:
                    count, mean, _ = stream.averagers[label].result()
                    averages[name] = RunningAverage(stream.info, mean, count)
        return {name: average for name, average in averages.items() if average.trials}

    def account(self, label: str) -> dict[str, Any]:
        """How many of an event's trials were `judged`, and the causes of those `left_out`, in words."""
        with self._lock:
            selection = self._selections.get(label) or TrialSelection()
            return {"judged": len(selection), "left_out": count_in_words(selection.left_out().values())}

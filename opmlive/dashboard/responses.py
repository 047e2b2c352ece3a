"""The triggers that have come, and the running average around each code."""

import threading
from collections import Counter, deque
from typing import Any, NamedTuple

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.trials import Trial, TrialCutter, Window
from opmlive.core.triggers import OnsetFinder
from opmlive.operators.averaging import Averager, TrialSelection

BEFORE, AFTER = 0.1, 0.5  # s of an epoch around its trigger
_PATIENCE = 1.5  # s by which one stream may be ahead of that with the triggers
_POINTS = 240  # of an average, at most
_HELD_TRIALS = 20  # whose verdict may still change
_MOST_AVERAGES, _MOST_ONSETS = 32, 100_000


class Trigger(NamedTuple):
    channel: str
    code: int

    @property
    def label(self) -> str:
        return f"{self.channel} = {self.code}"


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
    """One stream's averages, by their trigger's label. Samples are averaged in groups, to at most _POINTS."""

    def __init__(self, info: SourceInfo) -> None:
        before, after = round(BEFORE * info.sfreq), round(AFTER * info.sfreq)
        self.info, self.cutter = info, TrialCutter(Window(-before, after - 1), info.sfreq, _PATIENCE)
        self.averagers: dict[str, Averager] = {}
        self._bounds = np.linspace(0, before + after, min(_POINTS, before + after) + 1).round().astype(int)
        self._baseline = int(np.abs(self._bounds - before).argmin())

    def add(self, trial: Trial, selection: TrialSelection) -> None:
        points = np.add.reduceat(trial.data, self._bounds[:-1], dtype=float) / np.diff(self._bounds)[:, None]
        averager = self.averagers.setdefault(trial.name, Averager(selection, self._baseline, _HELD_TRIALS))
        averager.add(trial.time, np.nan_to_num(points, posinf=0, neginf=0))


class Responses:
    """Finds triggers in one stream, and cuts their trials from every stream, so that all average the same."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lines: list[str] = []
        self._finders: list[OnsetFinder] = []
        self._onsets: deque[tuple[float, Trigger]] = deque(maxlen=_MOST_ONSETS)
        self._counts: Counter[Trigger] = Counter()
        self._labels: set[str] = set()  # of the triggers that are averaged
        self._streams: dict[str, _StreamAverages] = {}
        self._selections: dict[str, TrialSelection] = {}
        self._since = -np.inf  # earlier triggers are not averaged
        self.revision = 0  # changes whenever an average does

    def find_triggers(self, info: SourceInfo, chunk: Chunk) -> None:
        columns = info.columns("stim")
        with self._lock:
            lines = [info.channels[column].name for column in columns]
            if lines != self._lines:
                self._lines = lines
                self._finders = [OnsetFinder(info.channels[column], info.sfreq) for column in columns]
            for line, column, finder in zip(lines, columns, self._finders, strict=True):
                for index, code in zip(*finder.find(chunk.data[:, column]), strict=True):
                    late = min(index, 0) / info.sfreq  # an onset may be confirmed only in the next chunk
                    self._note(float(chunk.times[max(index, 0)] + late), Trigger(line, int(code)))

    def _note(self, time: float, trigger: Trigger) -> None:
        self._onsets.append((time, trigger))
        self._counts[trigger] += 1
        if trigger.label in self._labels or len(self._labels) < _MOST_AVERAGES:
            self._labels.add(trigger.label)
            for stream in self._streams.values():
                stream.cutter.expect(trigger.label, time)

    def add(self, name: str, info: SourceInfo, chunk: Chunk) -> None:
        """Take the next samples of the stream `name`."""
        with self._lock:
            stream = self._streams.get(name)
            if stream is None or (stream.info.channels, stream.info.sfreq) != (info.channels, info.sfreq):
                stream = self._streams[name] = _StreamAverages(info)
                if name == "clean":
                    self._begin_averages(self._since)
            stream.info = info
            stream.cutter.add(chunk)
            for trial in stream.cutter.completed():
                if trial.time >= self._since:
                    selection = self._selections.setdefault(trial.name, TrialSelection())
                    if name == "clean":
                        selection.add(trial, info.columns("mag"))
                    if not trial.bad:
                        stream.add(trial, selection)
                    self.revision += 1

    def reset(self) -> None:
        """Begin the averages again. The triggers stay on offer."""
        with self._lock:
            self._begin_averages(np.nextafter(self._onsets[-1][0], np.inf) if self._onsets else -np.inf)

    def begin_run(self, since: float) -> None:
        """Count from this time on, and average anew."""
        with self._lock:
            self._counts = Counter(trigger for time, trigger in self._onsets if time >= since)
            self._labels = {trigger.label for trigger in list(self._counts)[:_MOST_AVERAGES]}
            self._begin_averages(since)

    def _begin_averages(self, since: float) -> None:
        for stream in self._streams.values():
            stream.averagers.clear()
        self._since, self._selections = since, {}
        self.revision += 1

    def counts(self) -> list[dict[str, Any]]:
        with self._lock:
            kept = sorted(item for item in self._counts.items() if item[0].label in self._labels)
            others = self._counts.total() - sum(count for _, count in kept)
        listed = [{"label": trigger.label, **trigger._asdict(), "count": count} for trigger, count in kept]
        return [*listed, {"label": "others", "code": None, "count": others}] if others else listed

    def onsets(self, since: float) -> list[tuple[float, int]]:
        """The times and codes of the last triggers, oldest first."""
        found: list[tuple[float, int]] = []
        with self._lock:
            for time, trigger in reversed(self._onsets):
                if time < since or len(found) == 200:
                    break
                found.append((time, trigger.code))
        return sorted(found)

    def averages(self, label: str) -> dict[str, RunningAverage]:
        with self._lock:
            averages = {}
            for name, stream in self._streams.items():
                if label in stream.averagers:
                    count, mean, _ = stream.averagers[label].result()
                    averages[name] = RunningAverage(stream.info, mean, count)
            return {name: average for name, average in averages.items() if average.trials}

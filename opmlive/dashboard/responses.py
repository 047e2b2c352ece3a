"""The triggers that have come, and the running average around each code."""

import threading
from collections import Counter, deque
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.triggers import OnsetFinder
from opmlive.transport.tap import Tap

BEFORE, AFTER = 0.1, 0.5  # s of an epoch around its trigger
HELD = 2.5  # s that a stream must keep for epochs to be cut from it
_PATIENCE = 1.0  # s for the slowest stream to deliver an epoch's end
_POINTS = 240  # of an average, at most
_MOST_AVERAGES, _MOST_ONSETS = 32, 100_000


class Trigger(NamedTuple):
    channel: str
    code: int

    @property
    def label(self) -> str:
        return f"{self.channel} = {self.code}"


@dataclass
class RunningAverage:
    """The sum of one stream's epochs (points, channels), each less its mean before the trigger."""

    info: SourceInfo
    total: Floats
    trials: int = 0

    @property
    def mean(self) -> Floats:
        return self.total / self.trials

    @property
    def times(self) -> Floats:
        bounds = np.linspace(-BEFORE, AFTER, len(self.total) + 1)
        return (bounds[:-1] + bounds[1:]) / 2

    def curves(self) -> tuple[list[str], Floats]:
        """The names and means (channels, points) of all but the trigger lines."""
        columns = [column for column, channel in enumerate(self.info.channels) if channel.kind != "stim"]
        return [self.info.channels[column].name for column in columns], self.mean[:, columns].T


@dataclass
class _OpenTrial:
    time: float
    trigger: Trigger
    streams: set[str]  # that have yet to deliver the epoch


def cut_epoch(held: Chunk, onset: float, sfreq: float) -> Floats | None:
    """The samples around `onset`, in means of a few, less their baseline. None if any are missing."""
    before, after = round(BEFORE * sfreq), round(AFTER * sfreq)
    at = int(np.searchsorted(held.times, onset - 0.5 / sfreq))
    if at < before or at + after > len(held) or not before:
        return None
    epoch = held.part(at - before, at + after)
    if abs(epoch.times[-1] - epoch.times[0] - (len(epoch) - 1) / sfreq) > 0.02:
        return None
    bounds = np.linspace(0, len(epoch), min(_POINTS, len(epoch)) + 1).round().astype(int)
    means = np.add.reduceat(epoch.data, bounds[:-1], dtype=float) / np.diff(bounds)[:, None]
    return np.nan_to_num(means - epoch.data[:before].mean(axis=0, dtype=float), posinf=0, neginf=0)


class Responses:
    """Finds triggers in one stream, and cuts their epochs from each of `taps`, so that all average the same trials."""

    def __init__(self, taps: dict[str, Tap]) -> None:
        self._taps = taps
        self._lock = threading.Lock()
        self._lines: list[str] = []
        self._finders: list[OnsetFinder] = []
        self._onsets: deque[tuple[float, Trigger]] = deque(maxlen=_MOST_ONSETS)
        self._counts: Counter[Trigger] = Counter()
        self._waiting: list[_OpenTrial] = []
        self._averages: dict[str, dict[str, RunningAverage]] = {}  # by trigger's label, then by stream
        self.revision = 0  # changes whenever an average does

    def add(self, info: SourceInfo, chunk: Chunk) -> None:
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
            self._average(float(chunk.times[-1]))

    def _note(self, time: float, trigger: Trigger) -> None:
        self._onsets.append((time, trigger))
        self._counts[trigger] += 1
        if trigger.label in self._averages or len(self._averages) < _MOST_AVERAGES:
            self._averages.setdefault(trigger.label, {})
            self._waiting.append(
                _OpenTrial(time, trigger, {name for name, tap in self._taps.items() if tap.age < HELD})
            )

    def _average(self, now: float) -> None:
        due = [waiting for waiting in self._waiting if now > waiting.time + AFTER + 0.1]
        for stream in {stream for waiting in due for stream in waiting.streams}:
            latest = self._taps[stream].latest(HELD)
            for waiting in due:
                if latest and stream in waiting.streams and latest[1].times[-1] >= waiting.time + AFTER:
                    waiting.streams.remove(stream)
                    self._add_epoch(waiting, stream, *latest)
        self._waiting = [x for x in self._waiting if x.streams and abs(now - x.time) < AFTER + _PATIENCE]

    def _add_epoch(self, waiting: _OpenTrial, stream: str, info: SourceInfo, held: Chunk) -> None:
        epoch = cut_epoch(held, waiting.time, info.sfreq)
        if epoch is None:
            return
        averages = self._averages[waiting.trigger.label]
        average = averages.get(stream)
        if average is None or average.info.channels != info.channels or average.total.shape != epoch.shape:
            average = RunningAverage(info, np.zeros_like(epoch))
        averages[stream] = RunningAverage(info, average.total + epoch, average.trials + 1)
        self.revision += 1

    def reset(self) -> None:
        """Begin the averages again. The triggers stay on offer."""
        with self._lock:
            self._averages, self._waiting = {label: {} for label in self._averages}, []
            self.revision += 1

    def begin_run(self, since: float) -> None:
        """Count from this time on, and average anew."""
        with self._lock:
            self._counts = Counter(trigger for time, trigger in self._onsets if time >= since)
            self._averages = {trigger.label: {} for trigger in list(self._counts)[:_MOST_AVERAGES]}
            self._waiting = [x for x in self._waiting if x.time >= since and x.trigger.label in self._averages]
            self.revision += 1

    def counts(self) -> list[dict[str, Any]]:
        with self._lock:
            kept = sorted(item for item in self._counts.items() if item[0].label in self._averages)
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
            return dict(self._averages.get(label, {}))

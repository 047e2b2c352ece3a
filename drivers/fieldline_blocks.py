"""FieldLine's counts and clock ticks, turned into numbered samples in tesla. No I/O."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from opmlive.driver import Channel, listing, name_key

from .pumped import Feed

SFREQ = 1000.0
TICKS_PER_SAMPLE, WRAP = 25, 2**32
RESET_TICK = 1  # the first after a reset or a wrap of the clock
_ADC, _OPEN_LOOP, _CLOSED_LOOP = 0, 28, 50
_VOLTS_PER_COUNT = 5 / 2**24
_FALLBACK_CALIBRATION = 3.52e-15  # T per count in closed loop, on one lab's word
_MOST_LAG = 0.5  # s
_LAG_REPORTS = 30.0  # s between two
_MOST_DRIFT = 2e-4  # between the chassis' clock and ours


class BlockDecoder:
    """Puts the host's blocks into a feed. `calibration` is the user's, in T per count by sensor, for open loop."""

    def __init__(
        self, channels: Sequence[Channel], calibration: Mapping[str, float], report: Callable[[str, str], None]
    ) -> None:
        self.feed = Feed(SFREQ)
        self._columns = {channel.name: column for column, channel in enumerate(channels)}
        self._own = {name_key(sensor): value for sensor, value in calibration.items()}
        self._report = report
        self._told = set[tuple[str, str]]()
        self._tick: int | None = None
        self._count = 0
        self._least_delay, self._lag_told_at = np.inf, -np.inf

    def take(self, block: Mapping[str, Any]) -> None:
        if "calibration" in block:
            self._calibrate(block["calibration"])
        ticks = block["ticks"]
        data = np.full((len(ticks), len(self._columns) + 1), np.nan, "f4")  # the last column takes what has no place
        data[:, self._targets] = block["counts"] * self._scales
        jumps = [index for index in range(1, len(ticks)) if ticks[index] - ticks[index - 1] != TICKS_PER_SAMPLE]
        for start, stop in zip([0, *jumps], [*jumps, len(ticks)], strict=True):
            if ticks[start] == self._tick != RESET_TICK:  # a sample that came twice
                start += 1
            if start < stop:
                self._count += self._steps_to(ticks[start])
                self.feed.put(self._count, data[start:stop, :-1], block["arrival"])
                self._count += stop - start - 1
                self._tick = ticks[stop - 1]
        self._watch_lag(block["arrival"], len(ticks))

    def _steps_to(self, tick: int) -> int:
        """How many samples after the last one a tick lies."""
        if self._tick is None:
            return 0
        steps = round((tick - self._tick) % WRAP / TICKS_PER_SAMPLE)
        wrapped = tick < self._tick and steps < 10 * SFREQ
        if not wrapped and (tick <= self._tick or tick == RESET_TICK):
            self._report("The chassis clock was reset.", "warning")
            self.feed.restart()
            self._least_delay = np.inf
            return 1
        return max(steps, 1)

    def _watch_lag(self, arrival: float, samples: int) -> None:
        delay = arrival - self._count / SFREQ
        self._least_delay = min(delay, self._least_delay + _MOST_DRIFT * samples / SFREQ)
        lag = delay - self._least_delay
        if lag > _MOST_LAG and arrival - self._lag_told_at > _LAG_REPORTS:
            self._lag_told_at = arrival
            self._report(
                f"FieldLine's SDK is {lag:.1f} s behind the chassis, and halts when its buffer is full. Close other "
                "programs, or use a faster computer.",
                "warning",
            )

    def _calibrate(self, reported: Mapping[str, float]) -> None:
        targets, scales, late, assumed, unknown = [], [], [], [], []
        for name, scale in reported.items():
            sensor, _, suffix = name.rpartition(":")
            kind = int(suffix)
            channel = {_ADC: name, _OPEN_LOOP: f"{sensor}_bz", _CLOSED_LOOP: f"{sensor}_bz"}.get(kind)
            targets.append(self._columns.get(channel or "", -1))
            if targets[-1] < 0:
                late += [name] if channel else []
            elif scale == 1.0:  # none was reported; SDK 0.4.3 reports none in open loop
                known = {_ADC: _VOLTS_PER_COUNT, _CLOSED_LOOP: _FALLBACK_CALIBRATION}
                scale = known.get(kind) or self._own.get(name_key(sensor), np.nan)
                assumed += [name] if kind == _CLOSED_LOOP else []
                unknown += [name] if np.isnan(scale) else []
            scales.append(scale)
        self._targets, self._scales = np.array(targets, dtype=int), np.array(scales)
        self._tell_once(late, "came after the start, and is left out until opmlive starts again.", "warning")
        self._tell_once(unknown, "has no calibration. Use closed loop, or set [source.calibration].", "error")
        fallback = f"{_FALLBACK_CALIBRATION * 1e15:g} fT per count is assumed. Check it against a known field."
        self._tell_once(assumed, f"has no calibration from the chassis, so {fallback}", "warning")

    def _tell_once(self, names: list[str], text: str, level: str) -> None:
        new = [name for name in names if (name, text) not in self._told]
        self._told.update((name, text) for name in new)
        if new:
            self._report(f"{'Each of ' * (len(new) > 1)}{listing(new)} {text}", level)

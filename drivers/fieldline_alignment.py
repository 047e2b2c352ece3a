"""Keeps FieldLine's chassis in step. It runs in the SDK's process.

The SDK aligns the chassis when it opens and when their clock is reset. From then on it pairs the next packet of each,
whatever its time, so a chassis that misses samples stays ahead of the others for good. Its callback gives one timestamp
for all. Each chassis' own is seen only in the SDK's queues of packets, which are no public interface. So the values
always come from the callback, and the queues are only watched and, to realign, read ahead.
"""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from .fieldline_blocks import RESET_TICK, TICKS_PER_SAMPLE, WRAP

_REMEMBERED = 2000  # packets that the SDK may have taken from a queue, and not yet handed over
_MOST_SKIPPED = 600_000  # samples; clocks further apart are not one clock, and the SDK's buffer holds little more
_MOST_DOUBTFUL = 200  # samples in a row that may be out of step or unknown, before the attempt is given up


class CannotAlign(Exception):
    """The chassis' timestamps cannot be read, or stay apart."""


class _Taken(NamedTuple):
    number: int  # counts the packets that the SDK has got from this queue
    packet: Any


class _WatchedQueue:
    """Takes the place of a queue's `get`. It remembers what the SDK gets, and can pass over packets."""

    def __init__(self, get: Callable[..., Any]) -> None:
        self._get, self._lock = get, threading.Lock()
        self._taken: deque[_Taken] = deque(maxlen=_REMEMBERED)
        self._count = self._first_after_skip = self._last_tick = 0
        self._skips_until: int | None = None  # a tick

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        while True:
            packet = self._get(*arguments, **options)  # raises queue.Empty, as the SDK expects
            with self._lock:
                tick, until = packet.timestamp, self._skips_until
                if until is not None and tick != RESET_TICK and _samples_between(tick, until) > 0:
                    continue  # but at a reset, the SDK aligns the chassis itself
                self._skips_until, self._last_tick = None, tick
                self._taken.append(_Taken(self._count, packet))
                self._count += 1
                return packet

    def skip(self, samples: int) -> None:
        with self._lock:
            self._skips_until = self._last_tick + (samples + 1) * TICKS_PER_SAMPLE
            self._first_after_skip = self._count

    def find(self, values: set[int]) -> tuple[int, bool] | None:
        """The tick of the oldest packet that holds these values, and whether the SDK got it after the last skip."""
        with self._lock:
            for index, (number, packet) in enumerate(self._taken):
                if values <= {frame.val for frame in packet.data}:
                    for _ in range(index + 1):
                        self._taken.popleft()
                    return packet.timestamp, number >= self._first_after_skip
        return None


class Alignment:
    """Tells of each sample whether all its chassis took it at the same time, and realigns them when they did not.

    `on_slip` is told how many samples each chassis lay behind the foremost.
    """

    def __init__(self, service: Any, on_slip: Callable[[dict[int, int]], None]) -> None:
        self._on_slip = on_slip
        self._queues: dict[int, _WatchedQueue] = {}
        self._doubtful = 0
        self.has_worked = False
        try:
            for client in service.data_source.services.values():
                client.data_queue.get = self._queues[client.chassis_id] = _WatchedQueue(client.data_queue.get)
        except AttributeError as error:
            raise CannotAlign(str(error)) from error

    def is_in_step(self, frames: Mapping[str, Mapping[str, Any]]) -> bool:
        """Call it for every sample, in order, before the SDK's callback returns."""
        try:
            found = {chassis: self._queues[chassis].find(values) for chassis, values in _by_chassis(frames.items())}
        except (AttributeError, KeyError, TypeError) as error:
            raise CannotAlign(repr(error)) from error
        known = {chassis: answer for chassis, answer in found.items() if answer}
        if known and len(known) == len(found):
            self.has_worked = True
            behind = _samples_behind({chassis: tick for chassis, (tick, _) in known.items()})
            if not any(behind.values()):
                self._doubtful = 0
                return True
            if all(is_after_skip for _, is_after_skip in known.values()):
                self._realign(behind)
        self._doubtful += 1
        if self._doubtful > _MOST_DOUBTFUL:
            raise CannotAlign("their timestamps stay apart" if known else "their timestamps cannot be read")
        return False

    def _realign(self, behind: dict[int, int]) -> None:
        if max(behind.values()) > _MOST_SKIPPED:
            raise CannotAlign("their clocks differ")
        for chassis, samples in behind.items():
            if samples:
                self._queues[chassis].skip(samples)
        self._on_slip(behind)


def _by_chassis(frames: Iterable[tuple[str, Mapping[str, Any]]]) -> Iterable[tuple[int, set[int]]]:
    values = defaultdict(set)
    for name, frame in frames:
        values[name[:2]].add(frame["data"])
    return ((int(chassis), own) for chassis, own in values.items())


def _samples_between(first: int, last: int) -> int:
    """From one tick to another, across a wrap of the clock too."""
    return round(((last - first + WRAP // 2) % WRAP - WRAP // 2) / TICKS_PER_SAMPLE)


def _samples_behind(ticks: Mapping[int, int]) -> dict[int, int]:
    reference = next(iter(ticks.values()))
    ahead = {chassis: _samples_between(reference, tick) for chassis, tick in ticks.items()}
    foremost = max(ahead.values())
    return {chassis: foremost - own for chassis, own in ahead.items()}

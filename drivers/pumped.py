"""The base of hardware drivers: a thread drains the device, and timestamps come from its sample count."""

import threading
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from opmlive.driver import Chunk, Driver, Floats, SampleClock, SourceLost

WARM_UP = 0.5  # s of deliveries that a clock sees before it stamps any, lest the first be a late one
_BUFFER = 30.0  # s; older samples are dropped, and counted as lost
SILENCE = 5.0


class _Block(NamedTuple):
    clock: SampleClock
    first: int
    data: Floats


class Feed:
    """A bounded queue from the device's thread to the service's. A jump in the count is a loss."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._blocks: deque[_Block] = deque()
        self._queued = 0
        self._changed = threading.Condition()
        self._last: tuple[SampleClock, int, float] | None = None  # clock, next count, last timestamp
        self.last_put = time.monotonic()
        self.restart()

    def restart(self) -> None:
        """The device counts anew. What was lost in between is then told from the host's clock."""
        self.clock = SampleClock(self._sfreq)
        self._cold = WARM_UP * self._sfreq

    def put(self, count: int, data: Floats, arrival: float | None) -> None:
        """Queue samples from number `count` on, the last of which came at `arrival` on the LSL clock."""
        with self._changed:
            if arrival is not None:
                self.clock.observe(count + len(data) - 1, arrival)
            self._blocks.append(_Block(self.clock, count, data))
            self._queued += len(data)
            self._cold -= len(data)
            while self._queued > _BUFFER * self._sfreq and len(self._blocks) > 1:
                self._queued -= len(self._blocks.popleft().data)
            self.last_put = time.monotonic()
            self._changed.notify()

    def take(self, timeout: float, flush: bool = False) -> Chunk | None:
        """The queued samples up to the next gap. `flush` does not wait for the clock to warm up."""

        def ready() -> bool:
            return bool(self._blocks) and (flush or self._cold <= 0 or self._blocks[0].clock is not self.clock)

        with self._changed:
            if not self._changed.wait_for(ready, timeout):
                return None
            clock, first, _ = self._blocks[0]
            parts, end = [], first
            while self._blocks and self._blocks[0].clock is clock and self._blocks[0].first == end:
                parts.append(self._blocks.popleft().data)
                end += len(parts[-1])
            self._queued -= end - first
            times, lost = clock.stamp(first, end - first, self._last[2] + 1 / self._sfreq if self._last else 0), 0
        if self._last and self._last[0] is clock:
            lost = first - self._last[1]
        elif self._last:
            lost = max(round((times[0] - self._last[2]) * self._sfreq) - 1, 0)
        self._last = clock, end, float(times[-1])
        return Chunk(np.concatenate(parts), times, lost)


class Pumped(Driver):
    """Subclasses call `start_pump` in `open`, and implement `pump` and `release`."""

    feed: Feed | None = None
    started_up = False  # start-up runs once; a reconnect in mid-run must not restart the sensors
    is_interrupted = False  # by work that `interrupting` announced
    _thread: threading.Thread | None = None

    @abstractmethod
    def pump(self) -> None:
        """Move what the device has into `feed`, waiting at most a fraction of a second."""

    @abstractmethod
    def release(self) -> None:
        """Close whatever `open` got as far as opening."""

    def start_pump(self) -> None:
        self._closing, self.failure = threading.Event(), ""
        self._thread = threading.Thread(target=self._pump_until_closed, name="device", daemon=True)
        self._thread.start()

    def _pump_until_closed(self) -> None:
        try:
            while not self._closing.is_set():
                self.pump()
        except Exception as error:  # `read` raises it in the service's thread
            self.failure = str(error) or repr(error)

    def read(self, timeout: float) -> Chunk | None:
        assert self.feed
        silent = not self.is_interrupted and time.monotonic() - self.feed.last_put > SILENCE
        broken = self.failure or (f"The device has sent nothing for {SILENCE:g} s." if silent else "")
        chunk = self.feed.take(timeout, flush=bool(broken))
        if chunk is None and broken:
            raise SourceLost(broken)
        return chunk

    @contextmanager
    def interrupting(self) -> Iterator[None]:
        """For work during which the device is expected to fall silent."""
        self.is_interrupted = True
        try:
            yield
        finally:
            if self.feed:
                self.feed.last_put = time.monotonic()
            self.is_interrupted = False

    def pause(self, seconds: float) -> None:
        """Sleep, unless the service stops or the device fails."""
        if self.context.stopping.wait(seconds) or (self._thread and self.failure):
            raise SourceLost(self.failure if self._thread and self.failure else "Stopped while waiting for the device.")

    def close(self) -> None:
        if self._thread:
            self._closing.set()
            self._thread.join(timeout=2)
        self._thread = self.feed = None
        self.release()

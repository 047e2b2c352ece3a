"""Keeps a driver delivering: notices silence and loss, reconnects with back-off, and marks the gaps."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pylsl import local_clock

from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.events import Report, log
from opmlive.driver import Driver, SourceEnded, SourceLost

POLL = 0.05  # s that one read may wait, and so how long other work may have to wait for the loop
_SILENCE = 2.0
_FIRST_RETRY, _LAST_RETRY = 0.25, 5.0


class Acquisition:
    """`on_open` is called away from the sample path with each new connection's description.

    `is_expected` tells whether another process is interrupting the source on purpose just now.
    """

    def __init__(
        self,
        driver: Driver,
        source: SourceInfo,
        report: Report,
        on_open: Callable[[SourceInfo], None],
        is_expected: Callable[[], bool] = lambda: False,
    ) -> None:
        self.driver = driver
        self.expect(source)
        self.samples = self.lost = 0
        self.paused = 0  # samples that fell into planned pauses, which are no loss
        self._pause_end = -math.inf  # on the LSL clock; a gap that begins before it is planned
        self.state = "connected"  # or silent, lost
        self._report, self._on_open, self._is_expected = report, on_open, is_expected
        self._stopping = driver.context.stopping
        self._reopening: threading.Thread | None = None
        self.last_time: float | None = None  # the newest sample's timestamp
        self._last_arrival = time.monotonic()
        self._interrupted = False
        self._untold, self._told_at = 0, -1.0

    def expect(self, source: SourceInfo) -> None:
        """Say what the chunks hold from here on."""
        self.sfreq, self._width = source.sfreq, len(source.channels)

    def read(self, timeout: float) -> Chunk | None:
        """The next chunk, or None. Pass each chunk to `count` before the next read."""
        if self._reopening:
            self._reopening.join(timeout)
            if not self._reopening.is_alive():
                self._reopening = None
            return None
        try:
            chunk = self.driver.read(timeout)
            if chunk is None or not len(chunk.times):
                return None
            if chunk.data.shape != (len(chunk.times), self._width):  # it would spoil the file
                raise SourceLost(f"It sent values of shape {chunk.data.shape} for {self._width} channels.")
        except SourceEnded:
            raise
        except Exception as error:  # whatever a driver does, the recording and the streams stay open
            self.state, self._interrupted = "lost", True
            if self._is_expected():
                self._pause_end = local_clock()
                self._report("source_lost", f"{error} That is expected while the array changes.")
            else:
                self._pause_end = -math.inf
                self._report("source_lost", f"The source is lost: {error} Trying again.", "error")
            self._reopening = threading.Thread(target=self._reopen, name="reconnect", daemon=True)
            self._reopening.start()
            return None
        if self._interrupted:
            self._bridge(chunk)
        return chunk

    def replace(self, driver: Driver) -> None:
        """Go on with another driver, which is open already."""
        self._let_go()
        self.driver, self._interrupted, self._pause_end = driver, True, local_clock()

    @contextmanager
    def planned_pause(self) -> Iterator[None]:
        """For work that interrupts the source. The gaps stay in the data, but count as neither loss nor silence."""
        self._pause_end = math.inf
        try:
            yield
        finally:
            self._pause_end = min(self._pause_end, local_clock())

    def _bridge(self, chunk: Chunk) -> None:
        """Give the first chunk after an interruption the number of samples that fell into it."""
        if self.last_time is not None:
            missing = (chunk.times[0] - self.last_time) * self.sfreq - 1
            by_our_clock = (time.monotonic() - self._last_arrival) * self.sfreq
            chunk.lost = max(round(missing if -1 < missing < 2 * by_our_clock + self.sfreq else by_our_clock), 0)
        self._interrupted = False

    def count(self, chunk: Chunk, now: float) -> None:
        before = self.last_time
        self.samples += len(chunk.times)
        self.last_time, self._last_arrival = chunk.times.item(-1), now
        if self.state != "connected":
            self.state = "connected"
            self._report("source_back", "The source is delivering again.")
        if chunk.lost and ((before is not None and before < self._pause_end) or self._is_expected()):
            self.paused += chunk.lost
            message = f"The source paused for {chunk.lost / self.sfreq:.3f} s, as planned."
            self._report("paused", message, samples=chunk.lost)
        elif chunk.lost:
            self.lost += chunk.lost
            self._untold += chunk.lost
            self.watch(now)

    def watch(self, now: float) -> None:
        """Report silence, and lost samples at most once a second."""
        is_silent = min(now - self._last_arrival, local_clock() - self._pause_end) > _SILENCE
        if self.state == "connected" and is_silent and not self._is_expected():
            self.state = "silent"
            self._report("source_silent", f"No samples for {_SILENCE:g} s. Check the device.", "warning")
        if self._untold and now - self._told_at > 1:
            message = f"Gap: {self._untold} samples ({self._untold / self.sfreq:.3f} s) were lost."
            self._report("gap", message, "warning", samples=self._untold)
            self._untold, self._told_at = 0, now

    def status(self) -> dict[str, Any]:
        age = time.monotonic() - self._last_arrival
        return {
            "state": self.state,
            "sfreq": self.sfreq,
            "samples": self.samples,
            "lost": self.lost,
            "paused": self.paused,
            "age": age,
        }

    def close(self) -> None:
        if self._reopening:
            self._reopening.join(timeout=3)
        self.driver.close()

    def _reopen(self) -> None:
        delay, told = _FIRST_RETRY, ""
        while True:
            self._let_go()
            if self._stopping.wait(delay):
                return
            try:
                self._on_open(self.driver.open())
                return
            except Exception as error:
                if str(error) != told:
                    told = str(error)
                    self._report("source_retry", told, "warning")
                delay = min(2 * delay, _LAST_RETRY)

    def _let_go(self) -> None:
        try:
            self.driver.close()
        except Exception:  # a device that has gone may fail to close, and must be opened again all the same
            log.debug("The driver failed to close", exc_info=True)

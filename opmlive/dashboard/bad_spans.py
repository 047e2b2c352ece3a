"""The spans that the quality stream marks, by their times, and the share of time that is left."""

import threading
from bisect import bisect_right

from opmlive.core.chunk import Chunk
from opmlive.core.quality import BadSpans, is_bad
from opmlive.core.trials import Span

_BREAK = 5.0  # s without quality, after which it is followed anew
_MOST_SPANS = 100_000


class SpanLog:
    """One thread adds, and any may ask. Samples are numbered by the clock, so that a number is also a time."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._found, self._sfreq = BadSpans(1.0), 1.0
        self._first = self._last = -float("inf")  # the times between which quality has come

    def add(self, sfreq: float, chunk: Chunk) -> list[Span]:
        """Take the next quality. Returns the spans that have begun or grown."""
        with self._lock:
            if sfreq != self._sfreq or (abs(chunk.times[0] - self._last) > _BREAK and not chunk.lost):
                self._found, self._sfreq, self._first = BadSpans(sfreq), sfreq, float(chunk.times[0])
            self._last = float(chunk.times[-1])
            self._found.add(round(chunk.times[0] * sfreq), chunk.data)
            del self._found.spans[:-_MOST_SPANS]
        return self.since(float(chunk.times[0])) if is_bad(chunk.data).any() else []

    def since(self, time: float) -> list[Span]:
        """Those that end after `time`."""
        with self._lock:
            spans, sfreq = self._found.spans, self._sfreq
            first = bisect_right(spans, time * sfreq, key=lambda span: span.stop)
            return [Span(span.start / sfreq, span.stop / sfreq, span.cause) for span in spans[first:]]

    def usable(self, start: float, stop: float) -> float | None:
        """The share of the time from `start` to `stop` that is in no span, as far as quality has come."""
        start, stop = max(start, self._first), min(stop, self._last)
        if not start < stop:
            return None
        bad = sum(max(min(span.stop, stop) - max(span.start, start), 0) for span in self.since(start))
        return max(1 - bad / (stop - start), 0.0)

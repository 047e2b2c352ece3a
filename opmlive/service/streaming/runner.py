"""The chain at work: publishes its outputs, accounts for what it skipped, and contains its faults."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pylsl import local_clock

from opmlive.chain.chain import Chain
from opmlive.chain.controls import Controls
from opmlive.chain.outputs import output_streams
from opmlive.chain.saved import SavedOperators
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Report, log
from opmlive.files.operators import ChainRecord
from opmlive.service.recording.recorder import Recorder
from opmlive.service.recording.sent import SentOutputs
from opmlive.service.streaming.outlets import QUICK, Outlets
from opmlive.service.wiring import Wiring

_YIELD = 0.00025  # s of pause after the quick outputs
_STALE = 0.9  # s of age from which currents would mislead whoever acts on them, and are not sent
_BETWEEN_REPORTS = 5.0  # s, while an overload or a fault lasts


class ChainRunner:
    """`build`, `working_chain` and `status` are for any thread, and all else for the chain's."""

    def __init__(
        self, wiring: Wiring, controls: Controls, outlets: Outlets, report: Report, recorder: Recorder | None
    ) -> None:
        self._outlets, self._report = outlets, report
        self._runs_ahead: deque[SentOutputs] = deque()
        if recorder:
            recorder.ahead_of_chain = self._runs_ahead
        self._records_outputs = wiring.setup.tables.record.outputs
        self._sent: SentOutputs | None = None  # of the run that the chain has reached
        self._record_due = False  # whether that run lacks the chain as it is now
        self.samples = self.skipped = self._paused = 0
        self.last_time: float | None = None  # the timestamp of the last sample that the chain took
        self._jobs = ThreadPoolExecutor(3, "operators")  # the fits of room and bands must not delay a rebuild
        self.chain = self.build(wiring, first=True)
        if wiring.setup.operators:
            self.chain.load(wiring.setup.operators)
        self._off = ""  # why the chain does not fit the source
        self._revision = 0
        self._latencies: deque[float] = deque(maxlen=500)
        self._failing = False
        self._missed = 0  # since the last sample that went out, for whatever reason
        self._untold = 0  # skipped samples
        self._told_skipped = self._told_failure = -_BETWEEN_REPORTS
        self.use(self.chain, controls)

    def close(self) -> None:
        self._jobs.shutdown(wait=False, cancel_futures=True)

    def build(self, wiring: Wiring, first: bool = False) -> Chain:
        """A chain that carries on from the one at work. This is slow."""
        setup, previous = wiring.setup, None if first else self.chain
        tables = setup.tables
        return Chain(wiring.array, setup.priors, tables, self._report, self._jobs.submit, tables.lsl.batch, previous)

    def use(self, chain: Chain, controls: Controls) -> None:
        """Switch to another chain."""
        self.flush()
        self._off = "Its streams could not be opened."  # so it stays, if anything below raises
        chain.set_controls(controls)
        streams = output_streams(chain)
        self._outlets.open_outputs(streams)
        self._quick_streams = {output: stream for output, stream in streams.items() if output in QUICK}
        self._last_quick = "bands" if "bands" in streams else "roi"
        self.chain, self._off = chain, ""
        self._revision += 1

    def switch_off(self, reason: str) -> None:
        """Skip all samples until the next `use`."""
        self.flush()
        self._off = reason

    def carry_out(self, order: Callable[[Chain], object]) -> float | None:
        """Returns the timestamp of the last sample before the order takes effect."""
        self.flush()
        order(self.chain)
        return self.last_time

    def load(self, saved: SavedOperators) -> dict[str, Any]:
        """Call after `flush`. Returns the part of the reply that tells when, and at what cost."""
        warnings, self._record_due = self.chain.load(saved), True
        return {
            "sample": self.samples + self.skipped + self._paused,
            "sample_time": self.last_time,
            "warnings": warnings,
        }

    def skip(self, samples: int, lost: int) -> None:
        """So many samples will never come to `handle`, and the source had lost `lost` among them."""
        self.skipped += samples
        self._untold += samples
        self._missed += samples + lost

    def handle(self, chunk: Chunk, due: float) -> None:
        """Send the currents at once. The wide streams follow, with short chunks gathered up to `lsl.batch`.

        `due` is when the chunk's first sample could have been read, on the monotonic clock.
        """
        if self._off and self.chain.controls.held:  # hands are in the helmet, and the new array's chain is being built
            self._paused += len(chunk)
            self._missed += len(chunk) + chunk.lost
            return
        if self._off:
            self.skip(len(chunk), chunk.lost)
            return
        if self._runs_ahead or self._record_due or (self._sent and self._sent.has_ended):
            chunk = self._follow_runs(chunk, due)
        if self._missed:
            self.flush()
            chunk, self._missed = Chunk(chunk.data, chunk.times, chunk.lost + self._missed), 0
        try:
            in_time = self._publish(self.chain.process(chunk, self._outlets.wanted), due + _STALE)
        except Exception as error:
            self._fail(error, chunk.lost + len(chunk))
            return
        self._failing, self.last_time = False, chunk.times.item(-1)
        if self._sent:
            self._sent.chain_time = self.last_time
        if not in_time:
            self.skip(len(chunk), chunk.lost)
            return
        self.samples += len(chunk.times)
        if self._untold:
            self._tell_of_skipped()

    def _follow_runs(self, chunk: Chunk, due: float) -> Chunk:
        """Leave and enter runs at their own samples, however far the chain is behind. Returns the rest of the chunk."""
        ahead = self._runs_ahead
        while (sent := self._sent) is None or sent.has_ended:
            if sent:
                earlier = int(chunk.times.searchsorted(sent.last_time, "right"))
            elif ahead and ahead[0].has_ended and ahead[0].last_time < chunk.times[0]:  # all of it was skipped
                ahead.popleft().chain_time = math.inf
                continue
            else:
                earlier = int(chunk.times.searchsorted(ahead[0].first_time if ahead else math.inf))
            if earlier == len(chunk):
                break
            if earlier:
                self.handle(chunk.part(0, earlier), due)
                chunk = chunk.part(earlier)
            elif sent:
                sent.chain_time, self._sent = math.inf, None
            else:
                self._sent, self._record_due = ahead.popleft(), True
                self._sent.declare(self._quick_streams if self._records_outputs else {})
        if self._sent and self._record_due:
            self._record_chain(self._sent, chunk.times.item(0))
        self._record_due = False
        return chunk

    def _record_chain(self, sent: SentOutputs, first_time: float) -> None:
        """Give a run the chain as it is before the sample of that time."""
        self.flush()
        try:
            sent.add_record(ChainRecord.of(self.chain, first_time))
        except Exception as error:
            self._report("note", f"The run will not hold its operators ({error!r}).", "warning")

    def flush(self) -> None:
        """Send the wide streams of the samples that the chain has gathered."""
        if self._off:
            return
        try:
            self._publish(self.chain.flush(self._outlets.wanted), float("inf"))
        except Exception as error:
            self._fail(error, 0)

    def _publish(self, outputs: Iterator[tuple[str, Chunk]], deadline: float) -> bool:
        """Returns whether the currents were in time."""
        in_time = True
        for output, result in outputs:
            if output in QUICK and time.monotonic() > deadline:
                in_time = in_time and output != "roi"
                continue
            self._outlets.push(output, result)
            if self._sent:
                self._sent.add(output, result)
            if output == self._last_quick and not self.chain.gathering:
                self._yield_core(result)
        return in_time

    def _yield_core(self, chunk: Chunk) -> None:
        """Pause between the quick outputs and the rest.

        The threads that carry the currents to their consumer were woken on this core. If this thread worked on,
        they would wait for it. The pause is kept short against the time to the next chunk.
        """
        self._latencies.append(local_clock() - chunk.times.item(-1))
        time.sleep(min(_YIELD, 0.05 * len(chunk.times) / self.chain.array.source.sfreq))

    def _fail(self, error: Exception, missed: int) -> None:
        """Whatever goes wrong here must not stop the recording. Each next chunk is another try."""
        self._missed += missed
        now = time.monotonic()
        if not self._failing and now - self._told_failure > _BETWEEN_REPORTS:
            self._told_failure = now
            log.debug("The chain raised", exc_info=True)
            self._report("processing_failed", f"Processing fails ({error!r}); raw data go on.", "error")
        self._failing = True

    def _tell_of_skipped(self) -> None:
        now = time.monotonic()
        if now - self._told_skipped > _BETWEEN_REPORTS:
            message = f"Processing fell behind and skipped {self._untold} samples. The raw data have them."
            self._report("skipped", message, "warning", samples=self._untold)
            self._untold, self._told_skipped = 0, now

    def working_chain(self) -> Chain:
        if self._off:
            raise OpmliveError(f"Processing is off. {self._off}")
        return self.chain

    def status(self) -> dict[str, Any]:
        chain, latencies = self.chain, sorted(self._latencies.copy())
        is_behind = self._untold or time.monotonic() - self._told_skipped < _BETWEEN_REPORTS
        return {
            **chain.status(),
            "state": "off" if self._off else "failing" if self._failing else "behind" if is_behind else "ok",
            "reason": self._off or None,
            "samples": self.samples,
            "skipped": self.skipped,
            "latency": float(latencies[len(latencies) // 2]) if latencies else None,
            "revision": self._revision,
        }

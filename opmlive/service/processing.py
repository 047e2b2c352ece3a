"""The chain at work: publishes its outputs, skips to the present when it is behind, and contains its faults."""

import time
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from pylsl import local_clock

from opmlive.chain.chain import Chain
from opmlive.chain.outputs import output_streams
from opmlive.core.chunk import Chunk
from opmlive.core.events import Report, log
from opmlive.transport.lsl import Outlet
from opmlive.transport.publisher import Publisher

_BREATH = 0.00025  # s


class Processing:
    def __init__(self, name: str, chain: Chain, publisher: Publisher, report: Report) -> None:
        self._name, self._publisher, self._report = name, publisher, report
        self.outlets: dict[str, Outlet] = {}
        self.samples = self.skipped = 0
        self._latencies: deque[float] = deque(maxlen=500)
        self._failing = False
        self._missed = 0  # since the last processed sample
        self._skip: tuple[float, float] | None = None
        self.chain = chain
        self.use(chain)

    def use(self, chain: Chain) -> None:
        """Switch to another chain. The ROI and field streams stay, unless their channels have changed."""
        self.flush()
        self.chain, self._streams = chain, output_streams(chain)
        for output, stream in self._streams.items():
            old = self.outlets[output].stream.info if output in self.outlets else None
            if output == "clean" or not old or (old.names, old.sfreq) != (stream.info.names, stream.info.sfreq):
                self._open(output)
        if "roi" in self._streams:
            self._publisher.describe(self._streams["roi"].info)

    def _open(self, output: str) -> None:
        self.outlets.pop(output, None)
        content = "Currents" if output == "roi" else "MEG"
        self.outlets[output] = Outlet(f"{self._name}-{output}", self._streams[output], content)

    def tidy(self) -> None:
        """A description cannot change, so the field stream's is renewed after a move once nobody listens."""
        field = self.outlets["field"]
        if field.stream is not self._streams["field"] and not field.has_consumers():
            del field
            self._open("field")

    def _wanted(self, output: str) -> bool:
        """The chain asks just before it would compute an output. Currents cost too little to ask LSL first."""
        return "roi" in self.outlets if output == "roi" else self.outlets[output].has_consumers()

    def skip(self, after: float, until: float) -> None:
        """Leave out the samples stamped between these times."""
        self._skip = after, until

    def handle(self, chunk: Chunk) -> None:
        """Send the currents at once. The wide streams follow, with short chunks gathered up to `lsl.batch`."""
        if self._skip or self._missed:
            self.flush()
            if (rest := self._catch_up(chunk)) is None:
                return
            chunk = rest
        try:
            self._publish(self.chain.process(chunk, self._wanted))
        except Exception as error:
            self._fail(error, chunk.lost + len(chunk))
        else:
            self._failing = False
            self.samples += len(chunk.times)

    def flush(self) -> None:
        """Send the wide streams of the samples that the chain has gathered."""
        try:
            self._publish(self.chain.flush(self._wanted))
        except Exception as error:
            self._fail(error, 0)

    def _publish(self, outputs: Iterator[tuple[str, Chunk]]) -> None:
        for output, result in outputs:
            self.outlets[output].push(result.data, result.times)
            if output == "roi":
                if self._publisher.has_subscribers:
                    self._publisher.send(result)
                if not self.chain.gathering:
                    self._breathe(result)

    def _breathe(self, chunk: Chunk) -> None:
        """Pause between the currents and the rest.

        The threads that carry the currents to their consumer were woken on this core. If this thread worked on,
        they would wait for it. The pause is kept short against the time to the next chunk.
        """
        self._latencies.append(local_clock() - chunk.times.item(-1))
        time.sleep(min(_BREATH, 0.05 * len(chunk.times) / self.chain.array.source.sfreq))

    def _fail(self, error: Exception, missed: int) -> None:
        """Whatever goes wrong here must not stop the recording. Each next chunk is another try."""
        self._missed += missed
        if not self._failing:
            log.debug("The chain raised", exc_info=True)
            self._report("processing_failed", f"Processing fails ({error!r}); raw data go on.", "error")
        self._failing = True

    def _catch_up(self, chunk: Chunk) -> Chunk | None:
        late = 0
        if self._skip and chunk.times[0] > self._skip[0]:
            late = int(np.searchsorted(chunk.times, self._skip[1]))
        self.skipped += late
        self._missed += chunk.lost + late
        if late == len(chunk):
            return None
        if self._skip and self._missed:
            message = f"Processing fell behind and skipped {self._missed} samples. The raw data have them."
            self._report("skipped", message, "warning", samples=self._missed)
        rest = Chunk(chunk.data[late:], chunk.times[late:], self._missed)
        self._skip, self._missed = None, 0
        return rest

    def status(self) -> dict[str, Any]:
        chain, latencies = self.chain, sorted(self._latencies.copy())
        return {
            "state": "failing" if self._failing else "ok",
            "samples": self.samples,
            "skipped": self.skipped,
            "repaired": chain.supervisor.repaired,
            "latency": float(latencies[len(latencies) // 2]) if latencies else None,
            "hfc_order": chain.operators.order,
            "currents": chain.operators.method,
            "calibrating": chain.supervisor.calibrating,
            "channels": len(chain.array),
            "bad": chain.supervisor.bad,
            "sensors": chain.array.slots,
        }

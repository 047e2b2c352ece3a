"""What a run holds beside the raw samples: the quick outputs as they were sent, and records of the chain."""

import math
import threading
import time
from collections import deque
from collections.abc import Mapping
from itertools import islice, takewhile

import numpy as np

from opmlive.chain.outputs import OUTPUTS
from opmlive.core.chunk import Chunk
from opmlive.core.events import log
from opmlive.core.stream import Stream
from opmlive.files.operators import ChainRecord
from opmlive.files.xdf_writer import XdfWriter
from opmlive.transport.description import header

_MOST_WAITING = 100e6  # bytes that may wait for a slow or failing disk; the raw samples give them again
_CHUNK_OVERHEAD = 400  # bytes of Python's for each chunk
_MOST_JOINED = 10_000  # chunks that are written as one
_LONGEST_LAG = 1.0  # s that the end of a run waits for a chain that is behind; older currents are not sent
_LONGEST_ENCODING = 10.0  # s that the end of a run waits for a record


def _unbroken(waiting: deque[Chunk]) -> list[Chunk]:
    """The first chunks, up to any samples that the chain did not get. Another thread may add more meanwhile."""
    chunks = list(islice(waiting.copy(), _MOST_JOINED))
    return [*chunks[:1], *takewhile(lambda chunk: not chunk.lost, chunks[1:])]


class SentOutputs:
    """The chain's thread adds, and the run's own thread writes. `name` is the session's."""

    def __init__(self, name: str) -> None:
        self.first_time, self.last_time = math.inf, -math.inf  # of the run's samples so far
        self.has_ended = False  # whether the run takes no more samples
        self.chain_time = math.inf  # up to which the chain has come, if one follows this run
        self._name = name
        self._streams: Mapping[str, Stream] = {}
        self._chunks: dict[str, deque[Chunk]] = {}
        self._numbers: dict[str, int] = {}  # of the streams in the present file
        self._file: XdfWriter | None = None
        self._added = self._written = 0  # bytes
        self._records: deque[bytes] = deque()
        self._encoding: list[threading.Thread] = []

    def declare(self, streams: Mapping[str, Stream]) -> None:
        """The outputs to keep. Call it once, before `add`."""
        self._streams = streams
        self._chunks = {output: deque() for output in streams}

    def add(self, output: str, chunk: Chunk) -> None:
        if output in self._chunks and self._added - self._written < _MOST_WAITING:
            self._added += chunk.data.nbytes + _CHUNK_OVERHEAD
            self._chunks[output].append(chunk)

    def add_record(self, record: ChainRecord) -> None:
        """It is encoded in a thread of its own, since that waits for any fit that is under way."""
        self._encoding.append(threading.Thread(target=self._encode, args=(record,), name="record", daemon=True))
        self._encoding[-1].start()

    def _encode(self, record: ChainRecord) -> None:
        try:
            self._records.append(record.as_bytes())
        except Exception:  # the samples matter more
            log.warning("The run will not hold its operators, so `apply` will learn them anew.", exc_info=True)

    def await_chain(self) -> None:
        """At the run's end: wait for the outputs of its last samples."""
        deadline = time.monotonic() + _LONGEST_LAG
        while self.chain_time < self.last_time and time.monotonic() < deadline:
            time.sleep(0.01)
        self.last_time = -math.inf  # the chain moves on, whatever the source's clock does

    def write(self, file: XdfWriter, ending: bool) -> None:
        """What is not written, because the disk refuses, stays for the next call."""
        if file is not self._file:
            self._file, self._numbers = file, {}
        for output, waiting in self._chunks.items():
            while chunks := _unbroken(waiting):
                data = np.concatenate([chunk.data for chunk in chunks], dtype="f4")
                file.write_samples(self._number(file, output), data, np.concatenate([c.times for c in chunks]))
                self._written += sum(waiting.popleft().data.nbytes + _CHUNK_OVERHEAD for _ in chunks)
        for thread in list(self._encoding) if ending else ():
            if thread.is_alive():
                thread.join(_LONGEST_ENCODING)
        while self._records:
            file.write_record(self._records[0])
            self._records.popleft()

    def _number(self, file: XdfWriter, output: str) -> int:
        if output not in self._numbers:
            element = header(f"{self._name}-{output}", self._streams[output])
            next(element.iter("type")).text = OUTPUTS[output].content
            self._numbers[output] = file.add_stream(element)
        return self._numbers[output]

"""The last few seconds of an LSL stream, for displays."""

import threading
import time
from collections import deque
from collections.abc import Callable
from xml.etree.ElementTree import Element

import numpy as np

from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.transport import lsl
from opmlive.transport.description import parse

_POLL = 0.05


class Tap:
    """Follows a stream from its own thread, through restarts, and lets go of it while it is not `wanted`."""

    def __init__(
        self,
        name: str,
        seconds: float,
        wanted: Callable[[], bool] = lambda: True,
        on_chunk: Callable[[SourceInfo, Chunk], None] = lambda info, chunk: None,
    ) -> None:
        self._name, self._seconds, self._wanted, self._on_chunk = name, seconds, wanted, on_chunk
        self._held: tuple[SourceInfo, deque[Chunk]] | None = None
        self.header = Element("info")  # of the last connection
        self._arrival = -np.inf
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._follow, name=f"tap {name}", daemon=True)
        self._thread.start()

    @property
    def age(self) -> float:
        """Seconds since samples last came."""
        return time.monotonic() - self._arrival

    def latest(self, seconds: float, columns: slice | list[int] = slice(None)) -> tuple[SourceInfo, Chunk] | None:
        if not (held := self._held) or not (chunks := list(held[1].copy())):
            return None
        start = chunks[-1].times[-1] - seconds
        chunks = [chunk for chunk in chunks if chunk.times[-1] > start]
        times = np.concatenate([chunk.times for chunk in chunks])
        whole = Chunk(np.concatenate([chunk.data[:, columns] for chunk in chunks]), times)
        return held[0], whole.part(int((times <= start).sum()))

    @property
    def info(self) -> SourceInfo | None:
        return self._held[0] if self._held else None

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _follow(self) -> None:
        while not self._closing.wait(_POLL):
            try:
                if self._wanted() and (found := lsl.resolve(self._name, timeout=0.6)):
                    self._read(*lsl.open_inlet(found, seconds=2))
            except lsl.LOST:
                continue

    def _read(self, inlet: lsl.Inlet, header: Element) -> None:
        info, chunks = parse(header)[0], deque[Chunk]()
        self._held, self.header = (info, chunks), header
        while not self._closing.wait(_POLL) and self._wanted():
            data, times = inlet.pull_chunk(0.0, inlet.samples_available() + 1)
            if len(times):
                lost = round((times[0] - chunks[-1].times[-1]) * info.sfreq) - 1 if chunks else 0
                chunks.append(Chunk(data, times, lost if lost > 0.02 * info.sfreq else 0))
                while not 0 <= times[-1] - chunks[0].times[-1] <= self._seconds:
                    chunks.popleft()
                self._arrival = time.monotonic()
                self._on_chunk(info, chunks[-1])

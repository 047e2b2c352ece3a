"""Takes samples from an inlet a whole chunk at a time, at the moment when the chunk's last sample comes."""

import time
from collections import Counter

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.transport.lsl import Inlet

_OBSERVED = 12  # chunks from which their size is judged
_TRUSTED = 20.0  # s of samples, after which it is judged again
_MISSES = 3  # short chunks, after which it is judged again at once
_STRAGGLERS = 0.001  # s in which the rest of a chunk comes
_NOTHING = np.empty(0)


class Puller:
    """liblsl hands over samples one by one, and does not tell where the sender's chunks end.

    Asked for whatever is there, it often gives half a chunk, which doubles the work. Asked for exactly one chunk, it
    returns with the last sample. So unless `size` is given, it is learnt from the pauses between arrivals.
    """

    def __init__(self, inlet: Inlet, sfreq: float, size: int | None = None) -> None:
        self.size = size
        self._inlet, self._sfreq, self._learns = inlet, sfreq, size is None
        self._most = max(round(sfreq / 4), 2 * (size or 1))
        self._pauses: list[float] = []  # s
        self._counts: list[int] = []  # samples after each pause; the last is still growing
        self._pulled = self._misses = 0  # since the size was judged

    def pull(self, timeout: float) -> tuple[Floats, Floats]:
        """Values (samples, channels) and timestamps. Both are empty if nothing came within `timeout` seconds."""
        inlet, size = self._inlet, self.size
        if size is None or (self._learns and (self._pulled > _TRUSTED * self._sfreq or self._misses >= _MISSES)):
            return self._observe(timeout)
        waiting = inlet.samples_available()
        if waiting:
            # They get only a moment to make up a whole chunk. If they do not, they were the end of one, and the
            # reads are in step with the sender again.
            whole_chunks = -(-min(waiting, self._most) // size)
            data, times = inlet.pull_chunk(min(timeout, _STRAGGLERS), whole_chunks * size)
        elif size > 1:
            data, times = inlet.pull_chunk(timeout, size)
        else:  # cheaper than a chunk of one
            sample, stamp = inlet.pull_sample(timeout)
            data, times = (_NOTHING, _NOTHING) if sample is None else (sample[None], np.array([stamp]))
        self._pulled += len(times)
        if len(times) % size:
            self._misses += 1
        return data, times

    def pull_any(self, timeout: float) -> tuple[Floats, Floats]:
        """As `pull`, but it returns with the first samples to come."""
        return self._inlet.pull_chunk(timeout, self._most, min_samples=1)

    def _observe(self, timeout: float) -> tuple[Floats, Floats]:
        self.size = None
        was_empty, asked_at = not self._inlet.samples_available(), time.perf_counter()
        data, times = self.pull_any(timeout)
        waited = time.perf_counter() - asked_at
        paused = was_empty and len(times) and waited > 0.25 / self._sfreq
        if paused:
            self._pauses.append(waited)
            self._counts.append(0)
        if self._counts:
            self._counts[-1] += len(times)
        if paused and len(self._pauses) % (_OBSERVED + 1) == 0:
            self._judge()
        return data, times

    def _judge(self) -> None:
        sizes = _chunk_sizes(np.array(self._pauses), np.array(self._counts))
        if len(sizes) >= _OBSERVED:
            self.size = _common_size(sizes)
            # A last chunk that is only partly read will count as a miss.
            self._pauses, self._counts, self._pulled, self._misses = [], [], 0, 0


def _chunk_sizes(pauses: Floats, counts: Ints) -> list[int]:
    """The samples from one long pause to the next.

    A wide chunk takes a while to arrive, and has short pauses within it. Those between chunks take most of the time.
    """
    rising = np.sort(pauses)
    usual = rising[np.searchsorted(np.cumsum(rising), rising.sum() / 2)]
    before = np.cumsum(counts) - counts
    return np.diff(before[pauses > usual / 4]).tolist()


def _common_size(sizes: list[int]) -> int | None:
    """The size that most are multiples of: a reader that is held up finds several chunks at once."""
    for size, count in sorted(Counter(sizes).items()):
        multiples = sum(other % size == 0 for other in sizes)
        if count >= len(sizes) / 3 and multiples >= 0.8 * len(sizes):
            return size
    return None

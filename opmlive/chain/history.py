"""The last minute of data, kept small enough to gather at any rate, and the statistics that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.operators.witnesses import Witness, make_witnesses, probes, slow_changes

_USUAL = 0.85  # the quantile of the windows' power that is still usual
_UNUSUAL = 3.0  # times that, from which a window counts for less
_FEWEST_TO_COMPARE = 6  # windows


@dataclass(frozen=True, eq=False)
class Window:
    """A quarter of a second. It never changes, so any thread may read it."""

    samples: Floats  # (a few dozen, channels), filtered, T
    sums: Floats  # (probes, channels), of the unfiltered samples
    good: Bools
    follows: bool  # whether the window before it was kept too

    def rearranged(self, origins: Ints) -> "Window":
        """For another array, whose channels were these ones here, or -1."""
        good = self.good[origins] & (origins >= 0)
        return replace(self, samples=self.samples[:, origins], sums=self.sums[:, origins], good=good)


class Gatherer:
    """Makes windows of the chain's steps. A covariance needs no low-pass before samples are left out."""

    def __init__(self, channels: int, length: int, sfreq: float, rate: float) -> None:
        """Windows have `length` samples, of which at least `rate` a second are kept."""
        self._length, self._stride = length, max(int(sfreq / rate), 1)
        self._probes = probes(length, sfreq).T.copy()
        self._channels = channels
        self._skipping = 0
        self._begin(follows=False)

    def _begin(self, follows: bool) -> None:
        self._samples = np.zeros((-(-self._length // self._stride), self._channels), "f4")
        self._sums = np.zeros((self._probes.shape[1], self._channels))
        self._filled, self._follows = 0, follows

    def skip(self, windows: int) -> None:
        """Leave out so many windows, the present one first."""
        self._skipping = max(self._skipping, windows)

    def feed(self, data: Floats, filtered: Floats, good: Bools) -> Window | None:
        """Take up to a window of samples, unfiltered and filtered. Returns the window that they end, if it is kept."""
        space = self._length - self._filled
        if len(data) < space:
            self._add(data, filtered)
            return None
        self._add(data[:space], filtered[:space])
        window = None if self._skipping else Window(self._samples, self._sums, good, self._follows)
        self._skipping = max(self._skipping - 1, 0)
        self._begin(follows=window is not None)
        self._add(data[space:], filtered[space:])
        return window

    def rest(self, good: Bools) -> Window | None:
        """The unfinished window at the end of a file. It is too short to witness anything."""
        count = -(-self._filled // self._stride)
        return Window(self._samples[:count], np.zeros_like(self._sums), good, False) if count else None

    def _add(self, data: Floats, filtered: Floats) -> None:
        start, stride = self._filled, self._stride
        self._filled += len(data)
        self._sums += self._probes[start : self._filled].T.dot(data)
        self._samples[-(-start // stride) : -(-self._filled // stride)] = filtered[-start % stride :: stride]


def statistics(windows: Sequence[Window], channels: Bools) -> tuple[Floats, list[Witness]]:
    """The covariance of some channels in the band, T², and the witnesses. Artefacts count for little."""
    sizes = np.array([len(window.samples) for window in windows])
    samples = np.concatenate([window.samples for window in windows])[:, channels].astype(float)
    powers = np.add.reduceat(samples**2, np.cumsum(sizes) - sizes) / sizes[:, None]
    weights = trust(powers)
    weights /= weights @ sizes
    samples *= np.repeat(np.sqrt(weights), sizes)[:, None]

    sums = np.array([window.sums for window in windows])[:, :, channels]
    slow = slow_changes(sums[:, 0], np.array([window.follows for window in windows]))
    witness_weights = weights * sizes * trust(slow**2)
    return samples.T @ samples, make_witnesses(slow, sums[:, 1:], witness_weights / witness_weights.sum())


def trust(powers: Floats) -> Floats:
    """A weight for each window from its power on each channel: one, unless some channel has far more than usual."""
    if len(powers) < _FEWEST_TO_COMPARE:
        return np.ones(len(powers))
    usual = np.quantile(powers, _USUAL, axis=0, method="lower")
    excess = np.divide(powers, _UNUSUAL * usual, out=np.zeros_like(powers), where=usual > 0).max(axis=1)
    return 1 / np.maximum(excess, 1) ** 2

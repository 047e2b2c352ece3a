"""The currents alone, in the fewest possible steps, for samples about which nothing is unusual.

Between two chunks the processor's caches go cold, and each NumPy call then costs tens of microseconds whatever
its size. So all that can be prepared is prepared beforehand, and the rest of the chain follows later.
"""

from typing import NamedTuple

import numpy as np

from opmlive.chain.stages.repair import SampleRepair
from opmlive.core.arrays import Bools, Floats, column_index
from opmlive.core.chunk import Chunk
from opmlive.geometry.array import Array
from opmlive.operators.filters import BLOCK, BlockFilter


class _Buffers(NamedTuple):
    """Views and matrices for one chunk length and one number of columns."""

    steps: Floats  # (samples, channels): the chunk less the sample before it
    flat: Floats
    mixed: Floats  # (samples, columns): the last rows of `stack`
    stack: Floats  # the filter's state, that earlier sample's currents, and `mixed`
    to_output: Floats
    to_state: Floats


class FastPath:
    """Runs ahead of the rest of the chain and gives the same currents. `arm` it whenever the rest has caught up."""

    def __init__(self, array: Array, block_filter: BlockFilter, regions: int) -> None:
        self._array, self._filter, self._order = array, block_filter, block_filter.order
        self._regions = regions
        triggers = array.source.columns("stim")
        self._triggers = column_index(triggers) if len(triggers) else None
        self.use(np.ones(len(array), dtype=bool))

    def use(self, good: Bools) -> None:
        """From the next `arm` on, these channels are in use."""
        array, self.samples_left = self._array, 0  # that may still run ahead
        self._good = column_index(np.flatnonzero(good))
        columns, self._gains = array.columns[self._good], array.gains[self._good]
        self._columns = None if len(columns) == len(array.source.channels) else column_index(columns)
        self._most_gain = np.abs(self._gains).max() if good.any() and self._regions else 0.0
        self._steps = np.zeros((BLOCK, len(columns)))
        self._roi: Floats | None = None
        self._by_width: dict[int, tuple[Floats, dict[int, _Buffers]]] = {}

    def arm(
        self, roi: Floats, switch: int | None, fade: Floats | None, state: Floats, repair: SampleRepair, samples: int
    ) -> None:
        """Go on from the filter's `state`, (order, channels), for at most so many samples.

        `roi` is (channels, regions). While old operators fade out, it has as many columns again, of which `fade`
        holds the share to add at each coming sample. If the gate changes after `switch` samples, all these columns
        come twice: for before and for after.
        """
        if not self._most_gain:
            return
        if roi is not self._roi:
            self._roi, self._weights, width = roi, roi[self._good] * self._gains[:, None], roi.shape[1]
            if width not in self._by_width:
                self._by_width[width] = np.zeros((self._order + 1 + BLOCK, width)), {}
            self._stack, self._buffers = self._by_width[width]
        self._switch, self._fade = switch, fade
        state.dot(roi, self._stack[: self._order])
        repair.last.dot(roi, self._stack[self._order])
        self._last = repair.last[self._good] / self._gains
        self._reach, self.samples_left = repair.reach / self._most_gain, samples

    def disarm(self) -> None:
        self.samples_left = 0

    def _make_buffers(self, samples: int) -> _Buffers:
        order, steps = self._order, self._steps[:samples]
        linear = self._filter.maps[samples]
        whole = np.insert(linear, order, linear[:, order:].sum(axis=1), axis=1)  # adds the earlier sample back
        stack = self._stack[: order + 1 + samples]
        space = _Buffers(steps, steps.ravel(), stack[order + 1 :], stack, whole[order:].copy(), whole[:order].copy())
        return self._buffers.setdefault(samples, space)

    def currents(self, chunk: Chunk) -> Floats | None:
        """Currents and triggers, or None if the chunk must go through the chain. Call `advance` before the next."""
        data, samples = chunk.data, len(chunk.times)
        if samples > self.samples_left or samples > BLOCK or chunk.lost:
            return None
        steps, flat, mixed, stack, to_output, _ = self._buffers.get(samples) or self._make_buffers(samples)
        np.subtract(data if self._columns is None else data[:, self._columns], self._last, steps)
        if not -self._reach < flat.item(flat.argmin()) <= flat.item(flat.argmax()) < self._reach:  # false for NaN
            return None
        steps.dot(self._weights, mixed)
        currents = to_output.dot(stack)
        if self._switch is not None:
            half = currents.shape[1] // 2
            currents = np.concatenate((currents[: self._switch, :half], currents[self._switch :, half:]))
        if self._fade is not None:
            currents = currents[:, : self._regions] + self._fade[:samples] * currents[:, self._regions :]
        if self._triggers is None:
            return currents
        return np.concatenate((currents, data[:, self._triggers]), axis=1)

    def advance(self, samples: int) -> None:
        space = self._buffers[samples]
        self._stack[: self._order] = space.to_state.dot(space.stack)
        self.samples_left -= samples
        if self._switch:
            self._switch = max(self._switch - samples, 0)
        if self._fade is not None:
            self._fade = self._fade[samples:]

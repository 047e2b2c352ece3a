"""The currents alone, in the fewest possible steps, for samples about which nothing is unusual.

Between two chunks the processor's caches go cold, and each NumPy call then costs tens of microseconds whatever
its size. So all that can be prepared is prepared beforehand, and the rest of the chain follows later.
"""

from typing import NamedTuple

import numpy as np

from opmlive.arrays import Floats
from opmlive.live.chain import Chain, column_index
from opmlive.live.chunk import Chunk
from opmlive.live.filters import BLOCK
from opmlive.live.recipe import Operators


class _Workspace(NamedTuple):
    """Views and matrices for one chunk length."""

    steps: Floats  # (samples, channels): the chunk less the sample before it
    flat: Floats
    mixed: Floats  # (samples, regions): the last rows of `stack`
    stack: Floats  # the filter's state, that earlier sample's currents, and `mixed`
    to_output: Floats
    to_state: Floats


class Express:
    """Runs ahead of a chain and gives the same currents. `arm` it whenever the chain has caught up."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._order = chain, chain.filter.order
        self._stack = np.zeros((self._order + 1 + BLOCK, len(chain.rig.regions)))
        self._triggers = column_index(chain.triggers) if len(chain.triggers) else None
        self._operators: Operators | None = None
        self._room = 0  # samples that may still run ahead

    def arm(self) -> None:
        chain = self._chain
        if chain.state is None or not chain.operators.roi.any():
            self._room = 0
            return
        if chain.operators is not self._operators:
            self._learn(chain.operators)
        self._stack[: self._order] = chain.state.dot(chain.operators.roi)
        self._stack[self._order] = chain.guard.last.dot(chain.operators.roi)
        self._last = chain.guard.last[self._good] / self._gains
        self._reach, self._room = chain.guard.reach / self._most_gain, chain.supervisor.room

    def disarm(self) -> None:
        self._room = 0

    def _learn(self, operators: Operators) -> None:
        array, self._operators = self._chain.array, operators
        self._good = column_index(np.flatnonzero(operators.good))
        columns, self._gains = array.columns[self._good], array.gains[self._good]
        self._columns = None if len(columns) == len(array.source.channels) else column_index(columns)
        self._weights, self._most_gain = operators.roi[self._good] * self._gains[:, None], np.abs(self._gains).max()
        self._steps = np.zeros((BLOCK, len(columns)))
        self._workspaces: dict[int, _Workspace] = {}

    def _workspace(self, samples: int) -> _Workspace:
        order, steps = self._order, self._steps[:samples]
        linear = self._chain.filter.maps[samples]
        whole = np.insert(linear, order, linear[:, order:].sum(axis=1), axis=1)  # adds the earlier sample back
        stack = self._stack[: order + 1 + samples]
        space = _Workspace(steps, steps.ravel(), stack[order + 1 :], stack, whole[order:].copy(), whole[:order].copy())
        return self._workspaces.setdefault(samples, space)

    def currents(self, chunk: Chunk) -> Floats | None:
        """Currents and triggers, or None if the chunk must go through the chain. Call `advance` before the next."""
        data, samples = chunk.data, len(chunk.times)
        if samples > self._room or samples > BLOCK or chunk.lost:
            return None
        steps, flat, mixed, stack, to_output, _ = self._workspaces.get(samples) or self._workspace(samples)
        np.subtract(data if self._columns is None else data[:, self._columns], self._last, steps)
        if not -self._reach < flat.item(flat.argmin()) <= flat.item(flat.argmax()) < self._reach:  # false for NaN
            return None
        steps.dot(self._weights, mixed)
        if self._triggers is None:
            return to_output.dot(stack)
        return np.concatenate((to_output.dot(stack), data[:, self._triggers]), axis=1)

    def advance(self, samples: int) -> None:
        space = self._workspaces[samples]
        self._stack[: self._order] = space.to_state.dot(space.stack)
        self._room -= samples

"""The auxiliary channels' way through the filter."""

import numpy as np

from opmlive.chain.auxiliary import AuxiliaryColumns
from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk
from opmlive.operators.filters import BlockFilter


class AuxiliaryStage:
    """Reads and filters them. They start from zero, and stand still while a value is missing or a reference jumps.

    So a broken one adds nothing to the array's channels, but only fails to take something away.
    """

    def __init__(self, columns: AuxiliaryColumns, block_filter: BlockFilter, jump: float) -> None:
        self._columns, self._filter = columns.columns, block_filter
        self._jumps = np.full(len(self._columns), np.inf)
        self._jumps[columns.references] = jump
        self.restart()

    def restart(self) -> None:
        self._last = np.full(len(self._columns), np.nan)
        self.level = np.zeros(len(self._columns))  # the last sample that `run` gave
        self._state: Floats = np.zeros((self._filter.order, len(self._columns)))

    def read(self, chunk: Chunk) -> Floats:
        """The next samples, (samples, auxiliary channels)."""
        with np.errstate(invalid="ignore"):
            steps = np.diff(chunk.data[:, self._columns].astype(float), axis=0, prepend=self._last[None])
        return self.level + np.cumsum(np.where(np.abs(steps) < self._jumps, steps, 0.0), axis=0)

    def prime(self, references: Floats) -> Floats:
        """As if these samples of the references had come last. Returns them filtered."""
        past = np.pad(references, ((0, 0), (0, len(self._columns) - references.shape[1])))
        filtered, self._state = self._filter.run(past, self._filter.steady * past[0])
        return filtered

    def run(self, chunk: Chunk) -> tuple[Floats, Floats]:
        """Move past a chunk. Returns its samples before and after the filter."""
        data = self.read(chunk)
        self._last, self.level = chunk.data[-1, self._columns].astype(float), data[-1]
        filtered, self._state = self._filter.run(data, self._state)
        return data, filtered

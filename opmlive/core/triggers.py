"""Trigger onsets in a stream of samples."""

import numpy as np

from opmlive.core.arrays import Floats, Ints

HIGH = 1.5  # V at which an analogue line counts as on: below any TTL high, above any TTL low


class Onsets:
    """Finds where a trigger channel changes to a code other than 0. An analogue line has the one code 1."""

    def __init__(self, analogue: bool) -> None:
        self._analogue = analogue
        self._last: int | None = None

    def find(self, values: Floats) -> tuple[Ints, Ints]:
        """The indices of the onsets in the next samples, and their codes."""
        values = np.nan_to_num(values, posinf=0, neginf=0)
        codes = (values > HIGH).astype(int) if self._analogue else values.round().astype(int)
        changed = np.diff(codes, prepend=codes[0] if self._last is None else self._last) != 0
        self._last = int(codes[-1])
        indices = np.flatnonzero(changed & (codes != 0))
        return indices, codes[indices]

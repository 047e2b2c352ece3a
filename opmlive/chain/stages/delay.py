"""Allows for the sensors' own delay."""

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.core.chunk import Chunk


class DelayCorrection:
    """Dates each sample back to when the field was so. Triggers had no delay, so they move to later samples.

    Parameters
    ----------
    seconds : float
        By which the sensors are late.
    sfreq : float
        In Hz.
    triggers : ndarray of int, shape (trigger channels,)
        Their columns.
    """

    def __init__(self, seconds: float, sfreq: float, triggers: Ints) -> None:
        self._seconds, self._samples, self._triggers = seconds, round(seconds * sfreq), triggers
        self._waiting: Floats | None = None  # the triggers' latest values, (samples, trigger channels)

    def __call__(self, chunk: Chunk) -> Chunk:
        data = chunk.data
        if self._samples and len(self._triggers) and len(chunk):
            lines = data[:, self._triggers]
            if self._waiting is None:
                self._waiting = np.repeat(lines[:1], self._samples, axis=0)
            data, lines = data.copy(), np.concatenate((self._waiting, lines))
            data[:, self._triggers], self._waiting = lines[: len(chunk)], lines[len(chunk) :]
        return Chunk(data, chunk.times - self._seconds, chunk.lost)

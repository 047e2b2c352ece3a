"""Takes the lines of head coils out of the samples, before anything else sees them.

A line is a thousand times the brain's field. Left to the chain's own filter, it would be learnt as interference, and
pass for a burst of muscle.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from opmlive.core.arrays import Floats, Ints, column_index
from opmlive.core.chunk import Chunk
from opmlive.geometry.array import Array
from opmlive.operators import sections
from opmlive.operators.coil_signals import check_rate
from opmlive.operators.filters import BlockFilter

_QUALITY = 25.0  # a notch's frequency over its width, which spares the rhythms around a slow coil
_NARROWEST, _WIDEST = 0.5, 2.0  # Hz: a narrower notch rings for too long, and a wider one gains nothing
_SETTLED = 7.0  # time constants, after which a line of 100 pT is down to 100 fT
_LARGEST_STEP = 2e-9  # T between two samples: more than any coil makes, so it is a fault that must not ring


def without_coil_lines(chunks: Iterable[Chunk], array: Array) -> Iterator[Chunk]:
    """A recording's chunks, for work that does not go through the chain."""
    if not array.coil_lines:
        return iter(chunks)
    lines = CoilLines(array.coil_lines, array.columns, array.gains, array.source.sfreq)
    return (lines.remove(chunk, offline=True) for chunk in chunks)


class CoilLines:
    """Notches on the source's `columns`. The output does not depend on the chunking."""

    def __init__(self, frequencies: Sequence[float], columns: Ints, gains: Floats, sfreq: float) -> None:
        check_rate(frequencies, sfreq)
        widths = np.clip(np.divide(frequencies, _QUALITY), _NARROWEST, _WIDEST)
        notches = [sections.notch(at, width, sfreq) for at, width in zip(frequencies, widths, strict=True)]
        self._filter, self._columns = BlockFilter(np.concatenate(notches)), column_index(columns)
        self._largest_step = _LARGEST_STEP / np.abs(gains).min()  # in the source's units
        self._state: Floats = np.zeros((self._filter.order, len(columns)))
        self._last: Floats = np.full(len(columns), np.nan)  # the last sample as it came
        self._level: Floats = np.zeros(len(columns))  # and as the notches got it
        self._phases = 2 * np.pi * np.array(frequencies) / sfreq  # radians a sample
        self.settling = round(_SETTLED / (np.pi * widths.min()) * sfreq)  # samples that they ring after a gap
        self._begun = False

    def remove(self, chunk: Chunk, offline: bool = False) -> Chunk:
        """The notches get the samples without their faults. Those stay in the output, for the repair to find.

        Offline, the notches are given a past at each beginning, so that they have no start-up.
        """
        data = chunk.data.astype(float)
        fields = data[:, self._columns]
        begins, self._begun = bool(chunk.lost) or not self._begun, True
        if begins and offline:
            self._prime(fields[: self.settling])
        elif begins:
            self._last = np.full_like(self._last, np.nan)
        steps = fields - np.concatenate((self._last[None], fields[:-1]))
        sound = np.abs(steps) < self._largest_step  # false for NaN
        levels = self._level + np.where(sound, steps, 0.0).cumsum(axis=0)
        without, self._state = self._filter.run(levels, self._state)
        self._last, self._level = fields[-1].copy(), levels[-1]
        data[:, self._columns] = fields + np.where(steps == 0, 0.0, without - levels)  # a flat channel stays flat
        return Chunk(data, chunk.times, chunk.lost)

    def _prime(self, head: Floats) -> None:
        """Run the notches on the lines that are fitted to these samples, continued into the past."""
        past, steps = 2 * self.settling, np.nan_to_num(np.diff(head, axis=0, prepend=head[:1]))
        phases = np.outer(np.arange(-past, len(head)), self._phases)
        waves, taper = np.c_[np.cos(phases), np.sin(phases)], np.sqrt(np.hanning(len(head) + 2)[1:-1, None])
        design = np.c_[waves[past:], np.vander(np.linspace(-1, 1, len(head)), 4)]
        levels = np.where(np.abs(steps) < self._largest_step, steps, 0.0).cumsum(axis=0)
        lines = waves[: past + 1] @ np.linalg.lstsq(design * taper, levels * taper, rcond=1e-3)[0][: waves.shape[1]]
        self._state = self._filter.run(lines[:-1], np.zeros_like(self._state))[1]
        self._level, self._last = lines[-2], head[0] - (lines[-1] - lines[-2])

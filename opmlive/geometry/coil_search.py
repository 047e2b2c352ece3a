"""The search for the head in the samples of one array."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from opmlive.core.arrays import Bools, Floats
from opmlive.core.errors import OpmliveError
from opmlive.geometry.array import Array
from opmlive.geometry.head import ASK_FRONT
from opmlive.geometry.head_coils import Location, coil_model, locate
from opmlive.geometry.tracking import HeadTracker
from opmlive.operators.coil_pose import CoilModel
from opmlive.operators.coil_signals import check_rate, find_patterns, shortest_block

_TOGETHER, _TURN = 5.0, 3.0  # s to listen: to coils that are on together, and to each of those that take turns


@dataclass(frozen=True, eq=False)
class CoilSearch:
    """What finds the head in the samples of one array. It can be pickled."""

    array: Array
    frequencies: tuple[float, ...]  # of each coil, Hz
    model: CoilModel
    guess: Floats  # 4 x 4: roughly the helmet-to-head transform
    good: Bools  # per array channel

    @classmethod
    def of(cls, array: Array, frequencies: Sequence[float], bad: Collection[str] = ()) -> "CoilSearch":
        """Refuses what cannot work, before any sample is taken. A lone frequency is every coil's."""
        helmet = array.source.helmet
        assert helmet
        if not frequencies:
            raise OpmliveError("coils.frequencies: say at which frequencies the head coils are driven, in Hz.")
        check_rate(frequencies, array.source.sfreq)
        if helmet.head_coils is None:
            raise OpmliveError(
                "coils.positions: the head coils' digitised places are not known. Name a FIF or a table that has "
                "them, with the nasion and the ear points."
            )
        if len(frequencies) > len(helmet.head_coils.coils):
            raise OpmliveError(
                f"coils.frequencies names {len(frequencies)} coils, and {len(helmet.head_coils.coils)} are digitised. "
                "Leave out the frequency of a coil whose place is not known."
            )
        if helmet.to_head is None:
            raise OpmliveError(f"helmet.front: {ASK_FRONT}")
        each = tuple(frequencies) * (len(helmet.head_coils.coils) if len(frequencies) == 1 else 1)
        good = np.array([not (channel.bad or channel.name in bad) for channel in array.channels])
        return cls(array, each, coil_model(helmet, array.rows, helmet.head_coils), helmet.to_head, good)

    @property
    def seconds(self) -> float:
        """How long to listen, if the user does not say."""
        turns = max(self.frequencies.count(frequency) for frequency in self.frequencies)
        return max(_TOGETHER, _TURN * turns, 2 * shortest_block(self.frequencies))

    def fields(self, samples: Floats) -> Floats:
        """The array's channels in T, from the source's samples."""
        return samples[:, self.array.columns] * self.array.gains

    def locate(self, samples: Floats) -> Location:
        """From samples (n, source channels) without a gap, in which the head keeps still."""
        sfreq = self.array.source.sfreq
        if len(samples) < (least := shortest_block(self.frequencies)) * sfreq:
            raise OpmliveError(
                f"These coils need {least:.2g} s without a gap, and there are {len(samples) / sfreq:.2g}."
            )
        fields, limits = self.fields(samples), np.abs(self.array.gains) * [c.limit for c in self.array.channels]
        good = self.good & (np.abs(fields) < limits).all(axis=0) & (np.ptp(fields, axis=0) > 0)  # false for NaN
        model = self.model.take(good)
        patterns = find_patterns(fields[:, good], sfreq, self.frequencies, model.orientations) if good.any() else []
        return locate(model, patterns, self.guess)

    def tracker(self) -> HeadTracker:
        return HeadTracker(self.model, self.frequencies, self.array.source.sfreq, self.guess)

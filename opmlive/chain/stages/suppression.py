"""Takes the participant's artefacts out of the filtered channels: by reference sensors, and then by the gate."""

from typing import NamedTuple

import numpy as np

from opmlive.chain.auxiliary import find_auxiliary
from opmlive.chain.learning.suppression import Suppression
from opmlive.chain.settings import ChainSettings
from opmlive.chain.stages.auxiliary import AuxiliaryStage
from opmlive.chain.stages.gate import Gate, Schedule
from opmlive.core.arrays import Bools, Floats
from opmlive.core.chunk import Chunk
from opmlive.geometry.array import Array
from opmlive.operators.filters import BlockFilter
from opmlive.operators.prediction import predict
from opmlive.operators.slow import LowPasses, has_taps

_PAST = 0.4  # s of a predicted past that the gate and the low-passes are given


class Step(NamedTuple):
    """Some samples on their way to the outputs. Each array is (samples, array channels) in T, unless it says more."""

    filtered: Floats
    suppressed: Floats  # the same, less the artefacts
    taps: Floats | None  # those and their low-passed copies, side by side
    unfiltered: Floats  # less what the references explain, for the bands
    schedule: Schedule
    observed: tuple[Floats, Floats]  # before and after the filter, with the auxiliary channels behind: for learning


class Suppressor:
    """Give it every sample once. Until `use` gives it a model, and where a session turns it off, it changes none."""

    def __init__(self, array: Array, settings: ChainSettings, block_filter: BlockFilter) -> None:
        self._sfreq = array.source.sfreq
        columns = find_auxiliary(array, settings)
        jump = settings.health.jump if settings.health.enabled else np.inf
        self._auxiliary = AuxiliaryStage(columns, block_filter, jump) if len(columns.columns) else None
        self._references = len(columns.references)
        self.regression: Floats | None = None  # (reference sensors, channels)
        self._offsets = np.zeros(len(array))  # so that a new regression makes no step in the unfiltered channels
        self.gate = Gate(self._sfreq)
        self._low_passes = LowPasses(self._sfreq) if settings.suppresses and has_taps(len(array), self._sfreq) else None
        self._states: list[Floats] | None = None

    def use(self, model: Suppression | None, same_channels: bool) -> None:
        self.gate.use(model, same_channels)
        before = self.explained()
        self.regression = model.references if model else None
        self._offsets += before - self.explained()

    def explained(self) -> Floats:
        """What was taken from the last unfiltered sample, (channels,), T."""
        if self._auxiliary is None or self.regression is None:
            return self._offsets.copy()
        return self._offsets + self._auxiliary.level[: self._references] @ self.regression

    def restart(self) -> None:
        """The next samples do not follow on from the last."""
        self.gate.restart()
        self._states, self._offsets[:] = None, 0
        if self._auxiliary:
            self._auxiliary.restart()

    def past_of(self, head: Floats, chunk: Chunk, samples: int, keep_power: bool = False) -> tuple[Floats, Floats]:
        """What may have come before `chunk`, whose channels are `head`: on those, and on the references."""
        if self._auxiliary:
            head = np.c_[head, self._auxiliary.read(chunk)[:, : self._references]]
        past = predict(head[::-1], samples, self._sfreq, keep_power=keep_power)[::-1]
        return past[:, : len(self._offsets)], past[:, len(self._offsets) :]

    def less_references(self, samples: Floats, references: Floats) -> Floats:
        return samples if self.regression is None else samples - references[:, : self._references].dot(self.regression)

    def prime(self, filtered: Floats, references: Floats) -> None:
        """As if these had come last, after `restart`: the array's channels after the filter, the references before."""
        if self._auxiliary:
            filtered = self.less_references(filtered, self._auxiliary.prime(references))
        self._with_taps(self.gate.run(filtered[-round(_PAST * self._sfreq) :])[0])

    def impute_past(self, returning: Bools, regression: Floats) -> None:
        """Give channels that are back in use the past that the others imply, by `regression` (returning, others)."""
        for state in self._states or ():
            state[:, returning] = state[:, ~returning] @ regression.T

    def run(self, chunk: Chunk, data: Floats, filtered: Floats) -> Step:
        """`data` are the chunk's array channels, mended."""
        observed, unfiltered, sensed = (data, filtered), data, filtered
        if self._auxiliary:
            levels, passed = self._auxiliary.run(chunk)
            observed = np.concatenate((data, levels), axis=1), np.concatenate((filtered, passed), axis=1)
            if self._references:
                unfiltered = self.less_references(data, levels) - self._offsets
                sensed = self.less_references(filtered, passed)
        suppressed, schedule = self.gate.run(sensed)
        taps, start = self._with_taps(suppressed), 0
        for stop, decision in schedule:
            if decision and taps is not None:  # what a strong burst leaves is not the sway that they were fitted to
                taps[start:stop] *= 1 - decision.burst.beyond_brain
            start = stop
        return Step(filtered, suppressed, taps, unfiltered, schedule, observed)

    def _with_taps(self, suppressed: Floats) -> Floats | None:
        if self._low_passes is None:
            return None
        taps, self._states = self._low_passes.run(suppressed, self._states or self._low_passes.steady(suppressed[0]))
        return taps

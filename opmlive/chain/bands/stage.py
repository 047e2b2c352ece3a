"""The chain's stage that gives each region's envelope and phase in each band.

It reads the channels before the chain's filter, whose delay would add to its own. Its time runs in ticks, at which
each channel's filter state is brought up to date, and in segments of twenty ticks, at whose ends operators may change.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from opmlive.chain.bands.baseline import Baseline
from opmlive.chain.bands.filters import ChannelStates, SignalFilters
from opmlive.chain.bands.fixed import FixedBands
from opmlive.chain.bands.gate import BandGate
from opmlive.chain.bands.learning import BandFitter, BandLearner, Segment
from opmlive.chain.bands.stream import band_stream
from opmlive.chain.job import Submit
from opmlive.chain.learning.suppression import Suppression
from opmlive.chain.settings import ChainSettings
from opmlive.chain.stages.gate import Decision, Schedule
from opmlive.core.arrays import Bools, Floats, Ints, column_index
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Report
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.operators.analytic import Complexes, Resonators
from opmlive.operators.fixed import FixedWeights

_TICKS = 20  # in a segment, which lasts about a second
_LEAST_RATE = 400.0  # Hz, of the samples from which spectra are learnt; it takes in the mains' first harmonics
_LEAST_KNOWN = 0.6  # the share of the good channels that learnt operators must cover to be used
NO_BASELINE = "No band has relative values. Give one `relative = true` under [bands], and start again."


class _Columns(NamedTuple):
    """Where the output of one chunk length is put together."""

    values: Floats  # (samples, all but the triggers)
    envelopes: Floats
    phases: Sequence[tuple[Floats, Floats, Floats]]  # for each band that has them: imaginary parts, real parts, output
    relatives: Sequence[tuple[Floats, Floats, Floats]]  # likewise: envelopes, factors, output


class BandStage:
    """Give it every sample once, by `process` and then `advance`. The output does not depend on the chunking.

    Until a band has spatial operators of its own, and without learning, it has those of the currents.
    """

    NOT_SAVED = ("_filters", "_columns", "_factors")  # by a checkpoint
    ALSO_SAVED = ("_signal_states",)

    def __init__(self, array: Array, priors: Priors, settings: ChainSettings, report: Report, submit: Submit) -> None:
        sfreq, regions = array.source.sfreq, len(priors.regions)
        self.stream = band_stream(settings.bands, priors.regions.names, array.source)
        self._bands, self._report = list(settings.bands.values()), report
        banks = [
            Resonators(band.edges[0], band.edges[1], band.delay, sfreq, settings.clean.notch) for band in self._bands
        ]
        self._stride = max(int(sfreq / max(_LEAST_RATE, *(5 * bank.high for bank in banks))), 1)
        self._tick = self._stride * max(round(sfreq / _TICKS / self._stride), 1)
        self._channels = ChannelStates(banks, len(array), self._tick)
        self._filters = SignalFilters(banks, regions)

        fitter = BandFitter(array, priors, banks, sfreq / self._stride)
        self._typical = [np.tile(readout, (regions, 1)) for readout in fitter.typical]
        self._probes = np.zeros((len(banks), 2, self._channels.at_tick.shape[1]))  # the typical filters' two parts
        for probe, readout in zip(self._probes, fitter.typical, strict=True):
            probe[:, : len(readout)] = readout.real, readout.imag
        self._learns = settings.learn.enabled
        self.learner = BandLearner(fitter, len(array), settings.learn.follow, report, submit)
        relative = any(band.relative for band in self._bands)
        self._baseline = Baseline((len(banks), regions), report) if relative else None
        self._factors = np.zeros((len(banks), regions))  # one over the baseline

        triggers = array.source.columns("stim")
        self._triggers = column_index(triggers) if len(triggers) else None
        self._width = len(self.stream.info.channels) - len(triggers)
        self._columns: dict[int, _Columns] = {}
        self._good = np.zeros(len(array), dtype=bool)
        self._good_throughout: Bools = self._good  # this segment
        self._own_weights = False
        self._fixed: FixedBands | None = None  # loaded operators, which overrule those that are learnt
        self._fallback: Floats = np.zeros((len(array), regions))
        self._weights: Floats = np.zeros((len(banks), len(array), regions))
        self._unfinished: Floats | None = None  # samples that have gone out, and wait for `advance`
        self._gate = BandGate(np.array([band.edges for band in self._bands]))
        self._suppression: Suppression | None = None
        self._schedule: Schedule = []  # the chain's gate during the last chunk
        self._passed = 0  # of its samples
        self._number = 0
        self._joined = False  # whether this tick holds the beginning of another stretch
        self._level: Floats = np.zeros(len(array))  # added to the means, so that their stretches join without a step
        self._last_mean: Floats = np.zeros(len(array))
        self.held = False  # whether nothing is to be learnt, nor counted as baseline
        self._begin_segment()
        self._samples_left = 0  # in this segment; between calls there are none only before a fresh start

    def carry_on(self, previous: "BandStage", origins: Ints) -> None:
        """Go on from another array's stage. `origins` holds each channel's index there, or -1."""
        if previous.stream.info.names != self.stream.info.names or previous._bands != self._bands:
            return
        if previous.stream.info.sfreq == self.stream.info.sfreq:
            self.learner.carry_on(previous.learner, origins)
            self._fixed = previous._fixed and previous._fixed.rearranged(origins)
        if self._baseline and previous._baseline:
            self._baseline.carry_on(previous._baseline)
            self._baseline.rescale(previous._growth_with(origins))
            self._refer_to_baseline()

    def _growth_with(self, channels: Ints) -> Floats:
        """How many times as large the envelopes (bands, regions) would be with only these channels."""
        learnt = self.learner.learnt
        if learnt is None:
            return np.ones_like(self._factors)
        usable = self._good & learnt.known & np.isin(np.arange(len(self._good)), channels)
        if usable.sum() <= _LEAST_KNOWN * self._good.sum():
            return np.ones_like(self._factors)
        return learnt.growth(self._weights, learnt.weights(usable))

    def save(self, currents: FixedWeights) -> FixedBands:
        """The operators in force. `currents` are the currents', which serve until the bands have their own."""
        learnt, baseline = self.learner.learnt, self._baseline
        mean = baseline.mean.copy() if baseline and baseline.mean.any() else None
        if self._fixed:
            return FixedBands(self._fixed.spatial, tuple(self._readouts()), mean)
        spatial = [currents] * len(self._bands)
        if learnt and self._own_weights:
            usable = self._good & learnt.known
            models = [model.take(np.flatnonzero(usable[learnt.known])) for model in learnt.models]
            spatial = [FixedWeights.spread(usable, m.weights, (m.covariance + m.modelled) / 2) for m in models]
        return FixedBands(tuple(spatial), tuple(self._readouts()), mean)

    def load(self, fixed: FixedBands) -> None:
        """Use these from the next sample on, until `unload`."""
        self.advance()
        self._fixed, self.learner.learnt = fixed, None
        self._renew(fade=False)
        if self._baseline and fixed.baseline is not None:
            self._baseline.keep(fixed.baseline)
        elif self._baseline and self._baseline.mean.any():  # it was taken with other operators
            self._baseline = Baseline(self._factors.shape, self._report)
        if self._baseline:
            self._refer_to_baseline()

    def unload(self) -> None:
        fixed, self._fixed = self._fixed, None
        if fixed:
            self.advance()
            self._renew(fade=True)
        if fixed and self._baseline:
            self._baseline.rescale(fixed.growth(self._weights))
            self._refer_to_baseline()

    @property
    def _signal_states(self) -> Floats:
        return self._filters.state

    @_signal_states.setter
    def _signal_states(self, states: Floats) -> None:
        """For a checkpoint, once all else is back."""
        self._filters.use(self._gate.weights(), self._readouts(), self._channels.present(), fade=False)
        self._filters.state = states
        if self._baseline:
            self._refer_to_baseline()

    def take_baseline(self, seconds: float) -> None:
        if not self._baseline:
            raise OpmliveError(NO_BASELINE)
        self._baseline.take(seconds)

    def status(self) -> dict[str, Any]:
        baseline = self._baseline.status() if self._baseline else {"baseline": None, "baseline_left": 0}
        return {"learnt": bool(self.learner.learnt or self._fixed), **baseline}

    def interrupt(self) -> None:
        """The next samples do not follow on from the last."""
        self.advance()
        self._samples_left = 0

    def prime(self, past: Floats) -> None:
        """The next samples follow on from `past` (samples, channels), T. The segment goes on."""
        self.advance()
        self._channels.prime(past)
        self._renew(fade=False)
        self._joined = True
        if not self._samples_left:
            self._begin_segment()

    def settle_on(self, other: "BandStage") -> None:
        """Keep to what another stage of the same array has learnt from a whole file."""
        self.learner.learnt = other.learner.finish()
        self.learner.freeze(True)
        self._renew(fade=False)

    def keep_baseline_of(self, other: "BandStage") -> bool:
        """Refer to the baseline of a stage with the same operators, from the first sample on. Whether it has one."""
        assert self._baseline and other._baseline
        self._baseline.carry_on(other._baseline)
        self._baseline.close()
        self._refer_to_baseline()
        return bool(self._baseline.mean.any())

    def use(self, good: Bools, roi: Floats, suppression: Suppression | None) -> None:
        """From the next sample on these channels are good, and the currents' operator (channels, regions) is `roi`."""
        self.advance()
        same = np.array_equal(good, self._good)
        if _has_references(suppression) and not _has_references(self._suppression):
            self.learner.forget_segments()  # they hold what the references now take away
            self._disturbed = True
        self._good, self._fallback, self._suppression = good, roi, suppression
        self._good_throughout = self._good_throughout & good
        if not (same and self._own_weights):
            self._renew(fade=same)
        elif suppression or self._gate.is_ready:
            self._renew_gate()
            self._filters.mix(self._gate.weights(), self._channels.present())

    def impute_past(self, returning: Bools, regression: Floats, last: Floats) -> None:
        """Give channels that are back in use the past that the others imply. Call after `use`.

        `regression` (returning, others) predicts their changes, and `last` is the last sample of all channels.
        """
        self._channels.impute_past(returning, regression, last)
        self._renew(fade=False)

    def process(self, data: Floats, chunk: Chunk, quality: Floats, schedule: Schedule | None = None) -> Chunk:
        """The output for `chunk`, whose array channels are `data` (samples, channels): mended, and in T."""
        if self._unfinished is not None:
            self.advance()
        self._schedule, self._passed = schedule if schedule and (schedule[0][1] or len(schedule) > 1) else [], 0
        values = self._values(data) if len(data) <= self._longest_step() else self._values_in_steps(data)
        if self._triggers is None:
            return Chunk(values.copy(), chunk.times, chunk.lost, quality)
        values = np.concatenate((values, chunk.data[:, self._triggers]), axis=1)
        return Chunk(values, chunk.times, chunk.lost, quality)

    def _longest_step(self) -> int:
        longest = min(self._samples_left, self._filters.block)
        if self._schedule or self._gate.is_active:  # the weights may change at the next tick
            return min(longest, self._tick - self._channels.filled)
        return longest

    def _values(self, data: Floats) -> Floats:
        analytic = self._filters.run(data)
        values, envelopes, phases, relatives = self._columns.get(len(data)) or self._make_columns(analytic)
        np.absolute(analytic, envelopes)
        for imaginary, real, output in phases:
            np.arctan2(imaginary, real, output)
        for own, factors, output in relatives:
            np.multiply(own, factors, output)
        self._unfinished = data
        return values

    def _values_in_steps(self, data: Floats) -> Floats:
        values = np.empty((len(data), self._width))
        done = 0
        while done < len(data):
            self.advance()
            if not self._samples_left:
                self._restart(data[done])
            step = data[done : done + self._longest_step()]
            values[done : done + len(step)] = self._values(step)
            done += len(step)
        return values

    def _make_columns(self, analytic: Complexes) -> _Columns:
        regions = self._factors.shape[1]
        values = np.zeros((len(analytic), self._width))
        groups = iter(np.hsplit(values, self._width // regions))  # in the order of `band_stream`
        per_band = [
            (band, next(groups), signals, factors)
            for band, signals, factors in zip(
                self._bands, np.hsplit(analytic, len(self._bands)), self._factors, strict=True
            )
        ]
        phases = [(signals.imag, signals.real, next(groups)) for band, _, signals, _ in per_band if band.phase]
        relatives = [(envelopes, factors, next(groups)) for band, envelopes, _, factors in per_band if band.relative]
        self._columns[len(analytic)] = _Columns(values, values[:, : analytic.shape[1]], phases, relatives)
        return self._columns[len(analytic)]

    def advance(self) -> None:
        """The work on the last samples that can wait until their output has gone."""
        data, self._unfinished = self._unfinished, None
        if data is None:
            return
        self._filters.advance(data)
        self._samples_left -= len(data)
        self._passed += len(data)
        while len(data):
            data = self._channels.take(data)
            if self._channels.filled == self._tick:
                self._end_tick(next((each for stop, each in self._schedule if stop >= self._passed), None))
        if not self._samples_left:
            self._end_segment()

    def _restart(self, sample: Floats) -> None:
        self._channels.restart(sample)
        self._renew(fade=False)
        self._begin_segment()
        self._disturbed = True  # the filters need a moment to settle

    def _begin_segment(self) -> None:
        self._number += 1
        self._samples_left = _TICKS * self._tick
        self._good_throughout, self._disturbed, self._untrusted = self._good, False, False
        self._means: list[Floats] = []
        self._probed: list[Floats] = []
        self._envelopes: list[Floats] = []

    def _end_tick(self, decision: Decision | None) -> None:
        channels = self._channels
        channels.tick()
        self._disturbed |= self.held
        self._untrusted |= decision is not None and decision.spoils
        if self._learns:
            means = channels.samples.reshape(-1, self._stride, channels.samples.shape[1]).sum(axis=1) / self._stride
            if self._joined:
                self._level, self._joined = self._last_mean - means[0], False
            means += self._level
            self._last_mean = means[-1]
            self._means.append(means.astype("f4"))
            self._probed.append(self._probes @ channels.at_tick)
            if self._gate.tick(self._probed[-1], decision and decision.burst):
                self._filters.mix(self._gate.weights(), channels.at_tick)
        if self._baseline and self._baseline.wanted:
            self._envelopes.append(self._filters.envelopes(channels.at_tick))

    def _end_segment(self) -> None:
        if self._baseline:
            counts = self._envelopes and not (self._disturbed or self._untrusted)
            self._baseline.review(np.mean(self._envelopes, axis=0) if counts else None)
            self._refer_to_baseline()
        if self._learns and self.learner.review(None if self._disturbed or self._untrusted else self._segment()):
            self._renew(fade=True)
        self._begin_segment()

    def _segment(self) -> Segment:
        probed = np.array(self._probed)
        filtered = probed[:, :, 0] + 1j * probed[:, :, 1]
        return Segment(self._number, np.concatenate(self._means), filtered, self._good_throughout)

    def _renew(self, *, fade: bool) -> None:
        """Take up the best operators that there are for the good channels."""
        learnt, before = self.learner.learnt, self._weights
        usable = self._good & learnt.known if learnt else np.zeros_like(self._good)
        self._own_weights = bool(usable.sum() > _LEAST_KNOWN * self._good.sum())
        if self._fixed:
            self._weights, self._own_weights = self._fixed.weights(self._good), True
        elif learnt and self._own_weights:
            self._weights = learnt.weights(usable)
        else:
            self._weights = np.array([self._fallback] * len(self._bands))
        self._renew_gate()
        self._filters.use(self._gate.weights(), self._readouts(), self._channels.present(), fade=fade)
        if learnt and self._baseline:
            self._baseline.rescale(learnt.growth(before, self._weights))
            self._refer_to_baseline()

    def _renew_gate(self) -> None:
        learnt, covariances = self.learner.learnt, []
        known = self._good & (learnt.known if learnt and not self._fixed else True)
        if self._suppression and self._fixed:
            covariances = [band.covariance[np.ix_(known, known)] for band in self._fixed.spatial]
        elif self._suppression and learnt and self._own_weights:
            pairs = np.ix_(*[known[learnt.known]] * 2)
            covariances = [(model.covariance[pairs] + model.modelled[pairs]) / 2 for model in learnt.models]
        self._gate.use(self._suppression, self._weights, known, covariances)

    def _readouts(self) -> Sequence[Complexes]:
        if self._fixed:
            return self._fixed.readouts or self._typical
        return [model.readout for model in self.learner.learnt.models] if self.learner.learnt else self._typical

    def _refer_to_baseline(self) -> None:
        assert self._baseline
        mean = self._baseline.mean
        self._factors[:] = np.divide(1, mean, out=np.zeros_like(mean), where=mean > 0)


def _has_references(suppression: Suppression | None) -> bool:
    return suppression is not None and suppression.references is not None

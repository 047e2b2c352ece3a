"""What each band learns from the data: spatial operators of its own, and filters that suit the participant."""

import copy
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from opmlive.chain.job import Job, Submit
from opmlive.chain.learning.history import trust
from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.core.events import Report
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.operators.analytic import Complexes, Resonators, Spectrum
from opmlive.operators.components import fit_components
from opmlive.operators.noise import MAINS
from opmlive.operators.out_of_band import OutOfBand, out_of_band_covariances

# All of these are in seconds, which is the length of a segment.
_FIRST = 3  # of data before the first fit
_MOST_HELD = 16  # and so the most that go into one fit
_SETTLED = 20  # of data after which learn.follow = false stops
_SPATIAL_MEMORY, _SPECTRAL_MEMORY = 48, 120  # that earlier data count for at most
_TYPICAL_WORTH = 3  # that the typical spectrum counts for, against the participant's

_MOVEMENT_REACH = 6.0  # Hz, up to which movement outweighs the brain


@dataclass(frozen=True, eq=False)
class Segment:
    """About a second of data. It never changes, so any thread may read it."""

    number: int  # segments that follow on from one another have consecutive numbers
    samples: Floats  # (samples, channels), T: unfiltered, at a rate that is just enough for the bands
    filtered: Complexes  # (ticks, bands, channels), T: through each band's typical filter
    good: Bools  # the channels that were in use throughout


@dataclass(frozen=True, eq=False)
class BandModel:
    """One band. The matrices are over the known channels alone."""

    covariance: Floats  # of the data, T²
    modelled: Floats  # the same, as a sum of brain, sensor noise and interference
    cross: Floats  # (channels, regions): the model's covariance of channels and currents, T·A·m
    weights: Floats  # (channels, regions), A·m per T
    spectrum: Spectrum  # of the regions' currents, relative to the band
    readout: Complexes  # (regions, order)

    def take(self, kept: Ints) -> "BandModel":
        """With only some of its channels. The others make up for those that are gone, as far as they can."""
        if np.array_equal(kept, np.arange(len(self.cross))):
            return self
        pairs = np.ix_(kept, kept)
        modelled, cross = self.modelled[pairs], self.cross[kept]
        weights = np.linalg.solve(modelled, cross)
        return replace(self, covariance=self.covariance[pairs], modelled=modelled, cross=cross, weights=weights)


@dataclass(frozen=True, eq=False)
class LearntBands:
    known: Bools  # per array channel
    models: tuple[BandModel, ...]
    seconds: int  # of data behind the spectra
    spatial_seconds: int  # and behind the covariances

    def rearranged(self, origins: Ints) -> "LearntBands":
        """For another array, whose channels were these ones here, or -1."""
        known = self.known[origins] & (origins >= 0)
        kept = (np.cumsum(self.known) - 1)[origins[known]]
        return replace(self, known=known, models=tuple(model.take(kept) for model in self.models))

    def weights(self, usable: Bools) -> Floats:
        """(bands, array channels, regions), with zeros for all but the `usable` channels, which must be known."""
        kept = np.flatnonzero(usable[self.known])
        weights = np.zeros((len(self.models), len(usable), self.models[0].cross.shape[1]))
        weights[:, usable] = [model.take(kept).weights for model in self.models]
        return weights

    def growth(self, old: Floats, new: Floats) -> Floats:
        """How many times as large (bands, regions) the same data come out with `new` weights; one where unknown."""
        growth = np.ones((len(new), new.shape[2]))
        if old[:, ~self.known].any() or new[:, ~self.known].any():
            return growth
        covariances = np.array([model.covariance for model in self.models])
        before, after = (np.sum(mix * (covariances @ mix), axis=1) for mix in (old[:, self.known], new[:, self.known]))
        return np.sqrt(np.divide(after, before, out=growth, where=(before > 0) & (after > 0)))


class BandFitter:
    """Holds only arrays, so `fit` may run in any thread. `rate` is that of the segments' samples, Hz."""

    def __init__(self, array: Array, priors: Priors, banks: Sequence[Resonators], rate: float) -> None:
        self._array, self._priors, self._banks, self._rate = array, priors, banks, rate
        self.forgets = True  # whether earlier data count for less and less
        self.typical = [bank.fit(bank.typical)[0][0] for bank in banks]  # each band's readout, (order,)

    def with_priors(self, priors: Priors) -> "BandFitter":
        fitter = copy.copy(self)
        fitter._priors = priors
        return fitter

    def fit(self, segments: Sequence[Segment], channels: Bools, before: LearntBands | None) -> LearntBands | None:
        """None if the data hold nothing to learn from. All of `channels` are good in all of `segments`."""
        # (segments, ticks, bands, channels)
        filtered = np.array([segment.filtered[:, :, channels] for segment in segments])
        runs = _runs(segments)
        if not filtered.any() or len(runs[0]) < 2:
            return None
        longest = np.concatenate([segment.samples[:, channels] for segment in runs[0]])
        out_of_band = out_of_band_covariances(longest, self._rate)
        # A channel that is new has no past, so the others' must go too.
        remembered = before.spatial_seconds if before and before.known[channels].all() else 0
        remembered = min(remembered, _SPATIAL_MEMORY) if self.forgets else remembered
        seconds = remembered + len(segments)

        models = []
        for index, bank in enumerate(self._banks):
            covariance, trusted = _covariance(filtered[:, :, index])
            if before and remembered:
                kept = channels[before.known]
                earlier = before.models[index].covariance[np.ix_(kept, kept)]
                covariance = (remembered * earlier + len(segments) * covariance) / seconds
            modelled, cross = self._explain(index, channels, covariance, seconds, out_of_band)
            weights = np.linalg.solve(modelled, cross)

            currents = {segment.number: segment.samples[:, channels] @ weights for segment in segments}
            spectrum = bank.relative(_spectrum(currents, trusted, self._rate))
            if before:
                past = before.models[index].spectrum
                worth = min(before.seconds, _SPECTRAL_MEMORY) if self.forgets else before.seconds
            else:
                past, worth = bank.relative(bank.typical), _TYPICAL_WORTH
            densities = worth * past.at(spectrum.frequencies) + len(segments) * spectrum.densities
            spectrum = Spectrum(spectrum.frequencies, densities / (worth + len(segments)))
            models.append(BandModel(covariance, modelled, cross, weights, spectrum, bank.fit(spectrum)[0]))
        return LearntBands(channels, tuple(models), len(segments) + (before.seconds if before else 0), seconds)

    def _explain(
        self, band: int, channels: Bools, covariance: Floats, seconds: int, out_of_band: Sequence[OutOfBand]
    ) -> tuple[Floats, Floats]:
        """A model of one band's covariance, and of the channels' covariance with the regions' currents."""
        bank, priors, rows = self._banks[band], self._priors, self._array.rows[channels]
        brain = priors.sources.channels[np.ix_(rows, rows)]
        noise = (self._array.noise[channels] * 1e-15) ** 2 * bank.noise_bandwidth(self.typical[band])
        samples = 2 * (bank.high - bank.low) * seconds
        out_of_band = out_of_band if _exposed(bank) else ()
        sources = priors.sample.fields[rows]
        lost = priors.lost(rows)
        parts = fit_components(covariance, samples, [brain], priors.basis[rows], noise, out_of_band, sources, lost=lost)
        parts = parts.with_lost(lost)
        # A rhythm comes from a small patch, which an even prior would mix with all else that looks alike.
        active, even = priors.sample.prior(parts.sources), parts.scales[0]
        modelled = even * brain + active.channels[np.ix_(rows, rows)] + parts.disturbance
        return modelled, (even * priors.sources.cross + active.cross)[:, rows].T


def _exposed(bank: Resonators) -> bool:
    """Whether movement or the mains reach a band, so that their patterns are worth knowing exactly.

    Elsewhere the fields of distant sources describe what little there is. An out-of-band pattern could then only do
    harm, by taking a strong source for the room because it is strong at other frequencies too.
    """
    return bank.low < _MOVEMENT_REACH or any(bank.low - 5 < mains < bank.high + 5 for mains in MAINS)


def _runs(segments: Sequence[Segment]) -> list[list[Segment]]:
    """The stretches without a break, the longest first."""
    runs = [[segments[0]]]
    for previous, segment in pairwise(segments):
        if segment.number != previous.number + 1:
            runs.append([])
        runs[-1].append(segment)
    return sorted(runs, key=len, reverse=True)


def _covariance(filtered: Complexes) -> tuple[Floats, Floats]:
    """The band signal's covariance, from analytic values (segments, ticks, channels); and each segment's weight.

    An artefact counts for little.
    """
    trusted = trust(np.mean(np.abs(filtered) ** 2, axis=1))
    values = filtered * np.sqrt(trusted / trusted.sum() / filtered.shape[1] / 2)[:, None, None]
    parts = np.concatenate([values.real, values.imag]).reshape(-1, filtered.shape[2])
    return parts.T @ parts, trusted


def _spectrum(currents: dict[int, Floats], trusted: Floats, rate: float) -> Spectrum:
    """Welch's estimate over pairs of segments, from the currents (samples, regions) by segment number.

    It is made of the steps between samples, because slow movement would otherwise leak over the whole spectrum.
    """
    weights = dict(zip(currents, trusted, strict=True))
    firsts = [number for number in currents if number + 1 in currents]
    steps = np.diff([np.concatenate([currents[number], currents[number + 1]]) for number in firsts], axis=1)
    length = steps.shape[1]
    powers = np.abs(np.fft.rfft(steps * np.hanning(length)[:, None], axis=1)[:, 1:]) ** 2
    mean = np.average(powers, axis=0, weights=[min(weights[number], weights[number + 1]) for number in firsts])
    frequencies = np.fft.rfftfreq(length, 1 / rate)[1:]
    return Spectrum(frequencies, mean.T / np.sin(np.pi * frequencies / rate) ** 2)


class BandLearner:
    """Fits are ordered and taken up at the ends of given segments, so they are the same live and offline."""

    def __init__(self, fitter: BandFitter, channels: int, follow: bool, report: Report, submit: Submit) -> None:
        self._fitter, self._follow = fitter, follow
        # A fit's work grows with the cube of the channels, so a large array gets fewer, and more time for each.
        self._interval = int(np.clip(channels * 0.15, _MOST_HELD, 60))
        self._allowance = int(np.clip(channels * len(fitter.typical) // 150, 1, 8))
        self.learnt: LearntBands | None = None
        self.frozen = False
        self._settled = False  # whether learning has come to its end by itself
        self._segments: deque[Segment] = deque(maxlen=_MOST_HELD)
        self._wait = _FIRST  # segments until the next fit
        self._gathered = 0
        self._job: Job[LearntBands] = Job(submit, report, "The bands could not learn ({}); it will be tried again.")
        self._reviews = 0

    def carry_on(self, previous: "BandLearner", origins: Ints) -> None:
        """Go on from another array's learner. `origins` holds each channel's index there, or -1."""
        learnt = previous.learnt
        self.learnt = learnt.rearranged(origins) if learnt else None
        self.frozen = previous.frozen
        self._settled = previous._settled and bool((origins >= 0).all())

    def use_priors(self, priors: Priors) -> None:
        """For a head that has moved. A learner that had come to its end wakes for another fit."""
        self._fitter, self._wait = self._fitter.with_priors(priors), min(self._wait, _FIRST)
        self.freeze(False)

    def freeze(self, frozen: bool) -> None:
        """Thawing also wakes a learner that had settled, for one more fit."""
        if frozen:
            self._job.cancel()
        self.frozen = frozen
        self._settled = self._settled and frozen

    def gather_whole(self) -> None:
        """Let all the data to come count alike, in as few fits as memory allows. `finish` gives the result."""
        self._fitter.forgets, self._follow, self.frozen, self._settled = False, True, False, False
        self._wait = self._interval = _MOST_HELD
        self._allowance = 1

    def finish(self) -> LearntBands | None:
        """What has been learnt, with the last segments too. Only for a chain whose jobs are done at once."""
        self._take_up(self._job.take(self._reviews + self._allowance))
        if self._segments and self._gathered >= _FIRST:
            self._order()
            self._take_up(self._job.take(self._reviews + self._allowance))
        return self.learnt

    def forget_segments(self) -> None:
        self._wait = _FIRST
        self._segments.clear()

    def review(self, segment: Segment | None) -> bool:
        """Call at the end of each segment, with None if it is not to be learnt from. Whether `learnt` has changed."""
        if self.frozen or self._settled:
            self.forget_segments()
            return False
        if segment:
            self._segments.append(segment)
            self._wait -= 1
            self._gathered += 1
        self._reviews += 1
        if self._job.due is not None:
            return self._take_up(self._job.take(self._reviews))
        if self._wait <= 0:
            self._order()
        return False

    def _order(self) -> None:
        recent = list(self._segments)[-max(len(self._segments) // 2, _FIRST) :]
        channels = np.all([segment.good for segment in recent], axis=0)
        segments = [segment for segment in self._segments if segment.good[channels].all()]
        self._segments.clear()
        self._wait = min(self._gathered, self._interval)
        if channels.any():
            self._job.start(partial(self._fitter.fit, segments, channels, self.learnt), self._reviews + self._allowance)

    def _take_up(self, learnt: LearntBands | None) -> bool:
        if learnt:
            self.learnt = learnt
            self._settled = not self._follow and self._gathered >= _SETTLED
        return learnt is not None

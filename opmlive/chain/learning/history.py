"""The last minute of data, kept small enough to gather at any rate, and the statistics that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.operators.artefacts import Artefacts
from opmlive.operators.components import BandCovariances
from opmlive.operators.out_of_band import WINDOW, OutOfBand, movement_and_mains, probes, slow_changes

# What is far louder than the rest is an artefact, as long as it fills no more than this share and this many windows.
# What goes on for longer, or keeps coming back, belongs to the room.
_RARE, _BRIEF = 0.15, 12
UNUSUAL = 3.0  # times the usual power
RECENT = 8  # windows; a change that fills nearly all of the last ones is taken to be lasting
LASTING = 24  # the same where bursts are suppressed: longer than a movement of a limb, and its ringing
_FEWEST_TO_COMPARE = 6  # windows; fewer do not show what is usual
_OFFSET_SHARE = 0.1  # of the power, from which the sensors' offsets are offered to the fit as a pattern
_BASELINE_PARTS = 5  # of an average's first window, the first of which is taken to come before the response
_BLOCK = 20  # windows that are copied at a time, which bounds the memory
# Parts of the spectrum need some length. Many channels tell brain from room without them, and each part costs a fit.
_FEWEST_SECONDS_TO_SPLIT, _MOST_CHANNELS_TO_SPLIT = 1.9, 128
_EDGES = (4.0, 8.0, 14.0)  # Hz: between movement, theta, alpha and the rest


@dataclass(frozen=True, eq=False)
class LearningWindow:
    """A quarter of a second. It never changes, so any thread may read it."""

    samples: Floats  # (a few dozen, channels and then auxiliary channels), filtered, T
    sums: Floats  # (probes, channels), of the unfiltered samples
    good: Bools
    follows: bool  # whether the window before it was kept too
    power: float  # of the samples, summed over the channels, T²

    def rearranged(self, origins: Ints) -> "LearningWindow":
        """For another array, whose channels were these ones here, or -1."""
        good = self.good[origins] & (origins >= 0)
        columns = np.r_[origins, len(self.good) : self.sums.shape[1]]
        return replace(self, samples=self.samples[:, columns], sums=self.sums[:, columns], good=good)


class WindowBuffer:
    """Makes windows of the chain's steps. A covariance needs no low-pass before samples are left out."""

    def __init__(self, channels: int, length: int, sfreq: float, rate: float) -> None:
        """Windows have `length` samples, of which at least `rate` a second are kept."""
        self._length, self._stride = length, max(int(sfreq / rate), 1)
        self._probes = probes(length, sfreq).T.copy()
        self.channels = channels  # with the auxiliary ones
        self.rate = sfreq / self._stride  # of the samples that are kept, Hz
        self._skipping = 0
        self._until_next = 0  # samples to pass over before one is kept
        self._begin(follows=False)

    def _begin(self, follows: bool) -> None:
        self._samples = np.zeros((-(-self._length // self._stride), self.channels), "f4")
        self._sums = np.zeros((self._probes.shape[1], self.channels))
        self._filled, self._kept, self._follows = 0, 0, follows

    def skip(self, windows: int) -> None:
        """Leave out so many windows, the present one first."""
        self._skipping = max(self._skipping, windows)

    def feed(self, data: Floats, filtered: Floats, good: Bools) -> LearningWindow | None:
        """Take up to a window of samples, unfiltered and filtered. Returns the window that they end, if it is kept."""
        space = self._length - self._filled
        if len(data) < space:
            self._add(data, filtered)
            return None
        self._add(data[:space], filtered[:space])
        window = None if self._skipping else self._window(self._sums, good)
        self._skipping = max(self._skipping - 1, 0)
        self._begin(follows=window is not None)
        self._add(data[space:], filtered[space:])
        return window

    def rest(self, good: Bools) -> LearningWindow | None:
        """End the present window early, and begin afresh. It has a mean, but is too short to show the mains."""
        rest = None
        if self._kept and not self._skipping:
            sums = np.zeros_like(self._sums)
            sums[0] = self._sums[0] / self._probes[: self._filled, 0].sum()
            rest = self._window(sums, good)
        self._skipping = 0
        self._begin(follows=False)
        return replace(rest, follows=False) if rest else None

    def _window(self, sums: Floats, good: Bools) -> LearningWindow:
        samples = self._samples[: self._kept]
        values = samples[:, : len(good)].astype(float)  # tesla squared would underflow
        return LearningWindow(samples, sums, good, self._follows, float(np.vdot(values, values)) / len(values))

    def _add(self, data: Floats, filtered: Floats) -> None:
        self._sums += self._probes[self._filled : self._filled + len(data)].T.dot(data)
        self._filled += len(data)
        kept = filtered[self._until_next :: self._stride]
        self._samples[self._kept : self._kept + len(kept)] = kept
        self._kept += len(kept)
        self._until_next = (self._until_next - len(data)) % self._stride


@dataclass(frozen=True, eq=False)
class Moments:
    """All that a fit needs to know of some data. Those of two stretches with the same channels can be added."""

    channels: Bools  # of the array; the covariances are over these alone
    spectrum: BandCovariances
    out_of_band: dict[str, OutOfBand]  # by kind
    seconds: float
    worth: float  # s of data of equal weight that would tell as much
    artefacts: Artefacts | None = None  # that were taken out of the data first

    @property
    def covariance(self) -> Floats:
        return np.asarray(self.spectrum.covariances.sum(axis=0))

    def take(self, channels: Bools) -> "Moments":
        """For some of its channels, given as a mask of the array's."""
        kept = np.flatnonzero(channels[self.channels])
        spectrum = replace(self.spectrum, covariances=self.spectrum.covariances[:, kept[:, None], kept])
        outside = {
            kind: replace(part, covariance=part.covariance[np.ix_(kept, kept)])
            for kind, part in self.out_of_band.items()
        }
        artefacts = self.artefacts and self.artefacts.take(kept)
        return replace(self, channels=channels, spectrum=spectrum, out_of_band=outside, artefacts=artefacts)

    def __add__(self, other: "Moments") -> "Moments":
        seconds = self.seconds + other.seconds
        shares = [(part.seconds / seconds, part) for part in (self, other)]
        if len(self.spectrum.shares) == len(other.spectrum.shares):
            spectrum = replace(
                self.spectrum, covariances=np.sum([w * part.spectrum.covariances for w, part in shares], 0)
            )
        else:
            spectrum = BandCovariances(np.sum([w * part.covariance[None] for w, part in shares], 0), np.ones(1))
        outside = {}
        for kind, either in (self.out_of_band | other.out_of_band).items():
            terms = [w * part.out_of_band[kind].covariance for w, part in shares if kind in part.out_of_band]
            outside[kind] = replace(either, covariance=np.sum(terms, axis=0))
        artefacts = self.artefacts and other.artefacts and self.artefacts.blended(other.artefacts, shares[1][0])
        return Moments(self.channels, spectrum, outside, seconds, self.worth + other.worth, artefacts)


class Statistics:
    """Of some channels over some windows. Artefacts count for little, and a lasting change for much.

    It goes through the windows a few at a time: a copy of all would double the memory of a large array.
    """

    def __init__(
        self, windows: Sequence[LearningWindow], channels: Bools, ongoing: bool, is_average: bool = False
    ) -> None:
        """`ongoing` says that more data will follow these, and be more like the last than the first."""
        self._windows, self._channels, self._columns = windows, channels, np.flatnonzero(channels)
        sizes = np.array([len(window.samples) for window in windows])
        powers = np.array([np.mean(self._samples(window) ** 2, axis=0) for window in windows])
        weights = trust(powers, ongoing)
        totals = powers.sum(axis=1)
        if ongoing and lasting(totals) > UNUSUAL * np.average(totals, weights=weights):
            weights[-RECENT:] *= max(len(weights) / RECENT - 1, 1)  # as much as all before
        self._weights = weights / (weights @ sizes)  # of each sample
        self.worth = weights.sum() ** 2 / (weights @ weights)  # as many windows of equal weight would tell as much

        sums = np.array([window.sums[:, self._columns] for window in windows])
        slow = slow_changes(sums[:, 0], np.array([window.follows for window in windows]))
        slow_weights = weights * sizes * trust(slow**2, ongoing)
        movement, mains = movement_and_mains(slow, sums[:, 1:], slow_weights / slow_weights.sum())
        # Averaging shrinks movement and keeps the response, so what is slow and strong there is the brain's.
        self.out_of_band = {"mains": mains} if is_average else {"movement": movement, "mains": mains}
        # The sensors' offsets, if no high-pass has taken them.
        offsets = self._weights @ [self._samples(window).sum(axis=0) for window in windows]
        offset_power = offsets @ offsets
        if is_average:  # a response has a mean too, but is not there from the start
            baseline = np.array_split(self._samples(windows[0]), _BASELINE_PARTS)[0].mean(axis=0)
            offset_power = min(offset_power, baseline @ baseline)
        if offset_power > _OFFSET_SHARE * np.average(totals, weights=weights):
            self.out_of_band["offsets"] = OutOfBand(np.outer(offsets, offsets), brain=10.0, reach=2.0)

    def moments(self, band: Sequence[float], rate: float, seconds: float) -> Moments:
        """`band` and `rate` are as for `spectrum`, and the windows last `seconds`."""
        if seconds < _FEWEST_SECONDS_TO_SPLIT or self._channels.sum() > _MOST_CHANNELS_TO_SPLIT:
            spectrum = BandCovariances(self.covariance()[None], np.ones(1))
        else:
            spectrum = self.spectrum(band, rate)
        return Moments(self._channels, spectrum, self.out_of_band, seconds, min(seconds, self.worth * WINDOW))

    def _samples(self, window: LearningWindow) -> Floats:
        return window.samples[:, self._columns].astype(float)

    def _weighted(self, part: slice) -> Floats:
        pairs = zip(self._windows[part], self._weights[part], strict=True)
        return np.concatenate([self._samples(window) * np.sqrt(weight) for window, weight in pairs])

    def covariance(self) -> Floats:
        """(channels, channels), T²."""
        blocks = (self._weighted(slice(start, start + _BLOCK)) for start in range(0, len(self._windows), _BLOCK))
        return np.asarray(sum(block.T @ block for block in blocks))

    def spectrum(self, band: Sequence[float], rate: float) -> BandCovariances:
        """The covariance in parts. `band` is the filter's, or empty, and `rate` that of the windows' samples, Hz."""
        low, high = band or (0.0, rate / 2)
        high = min(high, rate / 2)
        edges = [edge for edge in _EDGES if low + 1 < edge < high - 1]
        if not edges:
            return BandCovariances(self.covariance()[None], np.ones(1))
        waves = _cosine_transform(self._weighted(slice(None)))
        parts = np.split(waves, [round(2 * edge / rate * len(waves)) for edge in edges])
        return BandCovariances(np.array([part.T @ part for part in parts]), np.diff([low, *edges, high]) / (high - low))


def _cosine_transform(samples: Floats) -> Floats:
    """The orthonormal DCT-II of each column. It keeps the covariance exactly, and its ends leak little."""
    count = len(samples)
    turns = np.exp(-0.5j * np.pi * np.arange(count) / count) / np.sqrt(2 * count)
    turns[0] /= np.sqrt(2)
    return np.array([(np.fft.rfft(np.r_[column, column[::-1]])[:count] * turns).real for column in samples.T]).T


def lasting(powers: Floats) -> Floats:
    """The power that three quarters of the recent windows reach. `powers` has windows on its first axis."""
    recent = np.sort(powers[-RECENT:], axis=0)
    return recent[len(recent) // 4]


def trust(powers: Floats, ongoing: bool = False) -> Floats:
    """A weight for each window from its power on each channel: one, unless some channel has far more than usual."""
    if len(powers) < _FEWEST_TO_COMPARE:
        return np.ones(len(powers))
    rare = min(int(np.ceil(_RARE * len(powers))), _BRIEF)
    usual = np.sort(powers, axis=0)[-1 - rare]
    if ongoing:
        usual = np.maximum(usual, UNUSUAL * lasting(powers))
    excess = np.divide(powers, UNUSUAL * usual, out=np.zeros_like(powers), where=usual > 0).max(axis=1)
    return 1 / np.maximum(excess, 1) ** 2

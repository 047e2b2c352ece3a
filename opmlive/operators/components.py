"""Brain, sensor noise and interference, told apart by fitting their variances to the channels' covariance.

The model is C = Σ g K + Σ s l l' + diag(n) + Σ v u u'. The brain's covariances K, its single sources l and the
room's patterns u are given, and only their sizes are fitted. So what merely exceeds the prior, such as a strong
rhythm, is not called interference. Each size is multiplied by the ratio of the data's power along its component to
the model's, which climbs the Gaussian likelihood and keeps every size positive.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.operators.hfc import make_hfc
from opmlive.operators.out_of_band import OutOfBand
from opmlive.operators.patterns import candidates, excess_patterns, silent_patterns
from opmlive.operators.prior import MODEL_ERROR
from opmlive.operators.whitening import precision_of, whitener

# The fit of noise and interference.
_STEPS = 25  # iterations
_STEPS_IF_MANY, _MANY = 12, 96  # iterations from so many channels on, where the fit converges sooner and costs more
_START_SCALE = 4.0  # times the prior, at most: a larger start would let the brain's term absorb the interference
# Few channels hardly tell a sensor's noise from the brain under it, so two priors help. Weights, the data's being one:
_EQUAL_NOISE_WEIGHT = 0.3  # that all sensors have the same noise
_STATED_NOISE_WEIGHT = 0.05  # that their level is the stated one
_UNKNOWN = 1e-10  # T a channel, for a pattern that was projected out: far above any brain, and still well conditioned

# The fit of single sources.
_SOURCE_STEPS = 25  # iterations; stopping early keeps the sources' variances smooth
_SOURCE_SHARE = 0.5  # of the brain's variance, with which they start, so that neither term is favoured
_SOURCE_MODES = 48  # mixtures of channels, at most: further ones hold little brain signal, and cost time
_FULL_STEP_SAMPLES = 1500  # independent samples; with fewer, steps are shorter, against overfitting

# An evoked response. Few sensors cannot localise its sources, so a share of their power is spread over the cortex.
_EVEN_SENSORS = 7.0  # that share is this over the number of sensors
_MOST_EVEN = 0.9  # and at most this, so that the data still count
_REFIT_INTERFERENCE = 0.01  # of its first fit, which has absorbed some of the response: where the second fit starts

# Interference on a channel that has no data yet.
_FIELD_SIZES = np.repeat([1.0, 0.2], [3, 5])  # relative amplitudes of homogeneous fields and gradients in a usual room
_SENSOR_ERROR = 0.03  # share of a field that a computed pattern misses, through errors of gain and direction
_GUESS_ERROR = 0.1  # share of the interference's amplitude that the estimate misses, and that counts as noise


@dataclass(frozen=True, eq=False)
class Components:
    """What some channels' covariance is made of."""

    scales: Floats  # of each of the brain's covariances
    noise: Floats  # (channels,), T², with the error of the head's model
    interference: Floats  # (channels, patterns), T; its covariance is interference @ interference.T
    sources: Floats = field(default_factory=lambda: np.zeros(0))  # each single source's variance, on top of `scales`
    silent: Floats | None = None  # (channels, patterns) that the data lack, though no projector says so

    @property
    def disturbance(self) -> Floats:
        """The covariance of all that is not brain, T²."""
        return np.diag(self.noise) + self.interference @ self.interference.T

    @property
    def interference_power(self) -> float:
        """Its mean over the channels, T²."""
        return float(np.sum(self.interference**2) / len(self.noise))

    def take(self, channels: Bools | Ints) -> "Components":
        silent = None if self.silent is None else self.silent[channels]
        return replace(self, noise=self.noise[channels], interference=self.interference[channels], silent=silent)

    def with_lost(self, lost: Floats) -> "Components":
        """For data from which the orthonormal patterns `lost` (channels, some) have been projected.

        Those and the silent ones become interference that is so large that no operator relies on them.
        """
        lost = lost if self.silent is None else np.c_[lost, self.silent]
        return replace(self, interference=np.c_[self.interference, _unknown_amounts(lost)], silent=None)

    def above(self, brain: Floats, factor: float) -> "Components":
        """With only the interference that exceeds `factor` times the `brain`'s covariance and the noise."""
        expected = brain + np.diag(self.noise)
        return replace(self, interference=_excess(self.interference, expected, factor))

    def extended(self, known: Bools, basis: Floats, noise: Floats) -> "Components":
        """For more channels, of which these are the `known` ones.

        `basis` (all channels, 15) carries the interference over to the others, and `noise` is theirs, T².
        """
        noise, interference = noise.copy(), np.zeros((len(known), self.interference.shape[1]))
        fields = basis[:, :8] * _FIELD_SIZES
        gram = fields @ fields[known].T
        loading = _SENSOR_ERROR**2 * np.sum(fields**2) / len(fields) + 1e-30
        weights = np.linalg.solve(gram[known] + loading * np.eye(gram.shape[1]), self.interference)
        interference[~known], interference[known] = gram[~known] @ weights, self.interference
        noise[~known] += _GUESS_ERROR**2 * self.interference_power
        noise[known] = self.noise
        silent = None if self.silent is None else np.eye(len(known))[:, known] @ self.silent
        return replace(self, noise=noise, interference=interference, silent=silent)

    def widened(self, basis: Floats, share: float) -> "Components":
        """With this `share` of the interference again, from any direction, for what has not been seen yet.

        Homogeneous fields, gradients and the rest each get their share, so a room without gradients is given none.
        """
        homogeneous = make_hfc(basis, 1).removed.T
        rest = self.interference - homogeneous @ (homogeneous.T @ self.interference)
        distant = make_hfc(basis, 2).removed.T
        gradients = distant - homogeneous @ (homogeneous.T @ distant)
        beyond = rest - distant @ (distant.T @ rest)
        noise = self.noise + share * np.sum(beyond**2) / len(beyond)
        patterns = [self.interference]
        for fields in (homogeneous, gradients):
            power = np.sum((fields.T @ self.interference) ** 2)
            patterns.append(fields * np.sqrt(share * power / max(float(np.sum(fields**2)), 1.0)))
        return replace(self, noise=noise, interference=_compact(np.hstack(patterns), noise))


@dataclass(frozen=True, eq=False)
class BandCovariances:
    """A covariance, split by frequency. Rhythms and movement lie in different parts, and so do not hide each other."""

    covariances: Floats  # (parts, channels, channels), T²
    shares: Floats  # (parts,): of white noise's variance, adding up to one


def fit_components(
    covariance: Floats | BandCovariances,
    samples: float,
    brain: Sequence[Floats],
    basis: Floats,
    noise: Floats,
    out_of_band: Sequence[OutOfBand] = (),
    sources: Floats | None = None,
    *,
    plain_basis: Floats | None = None,
    response_sensors: int | None = None,
    lost: Floats | None = None,
) -> Components:
    """Split the covariance (channels, channels) of data that are filtered but not yet corrected, T².

    `samples` is about how many independent ones went into it: twice the bandwidth times the seconds. `brain` holds
    the covariances that the brain's may be a sum of, `basis` (channels, 15) the fields of distant sources, and
    `noise` (channels,) the variance that each sensor is stated to have in this band. `sources` (channels, some) are
    the fields of single sources that may be more active than the rest, in T, at a size that adds up to the brain's.

    `plain_basis` is `basis` without a recording's projectors. `response_sensors` says that the data are one evoked
    response, and from how many places it was measured. `lost` (channels, some) are orthonormal patterns that
    projectors have taken from the data: that they are silent says nothing of the brain or the noise.
    """
    spectrum = covariance if isinstance(covariance, BandCovariances) else BandCovariances(covariance[None], np.ones(1))
    lost = np.zeros((len(noise), 0)) if lost is None else lost
    silent = silent_patterns(spectrum.covariances.sum(axis=0), samples, known=lost.shape[1])
    lost = lost if silent is None else silent
    unknown = _unknown_amounts(lost) @ _unknown_amounts(lost).T
    noise = _plausible(noise, spectrum.covariances.sum(axis=0), samples, len(noise) - lost.shape[1])
    if lost.size or plain_basis is not None:
        out_of_band = [replace(part, brain=part.brain_if_projected or part.brain) for part in out_of_band]
    fields = basis[:, :8] if plain_basis is None else np.c_[basis[:, :8], plain_basis[:, :8]]
    patterns, most = candidates(
        spectrum.covariances.sum(axis=0), np.mean(brain, axis=0), noise, fields, out_of_band, unknown
    )
    shapes = np.array([shape + MODEL_ERROR * np.diag(np.diag(shape)) for shape in brain])
    fit = _Fit(spectrum, samples, shapes, patterns, most, unknown)
    sensor_noise = _Noise(noise, spectrum.shares, samples)
    fit.find_noise(sensor_noise)
    if sources is None:
        sources = np.zeros((len(noise), 0))
    # A response has few sources. The fit with a uniform brain takes the sensors above them for noisy ones.
    refit = response_sensors is not None and sources.size > 0 and len(noise) <= _SOURCE_MODES
    if refit:
        sensor_noise = _Noise(noise, spectrum.shares, samples)
    least_even = min(_EVEN_SENSORS / response_sensors, _MOST_EVEN) if response_sensors else 0.0
    variances = fit.find_sources(sources, sensor_noise, refit, least_even) if sources.size else np.zeros(0)

    scales = fit.scales.sum(axis=0)
    brain_power = scales @ [np.diag(shape) for shape in brain] + sources**2 @ variances
    noise = sensor_noise.variances.sum(axis=0) + MODEL_ERROR * brain_power
    return Components(scales, noise, _compact(patterns * np.sqrt(fit.sizes.sum(axis=0)), noise), variances, silent)


def _unknown_amounts(lost: Floats) -> Floats:
    return _UNKNOWN * np.sqrt(len(lost)) * lost


def split_empty_room(covariance: Floats) -> Components:
    """Each channel's own noise, and the patterns that channels share, in a covariance that holds no brain."""
    powers = np.diag(covariance)
    noise = np.minimum(powers, np.median(np.linalg.eigvalsh(covariance)).clip(1e-9 * powers.mean()))
    patterns: Floats = np.zeros((len(noise), 0))
    if np.count_nonzero(covariance) == len(noise):
        return Components(np.zeros(0), powers, patterns)
    for _ in range(5):  # principal factors
        patterns = excess_patterns(covariance, np.diag(noise), 2.0)
        noise = np.clip(powers - (patterns**2).sum(axis=1), noise / 2, 2 * noise)
    return Components(np.zeros(0), noise, patterns)


def signal_subspace(brain: Floats, disturbance: Floats) -> Floats:
    """Mixtures (some, channels) in which the disturbance is white: of many channels, those that see most brain."""
    view = whitener(disturbance)
    if len(view) <= _SOURCE_MODES:
        return view
    return np.linalg.eigh(view @ brain @ view.T)[1][:, -_SOURCE_MODES:].T @ view


class _Noise:
    """Each channel's noise in each part of a spectrum: a level for the part times one for the channel."""

    def __init__(self, stated: Floats, shares: Floats, samples: float) -> None:
        self._stated, self._shares, self._alike = stated, shares, _EQUAL_NOISE_WEIGHT + 10 / samples
        self._levels, self._own = np.ones((len(shares), 1)), np.ones(len(stated))

    @property
    def variances(self) -> Floats:
        """(parts, channels), T²."""
        return self._shares[:, None] * self._levels * self._own * self._stated

    def update(self, seen: Floats, precision: Floats) -> None:
        """One step, from C⁻¹ S C⁻¹ and C⁻¹ of each part."""
        found = self.variances * np.abs(seen.diagonal(axis1=1, axis2=2))
        expected = self.variances * precision.diagonal(axis1=1, axis2=2)
        shares, alike = self._shares, self._alike
        own = self._own * np.sqrt((shares @ found + alike / self._own) / (shares @ expected + alike))
        found, expected = found.mean(axis=1, keepdims=True), expected.mean(axis=1, keepdims=True)
        weight = _STATED_NOISE_WEIGHT
        levels = self._levels * np.sqrt((found + weight / self._levels) / (expected + weight))
        middle = np.median(own)
        self._levels, self._own = levels * middle, own / middle


class _Fit:
    """The sizes of the brain's shapes and of the room's patterns, in each part of a spectrum."""

    def __init__(
        self, spectrum: BandCovariances, samples: float, shapes: Floats, patterns: Floats, most: Floats, unknown: Floats
    ) -> None:
        self._data, self._shares, self._samples = spectrum.covariances, spectrum.shares[:, None], samples
        self._shapes, self._patterns, self._most, self._unknown = shapes, patterns, most, unknown
        # Sizes start too large, because multiplicative steps shrink a size faster than they raise it from near zero.
        powers = np.trace(self._data, axis1=1, axis2=2)[:, None]
        self.scales = np.minimum(powers / np.trace(shapes, axis1=1, axis2=2), _START_SCALE * self._shares) / len(shapes)
        along = np.abs(np.sum(patterns * (self._data @ patterns), axis=1))  # rounding, where the data are silent
        self.sizes = np.minimum(along / np.sum(patterns**2, axis=0) ** 2, most)

    def _step(self, rest: Floats) -> tuple[Floats, Floats]:
        """Update the sizes, given the `rest` of the model. Returns C⁻¹ S C⁻¹ and C⁻¹, which update that rest."""
        flat = len(rest), -1
        shapes = self._shapes.reshape(len(self._shapes), -1)
        room = (self._patterns * self.sizes[:, None]) @ self._patterns.T
        precision = precision_of((self.scales @ shapes).reshape(rest.shape) + room + self._unknown + rest)
        seen = precision @ self._data @ precision
        ratios = (seen.reshape(flat) @ shapes.T) / (precision.reshape(flat) @ shapes.T)
        self.scales = self.scales * np.sqrt(np.abs(ratios))
        self.sizes = np.minimum(self.sizes * np.sqrt(_ratios(self._data, precision, self._patterns)), self._most)
        return seen, precision

    def find_noise(self, noise: _Noise) -> None:
        """Fit the noise, with a uniformly active brain."""
        channels = self._data.shape[1]
        for _ in range(_STEPS if channels < _MANY else _STEPS_IF_MANY):
            seen, precision = self._step(noise.variances[:, :, None] * np.eye(channels))
            noise.update(seen, precision)

    def find_sources(self, sources: Floats, noise: _Noise, refit: bool, least_even: float) -> Floats:
        """Each source's variance, summed over the parts. From here on the fit is in `signal_subspace`'s mixtures.

        With `refit` the noise and the interference are fitted again along with them. At least the share
        `least_even` of their power is spread evenly.
        """
        room = (self._patterns * self.sizes.sum(axis=0)) @ self._patterns.T
        disturbance = np.diag(noise.variances.sum(axis=0)) + room + self._unknown
        view = signal_subspace(self._shapes.sum(axis=0), disturbance)
        self._data, self._shapes = view @ self._data @ view.T, view @ self._shapes @ view.T
        self._patterns, self._unknown = view @ self._patterns, view @ self._unknown @ view.T
        fields, powers = (view @ sources).astype("f4"), sources.T**2  # single precision halves the work

        variances = np.repeat(_SOURCE_SHARE * self.scales.sum(axis=1, keepdims=True), sources.shape[1], axis=1)
        self.scales = self.scales * (1 - _SOURCE_SHARE)
        if refit:
            self.sizes = self.sizes * _REFIT_INTERFERENCE
        stride = float(np.clip(np.sqrt(self._samples / _FULL_STEP_SAMPLES), 0.4, 1.0))
        for _ in range(_SOURCE_STEPS):
            active = (fields * variances[:, None].astype("f4")) @ fields.T
            unexplained = noise.variances + MODEL_ERROR * variances @ powers
            seen, precision = self._step(active + (view * unexplained[:, None]) @ view.T)
            if refit:
                noise.update(view.T @ seen @ view, view.T @ precision @ view)
            variances = variances * _ratios(self._data.astype("f4"), precision.astype("f4"), fields) ** stride
            variances = np.maximum(variances, 1e-12 * variances.max())  # denormal numbers are very slow
        # Few data cannot show that the rest of the brain is silent, so some of the power is spread evenly again.
        even = max((1 - stride) / 2, least_even)
        power = variances @ powers.sum(axis=1)
        self.scales += even * power[:, None] / powers.sum() / self.scales.shape[1]
        return (1 - even) * variances.sum(axis=0)


def _ratios(data: Floats, precision: Floats, vectors: Floats) -> Floats:
    """The data's power along each vector over the model's, (parts, vectors); one for a vector that is not seen."""
    filters = precision @ vectors  # first, or rounding errors would swamp a pattern that is far above the noise
    found, expected = np.einsum("pcv,pcv->pv", filters, data @ filters), np.einsum("pcv,cv->pv", filters, vectors)
    return np.divide(np.abs(found), expected, out=np.ones_like(expected), where=expected > 0)


def _plausible(stated: Floats, covariance: Floats, samples: float, rank: int) -> Floats:
    """The stated noise, or less if most mixtures of the channels hold less, as after averaging."""
    powers = np.linalg.eigvalsh(covariance)[::-1]
    typical = powers[min(rank // 2, int(samples / 4))]
    return stated * np.clip(typical / np.median(stated), 1e-4, 1.0)


def _excess(patterns: Floats, expected: Floats, factor: float) -> Floats:
    """The same patterns, less `factor` times the `expected` power along each."""
    _, strengths, mixes = np.linalg.svd(whitener(expected) @ patterns, full_matrices=False)
    strong = strengths**2 > factor
    return patterns @ mixes[strong].T * np.sqrt(1 - factor / strengths[strong] ** 2)


def _compact(interference: Floats, noise: Floats) -> Floats:
    """The same covariance from orthogonal patterns, the strongest first, less those that are lost in the noise."""
    vectors, strengths, _ = np.linalg.svd(interference, full_matrices=False)
    return (vectors * strengths)[:, strengths**2 > 0.01 * np.median(noise)]

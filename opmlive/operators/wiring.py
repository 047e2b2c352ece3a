"""Wiring faults, told from how badly a channel fits the room's nearly homogeneous interference."""

from dataclasses import dataclass

import numpy as np

from opmlive.core.arrays import Bools, Floats
from opmlive.operators.hfc import hfc_cost, make_hfc
from opmlive.operators.noise import spectra

LEAST_CHANNELS = 8  # three go to the homogeneous field, and the rest must outvote a wrong one
_STRONG = 30  # times the median power over frequencies: from here on a frequency is taken for interference
_HOMOGENEOUS = 0.93  # R² that a frequency must reach, once signs are mended, to count as interference
_OUTLIER = 4.0  # times the median channel's misfit: more than errors of a few percent and degrees explain
_GAIN_ERROR = 0.2  # share by which a gain may be off before it is a fault; sound sensors are a few percent off
_RAIL_SAMPLES = 10  # at a channel's extreme value: more than a free signal repeats it
_RAIL_LEVELS = 32  # distinct values that a channel must have; a coarse converter repeats every value


@dataclass(frozen=True, eq=False)
class RoomFit:
    """The interference at the frequencies where it rules, and the field that most channels agree on."""

    observed: Floats  # (channels, observations)
    field: Floats  # (components of the interference basis, observations)
    misfit: float  # of a typical sound channel
    directions: int  # in which the homogeneous field varies well above that
    frequency: float  # Hz: the strongest of those frequencies

    def predict(self, basis: Floats) -> Floats:
        """What channels with these rows of the interference basis should observe, (channels, observations)."""
        return basis[:, : len(self.field)] @ self.field

    def error(self, difference: Floats) -> float:
        """A difference (channels, observations) in units of the typical misfit, for its worst channel."""
        return float(np.linalg.norm(difference, axis=-1).max() / self.misfit)


def homogeneous_r2(observed: Floats, basis: Floats) -> float:
    """The share of the power of `observed` (channels, observations) that a homogeneous field explains."""
    return float(((make_hfc(basis, 1).removed @ observed) ** 2).sum() / (observed**2).sum())


def r2_at(frequency: float, data: Floats, sfreq: float, basis: Floats) -> float:
    """The share of the power at one frequency in `data` (samples, channels) that a homogeneous field explains."""
    frequencies, coefficients = spectra(data, sfreq, seconds=1.0, pad=True)
    line = coefficients[:, np.abs(frequencies - frequency).argmin()].T
    return homogeneous_r2(np.hstack([line.real, line.imag]) * 1e12, basis) if line.any() else 0.0


def railed(data: Floats) -> Bools:
    """The channels of `data` (samples, channels) that rest on their highest or lowest value."""
    found = np.zeros(data.shape[1], dtype=bool)
    for column, values in enumerate(data.T):
        levels, counts = np.unique(values, return_counts=True)
        if len(levels) > _RAIL_LEVELS:
            resting, beside = counts[[0, -1]], counts[[1, -2]]
            found[column] = (resting > np.maximum(_RAIL_SAMPLES, 5 * beside)).any()
    return found


def _signs(observed: Floats, basis: Floats) -> Floats:
    """The signs under which a homogeneous field fits best, flipping one channel at a time."""
    removed = make_hfc(basis, 1).removed
    agreement = (removed.T @ removed) * (observed @ observed.T)
    np.fill_diagonal(agreement, 0)
    signs = np.ones(len(observed))
    while True:
        support = signs * (agreement @ signs)
        if support.min() >= 0:
            return signs if signs.sum() >= 0 else -signs
        signs[support.argmin()] *= -1


def fit_room(data: Floats, sfreq: float, basis: Floats) -> RoomFit | None:
    """None if the interference is too weak to tell anything. `data` is (samples, channels)."""
    frequencies, coefficients = spectra(data, sfreq, seconds=1.0, pad=True)
    by_frequency = np.concatenate([coefficients.real, coefficients.imag]).transpose(1, 2, 0) * 1e12
    power = np.median((by_frequency**2).sum(axis=2), axis=1)
    usable = (frequencies > 0) & (frequencies < 150)  # beyond their bandwidth, sensors differ in phase
    strong = np.flatnonzero(usable & (power > _STRONG * np.median(power[usable])))
    signs = {i: _signs(by_frequency[i], basis) for i in strong}
    # With enough signs flipped, any pattern looks homogeneous.
    mended = {i: by_frequency[i] * sign[:, None] for i, sign in signs.items() if (sign < 0).mean() < 1 / 3}
    # A few wrong gains or slots must not hide the interference, so the worst fifth of the channels is left out.
    scores = {i: _trimmed_r2(observed, basis) for i, observed in mended.items()}
    least = max(_HOMOGENEOUS, 1 - 4 * (1 - max(scores.values(), default=0)) - 0.002)
    chosen = [i for i, score in scores.items() if score > least]
    if not chosen:
        return None
    observed = np.hstack([by_frequency[i] / np.sqrt(power[i]) for i in chosen])

    model = basis[:, : hfc_cost(2 if len(basis) >= 32 else 1)]
    signed, trusted = observed * _signs(observed, basis)[:, None], np.ones(len(basis), dtype=bool)
    while True:
        misfits = _misfits(signed, model, trusted)
        misfit = max(float(np.median(misfits[trusted])), 0.01 * float(np.median(np.linalg.norm(observed, axis=1))))
        worst = int(np.where(trusted, misfits, 0).argmax())
        if misfits[worst] < 0.75 * _OUTLIER * misfit or trusted.sum() <= max(0.6 * len(trusted), LEAST_CHANNELS - 2):
            break
        trusted[worst] = False
    field = np.linalg.lstsq(model[trusted], signed[trusted])[0]
    strengths = np.linalg.svd(make_hfc(basis, 1).removed @ model @ field, compute_uv=False) / np.sqrt(len(basis))
    line = max(chosen, key=lambda i: (frequencies[i] > 10, power[i]))
    return RoomFit(observed, field, misfit, int((strengths > 2 * misfit).sum()), float(frequencies[line]))


def _misfits(observed: Floats, model: Floats, trusted: Bools) -> Floats:
    """Each trusted channel's residual, corrected for how much it pulls the fit towards itself."""
    removed = make_hfc(model[trusted], 3).removed
    residuals = np.linalg.norm(observed[trusted] - removed.T @ removed @ observed[trusted], axis=1)
    misfits = np.zeros(len(observed))
    misfits[trusted] = residuals / np.sqrt(np.maximum(1 - (removed**2).sum(axis=0), 1e-6))
    return misfits


def _trimmed_r2(observed: Floats, basis: Floats) -> float:
    trusted = np.ones(len(observed), dtype=bool)
    for _ in range(4):
        worst = np.argsort(-_misfits(observed, basis[:, :3], trusted))[: max(len(observed) // 20, 1)]
        trusted[worst] = trusted.sum() <= LEAST_CHANNELS - 1
    return homogeneous_r2(observed[trusted], basis[trusted])


def diagnose(fit: RoomFit, observed: Floats, expected: Floats) -> tuple[str, float]:
    """For one channel: "", "reversed", "gain" or "misfit", and its gain against the fitted field."""
    gain = float(observed @ expected / (expected @ expected))
    wrong, scaled = fit.error(observed - expected), fit.error(observed - gain * expected)
    if wrong < _OUTLIER:
        return "", 1.0
    explained = scaled < max(0.4 * wrong, 0.6 * _OUTLIER) and scaled < 0.75 * _OUTLIER * max(abs(gain), 1.0)
    if gain < 0 and fit.error(observed + expected) < 0.5 * wrong and (explained or fit.directions < 2):
        return "reversed", gain
    if explained and fit.error(expected) > _OUTLIER:
        return ("gain", gain) if abs(gain - 1) > _GAIN_ERROR else ("", 1.0)
    return "misfit", gain

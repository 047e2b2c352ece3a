"""Finds the participant's artefacts in the history, and gives the fit what is left without them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opmlive.chain.auxiliary import AuxiliaryColumns
from opmlive.chain.learning.history import LASTING, LearningWindow
from opmlive.core.arrays import Bools, Floats
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.operators.artefacts import Artefacts
from opmlive.operators.bursts import BEYOND_BRAIN, BurstModel, find_burst, leading, mean_frequency, size_form, threshold
from opmlive.operators.heart import find_heartbeat
from opmlive.operators.hfc import make_hfc
from opmlive.operators.slow import TAPS, LowPasses, has_taps
from opmlive.operators.whitening import MOST_COMPONENTS, ROUNDING, principal_whitener

_FEWEST = 6  # windows; fewer do not show what is usual
_SURELY_QUIET = 0.4  # share of the windows, by their power, from which the search for quiet ones starts
_LOUD = 1.6  # times the median quiet window's largest eigenvalue, from which a window is not quiet
_ROUNDS = 4  # of whitening by the quiet windows, and choosing them again
_MOSTLY = 0.85  # share of the last windows that must be loud for a change to be lasting
_UNSTEADY = 20.0  # times by which their power varies, from which they are bursts that follow closely on one another
_CERTAIN = 0.5  # of a burst, from which its window is left out
_SWELL = 8.0  # times the gate's threshold, below which movement is a swell of the sway, and is learnt with that
_BRAIN_VARIES = 2.0  # times the quiet power that a direction must have in strong bursts to count as theirs
_HOMOGENEOUS = 0.8  # share of a principal component's power, from which it is taken for sway
_EYES_BELOW = 7.0  # Hz, a blink's or a saccade's root mean square frequency; a spike's is twice that
_EYE_STEP = 0.08  # s in which a lid closes
_CHEST_PATTERNS = 5  # three of a dipole in the chest, and two for its place
_FEWEST_SECONDS_FOR_TAPS = 8.0  # of quiet data, in which the head has swayed in most ways
_RIDGE = 1e-9  # of the references' power, for those that repeat one another


class ArtefactFinder:
    """Holds only arrays, so `split` may run in any thread."""

    def __init__(self, array: Array, priors: Priors, auxiliary: AuxiliaryColumns) -> None:
        self._rows, self._priors, self._auxiliary = array.rows, priors, auxiliary

    def split(
        self, windows: Sequence[LearningWindow], channels: Bools, rate: float, ongoing: bool
    ) -> tuple[list[LearningWindow], Artefacts]:
        """The windows without bursts, less the heart and what the references explain; and what was found.

        The windows' samples come at `rate`. With `ongoing`, a change that has lasted up to their end makes all
        before it obsolete.
        """
        windows, references = self._without_references(windows, channels)
        count = int(channels.sum())
        taps = TAPS if has_taps(len(channels), rate) else 0
        strong, eyes, heart = np.zeros((3, count, count))
        found = Artefacts(strong, eyes, heart, references, np.zeros((taps, count, taps, count)))
        if count < 2 or sum(window.samples[:, np.flatnonzero(channels)].any() for window in windows) < _FEWEST:
            return windows, found
        samples = _Samples(windows, channels)
        if ongoing and (since := _lasting_since(samples.quiet, samples.loudness)):
            windows = windows[since:]
            samples = _Samples(windows, channels)
        if cleaned := self._without_heart(windows, samples.calm, channels, rate, found):
            windows, samples = cleaned, _Samples(cleaned, channels)
        found = replace(found, strong_share=float(np.mean(~samples.calm)))
        windows = _some(windows, self._find_bursts(samples, rate, found) | samples.quiet)
        self._add_eog(windows, channels, rate, found)
        if taps:
            _add_taps(windows, channels, rate, found)
        return windows, found

    def _without_references(
        self, windows: Sequence[LearningWindow], channels: Bools
    ) -> tuple[list[LearningWindow], Floats]:
        columns = len(channels) + self._auxiliary.references
        if not len(columns):
            return list(windows), np.zeros((0, int(channels.sum())))
        # Each window counts alike, however loud, so that one knock on a reference does not decide.
        products = np.zeros((len(columns), windows[0].samples.shape[1]))
        for window in windows:
            samples = window.samples.astype(float)
            products += samples[:, columns].T @ samples / (np.sum(samples[:, columns] ** 2) + window.power + 1e-60)
        weights = np.zeros_like(products)
        among = products[:, columns]
        weights[:, : len(channels)] = np.linalg.pinv(among, _RIDGE, hermitian=True) @ products[:, : len(channels)]
        left = [
            replace(w, samples=w.samples - w.samples[:, columns] @ weights, sums=w.sums - w.sums[:, columns] @ weights)
            for w in windows
        ]
        return left, weights[:, np.flatnonzero(channels)]

    def _find_bursts(self, samples: "_Samples", rate: float, found: Artefacts) -> Bools:
        """Which windows are free of them. Their shapes are added to `found`."""
        rows, patterns = self._rows[samples.channels], samples.patterns
        body, distant = self._priors.body.take(rows), make_hfc(self._priors.basis[rows], 1).removed
        sway = leading(patterns.T @ patterns, 3)
        sway = sway[:, np.sum((distant @ sway) ** 2, axis=0) > _HOMOGENEOUS]
        kinds = sway @ sway.T, body.eyes.T @ body.eyes, body.jaw.T @ body.jaw
        model = BurstModel.of(samples.filters, patterns, kinds, self._priors.sample.fields[rows])
        count, free = len(patterns), np.ones(len(samples.white), dtype=bool)
        strong, eyes = np.zeros((2, count, count))
        for index, white in enumerate(samples.white):
            covariance = white.T @ white / len(white)
            burst = find_burst(model, covariance)
            if burst is None or burst.certainty < _CERTAIN:
                continue
            if burst.kind == "movement" and burst.loudest @ covariance @ burst.loudest < _SWELL * threshold(count):
                continue
            free[index] = False
            if burst.beyond_brain > _CERTAIN:
                strong += covariance - _BRAIN_VARIES * np.eye(count)
            elif burst.kind == "eyes" and mean_frequency(white @ burst.loudest, rate) < _EYES_BELOW:
                eyes += np.outer(burst.loudest, burst.loudest)
        powers, vectors = np.linalg.eigh(strong)
        found.strong[:] = patterns.T @ (vectors * np.maximum(powers, 0)) @ vectors.T @ patterns / len(free)
        found.eyes[:] = patterns.T @ eyes @ patterns / len(free)
        return free

    def _add_eog(self, windows: Sequence[LearningWindow], channels: Bools, rate: float, found: Artefacts) -> None:
        """What follows an EOG is the eyes'. The smaller blinks and saccades, which were kept, show that."""
        columns = len(channels) + self._auxiliary.eog
        if not len(columns):
            return
        lag = max(round(_EYE_STEP * rate), 1)  # steps, since sway and an electrode's drift would agree by chance
        steps = np.concatenate([each[lag:].astype(float) - each[:-lag] for each in _stretches(windows)])
        white = steps[:, columns] @ principal_whitener(steps[:, columns].T @ steps[:, columns])[0]
        patterns = white.T @ steps[:, np.flatnonzero(channels)]
        shape = patterns.T @ patterns
        found.eyes[:] += shape * (found.eyes.trace() / shape.trace() if found.eyes.any() and shape.any() else 1.0)

    def _without_heart(
        self, windows: Sequence[LearningWindow], calm: Bools, channels: Bools, rate: float, found: Artefacts
    ) -> list[LearningWindow] | None:
        """The same windows, the `calm` ones less their heartbeats. None if there are none to be seen."""
        rows, columns, leads = self._rows[channels], np.flatnonzero(channels), len(channels) + self._auxiliary.ecg
        chest = self._priors.body.chest[:, rows] if self._priors.body.chest.size else self._priors.basis[rows, :3].T
        lost = self._priors.lost(rows)
        chest, dipoles = (each - lost @ (lost.T @ each) for each in (chest.T, self._priors.sample.fields[rows]))
        chest = leading(chest @ chest.T, min(_CHEST_PATTERNS, (len(rows) - lost.shape[1]) // 2))
        stretches = _stretches(_some(windows, calm))
        ecg = [stretch[:, leads].astype(float) for stretch in stretches] if len(leads) else None
        beat = find_heartbeat([each[:, columns] for each in stretches], rate, chest, dipoles, ecg)
        if beat is None:
            return None
        found.heart[:] = beat.patterns @ beat.patterns.T
        cleaned, start = list(windows), 0
        for index in np.flatnonzero(calm).tolist():
            samples = windows[index].samples.copy()
            samples[:, columns] -= beat.courses[start : start + len(samples)] @ beat.to_field
            cleaned[index], start = replace(windows[index], samples=samples), start + len(samples)
        return cleaned


class _Samples:
    """Some windows, whitened by the quiet ones among them. A large array keeps only its strongest components."""

    def __init__(self, windows: Sequence[LearningWindow], channels: Bools) -> None:
        self.channels, columns = channels, np.flatnonzero(channels)
        total = np.zeros((len(columns), len(columns)))
        for window in windows:
            samples = window.samples[:, columns].astype(float)
            total += samples.T @ samples / np.sqrt(np.sum(samples**2) + 1e-60)  # so that no one burst decides
        to_components = leading(total, MOST_COMPONENTS, ROUNDING)
        components = [window.samples[:, columns] @ to_components for window in windows]
        covariances = np.array([each.T @ each / len(each) for each in components])
        powers = covariances.trace(axis1=1, axis2=2)
        alive = powers > 0  # a stalled source is not what quiet means
        self.quiet = alive & (powers <= np.quantile(powers[alive], max(_SURELY_QUIET, min(_FEWEST / alive.sum(), 1))))
        for _ in range(_ROUNDS):
            filters, patterns = principal_whitener(covariances[self.quiet].mean(axis=0))
            white = filters.T @ covariances @ filters
            self.loudness = np.linalg.norm(white @ white, axis=(1, 2)) ** 0.5  # nearly the largest eigenvalue
            self.quiet = alive & (self.loudness < _LOUD * np.median(self.loudness[self.quiet]))
        self.filters, self.patterns = to_components @ filters, patterns @ to_components.T
        self.white = [each @ filters for each in components]  # for each window, (samples, components)
        excess = np.tensordot(white - np.eye(len(patterns)), size_form(self.patterns))
        self.calm = self.quiet | (excess < BEYOND_BRAIN[0] ** 2)  # with at most a blink or a heartbeat


def _some(windows: Sequence[LearningWindow], kept: Bools) -> list[LearningWindow]:
    indices = np.flatnonzero(kept).tolist()
    return [windows[i] if i and kept[i - 1] else replace(windows[i], follows=False) for i in indices]


def _lasting_since(quiet: Bools, loudness: Floats) -> int:
    """The window from which on the data have been steadily loud for too long to be a burst, or else 0."""
    if len(quiet) < LASTING + _FEWEST or np.mean(quiet[-LASTING:]) > 1 - _MOSTLY:
        return 0
    low, high = np.quantile(loudness[-LASTING:], (1 - _MOSTLY, _MOSTLY))
    if high > _UNSTEADY * low:
        return 0
    backwards = np.cumsum(np.where(quiet, -_MOSTLY, 1 - _MOSTLY)[::-1])
    return len(quiet) - max(int(backwards.argmax()) + 1, _FEWEST)


def _stretches(windows: Sequence[LearningWindow]) -> list[Floats]:
    """The samples between one break and the next."""
    starts = [index for index, window in enumerate(windows) if not (index and window.follows)]
    return [np.concatenate([w.samples for w in windows[a:b]]) for a, b in zip(starts, [*starts[1:], None], strict=True)]


def _add_taps(windows: Sequence[LearningWindow], channels: Bools, rate: float, found: Artefacts) -> None:
    low_passes, settling = LowPasses(rate), len(windows[0].samples)
    stretches = (stretch[:, np.flatnonzero(channels)].astype(float) for stretch in _stretches(windows))
    taps = np.concatenate([low_passes.run(each, low_passes.steady(each[0]))[0][settling:] for each in stretches])
    if len(taps) >= _FEWEST_SECONDS_FOR_TAPS * rate:
        found.taps[:] = (taps.T @ taps / len(taps)).reshape(found.taps.shape)

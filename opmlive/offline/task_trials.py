"""The trials of some runs, reduced to what tuning needs: covariances in each band, and coarse waveforms."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from opmlive.chain.chain import Chain
from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.core.trials import Trial, TrialWindow, cut_trials
from opmlive.offline.processing import OfflineChain
from opmlive.operators.analytic import Resonators
from opmlive.tuning.spectra import Spectra, resolves

_MOST_HELD = 2e9  # bytes of all trials together
_MOST_BACKGROUND = 300  # stretches from which the usual covariances are made
_MUSCLE = (35.0, 95.0)  # Hz, where the jaw outweighs the brain
_MUSCLE_MARGIN = 3.0  # Hz around a band of the session that are not taken for muscle
_LEAST_RATE, _OVERSAMPLING = 100.0, 2.5  # of the waveforms: in Hz, and over the filter's upper edge
_LONG_OUT = 0.1  # share of the trials; a channel that was out in more is left out instead of them
# Trials with these stay, with less weight: they are many, and the test for artefacts is about them.
_PERSONS_OWN = {"movement", "eyes", "muscle"}
_BACKGROUND = ""  # the name of stretches that are taken at even times, whatever the task does


@dataclass(frozen=True, eq=False)
class Stretch:
    """One window. Its last axes are the array's channels."""

    covariances: Floats  # (responses, channels, channels), T²: each band, each band's flanks, then muscle
    filtered: Floats  # (samples, channels), T: through the chain's filter
    removed: Floats  # (samples, channels), T: what of that the chain takes for artefact
    good: Bools

    def of_channels(self, kept: Bools) -> "Stretch":
        covariances = self.covariances[:, kept][:, :, kept]
        return Stretch(covariances, self.filtered[:, kept], self.removed[:, kept], self.good[kept])


class TaskTrials:
    """Gathers trials run by run. With one event, each trial has a second stretch: as long, and before the event.

    `window` is in s from the event. The runs must have the array of `chain`.
    """

    def __init__(self, chain: Chain, events: Sequence[str], window: tuple[float, float]) -> None:
        sfreq, settings = chain.array.source.sfreq, chain.settings
        self.events, self._sfreq, self._channels = list(events), sfreq, len(chain.array)
        self._window = TrialWindow.between(*window, sfreq)
        lead = self._window.samples + max(self._window.first, 0) if len(events) == 1 else 0
        self._cut = TrialWindow(self._window.first - lead, self._window.last)
        highest = settings.clean.band[1] if settings.clean.band else _LEAST_RATE
        self._stride = max(int(sfreq / max(_LEAST_RATE, _OVERSAMPLING * highest)), 1)
        self._has_drift = not (settings.clean.band and settings.clean.band[0])

        self._spectra = spectra = Spectra(self._window.samples, sfreq)
        self.bands = {
            name: band for name, band in settings.bands.items() if resolves(window[1] - window[0], *band.edges)
        }
        muscle = spectra.between(*_MUSCLE)
        for band in self.bands.values():
            muscle *= 1 - spectra.between(band.edges[0] - _MUSCLE_MARGIN, band.edges[1] + _MUSCLE_MARGIN)
        notch = settings.clean.notch
        banks = [Resonators(band.edges[0], band.edges[1], band.delay, sfreq, notch) for band in self.bands.values()]
        self._responses = [*map(spectra.of_band, banks), *(spectra.of_flanks(b.low, b.high) for b in banks), muscle]

        self._trials: list[tuple[str, list[Stretch]]] = []
        self._background: list[Stretch] = []
        self.left_out: Counter[str] = Counter()  # trials, by cause
        self.overlapping = 0  # trials that reach into the one before

    def add(self, processing: OfflineChain, onsets: Mapping[str, Ints], share: float) -> None:
        """Run the chain through one recording, which is this `share` of all. `onsets` are samples by event."""
        recording = processing.recording
        step = max(self._cut.samples * 3 // 4, int(recording.samples / (share * _MOST_BACKGROUND)))
        background = np.arange(-min(self._cut.first, 0), recording.samples - self._cut.last, step)
        spacings = np.diff(np.sort(np.concatenate(list(onsets.values()))))
        self.overlapping += int(np.sum(spacings < self._cut.samples - 1))
        self._check_size(sum(map(len, onsets.values())) + len(background))
        every = {**onsets, _BACKGROUND: background}
        for trial in cut_trials(self._chunks(processing), every, self._cut, recording.bad_spans()):
            causes = [cause for cause in trial.bad if cause not in _PERSONS_OWN]
            if causes and trial.name != _BACKGROUND:
                self.left_out[causes[0]] += 1
            elif not causes:
                self._keep(trial)

    def _check_size(self, more: int) -> None:
        samples, stretches = self._window.samples / self._stride, 1 + (len(self.events) == 1)
        each = stretches * 8 * self._channels * (len(self._responses) * self._channels + 2 * samples)
        if (len(self._trials) + len(self._background) + more) * each > _MOST_HELD:
            raise OpmliveError(
                f"So many trials of this window would take more than {_MOST_HELD / 1e9:g} GB. "
                "Give fewer runs, or a shorter --window."
            )

    def _chunks(self, processing: OfflineChain) -> Iterator[Chunk]:
        """Side by side: the mended samples, the filtered ones, what is removed, and whether each channel is in use."""
        chain, steps, quality = processing.chain, [], None
        chain.listener = lambda data, filtered: steps.append((data, filtered))
        for _, output, chunk in processing.run(("quality", "field").__contains__):
            if output == "quality":
                quality = chunk.data
                continue
            data, filtered = steps.pop()
            good = np.broadcast_to(chain.operators.good, data.shape)
            values = np.hstack([data, filtered, filtered - chunk.data[:, chain.array.rows], good])
            yield Chunk(values, chunk.times, chunk.lost, quality)

    def _keep(self, trial: Trial) -> None:
        length = self._window.samples
        if trial.name == _BACKGROUND:
            self._background.append(self._stretch(trial.data[-length:]))
        else:
            parts = [trial.data[-length:], trial.data[:length]][: 1 + (len(self.events) == 1)]
            self._trials.append((trial.name, [self._stretch(part) for part in parts]))

    def _stretch(self, values: Floats) -> Stretch:
        data, filtered, removed, good = np.hsplit(values, 4)
        waves = [wave[:: self._stride] - self._has_drift * wave.mean(axis=0) for wave in (filtered, removed)]
        return Stretch(self._spectra.covariances(data, self._responses), waves[0], waves[1], good.min(axis=0) > 0)

    def channels(self, usable: Bools) -> Bools:
        """Those of the `usable` channels that were in use in nearly all trials."""
        good = [stretch.good for _, stretches in self._trials for stretch in stretches]
        return usable & (np.mean(good, axis=0) >= 1 - _LONG_OUT) if good else usable

    def select(self, channels: Bools) -> tuple[list[Stretch], Ints, list[Stretch]]:
        """The stretches in which these channels were all in use, each one's condition, and the background's.

        Call it once. With one event, condition 1 is the time before it.
        """
        stretches, labels = [], []
        for name, own in self._trials:
            if all(stretch.good[channels].all() for stretch in own):
                stretches += [stretch.of_channels(channels) for stretch in own]
                labels += [0, 1] if len(own) == 2 else [self.events.index(name)]
            else:
                self.left_out["a faulty channel"] += 1
        background = [stretch.of_channels(channels) for stretch in self._background if stretch.good[channels].all()]
        self._trials, self._background = [], []
        return stretches, np.array(labels, dtype=int), background

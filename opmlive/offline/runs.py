"""One run's evoked response, for `merge`: averaged here, or as a lab has averaged it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from opmlive.chain.settings import ChainSettings
from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.events import log
from opmlive.core.trial_settings import Reject
from opmlive.core.trials import TrialWindow, cut_trials
from opmlive.core.triggers import Edge
from opmlive.files.events import choose_events, read_events
from opmlive.files.reader import Recording
from opmlive.files.recordings import open_recording
from opmlive.geometry.array import Array, own_slots
from opmlive.offline.binding import bind_recording, with_remaining_delay
from opmlive.offline.processing import OfflineChain
from opmlive.offline.untrusted import untrusted_spans
from opmlive.operators.averaging import LOUD, Averager, TrialSelection, count_in_words
from opmlive.operators.filters import BlockFilter, design
from opmlive.session.setup import Setup

_HELD_VALUES = 50_000_000  # of trials that wait for the verdict on them: 200 MB


@dataclass(frozen=True)
class Epochs:
    """What to average. `first` and `last` are samples from the trigger, both included."""

    trigger: str | None
    event: str | int | None
    edge: Edge | None
    first: int
    last: int
    reject: Reject = "auto"


@dataclass(frozen=True, eq=False)
class RunAverage:
    """One run's response, on the channels that were good throughout."""

    recording: Recording
    array: Array
    rows: Ints  # in the helmet
    mean: Floats  # (samples, channels)
    noise: Floats  # as noisy as `mean`, with no response
    trials: int
    event: str | None = None  # its name, if the run was averaged here
    account: str = ""  # of the events, and of the trials that were left out

    @property
    def name(self) -> str:
        return self.recording.path.name


def open_run(path: Path, condition: str | None, event: str | None) -> Recording:
    """In a file of averages, the `event` names the condition, unless that is named itself."""
    recording = open_recording(path, condition)
    if condition is not None or event is None or not recording.is_average:
        return recording
    if len(recording.conditions) > 1:
        return open_recording(path, event)
    if event not in recording.conditions:
        recording.notes.append(f"It is an average already, and is taken for that of the event {event!r:.60}.")
    return recording


def array_of(setup: Setup, recording: Recording, stated: bool) -> Array:
    """A run's own array: as its session states it, or else as its recording tells it."""
    slots = own_slots(recording.info, setup.geometry.helmet)
    if not stated and not slots:
        raise OpmliveError(
            f"{recording.path} does not say where its sensors sat. Give each run's session with --array."
        )
    if stated or recording.live is not None:
        return bind_recording(setup, recording, session_slots=stated)
    return with_remaining_delay(setup.sensors.bind(recording.info, slots), recording)


def average(setup: Setup, recording: Recording, array: Array, epochs: Epochs) -> RunAverage:
    """Filter and correct a continuous run as the session says, and average it."""
    name = recording.path.name
    events = choose_events(read_events(recording, epochs.trigger, epochs.edge, array.delay), epochs.event, name)
    processing = OfflineChain(setup, recording, array=array, settings=_plain_hfc(setup.tables, recording))
    window, selection, good = (
        TrialWindow(epochs.first, epochs.last),
        TrialSelection(epochs.reject),
        np.ones(len(array), bool),
    )
    averager = Averager(selection, -window.first, held=_HELD_VALUES // (window.samples * len(array)))

    def cleaned() -> Iterator[Chunk]:
        for _, _, clean in processing.run(lambda output: output == "clean"):
            good[~processing.chain.operators.good] = False
            yield clean

    for trial in cut_trials(cleaned(), {events.name: events.samples}, window, untrusted_spans(setup, recording, array)):
        selection.add(trial, slice(len(array)))
        averager.add(trial.time, trial.data[:, : len(array)])
    (count, mean, noise), causes = averager.result(), list(selection.left_out().values())
    account = f"Events: {events}." + (f" Trials left out: {count_in_words(causes)}." if causes else "")
    if not count:
        remedy = "Raise --reject, which is in tesla." if LOUD in causes else "Check --tmin, --tmax."
        raise OpmliveError(f"{name} has no whole epoch to average. {account} {remedy}")
    return _on_good_channels(RunAverage(recording, array, array.rows, mean, noise, count, events.name, account), good)


def _plain_hfc(settings: ChainSettings, recording: Recording) -> ChainSettings:
    """The join must know just what each run has lost. So nothing learnt is taken out, and data that have been
    through projectors of their own are left for the join to correct."""
    order = 0 if recording.info.projectors else settings.clean.hfc_order
    clean = settings.clean.model_copy(update={"learnt": False, "hfc_order": order})
    learn = settings.learn.model_copy(update={"enabled": False})
    return ChainSettings(clean=clean, health=settings.health, learn=learn)


def take_average(
    settings: ChainSettings, recording: Recording, array: Array, epochs: Epochs, alike: bool
) -> RunAverage:
    """A run that is an average already. It is left as it is, unless it must be made `alike` to runs averaged here."""
    assert recording.tmin is not None
    name, sfreq = recording.path.name, recording.info.sfreq
    if epochs.reject not in ("auto", "off"):
        log.warning(f"{name} is an average already, so no threshold can reject its trials.")
    data = np.concatenate([chunk.data for chunk in recording.chunks()])[:, array.columns] * array.gains
    start = epochs.first - round(recording.tmin * sfreq)
    stop = start + epochs.last - epochs.first + 1
    if start < 0 or stop > len(data):
        end = recording.tmin + (len(data) - 1) / sfreq
        raise OpmliveError(f"{name} holds only {recording.tmin:.3f} to {end:.3f} s. Set --tmin and --tmax within that.")
    good = np.isfinite(data).all(axis=0) & data.any(axis=0) & ~np.array([channel.bad for channel in array.channels])
    data = np.where(good, data, 0.0)
    if alike:
        band_pass = BlockFilter(design(settings.clean.band, settings.clean.notch, sfreq))
        data = band_pass.run(data, band_pass.steady * data[0])[0]

    mean = data[start:stop]
    baseline = mean[: max(-epochs.first, 0)]
    noise = np.zeros_like(mean)
    if len(baseline):
        offsets = baseline.mean(axis=0)
        noise = np.resize(baseline - offsets, mean.shape)
        has_offsets = np.mean(offsets**2) > np.mean((mean - offsets) ** 2)
        if has_offsets and not alike:
            log.warning(f"{name} has offsets larger than its response, so its mean before 0 s is subtracted.")
        if has_offsets or alike:
            mean = mean - offsets
    if recording.trials is None:
        log.warning(f"{name} does not say how many trials it holds, and counts as one. Keep its `dof` to weight it.")
    return _on_good_channels(RunAverage(recording, array, array.rows, mean, noise, recording.trials or 1), good)


def _on_good_channels(run: RunAverage, good: Bools) -> RunAverage:
    if not good.any():
        raise OpmliveError(f"{run.name} has no channel that was good throughout. Leave that run out.")
    if not good.all():
        names = [channel.name for channel, used in zip(run.array.channels, good, strict=True) if not used]
        log.warning(f"{run.name}: left out, as marked or faulty: {listing(names)}.")
    return replace(run, rows=run.rows[good], mean=run.mean[:, good], noise=run.noise[:, good])

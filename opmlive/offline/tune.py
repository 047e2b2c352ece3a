"""`opmlive tune`: operators for the sources that tell a task's conditions apart, and how well they do."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, islice
from typing import Any

import numpy as np
from scipy import special

from opmlive.chain.chain import Chain
from opmlive.chain.saved import SavedOperators
from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.events import ignore_event
from opmlive.core.markers import event_name
from opmlive.files.events import choose_events, read_events
from opmlive.files.reader import Recording
from opmlive.offline.binding import bind_recording
from opmlive.offline.processing import OfflineChain
from opmlive.offline.task_trials import Stretch, TaskTrials
from opmlive.operators.fixed import FixedWeights
from opmlive.session.setup import Setup
from opmlive.tuning.assessment import LEVEL, Assessment, RegionTuner, Verdict, assess, judge, separate_anywhere
from opmlive.tuning.contrasts import Contrast, EvokedContrast, PowerContrast, usual_covariance
from opmlive.tuning.separation import Separation, make_folds
from opmlive.tuning.sources import RegionFields, Whitening

EVOKED = "currents"  # the name of the measure that is no band
_FEWEST_TRIALS = 5  # of each condition
_FEWEST_CHANNELS = 4
_SHORTEST, _LONGEST = 0.02, 10.0  # s of a window
_MOST_EVENTS = 8
_LEARNING = 35.0  # s at each end of a run in which the chain learns; fits in between would double the time
_TELLING = 100  # first samples, by which a run is told from its copy
_IN_BLOCKS = 1e-3  # chance of so few changes of condition in a random order, below which the trials came in blocks
_LEAST_LEFT = 0.3  # of the cleaned channels' variance: the brain's part in a pattern that the chain removes whole
_MOSTLY = 2.0  # times as much power removed as left, from which a pattern is an artefact's


@dataclass(frozen=True, eq=False)
class Measure:
    """The regions' power in one band, or their currents' evoked waveform."""

    name: str
    assessment: Assessment
    verdict: Verdict
    tuned: Bools  # (regions,)
    spatial: FixedWeights  # over the array's channels


@dataclass(frozen=True, eq=False)
class Tuning:
    operators: SavedOperators
    chain: Chain  # as it was at the end of the last run
    channels: Bools  # of the array: those that were used
    conditions: dict[str, int]  # each one's number of trials
    left_out: dict[str, int]  # trials, by cause
    measures: list[Measure]
    artefacts: dict[str, Separation]
    notes: list[str]

    def channel_name(self, measure: Measure, region: int) -> str:
        name = self.operators.purpose.regions[region]
        return name if measure is self.measures[-1] else f"{name}_{measure.name}"

    def summary(self) -> dict[str, Any]:
        """Plain values, as `--json` prints them."""
        verdicts = {measure.verdict for measure in self.measures}
        return {
            "verdict": next(verdict for verdict in ("artefact", "separates", "none") if verdict in verdicts),
            "conditions": self.conditions,
            "left_out": self.left_out,
            "chance": 1 / len(self.conditions),
            "measures": [self._summary_of(measure) for measure in self.measures],
            "artefacts": [
                {"name": name, **_figures(each), "follows": each.p_value() < LEVEL / len(self.artefacts)}
                for name, each in self.artefacts.items()
            ],
            "notes": self.notes,
        }

    def _summary_of(self, measure: Measure) -> dict[str, Any]:
        found = measure.assessment
        channels = [
            {"name": self.channel_name(measure, region), "tuned": bool(measure.tuned[region]), **_figures(separation)}
            for region, separation in enumerate(found.regions)
        ]
        untuned = round(found.untuned.accuracy, 3)
        together = _figures(found.together)
        return {"name": measure.name, "verdict": measure.verdict, **together, "untuned": untuned, "channels": channels}


def _figures(separation: Separation) -> dict[str, Any]:
    return {
        "accuracy": round(separation.accuracy, 3),
        "interval": [round(bound, 3) for bound in separation.interval],
        "p": float(f"{separation.p_value():.2g}"),
    }


def tune(
    setup: Setup,
    recordings: Sequence[Recording],
    events: Sequence[str],
    window: tuple[float, float],
    trigger: str | None = None,
) -> Tuning:
    """`window` is in s from each event. What is not tuned stays as the chain has it at the end of the last run."""
    events, notes = [event_name(event) for event in events], list[str]()
    _check_request(setup, events, window)
    chain, trials = _gather(setup, recordings, events, window, trigger, notes)
    saved = chain.save()
    channels = trials.channels(saved.currents.known)
    stretches, labels, background = trials.select(channels)
    names = events if len(events) > 1 else [events[0], "before it"]
    conditions = dict(zip(names, np.bincount(labels, minlength=len(names)).tolist(), strict=True))
    _check_enough(conditions, trials, channels)
    notes += _cautions(chain, trials, channels, labels)

    folds = make_folds(labels, np.arange(len(labels)) // 2 if len(events) == 1 else None)
    artefacts = _artefacts(stretches, labels, folds)
    tuners = _tuners(chain, saved, list(trials.bands), channels, stretches, background)
    # The chain leaves some of a slow or small movement of the eyes in the channels.
    eye_like = {
        tuner: separate_anywhere([tuner.contrast], labels, folds)
        for _, tuner in tuners
        if tuner.differs_in_the_eyes(labels)
    }
    if eye_like:
        artefacts["a pattern like the eyes'"] = min(eye_like.values(), key=Separation.p_value)
    measures = []
    for index, (name, tuner) in enumerate(tuners):
        found = assess(tuner, labels, folds)
        verdict = judge(found.together, artefacts, len(tuners), eye_like.get(tuner))
        tuned = np.array([source is not None for source in found.sources])
        if index == len(tuners) - 1:  # a band has its rhythm to go by, and a current nothing but the response
            tuned &= [verdict != "none" and each.p_value() < LEVEL for each in found.regions]
        weights = tuner.weights([source if used else None for source, used in zip(found.sources, tuned, strict=True)])
        spatial = FixedWeights.spread(channels, weights, tuner.contrast.usual)
        measures.append(Measure(name, found, verdict, tuned, spatial))
    tuning = Tuning(saved, chain, channels, conditions, dict(trials.left_out), measures, artefacts, notes)
    return replace(tuning, operators=_tuned_operators(tuning))


def _check_request(setup: Setup, events: list[str], window: tuple[float, float]) -> None:
    if not len(setup.geometry.regions):
        raise OpmliveError("Tuning is within regions, and this session has none. Name some under [rois].")
    if len(set(events)) < len(events) or not all(events) or len(events) > _MOST_EVENTS:
        raise OpmliveError(f"--event: give 1 to {_MOST_EVENTS} different events, not {listing(map(repr, events))}.")
    if not _SHORTEST <= window[1] - window[0] <= _LONGEST:
        raise OpmliveError(
            f"--window: give the start and then the stop, in seconds, {_SHORTEST:g} to {_LONGEST:g} apart, "
            "such as 0.5 2.5."
        )


def _gather(
    setup: Setup,
    recordings: Sequence[Recording],
    events: list[str],
    window: tuple[float, float],
    trigger: str | None,
    notes: list[str],
) -> tuple[Chain, TaskTrials]:
    """All that may be refused is looked at before the first run goes through the chain."""
    _check_runs(recordings)
    onsets = _onsets(recordings, events, trigger, notes)
    arrays = [bind_recording(setup.rearranged(setup.session, each.info), each) for each in recordings]
    for recording, array in zip(recordings, arrays, strict=True):
        if not np.array_equal(array.origins_in(arrays[-1]), np.arange(len(arrays[-1]))):
            raise OpmliveError(
                f"{recording.path.name} has another array or rate than {recordings[-1].path.name}. "
                "Tune on runs of the array that you will use."
            )
        told = dict.fromkeys([*recording.warnings(), *recording.marker_warnings(), *array.notes])
        notes += [f"{recording.path.name}: {note}" for note in told]
    trials, total = None, sum(recording.samples for recording in recordings)
    for recording, array, own in zip(recordings, arrays, onsets, strict=True):
        processing = OfflineChain(setup, recording, ignore_event, array)
        processing.pause_learning(_LEARNING)
        trials = trials or TaskTrials(processing.chain, events, window)
        delay = round(array.delay * array.source.sfreq)
        trials.add(processing, {event: samples + delay for event, samples in own.items()}, recording.samples / total)
    assert trials
    return processing.chain, trials


def _check_runs(recordings: Sequence[Recording]) -> None:
    seen: dict[bytes, str] = {}  # the runs' names, by their first samples
    for recording in recordings:
        name = recording.path.name
        if recording.tmin is not None:
            raise OpmliveError(f"{name} is not continuous. For epochs, use opmlive.decoding.Tuner.")
        first = b"".join(chunk.data[:_TELLING].astype("f4").tobytes() for chunk in islice(recording.chunks(), 1))
        if first in seen:
            raise OpmliveError(f"{seen[first]} and {name} hold the same samples, which would flatter. Give only one.")
        seen[first] = name


def _onsets(
    recordings: Sequence[Recording], events: list[str], trigger: str | None, notes: list[str]
) -> list[dict[str, Ints]]:
    """A run may lack an event that another has."""
    found = [read_events(recording, trigger) for recording in recordings]
    present = [{series.name for series in own} for own in found]
    onsets = []
    for recording, own, names in zip(recordings, found, present, strict=True):
        wanted = [event for event in events if event in names or not any(event in each for each in present)] or events
        onsets.append({event: choose_events(own, event, recording.path.name, notes.append).samples for event in wanted})
        for (one, ones), (other, others) in combinations(onsets[-1].items(), 2):
            if len(np.intersect1d(ones, others)) > min(len(ones), len(others)) / 2:
                raise OpmliveError(f"--event: {one!r} and {other!r} are the same events in {recording.path.name}.")
    return onsets


def _check_enough(conditions: dict[str, int], trials: TaskTrials, channels: Bools) -> None:
    if channels.sum() < _FEWEST_CHANNELS:
        raise OpmliveError(f"Tuning needs {_FEWEST_CHANNELS} channels that are good throughout, not {channels.sum()}.")
    if min(conditions.values()) < _FEWEST_TRIALS:
        counts = ", ".join(f"{count} of {name!r}" for name, count in conditions.items())
        causes = ", ".join(f"{count} for {cause}" for cause, count in trials.left_out.items())
        raise OpmliveError(
            f"Tuning needs {_FEWEST_TRIALS} whole trials of each condition, and there are {counts}."
            f"{f' Left out: {causes}.' if causes else ''} Record more, or check --window."
        )


def _cautions(chain: Chain, trials: TaskTrials, channels: Bools, labels: Ints) -> list[str]:
    notes = []
    if unused := [channel.name for channel, used in zip(chain.array.channels, channels, strict=True) if not used]:
        notes.append(f"Left out, as marked or faulty: {listing(unused)}.")
    if short := [name for name in chain.settings.bands if name not in trials.bands]:
        notes.append(f"The window is too short to measure the power of {listing(short)}, which stays untuned.")
    if trials.overlapping:
        spans = "The window and the time before the event reach" if len(trials.events) == 1 else "The window reaches"
        notes.append(f"{spans} into another trial {trials.overlapping} times, which blurs the conditions. Shorten it.")
    changing = 1 - np.sum((np.bincount(labels) / len(labels)) ** 2)
    if special.bdtr(np.count_nonzero(np.diff(labels)), len(labels) - 1, changing) < _IN_BLOCKS:
        notes.append(
            "The conditions came in blocks, so anything that drifts will tell them apart, and the separation may be "
            "no more than that. Give the cues in random order."
        )
    return notes


def _artefacts(stretches: list[Stretch], labels: Ints, folds: list[Bools]) -> dict[str, Separation]:
    artefacts, removed = {}, _mostly_artefact(stretches)
    if removed.size:
        powers = removed.mT @ removed / removed.shape[1] + np.eye(removed.shape[2])
        slow: list[Contrast] = [PowerContrast(powers, usual_covariance(powers)[0]), EvokedContrast(removed)]
        artefacts["eyes and movement"] = separate_anywhere(slow, labels, folds)
    muscle = np.array([stretch.covariances[-1] for stretch in stretches])
    if muscle.any():
        artefacts["muscle"] = separate_anywhere([PowerContrast(muscle, muscle.mean(axis=0))], labels, folds)
    return artefacts


def _mostly_artefact(stretches: list[Stretch]) -> Floats:
    """(stretches, samples, patterns): what the chain has removed, in units of what it has left.

    Some of the brain's signal is removed too, so only the patterns count in which far more is removed than left.
    """
    removed = np.array([stretch.removed for stretch in stretches])
    left = np.concatenate([stretch.filtered - stretch.removed for stretch in stretches])
    white = Whitening(np.cov(left.T) + _LEAST_LEFT * left.var() * np.eye(left.shape[1])).forward
    removed = removed @ white.T
    ratios, patterns = np.linalg.eigh(np.mean(removed.mT @ removed, axis=0) / removed.shape[1])
    return removed @ patterns[:, ratios > _MOSTLY]


def _tuners(
    chain: Chain,
    saved: SavedOperators,
    bands: list[str],
    channels: Bools,
    stretches: list[Stretch],
    background: list[Stretch],
) -> list[tuple[str, RegionTuner]]:
    """One for each of the `bands`, and then the currents'."""
    fields, tuners = RegionFields.of(chain.priors, chain.array.rows[channels]), []

    def covariances(response: int, among: list[Stretch]) -> Floats:
        return np.array([stretch.covariances[response] for stretch in among])

    for index, name in enumerate(bands):
        assert saved.bands
        usual, flanks = (
            usual_covariance(covariances(i, background + stretches))[0] for i in (index, len(bands) + index)
        )
        untuned = saved.bands.spatial[saved.purpose.bands.index(name)].for_channels(channels)[channels]
        tuners.append((name, RegionTuner(PowerContrast(covariances(index, stretches), usual, flanks), fields, untuned)))
    evoked = EvokedContrast(
        np.array([stretch.filtered for stretch in stretches]), [each.filtered for each in background]
    )
    return [*tuners, (EVOKED, RegionTuner(evoked, fields, saved.currents.for_channels(channels)[channels]))]


def _tuned_operators(tuning: Tuning) -> SavedOperators:
    saved, (*powers, evoked) = tuning.operators, tuning.measures
    bands = saved.bands
    for measure in powers:
        assert bands
        bands = bands.with_spatial(saved.purpose.bands.index(measure.name), measure.spatial)
    tuned = [
        tuning.channel_name(each, int(region)) for each in tuning.measures for region in np.flatnonzero(each.tuned)
    ]
    currents = evoked.spatial if evoked.tuned.any() else saved.currents
    return replace(saved, currents=currents, bands=bands, tuned=tuple(tuned))

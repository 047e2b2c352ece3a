"""Where this participant's activity is, as far as some runs tell, and the goal of seeing it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from opmlive.advisor.activity_map import describe_source, map_of
from opmlive.advisor.request import Request
from opmlive.advisor.runs import FilteredRun, UnusableRun, make_run
from opmlive.advisor.site import Sensor, Site
from opmlive.chain.stages.coil_lines import without_coil_lines
from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError
from opmlive.core.markers import as_code
from opmlive.core.names import key
from opmlive.files.events import EventSeries, choose_events, event_columns, in_words, marker_series, without_repeats
from opmlive.files.recordings import Recording, open_recording
from opmlive.geometry.array import Array, own_slots
from opmlive.offline.binding import bind_recording, with_remaining_delay
from opmlive.offline.untrusted import untrusted_spans
from opmlive.operators.averaging import count_in_words
from opmlive.operators.components import fit_components
from opmlive.operators.hfc import hfc_cost
from opmlive.placement.goals import Detectability
from opmlive.placement.problem import Problem
from opmlive.placement.responses import Response, evoked_response, power_change, significance
from opmlive.placement.sources import locate

FALSE_ALARMS = 0.01  # how often runs without a response are taken to show one
LEAST_TRIALS = 12  # with fewer, turning trials round cannot make a response so improbable
EVOKED_BAND = (1.0, 40.0)  # Hz, for a session that does not filter
EVOKED_WINDOW, POWER_WINDOW = (0.0, 0.5), (0.25, 1.25)  # s from the event
MOST_EVENTS = 8  # names that are studied unasked
_MOST_SAMPLES = 500  # independent samples in an epoch of an evoked response, which bounds the permutation test's time
_OUTSIDE_PROBABILITY = 0.1  # the prior probability that a source is outside the regions
_OUTSIDE_DIPOLES = 1500  # dipoles that stand for those places
_PRIOR_WEIGHT = 0.1  # the weight that the rest of the regions keep, in case the estimate is wrong or the task changes


@dataclass(frozen=True, eq=False)
class LocatedActivity:
    """A located activity, amid the noise of the last run."""

    goal: Detectability
    problem: Problem
    brain: Floats  # (channels, channels), T²: the resting brain, as loud as it was in the run
    room: Floats  # (channels, channels), T²: all else that the run showed, over the whole helmet
    likely: Floats  # (patches,): the probability of each of the site's patches
    noise: dict[str, Floats]  # by sensor, as in `Sensor`
    typical_noise: Floats  # (3,)

    def as_measured(self, sensors: list[Sensor]) -> list[Sensor]:
        """The sensors with the noise that the runs showed. One that the session calls failed stays so."""
        measured = []
        for sensor in sensors:
            noise = self.noise.get(key(sensor.name), self.typical_noise)
            measured.append(replace(sensor, noise=np.where(np.isfinite(sensor.noise), noise, np.inf)))
        return measured


@dataclass(frozen=True, eq=False)
class RunAnalysis:
    aim: LocatedActivity | None  # None unless there is a reliable response in the regions
    description: dict[str, Any]  # "activity" in the advice
    notes: list[str]
    slots: dict[str, str] = field(default_factory=dict)  # by sensor, in the last file


def band_of(site: Site, request: Request) -> tuple[float, float]:
    """The band, Hz, in which runs are studied."""
    low, high = request.band or site.clean.band or EVOKED_BAND
    return (low, high) if request.band else (min(max(low, EVOKED_BAND[0]), high / 2), high)


def analyse_files(site: Site, request: Request) -> RunAnalysis:
    """What the request's runs show."""
    paths = dict.fromkeys(Path(run).resolve() for run in request.runs)  # a run named twice is no more evidence
    return study_recordings(site, map(open_recording, paths), request)


def study_recordings(site: Site, recordings: Iterable[Recording], request: Request) -> RunAnalysis:
    """What these runs show, of which there is at least one."""
    if not len(site.regions):
        raise OpmliveError("--from looks for activity in the regions, and the session has none. Name them in [rois].")
    runs, left_out = [], []
    for recording in recordings:
        if recording.is_average:
            raise OpmliveError(
                f"{recording.path.name} is an average, which tells neither the noise nor whether the response is "
                "reliable. Give --from the continuous run."
            )
        array = _array_of(site, recording)
        try:
            runs.append(_read(site, recording, array, request))
        except UnusableRun as reason:
            left_out.append(str(reason))
    finding = study(site, runs, request)
    return replace(finding, notes=left_out + finding.notes, slots=array.slots)


def _read(site: Site, recording: Recording, array: Array, request: Request) -> FilteredRun:
    band, saturation = band_of(site, request), site.setup.tables.health.saturation
    columns, markers = event_columns(recording, request.trigger), marker_series(recording, request.trigger)
    spoilt, bad = untrusted_spans(site.setup, recording, array), recording.bad_channels()
    chunks = without_coil_lines(recording.chunks(), array)
    run = make_run(recording.path.name, array, chunks, band, columns, markers, spoilt, bad, saturation)
    return replace(run, notes=[*recording.notes, *recording.marker_warnings(), *array.notes, *run.notes])


def _array_of(site: Site, recording: Recording) -> Array:
    """The session has today's array, so a run that tells its own slots is believed, unless a map overrules it."""
    own = own_slots(recording.info, site.helmet)
    if own and recording.live is None and not site.has_map:
        return with_remaining_delay(site.setup.sensors.bind(recording.info, own), recording)
    return bind_recording(site.setup, recording)


def study(site: Site, runs: Sequence[FilteredRun], request: Request) -> RunAnalysis:
    """Each event is studied by itself, over all runs. The advice serves every source that is found."""
    notes = [note for run in runs for note in run.notes]
    by_event = _responses(site, runs, request, notes)
    chances = {name: min(len(by_event) * significance(responses), 1.0) for name, responses in by_event.items()}
    # With several events, the level is shared among them, as far as the number of flips can resolve it.
    reliable = {name: by_event[name] for name in by_event if chances[name] <= max(FALSE_ALARMS, len(by_event) / 500)}
    description: dict[str, Any] = {
        "reliable": False,
        "kind": "band" if request.band else "evoked",
        "trials": sum(response.trials for responses in (reliable or by_event).values() for response in responses),
        "p": round(min(chances.values(), default=1.0), 3),
        "sources": [],
        "points": [],
        "slots": {},
    }
    sought = "change of power at {:g} to {:g} Hz".format(*request.band) if request.band else "evoked response"
    sources = [(name, source) for name, responses in reliable.items() for source in _sources(site, responses)]
    if not sources:
        reason = f"No reliable {sought} in {description['trials']} trials"
        if reliable:
            reason = f"There is a reliable {sought}, but it seems to come from outside the regions"
        elif not runs:
            reason = "No run is long enough, with channels enough, to show a response"
        elif not by_event:
            reason = f"No run has {LEAST_TRIALS} whole trials of one event"
        message = f"{reason}, so this advice is for activity anywhere in the regions."
        return RunAnalysis(None, {**description, "message": message}, notes)

    likely = np.mean([source for _, source in sources], axis=0)
    described = [{"event": as_code(name), **describe_source(site, source)} for name, source in sources]
    places = "; ".join(_in_words(source, len(reliable) > 1) for source in described)
    message = f"A reliable {sought} in {description['trials']} trials. It most likely comes from {places}."
    description |= {"reliable": True, "message": message, "sources": described, **map_of(site, likely)}
    last = [response for responses in reliable.values() for response in responses if response.rows is runs[-1].rows]
    background = np.mean([response.background for response in last], axis=0) if last else None
    return RunAnalysis(_aim(site, runs, background, likely), description, notes)


def _in_words(source: dict[str, Any], name_event: bool) -> str:
    event = f" for event {source['event']}" if name_event else ""
    return f"{source['region']}{event}, give or take {source['spread'] * 1e3:.0f} mm"


def _responses(
    site: Site, runs: Sequence[FilteredRun], request: Request, notes: list[str]
) -> dict[str, list[Response]]:
    """By the event's name, of each run that has trials enough. What is left out is added to `notes`."""
    rng, by_event = np.random.default_rng(0), dict[str, list[Response]]()
    reject = request.reject or site.setup.tables.trials.reject
    fields = site.patches.fields
    matters = site.priors.sources.channels + site.at_resting_power(fields.T)
    start, stop = request.window or (POWER_WINDOW if request.band else EVOKED_WINDOW)
    baseline_stop = min(start, 0.0)
    windows = [(baseline_stop - (stop - start), baseline_stop), (start, stop)] if request.band else [(start, stop)]
    for run in runs:
        brain = matters[np.ix_(run.rows, run.rows)]
        for series in _events_to_study(run, request.event, notes):
            epochs, causes = run.epochs(series.samples, windows, reject)
            if causes:
                notes.append(
                    f"{run.name}: {series}, and {len(epochs[0])} kept. Trials left out: {count_in_words(causes)}."
                )
            if len(epochs[0]) < LEAST_TRIALS:
                continue
            if request.band:
                response = power_change(epochs[0], epochs[1], run.rows, brain, rng)
            else:
                freedom = round(2 * (run.band[1] - run.band[0]) * (stop - start)) + 1
                if freedom > _MOST_SAMPLES:
                    longest = _MOST_SAMPLES / (2 * (run.band[1] - run.band[0]))
                    raise OpmliveError(f"--window is too long for this band. Keep it under {longest:.1f} s.")
                response = evoked_response(epochs[0], run.rows, brain, freedom, rng)
            by_event.setdefault(series.name, []).append(response)
    return by_event


def _events_to_study(run: FilteredRun, event: int | str | None, notes: list[str]) -> list[EventSeries]:
    """The one that was asked for; or else each frequent trigger code; or else each frequent marker."""
    if event is not None:
        return [choose_events(run.events, event, run.name, notes.append)]
    frequent = [series for series in run.events if len(series) >= LEAST_TRIALS]
    frequent = [series for series in frequent if series.is_trigger] or frequent
    names = dict.fromkeys(series.name for series in without_repeats(frequent, enough=MOST_EVENTS + 1))
    if len(names) > MOST_EVENTS:
        raise OpmliveError(f"{run.name} has many kinds of events ({in_words(frequent)}). Choose one with --event.")
    chosen = [choose_events(frequent, name, run.name, lambda note: None) for name in names]
    if others := [series for series in run.events if not series.is_trigger and series not in chosen]:
        notes.append(f"{run.name}: these markers were not studied; --event chooses one: {in_words(others)}.")
    return chosen


def _sources(site: Site, responses: list[Response]) -> list[Floats]:
    """The probabilities (patches,) of each source that seems to be in the regions."""
    patches = site.patches
    outside = np.random.default_rng(0).permutation(np.flatnonzero(~site.regions.dipoles))[:_OUTSIDE_DIPOLES]
    fields = np.concatenate([patches.fields, site.priors.gain[:, outside].T])
    prior = np.r_[
        (1 - _OUTSIDE_PROBABILITY) * patches.weights, np.full(len(outside), _OUTSIDE_PROBABILITY / max(len(outside), 1))
    ]
    found = locate(responses, fields, prior / prior.sum(), site.priors.sources.channels)
    inside = [probabilities[: len(patches)] for probabilities in found]
    return [
        probabilities / probabilities.sum() for probabilities in inside if probabilities.sum() > _OUTSIDE_PROBABILITY
    ]


def _aim(site: Site, runs: Sequence[FilteredRun], background: Floats | None, likely: Floats) -> LocatedActivity:
    """`background` is the last run's covariance without the response, if it had trials enough to tell."""
    run = runs[-1]
    usable = run.samples[np.isfinite(run.samples[:, 0])].astype(float)
    bandwidth = run.band[1] - run.band[0]
    if background is None:
        background = usable.T @ usable / len(usable)
    loudness, room = _on_all_slots(site, run, background, 2 * bandwidth * len(usable) / run.sfreq)
    # Sensors' noise is counted in the session's band throughout, so the rest is scaled to match.
    scale = site.clean.variance(1e15) / bandwidth
    brain, room = scale * loudness * site.resting_brain, scale * room

    typical = np.where(np.isfinite(site.problem.noise), site.clean.variance(np.median(run.floors) * 1e15), np.inf)
    noise: dict[str, Floats] = {}
    for each in runs:  # the latest word on a sensor counts. What it left out is dead, and deserves no good slot
        noise |= {key(sensor): np.full(3, np.inf) for sensor in each.slots}
        for sensor, row, floor in zip(each.sensors, each.rows, each.floors, strict=True):
            axis = (site.problem.rows == row).any(axis=0)
            noise[key(sensor)][axis] = site.clean.variance(floor * 1e15)
    problem = replace(site.problem_for(hfc=False), noise=typical)
    weights = (1 - _PRIOR_WEIGHT) * likely + _PRIOR_WEIGHT * site.patches.weights
    goal = Detectability(problem, brain, site.patches.fields, weights, room)
    return LocatedActivity(goal, problem, brain, room, likely, noise, typical)


def _on_all_slots(site: Site, run: FilteredRun, measured: Floats, samples: float) -> tuple[float, Floats]:
    """From the covariance `measured` in a run: the brain's power over the prior's, and the rest on all slots, T²."""
    rows, brain, basis = run.rows, site.priors.sources.channels, site.priors.basis[:, : hfc_cost(2)]
    among = np.ix_(rows, rows)
    noise = run.floors**2 * (run.band[1] - run.band[0])
    # What a projector took out before the file was saved was interference, and at least as strong as any that is left.
    powers, vectors = np.linalg.eigh(measured)
    measured = (vectors * np.where(powers < 1e-4 * np.median(powers), powers[-1], powers)) @ vectors.T

    parts = fit_components(measured, samples, [brain[among]], site.priors.basis[rows], noise)
    interference = basis @ np.linalg.lstsq(basis[rows], parts.interference, rcond=1e-6)[0]
    modelled = parts.scales[0] * brain + interference @ interference.T
    # What the model misses, such as alpha and the heart, reaches the empty slots as the model's own fields would.
    expected = modelled[among] + np.diag(noise)
    spread = np.linalg.solve(expected, modelled[rows]).T
    return float(parts.scales[0]), interference @ interference.T + spread @ (measured - expected) @ spread.T

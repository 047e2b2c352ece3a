"""The numbers of `opmlive report`: one pass of the chain over a run, in bounded memory."""

import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import tomlkit

from opmlive.core.annotations import Annotation
from opmlive.core.arrays import Floats, Ints
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.core.quality import BadSpans
from opmlive.core.trial_settings import Reject
from opmlive.core.trials import RecordingCutter, Span, TrialWindow, cut_trials
from opmlive.files.events import EventSeries
from opmlive.files.reader import Recording
from opmlive.geometry.array import Array
from opmlive.offline.binding import bind_recording
from opmlive.offline.processing import OfflineChain
from opmlive.operators.averaging import Averager, TrialSelection
from opmlive.operators.coil_signals import without_lines
from opmlive.operators.filters import group_delay
from opmlive.operators.hfc import hfc_cost
from opmlive.operators.noise import noise_floor, spectra
from opmlive.session.schema import parse_session
from opmlive.session.setup import Setup

_SEGMENT = 2.0  # s, of which spectra are taken
_MOST_SEGMENTS = 30  # spread over the run
_HIGHEST = 150.0  # Hz of the spectra that are kept
_HELD_VALUES = 50_000_000  # of trials that wait for the verdict on them: 200 MB
_DATA_TABLES = ("helmet", "head", "sensors", "clean", "health", "learn", "suppress", "reconstruct", "trials")
_WITH_FILES = ("helmet", "head", "learn", "reconstruct")
_PLACES = ("slots", "map", "scan", "depth")  # keys of [sensors] that the run's own header makes needless


def setup_for(recording: Recording, notes: list[str]) -> Setup:
    """The session that a run holds, without its source and its regions; or else the defaults.

    The files that it names are looked for here, beside the run, and one folder above the run.
    """
    stored = stored_tables(recording.session or "")
    kept = {name: table for name, table in stored.items() if name in _DATA_TABLES}
    without_files = {name: table for name, table in kept.items() if name not in _WITH_FILES}
    if isinstance(sensors := without_files.get("sensors"), dict):
        without_files["sensors"] = {key: value for key, value in sensors.items() if key.lower() not in _PLACES}
    folder, problem = recording.path.resolve().parent, None
    for directory in dict.fromkeys((Path.cwd(), folder, folder.parent)) if kept else ():
        try:
            return _setup(kept, directory, recording)
        except OpmliveError as error:
            problem = problem or error
    if problem:
        notes.append(f"The run's own session cannot be used ({problem}) The template head stands in; see --session.")
    return _setup(without_files, folder, recording)


def stored_tables(text: str) -> dict[str, object]:
    for candidate in (text, text.lstrip().partition("\n")[2]):  # a session may begin with a title line
        try:
            return {name.strip().lower(): table for name, table in tomllib.loads(candidate).items()}
        except tomllib.TOMLDecodeError:
            continue
    return {}


def _setup(tables: dict[str, object], directory: Path, recording: Recording) -> Setup:
    unused_source = {"driver": "lsl", "stream": "none"}
    setup = Setup(
        parse_session(tomlkit.dumps({**tables, "source": unused_source, "rois": {}}), directory), recording.info
    )
    _ = setup.priors, setup.sensors  # which read the files
    return setup


@dataclass
class EventTrials:
    """One kind of event, with the verdict on each of its trials, and their averages by output if those are wanted."""

    series: EventSeries
    selection: TrialSelection
    averagers: dict[str, Averager] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class RunSummary:
    recording: Recording
    array: Array
    window: TrialWindow
    frequencies: Floats  # Hz
    before: Floats  # (frequencies, channels), T/√Hz: as measured
    after: Floats  # likewise, of the clean output
    noise: Floats  # (channels,), T/√Hz: each one's own
    bads: list[str]  # for the run as a whole
    marks: list[Annotation]  # the bad spans, and the channels' outages
    usable: float  # the share of the samples that are in no bad span
    events: list[EventTrials]
    filter_delay: float  # s


def summarise(
    setup: Setup,
    recording: Recording,
    counted: Sequence[EventSeries],
    averaged: Sequence[EventSeries],
    window: TrialWindow,
    reject: Reject,
    notes: list[str],
    advance: Callable[[int], None],
) -> RunSummary:
    """Judge the trials of the `counted` events, and average those of them that are also `averaged`.

    The chain's warnings are added to `notes`.
    """
    array, sfreq = bind_recording(setup, recording), recording.info.sfreq
    notes += array.notes

    def report(kind: str, message: str, level: str = "info", **details: object) -> None:
        if level != "info":
            notes.append(message)

    processing = OfflineChain(setup, recording, report, array)
    widths = {"clean": len(array), "field": len(setup.priors.helmet)}
    held = _HELD_VALUES // (window.samples * sum(widths.values()) * max(len(averaged), 1))
    events = {str(number): EventTrials(series, TrialSelection(reject)) for number, series in enumerate(counted)}
    for event in events.values():
        if event.series in averaged:
            event.averagers = {name: Averager(event.selection, max(-window.first, 0), held) for name in widths}
    cutters = {
        "clean": RecordingCutter({key: event.series.samples for key, event in events.items()}, window),
        "field": RecordingCutter(
            {key: event.series.samples for key, event in events.items() if event.averagers}, window
        ),
    }
    segment = TrialWindow(0, min(round(_SEGMENT * sfreq), recording.samples) - 1)
    starts = np.unique(np.linspace(0, recording.samples - segment.samples, _MOST_SEGMENTS).astype(int))
    segments, after = RecordingCutter({"": starts}, segment), []
    found, judged, marked = BadSpans(sfreq), 0, recording.bad_spans()

    def take(output: str, chunk: Chunk | None) -> None:
        for trial in cutters[output].add(chunk):
            event = events[trial.name]
            if output == "clean":
                event.selection.add(trial, slice(len(array)))
                spans = [*marked, *(Span(*span) for span in found.spans[-20:])]
                event.selection.mark_bad(span for span in spans if span.touches(trial.times[0], trial.times[-1]))
            if event.averagers:
                event.averagers[output].add(trial.time, trial.data[:, : widths[output]])

    for _, output, chunk in processing.run(
        lambda name: name in ("clean", "quality") or (name == "field" and bool(averaged))
    ):
        if output == "quality":
            found.add(judged, chunk.data)
            judged += len(chunk)
            advance(len(chunk))
            continue
        take(output, chunk)
        if output == "clean":
            after += [_density(part.data[:, : len(array)], sfreq) for part in segments.add(chunk) if not part.bad]
    for output in cutters:
        take(output, None)
    spans = [*marked, *(Span(*span) for span in found.spans)]
    for event in events.values():
        event.selection.mark_bad(spans)

    before, noise = _as_measured(setup, recording, array, starts, segment)
    if not before or not after:
        raise OpmliveError(
            f"{recording.path.name} has no {_SEGMENT:g} s without a gap, which is too little to report on."
        )
    marks = [mark for mark in processing.annotations("clean") if mark.is_bad or mark.channels]
    return RunSummary(
        recording,
        array,
        window,
        before[0][0],
        np.median([density for _, density in before], axis=0),
        np.median([density for _, density in after], axis=0),
        np.median(noise, axis=0),
        list(processing.info("clean")["bads"]),
        marks,
        1 - _covered(spans, judged) / judged,
        list(events.values()),
        group_delay(processing.chain.sos, setup.tables.clean.band, sfreq)["seconds"],
    )


def _as_measured(
    setup: Setup, recording: Recording, array: Array, starts: Ints, segment: TrialWindow
) -> tuple[list[tuple[Floats, Floats]], list[Floats]]:
    """Of each segment of the raw data: its spectrum, and each channel's own noise."""
    sfreq, fields = recording.info.sfreq, setup.priors.basis[array.rows, : hfc_cost(1)]
    densities, floors = [], []
    for part in cut_trials(recording.chunks(), {"": starts}, segment):
        if not part.bad:
            data = np.nan_to_num(part.data[:, array.columns] * array.gains, posinf=0, neginf=0)
            densities.append(_density(data, sfreq))
            floors.append(_floors(without_lines(data, sfreq, array.coil_lines), fields, sfreq))
    return densities, floors


def _floors(data: Floats, fields: Floats, sfreq: float) -> Floats:
    """A flat channel would keep the room's field from being taken out of the others, so it is left aside."""
    floors, varies = np.zeros(data.shape[1]), np.ptp(data, axis=0) > 0
    if varies.any():
        floors[varies] = noise_floor(data[:, varies], np.linalg.qr(fields[varies])[0], sfreq)
    return floors


def _density(data: Floats, sfreq: float) -> tuple[Floats, Floats]:
    """Frequencies, and the amplitude spectral density (frequencies, channels), from three overlapping halves."""
    frequencies, coefficients = spectra(data.astype(float), sfreq, _SEGMENT / 2)
    kept = (frequencies > 0) & (frequencies <= min(_HIGHEST, 0.49 * sfreq))
    return frequencies[kept], np.sqrt(np.square(np.abs(coefficients[:, kept])).mean(axis=0))


def _covered(spans: list[Span], samples: int) -> float:
    """How many of the samples lie in any span."""
    total, reached = 0.0, 0.0
    for start, stop, _ in sorted(spans):
        total += max(min(stop, samples) - max(start, reached), 0)
        reached = max(reached, stop)
    return total

"""The chain on a recording, and the description of what comes out. `apply`, `merge` and the Python API share it."""

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from opmlive.chain.chain import Chain
from opmlive.chain.learning.learner import SHORT
from opmlive.chain.monitors.projectors import WARNING
from opmlive.chain.outputs import field_channels, output_streams
from opmlive.chain.sample_path import Wanted
from opmlive.chain.settings import ChainSettings
from opmlive.core.annotations import Annotation, gap_annotations
from opmlive.core.chunk import Chunk
from opmlive.core.events import Report, ignore_event, log_event
from opmlive.core.quality import BadSpan, BadSpans
from opmlive.core.version import VERSION
from opmlive.files.live import Action, Outage, judge_outages
from opmlive.files.mne_info import measurement_info, to_mne_info
from opmlive.files.reader import Recording
from opmlive.files.stretches import beginning, usable_chunks, with_long_beginnings
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.offline.actions import actions_of, repeat, with_actions
from opmlive.offline.binding import bind_recording
from opmlive.offline.head_position import with_best_head
from opmlive.offline.resuming import resuming_actions
from opmlive.offline.zero_phase import ZeroPhase, with_exact_bands
from opmlive.session.setup import Setup

if TYPE_CHECKING:
    from opmlive.geometry.head_coils import HeadPosition

Mode = Literal["live", "offline", "zero_phase"]

_TAKEN_OUT_WITHIN = 1.0  # s from the beginning of a fault
_RELEARNT_FROM = 30.0  # s of a run that began frozen, which stand in for the data before it
_BASELINE = 30.0  # s: the bands' first baseline, as it is live
_SAME_EDGE = 0.1  # s by which two annotations of one span may differ


class OfflineChain:
    """Call `run` once. `info` and `annotations` are complete after it.

    The `mode` "live" repeats the live chain. "offline" learns from the whole recording first, and gives the filters a
    predicted past; averages and epochs, which have no live chain, always get that. "zero_phase" also undoes all delay.
    """

    def __init__(
        self,
        setup: Setup,
        recording: Recording,
        report: Report = log_event,
        array: Array | None = None,
        settings: ChainSettings | None = None,
        mode: Mode = "live",
    ) -> None:
        self.recording, self._setup, self._report = recording, setup, report
        self.mode: Mode = "offline" if mode == "live" and recording.tmin is not None else mode
        self.position = 0  # the sample of the file that the outputs have reached
        self._array = array = bind_recording(setup, recording) if array is None else array
        is_sessions, settings = settings is None, settings or setup.tables
        if mode == "zero_phase":
            settings = with_exact_bands(settings, recording.info.sfreq)
        self.chain = Chain(array, self._checked_priors(array, settings), settings, report)
        self.chain.offline = self.mode != "live"
        self._good = np.ones(len(array), dtype=bool)
        self._actions = self._prepare(is_sessions)
        self._measured = [name for name, facts in field_channels(self.chain).items() if facts["origin"] == "measured"]
        self._gaps: list[Annotation] = []
        self._outages: list[Outage] = []
        self._out: dict[str, Outage] = {}  # the outages that have not ended
        self._stretches = [(0, BadSpans(recording.info.sfreq))]  # each one's first sample, and its bad spans

    def _checked_priors(self, array: Array, settings: ChainSettings) -> Priors:
        """If the file's beginning contradicts its projectors, that is allowed for from the first sample."""
        priors, recording = self._setup.priors, self.recording
        if self.mode != "live" and self._setup.geometry.is_adjustable and self.head_positions:
            from opmlive.geometry.adjusted import moved_priors

            priors = moved_priors(priors, self.head_positions[0].to_head)
        if priors.plain_basis is None or recording.live is not None:
            return priors
        trial = Chain(array, priors, settings, ignore_event)
        trial.set_controls(trial.controls.with_frozen(True))
        for chunk in beginning(recording, SHORT):
            list(trial.process(chunk, lambda output: False))
        if trial.priors is not priors:
            self._report("projectors", WARNING, "warning")
        return trial.priors

    @cached_property
    def head_positions(self) -> "list[HeadPosition]":
        """Through the whole recording, if coils stayed on."""
        if not self._array.coil_lines:
            return []
        from opmlive.offline.head_track import head_positions  # SciPy loads slowly

        return head_positions(self._array, self._setup, self.recording)

    def _prepare(self, is_sessions: bool) -> list[Action]:
        """Give the chain its first operators. Returns what is done to it later.

        Saved operators, and those of a run, are only for a chain with the session's own settings.
        """
        recording, chain = self.recording, self.chain
        asked = self._setup.operators if is_sessions else None
        resuming = resuming_actions(recording, chain, asked, self._report) if is_sessions else []
        is_given = bool(asked and not resuming)
        if resuming and resuming[0].sample == 0:
            repeat(resuming.pop(0), chain, self._report)
        elif asked:
            chain.load(asked)
        else:
            self._learn_beforehand()
        has_baseline = asked and asked.bands and asked.bands.baseline is not None
        if chain.offline and not has_baseline and any(band.relative for band in chain.settings.bands.values()):
            self._take_first_baseline()
        actions = actions_of(recording, settled=chain.offline or is_given)
        return sorted([*actions, *resuming], key=lambda action: action.sample)

    def _learn_beforehand(self) -> None:
        """The live chain learns as it goes, unless the file is too short, or began with operators frozen earlier."""
        recording, chain = self.recording, self.chain
        if chain.offline or (recording.live is None and recording.samples < SHORT * recording.info.sfreq):
            chain.learn_from(usable_chunks(recording), (recording.trials or 1) if recording.is_average else None)
            if chain.settings.learn.enabled and chain.operators.findings is None:
                message = "Nothing could be learnt, as all the data are flat or annotated as bad: operators are fixed."
                self._report("note", message, "warning")
        elif recording.live is not None and Action(0, "frozen", True) in recording.live.actions:
            chain.learn_from(beginning(recording, _RELEARNT_FROM))

    def _take_first_baseline(self) -> None:
        copy = self.chain.offline_copy()
        for chunk in beginning(self.recording, _BASELINE):
            list(copy.process(chunk, lambda output: False))
        assert self.chain.bands and copy.bands
        if not self.chain.bands.keep_baseline_of(copy.bands):
            self._report("note", "Relative band values are zero: their baseline needs a second of data.", "warning")

    def pause_learning(self, margin: float) -> None:
        """Before `run`: learn only within `margin` s of each end, unless the run itself froze or loaded operators."""
        start = round(margin * self.recording.info.sfreq)
        is_settled = self.chain.controls.frozen or any(a.kind in ("frozen", "resume", "load") for a in self._actions)
        if not is_settled and 2 * start < self.recording.samples:
            pause = [Action(start, "frozen", True), Action(self.recording.samples - start, "frozen", False)]
            self._actions = sorted([*self._actions, *pause], key=lambda action: action.sample)

    def run(self, wanted: Wanted = lambda output: True) -> Iterator[tuple[int, str, Chunk]]:
        """Yield each chunk of each output, after the number of its first sample in the file and the output's name."""
        chain, sfreq = self.chain, self.recording.info.sfreq
        zero_phase = ZeroPhase(chain) if self.mode == "zero_phase" else None
        chunks = self.recording.numbered_chunks()
        if chain.offline:
            chunks = with_long_beginnings(chunks, sfreq)
        for first, chunk, actions in with_actions(chunks, self._actions):
            self.position = first
            if chunk.lost:
                self._note_gap(first, chunk.lost)
                self._stretches.append((first, BadSpans(sfreq)))
            if chunk.lost and zero_phase:
                yield from zero_phase.finish()
                chunk = replace(chunk, lost=max(chunk.lost, round(sfreq)))  # too long for the chain to bridge
            for action in actions:
                repeat(action, chain, self._report)
            for result in self._process(first, chunk, wanted):
                yield from zero_phase.take(*result) if zero_phase else [result]
            if zero_phase:
                zero_phase.note(chunk)
        if zero_phase:
            yield from zero_phase.finish()

    def _process(self, first: int, chunk: Chunk, wanted: Wanted) -> Iterator[tuple[int, str, Chunk]]:
        reached: dict[str, int] = {}
        for output, result in self.chain.process(chunk, lambda output: output == "quality" or wanted(output)):
            start = reached.get(output, first)
            reached[output] = start + len(result)
            self.position = min(reached.values())
            if output == "clean":
                self._note_outages(start)
            elif output == "quality":
                self._stretches[-1][1].add(start, result.data)
            if wanted(output):
                yield start, output, result

    @property
    def bad_spans(self) -> list[BadSpan]:
        """Those that the chain has found so far. None reaches from one epoch or stretch into another."""
        return [span._replace(start=max(span.start, first)) for first, found in self._stretches for span in found.spans]

    def _note_gap(self, first: int, lost: int) -> None:
        if self.recording.mne_info is None:
            self._gaps += gap_annotations(first, lost, self.recording.info.sfreq)
            self._report("gap", f"{lost} samples are missing from the recording.", "warning")
        elif self.recording.tmin is None:  # a FIF has annotations of its own for it
            self._report("gap", "The recording was paused or joined here.", "warning")

    def _note_outages(self, sample: int) -> None:
        good, sfreq = self.chain.operators.good, self.recording.info.sfreq
        for index in np.flatnonzero(good != self._good):
            name = self.chain.array.channels[index].name
            if good[index]:
                self._outages.append(self._out.pop(name)._replace(stop=sample))
            else:
                start = max(sample - round(_TAKEN_OUT_WITHIN * sfreq), 0)
                self._out[name] = Outage(name, self.chain.bad.get(name, "fault"), start, self.recording.samples)
        self._good = good

    def _judged(self) -> tuple[set[str], list[Annotation]]:
        outages = [*self._outages, *self._out.values()]
        bads, annotations = judge_outages(outages, self.recording.samples, self.recording.info.sfreq)
        throughout = {name for name, outage in self._out.items() if outage.start == 0}  # being bad says it all
        return bads, [annotation for annotation in annotations if annotation.channels[0] not in throughout]

    def info(self, output: str) -> Any:
        """The `mne.Info` of an output, with all that the recording knew of the measurement."""
        stream, like = output_streams(self.chain)[output], measurement_info(self.recording)
        source = with_best_head(stream.info, self._setup, self.recording)
        if self.head_positions and source.helmet:  # MNE's dev_head_t is the first of a .pos file's
            source = replace(source, helmet=source.helmet.located(self.head_positions[0].to_head))
        if output == "clean":
            bads = self._judged()[0] if self.position else self.chain.controls.marked
            channels = [replace(c, bad=c.name in bads) if c.kind == "mag" else c for c in source.channels]
            source = replace(source, channels=tuple(channels))
        band = self.chain.settings.clean.band if "filters" in stream.facts else ()
        info = to_mne_info(source, like, band, "HFC" if output == "clean" else "projected", mixed=output == "field")
        facts = {"opmlive": output, "release": VERSION, **stream.facts}
        if self.mode != "live":
            facts["mode"] = self.mode
        if self.mode == "zero_phase":
            facts.pop("group_delay", None)
        if self.chain.array.delay:
            facts["sensor_delay"] = self.chain.array.delay
        if output == "field":
            facts["measured"] = self._measured
        if self.recording.tmin is not None:
            facts |= {"tmin": self.recording.tmin, "trials": self.recording.trials}
        if like["description"]:
            facts["input_description"] = like["description"]
        info["description"] = json.dumps(facts)
        return info

    def annotations(self, output: str) -> list[Annotation]:
        """The recording's own, its gaps, and the bad spans. The clean output's also say when a channel was out."""
        names = set(output_streams(self.chain)[output].info.names)
        sfreq = self.recording.info.sfreq
        shift = round(self.chain.array.delay * sfreq) / sfreq  # events move with the triggers
        carried = [
            replace(
                annotation,
                onset=annotation.onset + (0 if annotation.event is None else shift),
                channels=tuple(name for name in annotation.channels if name in names),
            )
            for annotation in self.recording.annotations
            if not (annotation.channels and self.recording.live)  # the live outages: this chain has found its own
        ]
        found = _not_among([span.annotation(sfreq) for span in self.bad_spans], carried)
        return [*carried, *self._gaps, *found, *(self._judged()[1] if output == "clean" else [])]


def _not_among(spans: list[Annotation], known: list[Annotation]) -> list[Annotation]:
    """Without those that the recording has already, as it has for hands in the helmet."""
    edges: dict[str, list[tuple[float, float]]] = {}
    for annotation in known:
        edges.setdefault(annotation.text, []).append((annotation.onset, annotation.onset + annotation.duration))
    return [
        span
        for span in spans
        if not any(
            start - _SAME_EDGE <= span.onset and span.onset + span.duration <= stop + _SAME_EDGE
            for start, stop in edges.get(span.text, ())
        )
    ]

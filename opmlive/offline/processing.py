"""The chain on a recording, and the description of what comes out. `apply`, `merge` and the Python API share it."""

import json
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from opmlive.chain.chain import Chain, Wanted
from opmlive.chain.learning.learner import SHORT
from opmlive.chain.monitors.projectors import WARNING
from opmlive.chain.outputs import field_channels, output_streams
from opmlive.chain.settings import ChainSettings
from opmlive.core.annotations import Annotation, gap_annotations
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Report, log_event
from opmlive.files.live import Action, Outage, judge_outages
from opmlive.files.mne_info import measurement_info, to_mne_info
from opmlive.files.reader import Recording
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.offline.binding import bind_recording
from opmlive.offline.head_position import with_best_head
from opmlive.session.setup import Setup

_TAKEN_OUT_WITHIN = 1.0  # s from the beginning of a fault
_RELEARNT_FROM = 30.0  # s
_PROJECTORS = {"clean": "HFC", "field": "beyond the field's rank"}


class OfflineChain:
    """Call `run` once. `info` and `annotations` are complete after it."""

    def __init__(
        self,
        setup: Setup,
        recording: Recording,
        report: Report = log_event,
        array: Array | None = None,
        settings: ChainSettings | None = None,
    ) -> None:
        self.recording, self._setup, self._report = recording, setup, report
        self.position = 0  # the sample of the file that the outputs have reached
        array = bind_recording(setup, recording) if array is None else array
        settings = settings or setup.tables
        self.chain = Chain(array, self._checked_priors(array, settings), settings, report)
        self._learn_beforehand()
        self._measured = [name for name, facts in field_channels(self.chain).items() if facts["origin"] == "measured"]
        self._gaps: list[Annotation] = []
        self._outages: list[Outage] = []
        self._out: dict[str, Outage] = {}  # the outages that have not ended
        self._good = np.ones(len(array), dtype=bool)

    def _checked_priors(self, array: Array, settings: ChainSettings) -> Priors:
        """If the file's beginning contradicts its projectors, that is allowed for from the first sample."""
        priors, recording = self._setup.priors, self.recording
        if priors.plain_basis is None or recording.live is not None:
            return priors
        trial = Chain(array, priors, settings, lambda *event, **details: None)
        trial.set_controls(trial.controls.with_frozen(True))
        for first, chunk in recording.numbered_chunks():
            if first >= SHORT * recording.info.sfreq:
                break
            list(trial.process(chunk, lambda output: False))
        if trial.priors is not priors:
            self._report("projectors", WARNING, "warning")
        return trial.priors

    def _learn_beforehand(self) -> None:
        """Our own runs learn as they go, as they did live, unless they began with operators frozen earlier."""
        recording, sfreq = self.recording, self.recording.info.sfreq
        if recording.live is None:
            if recording.tmin is not None or recording.samples < SHORT * sfreq:
                self.chain.learn_from(recording.chunks(), (recording.trials or 1) if recording.is_average else None)
        elif Action(0, "frozen", True) in recording.live.actions:
            beginning = takewhile(lambda pair: pair[0] < _RELEARNT_FROM * sfreq, recording.numbered_chunks())
            self.chain.learn_from(chunk for _, chunk in beginning)

    def run(self, wanted: Wanted = lambda output: True) -> Iterator[tuple[int, str, Chunk]]:
        """Yield each chunk of each output, after the number of its first sample in the file and the output's name."""
        for first, chunk in self._pieces():
            self.position = first
            if chunk.lost:
                self._note_gap(first, chunk.lost)
            reached: dict[str, int] = {}
            for output, result in self.chain.process(chunk, wanted):
                start = reached.get(output, first)
                reached[output] = start + len(result)
                self.position = min(reached.values())
                if output == "clean":
                    self._note_outages(start)
                yield start, output, result

    def _pieces(self) -> Iterator[tuple[int, Chunk]]:
        """The recording's chunks, with each of the operator's actions repeated at its sample."""
        actions = deque(self.recording.live.actions if self.recording.live else ())
        for first, chunk in self.recording.numbered_chunks():
            while actions and actions[0].sample < first + len(chunk):
                action = actions.popleft()
                if action.sample > first:
                    yield first, chunk.part(0, action.sample - first)
                    first, chunk = action.sample, chunk.part(action.sample - first)
                self._repeat(action)
            yield first, chunk

    def _repeat(self, action: Action) -> None:
        chain = self.chain
        if action.kind == "marked":
            marked = frozenset(channel.name for channel in chain.array.channels) & action.value
            chain.set_controls(replace(chain.controls, marked=marked))
        elif action.kind == "hands":
            chain.set_controls(replace(chain.controls, held=action.value))
        elif action.kind == "frozen":
            chain.set_controls(chain.controls.with_frozen(action.value))
        elif action.kind == "recalibrating":
            chain.recalibrate()
        elif action.kind == "baseline":
            try:
                chain.take_baseline(action.value)
            except OpmliveError as error:
                self._report("baseline", f"The baseline of the live run is not taken again: {error}", "warning")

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
        if output == "clean":
            bads = self._judged()[0] if self.position else self.chain.controls.marked
            channels = [replace(c, bad=c.name in bads) if c.kind == "mag" else c for c in source.channels]
            source = replace(source, channels=tuple(channels))
        band = self.chain.settings.clean.band if "filters" in stream.facts else ()
        info = to_mne_info(source, like, band, _PROJECTORS.get(output, output))
        facts = {"opmlive": output, **stream.facts}
        if output == "field":
            facts["measured"] = self._measured
        if self.recording.tmin is not None:
            facts |= {"tmin": self.recording.tmin, "trials": self.recording.trials}
        if like["description"]:
            facts["input_description"] = like["description"]
        info["description"] = json.dumps(facts)
        return info

    def annotations(self, output: str) -> list[Annotation]:
        """The recording's own, and its gaps. The clean output's also say when a channel was out."""
        names = set(output_streams(self.chain)[output].info.names)
        carried = [
            replace(annotation, channels=tuple(name for name in annotation.channels if name in names))
            for annotation in self.recording.annotations
            if not (annotation.channels and self.recording.live)  # the live outages: this chain has found its own
        ]
        return [*carried, *self._gaps, *(self._judged()[1] if output == "clean" else [])]

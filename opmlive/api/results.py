"""The chain's outputs as an MNE object with the times, events and annotations of the input."""

from collections import Counter
from typing import Any

import mne
import numpy as np

from opmlive.core.chunk import Chunk
from opmlive.core.events import log
from opmlive.files.fif_writer import annotation_fields
from opmlive.files.instances import epoch_onsets, event_rate
from opmlive.offline.processing import OfflineChain

_AT_ZERO = 1e-4  # of the signal: what rounding to single precision leaves of a baseline


class ResultBuilder:
    """Puts the `outputs` side by side, before one set of triggers, in the very array that the result will own."""

    def __init__(self, inst: Any, processing: OfflineChain, outputs: list[str]) -> None:
        self._inst, self._processing, self._outputs = inst, processing, outputs
        infos = [processing.info(output) for output in outputs]
        triggers = len(processing.chain.triggers)
        firsts = np.cumsum([0, *(info["nchan"] - triggers for info in infos)]).tolist()
        self._rows = {output: slice(*firsts[index : index + 2]) for index, output in enumerate(outputs)}
        self._rows[outputs[-1]] = slice(firsts[-2], firsts[-1] + triggers)
        self._signals = firsts[1]  # rows of the field or the currents; envelopes have no baseline
        epochs = len(inst) if isinstance(inst, mne.BaseEpochs) else 1
        self._data = np.zeros((epochs, firsts[-1] + triggers, processing.recording.samples // epochs))

    def add(self, first: int, output: str, chunk: Chunk) -> None:
        """Take what `OfflineChain.run` yields."""
        rows, length = self._rows[output], self._data.shape[2]
        data = chunk.data.T[: rows.stop - rows.start]
        while data.shape[1]:  # a chunk may reach into the next epoch
            epoch, start = divmod(first, length)
            part, data = data[:, : length - start], data[:, length - start :]
            self._data[epoch, rows, start : start + part.shape[1]] = part
            first += part.shape[1]

    def finish(self) -> Any:
        inst, info = self._inst, self._info()
        self._tell_of_bad_spans()
        if isinstance(inst, mne.io.BaseRaw):
            result = mne.io.RawArray(self._data[0], info, inst.first_samp, verbose="error")
            if annotations := self._processing.annotations(self._outputs[0]):
                result.annotations.append(**annotation_fields(annotations, result.first_time))
            return result
        if isinstance(inst, mne.Evoked):
            result = mne.EvokedArray(self._data[0], info, inst.times[0], inst.comment, inst.nave, verbose="error")
        else:
            self._restore_baseline()
            result = self._epochs(info)
        if result.times[0] != inst.times[0]:  # MNE rounds a new object's to a whole sample
            result.shift_time(inst.times[0], relative=False)
        result.baseline = inst.baseline  # the correction is in the data already
        return result

    def _restore_baseline(self) -> None:
        """Filters and suppression move a trial's baseline. Where the input's is at zero, so is the result's."""
        inst, processing = self._inst, self._processing
        if inst.baseline is None:
            return
        margin = 0.5 / inst.info["sfreq"]
        within = (inst.baseline[0] - margin < inst.times) & (inst.times < inst.baseline[1] + margin)
        trial = next(processing.recording.chunks()).data[:, processing.chain.array.columns]
        if within.any() and np.linalg.norm(trial[within].mean(axis=0)) < _AT_ZERO * np.linalg.norm(trial.std(axis=0)):
            for epoch in self._data[:, : self._signals]:
                epoch -= epoch[:, within].mean(axis=1, keepdims=True)

    def _info(self) -> Any:
        infos = [self._processing.info(output) for output in self._outputs]
        if len(infos) == 1:
            return infos[0]
        first, *others = (
            mne.EvokedArray(np.zeros((info["nchan"], 1)), info, verbose="error").pick(range(rows.stop - rows.start))
            for info, rows in zip(infos, self._rows.values(), strict=True)
        )
        return first.add_channels(others, force_update_info=True).info

    def _epochs(self, info: Any) -> Any:
        inst, sfreq = self._inst, info["sfreq"]
        result = mne.EpochsArray(
            self._data, info, tmin=inst.times[0], proj=False, raw_sfreq=event_rate(inst), verbose="error"
        )
        # Set afterwards, since MNE makes no new Epochs with repeated trials, such as a bootstrap's.
        result.events, result.event_id = inst.events.copy(), dict(inst.event_id)
        result.selection, result.drop_log = inst.selection.copy(), inst.drop_log
        spans, onsets = self._processing.bad_spans, epoch_onsets(inst)
        with mne.use_log_level("error"):
            result.metadata = inst.metadata
            if inst.annotations is None and not spans:
                return result
            own = inst.annotations
            annotations = mne.Annotations([], [], [], info["meas_date"]) if own is None else own.copy()
            if spans:
                epochs, starts = np.divmod([span.start for span in spans], len(inst.times))
                found = [span.annotation(sfreq) for span in spans]
                annotations.append(
                    onsets[epochs] + starts / sfreq, [a.duration for a in found], [a.text for a in found]
                )
            return result.set_annotations(annotations, on_missing="ignore")

    def _tell_of_bad_spans(self) -> None:
        spans, (epochs, _, length) = self._processing.bad_spans, self._data.shape
        causes = ", ".join(cause for cause, _ in Counter(span.cause for span in spans).most_common())
        if not spans:
            return
        if isinstance(self._inst, mne.BaseEpochs):
            touched = len({epoch for span in spans for epoch in range(span.start // length, -(-span.stop // length))})
            log.warning(f"{touched} of {epochs} epochs have BAD_ annotations now ({causes}). None was dropped.")
            return
        share = sum(span.stop - span.start for span in spans) / length
        told = ", and are annotated as BAD_" if isinstance(self._inst, mne.io.BaseRaw) else ""
        log.warning(f"{share:.1%} of the samples cannot be trusted ({causes}){told}.")

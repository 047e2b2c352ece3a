"""FIF recordings, raw or averaged, and MNE's objects in memory."""

import gzip
import json
import re
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from opmlive.core.annotations import Annotation
from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError, listing, suggest
from opmlive.files.fif_tags import Tag, tags
from opmlive.files.instances import (
    adjacent_epochs,
    bad_spans_of_epochs,
    goes_on,
    multiples_in_force,
    stated_multiples,
    with_projectors_as_applied,
)
from opmlive.files.mne_info import from_mne_info, is_fieldline_adc
from opmlive.files.reader import Recording

ADC_VOLTS = 5 / 2**24  # per count of a FieldLine chassis' ADC
_JOIN = 1.0  # s that count as lost where pieces were joined: nothing tells how long it was
_GLANCE = 100  # samples that show a unit, or which channels a projector has acted on
_JOINS = ("edge boundary", "bad boundary", "boundary", "edge")
_SAMPLE_TYPES = {FIFF.FIFFT_FLOAT: ">f4", FIFF.FIFFT_DOUBLE: ">f8", FIFF.FIFFT_INT: ">i4"}


def open_fif(path: Path, condition: str | None = None) -> Recording:
    with mne.use_log_level("error"):
        try:
            raw = mne.io.read_raw_fif(path, allow_maxshield="yes", on_split_missing="ignore")
        except ValueError:
            return _open_average(path, condition)
        return _RawFile(path, raw)


def recording_of(instance: Any, path: Path | None = None) -> Recording:
    """An MNE Raw, Epochs or Evoked as a recording. Epochs come in turn, with a gap unless they were adjacent."""
    path = path or Path(f"<{type(instance).__name__}>")
    if isinstance(instance, mne.io.BaseRaw):
        return _Raw(path, instance)
    if isinstance(instance, mne.Evoked) and instance.kind != "average":
        raise OpmliveError("This Evoked holds standard errors, which do not mix as fields do. Give the average.")
    if isinstance(instance, mne.BaseEpochs) and not len(instance.drop_bad(verbose="error")):  # as get_data does
        raise OpmliveError("These Epochs are empty. See their drop_log for why, and loosen what rejected them.")
    return _Epochs(path, instance)


def _open_average(path: Path, condition: str | None) -> Recording:
    averages: dict[str, Any] = {}
    stored = mne.read_evokeds(path, proj=False, allow_maxshield="yes")
    if not stored:
        raise ValueError("it holds no samples")  # `reading` finds out what it does hold
    for number, evoked in enumerate(stored, 1):
        name = evoked.comment or ""
        if evoked.kind == "average":
            averages[f"{name} #{number}" if name in averages else name] = evoked
    if not averages:
        raise OpmliveError(f"{path} holds standard errors only. Save the average itself.")
    if condition is not None and condition not in averages:
        raise OpmliveError(f"{path} has no condition {condition!r}. {suggest(condition, averages)}")
    recording = recording_of(averages[next(iter(averages)) if condition is None else condition], path)
    recording.conditions = tuple(averages)
    if condition is None and len(averages) > 1:
        recording.notes.append(f"{path.name} holds {listing(averages)}; the first is used.")
    return recording


class _FromMne(Recording):
    format = "FIF"

    def __init__(self, path: Path, info: Any, beginning: Callable[[], Floats]) -> None:
        """`beginning` reads some samples (samples, channels), for what the Info leaves open."""
        super().__init__(path)
        self.info, self.mne_info = from_mne_info(info, self.notes), info
        self.date, self.line_frequency = info["meas_date"], info["line_freq"]
        self._scales = np.array([ADC_VOLTS if _is_in_counts(channel) else 1.0 for channel in info["chs"]])
        if ((multiples := stated_multiples(info)) != 1).any():
            self._scales *= multiples_in_force(multiples, beginning())
        if self.info.projectors:
            self.info = with_projectors_as_applied(self.info, beginning())
        if _is_old_hedscan(info):
            self.notes.append(
                "This looks like an early HEDscan file, whose Bz is reported to be inverted. If so, add "
                '"*_bz*" = -1 under [sensors.gain].'
            )

    def chunks(self) -> Iterator[Chunk]:
        return super().chunks() if self.path.is_file() else self._chunks()

    def _scaled(self, data: Floats) -> Floats:
        if np.iscomplexobj(data):
            raise OpmliveError(
                "The data are complex, as after apply_hilbert. Give the real ones, and apply it afterwards."
            )
        return data if (self._scales == 1).all() else data * self._scales


class _Epochs(_FromMne):
    """An average, or several epochs."""

    def __init__(self, path: Path, instance: Any) -> None:
        self._instance, self.is_average = instance, isinstance(instance, mne.Evoked)
        super().__init__(path, instance.info, lambda: next(self._epochs()).T)
        self.samples = (1 if self.is_average else len(instance)) * len(instance.times)
        self.tmin, self.trials = float(instance.times[0]), int(instance.nave) if self.is_average else 1
        if not self.is_average:
            self.annotations.extend(bad_spans_of_epochs(instance))

    def _epochs(self) -> Iterator[Floats]:
        """Each is (channels, samples). None is copied, and none read before its turn."""
        instance = self._instance
        if self.is_average:
            yield instance.data
        elif instance.preload:
            yield from instance.get_data(copy=False, verbose="error")
        else:
            yield from (instance.get_data(item=[index], verbose="error")[0] for index in range(len(instance)))

    def _read(self) -> Iterator[tuple[Floats, None]]:
        return ((self._scaled(epoch.T.copy()), None) for epoch in self._epochs())

    def _chunks(self) -> Iterator[Chunk]:
        sfreq, mags = self.info.sfreq, self.info.columns("mag")
        adjacent, last = [] if self.is_average else adjacent_epochs(self._instance), np.zeros(0)
        for number, (data, _) in enumerate(self._read()):
            follows = not number or (adjacent[number - 1] and goes_on(last, data[:, mags]))
            times = (number * len(data) + np.arange(len(data))) / sfreq
            yield Chunk(data, times, 0 if follows else round(_JOIN * sfreq))
            last = data[-1, mags]


class _Raw(_FromMne):
    def __init__(self, path: Path, raw: Any) -> None:
        super().__init__(path, raw.info, lambda: raw.get_data(picks="all", stop=_GLANCE, verbose="error").T)
        self._raw, self.samples, self.first_sample = raw, int(raw.n_times), int(raw.first_samp)
        for found in raw.annotations:
            onset, duration = float(found["onset"] - raw.first_time), float(found["duration"])
            channels, extras = tuple(found.get("ch_names", ())), dict(found.get("extras") or {})
            annotation = Annotation(onset, duration, str(found["description"]), channels, extras)
            # On reading a pause, MNE annotates it once more.
            if not (_is_pause(annotation) and annotation in self.annotations):
                self.annotations.append(annotation)

    def _samples(self, start: int, stop: int) -> Floats:
        return self._scaled(self._raw.get_data(picks="all", start=start, stop=stop, verbose="error").T)

    def _read(self) -> Iterator[tuple[Floats, None]]:
        for start in range(0, self.samples, self.block_size):
            yield self._samples(start, min(start + self.block_size, self.samples)), None

    def _chunks(self) -> Iterator[Chunk]:
        sfreq = self.info.sfreq
        pauses, joins = self._breaks()
        edges = {0, self.samples, *joins, *(edge for pause in pauses for edge in pause)}
        end = 0  # of the last piece
        for start, stop in pairwise(sorted(edge for edge in edges if 0 <= edge <= self.samples)):
            if any(first <= start < last for first, last in pauses):
                continue
            lost = start - end + joins.get(start, 0) if end else 0
            for first in range(start, stop, self.block_size):
                last = min(first + self.block_size, stop)
                yield Chunk(self._samples(first, last), np.arange(first, last) / sfreq, lost)
                lost = 0
            end = stop

    def numbered_chunks(self, with_pauses: bool = False) -> Iterator[tuple[int, Chunk]]:
        chunks = super()._chunks() if with_pauses else self.chunks()
        return ((round(chunk.times[0] * self.info.sfreq), chunk) for chunk in chunks)

    def _counted(self, onsets: list[float]) -> list[int]:
        pauses = set(self._breaks()[0])
        return [
            sample - sum(min(stop, sample) - start for start, stop in pauses if start < sample)
            for sample in super()._counted(onsets)
        ]

    def _breaks(self) -> tuple[list[tuple[int, int]], dict[int, int]]:
        """The first and the next sample of each pause; and for the sample after each join, how many are lost."""
        sfreq = self.info.sfreq
        pauses, joins, counted = [], {}, {}
        for annotation in self.annotations:
            start, stop = round(annotation.onset * sfreq), round((annotation.onset + annotation.duration) * sfreq)
            gap = re.fullmatch(r"BAD_gap (\d+) samples", annotation.text)  # our own exports tell the length
            if _is_pause(annotation):
                pauses.append((start, stop))
            elif annotation.text.lower() in _JOINS:
                joins[start] = round(_JOIN * sfreq)
            elif gap:
                counted[stop] = int(gap[1])
        return pauses, joins | counted


class _RawFile(_Raw):
    """Knows of missing parts, and reads the whole samples of a cut buffer, on which MNE fails."""

    def __init__(self, path: Path, raw: Any) -> None:
        super().__init__(path, raw)
        self.files = [path, *(Path(name) for name in raw.filenames[1:])]
        self._stored = self.samples
        self._tail: Floats = np.zeros((0, len(self.info.channels)))
        last, links = _survey(self.files[-1])
        if FIFF.FIFFV_ROLE_NEXT_FILE in links:
            missing = links[FIFF.FIFFV_ROLE_NEXT_FILE] or f"{path.stem}-{len(self.files)}{path.suffix}"
            self.notes.append(
                f"{path.name} goes on in {missing}, which is missing: only its first {self.samples} samples were read. "
                "Put that part beside it, under that name."
            )
        if len(self.files) == 1 and FIFF.FIFFV_ROLE_PREV_FILE in links:
            self.notes.append(f"{path.name} is a later part of a split recording. Name the first part to read it all.")
        if self.files[-1].suffix != ".gz":
            self._salvage(self.files[-1], last)

    def _salvage(self, path: Path, last: Tag) -> None:
        size, channels = path.stat().st_size, self._raw.info["chs"]
        is_buffer, is_cut = last.kind == FIFF.FIFF_DATA_BUFFER, last.start + last.size > size
        if is_buffer and is_cut:
            dtype = np.dtype(_SAMPLE_TYPES.get(last.type, ">i2"))
            width = dtype.itemsize * len(channels)
            self._stored -= last.size // width
            counts = np.fromfile(path, dtype, (size - last.start) // width * len(channels), offset=last.start)
            calibration = np.array([channel["cal"] * channel["range"] for channel in channels])
            self._tail = self._scaled(counts.reshape(-1, len(channels)) * calibration)
            self.samples = self._stored + len(self._tail)
        if is_buffer or is_cut:
            self._note_truncation()

    def _samples(self, start: int, stop: int) -> Floats:
        if stop <= self._stored:
            return super()._samples(start, stop)
        tail = self._tail[max(start - self._stored, 0) : stop - self._stored]
        return np.concatenate((super()._samples(start, self._stored), tail)) if start < self._stored else tail.copy()


def _survey(path: Path) -> tuple[Tag, dict[int, str]]:
    """A file's last tag, and the other parts that it refers to: their names, if given, by their role."""
    links, role = {}, None
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        for tag in tags(file):
            if tag.kind == FIFF.FIFF_REF_ROLE:
                role = int.from_bytes(file.read(4))
                links[role] = ""
            elif tag.kind == FIFF.FIFF_REF_FILE_NAME and role is not None:
                links[role] = re.split(r"[\\/]", file.read(tag.size).decode("latin1"))[-1]
    return tag, links


def _is_in_counts(channel: dict[str, Any]) -> bool:
    """FieldLine's own files leave the ADC uncalibrated. Ours have it in volts, and as a trigger channel."""
    is_trigger = channel["kind"] == FIFF.FIFFV_STIM_CH
    return is_fieldline_adc(channel["ch_name"]) and channel["cal"] * channel["range"] == 1 and not is_trigger


def _is_pause(annotation: Annotation) -> bool:
    return annotation.text.lower().startswith("bad_acq_skip")


def _is_old_hedscan(info: Any) -> bool:
    try:
        description = json.loads(info["description"] or "")
    except ValueError:
        return False
    if not isinstance(description, dict) or "gui" in description or "opmlive" in description:
        return False
    return any("_bz" in name for name in info["ch_names"])

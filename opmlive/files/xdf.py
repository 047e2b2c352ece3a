"""XDF recordings, opmlive's own or LabRecorder's. pyxdf loads a file whole; this reads it chunk by chunk."""

import datetime
import re
import struct
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, fromstring
from zipfile import BadZipFile

import numpy as np

from opmlive.core.annotations import Annotation, as_plain_text
from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel
from opmlive.core.errors import OpmliveError, listing, reading
from opmlive.core.events import log
from opmlive.core.helmet import QUSPIN_COIL
from opmlive.core.markers import NOTES, Marker, event_name
from opmlive.core.quality import BadSpans, is_bad
from opmlive.core.triggers import find_onsets
from opmlive.files.live import HANDS, Action, Live, judge_outages, moment_of, parse_event, read_live
from opmlive.files.operators import ChainRecord
from opmlive.files.reader import Recording
from opmlive.files.xdf_chunks import COUNT_BYTES, VALUE_TYPES, ChunkFile, numbers, read_count, strings
from opmlive.files.xdf_time import StreamClock, locate
from opmlive.files.xdf_writer import CHAIN_RECORD, CLOCK_OFFSET, SAMPLES, STREAM_HEADER
from opmlive.transport.description import parse

VERSION = 1  # of what opmlive puts in its own recordings
_EVENT_TYPES = ("markers", "marker", "events", "event", "triggers", "trigger", "stim", "ttl")  # of streams


@dataclass
class _Stream:
    header: Element
    offsets: list[tuple[float, float]] = field(default_factory=list)
    samples: int = 0
    contents: list[bytes] = field(default_factory=list)  # of its chunks, if it holds markers

    def text(self, path: str) -> str:
        return (self.header.findtext(path) or "").strip()

    @cached_property
    def period(self) -> float:
        """0 for an irregular stream."""
        rate = float(self.text("nominal_srate") or 0)
        return 1 / rate if rate else 0.0

    @cached_property
    def holds_markers(self) -> bool:
        is_triggers = self.text("type").lower() in _EVENT_TYPES and self.text("channel_count") == "1"
        return self.text("channel_format") == "string" or not self.period or is_triggers

    @cached_property
    def row(self) -> np.dtype:
        return np.dtype((VALUE_TYPES[self.text("channel_format")], (int(self.text("channel_count")),)))

    def markers(self) -> list[tuple[float, str]]:
        """Each sample's time on the recorder's clock, and its text."""
        found: list[tuple[float, str]] = []
        if self.text("channel_format") != "string":
            found = self._numeric_markers()
        else:
            for content in self.contents:
                found += strings(
                    content, int(self.text("channel_count") or 1), self.period, found[-1][0] if found else 0.0
                )
        times = StreamClock(self.offsets).correct(np.array([time for time, _ in found]))
        return [(time, text) for time, (_, text) in zip(times.tolist(), found, strict=True) if np.isfinite(time)]

    def _numeric_markers(self) -> list[tuple[float, str]]:
        """Each sample is one, unless the stream keeps to a rate: then it is a trigger line."""
        parts: list[tuple[Floats, Floats]] = []
        for content in self.contents:
            rows, times = numbers(content, self.row, self.period, float(parts[-1][1][-1]) if parts else 0.0)
            parts += [(rows, times)] if len(times) else []
        if not parts:
            return []
        rows, times = (np.concatenate(part) for part in zip(*parts, strict=True))
        if self.period and len(times) > 1 and np.ptp(times) < 2 * self.period * len(times):
            (samples, codes), _ = find_onsets(rows[:, 0].astype(float), Channel("line", "stim", ""), 1 / self.period)
            rows, times = codes[:, None].astype(float), times[samples]
        return list(zip(times.tolist(), (" ".join(f"{value:.10g}" for value in row) for row in rows), strict=True))


class _PlacedText(NamedTuple):
    sample: int
    stream: str
    text: str
    event: dict[str, Any] | None  # if it is one of opmlive's
    outside: bool
    in_gap: bool


class XdfRecording(Recording):
    format = "XDF"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._file = ChunkFile(path)
        self._streams: dict[int, _Stream] = {}
        self._survey()
        self._number = self._choose()
        stream = self._stream = self._streams[self._number]
        if int(stream.text("desc/opmlive/recording") or VERSION) > VERSION:
            raise OpmliveError(f"{path} was recorded by a newer opmlive. Upgrade this one.")
        self.info, self._scales, self.notes = parse(stream.header)
        self.session = stream.header.findtext("desc/opmlive/session")
        if part := stream.text("desc/opmlive/part"):
            self.notes.append(f"This is part {part} of a run that the disk broke up. `opmlive join` joins the parts.")
        if stream.text("desc/opmlive/hfc_order"):  # one of the chain's outputs, as LabRecorder records them
            settings = {name: stream.text(f"desc/opmlive/{name}") for name in ("hfc_order", "notch", "method")}
            self.processing = {"opmlive": stream.text("name").rpartition("-")[2], **settings}
        self.participant = self._participant() or None
        if stream.text("desc/opmlive/started"):
            self.date = datetime.datetime.fromisoformat(stream.text("desc/opmlive/started")).astimezone(datetime.UTC)
        with suppress(ValueError):  # most streams state no band
            self.band = [float(stream.text(f"desc/filters/{edge}")) for edge in ("highpass", "lowpass")]
        if re.search(r"""^\s*driver\s*=\s*["'](neuro1|qzfm)["']""", self.session or "", re.MULTILINE):
            self.coil = QUSPIN_COIL
        self.samples = stream.samples
        if self._file.is_cut:
            self.samples = sum(len(times) for _, times in self._blocks())
            self._note_truncation()

    def _participant(self) -> str:
        """As the header says, unless an operator has corrected it since."""
        code = self._stream.text("desc/opmlive/participant")
        for stream in self._streams.values() if self._stream.text("desc/opmlive/recording") else ():
            for _, text in stream.markers() if stream.text("name").endswith("-events") else ():
                event = parse_event(text) if '"amended"' in text else None
                if event and event["kind"] == "amended":
                    code = str(event.get("participant", code))
        return code

    def _survey(self) -> None:
        """Read all but the regular streams' samples, which are only counted."""

        def wanted(tag: int, number: int) -> int | None:
            if tag == SAMPLES and number in self._streams:
                return None if self._streams[number].holds_markers else COUNT_BYTES
            return None if tag in (STREAM_HEADER, CLOCK_OFFSET) else 0

        offsets: dict[int, list[tuple[float, float]]] = defaultdict(list)
        for tag, number, content in self._file.read(wanted):
            if tag == STREAM_HEADER:
                self._streams[number] = _Stream(fromstring(content.decode(errors="replace")), offsets[number])
            elif tag == CLOCK_OFFSET:
                offsets[number].append(struct.unpack_from("<dd", content))
            elif self._streams[number].holds_markers:
                self._streams[number].contents.append(content)
            else:
                with suppress(IndexError):  # the file is cut there, and its samples will be counted again
                    self._streams[number].samples += read_count(content)[0]

    def _choose(self) -> int:
        """Of the regular streams with samples: our raw one, or else the one with most magnetometers."""
        ranks, problems = {}, []
        for number, stream in self._streams.items():
            if stream.holds_markers:
                continue
            try:
                mags = len(parse(stream.header)[0].columns("mag"))
            except OpmliveError as error:
                problems.append(str(error))
            else:
                ranks[number] = (mags > 0, stream.samples > 0, stream.text("name").endswith("-raw"), mags, number)
        if not ranks or (problems and not any(has_mags for has_mags, *_ in ranks.values())):
            raise OpmliveError(f"{self.path} holds no usable stream of samples. {' '.join(problems)}".strip())
        return max(ranks, key=ranks.__getitem__)

    def _blocks(self) -> Iterator[tuple[Floats, Floats]]:
        """The samples chunk by chunk, as they are stored."""
        stream, last_time = self._stream, 0.0
        for piece in self._file.read(lambda *found: None if found == (SAMPLES, self._number) else 0):
            values, times = numbers(piece.content, stream.row, stream.period, last_time)
            if len(times):
                last_time = float(times[-1])
                yield values, times

    def _read(self) -> Iterator[tuple[Floats, Floats]]:
        clock, size = StreamClock(self._stream.offsets), self.block_size
        blocks = self._blocks()
        while True:
            gathered, count = [], 0
            for values, times in blocks:
                gathered.append((values, times))
                count += len(times)
                if count >= size:
                    break
            if not gathered:
                return
            values, times = (np.concatenate(part) for part in zip(*gathered, strict=True))
            yield values * self._scales, clock.correct(times)

    @cached_property
    def _markers(self) -> list[_PlacedText]:
        """The samples of every marker stream. Placing them takes a pass through the file."""
        moments, streams, texts, events = [], [], [], []
        with reading(self.path, "an XDF recording"):
            for stream in self._streams.values():
                for time, text in stream.markers():
                    event = parse_event(text) if stream.text("name").endswith("-events") else None
                    moments.append(moment_of(event, time) if event else time)
                    streams.append(stream.text("name") or "markers")
                    texts.append(text)
                    events.append(event)
        if not moments:
            return []
        is_ours = self._stream.header.find("desc/opmlive") is not None
        exact = is_ours or self._stream.text("desc/synchronization/can_drop_samples").lower() == "true"
        places = locate(np.array(moments), self.chunks(), self.info.sfreq, dejitter=not exact)
        return list(map(_PlacedText, places.samples.tolist(), streams, texts, events, places.outside, places.in_gap))

    @cached_property
    def _history(self) -> Live:
        """From our events, which LabRecorder may have recorded too."""
        events = [(marker.sample, marker.event) for marker in self._markers if marker.event]
        marked = {channel.name for channel in self.info.channels if channel.bad}
        return read_live(events, marked, self.samples, self.info.sfreq)

    @cached_property
    def live(self) -> Live | None:
        return self._history if self._stream.text("desc/opmlive/recording") else None

    @cached_property
    def _outages(self) -> tuple[set[str], list[Annotation]]:
        names = set(self.info.names)
        outages = [outage for outage in self._history.outages if outage.channel in names]
        return judge_outages(outages, self.samples, self.info.sfreq)

    def bad_channels(self) -> set[str]:
        return super().bad_channels() | self._outages[0]

    @cached_property
    def annotations(self) -> list[Annotation]:
        markers = [
            Annotation(marker.sample / self.info.sfreq, 0.0, as_plain_text(marker.text, "marker") or "marker")
            for marker in self._markers
            if marker.event is None and not marker.outside
        ]
        return [*markers, *self._outages[1], *self._history.annotations, *self._untrusted()]

    @cached_property
    def _quality(self) -> int | None:
        """The number of the stream in which one of our runs has it."""
        name = self._stream.text("name").removesuffix("raw") + "quality"
        found = (number for number, stream in self._streams.items() if stream.text("name") == name)
        return next(found, None) if self.live else None

    @property
    def has_quality(self) -> bool:
        return self._quality is not None

    def _untrusted(self) -> list[Annotation]:
        """Hands in the helmet have their annotation from the events."""
        if self._quality is None:
            return []
        found, row = BadSpans(self.info.sfreq), self._streams[self._quality].row
        delay = float(self._streams[self._quality].text("desc/opmlive/sensor_delay") or 0)  # raw samples keep theirs
        with reading(self.path, "an XDF recording"):
            pieces = self._file.read(lambda *chunk: None if chunk == (SAMPLES, self._quality) else 0)
            parts = [numbers(piece.content, row, 0.0, 0.0) for piece in pieces]
        bad = [(values, times) for values, times in parts if is_bad(values).any()]
        if bad:
            firsts = locate(
                np.array([times[0] + delay for _, times in bad]), self.chunks(), self.info.sfreq, dejitter=False
            )
            for first, (values, _) in zip(firsts.samples.tolist(), bad, strict=True):
                found.add(first, values)
        return [annotation for annotation in found.annotations() if annotation.text != HANDS]

    def chain_records(self) -> list[Action]:
        try:
            pieces = self._file.read(lambda tag, _: None if tag == CHAIN_RECORD else 0)
            records = [ChainRecord.from_bytes(piece.content, self.path.name) for piece in pieces]
        except (OpmliveError, ValueError, KeyError, BadZipFile) as error:
            log.warning(f"The operators in {self.path.name} cannot be read ({error}), so they are learnt anew.")
            return []
        if not records:
            return []
        records.sort(key=lambda record: record.time)
        places = locate(np.array([record.time for record in records]), self.chunks(), self.info.sfreq, dejitter=False)
        return [
            Action(sample, "resume", record) for sample, record in zip(places.samples.tolist(), records, strict=True)
        ]

    def markers(self) -> list[Marker]:
        outside = [
            Marker(event_name(marker.text), marker.sample / self.info.sfreq, marker.stream)
            for marker in self._markers
            if marker.event is None and not (marker.outside or marker.in_gap)
        ]
        return outside + self._as_markers(self._history.annotations, NOTES)

    def marker_warnings(self) -> list[str]:
        others = [marker for marker in self._markers if marker.event is None]
        notes = [marker for marker in self._markers if marker.event and marker.event["kind"] == "annotation"]
        name, warnings = self.path.name, []
        if outside := [repr(marker.text[:40]) for marker in others if marker.outside]:
            warnings.append(f"Markers fall outside the samples of {name}, and are left out: {listing(outside)}.")
        if in_gap := [repr(marker.text[:40]) for marker in others if marker.in_gap]:
            warnings.append(
                f"Markers fall in gaps of {name}, and are put on the next sample: {listing(in_gap)}. "
                "They begin no trial."
            )
        if any(marker.outside for marker in notes):
            warnings.append(f"A note falls outside the samples of {name}, and is put on the nearest one.")
        return warnings

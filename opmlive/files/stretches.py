"""A recording as stretches without a break, for work that may look ahead and must leave bad spans out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from opmlive.core.arrays import Bools
from opmlive.core.chunk import Chunk
from opmlive.files.reader import Recording
from opmlive.operators.prediction import BASIS


@dataclass(frozen=True)
class Exclusion:
    """Samples under a BAD annotation, numbered as in the file."""

    start: int
    stop: int
    channels: frozenset[str]  # none stands for all


def exclusions(recording: Recording) -> list[Exclusion]:
    """Those that concern the magnetometers. An annotation of an EEG channel alone, say, does not."""
    sfreq, names = recording.info.sfreq, recording.info.names
    mags = frozenset(names[column] for column in recording.info.columns("mag"))
    found = []
    for annotation in recording.annotations:
        start, stop = round(annotation.onset * sfreq), round((annotation.onset + annotation.duration) * sfreq)
        channels = mags.intersection(annotation.channels)
        if annotation.is_bad and stop > max(start, 0) and (channels or not annotation.channels):
            found.append(Exclusion(max(start, 0), stop, frozenset() if channels == mags else channels))
    return found


def with_long_beginnings(chunks: Iterator[tuple[int, Chunk]], sfreq: float) -> Iterator[tuple[int, Chunk]]:
    """Numbered chunks, joined so that each stretch's first is long enough to predict its past from."""
    parts: list[Chunk] = []
    begin, missing = 0, round(BASIS * sfreq)
    for first, chunk in chunks:
        if chunk.lost:
            if parts:
                yield begin, _joined(parts)
            parts, missing = [], round(BASIS * sfreq)
        if not parts:
            begin = first
        parts.append(chunk)
        missing -= len(chunk)
        if missing <= 0:
            yield begin, _joined(parts)
            parts = []
    if parts:
        yield begin, _joined(parts)


def _joined(parts: list[Chunk]) -> Chunk:
    if len(parts) == 1:
        return parts[0]
    return Chunk(np.concatenate([p.data for p in parts]), np.concatenate([p.times for p in parts]), parts[0].lost)


def usable_chunks(recording: Recording) -> Iterator[Chunk]:
    """What may be learnt from. A bad span becomes a gap, and one on some channels alone becomes NaN on those."""
    return (chunk for _, chunk in with_long_beginnings(_usable(recording), recording.info.sfreq))


def beginning(recording: Recording, seconds: float) -> Iterator[Chunk]:
    """The first `seconds` of `usable_chunks`."""
    left = round(seconds * recording.info.sfreq)
    for chunk in usable_chunks(recording):
        yield chunk.part(0, left)
        left -= len(chunk)
        if left <= 0:
            return


def _usable(recording: Recording) -> Iterator[tuple[int, Chunk]]:
    spans, gap = exclusions(recording), round(recording.info.sfreq)
    starts, stops = np.array([span.start for span in spans]), np.array([span.stop for span in spans])
    end = 0  # of the last piece
    for first, chunk in recording.numbered_chunks():
        usable: Bools = np.ones(len(chunk), dtype=bool)
        for span in (spans[i] for i in np.flatnonzero((starts < first + len(chunk)) & (stops > first))):
            within = slice(max(span.start - first, 0), span.stop - first)
            if span.channels:
                chunk = replace(chunk, data=chunk.data.copy())
                chunk.data[within, [name in span.channels for name in recording.info.names]] = np.nan
            else:
                usable[within] = False
        for start, stop in np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2).tolist():
            piece = chunk.part(start, stop)
            yield first + start, replace(piece, lost=piece.lost if first + start == end else gap)
            end = first + stop

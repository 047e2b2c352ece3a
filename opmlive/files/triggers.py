"""The trigger events of a whole recording."""

from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from tempfile import SpooledTemporaryFile

import numpy as np

from opmlive.core.arrays import Ints
from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError, listing, suggest
from opmlive.core.events import log
from opmlive.core.triggers import Edge, TriggerOnsets, find_onsets
from opmlive.files.reader import Recording

_IN_MEMORY = 1 << 23  # bytes of each line; the rest waits on disk


def trigger_columns(source: SourceInfo, name: str | None = None) -> list[int]:
    """The trigger channels, or else the one channel of any type that is named."""
    if name is None:
        return [int(column) for column in source.columns("stim")]
    if name not in source.names:
        others = [channel.name for channel in source.channels if channel.kind != "mag"]
        raise OpmliveError(f"--trigger: there is no channel {name!r}. {suggest(name, others)}")
    return [source.names.index(name)]


def find_events(
    recording: Recording, columns: Sequence[int] | None = None, in_file: bool = False, edge: Edge | None = None
) -> dict[str, TriggerOnsets]:
    """The events of each trigger channel, or of `columns`.

    Samples count through `recording.chunks()`, or `in_file` as MNE counts them, with those of pauses.
    """
    source = recording.info
    columns = trigger_columns(source) if columns is None else columns
    found = {}
    counts, firsts = [0], []  # of each chunk's first sample: its number among the chunks, and in the file
    with ExitStack() as stack:
        lines = {column: stack.enter_context(SpooledTemporaryFile(_IN_MEMORY)) for column in columns}
        for first, chunk in recording.numbered_chunks() if lines else ():
            counts.append(counts[-1] + len(chunk))
            firsts.append(first)
            for column, line in lines.items():
                line.write(chunk.data[:, column].astype(float).tobytes())
        for column, line in lines.items():
            line.seek(0)
            channel = source.channels[column]
            (samples, codes), judged = find_onsets(np.frombuffer(line.read()), channel, source.sfreq, edge)
            if judged and judged.rest and len(samples) and edge is None:
                log.info(f"{recording.path.name}: {channel.name} rests high, so its events are its falling edges.")
            if in_file:
                paused = np.subtract(firsts, counts[:-1])
                samples = samples + paused[np.searchsorted(counts, samples, "right") - 1]
            found[channel.name] = TriggerOnsets(samples, codes)
    return found


def count_events(recording: Recording) -> dict[str, dict[int, int]]:
    """For each trigger channel that has events, how many there are of each code."""
    found = find_events(recording) if recording.tmin is None else {}
    counts = {name: Counter(events.codes.tolist()) for name, events in found.items()}
    return {name: dict(sorted(codes.items())) for name, codes in counts.items() if codes}


def choose_onsets(found: dict[str, TriggerOnsets], code: int | None, where: str) -> Ints:
    """The samples of the events that `--event` means, on the only channel that has such events."""
    if not found:
        raise OpmliveError(
            f"{where} has no trigger channel. If another channel holds triggers, name it with --trigger."
        )
    active = {name: events for name, events in found.items() if code in events.codes or code is None}
    active = {name: events for name, events in active.items() if len(events.codes)}
    if len(active) > 1:
        raise OpmliveError(f"{where} has events on {listing(active)}. Say which trigger channel to use with --trigger.")
    if not active:
        codes = sorted({other for events in found.values() for other in events.codes.tolist()})
        remedy = "Choose one with --event." if codes else "Name the channel that holds the triggers with --trigger."
        raise OpmliveError(f"{where} has no such event. Its trigger codes are: {listing(codes) or 'none'}. {remedy}")
    (events,) = active.values()
    if code is not None:
        return events.samples[events.codes == code]
    if len(codes := sorted(set(events.codes.tolist()))) > 1:
        raise OpmliveError(f"{where} has the trigger codes {listing(codes)}. Choose one with --event.")
    return events.samples

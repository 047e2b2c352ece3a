"""The trigger events of a whole recording."""

from collections.abc import Sequence
from contextlib import ExitStack
from tempfile import SpooledTemporaryFile

import numpy as np

from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError, suggest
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

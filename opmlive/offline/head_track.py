"""The head's positions through a recording whose coils stayed on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.events import log
from opmlive.files.reader import Recording
from opmlive.geometry.array import Array
from opmlive.geometry.coil_search import CoilSearch
from opmlive.geometry.head_coils import HeadPosition, Location
from opmlive.geometry.tracking import block_seconds
from opmlive.session.setup import Setup


def head_positions(array: Array, setup: Setup, recording: Recording) -> list[HeadPosition]:
    placed = replace(array, source=replace(array.source, helmet=setup.geometry.placed_helmet))
    return positions_in(CoilSearch.of(placed, array.coil_lines, recording.bad_channels()), recording)


def positions_in(search: CoilSearch, recording: Recording) -> list[HeadPosition]:
    """A position for each block that has one. MNE takes the head to stay where it last was."""
    tracker, positions, problems = search.tracker(), [], []
    for first, block in _blocks(recording, round(block_seconds(search.frequencies) * recording.info.sfreq)):
        outcome = tracker.update(search.fields(block), search.good)
        if isinstance(outcome, Location):
            positions.append(outcome.position(first))
        else:
            problems.append((first, outcome))
    if len(problems) > 0.1 * len(positions) + 2:  # a block that holds a movement fits no pose
        first, problem = problems[len(problems) // 2]
        share = len(problems) / (len(problems) + len(positions))
        log.warning(f"{share:.0%} of the recording has no position. At {first / recording.info.sfreq:.0f} s: {problem}")
    return positions


def _blocks(recording: Recording, length: int) -> Iterator[tuple[int, Floats]]:
    """Consecutive blocks without a gap, each after the number of its first sample."""
    start, held = 0, np.zeros((0, len(recording.info.channels)))
    for first, chunk in recording.numbered_chunks():
        if chunk.lost or first != start + len(held):
            start, held = first, held[:0]
        held = np.concatenate((held, chunk.data))
        while len(held) >= length:
            yield start, held[:length]
            start, held = start + length, held[length:]

"""Samples reduced to the pixel columns of a scrolling plot."""

import math
import zlib
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.transport.tap import Tap

LONGEST = 10.0  # s that a plot may span
MOST_COLUMNS = 4096
_LAG = 0.07  # s that a plot runs behind the samples, so that it scrolls evenly though they come in bursts
_GAP = 0.02  # s without samples that are drawn as a gap


@dataclass(frozen=True)
class TracePlot:
    """A plot of `count` columns over `span` seconds, which has those up to `last` of these `channels` already."""

    span: float
    count: int
    channels: int = 0
    last: int = 0

    @classmethod
    def parse(cls, text: str) -> "TracePlot":
        try:
            span, count = text.split(",")
            window = cls(float(span), int(count))
        except ValueError:
            raise OpmliveError("A plot is asked for as SECONDS,COLUMNS.") from None
        if not (0.1 <= window.span <= LONGEST and 1 <= window.count <= MOST_COLUMNS):
            raise OpmliveError(f"A plot spans 0.1 to {LONGEST:g} s, in 1 to {MOST_COLUMNS} columns.")
        return window

    @property
    def step(self) -> float:
        return self.span / self.count


def extremes(chunk: Chunk, edges: Floats, sfreq: float) -> Floats:
    """Each channel's least and greatest value between consecutive `edges` (s), so that no spike is missed.

    Returns (columns, 2, channels), with NaN where there are no samples. A column takes in the last sample before
    it as well, which joins it to its neighbour.
    """
    bounds = np.searchsorted(chunk.times, edges)
    result = np.full((len(edges) - 1, 2, chunk.data.shape[1]), np.nan, "f4")
    before = np.maximum(bounds[:-1] - 1, 0)
    joined = (bounds[:-1] > 0) & (edges[:-1] - chunk.times[before] < max(_GAP, 2 / sfreq))
    result[joined] = chunk.data[before[joined], None]
    filled = np.diff(bounds) > 0
    if filled.any():
        data, starts = chunk.data[: bounds[-1]], bounds[:-1][filled]
        result[filled, 0] = np.fmin(result[filled, 0], np.fmin.reduceat(data, starts))
        result[filled, 1] = np.fmax(result[filled, 1], np.fmax.reduceat(data, starts))
    return result


def new_columns(tap: Tap, window: TracePlot, slot: str | None = None) -> dict[str, Any] | None:
    """The columns that a plot lacks, of every channel or of one slot's. None if it lacks nothing.

    Columns are numbered by the clock, so that a trace does not shimmer.
    """
    newest = tap.latest(_GAP, [])
    if newest is None:
        return None
    info, now = newest[0], float(newest[1].times[-1])
    identity, columns, channels = _selection(info, slot)
    last = math.floor(min(now + tap.age - _LAG, now) / window.step) - 1
    known = identity == window.channels and abs(last - window.last) < window.count
    first = window.last + 1 if known else last - window.count + 1
    if first > last or not channels:
        return None
    edges = np.arange(first, last + 2) * window.step
    held = tap.latest(now - edges[0] + 2 * _LAG, columns)
    if held is None or held[0] is not info:
        return None
    reply = {"id": identity, "start": float(edges[0]), "last": last, "values": extremes(held[1], edges, info.sfreq)}
    return reply if known else {**reply, "channels": channels, "span": window.span}


@lru_cache(maxsize=16)
def _selection(info: SourceInfo, slot: str | None) -> tuple[int, slice | list[int], list[dict[str, str]]]:
    """A number that tells these channels from others, their columns, and what the page needs to know of them."""
    columns = [index for index, channel in enumerate(info.channels) if slot in (None, channel.slot)]
    chosen = [info.channels[index] for index in columns]
    channels = [{"name": c.name, "kind": c.kind, "unit": c.unit, "slot": c.slot, "sensor": c.sensor} for c in chosen]
    return zlib.crc32(repr(channels).encode()), slice(None) if slot is None else columns, channels

"""The chain: chunks in, chunks out, no I/O. The live service and `opmlive apply` both run this."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future

import numpy as np

from opmlive.arrays import Bools, Floats, Ints
from opmlive.errors import OpmliveError
from opmlive.geometry.array import Array
from opmlive.live.chunk import Chunk
from opmlive.live.events import Report, log_event
from opmlive.live.filters import BlockFilter, design
from opmlive.live.guard import Guard
from opmlive.live.recipe import Operators
from opmlive.live.supervisor import Submit, Supervisor
from opmlive.rig import Rig

OUTPUTS = ("roi", "clean", "field")
Wanted = Callable[[str], bool]
_BRIDGED_GAP = 0.02  # s; after a longer gap the filter starts afresh


def at_once(job: Callable[[], Operators]) -> Future[Operators]:
    future: Future[Operators] = Future()
    future.set_result(job())
    return future


def column_index(columns: Ints) -> Ints | slice:
    """A slice where one will do, because slicing copies nothing."""
    consecutive = len(columns) and (np.diff(columns) == 1).all()
    return slice(int(columns[0]), int(columns[-1]) + 1) if consecutive else columns


class Chain:
    """Guard, filter, HFC, field and currents. The output does not depend on how the input is chunked.

    The filter runs on each channel by itself, before anything mixes them. So new operators are exact from
    their first sample, and a broken channel leaves nothing behind in the others.
    """

    def __init__(self, rig: Rig, array: Array, report: Report = log_event, submit: Submit = at_once) -> None:
        rig.check_order(sum(not channel.bad for channel in array.channels))
        self.rig, self.array = rig, array
        clean, health, source = rig.tables.clean, rig.tables.health, array.source
        self.triggers = source.columns("stim")
        if clash := {source.names[column] for column in self.triggers} & {*rig.regions.names, *rig.helmet.names}:
            raise OpmliveError(f"{clash.pop()!r} names both a trigger and a region or slot. Rename one of them.")
        self.sos = design(clean.band, clean.notch, source.sfreq)
        self.filter = BlockFilter(self.sos)
        limits = np.minimum([channel.limit for channel in array.channels], health.saturation)
        self.guard = Guard(limits * np.abs(array.gains), health.jump if health.enabled else np.inf)
        self.supervisor = Supervisor(rig, array, limits, report, submit)
        self._columns, self._trigger_columns = column_index(array.columns), column_index(self.triggers)
        self._gains = None if (array.gains == 1).all() else array.gains
        self._longest_gap = _BRIDGED_GAP * source.sfreq
        self.state: Floats | None = None
        self._use(self.supervisor.operators)

    def process(
        self, chunk: Chunk, wanted: Wanted = OUTPUTS.__contains__, screened: bool = False
    ) -> Iterator[tuple[str, Chunk]]:
        """Yield (output, chunk) pairs, the currents first. The iterator must be used up.

        `screened` promises that the guard would find nothing to repair.
        """
        if chunk.lost > self._longest_gap:
            self.state = None
        while (most := self.supervisor.room) < len(chunk.times):
            yield from self._step(chunk.part(0, most), wanted, screened)
            chunk = chunk.part(most)
        yield from self._step(chunk, wanted, screened)

    def _step(self, chunk: Chunk, wanted: Wanted, screened: bool) -> Iterator[tuple[str, Chunk]]:
        operators, raw = self.operators, chunk.data[:, self._columns]
        data = raw.astype(float, order="C")
        if self._gains is not None:
            data *= self._gains
        if self._excluded is not None:
            data[:, self._excluded] = 0
        if self.state is None:  # as if the first sample had always been there, so that offsets do not ring
            self.guard.anchor(self.guard.usable(data[0]))
            self.state = self.filter.steady * self.guard.last
        repaired = None if screened else self.guard.repair(data)
        if wanted("roi"):  # mixed first, because there are fewer regions than channels to filter
            yield "roi", self._output(self.filter.run(data @ operators.roi, self.state @ operators.roi)[0], chunk)

        filtered, self.state = self.filter.run(data, self.state)
        self.guard.anchor(data[-1])
        want_clean, want_field = wanted("clean"), wanted("field")
        if want_clean or want_field:
            interference = filtered.dot(operators.removed).dot(operators.removed.T)
            clean = np.subtract(filtered, interference, interference).astype("f4")
            if want_clean:
                yield "clean", self._output(clean, chunk)
            if want_field:
                yield "field", self._output(operators.field(clean), chunk)
        if (new := self.supervisor.observe(raw, filtered, repaired, chunk.times)) is not None:
            self._swap(new, raw[-1] * self.array.gains)

    def _output(self, values: Floats, chunk: Chunk) -> Chunk:
        if len(self.triggers):
            values = np.concatenate((values, chunk.data[:, self._trigger_columns]), axis=1, dtype="f4")
        return Chunk(values, chunk.times, chunk.lost)

    def _use(self, operators: Operators) -> None:
        self.operators = operators
        self._excluded = None if operators.good.all() else np.flatnonzero(~operators.good)
        self.guard.use(operators.good, operators.precision)

    def _swap(self, new: Operators, sample: Floats) -> None:
        assert self.state is not None
        returning: Bools = new.good & ~self.operators.good
        self._use(new)
        last = np.where(returning, self.guard.usable(sample), self.guard.last) * new.good
        # A returning channel has no past. Lend it the one that the others imply, or the interference would
        # ring in its filter alone, and HFC would spread that.
        moving = (self.state - self.filter.steady * self.guard.last) * new.good
        if returning.any():
            moving[:, returning] = moving[:, ~returning] @ self.guard.regression(returning).T
        self.guard.anchor(last)
        self.state = self.filter.steady * last + moving

"""The chain: chunks in, chunks out, no I/O. The live service and `opmlive apply` both run this."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future

import numpy as np

from opmlive.chain.fast_path import FastPath
from opmlive.chain.guard import Guard
from opmlive.chain.operators import Operators
from opmlive.chain.settings import ChainSettings
from opmlive.chain.supervisor import Submit, Supervisor
from opmlive.core.arrays import Bools, Floats, column_index
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Report, log_event
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.operators.filters import BlockFilter, design

OUTPUTS = ("roi", "clean", "field")
Wanted = Callable[[str], bool]
_BRIDGED_GAP = 0.02  # s; after a longer gap the filter starts afresh


def at_once(job: Callable[[], Operators]) -> Future[Operators]:
    future: Future[Operators] = Future()
    future.set_result(job())
    return future


class Chain:
    """Guard, filter, HFC, field and currents. The output does not depend on how the input is chunked.

    The filter runs on each channel by itself, before anything mixes them. So new operators are exact from
    their first sample, and a broken channel leaves nothing behind in the others.

    Currents are never held back. Short chunks are gathered for up to `batch` seconds before the wide outputs
    are computed; `flush` gives those at once.
    """

    def __init__(
        self,
        array: Array,
        priors: Priors,
        settings: ChainSettings,
        report: Report = log_event,
        submit: Submit = at_once,
        batch: float = 0.0,
    ) -> None:
        settings.clean.check_order(sum(not channel.bad for channel in array.channels))
        self.array, self.priors, self.settings = array, priors, settings
        clean, health, source = settings.clean, settings.health, array.source
        self.triggers = source.columns("stim")
        if clash := {source.names[column] for column in self.triggers} & {*priors.regions.names, *priors.helmet.names}:
            raise OpmliveError(f"{clash.pop()!r} names both a trigger and a region or slot. Rename one of them.")
        self.sos = design(clean.band, clean.notch, source.sfreq)
        self.filter = BlockFilter(self.sos)
        limits = np.minimum([channel.limit for channel in array.channels], health.saturation)
        self.guard = Guard(limits * np.abs(array.gains), health.jump if health.enabled else np.inf)
        self.supervisor = Supervisor(array, priors, settings, limits, report, submit)
        self._columns, self._trigger_columns = column_index(array.columns), column_index(self.triggers)
        self._gains = None if (array.gains == 1).all() else array.gains
        self._longest_gap = _BRIDGED_GAP * source.sfreq
        self.state: Floats | None = None
        self._use(self.supervisor.operators)
        self._fast = FastPath(array, self.filter, len(priors.regions))
        self._batch = int(batch * source.sfreq + 1e-6)
        self._gathered: list[Chunk] = []  # chunks whose currents have gone out, and nothing else
        self._gathered_samples = 0
        self.gathering = False  # whether the currents that were yielded last are all that this call yields

    def process(self, chunk: Chunk, wanted: Wanted = OUTPUTS.__contains__) -> Iterator[tuple[str, Chunk]]:
        """Yield (output, chunk) pairs, the currents first. The iterator must be used up.

        `wanted` is asked just before each output would be computed.
        """
        currents = self._fast.currents(chunk) if wanted("roi") else None
        if currents is None:
            self.gathering = False
            yield from self.flush(wanted)
            yield from self._run(chunk, wanted, screened=False)
            return
        self._gathered.append(chunk)
        self._gathered_samples += len(currents)
        self.gathering = self._gathered_samples + len(currents) <= self._batch  # another such chunk would fit
        yield "roi", Chunk(currents, chunk.times)
        if self.gathering:
            self._fast.advance(len(currents))
        else:
            yield from self.flush(wanted)

    def flush(self, wanted: Wanted = OUTPUTS.__contains__) -> Iterator[tuple[str, Chunk]]:
        """Yield the wide outputs of the gathered samples."""
        if not self._gathered:
            return
        parts, self._gathered, self._gathered_samples = self._gathered, [], 0
        chunk = parts[0]
        if len(parts) > 1:
            chunk = Chunk(np.concatenate([p.data for p in parts]), np.concatenate([p.times for p in parts]))
        yield from self._run(chunk, lambda output: output != "roi" and wanted(output), screened=True)

    def _run(self, chunk: Chunk, wanted: Wanted, screened: bool) -> Iterator[tuple[str, Chunk]]:
        """`screened` promises that the guard would find nothing to repair."""
        self._fast.disarm()  # so it stays, if anything below raises
        if chunk.lost > self._longest_gap:
            self.state = None
        while self.supervisor.longest_step < len(chunk.times):
            step = self.supervisor.longest_step
            yield from self._step(chunk.part(0, step), wanted, screened)
            chunk = chunk.part(step)
        yield from self._step(chunk, wanted, screened)
        assert self.state is not None
        self._fast.arm(self.operators, self.state, self.guard, self.supervisor.longest_step)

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

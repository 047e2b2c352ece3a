"""The chain: chunks in, chunks out, no I/O. The live service and `opmlive apply` both run this."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any

import numpy as np

from opmlive.chain.bands.stage import NO_BASELINE, BandStage
from opmlive.chain.learning.learner import Learner, Submit
from opmlive.chain.learning.operators import Operators
from opmlive.chain.monitors.supervisor import Supervisor, channel_origins
from opmlive.chain.settings import ChainSettings
from opmlive.chain.stages.fast_path import FastPath
from opmlive.chain.stages.repair import SampleRepair
from opmlive.core.arrays import Bools, Floats, Ints, column_index
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Report, log_event
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.operators.filters import BlockFilter, design

OUTPUTS = ("roi", "bands", "clean", "field")
Wanted = Callable[[str], bool]
_BRIDGED_GAP = 0.02  # s; after a longer gap the filter starts afresh


def at_once(job: Callable[[], Any]) -> Future[Any]:
    future: Future[Any] = Future()
    try:
        future.set_result(job())
    except np.linalg.LinAlgError as error:  # survived offline as it is live
        future.set_exception(error)
    return future


class Chain:
    """Repair, filter, HFC, field and currents. The output does not depend on how the input is chunked.

    The filter runs on each channel by itself, before anything mixes them. So new operators are exact from
    their first sample, and a broken channel leaves nothing behind in the others.

    Currents are never held back. Short chunks are gathered for up to `batch` seconds before the wide outputs
    are computed; `flush` gives those at once.

    `previous` is the chain of the array before a rearrangement, and may still be running. Marks carry over from
    it, and so do the health, calibration and learning of the channels that are where they were.
    """

    def __init__(
        self,
        array: Array,
        priors: Priors,
        settings: ChainSettings,
        report: Report = log_event,
        submit: Submit = at_once,
        batch: float = 0.0,
        previous: "Chain | None" = None,
    ) -> None:
        settings.clean.check_order(sum(not channel.bad for channel in array.channels))
        self.array, self.priors, self.settings = array, priors, settings
        clean, health, source = settings.clean, settings.health, array.source
        self.triggers = source.columns("stim")
        if clash := {source.names[column] for column in self.triggers} & {*priors.regions.names, *priors.helmet.names}:
            raise OpmliveError(f"{clash.pop()!r} names both a trigger and a region or slot. Rename one of them.")
        self.sos = design(clean.band, clean.notch, source.sfreq)
        self.filter = BlockFilter(self.sos)
        # A channel's own limit is in the source's units; the session's is in tesla, and so holds after the gain.
        limits = np.minimum([channel.limit for channel in array.channels], health.saturation / np.abs(array.gains))
        self.guard = SampleRepair(limits * np.abs(array.gains), health.jump if health.enabled else np.inf)
        before = previous.supervisor if previous else None
        self.supervisor: Supervisor = Supervisor(array, priors, settings, limits, report, submit, before)
        self._columns, self._trigger_columns = column_index(array.columns), column_index(self.triggers)
        self._gains = None if (array.gains == 1).all() else array.gains
        self._longest_gap = _BRIDGED_GAP * source.sfreq
        self.state: Floats | None = None
        window = self.supervisor.window
        self._fade_out = np.cos(np.pi / 2 * np.arange(1, window + 1) / window)[:, None] ** 2
        self._fade: Floats | None = None  # the old operators' share in each of the coming samples
        self._old: Operators = self.supervisor.operators
        self.bands: BandStage | None = BandStage(array, priors, settings, report, submit) if settings.bands else None
        if self.bands and previous and previous.bands:
            self.bands.carry_on(previous.bands, channel_origins(array, previous.array))
        self._use(self.supervisor.operators)
        self._fast = FastPath(array, self.filter, len(priors.regions))
        self._batch = int(batch * source.sfreq + 1e-6)
        self._gathered: list[Chunk] = []  # chunks whose currents have gone out, and nothing else
        self._gathered_samples = 0
        self.gathering = False  # whether the currents that were yielded last are all that this call yields

    @property
    def bad(self) -> dict[str, str]:
        """The channels that are out of use, each with its reason."""
        return self.supervisor.bad

    @property
    def marked(self) -> frozenset[str]:
        return self.supervisor.marked

    @property
    def calibrating(self) -> bool:
        """Whether the currents still wait for the data that their method needs."""
        return self.supervisor.calibrating

    def mark(self, names: Iterable[str], bad: bool) -> None:
        """Take channels out by hand, or take that back."""
        self.supervisor.marked = self.marked.union(names) if bad else self.marked.difference(names)

    def freeze(self, frozen: bool) -> None:
        """Keep what has been learnt as it is, or follow the room again. Bad channels are still taken out."""
        self.supervisor.freeze(frozen)
        if self.bands:
            self.bands.freeze(frozen)

    def hold(self, held: bool) -> None:
        """While hands are in the helmet, nothing is learnt and no channel is judged."""
        self.supervisor.held = held
        if self.bands:
            self.bands.hold(held)

    def take_baseline(self, seconds: float) -> None:
        """Refer the bands' relative values to the coming `seconds`, once those have passed."""
        if not self.bands:
            raise OpmliveError(NO_BASELINE)
        self.bands.take_baseline(seconds)

    def recalibrate(self) -> None:
        self.supervisor.recalibrate()

    def status(self) -> dict[str, Any]:
        """Plain values, for any thread."""
        supervisor, operators = self.supervisor, self.operators
        return {
            "repaired": supervisor.repaired,
            "hfc_order": operators.order,
            "currents": operators.method,
            "calibrating": self.calibrating,
            "channels": len(self.array),
            "bad": self.bad,
            "marked": sorted(self.marked),
            "sensors": self.array.slots,
            "held": supervisor.held,
            "frozen": supervisor.frozen,
            "learning": supervisor.learning_status(),
            "bands": self.bands.status() if self.bands else None,
        }

    def learn_from(self, chunks: Iterable[Chunk], trials: int | None = None) -> None:
        """Learn from the whole of a short file or an average of `trials`, before it is processed, and keep to that."""
        if not self.settings.learn.enabled:
            return
        learner, good = self.rehearse(chunks)
        self.supervisor.settle_on(learner.fit_whole(good, trials))
        self._use(self.supervisor.operators)
        if self.bands:
            self.bands.freeze(True)

    def rehearse(self, chunks: Iterable[Chunk]) -> tuple[Learner, Bools]:
        """Run a copy of this chain that only gathers. Returns its learner, and the channels that end up good."""
        rehearsal = Chain(self.array, self.priors, self.settings, lambda *event, **details: None, previous=self)
        learner = rehearsal.supervisor.learner
        assert learner
        learner.gather_whole()
        for chunk in chunks:
            list(rehearsal.process(chunk, lambda output: False))
        return learner, rehearsal.operators.good

    def process(self, chunk: Chunk, wanted: Wanted = OUTPUTS.__contains__) -> Iterator[tuple[str, Chunk]]:
        """Yield (output, chunk) pairs, the currents first and the bands next. The iterator must be used up.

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
        if self.bands:
            yield from self._run_bands(self.bands, self._readings(chunk), chunk, wanted)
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
            self.supervisor.interrupt()
            if self.bands:
                self.bands.interrupt()
        while (step := self._longest_step()) < len(chunk.times):
            yield from self._step(chunk.part(0, step), wanted, screened)
            chunk = chunk.part(step)
        yield from self._step(chunk, wanted, screened)
        assert self.state is not None
        self._fast.arm(self._roi, self.operators.good, self._fade, self.state, self.guard, self._longest_step())

    def _longest_step(self) -> int:
        longest = self.supervisor.longest_step
        return longest if self._fade is None else min(longest, len(self._fade))

    def _readings(self, chunk: Chunk) -> Floats:
        """The array's channels in T, with zeros for those that are out of use."""
        data = chunk.data[:, self._columns].astype(float, order="C")
        if self._gains is not None:
            data *= self._gains
        if self._excluded is not None:
            data[:, self._excluded] = 0
        return data

    def _run_bands(self, bands: BandStage, data: Floats, chunk: Chunk, wanted: Wanted) -> Iterator[tuple[str, Chunk]]:
        """The stage needs every sample, whether its output is wanted or not."""
        output = bands.process(data, chunk)
        if wanted("bands"):
            yield "bands", output
        bands.advance()

    def _step(self, chunk: Chunk, wanted: Wanted, screened: bool) -> Iterator[tuple[str, Chunk]]:
        raw, data = chunk.data[:, self._columns], self._readings(chunk)
        if self.state is None:  # as if the first sample had always been there, so that offsets do not ring
            self.guard.anchor(self.guard.usable(data[0]))
            self.state = self.filter.steady * self.guard.last
        repaired = None if screened else self.guard.repair(data)
        if wanted("roi"):
            yield "roi", self._output(self._currents(data, self.state), chunk)
        if self.bands and not screened:  # screened samples came by the fast path, and their bands have gone
            yield from self._run_bands(self.bands, data, chunk, wanted)

        filtered, self.state = self.filter.run(data, self.state)
        self.guard.anchor(data[-1])
        if wanted("clean"):
            yield "clean", self._output(self._faded(filtered, self.operators.clean, self._old.clean), chunk)
        if wanted("field"):
            yield "field", self._output(self._faded(filtered, self.operators.field, self._old.field), chunk)
        if self._fade is not None:
            self._fade = self._fade[len(data) :]
            if not len(self._fade):
                self._fade, self._roi, self._old = None, self.operators.roi, self.operators
        new = self.supervisor.observe(raw, data, filtered, repaired, chunk.times)
        if new is not None:
            self._swap(new, raw[-1] * self.array.gains)

    def _currents(self, data: Floats, state: Floats) -> Floats:
        """Mixed first, because there are fewer regions than channels to filter."""
        currents = self.filter.run(data @ self._roi, state @ self._roi)[0]
        if self._fade is None:
            return currents
        new, difference = np.hsplit(currents, 2)
        return new + self._fade[: len(data)] * difference

    def _faded(self, filtered: Floats, new: Callable[[Floats], Floats], old: Callable[[Floats], Floats]) -> Floats:
        values = new(filtered)
        if self._fade is not None:
            values += self._fade[: len(values)] * (old(filtered) - values)
        return values

    def _output(self, values: Floats, chunk: Chunk) -> Chunk:
        if len(self.triggers):
            values = np.concatenate((values, chunk.data[:, self._trigger_columns]), axis=1, dtype="f4")
        return Chunk(values, chunk.times, chunk.lost)

    def _use(self, operators: Operators) -> None:
        self.operators: Operators = operators
        self._old = operators
        self._roi = operators.roi
        self._fade = None
        self._excluded: Ints | None = None if operators.good.all() else np.flatnonzero(~operators.good)
        self.guard.use(operators.good, operators.precision)
        if self.bands:
            self.bands.use(operators.good, operators.roi)

    def _swap(self, new: Operators, sample: Floats) -> None:
        assert self.state is not None
        old = self.operators
        returning: Bools = new.good & ~old.good
        self._use(new)
        if self.settings.learn.enabled and (new.good == old.good).all():
            self._old, self._fade = old, self._fade_out
            self._roi = np.c_[new.roi, old.roi - new.roi]
            return
        last = np.where(returning, self.guard.usable(sample), self.guard.last) * new.good
        # A returning channel has no past. Lend it the one that the others imply, or the interference would
        # ring in its filter alone, and HFC would spread that.
        moving = (self.state - self.filter.steady * self.guard.last) * new.good
        if returning.any():
            moving[:, returning] = moving[:, ~returning] @ self.guard.regression(returning).T
            if self.bands:
                self.bands.lend_past(returning, self.guard.regression(returning), last)
        self.guard.anchor(last)
        self.state = self.filter.steady * last + moving

"""The chain: chunks in, chunks out, no I/O. The live service and `opmlive apply` both run this."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from opmlive.chain.bands.stage import NO_BASELINE, BandStage
from opmlive.chain.controls import Controls
from opmlive.chain.job import Submit, at_once
from opmlive.chain.learning.history import Moments
from opmlive.chain.learning.operators import Operators
from opmlive.chain.learning.updater import OperatorUpdater
from opmlive.chain.learning.whole import WholeLearner
from opmlive.chain.monitors.channels import ChannelMonitor
from opmlive.chain.monitors.projectors import WARNING, ProjectorCheck
from opmlive.chain.monitors.quality import QualityMonitor
from opmlive.chain.outputs import OUTPUTS
from opmlive.chain.saved import Purpose, SavedOperators
from opmlive.chain.settings import ChainSettings
from opmlive.chain.stages.coil_lines import CoilLines
from opmlive.chain.stages.delay import DelayCorrection
from opmlive.chain.stages.fast_path import FastPath
from opmlive.chain.stages.gate import Schedule, quality_of
from opmlive.chain.stages.mixing import Mixer
from opmlive.chain.stages.repair import SampleRepair
from opmlive.chain.stages.suppression import Suppressor
from opmlive.core.arrays import Bools, Floats, Ints, column_index
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Report, ignore_event, log_event
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.operators.filters import BlockFilter, design
from opmlive.operators.prediction import BASIS

if TYPE_CHECKING:
    from opmlive.chain.monitors.head import HeadFollower

Wanted = Callable[[str], bool]
_BRIDGED_GAP = 0.02  # s; after a longer gap the filter starts afresh
_PAST = 2.0  # s that are predicted for the filters to settle on: twice the longest delay of a band
_WIDE = [(output.name, output.make) for output in OUTPUTS.values() if output.make]


class Chain:
    """Repair, filter, suppression, HFC, field and currents. The output does not depend on how the input is chunked.

    The filter runs on each channel by itself, before anything mixes them. So new operators are exact from
    their first sample, and a broken channel leaves nothing behind in the others.

    Currents are never held back. Short chunks are gathered for up to `batch` seconds before the wide outputs
    are computed; `flush` gives those at once.

    `previous` is the chain of the array before a rearrangement, and may still be running. Its controls carry
    over, and so do the health, calibration and learning of the channels that are where they were.
    """

    NOT_SAVED = ("_fast", "_batch", "_delay", "listener")  # by a checkpoint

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
        if previous and previous.priors.plain_basis is None and previous.array.source.projectors:
            priors = priors.with_plain_basis()
        self.array, self.settings, self._report = array, settings, report
        clean, health, source = settings.clean, settings.health, array.source
        self.triggers = source.columns("stim")
        if clash := {source.names[column] for column in self.triggers} & {*priors.regions.names, *priors.helmet.names}:
            raise OpmliveError(f"{clash.pop()!r} names both a trigger and a region or slot. Rename one of them.")
        self._delay = DelayCorrection(array.delay, source.sfreq, self.triggers) if array.delay else None
        self.sos = design(clean.band, clean.notch, source.sfreq)
        self.filter = BlockFilter(self.sos)
        # A channel's own limit is in the source's units; the session's is in tesla, and so holds after the gain.
        limits = np.minimum([channel.limit for channel in array.channels], health.saturation / np.abs(array.gains))
        self._repair = SampleRepair(limits * np.abs(array.gains), health.jump if health.enabled else np.inf)
        self._columns, self._trigger_columns = column_index(array.columns), column_index(self.triggers)
        self._gains = None if (array.gains == 1).all() else array.gains
        self._longest_gap = _BRIDGED_GAP * source.sfreq
        self._state: Floats | None = None  # the filter's
        self.offline = False  # whether the first chunk after a gap may be looked through, in place of a start-up

        self.channels: ChannelMonitor = ChannelMonitor(array, limits, health.enabled, report)
        self.quality = QualityMonitor(limits, clean.band, source.sfreq)
        window = self.channels.health.window
        self._lines: CoilLines | None = None
        self.head: HeadFollower | None = None
        if priors.following:
            from opmlive.chain.monitors import head  # SciPy and MNE load slowly

            self._lines = CoilLines(priors.following.frequencies, array.columns, array.gains, source.sfreq)
            self.head = head.HeadFollower(array, priors, window, report, submit, previous.head if previous else None)
            priors = self.head.priors
        self._projectors: ProjectorCheck | None = None
        if priors.plain_basis is not None:
            bases = priors.basis[array.rows], priors.plain_basis[array.rows]
            self._projectors = ProjectorCheck(*bases, clean.variance(array.noise), window)
        self.updater: OperatorUpdater = OperatorUpdater(array, priors, settings, window, report, submit)
        self.bands: BandStage | None = BandStage(array, priors, settings, report, submit) if settings.bands else None
        self._loaded: SavedOperators | None = None
        self.listener: Callable[[Floats, Floats], None] | None = None  # gets each step's samples, and them filtered
        self.controls: Controls = Controls(_bad_in_session(array))
        if previous:
            self._carry_on(previous)
        self.channels.find_bad(self.controls.marked)
        self.updater.build_now(self.channels.good)
        self.suppressor = Suppressor(array, settings, self.filter)
        self._fast = FastPath(array, self.filter, len(priors.regions))
        self.mixer = Mixer(self.updater.operators, window)
        self._use(self.updater.operators, fade=False)
        self._batch = int(batch * source.sfreq + 1e-6)
        self._gathered: list[Chunk] = []  # chunks whose currents have gone out, and nothing else
        self._gathered_samples = 0
        self.gathering = False  # whether the currents that were yielded last are all that this call yields

    def _carry_on(self, previous: "Chain") -> None:
        """`previous` may be running in another thread, so it is only read."""
        origins, controls = self.array.origins_in(previous.array), previous.controls
        by_hand = (controls.marked - _bad_in_session(previous.array)) & {c.name for c in self.array.channels}
        self.controls = replace(controls, marked=self.controls.marked | by_hand)
        self.channels.health.carry_on(previous.channels.health, origins)
        self.channels.repaired = previous.channels.repaired
        self.updater.carry_on(previous.updater, origins)
        self._loaded = previous._loaded if (origins >= 0).any() else None
        if self._loaded and not np.isin(np.arange(len(previous.array)), origins).all():
            self._report("operators_adapted", self._loaded.loss_in(self.purpose), "warning")
        if self.bands and previous.bands:
            self.bands.carry_on(previous.bands, origins)
            self.bands.held = controls.passive

    @property
    def priors(self) -> Priors:
        """Those that were given, unless the data have contradicted the source's projectors."""
        return self.updater.priors

    @property
    def operators(self) -> Operators:
        return self.mixer.operators

    @property
    def bad(self) -> dict[str, str]:
        """The channels that are out of use, each with its reason."""
        return self.channels.bad

    @property
    def calibrating(self) -> bool:
        return self.updater.calibrating

    def set_controls(self, controls: Controls) -> None:
        """Call between two chunks, after `flush`. From a freeze on, no weight changes but for a bad channel."""
        before, self.controls = self.controls, controls
        if self.bands:
            self.bands.held = controls.passive
        if (controls.frozen, controls.thaws) != (before.frozen, before.thaws):
            self._freeze(controls.frozen)
        self._judge_state()

    def _freeze(self, frozen: bool) -> None:
        self.updater.freeze(frozen)
        if self.bands:
            self.bands.learner.freeze(frozen)
        if frozen:
            self.mixer.use(self.operators, fade=False)
            self._fast.disarm()
        else:
            self._unload()

    @property
    def purpose(self) -> Purpose:
        return Purpose.of(self.array, self.head.given if self.head else self.priors, self.settings)

    def save(self) -> SavedOperators:
        """The operators in force. Call between two chunks."""
        currents, field = self.updater.save()
        bands = self.bands and self.bands.save(currents)
        saved = SavedOperators(self.purpose, currents, bands, field)
        return replace(saved, tuned=self._loaded.tuned, name=self._loaded.name) if self._loaded else saved

    def load(self, saved: SavedOperators) -> list[str]:
        """Use these from the next sample on, and freeze, until a thaw. Call between two chunks, after `flush`.

        Raises if they do not fit, and nothing has then changed. Returns the warnings, which are reported too.
        """
        fitted, warnings = saved.fitted_to(self.purpose, self.bad)
        self.updater.load(fitted.currents, fitted.field)
        self._loaded = saved
        self.set_controls(self.controls.with_frozen(True))
        self._fast.disarm()
        self._use(self.updater.operators, fade=False)
        if self.bands and fitted.bands:
            self.bands.load(fitted.bands)
        for warning in warnings:
            self._report("operators_adapted", warning, "warning")
        return warnings

    @property
    def has_loaded(self) -> bool:
        return self._loaded is not None

    def _unload(self) -> None:
        if self._loaded:
            self._report("operators_unloaded", f"The operators of {self._loaded.name} give way to learnt ones.")
        self._loaded = None
        self.updater.unload()
        if self.bands:
            self.bands.unload()

    def resumed(self) -> None:
        """After a checkpoint was restored."""
        if self.head and self.head.priors is not self.head.given:
            self._use_moved(self.head.priors)
        self._fast.use(self.operators.good)

    def _judge_state(self) -> None:
        learner = self.updater.learner
        starting = learner is not None and learner.state != "frozen" and self.operators.findings is None
        causes = {"hands": self.controls.held, "dropout": not self.operators.good.any(), "startup": starting}
        self.quality.state = next((cause for cause, holds in causes.items() if holds), None)

    def take_baseline(self, seconds: float) -> None:
        """Refer the bands' relative values to the coming `seconds`, once those have passed."""
        if not self.bands:
            raise OpmliveError(NO_BASELINE)
        self.bands.take_baseline(seconds)

    def recalibrate(self) -> None:
        self._unload()
        self.updater.recalibrate()

    def status(self) -> dict[str, Any]:
        """Plain values, for any thread."""
        operators, learning, loaded = self.operators, self.updater.status(), self._loaded
        return {
            "repaired": self.channels.repaired,
            "hfc_order": operators.order,
            "currents": operators.method,
            "calibrating": self.calibrating,
            "channels": len(self.array),
            "bad": self.bad,
            "marked": sorted(self.controls.marked),
            "sensors": self.array.slots,
            "held": self.controls.held,
            "frozen": learning["state"] == "frozen" or loaded is not None,
            "operators": loaded and {"file": loaded.name, "tuned": list(loaded.tuned)},
            "learning": learning,
            "head": self.head.status() if self.head else None,
            "bands": self.bands.status() if self.bands else None,
        }

    def learn_from(self, chunks: Iterable[Chunk], trials: int | None = None) -> None:
        """Learn from the whole of an input, which may be an average of `trials`, and keep to that."""
        if not (self.settings.learn.enabled or self.offline):
            return
        copy, data = self.gather(chunks, is_average=trials is not None)
        if self.offline:
            self.channels.health.begin_with(copy.channels.health.first_faults)
            self.channels.review(self.controls.marked, 0.0)
        self.updater.settle_on(data, trials, self.channels.good)
        self._use(self.updater.operators, fade=False)
        if self.bands and copy.bands:
            self.bands.settle_on(copy.bands)

    def gather(self, chunks: Iterable[Chunk], is_average: bool = False) -> tuple["Chain", Moments | None]:
        """Run a copy of this chain that only gathers. Returns it, and the moments of the filtered data."""
        copy = self.offline_copy()
        whole = WholeLearner(self.array, self.priors, self.settings, self.channels.health.window, is_average)
        copy.updater.learner = whole
        if copy.bands and not is_average:
            copy.bands.learner.gather_whole()
        for chunk in chunks:
            if chunk.lost > self._longest_gap:
                whole.end_stretch()
            list(copy.process(chunk, lambda output: False))
        return copy, whole.moments()

    def offline_copy(self) -> "Chain":
        """A chain that goes on from this one, and reports nothing."""
        copy = Chain(self.array, self.priors, self.settings, ignore_event, previous=self)
        copy.offline, copy.head = True, None
        return copy

    def process(self, chunk: Chunk, wanted: Wanted = OUTPUTS.__contains__) -> Iterator[tuple[str, Chunk]]:
        """Yield (output, chunk) pairs, in the order of `OUTPUTS`. The iterator must be used up.

        `wanted` is asked just before each output would be computed.
        """
        if self._delay:
            chunk = self._delay(chunk)
        if self._lines:
            if self.head:
                self.head.keep(chunk)
            chunk = self._lines.remove(chunk, self.offline)
        currents = self._fast.currents(chunk) if wanted("roi") else None
        if currents is None:
            self.gathering = False
            yield from self.flush(wanted)
            yield from self._run(chunk, wanted, screened=False)
            return
        self._gathered.append(chunk)
        self._gathered_samples += len(currents)
        samples = len(currents)
        # Whether another such chunk would fit.
        self.gathering = self._gathered_samples + samples <= self._batch and 2 * samples <= self._fast.samples_left
        schedule = self.suppressor.gate.ahead(self._gathered_samples - samples)
        quality = self.quality.judge(quality_of(schedule, samples))
        yield "roi", Chunk(currents, chunk.times, 0, quality)
        yield from self._after_currents(self._readings(chunk) if self.bands else None, chunk, quality, schedule, wanted)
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
        yield from self._run(chunk, wanted, screened=True)

    def _run(self, chunk: Chunk, wanted: Wanted, screened: bool) -> Iterator[tuple[str, Chunk]]:
        """`screened` promises that there is nothing to repair."""
        self._fast.disarm()  # so it stays, if anything below raises
        if chunk.lost > self._longest_gap:
            self._state = None
            self.suppressor.restart()
            if self.updater.learner and not self.offline:
                self.updater.learner.interrupt()
            if self.bands and not self.offline:
                self.bands.interrupt()
        if self._state is None and self.offline:
            self._prime(chunk)
        while (step := self._longest_step()) < len(chunk.times):
            yield from self._step(chunk.part(0, step), wanted, screened)
            chunk = chunk.part(step)
        yield from self._step(chunk, wanted, screened)
        assert self._state is not None
        if self.suppressor.regression is None:  # the fast path does not read reference sensors
            roi, switch, samples = self.suppressor.gate.weights(self.mixer.roi, self._longest_step())
            self._fast.arm(roi, switch, self.mixer.fade, self._state, self._repair, samples)

    def _prime(self, chunk: Chunk) -> None:
        """Give the filters the past that the beginning of a stretch implies, so that they have no start-up."""
        sfreq, suppressor = self.array.source.sfreq, self.suppressor
        chunk = chunk.part(0, round(BASIS * sfreq))
        head = self._readings(chunk)
        self._repair.anchor(self._repair.usable(head[0]))
        self._repair.repair(head)
        past, references = suppressor.past_of(head, chunk, round(_PAST * sfreq))
        filtered, self._state = self.filter.run(past, self.filter.steady * past[0])
        suppressor.prime(filtered, references)
        if self.bands:
            self.bands.prime(suppressor.less_references(*suppressor.past_of(head, chunk, len(past), keep_power=True)))

    def _longest_step(self) -> int:
        longest, fade = self.updater.longest_step, self.mixer.fade
        return longest if fade is None else min(longest, len(fade))

    def _readings(self, chunk: Chunk) -> Floats:
        """The array's channels in T, with zeros for those that are out of use."""
        data = chunk.data[:, self._columns].astype(float, order="C")
        if self._gains is not None:
            data *= self._gains
        if self._excluded is not None:
            data[:, self._excluded] = 0
        return data

    def _after_currents(
        self, data: Floats | None, chunk: Chunk, quality: Floats, schedule: Schedule, wanted: Wanted
    ) -> Iterator[tuple[str, Chunk]]:
        """The other quick outputs. The bands need every sample, whether they are wanted or not."""
        if self.bands and data is not None:
            output = self.bands.process(data, chunk, quality, schedule)
            if wanted("bands"):
                yield "bands", output
        if wanted("quality"):
            yield "quality", Chunk(quality, chunk.times, chunk.lost)
        if self.bands:
            self.bands.advance()

    def _step(self, chunk: Chunk, wanted: Wanted, screened: bool) -> Iterator[tuple[str, Chunk]]:
        raw, data = chunk.data[:, self._columns], self._readings(chunk)
        if self._state is None:  # as if the first sample had always been there, so that offsets do not ring
            self._repair.anchor(self._repair.usable(data[0]))
            self._state = self.filter.steady * self._repair.last
            self.quality.restart()
        repaired = None if screened else self._repair.repair(data)
        filtered, self._state = self.filter.run(data, self._state)
        step = self.suppressor.run(chunk, data, filtered)
        if not screened:  # screened samples came by the fast path, and their quick outputs have gone
            quality = self.quality.judge(quality_of(step.schedule, len(data)))
            if repaired is not None:
                quality = self.quality.with_repairs(quality, raw, repaired, self.operators.good)
            if wanted("roi"):
                yield "roi", self._output(self.mixer.currents(step.suppressed @ self.mixer.roi), chunk, quality)
            yield from self._after_currents(step.unfiltered, chunk, quality, step.schedule, wanted)

        self._repair.anchor(data[-1])
        if self.listener:
            self.listener(data, filtered)
        for name, make in _WIDE:
            if wanted(name):
                yield name, self._output(make(self.mixer, step), chunk)
        self.mixer.advance(len(data))

        held = self.controls.passive
        window_ended = self.channels.feed(raw, repaired, held)
        if self._projectors and self._projectors.contradicted_by(filtered, self.operators.good):
            self._projectors = None
            self.updater.use_priors(self.priors.with_plain_basis())
            self._report("projectors", WARNING, "warning")
        new = self.updater.feed(*step.observed, held)
        if window_ended:
            self.channels.review(self.controls.marked, float(chunk.times[-1]))
            if self.head and (moved := self.head.review(self.channels.good, held, self.controls.frozen)):
                self._use_moved(moved)
            self.updater.review(self.channels.good)
        if new:
            self._swap(new, raw[-1] * self.array.gains)

    def _use_moved(self, priors: Priors) -> None:
        priors = priors.with_plain_basis() if self.priors.plain_basis is None else priors
        self.updater.use_priors(priors)
        if self.bands:
            self.bands.learner.use_priors(priors)

    def _output(self, values: Floats, chunk: Chunk, quality: Floats | None = None) -> Chunk:
        if len(self.triggers):
            values = np.concatenate((values, chunk.data[:, self._trigger_columns]), axis=1, dtype="f4")
        return Chunk(values, chunk.times, chunk.lost, quality)

    def _use(self, operators: Operators, fade: bool) -> None:
        self.suppressor.use(operators.suppression, same_channels=fade)
        self.mixer.use(operators, fade)
        if not fade:
            self._fast.use(operators.good)
        self._judge_state()
        self._excluded: Ints | None = None if operators.good.all() else np.flatnonzero(~operators.good)
        self._repair.use(operators.good, operators.precision)
        if self.bands:
            self.bands.use(operators.good, operators.roi, operators.suppression)

    def _swap(self, new: Operators, sample: Floats) -> None:
        assert self._state is not None
        returning: Bools = new.good & ~self.operators.good
        fade = self.settings.learn.enabled and bool((new.good == self.operators.good).all())
        self._use(new, fade)
        if fade:
            return
        last = np.where(returning, self._repair.usable(sample), self._repair.last) * new.good
        # A returning channel has no past. Give it the one that the others imply, or the interference would
        # ring in its filter alone, and HFC would spread that.
        moving = (self._state - self.filter.steady * self._repair.last) * new.good
        if returning.any():
            moving[:, returning] = moving[:, ~returning] @ self._repair.regression(returning).T
            self.suppressor.impute_past(returning, self._repair.regression(returning))
            if self.bands:
                self.bands.impute_past(
                    returning, self._repair.regression(returning), last - self.suppressor.explained()
                )
        self._repair.anchor(last)
        self._state = self.filter.steady * last + moving


def _bad_in_session(array: Array) -> frozenset[str]:
    return frozenset(channel.name for channel in array.channels if channel.bad)

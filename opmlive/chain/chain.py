"""The chain: chunks in, chunks out, no I/O. The live service and `opmlive apply` both run this."""

from collections.abc import Callable, Iterable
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
from opmlive.chain.outputs import OUTPUTS
from opmlive.chain.sample_path import BRIDGED_GAP, Results, SamplePath, Wanted
from opmlive.chain.saved import Purpose, SavedOperators
from opmlive.chain.settings import ChainSettings
from opmlive.chain.stages.coil_lines import CoilLines
from opmlive.chain.stages.delay import DelayCorrection
from opmlive.chain.stages.mixing import Mixer
from opmlive.chain.stages.suppression import Step
from opmlive.core.arrays import Bools, Floats
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Report, ignore_event, log_event
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.operators.filters import design

if TYPE_CHECKING:
    from opmlive.chain.monitors.head import HeadFollower


class Chain:
    """Runs a `SamplePath`, watches its samples, and gives it new operators as they are learnt or loaded.

    `batch` is the sample path's. `previous` is the chain of the array before a rearrangement, and may still be running.
    Its controls carry over, and so do the health, calibration and learning of the channels that are where they were.
    """

    NOT_SAVED = ("_delay", "listener")  # by a checkpoint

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
        self.array: Array = array
        self.settings, self._report = settings, report
        clean, health, source = settings.clean, settings.health, array.source
        self.triggers = source.columns("stim")
        if clash := {source.names[column] for column in self.triggers} & {*priors.regions.names, *priors.helmet.names}:
            raise OpmliveError(f"{clash.pop()!r} names both a trigger and a region or slot. Rename one of them.")
        self._delay = DelayCorrection(array.delay, source.sfreq, self.triggers) if array.delay else None
        self.sos = design(clean.band, clean.notch, source.sfreq)
        # A channel's own limit is in the source's units; the session's is in tesla, and so holds after the gain.
        limits = np.minimum([channel.limit for channel in array.channels], health.saturation / np.abs(array.gains))
        self.offline = False  # whether the first chunk after a gap may be looked through, in place of a start-up

        self.channels: ChannelMonitor = ChannelMonitor(array, limits, health.enabled, report)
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
        mixer = Mixer(self.updater.operators, window)
        self.path: SamplePath = SamplePath(array, settings, self.sos, limits, mixer, self.bands, batch)
        self._judge_state()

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
        return self.path.operators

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
            self.path.end_fade()
        else:
            self._unload()

    @property
    def purpose(self) -> Purpose:
        return Purpose.of(self.array, self.head.given if self.head else self.priors, self.settings)

    def save(self) -> SavedOperators:
        """The operators in force. Call between two chunks."""
        currents, field = self.updater.save()
        bands = self.bands.save(currents) if self.bands else None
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
        self._use(self.updater.operators)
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

    def _judge_state(self) -> None:
        learner = self.updater.learner
        starting = learner is not None and learner.state != "frozen" and self.operators.findings is None
        causes = {"hands": self.controls.held, "dropout": not self.operators.good.any(), "startup": starting}
        self.path.distrust(next((cause for cause, holds in causes.items() if holds), None))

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
            "suppression": self._suppression_status(),
            "head": self.head.status() if self.head else None,
            "bands": self.bands.status() if self.bands else None,
        }

    def _suppression_status(self) -> dict[str, Any] | None:
        learner, model = self.updater.learner, self.operators.suppression
        if not (learner and self.settings.suppresses):
            return None
        heart = model is not None and model.heart.size > 0
        return {"ready": model is not None, "heart": heart, **learner.fitter.auxiliary.names(self.array)}

    def learn_from(self, chunks: Iterable[Chunk], trials: int | None = None) -> None:
        """Learn from the whole of an input, which may be an average of `trials`, and keep to that."""
        if not (self.settings.learn.enabled or self.offline):
            return
        copy, data = self.gather(chunks, is_average=trials is not None)
        if self.offline:
            self.channels.health.begin_with(copy.channels.health.first_faults)
            self.channels.review(self.controls.marked, 0.0)
        self.updater.settle_on(data, trials, self.channels.good)
        self._use(self.updater.operators)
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
            if chunk.lost > BRIDGED_GAP * self.array.source.sfreq:
                whole.end_stretch()
            list(copy.process(chunk, lambda output: False))
        return copy, whole.moments()

    def offline_copy(self) -> "Chain":
        """A chain that goes on from this one, and reports nothing."""
        copy = Chain(self.array, self.priors, self.settings, ignore_event, previous=self)
        copy.offline, copy.head = True, None
        return copy

    def process(self, chunk: Chunk, wanted: Wanted = OUTPUTS.__contains__) -> Results:
        """Yield (output, chunk) pairs, in the order of `OUTPUTS`. The iterator must be used up.

        `wanted` is asked just before each output would be computed.
        """
        if self._delay:
            chunk = self._delay(chunk)
        if self._lines:
            if self.head:
                self.head.keep(chunk)
            chunk = self._lines.remove(chunk, self.offline)
        return self.path.process(chunk, wanted, self)

    @property
    def gathering(self) -> bool:
        """Whether the currents that were yielded last are all that this call of `process` yields."""
        return self.path.gathering

    def flush(self, wanted: Wanted = OUTPUTS.__contains__) -> Results:
        """Yield the wide outputs of the samples that the path has gathered."""
        return self.path.flush(wanted, self)

    # As the sample path's `Observer`

    @property
    def longest_step(self) -> int:
        """The most samples that may pass before the next call of `observe`."""
        return self.updater.longest_step

    def interrupt(self) -> None:
        """The next samples do not follow on from the last."""
        if self.updater.learner and not self.offline:
            self.updater.learner.interrupt()
        if self.bands and not self.offline:
            self.bands.interrupt()

    def observe(self, chunk: Chunk, raw: Floats, repaired: Bools | None, step: Step) -> None:
        """Take one step's samples, whose outputs have gone. `raw` are the array's channels as they came."""
        held = self.controls.passive
        window_ended = self.channels.feed(raw, repaired, held)
        if self._projectors and self._projectors.contradicted_by(step.filtered, self.operators.good):
            self._projectors = None
            self.updater.use_priors(self.priors.with_plain_basis())
            self._report("projectors", WARNING, "warning")
        new = self.updater.feed(*step.observed, held)
        if window_ended:
            self.channels.review(self.controls.marked, float(chunk.times[-1]))
            if self.head and (moved := self.head.review(self.channels.good, held, self.controls.frozen)):
                self._use_moved(moved)
            self.updater.review(self.channels.good)
        if new and (new.good == self.operators.good).all():
            self._use(new, fade=self.settings.learn.enabled)
        elif new:
            self.path.use_other_channels(new, raw[-1])
            self._judge_state()

    def _use_moved(self, priors: Priors) -> None:
        priors = priors.with_plain_basis() if self.priors.plain_basis is None else priors
        self.updater.use_priors(priors)
        if self.bands:
            self.bands.learner.use_priors(priors)

    def _use(self, operators: Operators, fade: bool = False) -> None:
        self.path.use(operators, fade)
        self._judge_state()


def _bad_in_session(array: Array) -> frozenset[str]:
    return frozenset(channel.name for channel in array.channels if channel.bad)

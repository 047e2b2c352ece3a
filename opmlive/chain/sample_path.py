"""What every sample passes, in order. It decides nothing: `Chain` gives it operators, and watches what it has seen."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from opmlive.chain.bands.stage import BandStage
from opmlive.chain.learning.operators import Operators
from opmlive.chain.monitors.quality import QualityMonitor, constant_quality
from opmlive.chain.outputs import OUTPUTS
from opmlive.chain.settings import ChainSettings
from opmlive.chain.stages.fast_path import FastPath
from opmlive.chain.stages.gate import Schedule, quality_of
from opmlive.chain.stages.mixing import Mixer
from opmlive.chain.stages.repair import SampleRepair
from opmlive.chain.stages.suppression import Step, Suppressor
from opmlive.core.arrays import Bools, Floats, Ints, column_index
from opmlive.core.chunk import Chunk
from opmlive.geometry.array import Array
from opmlive.operators.filters import BlockFilter
from opmlive.operators.prediction import BASIS

Wanted = Callable[[str], bool]
Results = Iterator[tuple[str, Chunk]]
BRIDGED_GAP = 0.02  # s; after a longer gap the filter starts afresh
_PAST = 2.0  # s that are predicted for the filters to settle on: twice the longest delay of a band
_WIDE = [(output.name, output.make) for output in OUTPUTS.values() if output.make]


class Observer(Protocol):
    """What the sample path needs of its `Chain`."""

    offline: bool
    listener: Callable[[Floats, Floats], None] | None

    @property
    def longest_step(self) -> int: ...
    def interrupt(self) -> None: ...
    def observe(self, chunk: Chunk, raw: Floats, repaired: Bools | None, step: Step) -> None: ...


class SamplePath:
    """Repair, filter, suppression and mixing. The output does not depend on how the input is chunked.

    The filter runs on each channel by itself, before anything mixes them. So new operators are exact from
    their first sample, and a broken channel leaves nothing behind in the others.

    Currents are never held back. Short chunks are gathered for up to `batch` seconds before the wide outputs
    are computed; `flush` gives those at once. `limits` are the channels' own, in the source's units.
    """

    NOT_SAVED = ("_fast", "_batch", "bands")  # by a checkpoint

    def __init__(
        self,
        array: Array,
        settings: ChainSettings,
        sos: Floats,
        limits: Floats,
        mixer: Mixer,
        bands: BandStage | None,
        batch: float,
    ) -> None:
        self._array, self._mixer, self.bands = array, mixer, bands
        sfreq, health, triggers = array.source.sfreq, settings.health, array.source.columns("stim")
        self._columns, self._triggers = column_index(array.columns), column_index(triggers) if len(triggers) else None
        self._gains = None if (array.gains == 1).all() else array.gains
        self._repair = SampleRepair(limits * np.abs(array.gains), health.jump if health.enabled else np.inf)
        self._filter = BlockFilter(sos)
        self._state: Floats | None = None  # the filter's
        self._suppressor = Suppressor(array, settings, self._filter)
        self._quality = QualityMonitor(limits, settings.clean.band, sfreq)
        self._fast = FastPath(array, self._filter, mixer.operators.roi.shape[1])
        self._usual = False  # whether the samples for which the fast path is armed all have the usual quality
        self._longest_gap, self._batch = BRIDGED_GAP * sfreq, int(batch * sfreq + 1e-6)
        self._gathered: list[tuple[Chunk, Floats]] = []  # chunks whose quick outputs have gone, with their readings
        self._gathered_samples = 0
        self.gathering = False  # whether the currents that were yielded last are all that this call yields
        self.use(mixer.operators)

    @property
    def operators(self) -> Operators:
        return self._mixer.operators

    def resumed(self) -> None:
        """After a checkpoint was restored."""
        self._fast.use(self.operators.good)

    def distrust(self, cause: str | None) -> None:
        """All samples from the next on are bad for this cause, until it is None."""
        if cause != self._quality.state:
            self._quality.state, self._usual = cause, False

    def use(self, operators: Operators, fade: bool = False) -> None:
        """From the next sample on. Only operators for the same channels can fade in."""
        self._suppressor.use(operators.suppression, same_channels=fade)
        self._mixer.use(operators, fade)
        if not fade:
            self._fast.use(operators.good)
        self._excluded: Ints | None = None if operators.good.all() else np.flatnonzero(~operators.good)
        self._repair.use(operators.good, operators.precision)
        if self.bands:
            self.bands.use(operators.good, operators.roi, operators.suppression)

    def end_fade(self) -> None:
        self._mixer.use(self.operators, fade=False)
        self._fast.disarm()

    def use_other_channels(self, operators: Operators, raw: Floats) -> None:
        """As `use`, from within `observe`. `raw` is the last sample as it came, (channels,)."""
        assert self._state is not None
        repair, steady, good = self._repair, self._filter.steady, operators.good
        returning: Bools = good & ~self.operators.good
        self.use(operators)
        last = np.where(returning, repair.usable(raw * self._array.gains), repair.last) * good
        # A returning channel has no past. Give it the one that the others imply, or the interference would
        # ring in its filter alone, and HFC would spread that.
        moving = (self._state - steady * repair.last) * good
        if returning.any():
            regression = repair.regression(returning)
            moving[:, returning] = moving[:, ~returning] @ regression.T
            self._suppressor.impute_past(returning, regression)
            if self.bands:
                self.bands.impute_past(returning, regression, last - self._suppressor.explained())
        repair.anchor(last)
        self._state = steady * last + moving

    def process(self, chunk: Chunk, wanted: Wanted, observer: Observer) -> Results:
        """See `Chain.process`."""
        currents = self._fast.currents(chunk) if wanted("roi") else None
        if currents is None:
            self.gathering = False
            yield from self.flush(wanted, observer)
            yield from self._run(chunk, None, wanted, observer)
            return
        samples, schedule = len(currents), None
        if self._usual:
            quality = constant_quality(samples)
        else:
            schedule = self._suppressor.gate.ahead(self._gathered_samples)
            quality = self._quality.judge(quality_of(schedule, samples))
        self._gathered_samples += samples
        # Whether another such chunk would fit.
        self.gathering = self._gathered_samples + samples <= self._batch and 2 * samples <= self._fast.samples_left
        yield "roi", Chunk(currents, chunk.times, 0, quality)
        data = self._readings(chunk)
        self._gathered.append((chunk, data))
        yield from self._after_currents(data, chunk, quality, schedule, wanted)
        if self.gathering:
            self._fast.advance(samples)
        else:
            yield from self.flush(wanted, observer)

    def flush(self, wanted: Wanted, observer: Observer) -> Results:
        """Yield the wide outputs of the gathered samples."""
        if not self._gathered:
            return
        parts, self._gathered, self._gathered_samples = self._gathered, [], 0
        chunk, data = parts[0]
        if len(parts) > 1:
            columns = zip(*((each.data, each.times, readings) for each, readings in parts), strict=True)
            samples, times, data = map(np.concatenate, columns)
            chunk = Chunk(samples, times)
        yield from self._run(chunk, data, wanted, observer)

    def _run(self, chunk: Chunk, screened: Floats | None, wanted: Wanted, observer: Observer) -> Results:
        """`screened` are the readings of a chunk that came by the fast path: it fits one step, and needs no repair."""
        self._fast.disarm()  # so it stays, if anything below raises
        if chunk.lost > self._longest_gap:
            self._state = None
            self._suppressor.restart()
            observer.interrupt()
        if self._state is None and observer.offline:
            self._prime(chunk)
        while screened is None and (step := self._longest_step(observer)) < len(chunk.times):
            yield from self._step(chunk.part(0, step), None, wanted, observer)
            chunk = chunk.part(step)
        yield from self._step(chunk, screened, wanted, observer)
        assert self._state is not None
        if self._suppressor.regression is None:  # the fast path does not read reference sensors
            mixer, quality = self._mixer, self._quality
            roi, switch, samples = self._suppressor.gate.weights(mixer.roi, self._longest_step(observer))
            self._usual = roi is mixer.roi and not (quality.state or quality.unsettled)
            self._fast.arm(roi, switch, mixer.fade, self._state, self._repair, samples)

    def _prime(self, chunk: Chunk) -> None:
        """Give the filters the past that the beginning of a stretch implies, so that they have no start-up."""
        sfreq, suppressor = self._array.source.sfreq, self._suppressor
        chunk = chunk.part(0, round(BASIS * sfreq))
        head = self._readings(chunk)
        readings = self._repair.usable(head)  # a channel that begins by railing has the level of its first reading
        self._repair.anchor(readings[(readings != 0).argmax(axis=0), np.arange(head.shape[1])])
        self._repair.repair(head)
        past, references = suppressor.past_of(head, chunk, round(_PAST * sfreq))
        filtered, self._state = self._filter.run(past, self._filter.steady * past[0])
        suppressor.prime(filtered, references)
        if self.bands:
            self.bands.prime(suppressor.less_references(*suppressor.past_of(head, chunk, len(past), keep_power=True)))

    def _longest_step(self, observer: Observer) -> int:
        fade = self._mixer.fade
        return observer.longest_step if fade is None else min(observer.longest_step, len(fade))

    def _readings(self, chunk: Chunk) -> Floats:
        """The array's channels in T, with zeros for those that are out of use."""
        data = chunk.data[:, self._columns].astype(float, order="C")
        if self._gains is not None:
            data *= self._gains
        if self._excluded is not None:
            data[:, self._excluded] = 0
        return data

    def _step(self, chunk: Chunk, screened: Floats | None, wanted: Wanted, observer: Observer) -> Results:
        raw, mixer = chunk.data[:, self._columns], self._mixer
        data = self._readings(chunk) if screened is None else screened
        if self._state is None:  # as if the first sample had always been there, so that offsets do not ring
            self._repair.anchor(self._repair.usable(data[0]))
            self._state = self._filter.steady * self._repair.last
            self._quality.restart()
        repaired = self._repair.repair(data) if screened is None else None
        filtered, self._state = self._filter.run(data, self._state)
        step = self._suppressor.run(chunk, data, filtered)
        if screened is None:
            quality = self._quality.judge(quality_of(step.schedule, len(data)))
            if repaired is not None:
                quality = self._quality.with_repairs(quality, raw, repaired, mixer.operators.good)
            if wanted("roi"):
                yield "roi", self._output(mixer.currents(step.suppressed @ mixer.roi), chunk, quality)
            yield from self._after_currents(step.unfiltered, chunk, quality, step.schedule, wanted)

        self._repair.anchor(data[-1])
        if observer.listener:
            observer.listener(data, filtered)
        for name, make in _WIDE:
            if wanted(name):
                yield name, self._output(make(mixer, step), chunk)
        mixer.advance(len(data))
        observer.observe(chunk, raw, repaired, step)

    def _after_currents(
        self, data: Floats, chunk: Chunk, quality: Floats, schedule: Schedule | None, wanted: Wanted
    ) -> Results:
        """The other quick outputs. The bands need every sample, whether they are wanted or not."""
        if self.bands:
            output = self.bands.process(data, chunk, quality, schedule)
            if wanted("bands"):
                yield "bands", output
        if wanted("quality"):
            yield "quality", Chunk(quality, chunk.times, chunk.lost)
        if self.bands:
            self.bands.advance()

    def _output(self, values: Floats, chunk: Chunk, quality: Floats | None = None) -> Chunk:
        if self._triggers is not None:
            values = np.concatenate((values, chunk.data[:, self._triggers]), axis=1, dtype="f4")
        return Chunk(values, chunk.times, chunk.lost, quality)

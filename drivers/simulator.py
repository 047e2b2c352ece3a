"""Simulated sensors on a simulated head. The truth goes out as the LSL stream NAME-truth."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from opmlive import driver
from opmlive.driver import Channel, Chunk, Floats, OpmliveError, SourceInfo, suggest
from opmlive.simulation import RANGE

from .paced import Paced, PacedSettings

_BLOCK = 0.02  # s made at a time


class Fault(driver.Settings):
    channel: str
    kind: Literal["nan", "flat", "saturated", "noisy", "gain"]
    start: float = Field(default=0.0, ge=0)
    stop: float | None = Field(default=None, ge=0)
    factor: float = 30.0  # times the noise, or the gain


class Simulator(Paced):
    follows_array = True

    class Settings(PacedSettings):
        sfreq: float = Field(default=1000.0, ge=100, le=100_000)
        seed: int = Field(default=0, ge=0)
        interference: float = Field(default=20e-12, ge=0, le=1e-8)
        gradient: float = Field(default=1e-12, ge=0, le=1e-8)
        mains: float = Field(default=50.0, ge=0)
        faults: list[Fault] = Field(default_factory=list)

    truth: SourceInfo | None = None  # the helmet's channels without room or noise, then the regions' currents
    _outlet: driver.StreamSink | None = None

    def open(self) -> SourceInfo:
        from opmlive.simulation.ideal import Simulation
        from opmlive.simulation.sensors import simulated_channels

        setup, settings = self.context.setup(), self.settings
        helmet = setup.geometry.helmet
        channels, rows = simulated_channels(setup)
        self._info = SourceInfo((*channels, Channel("STI", "stim", "")), settings.sfreq)
        for fault in settings.faults:
            if fault.channel not in (names := self._info.names[:-1]):
                raise OpmliveError(f"source.faults: no channel {fault.channel!r}. {suggest(fault.channel, names)}")
        self._noise = np.array([setup.sensors.noise(c.sensor) for c in channels]) * 1e-15
        room = settings.interference, settings.gradient, settings.mains
        self._simulation = Simulation(setup, np.array(rows), self._noise, settings.sfreq, settings.seed, room)
        regions = (Channel(name, "misc", "Am") for name in setup.geometry.regions.names)
        places = zip(helmet.names, helmet.slots, helmet.axes, strict=True)
        fields = (Channel(name, sensor=slot, axis=axis, slot=slot) for name, slot, axis in places)
        self.truth = SourceInfo((*fields, *regions), settings.sfreq, helmet)
        self._truth_name = f"{setup.session.name}-truth"
        self.start(self.blocks(_BLOCK), settings.sfreq)
        return self._info

    def blocks(self, seconds: float) -> Iterator[Chunk]:
        """Samples at full speed. The columns are the source's, then the truth's."""
        sfreq, rngs = (
            self.settings.sfreq,
            np.random.default_rng([self.settings.seed, 0, 0, 1]).spawn(len(self.settings.faults)),
        )
        samples, count = round(seconds * sfreq), 0
        while True:
            block = self._simulation.next(samples)
            times = np.arange(count, count := count + samples) / sfreq
            for fault, rng in zip(self.settings.faults, rngs, strict=True):
                column = self._info.names.index(fault.channel)
                during = (times >= fault.start) & (times < (np.inf if fault.stop is None else fault.stop))
                hiss = rng.standard_normal(during.sum()) * self._noise[column] * np.sqrt(sfreq / 2)
                block.measured[during, column] = _spoil(block.measured[during, column], fault, hiss)
            yield Chunk(
                np.concatenate([block.measured, block.triggers[:, None], block.truth], axis=1, dtype="f4"), times
            )

    def read(self, timeout: float) -> Chunk | None:
        assert self.truth
        self._outlet = self._outlet or self.context.stream_sink(self._truth_name, self.truth, "Truth")
        if (chunk := super().read(timeout)) is None:
            return None
        width = len(self._info.channels)
        if self._outlet.has_consumers():
            self._outlet.push(chunk.data[:, width:], chunk.times)
        return Chunk(chunk.data[:, :width].copy(), chunk.times)

    def zero(self) -> None:
        self.report("Simulated sensors have no offset to zero.")

    def close(self) -> None:
        super().close()
        self._outlet = None


def _spoil(values: Floats, fault: Fault, hiss: Floats) -> Floats | float:
    if fault.kind in ("noisy", "gain"):
        return values + fault.factor * hiss if fault.kind == "noisy" else values * fault.factor
    return {"nan": np.nan, "flat": 0.0, "saturated": 1.01 * RANGE}[fault.kind]

"""Simulated sensors on a simulated head. The truth goes out as the LSL stream NAME-truth."""

import threading
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Literal, Self
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import Field, model_validator

from opmlive import driver
from opmlive.driver import Channel, Chunk, Floats, OpmliveError, SourceInfo, suggest
from opmlive.simulation import RANGE
from opmlive.simulation.behaviour import Behaviour, ParticipantName, behaviour_of

from .paced import Paced, PacedSettings

if TYPE_CHECKING:
    from opmlive.simulation.stimulus import CueListener

_BLOCK = 0.02  # s made at a time
# Samples so far, by the service that they went to. Each move opens a new simulator, and a fault's time must run on.
_DELIVERED: WeakKeyDictionary[threading.Event, int] = WeakKeyDictionary()
_WORLD_OF = {
    "movement": "lab",
    "evoked": "lab",
    "evoked_regions": "lab",
    "run": "lab",
    "participant": "lab",
    "behaviour": "lab",
    "cues": "lab",
    "sliding": "lab",
    "slip": "lab",
    "interference": "ideal",
    "gradient": "ideal",
}


class Fault(driver.Settings):
    channel: str
    kind: Literal["nan", "flat", "saturated", "noisy", "gain"]
    start: float = Field(default=0.0, ge=0)
    stop: float | None = Field(default=None, ge=0)
    factor: float = 30.0  # times the noise, or the gain


class Slip(driver.Settings):
    time: float = Field(ge=0)  # s
    distance: float = Field(default=0.01, gt=0, le=0.03)  # m


class Simulator(Paced):
    follows_array = True

    class Settings(PacedSettings):
        sfreq: float = Field(default=1000.0, ge=100, le=100_000)
        seed: int = Field(default=0, ge=0)
        world: Literal["ideal", "lab"] = "ideal"
        movement: float = Field(default=1.0, ge=0, le=100)  # 0 is still, 3 restless
        evoked: float = Field(default=30e-9, ge=0, le=1e-5)  # A·m
        evoked_regions: list[str] | None = Field(default=None, max_length=16)
        run: int = Field(default=0, ge=0)
        participant: ParticipantName | None = None
        behaviour: Behaviour | None = None  # what differs from that participant, or from an ordinary one
        cues: str | None = Field(default=None, min_length=1, max_length=200)  # an LSL marker stream
        sliding: bool = False
        slip: Slip | None = None
        interference: float = Field(default=20e-12, ge=0, le=1e-8)
        gradient: float = Field(default=1e-12, ge=0, le=1e-8)
        mains: float = Field(default=50.0, ge=0)
        faults: list[Fault] = Field(default_factory=list)
        spares: list[str] = Field(default=["spare1", "spare2"], max_length=1000)  # simulated once they have a slot

        @model_validator(mode="after")
        def _keys_of_this_world(self) -> Self:
            for key in sorted(self.model_fields_set & _WORLD_OF.keys()):
                if _WORLD_OF[key] != self.world:
                    raise ValueError(f'{key} is a key of world = "{_WORLD_OF[key]}". Set that, or leave {key} out')
            return self

        def person(self) -> Behaviour | None:
            if self.participant is None and self.behaviour is None and self.cues is None:
                return None
            changes = self.behaviour.model_dump(exclude_unset=True) if self.behaviour else {}
            return behaviour_of(self.participant or "ordinary", **changes)

    truth: SourceInfo | None = None  # the helmet's channels without room or noise, then the regions' currents
    _outlet: driver.StreamSink | None = None
    _listener: "CueListener | None" = None

    def open(self) -> SourceInfo:
        # These load SciPy's filters, which checking a session file does not need.
        from opmlive.simulation.ideal import IdealRun
        from opmlive.simulation.lab import LabRun, LabWorld
        from opmlive.simulation.seated_run import SeatedRun
        from opmlive.simulation.sensors import mounting_of
        from opmlive.simulation.stimulus import CueListener

        setup, settings = self.context.setup(), self.settings
        geometry, mounting = setup.geometry.design, mounting_of(setup.sensors)
        helmet = geometry.helmet
        self._info = mounting.info(settings.sfreq)
        self._faulty = [_column_of(fault, self._info, settings.spares) for fault in settings.faults]
        self._simulation: IdealRun | LabRun | SeatedRun
        self._listener = CueListener(settings.cues) if settings.cues else None
        if settings.world == "lab":
            world = LabWorld(geometry, settings.seed, evoked_regions=settings.evoked_regions, sliding=settings.sliding)
            run_in = partial(
                LabWorld.run,
                slots=mounting,
                sfreq=settings.sfreq,
                number=settings.run,
                movement=settings.movement if "movement" in settings.model_fields_set else None,
                evoked=settings.evoked,
                mains=settings.mains,
                person=settings.person(),
                cues=self._listener.cues if self._listener else None,
            )
            frequencies, slip = setup.tables.coils.frequencies, settings.slip
            if settings.sliding or frequencies or slip:
                self._simulation = SeatedRun(world, run_in, frequencies, slip and (slip.time, slip.distance))
                self._info, helmet = self._simulation.info, self._simulation.true_helmet
            else:
                self._simulation = run_in(world)
        else:
            self._simulation = IdealRun(
                geometry,
                mounting,
                settings.sfreq,
                settings.seed,
                interference=settings.interference,
                gradient=settings.gradient,
                mains=settings.mains,
            )
        regions = (Channel(name, "misc", "Am") for name in geometry.regions.names)
        places = zip(helmet.names, helmet.slots, helmet.axes, strict=True)
        fields = (Channel(name, sensor=slot, axis=axis, slot=slot) for name, slot, axis in places)
        self.truth = SourceInfo((*fields, *regions), settings.sfreq, helmet)
        self._truth_name = f"{setup.session.name}-truth"
        self.start(self.blocks(_BLOCK), settings.sfreq)
        return self._info

    def blocks(self, seconds: float) -> Iterator[Chunk]:
        """Samples at full speed. The columns are the source's, then the truth's."""
        sfreq = self.settings.sfreq
        rngs = np.random.default_rng([self.settings.seed, 0, 0, 1]).spawn(len(self.settings.faults))
        samples, count = round(seconds * sfreq), 0
        earlier = _DELIVERED.get(self.context.stopping, 0) / sfreq
        while True:
            if self._listener:
                self._listener.pass_on(count / sfreq)
            block = self._simulation.next(samples)
            times = np.arange(count, count + samples) / sfreq
            count += samples
            for fault, column, rng in zip(self.settings.faults, self._faulty, rngs, strict=True):
                if column is None:
                    continue
                stop = np.inf if fault.stop is None else fault.stop
                during = (earlier + times >= fault.start) & (earlier + times < stop)
                hiss = rng.standard_normal(during.sum()) * self._simulation.noise[column] * np.sqrt(sfreq / 2)
                block.measured[during, column] = _spoil(block.measured[during, column], fault, hiss)
            yield Chunk(
                np.concatenate([block.measured, block.triggers[:, None], block.truth], axis=1, dtype="f4"), times
            )

    def read(self, timeout: float) -> Chunk | None:
        assert self.truth
        if self._listener and not self._outlet:  # at the first read, since `simulate` has no use for it
            self._listener.start()
        self._outlet = self._outlet or self.context.stream_sink(self._truth_name, self.truth, "Truth")
        chunk = super().read(timeout)
        if chunk is None:
            return None
        width = len(self._info.channels)
        _DELIVERED[self.context.stopping] = _DELIVERED.get(self.context.stopping, 0) + len(chunk.times)
        if self._outlet.has_consumers():
            self._outlet.push(chunk.data[:, width:], chunk.times)
        return Chunk(chunk.data[:, :width].copy(), chunk.times)

    def zero(self) -> None:
        self.report("Simulated sensors have no offset to zero.")

    def close(self) -> None:
        super().close()
        self._outlet = None
        if self._listener:
            self._listener.close()


def _column_of(fault: Fault, info: SourceInfo, spares: list[str]) -> int | None:
    """None while its sensor is out of the helmet. A channel's name may change with its slot; its sensor's does not."""
    from opmlive.simulation.sensors import sensor_and_axis

    if fault.channel in info.names[:-1]:
        return info.names.index(fault.channel)
    sensor, axis = sensor_and_axis(fault.channel)
    for column, channel in enumerate(info.channels[:-1]):
        if (channel.sensor, channel.axis or "z") == (sensor, axis):
            return column
    if sensor in spares or fault.channel in spares:
        return None
    raise OpmliveError(f"source.faults: no channel {fault.channel!r}. {suggest(fault.channel, info.names[:-1])}")


def _spoil(values: Floats, fault: Fault, hiss: Floats) -> Floats | float:
    if fault.kind in ("noisy", "gain"):
        return values + fault.factor * hiss if fault.kind == "noisy" else values * fault.factor
    return {"nan": np.nan, "flat": 0.0, "saturated": 1.01 * RANGE}[fault.kind]

"""A world that shares none of the chain's assumptions. docs/simulator.md describes it.

world = LabWorld(geometry, seed=3)
run = world.run(["L304", "R305"], sfreq=200.0, movement=1.0)
block = run.next(2000)
"""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal
from scipy.linalg import block_diag

from opmlive.core.arrays import Floats, Ints, transform, unit
from opmlive.core.chunk import SourceInfo
from opmlive.geometry.geometry import Geometry
from opmlive.simulation import waveforms
from opmlive.simulation.behaviour import PARTICIPANTS, Behaviour
from opmlive.simulation.brain import make_brain
from opmlive.simulation.participant import make_participant
from opmlive.simulation.person import Person
from opmlive.simulation.room import current_fields, distant_fields
from opmlive.simulation.schedule import Cues
from opmlive.simulation.seating import slid
from opmlive.simulation.sensors import Mounting, Worn, mount
from opmlive.simulation.task import TRIAL, Block, task_at

EVOKED = 30e-9  # A·m at the response's peak
MU = 12e-9  # A·m, root mean square at rest
_PERSON_BRAIN = 1.16, 1.3  # times the resting activity and the alpha rhythm, for 450 and 300 fT
_GAIN_ERROR = 0.03  # standard deviation
_DIRECTION_ERROR = np.radians(2.0)  # root mean square
_NOISE_EXCESS = 1.2  # the median sensor over its stated noise: 18 fT/√Hz where the default of 15 is stated
_NOISE_SPREAD = 0.25  # standard deviation of its logarithm
_MOVEMENT = 7e-12  # T/√Hz on a channel at 1 Hz
_DRIFT = 0.02  # the room's own drift, as a share of that
_GRADIENT = 1.7  # T/m per T; on the scalp, gradients give about a tenth of the homogeneous field
_MAINS = 0.5e-12  # T on a channel, root mean square
_HEART = 2.5e-6  # A·m at the R peak, which gives about 1 pT at the head
_HEART_PLACE = np.array([-0.03, 0.04, -0.33])  # m from the head's centre


class LabWorld:
    """One participant in one room. `geometry` is what the chain assumes, and `seed` decides how the truth differs.

    The head sits `shift` m and `turn` degrees off. There is an evoked source in each of `evoked_regions`, which
    name regions of the geometry or atlas labels; by default in both auditory cortices. With `sliding`, each sensor
    is pushed in along its slot until it touches the scalp.
    """

    def __init__(
        self,
        geometry: Geometry,
        seed: int = 0,
        *,
        evoked_regions: Sequence[str] | None = None,
        shift: float = 0.005,
        turn: float = 4.0,
        sliding: bool = False,
    ) -> None:
        self.geometry, self.seed, self.sliding = geometry, seed, sliding
        head_rng, brain_rng, rng = np.random.default_rng([seed, 1]).spawn(3)
        self.participant = make_participant(geometry.helmet, geometry.head, head_rng, shift, turn)
        if sliding:
            self.participant = slid(self.participant, seed)
        self.brain = make_brain(geometry, self.participant, brain_rng, evoked_regions)
        self.alpha_frequency, self.mu_frequency = rng.uniform(9.0, 11.0), rng.uniform(9.5, 11.5)  # Hz
        self.heart_rate = rng.uniform(0.95, 1.25)  # Hz
        # In terms of `distant_fields`. The remnant field has a direction, so some movements matter more than others.
        self.movement_fields = _MOVEMENT * _random_fields(rng, 8)
        self.mains_fields = _MAINS * np.sqrt(2) * _random_fields(rng, 2)
        self.heart_moments = _HEART * unit(np.array([-0.7, 0.3, -0.6]) + 0.4 * rng.standard_normal((2, 3)))

    @property
    def sources(self) -> Floats:
        """The task sources' moments (dipoles, sources), in the order of `Block.sources`."""
        return np.array([source.moments for source in (*self.brain.evoked, *self.brain.mu)]).T

    def run(
        self,
        slots: Mounting | Mapping[str, str] | Sequence[str],
        sfreq: float,
        *,
        number: int = 0,
        movement: float | None = None,
        evoked: float = EVOKED,
        mains: float = 50.0,
        person: Behaviour | str | None = None,
        cues: Cues | None = None,
    ) -> "LabRun":
        """A recording with sensors in `slots`, which are given by sensor, or else lend the sensors their names.

        Runs of the same `number` have the same brain activity and interference, whichever slots are filled.
        `movement` is 0 for a still head and 3 for a restless one, `evoked` is in A·m and `mains` in Hz.
        A `person`, or the name of one in `PARTICIPANTS`, brings their own movement, eyes, jaw, heart and task;
        the steady `movement` then defaults to 0 instead of 1. `cues` replace the task's own.
        """
        mounting = slots if isinstance(slots, Mounting) else mount(self.geometry.helmet, slots)
        behaviour = PARTICIPANTS[person] if isinstance(person, str) else person
        movement = float(behaviour is None) if movement is None else movement
        return LabRun(self, mounting, sfreq, number, movement, evoked, mains, behaviour, cues)


def _random_fields(rng: np.random.Generator, count: int) -> Floats:
    """(count, 8) weights of `distant_fields`, whose fields together have a root mean square of about 1."""
    weights = rng.standard_normal((count, 8))
    homogeneous, gradients = weights[:, :3], weights[:, 3:]
    homogeneous *= np.sqrt(3) / np.linalg.norm(homogeneous)
    gradients *= _GRADIENT / np.linalg.norm(gradients)
    return weights


@dataclass(frozen=True, eq=False)
class Covariances:
    """What a run's samples converge to. `cross @ inv(measured)` is the best spatial filter that there is."""

    brain: Floats  # (channels, channels), T², as the sensors see it; the task sources are part of it
    interference: Floats  # (channels, channels): movement, mains and heart
    noise: Floats  # (channels, channels), diagonal
    cross: Floats  # (helmet channels + regions, channels): of the truth with the sensors
    truth: Floats  # (helmet channels + regions,): the truth's variances

    @property
    def measured(self) -> Floats:
        return self.brain + self.interference + self.noise


class LabRun:
    """The samples of one run. Its channels are those of `info`, less the trigger at the end."""

    def __init__(
        self,
        world: LabWorld,
        mounting: Mounting,
        sfreq: float,
        number: int,
        movement: float,
        evoked: float,
        mains: float,
        behaviour: Behaviour | None,
        cues: Cues | None,
    ) -> None:
        self._world, self._sfreq, self._evoked, self._mains = world, sfreq, evoked, mains
        self._count = 0
        self.info: SourceInfo = mounting.info(sfreq)
        self.rows: Ints = mounting.rows  # in the helmet
        participant, brain = world.participant, world.brain

        errors = np.array([_sensor_errors(world.seed, channel.sensor, channel.axis) for channel in mounting.channels])
        self.gains: Floats = 1 + _GAIN_ERROR * errors[:, 0]
        self.noise: Floats = mounting.noise * _NOISE_EXCESS * np.exp(_NOISE_SPREAD * errors[:, 1])  # T/√Hz
        tilts = np.c_[_DIRECTION_ERROR / np.sqrt(2) * errors[:, 2:], np.ones(len(errors))]
        self.orientations: Floats = unit(np.einsum("ck,ckd->cd", tilts, participant.helmet.frames[self.rows]))
        # (channels, dipoles): the lead field as these sensors have it, with their errors.
        self.gain: Floats = self.gains[:, None] * participant.gain_along(self.rows, self.orientations)
        self.patterns: Floats = self.gain @ world.sources  # (channels, task sources), T per A·m

        resting, alpha = _PERSON_BRAIN if behaviour else (1.0, 1.0)
        moments = np.c_[resting * brain.background, alpha * brain.alpha, world.sources]
        self._to_truth = np.concatenate([participant.gain @ moments, world.geometry.regions.weights @ moments]).T
        self._brain_to_sensors = (self.gain @ moments).T
        coils = participant.coils(self.rows, self.orientations)
        distant = distant_fields(coils.positions, coils.orientations)
        heart = current_fields(coils.positions - _HEART_PLACE, coils.orientations, world.heart_moments)
        heart *= behaviour is None  # a person has their own
        sway = np.hypot(movement, _DRIFT) * world.movement_fields
        self._room_to_sensors = np.concatenate([sway @ distant, world.mains_fields @ distant, heart]) * self.gains

        rngs = np.random.default_rng([world.seed, 2, number]).spawn(6)
        self._background = waveforms.Noise(rngs[0], brain.background.shape[1], waveforms.background_filter(sfreq))
        self._alpha = waveforms.Noise(rngs[1], 2, waveforms.rhythm_filter(world.alpha_frequency, sfreq))
        self._mu = waveforms.Noise(rngs[2], 2, waveforms.rhythm_filter(world.mu_frequency, sfreq))
        self._sway = waveforms.Noise(rngs[3], len(sway), waveforms.movement_filter(sfreq))
        self._hiss_rng = rngs[4]
        self._cue_seed = int(rngs[5].integers(2**32))
        self._clock_offset = rngs[5].uniform(0, 100)  # s; mains and heart do not wait for a run to start
        self._person = behaviour and Person(self._worn(), behaviour, world.seed, self._cue_seed, sfreq, cues)

    def _worn(self) -> Worn:
        participant = self._world.participant
        helmet, turn = participant.helmet, participant.to_head[:3, :3].T
        frames = np.concatenate([helmet.frames[self.rows, :2], self.orientations[:, None]], axis=1)
        positions = transform(participant.to_head, helmet.positions) - participant.centre
        return Worn(self.rows, frames @ turn, self.gains, positions, helmet.orientations @ turn)

    def next(self, samples: int) -> Block:
        times = (self._count + np.arange(samples)) / self._sfreq
        self._count += samples
        person = self._person
        task = person.task.at(times) if person else task_at(times, self._cue_seed)
        evoked = np.outer(task.response, np.full(len(self._world.brain.evoked), self._evoked))
        sources = np.c_[evoked, (person.behaviour.mu if person else MU) * self._mu.next(samples) * task.rhythm]
        brain = np.c_[self._background.next(samples), self._alpha.next(samples), sources]
        room = np.c_[self._sway.next(samples), self._mains_and_heart(times)]
        hiss = self._hiss_rng.standard_normal((samples, len(self.rows)), dtype="f4")
        seen = brain @ self._brain_to_sensors
        measured = seen + room @ self._room_to_sensors
        measured += hiss * (self.noise * np.sqrt(self._sfreq / 2))
        artefacts, body = person.next(times) if person else ({}, {})
        measured += sum(artefacts.values())
        return Block(measured, seen, task.triggers, brain @ self._to_truth, sources, artefacts, body)

    def with_dipole(self, block: Block, dipole: int, current: Floats) -> Block:
        """`block` with the `current` (samples,), in A·m, of one more cortical `dipole`: a spike, for example."""
        seen = np.outer(current, self.gain[:, dipole])
        known = np.r_[self._world.participant.gain[:, dipole], self._world.geometry.regions.weights[:, dipole]]
        truth = block.truth + np.outer(current, known)
        return replace(block, measured=block.measured + seen, brain=block.brain + seen, truth=truth)

    def _mains_and_heart(self, times: Floats) -> Floats:
        times = times + self._clock_offset
        mains = waveforms.mains_at(times, self._mains, self._sfreq)
        return np.c_[mains, waveforms.heartbeat_at(times, self._world.heart_rate)]

    def covariances(self, sos: Floats | None = None) -> Covariances:
        """The expected covariances after the filter `sos`, without drawing any samples."""
        if self._person:
            raise ValueError("A person's interference is not steady. Estimate covariances from the samples.")
        sos = np.array([[1.0, 0, 0, 1, 0, 0]]) if sos is None or not len(sos) else sos
        times = np.arange(round(8 * TRIAL * self._sfreq)) / self._sfreq
        task = task_at(times, self._cue_seed)
        regular = signal.sosfilt(sos, np.c_[task.response, self._mains_and_heart(times)], axis=0)[len(times) // 4 :]

        def power(noise: waveforms.Noise) -> float:
            return waveforms.noise_power(np.concatenate([noise.sos, sos]), self._sfreq)

        brain = self._world.brain
        evoked = np.full((len(brain.evoked),) * 2, self._evoked**2 * regular[:, 0].var())  # they act as one
        mu = MU**2 * power(self._mu) * np.mean(task.rhythm**2)
        resting = np.repeat([power(self._background), power(self._alpha)], [brain.background.shape[1], 2])
        sources = block_diag(np.diag(resting), evoked, mu * np.eye(2))
        room = block_diag(power(self._sway) * np.eye(len(self._world.movement_fields)), np.cov(regular[:, 1:].T))
        return Covariances(
            brain=self._brain_to_sensors.T @ sources @ self._brain_to_sensors,
            interference=self._room_to_sensors.T @ room @ self._room_to_sensors,
            noise=np.diag(self.noise**2 * self._sfreq / 2 * waveforms.noise_power(sos, self._sfreq)),
            cross=self._to_truth.T @ sources @ self._brain_to_sensors,
            truth=np.sum(self._to_truth * (sources @ self._to_truth), axis=0),
        )


def _sensor_errors(seed: int, sensor: str, axis: str) -> Floats:
    """Four standard normal numbers that belong to one axis of a sensor, in whichever slot it sits."""
    name = zlib.crc32(f"{sensor} {axis or 'z'}".encode())
    return np.random.default_rng([seed, 3, name]).standard_normal(4)

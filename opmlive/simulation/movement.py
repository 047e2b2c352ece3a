"""What sensors measure when the head that carries them moves through a room's remnant field."""

import numpy as np
from scipy import signal
from scipy.spatial.transform import Rotation

from opmlive.core.arrays import Floats, unit
from opmlive.simulation import waveforms
from opmlive.simulation.behaviour import Behaviour
from opmlive.simulation.room import distant_fields
from opmlive.simulation.schedule import ACTION, Cues, Recurring, draws, plateau
from opmlive.simulation.sensors import Worn

_REMNANT, _GRADIENT = 1e-9, 1e-9  # T at the neck, and T/m as the root mean square of the components
_NECK = np.array([0.0, -0.02, -0.11])  # m from the head's centre
_CROSS_AXIS = np.radians(3.3) / 1e-9  # radians by which a field along the laser turns the sensitive axis, per T
_TURN_EVERY, _TURN_LASTS = 20.0, (0.8, 2.5)  # s
_AXIS_WEIGHTS = np.array([0.7, 0.4, 1.0])  # people nod, tilt and shake their heads in about these proportions
_LIMB_LASTS = (3.0, 4.0)  # s
_LIMB_PEAK = 2.7  # a burst's peak over its root mean square
_LIMB_REPEATS = 0.4  # share of a burst's amplitude that is the same after every cue
# In a burst of limb movement, a sensor tilts in its slot by these shares of the head's angle. The cables swing
# together, and each sensor rattles alone. With these, order-2 HFC gains 14 dB.
_GIVE, _CABLES, _RATTLE = 0.2, 0.07, 0.002
_KNOCK = 40e-12  # T at the peak of a typical knock, on the sensors nearest to it
_KNOCK_REACH, _KNOCK_LASTS = 0.06, 0.5  # m, s


class Movement:
    """Sway, turns, limb movement and knocks. The sensors were zeroed before the first sample.

    `rng` decides the room and the participant's habits, and `seed` the course of one run.
    """

    def __init__(
        self, worn: Worn, behaviour: Behaviour, cues: Cues, rng: np.random.Generator, seed: int, sfreq: float
    ) -> None:
        self._worn, self._behaviour, self._cues, self._seed = worn, behaviour, cues, seed
        self._remnant = _REMNANT * unit(rng.standard_normal(3))
        gradient = rng.standard_normal((3, 3))
        gradient = gradient + gradient.T - 2 / 3 * np.trace(gradient) * np.eye(3)  # no curl, and no divergence
        self._gradient = _GRADIENT * gradient / np.sqrt(np.mean(gradient**2))
        offsets = worn.positions - _NECK
        self._along_axes = [distant_fields(offsets, worn.frames[:, axis]) for axis in range(3)]

        # A sensor that tilts in its slot sees the whole remnant field turn, since its zeroing coils tilt with it.
        per_tilt = np.cross(worn.frames[:, 2], self._remnant + offsets @ self._gradient)  # (channels, 3), T per radian
        tilts = rng.standard_normal((worn.helmet_size, 3, 5))[worn.rows] / np.sqrt([3, 3, 3, 2, 2])
        self._give = np.einsum("cd,cdk->kc", per_tilt, tilts * np.repeat([_GIVE, _CABLES], [3, 2]))
        self._rattle = _RATTLE * np.linalg.norm(per_tilt, axis=1)
        self._habit_frequencies, self._habit_phases = rng.uniform(0.4, 1.8, 5), rng.uniform(0, 2 * np.pi, 5)

        sway, limbs = np.random.default_rng([seed, 1]).spawn(2)
        self._sway = waveforms.Noise(sway, 3, waveforms.of_unit_variance(waveforms.movement_filter(sfreq), sfreq))
        self._limbs = waveforms.Noise(limbs, 5 + worn.helmet_size, _limb_filter(sfreq))
        self._turns = Recurring(seed, "turn", _TURN_EVERY, _TURN_LASTS[1], _TURN_EVERY - _TURN_LASTS[1])
        period = 60 / behaviour.knocks if behaviour.knocks else 0.0
        self._knocks = Recurring(seed, "knock", period, _KNOCK_LASTS, 0.9 * period) if period else None

    def next(self, times: Floats) -> tuple[Floats, Floats]:
        """The field (samples, channels) in T, and the head's rotation vector (samples, 3) in radians."""
        sway = np.radians(self._behaviour.sway) * unit(_AXIS_WEIGHTS) * self._sway.next(len(times))
        rotation, loose = sway + self._turns_at(times), 0.0
        if self._behaviour.limbs:
            angles = self._limb_angles(times)
            rotation += angles[:, :3]
            loose = angles[:, :5] @ self._give + angles[:, 5 + self._worn.rows] * self._rattle
        weights = self._change_of_field(rotation)
        along_laser, across, sensed = (weights @ fields for fields in self._along_axes)
        return sensed + _CROSS_AXIS * along_laser * across + loose, rotation

    def knocks_at(self, times: Floats) -> Floats:
        """(samples, channels), T: the helmet rings as a whole, and the sensors near the knock each in its own way."""
        worn, field = self._worn, np.zeros((len(times), len(self._worn.rows)))
        for knock in self._knocks.within(times) if self._knocks else ():
            strength, pitch, decay, *place = knock.draws[:6]
            direction = unit(np.array(place) - [0.5, 0.5, 0.0])
            nearness = np.exp(-np.sum((worn.positions - 0.11 * direction) ** 2, axis=1) / (2 * _KNOCK_REACH**2))
            own = 2 * draws(self._seed, "knocked", knock.number, worn.helmet_size)[worn.rows] - 1
            pattern = nearness * own + 0.3 * worn.frames[:, 2] @ np.cross(direction, self._remnant / _REMNANT)
            ringing = np.sin(2 * np.pi * (12 + 25 * pitch) * knock.since) * np.exp(-knock.since / (0.02 + 0.04 * decay))
            field[knock.samples] += _KNOCK * (0.5 + strength) * np.outer(ringing, pattern)
        return field

    def _turns_at(self, times: Floats) -> Floats:
        rotation, angle = np.zeros((len(times), 3)), np.radians(self._behaviour.turns)
        for turn in self._turns.within(times):
            size, lasts = 0.6 + 0.8 * turn.draws[0], np.interp(turn.draws[1], (0, 1), _TURN_LASTS)
            axis = unit((turn.draws[2:5] - 0.5) * _AXIS_WEIGHTS)
            rotation[turn.samples] += size * angle * np.outer(plateau(turn.since, 0, lasts, lasts / 3), axis)
        for cue in self._cues.within(times):
            if cue.draws[0] < self._behaviour.head_follows_cue:
                rotation[cue.samples, 2] -= self._cues.side(cue.number) * angle * plateau(cue.since, *ACTION, ramp=0.7)
        return rotation

    def _limb_angles(self, times: Floats) -> Floats:
        """Radians (samples, 5 + helmet channels): of the head, of the cables' swing, and of each sensor's rattle."""
        noise = self._limbs.next(len(times))
        angles = np.zeros_like(noise)
        typical = self._behaviour.limbs / _LIMB_PEAK / (_REMNANT * np.sqrt(2 / 3))
        for cue in self._cues.within(times):
            size, lasts = 0.65 + 0.7 * cue.draws[1], np.interp(cue.draws[2], (0, 1), _LIMB_LASTS)
            habit = np.sqrt(2) * np.sin(2 * np.pi * np.outer(cue.since, self._habit_frequencies) + self._habit_phases)
            burst = noise[cue.samples].copy()
            burst[:, :5] = np.sqrt(1 - _LIMB_REPEATS**2) * burst[:, :5] + _LIMB_REPEATS * habit
            angles[cue.samples] += typical * size * plateau(cue.since, 0.2, 0.2 + lasts, ramp=0.5)[:, None] * burst
        return angles

    def _change_of_field(self, rotation: Floats) -> Floats:
        """(samples, 8): the room's field in the turned head's frame less that at rest, as `distant_fields` weights."""
        turned = Rotation.from_rotvec(rotation).as_matrix()
        gradient = turned.transpose(0, 2, 1) @ self._gradient @ turned - self._gradient
        xy, xz, yz, xx, zz = gradient[:, (0, 0, 1, 0, 2), (1, 2, 2, 0, 2)].T
        return np.c_[self._remnant @ turned - self._remnant, xy, xz, yz, xx, -zz]


def _limb_filter(sfreq: float) -> Floats:
    """Unit variance, with densities at 1.3, 3, 5 and 10 Hz in about the proportions 23, 8, 2 and 0.4."""
    parts = ((1, 0.2, "highpass"), (2, 1.7, "lowpass"), (1, 7.0, "lowpass"))
    sos = np.concatenate([signal.butter(order, edge, kind, fs=sfreq, output="sos") for order, edge, kind in parts])
    return waveforms.of_unit_variance(sos, sfreq)

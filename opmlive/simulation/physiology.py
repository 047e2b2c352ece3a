"""The fields of a simulated participant's eyes, jaw and heart. Places are in m from the centre of the head.

In each class `rng` decides the anatomy, and `seed` the course of one run.
"""

import numpy as np
from scipy import signal
from scipy.spatial.transform import Rotation

from opmlive.core.arrays import Floats, unit
from opmlive.simulation import waveforms
from opmlive.simulation.behaviour import Behaviour
from opmlive.simulation.room import current_fields
from opmlive.simulation.schedule import ACTION, Cues, Recurring, draws, plateau
from opmlive.simulation.sensors import Worn
from opmlive.simulation.task import bump

_EYES = np.array([[-0.032, 0.065, -0.045], [0.032, 0.065, -0.045]])
_BLINK_EVERY, _BLINK_LASTS = 4.0, (0.2, 0.4)  # s
_FIXATION, _SACCADE = 1.2, 0.05  # s
_LOOK = 3.0  # a look at the cued hand, in standard deviations of the gaze
_JAW = np.array([0.066, 0.015, -0.04])  # the right side's muscles
_JAW_SPREAD = np.array([0.002, 0.012, 0.012])  # standard deviations of their dipoles' places
_JAW_DIPOLES = 6  # on each side
_CLENCH_EVERY, _CLENCH_LASTS = 30.0, (0.5, 2.0)  # s
_HEART = np.array([-0.03, 0.04, -0.33])
_BREATH = 0.24  # Hz
# P, Q, R, S and T: latency and width in s, and the dipole's moment to the right, the front and the top.
_WAVES = np.array(
    [
        [0.080, 0.022, -0.06, 0.02, -0.09],
        [0.215, 0.008, 0.12, 0.16, 0.05],
        [0.240, 0.010, -0.72, -0.12, -0.68],
        [0.266, 0.010, 0.16, -0.34, 0.16],
        [0.470, 0.055, -0.13, 0.09, -0.10],
        [0.520, 0.030, -0.09, 0.09, -0.05],  # the T wave falls faster than it rises
    ]
)


def _fields(worn: Worn, places: Floats, moments: Floats) -> tuple[Floats, Floats]:
    """Current dipoles' fields (dipoles, channels) on the sensors, and on the whole helmet."""

    def on(positions: Floats, orientations: Floats) -> Floats:
        pairs = zip(places, moments, strict=True)
        return np.array([current_fields(positions - place, orientations, moment) for place, moment in pairs])

    return on(worn.positions, worn.frames[:, 2]), on(worn.helmet_positions, worn.helmet_orientations)


class Eyes:
    """Blinks, in which the lids close and the eyes roll a little later, and saccades between fixations."""

    def __init__(self, worn: Worn, behaviour: Behaviour, cues: Cues, rng: np.random.Generator, seed: int) -> None:
        self._behaviour, self._cues, self._seed = behaviour, cues, seed
        places = _EYES + 0.004 * rng.standard_normal((2, 3))
        patterns = []
        for direction in ([0, 0.4, 1], [0, 1, -0.3], [1, 0, 0], [0, 0, 1]):  # lids, roll, gaze to the right and up
            on_sensors, on_helmet = _fields(worn, places, direction + 0.2 * rng.standard_normal((2, 3)))
            patterns.append(on_sensors.sum(axis=0) / np.abs(on_helmet.sum(axis=0)).max())
        sizes = [behaviour.blinks, 0.2 * behaviour.blinks, behaviour.gaze, 0.6 * behaviour.gaze]
        self._patterns = np.array(sizes)[:, None] * patterns
        self._blinks = Recurring(seed, "blink", _BLINK_EVERY, 0.5, _BLINK_EVERY - 0.4)
        self._saccades = Recurring(seed, "saccade", _FIXATION, 2 * _FIXATION, _FIXATION - 0.2)

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """The field (samples, channels) in T, and a vertical and a horizontal EOG (samples, 2) in V."""
        courses = np.zeros((len(times), 4))
        for blink in self._blinks.within(times):
            courses[blink.samples, :2] += _blink(blink.since, blink.draws)
        for saccade in self._saccades.within(times):  # each fixation fades as the next one comes
            lasts = self._saccades.onset(saccade.number + 1) - self._saccades.onset(saccade.number)
            target = np.sqrt(12) * (saccade.draws[:2] - 0.5)
            courses[saccade.samples, 2:] += np.outer(plateau(saccade.since, 0, lasts + _SACCADE, _SACCADE), target)
        for cue in self._cues.within(times):
            own, side = draws(self._seed, "look", cue.number), self._cues.side(cue.number)
            if own[2] < self._behaviour.eyes_follow_cue:  # there and back, twice; and a blink for the left hand
                for start in (0.4 + 0.4 * own[3], 1.5 + 0.4 * own[4]):
                    courses[cue.samples, 2] += side * _LOOK * plateau(cue.since, start, start + 0.6, _SACCADE)
                if side < 0:
                    courses[cue.samples, :2] += _blink(cue.since - 0.7 - 1.3 * own[5], own)
        blinks, gaze = self._behaviour.blinks, self._behaviour.gaze
        eog = 1e8 * np.c_[blinks * courses[:, 0] + 0.6 * gaze * courses[:, 3], gaze * courses[:, 2]]
        return courses @ self._patterns, eog


def _blink(since: Floats, own: Floats) -> Floats:
    """(samples, 2): lids, which close twice as fast as they open, and roll."""
    phase = (since[:, None] - [0.0, 0.04]) / np.interp(own[0], (0, 1), _BLINK_LASTS)
    return (0.7 + 0.6 * own[1]) * np.sin(np.pi * np.interp(phase, (0, 1 / 3, 1), (0, 0.5, 1))) ** 2


class Jaw:
    """Twelve dipoles by the ears, each with noise of its own above 30 Hz."""

    def __init__(
        self, worn: Worn, behaviour: Behaviour, cues: Cues, rng: np.random.Generator, seed: int, sfreq: float
    ) -> None:
        self._behaviour, self._cues, self._seed = behaviour, cues, seed
        self._sides = np.repeat([-1, 1], _JAW_DIPOLES)
        places = _JAW + _JAW_SPREAD * rng.standard_normal((len(self._sides), 3))
        places[:, 0] *= self._sides
        on_sensors, on_helmet = _fields(worn, places, unit([0, 0.3, 1] + 0.5 * rng.standard_normal(places.shape)))
        self._patterns = behaviour.jaw * on_sensors / np.linalg.norm(on_helmet, axis=0).max()
        sos = signal.butter(2, (30, min(150, 0.45 * sfreq)), "bandpass", fs=sfreq, output="sos")
        noise_rng = np.random.default_rng([seed, 2])
        self._noise = waveforms.Noise(noise_rng, len(places), waveforms.of_unit_variance(sos, sfreq))
        self._clenches = Recurring(seed, "clench", _CLENCH_EVERY, _CLENCH_LASTS[1], _CLENCH_EVERY - _CLENCH_LASTS[1])

    def next(self, times: Floats) -> Floats:
        """(samples, channels), T"""
        effort = np.zeros((len(times), len(self._sides)))
        for clench in self._clenches.within(times):
            lasts = np.interp(clench.draws[0], (0, 1), _CLENCH_LASTS)
            effort[clench.samples] += (0.7 + 0.6 * clench.draws[1]) * plateau(clench.since, 0, lasts, 0.1)[:, None]
        for cue in self._cues.within(times):
            own = draws(self._seed, "cued clench", cue.number)
            if own[0] < self._behaviour.jaw_follows_cue:
                shares = np.where(self._sides == self._cues.side(cue.number), 0.7 + 0.6 * own[1], 0.2)
                effort[cue.samples] += np.outer(plateau(cue.since, *ACTION, ramp=0.2), shares)
        return (effort * self._noise.next(len(times))) @ self._patterns


class Heart:
    """A dipole that loops through the waves of a beat. Breathing sways its rate and size; the head turns above it."""

    def __init__(self, worn: Worn, behaviour: Behaviour, rng: np.random.Generator, seed: int) -> None:
        moments = Rotation.from_rotvec(0.3 * rng.standard_normal(3)).apply(_WAVES[:, 2:])
        places = _HEART + 0.02 * rng.standard_normal(3) + 0.01 * rng.standard_normal(moments.shape)
        on_sensors, on_helmet = _fields(worn, places, moments)
        scale = behaviour.heart / np.abs(on_helmet[2]).max()
        self._patterns = scale * on_sensors
        turns = Rotation.from_rotvec(-0.01 * np.eye(3))
        turned = np.array([_fields(worn, turns[i].apply(places), turns[i].apply(moments))[0] for i in range(3)])
        self._per_radian = (scale * (turned - on_sensors) / 0.01).reshape(-1, len(worn.rows))
        period = rng.uniform(0.8, 1.0)
        self._beats = Recurring(seed, "beat", period, 0.8, 0.04, offset=period * draws(seed, "first beat", 0)[0])

    def at(self, times: Floats, rotation: Floats) -> tuple[Floats, Floats]:
        """The field (samples, channels) in T, and an ECG (samples,) in V. `rotation` is the head's, in radians."""
        breath = np.sin(2 * np.pi * _BREATH * times)
        waves = np.zeros((len(times), len(_WAVES)))
        for beat in self._beats.within(times + 0.04 * breath + 0.3 * np.sin(2 * np.pi * 0.017 * times)):
            waves[beat.samples] += bump(beat.since[:, None], _WAVES[:, 0], _WAVES[:, 1])
        waves *= 1 + 0.06 * breath[:, None]
        turning = (rotation[:, :, None] * waves[:, None]).reshape(len(times), len(self._per_radian))
        return waves @ self._patterns + turning @ self._per_radian, 1e-3 * waves @ _WAVES[:, 2:] @ [-0.6, 0.0, -0.8]

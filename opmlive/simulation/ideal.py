"""A participant, a room and some sensors, all made up and all known."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from opmlive.core.arrays import Floats, Ints
from opmlive.operators.filters import BlockFilter
from opmlive.session.setup import Setup

TONE, LEFT_HAND, RIGHT_HAND = 1, 2, 3  # trigger codes
TRIAL = 3.0  # s from one hand cue to the next
_TONE_EVERY = 0.75
_PULSE = 0.01
_EVOKED, _RHYTHM = 40e-9, 25e-9  # A·m: the M100's peak, and the resting mu rhythm's root mean square
_PATCH_WIDTH = 0.006
# Auditory left and right, then motor left and right: the atlas label, and the place in an adult head.
_SOURCES = [
    ("transversetemporal-lh", (-0.048, 0.010, 0.048)),
    ("transversetemporal-rh", (0.048, 0.012, 0.048)),
    ("precentral-lh", (-0.037, 0.014, 0.096)),
    ("precentral-rh", (0.037, 0.016, 0.096)),
]


@dataclass(frozen=True)
class Block:
    measured: Floats  # (samples, measured channels): brain, room and sensor noise
    triggers: Floats  # (samples,)
    truth: Floats  # (samples, helmet channels + regions): the brain's field and the regions' currents


class _Noise:
    """Independent Gaussian processes of unit variance with one spectrum."""

    def __init__(self, rng: np.random.Generator, count: int, sos: Floats) -> None:
        self._rng, self._filter = rng, BlockFilter(sos)
        impulse = signal.sosfilt(sos, signal.unit_impulse(2**17))
        self._scale = 1 / np.linalg.norm(impulse)
        self._state: Floats = np.zeros((self._filter.order, count))

    def next(self, samples: int) -> Floats:
        white = self._rng.standard_normal((samples, self._state.shape[1]))
        coloured, self._state = self._filter.run(white, self._state)
        return coloured * self._scale


def patch(setup: Setup, label: str, near: tuple[float, float, float]) -> Floats:
    """Dipole moments of a patch of cortex whose net moment is 1 A·m."""
    head = setup.geometry.head
    within = setup.geometry.labels.get(label, np.ones(len(head.positions), dtype=bool))
    distances = np.linalg.norm(head.positions - np.array(near) * head.scale, axis=1)
    nearest = np.argsort(np.where(within, distances, np.inf))[: min(12, within.sum())]
    centre = nearest[np.linalg.norm(setup.priors.gain[:, nearest], axis=0).argmax()]  # one that MEG can see
    falloff = np.exp(-(np.linalg.norm(head.positions - head.positions[centre], axis=1) ** 2) / (2 * _PATCH_WIDTH**2))
    moments = within * falloff * np.maximum(head.normals @ head.normals[centre], 0)
    return moments / np.linalg.norm(moments @ head.normals)


class Simulation:
    """The same seed gives the same brain and room, whichever channels are measured."""

    def __init__(
        self, setup: Setup, rows: Ints, noise: Floats, sfreq: float, seed: int, room: tuple[float, float, float]
    ) -> None:
        """`noise` is each measured channel's density; `room` is interference (T), gradient (T/m), mains (Hz)."""
        self._rows, self._sfreq, self._seed, self._count = rows, sfreq, seed, 0
        self._interference, self._gradient, self._mains = room
        self._sensor_noise = (noise * np.sqrt(sfreq / 2)).astype("f4")
        brain, rhythm, drift, self._rng = np.random.default_rng(seed).spawn(4)

        # The background is independent on every dipole. Its joint covariance over channels and regions has far
        # fewer strong components than there are dipoles, so only those are drawn.
        outputs = np.concatenate([setup.priors.gain, setup.geometry.regions.weights])
        sizes = np.linalg.norm(outputs, axis=1, keepdims=True) + 1e-300
        powers, vectors = np.linalg.eigh((outputs / sizes) @ (outputs / sizes).T)
        strong = powers > 1e-4 * powers.mean()
        deviation = np.sqrt(np.trace(setup.priors.sources.channels) / np.vdot(setup.priors.gain, setup.priors.gain))
        background = deviation * sizes * vectors[:, strong] * np.sqrt(powers[strong])
        patches = outputs @ np.array([patch(setup, *source) for source in _SOURCES]).T
        self._mixing = np.c_[background, patches].T.astype("f4")

        def butter(order: int, edges: object, kind: str) -> Floats:
            return signal.butter(order, edges, kind, fs=sfreq, output="sos")

        self._background = _Noise(brain, int(strong.sum()), butter(2, (2, 25), "bandpass"))
        self._rhythm = _Noise(rhythm, 2, butter(2, (9, 12), "bandpass"))
        self._drift = _Noise(drift, 8, butter(2, 1.5, "lowpass"))
        self._room = _room_fields(setup.geometry.helmet.positions[rows], setup.geometry.helmet.orientations[rows])

    def next(self, samples: int) -> Block:
        time = (self._count + np.arange(samples)) / self._sfreq
        self._count += samples
        trials, in_trial = np.divmod(time + 1e-9, TRIAL)
        numbers, which = np.unique(trials.astype(int), return_inverse=True)
        left = np.array([np.random.default_rng([self._seed, n]).random() < 0.5 for n in numbers])[which]
        since_tone = (time + 1e-9 + _TONE_EVERY / 2) % _TONE_EVERY
        since_tone[time + 1e-9 < _TONE_EVERY / 2] = _TONE_EVERY

        def bump(latency: float, width: float) -> Floats:
            return np.exp(-(((since_tone - latency) / width) ** 2) / 2)

        evoked = _EVOKED * (bump(0.1, 0.018) - 0.3 * bump(0.05, 0.008) - 0.5 * bump(0.19, 0.03))
        # Moving a hand damps the rhythm on the other side, from 0.2 s to 2 s after the cue.
        damping = 0.75 * np.clip(np.minimum(in_trial - 0.2, 2.2 - in_trial) / 0.2, 0, 1)
        rhythm = _RHYTHM * self._rhythm.next(samples) * (1 - damping[:, None] * np.c_[~left, left])
        sources = np.c_[self._background.next(samples), 0.8 * evoked, evoked, rhythm]
        truth = sources.astype("f4") @ self._mixing

        room = self._drift.next(samples) * np.repeat([self._interference, self._gradient], [3, 5])
        room[:, :3] += np.outer(np.sin(2 * np.pi * self._mains * time), [0.15, -0.1, 0.2]) * self._interference
        hiss = self._rng.standard_normal((samples, len(self._rows)), dtype="f4") * self._sensor_noise
        cues = np.where(left, LEFT_HAND, RIGHT_HAND) * (in_trial < _PULSE)
        measured = truth[:, self._rows] + room.astype("f4") @ self._room + hiss
        return Block(measured, cues + TONE * (since_tone < _PULSE), truth)


def _room_fields(positions: Floats, orientations: Floats) -> Floats:
    """(8, channels): three homogeneous fields of 1 T, and five gradients of 1 T/m without curl or divergence."""
    (x, y, z), (a, b, c) = (positions - positions.mean(axis=0)).T, orientations.T
    return np.array([a, b, c, a * y + b * x, a * z + c * x, b * z + c * y, a * x - b * y, b * y - c * z], dtype="f4")

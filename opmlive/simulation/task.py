"""The task that every simulated participant does: hear tones, and move the hand that a cue names."""

from dataclasses import dataclass, field

import numpy as np

from opmlive.core.arrays import Floats

TONE, LEFT_HAND, RIGHT_HAND = 1, 2, 3  # trigger codes
TRIAL = 3.0  # s from one hand cue to the next
TONE_EVERY = 0.75  # s
PULSE = 0.01  # s that a trigger lasts
_PATCH_WIDTH = 0.006  # m

# Atlas labels, left then right, and their places in an adult head for anatomies that have no atlas.
AUDITORY = {"transversetemporal-lh": (-0.048, 0.010, 0.048), "transversetemporal-rh": (0.048, 0.012, 0.048)}
MOTOR = {"precentral-lh": (-0.037, 0.014, 0.096), "precentral-rh": (0.037, 0.016, 0.096)}


@dataclass(frozen=True)
class Block:
    measured: Floats  # (samples, measured channels), T: brain, room and sensor noise
    brain: Floats  # (samples, measured channels), T: the brain's part of that
    triggers: Floats  # (samples,)
    truth: Floats  # (samples, helmet channels + regions): the brain's field in T, and the regions' currents in A·m
    sources: Floats  # (samples, task sources), A·m: the evoked sources, then the left and the right mu rhythm
    # With a person: what "movement", "eyes", "jaw", "heart" and "knocks" add to `measured`, each of its shape.
    artefacts: dict[str, Floats] = field(default_factory=dict)
    # With a person: the head's "rotation" (samples, 3) in radians, "eog" (samples, 2) and "ecg" (samples,) in V.
    body: dict[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True)
class Task:
    """What the task does at some times."""

    triggers: Floats  # (samples,)
    response: Floats  # (samples,): the evoked waveform, whose peak at 100 ms is about 1
    rhythm: Floats  # (samples, 2): the share of the left and the right hemisphere's mu rhythm that remains


def task_at(times: Floats, seed: int) -> Task:
    """`times` are in s from the start. `seed` orders the hand cues."""
    times = times + 1e-9  # so that rounding puts no onset a sample late
    trials, in_trial = np.divmod(times, TRIAL)
    numbers, which = np.unique(trials.astype(int), return_inverse=True)
    left = np.array([np.random.default_rng([seed, number]).random() < 0.5 for number in numbers])[which]
    since_tone = (times + TONE_EVERY / 2) % TONE_EVERY
    since_tone[times < TONE_EVERY / 2] = TONE_EVERY

    response = evoked_response(since_tone)
    # Moving a hand damps the rhythm on the other side, from 0.2 s to 2 s after the cue.
    damping = 0.75 * np.clip(np.minimum(in_trial - 0.2, 2.2 - in_trial) / 0.2, 0, 1)
    cues = np.where(left, LEFT_HAND, RIGHT_HAND) * (in_trial < PULSE)
    return Task(cues + TONE * (since_tone < PULSE), response, 1 - damping[:, None] * np.c_[~left, left])


def evoked_response(since: Floats) -> Floats:
    """The waveform at `since` s after a tone."""
    return bump(since, 0.1, 0.018) - 0.3 * bump(since, 0.05, 0.008) - 0.5 * bump(since, 0.19, 0.03)


def spike(since: Floats, duration: float = 0.03) -> Floats:
    """An interictal spike with a peak of 1 at `since` = 0 s, `duration` s wide at its base, and its slow wave."""
    return bump(since, 0.0, duration / 4) - 0.25 * bump(since, 4 * duration, 1.3 * duration)


def bump(times: Floats, latency: float | Floats, width: float | Floats) -> Floats:
    return np.exp(-(((times - latency) / width) ** 2) / 2)


def patch(positions: Floats, normals: Floats, within: np.ndarray, centre: int) -> Floats:
    """Moments (dipoles,) of a patch of cortex around dipole `centre`, whose net moment is 1 A·m."""
    distances = np.linalg.norm(positions - positions[centre], axis=1)
    falloff = np.exp(-(distances**2) / (2 * _PATCH_WIDTH**2))
    moments = within * falloff * np.maximum(normals @ normals[centre], 0)
    return moments / np.linalg.norm(moments @ normals)

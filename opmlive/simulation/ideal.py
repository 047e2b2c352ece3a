"""A world that grants the chain all it assumes: its lead field, perfect sensors, and interference that HFC spans."""

import numpy as np
from scipy import signal

from opmlive.core.arrays import Floats
from opmlive.geometry.geometry import Geometry
from opmlive.operators.filters import BlockFilter
from opmlive.simulation.room import distant_fields
from opmlive.simulation.sensors import Mounting
from opmlive.simulation.task import AUDITORY, MOTOR, Block, patch, task_at

_BACKGROUND = 1e-7  # A·m, root sum of squares of all resting dipoles
_EVOKED, _RHYTHM = 40e-9, 25e-9  # A·m: the M100's peak, and the resting mu rhythm's root mean square


class _GaussianProcesses:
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


def task_patches(geometry: Geometry) -> Floats:
    """Moments (dipoles, 4) of the auditory sources, left and right, then the motor ones. Each has 1 A·m in all."""
    head = geometry.head
    patches = []
    for label, place in (AUDITORY | MOTOR).items():
        within = geometry.labels.get(label, np.ones(len(head.positions), dtype=bool))
        distances = np.linalg.norm(head.positions - np.array(place) * head.scale, axis=1)
        nearest = np.argsort(np.where(within, distances, np.inf))[: min(12, within.sum())]
        visibility = np.linalg.norm(head.gain[:, nearest].astype(float), axis=0)
        patches.append(patch(head.positions, head.normals, within, nearest[visibility.argmax()]))
    return np.array(patches).T


class IdealRun:
    """The same seed gives the same brain and room, whichever channels are measured."""

    def __init__(
        self,
        geometry: Geometry,
        mounting: Mounting,
        sfreq: float,
        seed: int,
        *,
        interference: float,
        gradient: float,
        mains: float,
    ) -> None:
        """`interference` is in T, `gradient` in T/m and `mains` in Hz."""
        self._rows, self._sfreq, self._seed, self._count = mounting.rows, sfreq, seed, 0
        self._interference, self._gradient, self._mains = interference, gradient, mains
        self.noise = mounting.noise  # T/√Hz
        self._sensor_noise = (self.noise * np.sqrt(sfreq / 2)).astype("f4")
        brain, rhythm, drift, self._rng = np.random.default_rng(seed).spawn(4)

        # The background is independent on every dipole. Its joint covariance over channels and regions has far
        # fewer strong components than there are dipoles, so only those are drawn.
        outputs = np.concatenate([geometry.head.gain.astype(float), geometry.regions.weights])
        sizes = np.linalg.norm(outputs, axis=1, keepdims=True) + 1e-300
        powers, vectors = np.linalg.eigh((outputs / sizes) @ (outputs / sizes).T)
        strong = powers > 1e-4 * powers.mean()
        deviation = _BACKGROUND / np.sqrt(outputs.shape[1])
        background = deviation * sizes * vectors[:, strong] * np.sqrt(powers[strong])
        self._mixing = np.c_[background, outputs @ task_patches(geometry)].T.astype("f4")

        def butter(edges: object, kind: str) -> Floats:
            return signal.butter(2, edges, kind, fs=sfreq, output="sos")

        self._background = _GaussianProcesses(brain, int(strong.sum()), butter((2, 25), "bandpass"))
        self._rhythm = _GaussianProcesses(rhythm, 2, butter((9, 12), "bandpass"))
        self._drift = _GaussianProcesses(drift, 8, butter(1.5, "lowpass"))
        positions = geometry.helmet.positions[self._rows]
        orientations = geometry.helmet.orientations[self._rows]
        self._room = distant_fields(positions - positions.mean(axis=0), orientations).astype("f4")

    def next(self, samples: int) -> Block:
        times = (self._count + np.arange(samples)) / self._sfreq
        self._count += samples
        task = task_at(times, self._seed)
        evoked = _EVOKED * task.response
        sources = np.c_[0.8 * evoked, evoked, _RHYTHM * self._rhythm.next(samples) * task.rhythm]
        truth = np.c_[self._background.next(samples), sources].astype("f4") @ self._mixing

        room = self._drift.next(samples) * np.repeat([self._interference, self._gradient], [3, 5])
        room[:, :3] += np.outer(np.sin(2 * np.pi * self._mains * times), [0.15, -0.1, 0.2]) * self._interference
        hiss = self._rng.standard_normal((samples, len(self._rows)), dtype="f4") * self._sensor_noise
        measured = truth[:, self._rows] + room.astype("f4") @ self._room + hiss
        return Block(measured, truth[:, self._rows], task.triggers, truth, sources)

"""The field pattern of each head coil, from samples in which the coils are driven together or in turn."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.core.errors import OpmliveError

_SHORTEST_BLOCK = 0.25  # s: short enough for coils that take turns of a second
_LONGEST_BLOCK = 4.0  # s: over this, a driver whose clock is 100 ppm off drifts by a tenth of a cycle at 250 Hz
_FEWEST_CYCLES = 6  # in a block, so that a line stands clear of the slow drift
_HIGHEST = 0.48  # of the sampling rate, so that a line stands clear of its alias
_DRIFT_DEGREE = 3  # of the polynomial that is fitted with the lines
_MAINS = (50.0, 60.0)  # Hz: fitted with the lines too
_NEIGHBOURS = 10  # free frequency bins beside a line, which tell its noise
_DETECTED = 30.0  # a line's power over the noise on its best channel; noise reaches it once in 10,000 times
_SAME_COIL = 0.05  # of a pattern's size: how much it may change beyond noise, and still be the same coil's


@dataclass(frozen=True, eq=False)
class CoilPattern:
    """The amplitude of one coil's field on each channel. Its overall sign is arbitrary."""

    frequency: float  # Hz
    field: Floats  # (channels,), T
    noise: Floats  # (channels, channels), T²: the covariance of its error


def check_rate(frequencies: Sequence[float], sfreq: float) -> None:
    if max(frequencies) >= _HIGHEST * sfreq:
        raise OpmliveError(
            f"coils.frequencies: {max(frequencies):g} Hz is too high for the source's rate of {sfreq:g} Hz. "
            f"Stay under {_HIGHEST * sfreq:g} Hz."
        )


def shortest_block(frequencies: Sequence[float]) -> float:
    """The seconds in which the lines can be told from each other and from drift."""
    distinct = np.unique(frequencies).astype(float)
    return float(max(_SHORTEST_BLOCK, _FEWEST_CYCLES / distinct[0], 2 / np.diff(distinct).min(initial=np.inf)))


def steady_patterns(
    samples: Floats, sfreq: float, frequencies: Sequence[float], orientations: Floats
) -> list[CoilPattern]:
    """As `find_patterns`, for coils that are on throughout, each at its own frequency."""
    lines = _Lines(samples, sfreq, tuple(frequencies), orientations)
    found = (lines.pattern(line, [(0, len(samples))]) for line in range(len(frequencies)))
    return [pattern for pattern in found if pattern]


def find_patterns(
    samples: Floats, sfreq: float, frequencies: Sequence[float], orientations: Floats
) -> list[CoilPattern]:
    """Find when each coil was on, and its field then.

    Parameters
    ----------
    samples : array, shape (samples, channels)
        Unfiltered, in T, and at least `shortest_block` long.
    sfreq : float
        In Hz.
    frequencies : sequence of float
        Of each coil, in Hz. Coils that share one take turns.
    orientations : array, shape (channels, 3)
        The channels' directions, which tell the room's homogeneous field from the rest.

    Returns
    -------
    patterns : list of CoilPattern
        Of the coils that can be seen, in the order of their frequencies and turns.
    """
    coils_at = Counter(frequencies)
    lines = _Lines(samples, sfreq, tuple(coils_at), orientations)
    length = min(round(shortest_block(frequencies) * sfreq), len(samples))
    starts = np.arange(0, len(samples) - length + 1, length // 2)
    blocks = [lines.amplitudes(start, start + length) for start in starts.tolist()]
    parts, beside = (np.array(each) @ lines.without_room for each in zip(*blocks, strict=True))
    patterns = []
    for line, coils in enumerate(coils_at.values()):
        groups = sorted(_alike(parts[:, line], beside[:, line]), key=len, reverse=True)[:coils]
        turns = [_spans(group, starts, length) for group in sorted(groups)]
        if coils == 1 and not any(turns):  # too weak to be seen in one block
            turns = [[(0, len(samples))]]
        patterns += [lines.pattern(line, spans) for spans in turns if spans]
    return [pattern for pattern in patterns if pattern]


def without_lines(samples: Floats, sfreq: float, frequencies: Sequence[float]) -> Floats:
    """A few seconds of samples (n, channels) less the lines of coils that stay on, with no ringing at either end."""
    if not frequencies:
        return samples
    blocks = np.array_split(samples.astype(float), max(round(len(samples) / sfreq / _LONGEST_BLOCK), 1))
    for block in blocks:
        ramp, phases = np.linspace(-1, 1, len(block)), 2 * np.pi * np.outer(np.arange(len(block)), frequencies) / sfreq
        waves = np.c_[np.cos(phases), np.sin(phases)]
        waves = np.c_[waves, waves * ramp[:, None]]  # the driver's clock is not the sensors'
        steps = np.nan_to_num(np.diff(block, axis=0), posinf=0, neginf=0)  # in which the room's drift is small
        block -= waves @ np.linalg.lstsq(np.diff(waves, axis=0), steps)[0]
    return np.concatenate(blocks)


class _Lines:
    """Sinusoids in stretches of some samples."""

    def __init__(self, samples: Floats, sfreq: float, frequencies: tuple[float, ...], orientations: Floats) -> None:
        self._samples, self._sfreq, self._frequencies = samples, sfreq, frequencies
        self.without_room = np.eye(len(orientations)) - orientations @ np.linalg.pinv(orientations)

    def amplitudes(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """Of each line's cosine and sine, (lines, 2, channels), and of those beside it, (lines, draws, channels)."""
        weights = _estimator(self._frequencies, self._sfreq, int(stop - start))
        block = self._samples[start:stop].astype(float)
        both = (weights @ (block - block[0])).reshape(len(self._frequencies), -1, block.shape[1])
        return both[:, :2], both[:, 2:]

    def pattern(self, line: int, spans: list[tuple[int, int]]) -> CoilPattern | None:
        """The mean over some spans of samples, in each of which the line has a phase of its own."""
        fields, draws, lengths = [], [], []
        for start, stop in spans:
            count = int(np.ceil((stop - start) / (_LONGEST_BLOCK * self._sfreq)))
            length = (stop - start) // count
            for first in range(start, start + count * length, length):
                parts, beside = (each[line] for each in self.amplitudes(first, first + length))
                fields.append(np.linalg.svd(parts @ self.without_room, full_matrices=False)[0][:, 0] @ parts)
                draws.append(beside)
                lengths.append(length)
        shares = np.array(lengths) / sum(lengths)
        local = np.array(fields) @ self.without_room
        field = (shares * np.sign(local @ local[shares.argmax()])) @ fields
        beside = np.concatenate(shares[:, None, None] * draws) / np.sqrt(len(draws[0]))
        # Few draws show the strong patterns of room and brain, but miss many directions. So each channel gets more.
        rest = beside @ self.without_room
        variances = (rest**2).sum(axis=0) / np.maximum(np.diag(self.without_room), 0.2)
        variances = (variances + np.median(variances)) / 2 + 1e-34
        if ((field @ self.without_room) ** 2 / variances).max() < _DETECTED:
            return None
        return CoilPattern(self._frequencies[line], field, beside.T @ beside + np.diag(variances))


@lru_cache(maxsize=4)
def _estimator(frequencies: tuple[float, ...], sfreq: float, samples: int) -> Floats:
    """Rows that give the cosine and sine of each line, and then of its neighbours: least squares in a Hann window."""
    resolution, phases = sfreq / samples, 2 * np.pi * np.arange(samples) / sfreq
    window = np.hanning(samples + 2)[1:-1]

    def sinusoids(at: Sequence[float] | Floats) -> Floats:
        return np.stack([np.cos(np.outer(at, phases)), np.sin(np.outer(at, phases))], axis=1).reshape(-1, samples)

    mains = [f for f in _MAINS if f < sfreq / 2 - resolution and np.abs(np.subtract(frequencies, f)).min() > resolution]
    fitted = np.array([*frequencies, *mains])
    design = np.r_[sinusoids(fitted), np.polynomial.legendre.legvander(np.linspace(-1, 1, samples), _DRIFT_DEGREE).T]
    fit = np.linalg.pinv((design * np.sqrt(window)).T) * np.sqrt(window)
    bins = np.arange(_FEWEST_CYCLES / 2, samples / 2 - 1) * resolution
    free = bins[np.abs(bins[:, None] - fitted).min(axis=1) > 1.5 * resolution]
    rows = []
    for line, frequency in enumerate(frequencies):
        nearest = np.resize(free[np.argsort(np.abs(np.log(free / frequency)))], _NEIGHBOURS)
        probes = sinusoids(nearest) * window
        probes -= probes @ design.T @ fit
        own = fit[2 * line : 2 * line + 2]
        rows += [own, probes * np.sqrt(np.mean(own**2) / np.mean(probes**2))]  # so that white noise gives them alike
    return np.concatenate(rows)


def _alike(parts: Floats, beside: Floats) -> list[list[int]]:
    """The blocks in which a line is present, grouped by its pattern."""
    noise = np.median(beside**2, axis=(0, 1)) / 0.455 + 1e-34  # (channels,), T²; 0.455 is chi-squared's median
    whitened = parts / np.sqrt(noise)
    power = (whitened**2).sum(axis=1)
    strengths = power.sum(axis=1)
    groups: list[tuple[Floats, list[int]]] = []
    for index in np.argsort(-strengths):
        if power[index].max() < _DETECTED:
            continue
        left = [strengths[index] - np.sum((whitened[index] @ direction) ** 2) for direction, _ in groups]
        # The noise of two blocks, with a margin. A weak block must not pass for any coil's.
        tolerated = min(8 * len(noise), 0.6 * strengths[index]) + _SAME_COIL**2 * strengths[index]
        if left and min(left) < tolerated:
            groups[int(np.argmin(left))][1].append(int(index))
        else:
            groups.append((np.linalg.svd(whitened[index], full_matrices=False)[2][0], [int(index)]))
    return [sorted(members) for _, members in groups]


def _spans(blocks: list[int], starts: Ints, length: int) -> list[tuple[int, int]]:
    """The first and the next sample of each stretch of these blocks, less the ends where a coil may have switched."""
    spans = []
    for run in np.split(blocks, np.flatnonzero(np.diff(blocks) > 3) + 1):
        start = starts[run[0]] + (length // 2 if run[0] > 0 else 0)
        stop = starts[run[-1]] + (length // 2 if run[-1] < len(starts) - 1 else length)
        if stop - start >= length:
            spans.append((int(start), int(stop)))
    return spans

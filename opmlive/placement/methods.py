"""The selection methods on whole slots, with several axes, each sensor's own noise, and HFC.

Each takes the problem, the filled slots, the slots that are free and a count, and returns slots in order of
choice. With one axis, equal noise and no interference, `sorm` picks what `papers.sorm` does.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.operators.prior import MODEL_ERROR
from opmlive.placement.papers import QR_NOISE, sorm_lambda
from opmlive.placement.problem import Layout, Problem
from opmlive.placement.residual import Residual, with_interference


def _new_rows(problem: Problem) -> Ints:
    """The channels that a new sensor would measure in each slot, padded with -1."""
    return np.where(np.isfinite(problem.noise), problem.rows, -1)


def _by_slot(values: Floats, rows: Ints, missing: float = -np.inf) -> Floats:
    """The channels' `values` arranged as `rows` (slots, axes), with `missing` where a slot lacks an axis."""
    return np.where(rows >= 0, values[rows], missing)


def _channel_noise(problem: Problem, filled: Layout) -> Floats:
    """Per channel, the noise of the sensor that is there, or else of a new one."""
    noise = np.full(len(problem.covariance), problem.noise.min())
    rows, variances = problem.channels(filled)
    noise[rows] = variances
    return noise


def _greedy(
    residual: Residual,
    score: Callable[[Residual], Floats],
    noise: Floats,
    rows: Ints,
    measured: Ints,
    free: Sequence[int],
    count: int,
) -> list[int]:
    """Rank slots by their best channel, and measure all of a chosen slot's: what Takeda and Marhl both advise."""
    free, chosen = list(free), []
    for _ in range(count):
        for row in measured[measured >= 0]:
            residual.measure(row, noise[row])
        scores = _by_slot(score(residual), rows[free]).max(axis=1)
        chosen.append(free.pop(int(scores.argmax())))
        measured = rows[chosen[-1]]
    return chosen


def sorm(problem: Problem, filled: Layout, free: Sequence[int], count: int) -> list[int]:
    """Takeda's method. A noisier sensor gets more of its regularisation λ."""
    residual = Residual(with_interference(problem.gram, problem.interference), problem.gain[:, problem.roi].T)
    lambdas = sorm_lambda(problem.gain) * _channel_noise(problem, filled) / problem.noise.min()
    rows, measured = _new_rows(problem), problem.channels(filled)[0]
    return _greedy(residual, Residual.target_power, lambdas, rows, measured, free, count)


def ssa(problem: Problem, filled: Layout, free: Sequence[int], count: int, protocol: str = "III") -> list[int]:
    """Marhl's protocols for several axes. I and II choose the same slots; see `ssa_channels`."""
    if protocol in ("I", "II"):
        return list(ssa_channels(problem, filled, free, count))
    if protocol == "IV":
        return _ssa_shared(problem, filled, free, count)
    chosen = _ssa_paired(problem, filled, free, count)
    # Until there are more channels than HFC takes, every pick gains nothing and is made blind. Make those again.
    owed = problem.interference.shape[1] - len(problem.channels(filled)[0])
    blind = math.ceil(owed / np.isfinite(problem.noise).sum())
    if not blind < count < len(free):
        return chosen
    for index in range(blind):
        others = dict.fromkeys(chosen[:index] + chosen[index + 1 :], problem.noise)
        still_free = [slot for slot in free if slot not in others]
        chosen[index] = _ssa_paired(problem, {**filled, **others}, still_free, 1)[0]
    return chosen


def _ssa_paired(problem: Problem, filled: Layout, free: Sequence[int], count: int) -> list[int]:
    """Protocol III: a chosen channel brings its sensor's other axes with it."""
    residual, noise = _ssa_start(problem, filled)
    rows, measured = _new_rows(problem), problem.channels(filled)[0]
    return _greedy(residual, lambda left: left.target_gain(noise), noise, rows, measured, free, count)


def _ssa_start(problem: Problem, filled: Layout) -> tuple[Residual, Floats]:
    residual = Residual(with_interference(problem.covariance, problem.interference), problem.covariance)
    return residual, _channel_noise(problem, filled) + MODEL_ERROR * np.diag(problem.covariance)


def ssa_channels(problem: Problem, filled: Layout, free: Sequence[int], count: int) -> dict[int, list[int]]:
    """Choose single channels until `count` slots are touched. Returns the chosen axes by slot."""
    residual, noise = _ssa_start(problem, filled)
    for row in problem.channels(filled)[0]:
        residual.measure(row, noise[row])
    rows, chosen = _new_rows(problem)[list(free)], dict[int, list[int]]()
    while len(chosen) < count:
        scores = _by_slot(residual.target_gain(noise), rows)
        place, axis = divmod(int(scores.argmax()), 3)
        residual.measure(rows[place, axis], noise[rows[place, axis]])
        rows[place, axis] = -1
        chosen.setdefault(free[place], []).append(axis)
    return chosen


def _ssa_shared(problem: Problem, filled: Layout, free: Sequence[int], count: int) -> list[int]:
    """Protocol IV: each axis's maps count as more maps of one single-axis helmet."""
    axes = [rows for rows in _new_rows(problem).T if (rows >= 0).any()]

    def pooled(matrix: Floats) -> Floats:
        return np.mean([np.pad(matrix, (0, 1))[np.ix_(rows, rows)] for rows in axes], axis=0)

    # Pooled, each axis's interference would cost a sensor of its own. One axis's is what HFC takes.
    brain = pooled(problem.covariance)
    fields = np.pad(problem.interference, ((0, 1), (0, 0)))[axes[0]]
    noise = problem.noise.min() + MODEL_ERROR * np.diag(brain)
    working = np.array(_working(filled), dtype=int)
    noise[working] += [filled[slot].min() - problem.noise.min() for slot in working]
    residual, slots = Residual(with_interference(brain, fields), brain), np.arange(len(brain))[:, None]
    return _greedy(residual, lambda left: left.target_gain(noise), noise, slots, working, free, count)


def qr(problem: Problem, filled: Layout, free: Sequence[int], count: int, modes: int | None = None) -> list[int]:
    """QR pivoting on the leading modes together with the interference, whose coefficients are unknown too."""
    rows, measured = _new_rows(problem), problem.channels(filled)[0]
    channels = len(measured) + count * int((rows >= 0).sum(axis=1).max())
    affordable = max(channels - problem.interference.shape[1], 1)
    strongest_first = np.linalg.eigh(problem.covariance)[1][:, ::-1]
    leading = strongest_first[:, : min(modes or affordable, affordable)]
    basis = np.linalg.qr(np.c_[problem.interference, leading])[0]
    noise = QR_NOISE * _channel_noise(problem, filled) / problem.noise.min()
    residual = Residual(basis @ basis.T, np.zeros((0, len(basis))))
    return _greedy(residual, lambda left: left.variances, noise, rows, measured, free, count)


def uniform(problem: Problem, filled: Layout, free: Sequence[int], count: int) -> list[int]:
    """Each next slot as far as can be from all sensors so far, starting at the helmet's crown."""
    return spread(problem.positions, _working(filled), free, count)


def _working(filled: Layout) -> list[int]:
    """The slots whose sensors measure something."""
    return [slot for slot, noise in filled.items() if np.isfinite(noise).any()]


def spread(positions: Floats, taken: Sequence[int], free: Sequence[int], count: int) -> list[int]:
    """Farthest-point sampling."""
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    free, chosen = list(free), list[int]()
    for _ in range(count):
        others = [*taken, *chosen]
        scores = distances[np.ix_(free, others)].min(axis=1) if others else -distances[free].sum(axis=1)
        chosen.append(free.pop(int(scores.argmax())))
    return chosen


def norm(problem: Problem, filled: Layout, free: Sequence[int], count: int) -> list[int]:
    """The slots most sensitive to the regions, after HFC over the whole helmet."""
    gain = problem.gain[:, problem.roi]
    if problem.interference.size:
        gain = gain - problem.interference @ np.linalg.lstsq(problem.interference, gain)[0]
    power = _by_slot((gain**2).sum(axis=1), _new_rows(problem), missing=0).sum(axis=1)
    return sorted(free, key=lambda slot: -power[slot])[:count]

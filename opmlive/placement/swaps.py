"""Better arrays by taking one sensor out and putting it where it does most."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.placement.goals import Goal
from opmlive.placement.problem import Layout

_SWEEPS = 20  # passes over all sensors, at most; the search stops sooner when no swap gains
_TIE = 1e-6  # of the score: a smaller gain is rounding, and not worth a move
_BEAM_BUDGET = 200  # paths times sensors times moves, which bounds the time of the beam search
_RESTARTS = 12  # from perturbed arrays, at most, to leave a local optimum
_RESTART_BUDGET = 64  # restarts times sensors: large arrays take longer, and gain nothing by them
_ALIKE = 1.5**2  # sensors whose noise variances are within this factor are not worth telling apart


def alike(noise: Floats, other: Floats) -> bool:
    """Whether two sensors, by their noise on each axis, can stand in for each other."""
    return bool(np.all((noise <= _ALIKE * other) & (other <= _ALIKE * noise)))


def moved(layout: Layout, slot: int, target: int) -> dict[int, Floats]:
    """The layout with the sensor of `slot` in `target`. If that is filled, the two change places."""
    places = {slot: target, target: slot}
    return {places.get(place, place): noise for place, noise in layout.items()}


def best_slot(goal: Goal, layout: Layout, slot: int, allowed: Collection[int]) -> tuple[int, float]:
    """The best place for the sensor in `slot`, which may be where it is, and the score with it there."""
    others = {other: noise for other, noise in layout.items() if other != slot}
    scores = goal.scores_with(others, layout[slot])
    best = max((other for other in allowed if other not in layout), key=scores.__getitem__, default=slot)
    best = best if scores[best] > scores[slot] + _TIE else slot
    return best, float(scores[best])


@dataclass(frozen=True, eq=False)
class _Path:
    """Some moves (from, to), and the layout that they lead to."""

    moves: list[tuple[int, int]]
    layout: Layout
    score: float


def best_moves(
    goal: Goal, layout: Layout, movable: Sequence[int], allowed: Collection[int], most: int, thorough: bool = True
) -> list[tuple[int, int]]:
    """At most `most` moves (from, to), each of which is worth making in its turn. No sensor moves twice.

    The best single move need not begin the best three. So a `thorough` search follows several paths at once.
    """
    width = max(_BEAM_BUDGET // max(len(movable) * most, 1), 1) if thorough else 1
    best = _Path([], layout, goal.score(layout))
    paths = [best]
    for _ in range(most):
        longer = [option for path in paths for option in _continued(goal, path, movable, allowed, min(width, 3))]
        # Paths that fill the same slots differ only in which sensor went where. The best of them stands for all.
        distinct: dict[frozenset[int], _Path] = {}
        for path in sorted(longer, key=lambda path: -path.score):
            distinct.setdefault(frozenset(path.layout), path)
        paths = list(distinct.values())[:width]
        if not paths:
            break
        if goal.worth_moving(best.score, paths[0].score):
            best = paths[0]
    return best.moves


def _continued(goal: Goal, path: _Path, movable: Sequence[int], allowed: Collection[int], targets: int) -> list[_Path]:
    """The path with one more move: for each sensor that is yet to move, to each of its best `targets`."""
    gone = {slot for slot, _ in path.moves}
    empty = np.array([slot for slot in allowed if slot not in path.layout], dtype=int)
    longer = []
    for slot in movable:
        if slot in gone or not len(empty):
            continue
        others = {other: noise for other, noise in path.layout.items() if other != slot}
        scores = goal.scores_with(others, path.layout[slot])
        for target in empty[np.argsort(-scores[empty], kind="stable")[:targets]].tolist():
            if goal.worth_moving(path.score, scores[target]):
                longer.append(_Path([*path.moves, (slot, target)], moved(path.layout, slot, target), scores[target]))
    return longer


def best_exchange(goal: Goal, layout: Layout, movable: Sequence[int]) -> tuple[int, int] | None:
    """The slots of two unlike sensors that gain most by changing places, if that is worth it."""
    pairs = [(a, b) for a, b in combinations(movable, 2) if not alike(layout[a], layout[b])]
    if not pairs:
        return None
    # Scoring every pair of a full helmet takes too long. What each slot is worth sorts out the hopeless ones.
    now = goal.score(layout)
    loudest = max((layout[slot] for slot in movable), key=np.sum)
    quietest = min((layout[slot] for slot in movable), key=np.sum)
    if_loud = {slot: goal.score({**layout, slot: loudest}) - now for slot in movable}
    if_quiet = {slot: goal.score({**layout, slot: quietest}) - now for slot in movable}
    pairs.sort(key=lambda pair: -max(if_loud[a] + if_quiet[b] for a, b in (pair, pair[::-1])))
    best = max(pairs[: len(movable)], key=lambda pair: goal.score(moved(layout, *pair)))
    return best if goal.worth_moving(now, goal.score(moved(layout, *best))) else None


def refine(goal: Goal, layout: Layout, movable: Sequence[int], allowed: Collection[int]) -> list[int]:
    """New slots for the sensors in `movable`, such that no single further move would help."""
    current, slots = dict(layout), list(movable)
    for _ in range(_SWEEPS):
        before = list(slots)
        for index, slot in enumerate(slots):
            slots[index] = best_slot(goal, current, slot, allowed)[0]
            current[slots[index]] = current.pop(slot)
        if slots == before:
            break
    return slots


def search(goal: Goal, filled: Layout, slots: Sequence[int], noise: Floats, allowed: Collection[int]) -> list[int]:
    """`refine` for new sensors in `slots`, then again after throwing a few of them elsewhere; the best result.

    Sensors work in groups, such as a pair on a field's two poles, which single moves cannot take apart.
    """

    def refined(start: list[int]) -> tuple[float, list[int]]:
        found = refine(goal, {**filled, **dict.fromkeys(start, noise)}, start, allowed)
        return goal.score({**filled, **dict.fromkeys(found, noise)}), found

    rng = np.random.default_rng(0)
    best_score, best = refined(list(slots))
    for _ in range(min(_RESTARTS, _RESTART_BUDGET // len(slots)) if len(slots) > 1 else 0):
        empty = [slot for slot in allowed if slot not in filled and slot not in best]
        thrown = rng.permutation(empty)[: min(3, len(best))].tolist()
        score, found = refined(thrown + rng.permutation(best)[len(thrown) :].tolist())
        if score > best_score + _TIE:
            best_score, best = score, found
    return best


def in_order_of_use(goal: Goal, filled: Layout, slots: Sequence[int], noise: Floats) -> list[int]:
    """The slots sorted so that each adds most to those before it."""
    layout, left, ordered = dict(filled), list(slots), []
    while left:
        scores = goal.scores_with(layout, noise)
        ordered.append(left.pop(int(scores[left].argmax())))
        layout[ordered[-1]] = noise
    return ordered

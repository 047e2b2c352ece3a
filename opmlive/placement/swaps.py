"""Better arrays by taking one sensor out and putting it where it does most."""

from collections.abc import Collection, Sequence

import numpy as np

from opmlive.placement.problem import Layout, Quality

_SWEEPS = 20
_TIE = 1e-6


def best_slot(quality: Quality, layout: Layout, slot: int, allowed: Collection[int]) -> tuple[int, float]:
    """The best place for the sensor in `slot`, which may be where it is, and the score with it there."""
    others = {other: noise for other, noise in layout.items() if other != slot}
    scores = quality.scores_with(others, layout[slot])
    best = max((other for other in allowed if other not in layout), key=scores.__getitem__, default=slot)
    best = best if scores[best] > scores[slot] + _TIE else slot
    return best, float(scores[best])


def refine(quality: Quality, layout: Layout, movable: Sequence[int], allowed: Collection[int]) -> list[int]:
    """New slots for the sensors in `movable`, such that no single further move would help."""
    current, slots = dict(layout), list(movable)
    for _ in range(_SWEEPS):
        before = list(slots)
        for index, slot in enumerate(slots):
            slots[index] = best_slot(quality, current, slot, allowed)[0]
            current[slots[index]] = current.pop(slot)
        if slots == before:
            break
    return slots


def in_order_of_use(quality: Quality, filled: Layout, slots: Sequence[int], noise: np.ndarray) -> list[int]:
    """The slots sorted so that each adds most to those before it."""
    layout, left, ordered = dict(filled), list(slots), []
    while left:
        scores = quality.scores_with(layout, noise)
        ordered.append(left.pop(int(scores[left].argmax())))
        layout[ordered[-1]] = noise
    return ordered

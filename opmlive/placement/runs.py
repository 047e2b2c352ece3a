"""Covering a helmet in several runs."""

from collections.abc import Sequence


def cover(order: Sequence[int], movable: int) -> list[list[int]]:
    """For each run, the slot of each movable sensor, so that the fewest runs visit all slots in `order`.

    Sensors that the last run does not need stay where they were.
    """
    runs: list[list[int]] = []
    for start in range(0, len(order), movable):
        new = list(order[start : start + movable])
        runs.append(new + (runs[-1][len(new) :] if runs else []))
    return runs

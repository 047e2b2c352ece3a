"""A change of the array while hands are at it: where it leads, and which of its steps are made."""

from collections.abc import Collection
from typing import Any

from opmlive.core.errors import OpmliveError
from opmlive.placement.moves import hand_steps
from opmlive.service.wiring import Slots, fingerprint


class Checklist:
    """Steps are numbered from 1. `made` is never a set of steps that hands could not have made; None means all."""

    def __init__(self, before: Slots, target: Slots, made: Collection[int] | None = ()) -> None:
        self.before, self.target, self.id = before, target, fingerprint(before, target)
        self._steps = hand_steps(before, target, [sensor for sensor, slot in before.items() if sensor == slot])
        self.made = frozenset(range(1, len(self._steps) + 1) if made is None else made)

    @property
    def is_complete(self) -> bool:
        return len(self.made) == len(self._steps)

    def tick(self, step: int, made: bool) -> None:
        ticked = self.made | {step} if made else self.made - {step}
        self.array_after(ticked)
        self.made = ticked

    def array_after(self, made: Collection[int]) -> Slots:
        """Slots by sensor, once just these steps are made."""
        places = dict(self.before)
        for number in sorted(set(made)):
            if not 1 <= number <= len(self._steps):
                raise OpmliveError(f"The checklist has no move {number}. It has 1 to {len(self._steps)}.")
            text, moves = self._steps[number - 1]
            possible = all(places.pop(move.sensor, None) == move.source for move in moves)
            arriving = {move.sensor: move.target for move in moves if move.target}
            if not possible or set(arriving.values()) & set(places.values()):
                raise OpmliveError(f"Move {number} needs an earlier one, which is not ticked. It reads: {text}")
            places |= arriving
        return places

    def status(self) -> dict[str, Any]:
        steps = [{"text": text, "made": number in self.made} for number, (text, _) in enumerate(self._steps, 1)]
        return {"id": self.id, "target": self.target, "steps": steps}

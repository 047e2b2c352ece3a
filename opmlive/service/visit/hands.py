"""Hands in the helmet, from `hands in` until the sensors are zeroed and checked."""

from dataclasses import dataclass, field
from typing import Any, Literal

from pylsl import local_clock

from opmlive.core.errors import OpmliveError
from opmlive.service.planner import ArrayChange
from opmlive.service.visit.checklist import Checklist
from opmlive.service.wiring import Slots


@dataclass
class Hands:
    checklist: Checklist | None = None
    stage: Literal["inside", "zeroing", "checking"] = "inside"
    moved: list[str] = field(default_factory=list)  # the sensors that were put somewhere
    since: float = field(default_factory=local_clock)

    def require_inside(self) -> None:
        if self.stage != "inside":
            raise OpmliveError(f"The sensors are still {self.stage}. Wait for that to end.")

    def require_no_ticks(self) -> None:
        if self.checklist and self.checklist.made:
            raise OpmliveError("Moves are ticked on a checklist. Take them with `hands out`, or untick them, first.")

    def begin_checklist(self, change: ArrayChange) -> None:
        self.require_inside()
        new = Checklist(change.before, change.after)
        if not self.checklist or self.checklist.id != new.id:
            self.require_no_ticks()
            self.checklist = new if change.changes else None

    def checklist_called(self, name: str | None) -> Checklist:
        """`name` is the id of the checklist that the operator was looking at, if that is known."""
        if self.checklist is None:
            raise OpmliveError("No checklist is being worked through any more. Look at the array as it is now.")
        if name not in (None, self.checklist.id):
            raise OpmliveError("The checklist has changed since you looked. Look at the new one.")
        return self.checklist

    def array_reached(self, made: list[int] | None, name: str | None) -> Slots | None:
        """The array that the hands leave, or None if they followed no checklist."""
        if self.checklist is None and not made and name is None:
            return None
        checklist = self.checklist_called(name)
        if made is None and not checklist.is_complete:
            ticked = ",".join(map(str, sorted(checklist.made))) or "none"
            raise OpmliveError(
                f"The checklist is not finished. Say which of its moves were made, as in `hands out --made {ticked}`; "
                "`status` lists them."
            )
        return checklist.array_after(checklist.made if made is None else made)

    def follow(self, change: ArrayChange, slots: Slots) -> None:
        """Take note of a change that has left the array as `slots`. A checklist began from the array before it."""
        if change.changes:
            self.checklist = None
        if change.by_hand:
            filled = {each["to"] for each in change.changes}
            moved = [*self.moved, *(sensor for sensor, slot in slots.items() if slot in filled)]
            self.moved = [sensor for sensor in dict.fromkeys(moved) if sensor in slots]

    def status(self) -> dict[str, Any]:
        checklist = self.checklist and self.checklist.status()
        return {"since": self.since, "stage": self.stage, "moved": self.moved, "checklist": checklist}

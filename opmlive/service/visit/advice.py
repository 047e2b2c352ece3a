"""The advice that stands, for every page and for `ctl arrange`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pylsl import local_clock

from opmlive.core.errors import OpmliveError
from opmlive.service.visit.checklist import Checklist
from opmlive.service.wiring import Slots


@dataclass(frozen=True)
class KeptAdvice:
    question: dict[str, Any]  # the command's arguments
    participant: str
    before: Slots  # the array that was advised on
    reply: dict[str, Any]
    time: float

    def target(self, now: Slots) -> Slots | None:
        """The advised array, if the helmet has it, has the one before it, or is on the way between them."""
        # Some sources call a sensor after its new slot once it is there.
        renamed = {
            name: slot for name, slot in self.reply["slots"].items() if name not in now and now.get(slot) == slot
        }
        target = {renamed.get(name, name): slot for name, slot in self.reply["slots"].items()}
        sensors = {*now, *self.before, *target} - renamed.keys()
        return target if all(now.get(name) in (self.before.get(name), target.get(name)) for name in sensors) else None

    @property
    def found_activity(self) -> bool:
        return bool((self.reply["advice"]["activity"] or {}).get("reliable"))


class AdviceKeeper:
    """`last_run` is the id of the run that had ended last when advice was last asked for, or "" before any."""

    def __init__(self) -> None:
        self.busy = False
        self.last_run: str | None = None
        self._kept: KeptAdvice | None = None

    def keep(self, question: dict[str, Any], participant: str, array: Slots, reply: dict[str, Any]) -> dict[str, Any]:
        """Returns the advice that stands.

        From runs that show nothing, advice is for activity anywhere, and would undo moves that were aimed at this
        participant's. The earlier advice stands then.
        """
        new, old = KeptAdvice(question, participant, array, reply | {"stands": None}, local_clock()), self._kept
        activity, target = reply["advice"]["activity"], old and old.target(array)
        if old and target and activity and not new.found_activity and (old.found_activity or not activity["trials"]):
            same_question = all(question[count] == old.question[count] for count in ("add", "move", "remove"))
            if same_question and participant == old.participant:
                lack = "shows no reliable response" if activity["trials"] else "has too little data"
                stands = f"{Path(reply['runs'][-1]).name} {lack}, so the earlier advice stands."
                left = [step["text"] for step in Checklist(array, target).status()["steps"]]
                advice = old.reply["advice"] | {"instructions": left or ["Leave every sensor where it is."]}
                earlier = old.reply | {"advice": advice, "stands": stands}
                new = replace(old, reply=earlier, time=new.time)
        self._kept = new
        return new.reply

    def last(self) -> dict[str, Any]:
        if self._kept is None:
            raise OpmliveError("There has been no advice yet. Ask with `advise`.")
        return self._kept.reply

    def status(self, now: Slots) -> dict[str, Any]:
        kept = self._kept
        advice = advised = None
        if kept:
            target = kept.target(now)
            advised = {"time": kept.time, "question": kept.question, "participant": kept.participant, "target": target}
            if target and (now == kept.before or kept.reply["stands"] or now != target):
                advice = {"time": kept.time, "slots": target}
        return {"advice": advice, "advised": advised, "advising": {"busy": self.busy, "last_run": self.last_run}}

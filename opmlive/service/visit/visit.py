"""Whose visit it is, and what a restart keeps of it."""

import time
from pathlib import Path

from opmlive.core.errors import OpmliveError, listing
from opmlive.core.events import Report
from opmlive.files.xdf import XdfRecording
from opmlive.service.recording.catalog import ListedRun, name_of
from opmlive.service.visit.checklist import Checklist
from opmlive.service.visit.journal import JournalEntry
from opmlive.service.wiring import Slots

CODE_SURVIVES = 600.0  # s after a crash: time to start the service again, but not to seat another participant
CODE_LASTS = 8 * 3600.0  # s after a code was last given or used: longer than a visit, shorter than a night
SETUP_SURVIVES = 12 * 3600.0  # s in which marks and unfinished moves are taken up again: the same working day


class Visit:
    """The participant and the label of the next run, and the `notices` that stay in view until one is started."""

    def __init__(self, report: Report) -> None:
        self.participant = self.label = ""
        self.given = 0.0
        self.notices: dict[str, str] = {}  # by their subjects
        self._report = report

    def change(self, participant: str | None = None, label: str | None = None) -> None:
        """None leaves a value as it is. The code counts as given now either way."""
        old, self.given = (self.participant, self.label), time.time()
        self.participant = self.participant if participant is None else participant
        self.label = self.label if label is None else label
        if self.participant != old[0]:
            self.withdraw("code")
        if (self.participant, self.label) != old:
            labelled = f", labelled {self.label}" if self.label else ""
            message = f"The next run is for {self.participant or 'no participant'}{labelled}."
            self._report("visit", message, participant=self.participant, label=self.label)

    def expire(self) -> None:
        """A service that is left running must not give tomorrow's participant today's code."""
        if self.participant and time.time() - self.given > CODE_LASTS:
            notice = f"The code {self.participant} was dropped, {CODE_LASTS / 3600:g} hours after it was last used."
            self.change("", "")
            self.tell("code", notice)

    def withdraw(self, subject: str) -> None:
        self.notices = {other: notice for other, notice in self.notices.items() if other != subject}

    def tell(self, subject: str, notice: str) -> None:
        self.notices = self.notices | {subject: notice}
        self._report("visit", notice, "warning", participant=self.participant, label=self.label)

    def resume(self, earlier: JournalEntry, age: float) -> list[ListedRun]:
        """Take up the code after a crash. Returns the earlier runs that still belong to the visit."""
        if earlier.ended:
            return []
        goes_on = age < CODE_SURVIVES and time.time() - earlier.given < CODE_LASTS
        if goes_on:
            self.participant, self.label, self.given = earlier.participant, earlier.label, earlier.given
        cut = [found for run in earlier.open_runs if (found := self._examine(run))]
        if earlier.participant and goes_on:
            self.tell(
                "code", f"The service was started again within minutes, so the participant is still {self.participant}."
            )
        elif earlier.participant:
            self.tell("code", "The service was away for too long to keep the participant's code. Give it again.")
        return [*(earlier.runs if age < CODE_SURVIVES else []), *cut]

    def _examine(self, run: ListedRun) -> ListedRun | None:
        whose = f" of {run['participant']}" if run["participant"] else ""
        what = f"The run {name_of(run)}{whose} was cut when the service ended unexpectedly."
        try:
            if not run["file"]:
                raise OpmliveError("The disk had taken none of it.")
            recording = XdfRecording(Path(run["file"]))
        except Exception as error:  # whatever is left of that file, this service must start
            self.tell(run["id"], f"{what} It cannot be read: {error}")
            return None
        seconds = recording.samples / recording.info.sfreq
        self.tell(
            run["id"], f"{what} Its file holds {seconds:.1f} s ({recording.samples} samples), and opens as it is."
        )
        return run | {"samples": recording.samples, "seconds": seconds, "cut": True}

    def resume_marks(self, earlier: JournalEntry, age: float, channels: set[str]) -> dict[str, bool]:
        """Whether bad, by channel, as the operator had said."""
        marks = {name: bad for name, bad in earlier.marks.items() if name in channels}
        if bad := [name for name in marks if marks[name]]:
            lapsed = f"No longer marked bad, after over {SETUP_SURVIVES / 3600:g} hours"
            self.tell("marks", f"{'Still marked bad' if age < SETUP_SURVIVES else lapsed}: {listing(bad)}.")
        return marks if age < SETUP_SURVIVES else {}

    def resume_moves(self, earlier: JournalEntry, age: float, stated: Slots) -> Checklist | None:
        """The moves that had not reached the session file, if they still start from its array."""
        if earlier.unsaved:
            self.tell("unsaved", f"This never reached the session file, and is undone: {'; '.join(earlier.unsaved)}.")
        moves = earlier.moves
        if moves is None or stated == moves.target:
            return None
        checklist = Checklist(moves.before, moves.target, moves.made)
        if age < SETUP_SURVIVES and stated == moves.before:
            self.tell(
                "moves", "A change of the array was not finished. Compare its checklist with the helmet, and end it."
            )
            return checklist
        steps = " ".join(step["text"] for step in checklist.status()["steps"])
        self.tell("moves", f"The session file may lack these moves. Compare it with the helmet: {steps}")
        return None

"""What a service leaves for the next one of its session, since it may end at any moment."""

import hashlib
import os
import threading
import time
from typing import Any, Literal

from pydantic import BaseModel

from opmlive.core.events import log
from opmlive.geometry.cache import cache_directory
from opmlive.service.planner import ArrayChange
from opmlive.service.visit.checklist import Checklist
from opmlive.session.schema import Session


class PendingMoves(BaseModel):
    """Moves from the array that the session file states. Arrays are slots by sensor."""

    before: dict[str, str]
    target: dict[str, str]
    made: list[int] | None  # the numbers of the steps; None for all


class JournalEntry(BaseModel):
    version: Literal[1] = 1
    ended: bool = False  # whether the service was stopped, and did not crash
    participant: str = ""
    label: str = ""
    given: float = 0.0  # Unix time at which the code was last given or used
    runs: list[dict[str, Any]] = []
    open_runs: list[dict[str, Any]] = []  # whose files were not closed
    marks: dict[str, bool] = {}
    moves: PendingMoves | None = None
    unsaved: list[str] = []  # in words, the other changes that the session file lacks

    def note_pending(self, unsaved: list[ArrayChange], checklist: Checklist | None) -> None:
        """Enter all by which the helmet may differ from the session file."""
        self.unsaved = [change.in_words() for change in unsaved if change.factors or not change.changes]
        if any(change.changes for change in unsaved):
            now = checklist.array_after(checklist.made) if checklist else unsaved[-1].after
            self.moves = PendingMoves(before=unsaved[0].before, target=now, made=None)
        elif checklist:
            self.moves = PendingMoves(before=checklist.before, target=checklist.target, made=sorted(checklist.made))


class Journal:
    """A small file in the cache's folder. Its time of change says when the service was last alive.

    Attributes
    ----------
    earlier, age
        What the last service left, and the seconds since it was alive. A clock that was set back makes that infinite.
    """

    def __init__(self, session: Session, role: str) -> None:
        whose = hashlib.sha256(repr((session.name, role, str(session.directory.resolve()))).encode()).hexdigest()
        self._path = cache_directory() / "visits" / f"{whose[:32]}.json"
        self._written: JournalEntry | None = None
        self.lock = threading.Lock()  # hold it from making an entry until `write` returns, so that the newest wins
        self.earlier, self.age = JournalEntry(ended=True), float("inf")
        try:
            age = time.time() - self._path.stat().st_mtime
            self.earlier = JournalEntry.model_validate_json(self._path.read_bytes())
            self.age = age if age > -60 else float("inf")
        except (OSError, ValueError):
            log.debug("There is no usable journal", exc_info=True)

    def write(self, entry: JournalEntry) -> None:
        """Nothing is written after an entry that has `ended`. A failure costs only what a restart would have kept."""
        if self._written and self._written.ended:
            return
        written, self._written = self._written, None
        try:
            self._store(entry, written)
        except OSError:
            log.debug("The journal cannot be written", exc_info=True)

    def _store(self, entry: JournalEntry, written: JournalEntry | None) -> None:
        if entry == written:
            os.utime(self._path)
        else:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            partial = self._path.with_suffix(".part")
            with partial.open("w", encoding="utf-8") as file:
                file.write(entry.model_dump_json())
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._path)
        self._written = entry

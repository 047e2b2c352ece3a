"""The service's recording: starts and stops runs, and watches the disk."""

import json
import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Event, Report
from opmlive.files.xdf_amend import append_event
from opmlive.service.recording.catalog import LISTED_RUNS, ListedRun, find_run, is_called, name_of
from opmlive.service.recording.sent import SentOutputs
from opmlive.service.recording.writer import RunWriter, cause_of, data_rate, disk_state, lacks_space
from opmlive.session.schema import Session

# A run writes its own start and its own corrections, and must not hold another participant's code.
_NOT_IN_RUNS = ("run_started", "amended", "visit")


class Recorder:
    """`run` is the run under way, or None. `start` and `stop` never wait; call them between two reads."""

    def __init__(self, session: Session, report: Report) -> None:
        self.run: RunWriter | None = None
        self.ahead_of_chain: deque[SentOutputs] | None = None  # a chain sets it, and takes out each run that it reaches
        self.earlier: list[ListedRun] = []  # the visit's runs from before a crash
        self._directory, self._report = session.tables.record.directory, report
        self._own_events = f"{session.name}-events"
        self._other_half: dict[str, Any] = {"marked": [], "frozen": False}  # as its events have told
        self._ended: list[RunWriter] = []
        self._disk: dict[str, Any] = {}

    @property
    def active(self) -> bool:
        run = self.run
        return run is not None and run.error is None

    def start(
        self, session: Session, info: SourceInfo, label: str, participant: str, state: dict[str, Any]
    ) -> RunWriter:
        """Begin a run; one that is under way ends at the same sample. `state` is for its first event."""
        if self._directory is None:
            raise OpmliveError('This session has nowhere to record. Set directory = "data" under [record].')
        token = session.tables.dashboard.token  # recordings get shared
        text = session.text.replace(token, "removed-from-the-recording") if token else session.text
        state = {"channels": {}, **self._other_half, **state}
        run = RunWriter(self._directory, session.name, label, info, text, self._report, participant, state, self.run)
        self._switch(run)
        return run

    def under_way(self, name: str | None, refusal: str, idle: str) -> RunWriter:
        """The run under way, which must be the one called `name`, if given. The others begin the errors' messages."""
        run = self.run
        if name is not None and not (run and is_called(run.listed(), name)):
            now = f"{name_of(run.listed())} is being recorded now" if run else "None is being recorded now"
            raise OpmliveError(f"{refusal}: the run that it was meant for has ended. {now}.")
        if run is None:
            raise OpmliveError(f"{idle}. Start one with `start`.")
        return run

    def stop(self) -> RunWriter | None:
        return self._switch(None)

    def await_file(self, run: RunWriter, follows_another: bool) -> Path:
        """A start that cannot make its file is taken back, unless recording was never stopped and must go on."""
        run.tried.wait()
        error = run.error
        if run.path:
            return run.path
        if not follows_another:
            if self.run is run:
                self.run = None
            run.discard()
        assert error
        raise OpmliveError(
            f"No recording can be made in {self._directory} ({cause_of(error)}). "
            "Free some space, or set record.directory to a folder that can be written."
        )

    def await_first_file(self, run: RunWriter) -> None:
        """Unlike a wrong folder, a full disk is no reason to keep a session from starting."""
        run.tried.wait()
        if run.error and not lacks_space(run.error):
            self.await_file(run, follows_another=False)
        run.tell_of_failure()

    def _switch(self, new: RunWriter | None) -> RunWriter | None:
        old, self.run = self.run, new
        if new and self.ahead_of_chain is not None:
            new.sent.chain_time = -math.inf
            self.ahead_of_chain.append(new.sent)
        if old:
            old.end()
            self._ended.append(old)
        return old

    def ended_runs(self) -> list[ListedRun]:
        """The latest runs whose files are complete, oldest first."""
        return [*self.earlier, *(run.listed() for run in self._ended[-LISTED_RUNS:] if run.complete)][-LISTED_RUNS:]

    def open_runs(self) -> list[ListedRun]:
        """Those whose files are not complete, without the counts that change all the time."""
        runs = (run for run in (*self._ended, self.run) if run and not run.complete)
        return [run.listed() | {"samples": 0, "seconds": 0.0} for run in runs]

    def add_later(self, name: str, events: Callable[[ListedRun], list[Event]]) -> ListedRun:
        """Append events to the file of a run that has ended. Returns the run as it is listed afterwards."""
        listed = find_run(self.ended_runs(), name)
        for event in events(listed):
            append_event(Path(listed["file"]), event)
            listed["participant"] = event.get("participant", listed["participant"])  # which reaches `earlier`, too
        for run in self._ended:
            if run.id == listed["id"]:
                run.participant = listed["participant"]
        return listed

    def shortfalls(self) -> list[str]:
        """After `close`: of each run that is not whole in its folder, what the user must know."""
        return [run.shortfall for run in self._ended if run.shortfall]

    def note(self, event: Event) -> None:
        run = self.run
        if run and event["kind"] not in _NOT_IN_RUNS:
            run.note(event)

    def check_disk(self, info: SourceInfo) -> None:
        if self._directory is None:
            return
        try:
            disk = disk_state(self._directory, data_rate(info))
        except OSError:  # the drive is gone; the writer says so
            return
        if disk["low"] and not self._disk.get("low"):
            room = f"{disk['free_bytes'] / 1e9:.2f} GB, or {disk['free_seconds'] / 60:.0f} minutes of recording"
            self._report("disk_low", f"Disk space is low: {room}. Free some space in {self._directory}.", "warning")
        self._disk = disk

    def status(self, next_participant: str) -> dict[str, Any]:
        run, ended = self.run, self.ended_runs()
        unfinished = [each for each in (*self._ended, run) if each and not each.complete]
        if run:
            state = "failed" if run.error else "recording"
        elif any(each.error for each in unfinished):
            state = "failed"
        else:
            state = "idle" if self._directory else "off"
        return {
            "state": state,
            "id": run.id if run else None,
            "file": str(run.path) if run and run.path else None,
            "samples": run.samples if run else 0,
            "seconds": run.samples / run.info.sfreq if run else 0.0,
            "waiting": sum(each.waiting for each in unfinished),
            "label": run.label if run else "",
            "participant": run.participant if run else next_participant,
            "events": self._events(),
            "runs": ended,
            "last": ended[-1] if ended else None,
            **self._disk,
        }

    def _events(self) -> dict[str, Any] | None:
        """Those of the run under way, or else of the last one."""
        run = self.run or next(reversed(self._ended), None)
        return {**run.tally.summary(), "ended": run.complete} if run else None

    def close(self) -> None:
        self.stop()
        for run in self._ended:
            run.finish_now()

    def mark(self, stream: str, texts: list[str], time: float) -> None:
        """Take a sample of a marker stream."""
        if stream == self._own_events:  # from the processing half
            with suppress(ValueError, KeyError, TypeError):
                event = json.loads(texts[0])
                if event["kind"] in self._other_half:
                    self._other_half[event["kind"]] = event[event["kind"]]
        run = self.run
        if run:
            run.mark(stream, texts, time)

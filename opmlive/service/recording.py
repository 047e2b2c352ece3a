"""The service's recording: starts and stops runs, collects outside markers, and watches the disk."""

import json
import threading
from contextlib import suppress
from typing import Any

from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Event, Report
from opmlive.service.run import Run, data_rate, disk_state
from opmlive.session.schema import Session
from opmlive.transport.markers import follow_markers

_LISTED_RUNS = 50
# For each kind of event that changes what the chain does: its detail, and that detail's name in `run_started`.
_STATE = {"marked": ("marked", "marked"), "frozen": ("frozen", "frozen"), "hands": ("inside", "hands")}


class Recorder:
    """`run` is the run under way, or None. `start` and `stop` never wait; call them between two reads."""

    def __init__(self, session: Session, markers: list[str], report: Report, stopping: threading.Event) -> None:
        self.run: Run | None = None
        self.participant = ""
        self._directory, self._report = session.tables.record.directory, report
        self._own_events = f"{session.name}-events"
        self._state: dict[str, Any] = {"marked": [], "frozen": False, "hands": False}
        self._ended: list[Run] = []
        self._disk: dict[str, Any] = {}
        self._listeners = [
            threading.Thread(
                target=follow_markers, args=(name, report, stopping, self._mark), name=f"markers {name}", daemon=True
            )
            for name in (markers if self._directory else [])
        ]

    def listen_for_markers(self) -> None:
        """Call it once all else is ready: a task that waits for its first consumer begins then."""
        for listener in self._listeners:
            listener.start()

    @property
    def active(self) -> bool:
        run = self.run
        return run is not None and run.error is None

    def start(self, session: Session, info: SourceInfo, label: str, state: dict[str, Any]) -> Run:
        """Begin a run; one that is under way ends at the same sample. `state` is what the chain knows better."""
        if self._directory is None:
            raise OpmliveError('This session has nowhere to record. Set directory = "data" under [record].')
        token = session.tables.dashboard.token  # recordings get shared
        text = session.text.replace(token, "removed-from-the-recording") if token else session.text
        state = {"channels": {}, **self._state, **state}
        run = Run(self._directory, session.name, label, info, text, self._report, self.participant, state, self.run)
        self._switch(run)
        return run

    def stop(self) -> Run | None:
        return self._switch(None)

    def discard(self, run: Run) -> None:
        """Take back a start that could not make its file."""
        if self.run is run:
            self.run = None
        run.discard()

    def _switch(self, new: Run | None) -> Run | None:
        old, self.run = self.run, new
        if old:
            old.end()
            self._ended.append(old)
        return old

    def ended_runs(self) -> list[dict[str, Any]]:
        """The latest runs whose files are complete, oldest first."""
        runs = [run for run in self._ended[-_LISTED_RUNS:] if run.complete]
        return [{"file": str(run.path), "label": run.label, "samples": run.samples} for run in runs]

    def note(self, event: Event) -> None:
        self._follow(event)
        run = self.run
        if run and event["kind"] != "run_started":  # each run writes its own
            run.note(event)

    def _follow(self, event: Event) -> None:
        if event["kind"] in _STATE:
            detail, name = _STATE[event["kind"]]
            self._state[name] = event[detail]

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

    def status(self) -> dict[str, Any]:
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
            "file": str(run.path) if run and run.path else None,
            "samples": run.samples if run else 0,
            "seconds": run.samples / run.info.sfreq if run else 0.0,
            "waiting": sum(each.waiting for each in unfinished),
            "label": run.label if run else "",
            "participant": self.participant,
            "runs": ended,
            "last": ended[-1] if ended else None,
            **self._disk,
        }

    def close(self) -> None:
        self.stop()
        for run in self._ended:
            run.finish_now()
        for listener in self._listeners:
            if listener.is_alive():
                listener.join()

    def _mark(self, stream: str, texts: list[str], time: float) -> None:
        if stream == self._own_events:  # from the processing half
            with suppress(ValueError, KeyError, TypeError):
                self._follow(json.loads(texts[0]))
        run = self.run
        if run:
            run.mark(stream, texts, time)

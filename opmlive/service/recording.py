"""The service's recording: starts and stops runs, collects outside markers, and watches the disk."""

import threading
from typing import Any

from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Event, Report
from opmlive.service.run import Run, data_rate, disk_state
from opmlive.session.schema import Session
from opmlive.transport import lsl


class Recorder:
    """`run` is the run under way, or None. Call `start` and `stop` from one thread at a time."""

    def __init__(self, session: Session, markers: list[str], report: Report, stopping: threading.Event) -> None:
        self.run: Run | None = None
        self._directory, self._report, self._stopping = session.tables.record.directory, report, stopping
        self._failed = False
        self._disk: dict[str, Any] = {}
        self._listeners = [
            threading.Thread(target=self._listen, args=(name,), name=f"markers {name}", daemon=True)
            for name in (markers if self._directory else [])
        ]
        for listener in self._listeners:
            listener.start()

    @property
    def active(self) -> bool:
        return self.run is not None and not self.run.failed

    def start(self, session: Session, info: SourceInfo, label: str, bad: dict[str, str]) -> Run:
        """Begin a run. One that is under way ends at the same sample."""
        if self._directory is None:
            raise OpmliveError('This session has nowhere to record. Set directory = "data" under [record].')
        token = session.tables.dashboard.token  # recordings get shared
        text = session.text.replace(token, "removed-from-the-recording") if token else session.text
        self._switch(run := Run(self._directory, session.name, label, info, text, self._report))
        self._failed = False
        self._report("run_started", f"Recording to {run.path}.", file=str(run.path), channels=bad)
        return run

    def fail(self, error: OpmliveError) -> None:
        """Give up on a run that could not begin."""
        self.stop()
        self._failed = True
        self._report("recording_failed", f"RECORDING STOPPED: {error} The streams go on.", "error")

    def stop(self) -> Run | None:
        return self._switch(None)

    def _switch(self, new: Run | None) -> Run | None:
        old, self.run = self.run, new
        if old:  # waiting for the disk is no job for the sample path
            threading.Thread(target=self._finish, args=(old,), name="closing a run").start()
        return old

    def _finish(self, run: Run) -> None:
        run.close()
        if not run.failed:
            message = f"Saved {run.samples} samples in {run.path}."
            self._report("run_stopped", message, file=str(run.path), samples=run.samples)

    def note(self, event: Event) -> None:
        if run := self.run:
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

    def status(self) -> dict[str, Any]:
        run = self.run
        state = (
            "recording" if self.active else "failed" if run or self._failed else "idle" if self._directory else "off"
        )
        return {"state": state, "file": run and str(run.path), "samples": run.samples if run else 0, **self._disk}

    def close(self) -> None:
        run, self.run = self.run, None
        if run:
            self._finish(run)
        for listener in self._listeners:
            listener.join()

    def _listen(self, name: str) -> None:
        """Keep one outside marker stream connected, whenever it exists."""
        warned = False
        while not self._stopping.is_set():
            try:
                if (info := lsl.resolve(name, timeout=1.0)) is None:
                    if not warned:
                        self._report("markers", f"Marker stream {name} is not there; still looking.", "warning")
                    warned = True
                    continue
                if info.nominal_srate() > 100:
                    self._report("markers", f"{name} is a stream of samples, not markers. Left out.", "warning")
                    return
                inlet, warned = lsl.open_inlet(info, seconds=100)[0], False
                self._report("markers", f"Marker stream {name} is connected.")
                while not self._stopping.is_set():
                    values, time = inlet.pull_sample(timeout=0.2)
                    if values is not None and (run := self.run):
                        texts = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values]
                        run.mark(name, texts, time)
            except lsl.LOST:
                self._report("markers", f"Marker stream {name} is gone; looking again.", "warning")
                warned = True

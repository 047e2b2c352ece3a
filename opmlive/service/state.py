"""The one owner of all that can change while the service runs."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from pylsl import local_clock

from opmlive.chain.chain import Chain
from opmlive.chain.controls import Controls
from opmlive.chain.saved import SavedOperators
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Event, EventLog
from opmlive.core.version import VERSION
from opmlive.driver import Driver
from opmlive.service.checking import WiringChecker
from opmlive.service.planner import ArrayChange, ArrayPlanner
from opmlive.service.recording.recorder import Recorder
from opmlive.service.recording.writer import RunWriter
from opmlive.service.streaming.outlets import Outlets
from opmlive.service.streaming.pipeline import Pipeline, Role
from opmlive.service.visit.advice import AdviceKeeper
from opmlive.service.visit.hands import Hands
from opmlive.service.visit.journal import Journal, JournalEntry
from opmlive.service.visit.saving import SessionSaver
from opmlive.service.visit.visit import Visit
from opmlive.service.wiring import Wiring, channels_called, fingerprint, wire
from opmlive.session.edit import Rearrangement
from opmlive.session.setup import Setup


class ServiceState:
    """The array, the hands, zeroing, freezing, the marks, the visit and the run, and the rules between them.

    `driver` is open, and `setup.source` is what it delivers. The public methods are for any thread but the loop's.
    """

    def __init__(
        self,
        setup: Setup,
        driver: Driver,
        role: Role,
        recorder: Recorder | None,
        outlets: Outlets,
        journal: Journal,
        visit: Visit,
        report: EventLog,
        stopping: threading.Event,
    ) -> None:
        assert setup.source
        self.role, self.recorder, self.report, self.stopping = role, recorder, report, stopping
        wiring = wire(setup, setup.source, role == "process")
        self.visit, self.advice, self._journal, self._saver = visit, AdviceKeeper(), journal, SessionSaver(report)
        channels = {channel.name for channel in wiring.array.channels}
        self._marks = visit.resume_marks(journal.earlier, journal.age, channels)  # by channel: whether called bad
        self._freezing = Controls(frozen=role != "acquire" and setup.operators is not None)
        unfinished = visit.resume_moves(journal.earlier, journal.age, wiring.stated)
        self._hands = Hands(unfinished) if unfinished else None
        self._taken_out: list[str] = []
        self._changing_array = threading.RLock()  # held to change the array, or the checklist that starts from it
        self._zeroing: dict[str, Any] | None = None
        self._zeroing_since = 0.0
        self._run_or_zeroing = threading.Lock()  # held while either begins, since each rules out the other

        self.pipeline = Pipeline(
            wiring, driver, role, recorder, outlets, self._controls, self._on_switch, report, stopping
        )
        self.checker = WiringChecker(self.pipeline.loop, role != "acquire", report, stopping)
        report.sinks.append(self._follow_zeroing)

    now = staticmethod(local_clock)  # the clock of samples and events

    # The array

    @property
    def wiring(self) -> Wiring:
        return self.pipeline.wiring

    @property
    def spare(self) -> list[str]:
        """The sensors that could be put in. A simulated one has no channels until it is."""
        wiring, driver = self.wiring, self.pipeline.acquisition.driver
        simulated = [*getattr(driver.settings, "spares", ()), *self._taken_out] if driver.follows_array else []
        return [sensor for sensor in dict.fromkeys([*wiring.spare, *simulated]) if sensor not in wiring.array.slots]

    def planner(self, array: str | None = None) -> ArrayPlanner:
        """`array` is the id of the array that the operator was looking at, if that is known."""
        wiring = self.wiring
        if array not in (None, wiring.id):
            raise OpmliveError("The array has changed since you looked, so nothing was done. Look at it as it is now.")
        return ArrayPlanner(wiring, self.role == "process", self.pipeline.acquisition.driver.follows_array)

    def change_array(self, change: ArrayChange, whole: bool = False) -> dict[str, Any]:
        """Put a change to work, save it in the session file, and tell of it. If this raises, nothing has changed.

        With `whole` the operator has said where every sensor is, which overrules the ticks of a checklist.
        """
        if change.by_hand and self.pipeline.acquisition.state == "lost":
            raise OpmliveError("The source is lost. Change the array once it is back.")
        summary, saved = change.summary(), False
        with self._changing_array:
            if self._hands and change.changes and not whole:
                self._hands.require_no_ticks()
            if change.changes or change.factors or change.settings:
                edit = Rearrangement(change.wiring.setup, change.after, change.renames, change.factors, change.settings)
                self.pipeline.rewire(change.wiring, edit.session(), reopen=change.by_hand)
                saved = self._saver.save(change, edit)
                self._taken_out += [sensor for sensor in change.before if sensor not in change.after]
            slots = self.wiring.array.slots
            if self._hands:
                self._hands.follow(change, slots)
        if change.changes:
            message = f"The array has changed: {change.in_words()}."
            self.report("arranged", message, measured=self.wiring.measured, **summary)
        return summary | {"sensors": slots, "saved": saved}

    def _on_switch(self, chain: Chain | None) -> None:
        """A run has one array, so one that is under way goes on in a new file."""
        if chain:  # without one the source has changed by itself, and its channels may come back
            names = {channel.name for channel in chain.array.channels}
            self._marks = {name: bad for name, bad in self._marks.items() if name in names}
        if self.recorder and (run := self.recorder.run):
            self._begin_run(run.label, run.participant, chain)

    # The run

    def _begin_run(self, label: str, participant: str, chain: Chain | None = None) -> RunWriter:
        assert self.recorder
        wiring, controls = self.wiring, self._controls(self.wiring)
        state: dict[str, Any] = {"hands": self._hands_are_in}
        if self.pipeline.runner:
            names = set(wiring.source.names)
            bad = {name: reason for name, reason in (chain or self.pipeline.runner.chain).bad.items() if name in names}
            state |= {"channels": bad, "marked": sorted(controls.marked), "frozen": controls.frozen}
        return self.recorder.start(wiring.setup.session, wiring.array.source, label, participant, state)

    def start_first_run(self) -> None:
        """Before the loop runs. After a crash it carries on the run that was cut."""
        assert self.recorder
        cut = self._journal.earlier.open_runs if self.visit.participant else []
        label = cut[-1]["label"] if cut else self.visit.label
        self.recorder.await_first_file(self._begin_run(label, self.visit.participant))

    @property
    def next_run(self) -> str:
        """An id for all that the next run would be given: the participant, the label and the array."""
        return fingerprint(self.visit.participant, self.visit.label, self.wiring.id)

    def start_run(self, label: str | None, participant: str | None, shown: str | None) -> Path:
        """A run that has failed may be followed without a `stop`. `shown` is `next_run` as the operator saw it."""
        recorder, visit = self.recorder, self.visit
        assert recorder

        def begin() -> RunWriter:
            if shown not in (None, self.next_run):
                raise OpmliveError(
                    "No run was started: the participant, the label or the array has just changed. Look again."
                )
            code = visit.participant if participant is None else participant
            return self._begin_run(visit.label if label is None else label, code)

        with self._run_or_zeroing:
            if self._zeroing:
                raise OpmliveError("The sensors are being zeroed. Wait for that to end.")
            earlier = recorder.run
            if earlier and not earlier.has_failed:
                raise OpmliveError("A run is being recorded already. Stop it first.")
            run = self.pipeline.loop.between_reads(begin)
        visit.change(participant)
        visit.notices = {}
        return recorder.await_file(run, follows_another=earlier is not None)

    def in_run(
        self, name: str | None, act: Callable[[RunWriter], object], refusal: str, idle: str = "No run is being recorded"
    ) -> RunWriter:
        """Act on the run under way, between two reads, so that no other can take its place meanwhile."""
        recorder = self.recorder
        assert recorder

        def job() -> RunWriter:
            run = recorder.under_way(name, refusal, idle)
            act(run)
            return run

        return self.pipeline.loop.between_reads(job)

    # The chain, its marks and freezing

    @property
    def chain(self) -> Chain:
        """Raises while processing is off."""
        assert self.pipeline.runner
        return self.pipeline.runner.working_chain()

    def _controls(self, wiring: Wiring) -> Controls:
        marked = frozenset(c.name for c in wiring.array.channels if self._marks.get(c.name, c.bad))
        return replace(self._freezing, marked=marked, held=self._hands_are_in or bool(self._zeroing))

    def load_operators(self, saved: SavedOperators) -> dict[str, Any]:
        def load(chain: Chain) -> dict[str, Any]:
            assert self.pipeline.runner
            done = self.pipeline.runner.load(saved)
            self._freezing = self._freezing.with_frozen(True)
            return done

        done = self.pipeline.ask_chain(load)
        when = done["sample_time"]
        self.report("frozen", "The operators are frozen.", frozen=True, sample_time=when)
        self.report(
            "operators_loaded", f"The operators of {saved.name} are in force.", file=saved.name, sample_time=when
        )
        return done

    def _send_controls(self) -> float | None:
        return self.pipeline.tell_chain(lambda chain: chain.set_controls(self._controls(self.wiring)))

    def mark(self, name: str, bad: bool) -> list[str]:
        """`name` is a channel, a sensor or a slot. Returns its channels."""
        found = channels_called(name, self.chain.array)
        self.visit.withdraw("marks")
        self._marks = self._marks | dict.fromkeys(found, bad)
        marked = sorted(self._controls(self.wiring).marked)
        message = f"Marked {'bad' if bad else 'good'}: {', '.join(found)}."
        self.report("marked", message, channels=found, bad=bad, marked=marked, sample_time=self._send_controls())
        return found

    def freeze(self, frozen: bool) -> None:
        self._freezing = self._freezing.with_frozen(frozen)
        message = "What was learnt is frozen." if frozen else "Learning follows the room again."
        self.report("frozen", message, frozen=frozen, sample_time=self._send_controls())

    # Hands, zeroing and the wiring check

    @property
    def _hands_are_in(self) -> bool:
        """Zeroing after a change still falls within the span that is marked bad."""
        hands = self._hands
        return hands is not None and hands.stage != "checking"

    def hands_in(self) -> None:
        """The data count as bad from now on, and neither learning nor the health check sees them."""
        if self._hands:
            return self._hands.require_inside()
        self._hands = Hands()
        message = "Hands are in the helmet: the data are bad."
        self.report("hands", message, inside=True, sample_time=self._send_controls())

    @contextmanager
    def hands(self) -> Iterator[Hands]:
        """The hands that are in the helmet. Nothing else changes the array meanwhile."""
        with self._changing_array:
            if self._hands is None:
                raise OpmliveError("No hands are in the helmet. Say so first, with `hands in`.")
            yield self._hands

    @contextmanager
    def hands_leaving(self, made: list[int] | None, checklist: str | None, zero: bool) -> Iterator[dict[str, Any]]:
        """Takes the moves that were made. Within it come zeroing, `hands_out` and the check."""
        with self.hands() as hands:
            reached, taken = hands.array_reached(made, checklist), {"changes": [], "saved": False}
            if reached is not None and reached != self.wiring.stated:
                taken = self.change_array(self.planner().arrange(reached, whole=True), whole=True)
            hands.checklist, hands.stage = None, "zeroing" if zero else "checking"
        self.visit.withdraw("moves")
        try:
            yield {"moved": hands.moved, "changes": taken["changes"], "saved": taken["saved"]}
        finally:
            self._hands = None

    def hands_out(self) -> None:
        assert self._hands
        self._hands.stage = "checking"
        self.report("hands", "The hands are out of the helmet.", inside=False, sample_time=self._send_controls())

    def zero(self, under_hands: bool = False) -> str:
        """With `under_hands` the data are marked bad already, so a run may be under way. Returns the outcome."""
        with self._run_or_zeroing:
            if not under_hands and self.recorder and self.recorder.active:
                raise OpmliveError("Zeroing interrupts the data, and a run is being recorded. Stop it first.")
            self._zeroing_since, self._zeroing = time.monotonic(), {"message": "Zeroing.", "progress": None}
        try:
            self._send_controls()
            with self.pipeline.acquisition.planned_pause():
                self.pipeline.acquisition.driver.zero()
            is_told = self._zeroing["progress"] == 1  # a driver's last report says how many sensors succeeded
            outcome = self._zeroing["message"] if is_told else "The sensors were zeroed."
        finally:
            self._zeroing = None
            self._send_controls()
        self.report("zeroed", outcome)
        return outcome

    def _follow_zeroing(self, event: Event) -> None:
        """What the driver says while it zeroes is the progress. Its last report of progress is the outcome."""
        zeroing = self._zeroing
        if zeroing and event["kind"] == "device" and ("progress" in event or zeroing["progress"] != 1):
            zeroing.update(message=event["message"], progress=event.get("progress", zeroing["progress"]))

    def check(self, seconds: float) -> dict[str, Any]:
        """The wiring check on the samples that come next."""
        if self._hands_are_in:
            raise OpmliveError("Hands are in the helmet. The check follows by itself on `hands out`.")
        return self.checker.check(lambda: self.wiring, seconds)

    # What it is doing

    def run_periodic_checks(self, more_ports: dict[int, str]) -> None:
        """Those that may wait for the kernel. Call it every second."""
        if self.recorder:
            self.recorder.check_disk(self.wiring.source)
        self._saver.retry()
        self.visit.expire()
        self.write_journal()
        self.pipeline.run_periodic_checks(more_ports)

    def write_journal(self, ended: bool = False) -> None:
        """Leave what the next service must know, should this one end now. With `ended` it does."""
        if ended:
            self._saver.retry(at_once=True)
        with self._journal.lock:
            entry = JournalEntry(ended=ended, marks=self._marks)
            entry.note_pending(self._saver.unsaved, hands.checklist if (hands := self._hands) else None)
            if self.recorder and not ended:
                entry.participant, entry.label, entry.given = self.visit.participant, self.visit.label, self.visit.given
                entry.open_runs, entry.runs = self.recorder.open_runs(), self.recorder.ended_runs()
            self._journal.write(entry)

    def status(self) -> dict[str, Any]:
        wiring, zeroing, hands, visit = self.wiring, self._zeroing, self._hands, self.visit
        session = wiring.setup.session
        return {
            "name": session.name,
            "session": str(session.path) if session.path else None,
            "opmlive": VERSION,
            "time": local_clock(),
            "role": self.role,
            **self.pipeline.status(),
            "sensors": wiring.array.slots,
            "array": wiring.id,
            "unsaved": self._saver.status(),
            "spare": self.spare,
            "left_out": list(wiring.array.notes),
            "recording": self.recorder.status(visit.participant) if self.recorder else None,
            "visit": {"id": self.next_run, "participant": visit.participant, "label": visit.label},
            "notices": list(visit.notices.values()),
            "hands": hands and hands.status(),
            "zeroing": zeroing | {"seconds": time.monotonic() - self._zeroing_since} if zeroing else None,
            **self.checker.status(wiring),
            **self.advice.status(wiring.array.slots),
            "events": self.report.recent(),
        }

"""The one owner of all that can change while the service runs."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar

from pylsl import local_clock

from opmlive.chain.chain import Chain
from opmlive.chain.controls import Controls
from opmlive.chain.saved import SavedOperators
from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError, listing, reason_of
from opmlive.core.events import Event, EventLog
from opmlive.core.version import VERSION
from opmlive.driver import Driver
from opmlive.service import checking
from opmlive.service.planner import ArrayChange, ArrayPlanner, Slots
from opmlive.service.recording.recorder import Recorder
from opmlive.service.recording.writer import RunWriter
from opmlive.service.streaming.acquisition import Acquisition
from opmlive.service.streaming.loop import Loop
from opmlive.service.streaming.outlets import Outlets
from opmlive.service.streaming.plausibility import Plausibility
from opmlive.service.streaming.runner import ChainRunner
from opmlive.service.streaming.switch import ChainSwitch
from opmlive.service.wiring import Wiring, channels_called, wire, wire_anyhow
from opmlive.session.edit import Rearrangement
from opmlive.session.schema import Session
from opmlive.session.setup import Setup
from opmlive.transport.stalls import StallWatch

Answer = TypeVar("Answer")
Role = Literal["run", "acquire", "process"]
_PATIENCE = 2.0  # s that a command waits for the chain's thread. What it asked for is done later all the same.


class ServiceState:
    """The array, the hands, zeroing, freezing, the marks and the run, and the rules between them.

    `driver` is open, and `setup.source` is what it delivers. The public methods are for any thread but the loop's.
    """

    def __init__(
        self,
        setup: Setup,
        driver: Driver,
        role: Role,
        recorder: Recorder | None,
        outlets: Outlets,
        report: EventLog,
        stopping: threading.Event,
    ) -> None:
        assert setup.source
        self.role, self.recorder, self.report, self.stopping = role, recorder, report, stopping
        self.wiring = wire(setup, setup.source, role == "process")
        self._marks: dict[str, bool] = {}  # by channel: whether the operator called it bad or good
        self._freezing = Controls(frozen=role != "acquire" and setup.operators is not None)
        self._hands: dict[str, Any] | None = None
        self._zeroing: dict[str, Any] | None = None
        self._zeroing_since = 0.0
        self._run_or_zeroing = threading.Lock()  # held while either begins, since each rules out the other
        self._checking = False
        self._checked: tuple[Wiring, float, dict[str, Any]] | None = None
        self._advice: tuple[Slots, dict[str, Any]] | None = None  # the array that was advised on, and the advice

        self._outlets, self._stalls = outlets, StallWatch(report)
        self._plausibility = Plausibility(report, setup.tables.source.get("driver"))
        self._runner = runner = None if role == "acquire" else ChainRunner(self.wiring, outlets, report, recorder)
        self._describe_source(None)
        self.acquisition = Acquisition(driver, setup.source, report, self._reopened)
        self.loop = Loop(self.acquisition, recorder, runner, outlets, report, stopping)
        self._chains = runner and ChainSwitch(runner, self.loop, self._controls, report, stopping)
        report.sinks.append(self._follow_zeroing)

    def close(self) -> None:
        self.loop.close()
        self.acquisition.close()
        if self._runner:
            self._runner.close()

    # The array

    def planner(self) -> ArrayPlanner:
        return ArrayPlanner(self.wiring, self.role == "process", self.acquisition.driver.follows_array)

    def change_array(self, change: ArrayChange) -> dict[str, Any]:
        """Put a change to work, save it in the session file, and tell of it. If this raises, nothing has changed."""
        if change.by_hand and self.acquisition.state == "lost":
            raise OpmliveError("The source is lost. Change the array once it is back.")
        summary, saved = change.summary(), False
        if summary["changes"] or change.factors:
            edit = Rearrangement(change.wiring.setup, change.after, change.renames, change.factors)
            self.rewire(change.wiring, edit.session(), reopen=change.by_hand)
            try:
                saved = edit.save() is not None
            except OpmliveError as error:
                self.report("note", f"The change holds until the service stops: {error}", "warning")
        slots = self.wiring.array.slots
        if summary["changes"]:
            message = f"The array has changed: {change.in_words()}."
            self.report("arranged", message, measured=self.wiring.measured, **summary)
        if self._hands and change.by_hand:
            filled = {each["to"] for each in summary["changes"]}
            moved = [*self._hands["moved"], *(sensor for sensor, slot in slots.items() if slot in filled)]
            self._hands["moved"] = [sensor for sensor in dict.fromkeys(moved) if sensor in slots]
        return summary | {"sensors": slots, "saved": saved}

    def rewire(self, old: Wiring, session: Session, reopen: bool) -> None:
        """Go on under an edited session. All that is slow or may fail is done here, before `_install` switches.

        With `reopen`, a driver that makes its channels from the session is opened anew.
        """
        source, driver = old.source, None
        try:
            if reopen and self.acquisition.driver.follows_array:
                driver = old.setup.rearranged(session, source).make_driver(self.report, self.stopping)
                source = driver.open()
            new = wire(old.setup.rearranged(session, source), source, self.role == "process", strict=False)
            chain = self._runner.build(new) if self._runner else None
            self.loop.between_reads(partial(self._install, old, new, chain, driver))
        except BaseException:
            if driver and driver is not self.acquisition.driver:
                driver.close()
            raise
        wait([self.loop.between_chunks(lambda: None)], _PATIENCE)  # so that the reply finds the new chain at work

    def _reopened(self, source: SourceInfo) -> None:
        """Recording resumes first. The chain follows once it is built, if it can be."""
        old = self.wiring
        if (source.channels, source.sfreq) != (old.source.channels, old.source.sfreq):
            new = wire_anyhow(old.setup, source, self.role == "process")
            self.loop.between_reads(partial(self._install, old, new, None, None))

    def _install(self, old: Wiring, new: Wiring, chain: Chain | None, driver: Driver | None) -> None:
        """Switch between two reads. A run has one array, so one that is under way goes on in a new file."""
        if self.wiring is not old or (driver and self.acquisition.state == "lost"):
            raise OpmliveError("The source has changed meanwhile. See `status`, and try again.")
        if driver:
            self.acquisition.replace(driver)
        self.wiring = new
        if chain:  # without one the source has changed by itself, and its channels may come back
            names = {channel.name for channel in new.array.channels}
            self._marks = {name: bad for name, bad in self._marks.items() if name in names}
        self.acquisition.expect(new.source)
        self.loop.forget_backlog()
        if self.recorder and self.recorder.run:
            self._begin_run(self.recorder.run.label, chain)
        if self._chains:
            self._chains.switch(new, chain)
        try:
            self._describe_source(old)
        except Exception as error:
            self.report("note", f"The raw stream is gone: {reason_of(error)} The recording goes on.", "error")

    def _describe_source(self, old: Wiring | None) -> None:
        array, now = self.wiring.array, self.wiring.array.source
        for note in array.notes:
            if not old or note not in old.array.notes:
                self.report("note", note, "warning")
        was = old and (old.array.source.channels, old.array.source.sfreq)
        if self.role != "process" and (now.channels, now.sfreq) != was:
            self._outlets.open_raw(now)

    def keep_advice(self, before: Slots, advised: Slots) -> None:
        self._advice = before, {"time": local_clock(), "slots": advised}

    # The run

    def _begin_run(self, label: str, chain: Chain | None = None) -> RunWriter:
        assert self.recorder
        wiring, controls = self.wiring, self._controls()
        state: dict[str, Any] = {"hands": self._hands_are_in}
        if self._runner:
            names = set(wiring.source.names)
            bad = {name: reason for name, reason in (chain or self._runner.chain).bad.items() if name in names}
            state |= {"channels": bad, "marked": sorted(controls.marked), "frozen": controls.frozen}
        return self.recorder.start(wiring.setup.session, wiring.array.source, label, state)

    def start_first_run(self) -> None:
        """Before the loop runs."""
        assert self.recorder
        self.recorder.await_first_file(self._begin_run(""))

    def start_run(self, label: str, participant: str | None) -> Path:
        """A run that has failed may be followed without a `stop`. `participant` holds for later runs too."""
        assert self.recorder
        with self._run_or_zeroing:
            if self._zeroing:
                raise OpmliveError("The sensors are being zeroed. Wait for that to end.")
            earlier = self.recorder.run
            if earlier and not earlier.has_failed:
                raise OpmliveError("A run is being recorded already. Stop it first.")
            if participant is not None:
                self.recorder.participant = participant
            run = self.loop.between_reads(partial(self._begin_run, label))
        return self.recorder.await_file(run, follows_another=earlier is not None)

    def stop_run(self) -> RunWriter:
        """Returns once the run is on disk, or the disk has refused."""
        assert self.recorder
        run = self.loop.between_reads(self.recorder.stop)
        if run is None:
            raise OpmliveError("No run is being recorded. Start one with `start`.")
        run.close()
        return run

    def annotate(self, text: str) -> float:
        if not (self.recorder and self.recorder.run):
            raise OpmliveError("A note goes into a run, and none is being recorded. Start one with `start`.")
        now = local_clock()
        self.report("annotation", f"Note: {text}", text=text, time=now)
        return now

    # The chain, its marks and freezing

    @property
    def chain(self) -> Chain:
        """Raises while processing is off."""
        assert self._runner
        return self._runner.working_chain()

    def _controls(self) -> Controls:
        marked = frozenset(c.name for c in self.wiring.array.channels if self._marks.get(c.name, c.bad))
        return replace(self._freezing, marked=marked, held=self._hands_are_in or bool(self._zeroing))

    def tell_chain(self, order: Callable[[Chain], object]) -> float | None:
        """Returns the timestamp of the last sample before the order takes effect, so that `apply` can repeat it."""
        if self._runner:
            future = self.loop.between_chunks(partial(self._runner.carry_out, order))
            if wait([future], _PATIENCE).done:
                return future.result()
        return self.acquisition.last_time

    def ask_chain(self, question: Callable[[Chain], Answer]) -> Answer:
        """Between two chunks. Raises if the chain does not get to it, and it is then never put."""
        lock = threading.Lock()  # whoever takes it decides whether the question is put

        def put() -> Any:
            assert self._runner
            self._runner.flush()
            return question(self.chain) if lock.acquire(blocking=False) else None

        future = self.loop.between_chunks(put)
        if not wait([future], _PATIENCE).done and lock.acquire(blocking=False):
            raise OpmliveError("Processing does not answer, so nothing was done. See `status`, and try again.")
        answer: Answer = future.result()
        return answer

    def load_operators(self, saved: SavedOperators) -> dict[str, Any]:
        def load(chain: Chain) -> dict[str, Any]:
            assert self._runner
            done = self._runner.load(saved)
            self._freezing = self._freezing.with_frozen(True)
            return done

        done = self.ask_chain(load)
        when = done["sample_time"]
        self.report("frozen", "The operators are frozen.", frozen=True, sample_time=when)
        self.report(
            "operators_loaded", f"The operators of {saved.name} are in force.", file=saved.name, sample_time=when
        )
        return done

    def _send_controls(self) -> float | None:
        return self.tell_chain(lambda chain: chain.set_controls(self._controls()))

    def mark(self, name: str, bad: bool) -> list[str]:
        """`name` is a channel, a sensor or a slot. Returns its channels."""
        found = channels_called(name, self.chain.array)
        self._marks = self._marks | dict.fromkeys(found, bad)
        marked = sorted(self._controls().marked)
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
        return hands is not None and hands["stage"] != "checking"

    def hands_in(self) -> None:
        """The data count as bad from now on, and neither learning nor the health check sees them."""
        if self._hands and self._hands["stage"] != "inside":
            raise OpmliveError(f"The sensors are still {self._hands['stage']}. Wait for that to end.")
        if not self._hands:
            self._hands = {"since": local_clock(), "stage": "inside", "moved": []}
            message = "Hands are in the helmet: the data are bad."
            self.report("hands", message, inside=True, sample_time=self._send_controls())

    @contextmanager
    def hands_leaving(self) -> Iterator[list[str]]:
        """Within it come zeroing, `hands_out` and the check. Gives the sensors that were moved."""
        if self._hands is None:
            raise OpmliveError("No hands are in the helmet. Say so first, with `hands in`.")
        try:
            yield self._hands["moved"]
        finally:
            self._hands = None

    def hands_out(self) -> None:
        assert self._hands
        self._hands["stage"] = "checking"
        self.report("hands", "The hands are out of the helmet.", inside=False, sample_time=self._send_controls())

    def zero(self, under_hands: bool = False) -> str:
        """With `under_hands` the data are marked bad already, so a run may be under way. Returns the outcome."""
        with self._run_or_zeroing:
            if under_hands and self._hands:
                self._hands["stage"] = "zeroing"
            elif self.recorder and self.recorder.active:
                raise OpmliveError("Zeroing interrupts the data, and a run is being recorded. Stop it first.")
            self._zeroing_since, self._zeroing = time.monotonic(), {"message": "Zeroing.", "progress": None}
        try:
            self._send_controls()
            with self.acquisition.planned_pause():
                self.acquisition.driver.zero()
            is_told = self._zeroing["progress"] == 1  # a driver's last report says how many sensors succeeded
            outcome = self._zeroing["message"] if is_told else "The sensors were zeroed."
        finally:
            self._zeroing = None
            self._send_controls()
        self.report("zeroed", outcome)
        return outcome

    def _follow_zeroing(self, event: Event) -> None:
        """What the driver says while it zeroes is the progress."""
        zeroing = self._zeroing
        if zeroing and event["kind"] == "device":
            zeroing.update(message=event["message"], progress=event.get("progress", zeroing["progress"]))

    def check(self, seconds: float) -> dict[str, Any]:
        """The wiring check on the samples that come next."""
        if self._hands_are_in:
            raise OpmliveError("Hands are in the helmet. The check follows by itself on `hands out`.")
        wiring, self._checking = self.wiring, True
        try:
            samples = checking.collect(self.loop, wiring, seconds, self.stopping)
            if self.wiring is not wiring:
                raise OpmliveError("The array changed during the check. Check again.")
            result = checking.judge(wiring, samples, self._runner is not None, self.stopping)
        finally:
            self._checking = False
        self._checked = wiring, local_clock(), result
        faulty = [channel["name"] for channel in result["channels"] if channel["fault"]]
        words = {"ok": "found no fault", "faults": f"doubts {listing(faulty)}"}.get(result["verdict"], "is undecided")
        self.report("checked", f"The wiring check {words}.", "warning" if faulty else "info", verdict=result["verdict"])
        return result

    def last_check(self) -> dict[str, Any]:
        if self._checked is None or self._checked[0] is not self.wiring:
            raise OpmliveError("This array's wiring has not been checked. Run `check` first.")
        return self._checked[2]

    # What it is doing

    def run_periodic_checks(self, more_ports: dict[int, str]) -> None:
        """Those that may wait for the kernel. Call it every second. `more_ports` may have stalled consumers too."""
        wiring, newest = self.wiring, self.loop.newest
        if self.recorder:
            self.recorder.check_disk(wiring.source)
        if newest is not None and wiring is self.wiring:
            self._plausibility.look(wiring.array, newest)
        if not self.loop.hung and self._outlets.field_can_be_renewed():
            self.loop.between_chunks(self._outlets.renew_field)
        self._stalls.check(self._outlets.ports() | more_ports)

    def status(self) -> dict[str, Any]:
        wiring, zeroing, checked, advice = self.wiring, self._zeroing, self._checked, self._advice
        session, processing = wiring.setup.session, self._runner.status() if self._runner else None
        if processing and self.loop.hung:
            processing["state"] = "hung"
        return {
            "name": session.name,
            "session": str(session.path) if session.path else None,
            "opmlive": VERSION,
            "time": local_clock(),
            "role": self.role,
            "streams": list(self._outlets.ports().values()),
            "source": {**self.acquisition.status(), "warning": self._plausibility.warning},
            "sensors": wiring.array.slots,
            "spare": wiring.spare,
            "left_out": list(wiring.array.notes),
            "processing": processing,
            "recording": self.recorder.status() if self.recorder else None,
            "hands": self._hands,
            "can_zero": type(self.acquisition.driver).zero is not Driver.zero,
            "zeroing": zeroing | {"seconds": time.monotonic() - self._zeroing_since} if zeroing else None,
            "checking": self._checking,
            "check": checking.summary(*checked[1:]) if checked and checked[0] is wiring else None,
            "advice": advice[1] if advice and advice[0] == wiring.array.slots else None,
            "stalled": self._stalls.stalled,
            "events": self.report.recent(),
        }

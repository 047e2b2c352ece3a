"""A session while it runs: its source, recording and chain, and all that can be asked of them."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from pylsl import local_clock

from opmlive.chain.chain import Chain
from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError, suggest
from opmlive.core.events import Report, log
from opmlive.core.names import key
from opmlive.driver import Driver
from opmlive.service.acquisition import Acquisition
from opmlive.service.loop import Loop
from opmlive.service.outlets import Outlets
from opmlive.service.plausibility import Plausibility
from opmlive.service.processing import Processing
from opmlive.service.recording import Recorder
from opmlive.service.run import Run, cause_of, lacks_space
from opmlive.service.wiring import Wiring, reason_of, wire, wire_anyhow
from opmlive.session.schema import Session
from opmlive.session.setup import Setup

Role = Literal["run", "acquire", "process"]
_PATIENCE = 2.0  # s that a command waits for the chain's thread. What it asked for is done later all the same.
_FIRST_RETRY, _LAST_RETRY = 1.0, 30.0  # s between tries to build a chain
_LSL_UNIT = "State it with unit and force_unit = true under [source], or set"


class LiveSession:
    """`driver` is open, and `setup.source` is what it delivers. The methods are for any thread but the loop's."""

    def __init__(
        self,
        setup: Setup,
        driver: Driver,
        role: Role,
        recorder: Recorder | None,
        outlets: Outlets,
        report: Report,
        stopping: threading.Event,
    ) -> None:
        assert setup.source
        self.role, self.report, self.stopping = role, report, stopping
        self._recorder, self._outlets = recorder, outlets
        self._builder = ThreadPoolExecutor(3, "operators")  # the fits of room and bands must not delay a rebuild
        is_lsl = str(setup.tables.source.get("driver", "")).lower() == "lsl"
        self._plausibility = Plausibility(report, _LSL_UNIT if is_lsl else "")
        self._processing: Processing | None = None
        self.wiring = self._with_chain(wire(setup, setup.source, role == "process"))
        self._tell_notes(self.wiring.array.notes)
        if role != "process":
            outlets.open_raw(self.wiring.array.source)
        if self.wiring.chain:
            self._processing = Processing(self.wiring.chain, outlets, report)
        self.acquisition = Acquisition(driver, setup.source, report, self._reopened)
        self.loop = Loop(self.acquisition, recorder, self._processing, outlets, report, stopping)

    def close(self) -> None:
        self.loop.close()
        self.acquisition.close()
        self._builder.shutdown(wait=False, cancel_futures=True)

    # The array

    def _with_chain(self, wiring: Wiring) -> Wiring:
        if self.role == "acquire":
            return wiring
        tables, previous = wiring.setup.tables, self._processing.chain if self._processing else None
        submit = self._builder.submit
        chain = Chain(wiring.array, wiring.setup.priors, tables, self.report, submit, tables.lsl.batch, previous)
        return replace(wiring, chain=chain)

    def _tell_notes(self, notes: tuple[str, ...], told: tuple[str, ...] = ()) -> None:
        for note in notes:
            if note not in told:
                self.report("note", note, "warning")

    def rewire(self, old: Wiring, session: Session, sensors_moved: bool) -> Wiring:
        """Go on under a session whose [sensors] differ from those of `old`. If this raises, nothing has changed."""
        source, driver = old.source, None
        try:
            if sensors_moved and self.acquisition.driver.follows_array:
                driver = old.setup.rearranged(session, source).make_driver(self.report, self.stopping)
                source = driver.open()
            setup = old.setup.rearranged(session, source)
            wiring = self._with_chain(wire(setup, source, self.role == "process", strict=False))
            self.loop.between_reads(partial(self._install_instead, old, wiring, driver))
        except BaseException:
            if driver and driver is not self.acquisition.driver:
                driver.close()
            raise
        wait([self.loop.between_chunks(lambda: None)], _PATIENCE)  # so that the reply finds the new chain at work
        return wiring

    def _install_instead(self, old: Wiring, new: Wiring, driver: Driver | None) -> None:
        if self.wiring.array is not old.array or (driver and self.acquisition.state == "lost"):
            raise OpmliveError("The source has changed meanwhile. See `status`, and try again.")
        if driver:
            self.acquisition.replace(driver)
        self._install(new)

    def _install(self, wiring: Wiring) -> None:
        """Switch between two reads. A run has one array, so one that is under way goes on in a new file."""
        old, self.wiring = self.wiring, wiring
        self.acquisition.expect(wiring.source)
        self.loop.forget_backlog()
        if self._recorder and self._recorder.run:
            self._begin_run(self._recorder.run.label)
        if self._processing:
            self.loop.between_chunks(partial(self._hand_over, wiring.chain))
        self._tell_notes(wiring.array.notes, old.array.notes)
        described, was = wiring.array.source, old.array.source
        if self.role != "process" and (described.channels, described.sfreq) != (was.channels, was.sfreq):
            try:
                self._outlets.open_raw(described)
            except Exception as error:
                self.report("note", f"The raw stream is gone: {reason_of(error)} The recording goes on.", "error")

    def _hand_over(self, chain: Chain | None) -> None:
        assert self._processing
        if chain is None:
            self._processing.switch_off("The source has other channels, and their operators are being built.")
            return
        try:
            self._processing.use(chain)
        except Exception as error:
            self._switch_off(reason_of(error))
            self._build_aside(self.wiring, _FIRST_RETRY)

    def _switch_off(self, reason: str) -> None:
        assert self._processing
        self._processing.switch_off(reason)
        self.report("processing_failed", f"Processing is off; raw data and recording go on. {reason}", "error")

    def _reopened(self, source: SourceInfo) -> None:
        """Recording resumes first. The chain follows once it is built, if it can be."""
        old = self.wiring
        if (source.channels, source.sfreq) == (old.source.channels, old.source.sfreq):
            return
        wiring = wire_anyhow(old.setup, source, self.role == "process")
        self.loop.between_reads(partial(self._install_instead, old, wiring, None))
        if self._processing:
            self._build_aside(wiring, 0.0)

    def _build_aside(self, wiring: Wiring, delay: float) -> None:
        threading.Thread(target=self._build_until_done, args=(wiring, delay), name="chain", daemon=True).start()

    def _build_until_done(self, wiring: Wiring, delay: float) -> None:
        told = ""
        while not self.stopping.wait(delay) and self.wiring is wiring:
            try:
                if not len(wiring.array):
                    raise OpmliveError(wiring.array.notes[0])
                self.loop.between_reads(partial(self._complete, wiring, self._with_chain(wiring)))
                return
            except Exception as error:
                log.debug("The chain could not be built", exc_info=True)
                if reason_of(error) != told:
                    told = reason_of(error)
                    self.loop.between_chunks(partial(self._give_reason, wiring, told))
                delay = min(max(2 * delay, _FIRST_RETRY), _LAST_RETRY)

    def _complete(self, bare: Wiring, whole: Wiring) -> None:
        if self.wiring is bare:
            self.wiring = whole
            self.loop.between_chunks(partial(self._hand_over, whole.chain))

    def _give_reason(self, wiring: Wiring, reason: str) -> None:
        if self.wiring is wiring:
            self._switch_off(reason)

    # The recording

    @property
    def is_recording(self) -> bool:
        return self._recorder is not None and self._recorder.active

    def _begin_run(self, label: str) -> Run:
        assert self._recorder
        wiring, state = self.wiring, {}
        if self._processing:
            chain, names = wiring.chain or self._processing.chain, set(wiring.source.names)
            bad = {name: reason for name, reason in chain.bad.items() if name in names}
            state = {"channels": bad, "marked": sorted(chain.controls.marked & names)}
        return self._recorder.start(wiring.setup.session, wiring.array.source, label, state)

    def start_first_run(self) -> None:
        """Before the loop runs. Unlike a wrong folder, a full disk is no reason to keep a session from starting."""
        assert self._recorder
        run = self._begin_run("")
        run.tried.wait()
        error = run.error
        if error and run.path is None and not lacks_space(error):
            self._recorder.discard(run)
            raise self._no_file(error)
        run.tell_of_failure()

    def start_run(self, label: str, participant: str | None) -> Path:
        """A run that has failed may be followed without a `stop`. `participant` holds for later runs too."""
        recorder = self._recorder
        assert recorder
        earlier = recorder.run
        if earlier and not earlier.has_failed:
            raise OpmliveError("A run is being recorded already. Stop it first.")
        if participant is not None:
            recorder.participant = participant
        run = self.loop.between_reads(partial(self._begin_run, label))
        run.tried.wait()
        error = run.error
        if run.path:
            return run.path
        if earlier is None:  # otherwise the recording was never stopped, and its samples must go on waiting
            recorder.discard(run)
        assert error
        raise self._no_file(error)

    def _no_file(self, error: Exception) -> OpmliveError:
        return OpmliveError(
            f"No recording can be made in {self.wiring.setup.tables.record.directory} ({cause_of(error)}). "
            "Free some space, or set record.directory to a folder that can be written."
        )

    def stop_run(self) -> Run:
        """Returns once the run is on disk, or the disk has refused."""
        assert self._recorder
        run = self.loop.between_reads(self._recorder.stop)
        if run is None:
            raise OpmliveError("No run is being recorded. Start one with `start`.")
        run.close()
        return run

    def annotate(self, text: str) -> float:
        if not (self._recorder and self._recorder.run):
            raise OpmliveError("A note goes into a run, and none is being recorded. Start one with `start`.")
        time = local_clock()
        self.report("annotation", f"Note: {text}", text=text, time=time)
        return time

    def ended_runs(self) -> list[dict[str, Any]]:
        return self._recorder.ended_runs() if self._recorder else []

    # The chain

    @property
    def chain(self) -> Chain:
        assert self._processing
        return self._processing.working_chain()

    def _tell_chain(self, order: Callable[[Processing], object]) -> float | None:
        """Returns the timestamp of the last sample before the order takes effect, so that `apply` can repeat it."""
        processing = self._processing
        if processing is None:
            return self.acquisition.last_time

        def job() -> float | None:
            processing.flush()
            order(processing)
            return processing.last_time

        future = self.loop.between_chunks(job)
        return future.result() if wait([future], _PATIENCE).done else self.acquisition.last_time

    def mark(self, name: str, bad: bool) -> list[str]:
        """`name` is a channel, a sensor or a slot. Returns its channels."""
        chain = self.chain
        found = _channels_called(name, chain)
        marked = sorted(chain.controls.marked | set(found) if bad else chain.controls.marked - set(found))
        sample_time = self._tell_chain(lambda processing: processing.mark(found, bad))
        message = f"Marked {'bad' if bad else 'good'}: {', '.join(found)}."
        self.report("marked", message, channels=found, bad=bad, marked=marked, sample_time=sample_time)
        return found

    def freeze(self, frozen: bool) -> None:
        sample_time = self._tell_chain(lambda processing: processing.freeze(frozen))
        message = "What was learnt is frozen." if frozen else "Learning follows the room again."
        self.report("frozen", message, frozen=frozen, sample_time=sample_time)

    def hold(self, held: bool) -> float | None:
        """Keep learning and the health check from the samples that come. Returns the timestamp of the last before."""
        return self._tell_chain(lambda processing: processing.hold(held))

    def take_baseline(self, seconds: float) -> None:
        if not self.chain.settings.bands:
            raise OpmliveError("A baseline is for band power, and this session has none. Add mu = [8, 13] to [bands].")
        sample_time = self._tell_chain(lambda processing: processing.chain.take_baseline(seconds))
        self.report("baseline", f"Taking a baseline of {seconds:g} s.", seconds=seconds, sample_time=sample_time)

    def recalibrate(self) -> float:
        """Returns the seconds that it will take."""
        currents = self.chain.settings.currents
        if currents.method == "mne":
            raise OpmliveError('Minimum-norm currents need no calibration. Set method = "lcmv" under [currents].')
        sample_time = self._tell_chain(lambda processing: processing.chain.recalibrate())
        self.report("recalibrating", f"Calibrating on the next {currents.calibration:g} s.", sample_time=sample_time)
        return currents.calibration

    # What it is doing

    def look_around(self) -> None:
        """The checks that may wait for the kernel. Call it every second."""
        wiring, newest = self.wiring, self.loop.newest
        if self._recorder:
            self._recorder.check_disk(wiring.source)
        if newest is not None and wiring is self.wiring:
            self._plausibility.look(wiring.array, newest)
        if not self.loop.hung and self._outlets.field_can_be_renewed():
            self.loop.between_chunks(self._outlets.renew_field)

    def status(self) -> dict[str, Any]:
        wiring, processing = self.wiring, self._processing.status() if self._processing else None
        if processing and self.loop.hung:
            processing["state"] = "hung"
        return {
            "streams": list(self._outlets.ports().values()),
            "source": {**self.acquisition.status(), "warning": self._plausibility.warning},
            "sensors": wiring.array.slots,
            "spare": wiring.spare,
            "left_out": list(wiring.array.notes),
            "processing": processing,
            "recording": self._recorder.status() if self._recorder else None,
        }


def _channels_called(name: str, chain: Chain) -> list[str]:
    channels = chain.array.channels
    for names in ([c.name for c in channels], [c.sensor for c in channels], [c.slot for c in channels]):
        found = [channel.name for channel, own in zip(channels, names, strict=True) if key(own) == key(name)]
        if found:
            return sorted(found)
    raise OpmliveError(f"The array has no channel {name!r}. {suggest(name, [channel.name for channel in channels])}")

"""The sample path as a whole: the source, the loop and the chain, and how they change over to another wiring."""

import threading
from collections.abc import Callable
from concurrent.futures import wait
from functools import partial
from typing import Any, Literal, TypeVar

from opmlive.chain.chain import Chain
from opmlive.chain.controls import Controls
from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError, reason_of
from opmlive.core.events import Report
from opmlive.driver import Driver
from opmlive.service.recording.recorder import Recorder
from opmlive.service.streaming.acquisition import Acquisition
from opmlive.service.streaming.loop import Loop
from opmlive.service.streaming.outlets import Outlets
from opmlive.service.streaming.plausibility import Plausibility
from opmlive.service.streaming.runner import ChainRunner
from opmlive.service.streaming.switch import ChainSwitch
from opmlive.service.wiring import Wiring, is_same_source, wire, wire_anyhow
from opmlive.session.schema import Session
from opmlive.transport.stalls import StallWatch

Answer = TypeVar("Answer")
Role = Literal["run", "acquire", "process"]
_PATIENCE = 2.0  # s that a command waits for the chain's thread. What it asked for is done later all the same.


class Pipeline:
    """It carries out what `ServiceState` decides, and follows a source that changes by itself.

    `driver` is open, and delivers the source of `wiring`. `controls` gives what the operator has asked of a wiring's
    chain. `on_switch` is called between the last read of one wiring and the first of the next, with that one's chain
    if it is built.
    """

    def __init__(
        self,
        wiring: Wiring,
        driver: Driver,
        role: Role,
        recorder: Recorder | None,
        outlets: Outlets,
        controls: Callable[[Wiring], Controls],
        on_switch: Callable[[Chain | None], None],
        report: Report,
        stopping: threading.Event,
    ) -> None:
        self.wiring, self._role, self._outlets, self._on_switch = wiring, role, outlets, on_switch
        self._report, self._stopping, self._stalls = report, stopping, StallWatch(report)
        self._plausibility = Plausibility(report, wiring.setup.tables.source.get("driver"))
        self.runner = runner = (
            None if role == "acquire" else ChainRunner(wiring, controls(wiring), outlets, report, recorder)
        )
        self._describe_source(None)
        self.acquisition = Acquisition(driver, wiring.source, report, self._reopened, self._expects_a_pause)
        self.loop = Loop(self.acquisition, recorder, runner, outlets, report, stopping)
        self._chains = runner and ChainSwitch(runner, self.loop, lambda: controls(self.wiring), report, stopping)

    def _expects_a_pause(self) -> bool:
        """While hands are in the helmet, the acquiring half replaces the raw stream. It counts any real loss itself."""
        return self._role == "process" and self.runner is not None and self.runner.chain.controls.held

    def close(self) -> None:
        self.loop.close()
        self.acquisition.close()
        if self.runner:
            self.runner.close()

    def rewire(self, old: Wiring, session: Session, reopen: bool) -> None:
        """Go on under an edited session. All that is slow or may fail is done here, before `_install` switches.

        With `reopen`, a driver that makes its channels from the session is opened anew.
        """
        source, driver = old.source, None
        try:
            if reopen and self.acquisition.driver.follows_array:
                driver = old.setup.rearranged(session, source).make_driver(self._report, self._stopping)
                source = driver.open()
            new = wire(old.setup.rearranged(session, source), source, self._role == "process", strict=False)
            chain = self.runner.build(new) if self.runner else None
            self.loop.between_reads(partial(self._install, old, new, chain, driver))
        except BaseException:
            if driver and driver is not self.acquisition.driver:
                driver.close()
            raise
        wait([self.loop.between_chunks(lambda: None)], _PATIENCE)  # so that the reply finds the new chain at work

    def _reopened(self, source: SourceInfo) -> None:
        """Recording resumes first. The chain follows once it is built, if it can be."""
        old = self.wiring
        if not is_same_source(source, old.source):
            new = wire_anyhow(old.setup, source, self._role == "process")
            self.loop.between_reads(partial(self._install, old, new, None, None))

    def _install(self, old: Wiring, new: Wiring, chain: Chain | None, driver: Driver | None) -> None:
        """Switch between two reads."""
        if self.wiring is not old or (driver and self.acquisition.state == "lost"):
            raise OpmliveError("The source has changed meanwhile. See `status`, and try again.")
        if driver:
            self.acquisition.replace(driver)
        self.wiring = new
        self.acquisition.expect(new.source)
        self.loop.forget_backlog()
        self._on_switch(chain)
        if self._chains:
            self._chains.switch(new, chain)
        try:
            self._describe_source(old)
        except Exception as error:
            self._report("note", f"The raw stream is gone: {reason_of(error)} The recording goes on.", "error")

    def _describe_source(self, old: Wiring | None) -> None:
        array, now = self.wiring.array, self.wiring.array.source
        for note in array.notes:
            if not old or note not in old.array.notes:
                self._report("note", note, "warning")
        if self._role != "process" and not (old and is_same_source(now, old.array.source)):
            self._outlets.open_raw(now)

    def tell_chain(self, order: Callable[[Chain], object]) -> float | None:
        """Returns the timestamp of the last sample before the order takes effect, so that `apply` can repeat it."""
        if self.runner:
            future = self.loop.between_chunks(partial(self.runner.carry_out, order))
            if wait([future], _PATIENCE).done:
                return future.result()
        return self.acquisition.last_time

    def ask_chain(self, question: Callable[[Chain], Answer]) -> Answer:
        """Between two chunks. Raises if the chain does not get to it, and it is then never put."""
        lock = threading.Lock()  # whoever takes it decides whether the question is put

        def put() -> Any:
            assert self.runner
            self.runner.flush()
            return question(self.runner.working_chain()) if lock.acquire(blocking=False) else None

        future = self.loop.between_chunks(put)
        if not wait([future], _PATIENCE).done and lock.acquire(blocking=False):
            raise OpmliveError("Processing does not answer, so nothing was done. See `status`, and try again.")
        answer: Answer = future.result()
        return answer

    def run_periodic_checks(self, more_ports: dict[int, str]) -> None:
        """`more_ports` has the names of further sockets whose consumers may stall, by their TCP ports."""
        wiring, newest = self.wiring, self.loop.newest
        if newest is not None and wiring is self.wiring:
            self._plausibility.look(wiring.array, newest)
        if not self.loop.hung and self._outlets.field_can_be_renewed():
            self.loop.between_chunks(self._outlets.renew_field)
        self._stalls.check(self._outlets.ports() | more_ports)

    def status(self) -> dict[str, Any]:
        processing = self.runner.status() if self.runner else None
        if processing and self.loop.hung:
            processing["state"] = "hung"
        return {
            "streams": list(self._outlets.ports().values()),
            "stalled": self._stalls.stalled,
            "source": {**self.acquisition.status(), "warning": self._plausibility.warning},
            "can_zero": type(self.acquisition.driver).zero is not Driver.zero,
            "processing": processing,
        }

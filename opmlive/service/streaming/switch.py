"""Gets each new array its chain, which is built away from the sample path and handed to the runner."""

import threading
from collections.abc import Callable
from functools import partial

from opmlive.chain.chain import Chain
from opmlive.chain.controls import Controls
from opmlive.core.errors import OpmliveError, reason_of
from opmlive.core.events import Report, log
from opmlive.service.streaming.loop import Loop
from opmlive.service.streaming.runner import ChainRunner
from opmlive.service.wiring import Wiring

_FIRST_RETRY, _LAST_RETRY = 1.0, 30.0  # s between tries to build a chain


class ChainSwitch:
    """A chain that cannot be built or started is tried again, until another array is wanted.

    `controls` gives what the operator has asked for at the moment that a chain takes over.
    """

    def __init__(
        self,
        runner: ChainRunner,
        loop: Loop,
        controls: Callable[[], Controls],
        report: Report,
        stopping: threading.Event,
    ) -> None:
        self._runner, self._loop, self._controls = runner, loop, controls
        self._report, self._stopping = report, stopping
        self._wanted: Wiring | None = None

    def switch(self, wiring: Wiring, chain: Chain | None) -> None:
        """Call it between two reads. Without a `chain`, processing is off until one is built."""
        self._wanted = wiring
        if chain:
            self._loop.between_chunks(partial(self._hand_over, wiring, chain))
        else:
            reason = "The source has other channels, and their operators are being built."
            self._loop.between_chunks(partial(self._runner.switch_off, reason))
            self._keep_trying(wiring, 0.0)

    def _hand_over(self, wiring: Wiring, chain: Chain) -> None:
        try:
            if wiring is self._wanted:
                self._runner.use(chain, self._controls())
        except Exception as error:
            self._fail(wiring, reason_of(error))
            self._keep_trying(wiring, _FIRST_RETRY)

    def _fail(self, wiring: Wiring, reason: str) -> None:
        if wiring is self._wanted:
            self._runner.switch_off(reason)
            self._report("processing_failed", f"Processing is off; raw data and recording go on. {reason}", "error")

    def _keep_trying(self, wiring: Wiring, delay: float) -> None:
        threading.Thread(target=self._build_until_done, args=(wiring, delay), name="chain", daemon=True).start()

    def _build_until_done(self, wiring: Wiring, delay: float) -> None:
        told = ""
        while not self._stopping.wait(delay) and wiring is self._wanted:
            try:
                if not len(wiring.array):
                    raise OpmliveError(wiring.array.notes[0])
                self._loop.between_chunks(partial(self._hand_over, wiring, self._runner.build(wiring)))
                return
            except Exception as error:
                log.debug("The chain could not be built", exc_info=True)
                if reason_of(error) != told:
                    told = reason_of(error)
                    self._loop.between_chunks(partial(self._fail, wiring, told))
                delay = min(max(2 * delay, _FIRST_RETRY), _LAST_RETRY)

"""Answers control messages, by asking the running session."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from pylsl import local_clock

from opmlive.core.errors import OpmliveError
from opmlive.core.events import log
from opmlive.core.version import VERSION as RELEASE
from opmlive.service import messages
from opmlive.service.advising import Advising
from opmlive.service.layout import describe_layout
from opmlive.service.live import LiveSession
from opmlive.service.rearranging import Change
from opmlive.service.tending import Tending
from opmlive.transport.control import PROCESS_COMMANDS, SHARED_COMMANDS, Reply

# Commands of one lane wait their turn in one thread. Those without a lane are answered at once.
_LANES = {
    **dict.fromkeys(("start", "stop"), "runs"),
    **dict.fromkeys(("move", "swap", "add", "remove", "replace", "arrange", "correct"), "array"),
    **dict.fromkeys(("mark", "freeze", "baseline", "recalibrate"), "chain"),
    **dict.fromkeys(("zero", "check", "hands"), "device"),
    "advise": "advice",
    "layout": "layout",
}
_BETWEEN_REFUSALS = 5.0  # s between two reports of messages that make no sense


class Commands:
    """`service_status` gives the part of the status that belongs to the process and not to the session."""

    def __init__(self, live: LiveSession, tending: Tending, service_status: Callable[[], dict[str, Any]]) -> None:
        self._live, self._tending, self._service_status = live, tending, service_status
        self._advising = Advising(live)
        self._lanes = {lane: ThreadPoolExecutor(1, lane) for lane in set(_LANES.values())}
        self._refused_at = -_BETWEEN_REFUSALS

    def close(self) -> None:
        for lane in self._lanes.values():
            lane.shutdown(wait=False, cancel_futures=True)

    def handle(self, text: bytes) -> Future[Reply]:
        future: Future[Reply] = Future()
        try:
            message = messages.parse(text)
            self._require_right_half(message.command)
        except OpmliveError as error:
            if time.monotonic() - self._refused_at > _BETWEEN_REFUSALS:
                self._refused_at = time.monotonic()
                self._live.report("refused", f"A control message was refused: {error}", "warning")
            future.set_result({"ok": False, "error": str(error)})
            return future
        lane = _lane_of(message)
        if lane is None:
            future.set_result(self._answer(message))
        elif self._live.stopping.is_set():
            future.set_result({"ok": False, "error": "The service is stopping."})
        else:
            return self._lanes[lane].submit(self._answer, message)
        return future

    def _require_right_half(self, command: str) -> None:
        wrong = "acquire" if command in PROCESS_COMMANDS else "process"
        if command not in ("status", *SHARED_COMMANDS) and self._live.role == wrong:
            raise OpmliveError(f"{command} is not for the `{wrong}` half. Send it to the other one.")

    def _answer(self, message: messages.Message) -> Reply:
        try:
            return {"ok": True, **getattr(self, f"_{message.command}")(message)}
        except OpmliveError as error:
            return {"ok": False, "error": str(error)}
        except Exception as error:  # no request may take the control thread down
            log.debug("A command raised", exc_info=True)
            return {"ok": False, "error": f"The command failed: {error!r}"}

    def status(self) -> Reply:
        return {
            "opmlive": RELEASE,
            "time": local_clock(),
            "role": self._live.role,
            **self._live.status(),
            **self._tending.status(),
            "advice": self._advising.status(),
            **self._service_status(),
        }

    def _status(self, _: messages.Plain) -> Reply:
        return self.status()

    def _layout(self, _: messages.Plain) -> Reply:
        return describe_layout(self._live.wiring, self._live.chain)

    def _start(self, message: messages.Start) -> Reply:
        self._tending.require_not_zeroing()
        return {"file": str(self._live.start_run(message.label, message.participant))}

    def _stop(self, _: messages.Plain) -> Reply:
        run = self._live.stop_run()
        return {"file": run.path and str(run.path), "samples": run.samples, "waiting": run.waiting}

    def _note(self, message: messages.Note) -> Reply:
        return {"time": self._live.annotate(message.text), "text": message.text}

    def _mark(self, message: messages.Mark) -> Reply:
        return {"channels": self._live.mark(message.channel, message.bad), "bad": message.bad}

    def _freeze(self, message: messages.Freeze) -> Reply:
        self._live.freeze(message.frozen)
        return {"frozen": message.frozen}

    def _baseline(self, message: messages.Baseline) -> Reply:
        self._live.take_baseline(message.seconds)
        return {"seconds": message.seconds}

    def _recalibrate(self, _: messages.Plain) -> Reply:
        return {"seconds": self._live.recalibrate()}

    def _zero(self, _: messages.Plain) -> Reply:
        self._tending.zero()
        return {}

    def _hands(self, message: messages.Hands) -> Reply:
        if not message.inside:
            return self._tending.hands_out(message.zero, message.check) | {"role": self._live.role}
        self._tending.hands_in()
        return {"inside": True, "role": self._live.role}

    def _check(self, message: messages.Check) -> Reply:
        return self._tending.last_check() if message.last else self._tending.check(message.seconds)

    def _correct(self, message: messages.Correct) -> Reply:
        gains, slots = message.gains or {}, message.slots or {}
        if message.gains is None and message.slots is None:
            corrections = self._tending.last_check()["corrections"]
            gains, slots = corrections["gains"], corrections["slots"]
        return Change(self._live).correct(gains, slots) | {"role": self._live.role}

    def _move(self, message: messages.Place) -> Reply:
        return self._by_hand(Change(self._live).move(message.sensor, message.slot))

    def _add(self, message: messages.Place) -> Reply:
        return self._by_hand(Change(self._live).add(message.sensor, message.slot))

    def _swap(self, message: messages.Swap) -> Reply:
        return self._by_hand(Change(self._live).swap(message.sensor, message.other))

    def _remove(self, message: messages.Remove) -> Reply:
        return self._by_hand(Change(self._live).remove(message.sensor))

    def _replace(self, message: messages.Replace) -> Reply:
        return self._by_hand(Change(self._live).replace(message.sensor, message.spare))

    def _arrange(self, message: messages.Arrange) -> Reply:
        outcome = Change(self._live).arrange(message.slots, message.dry_run)
        return outcome if message.dry_run else self._by_hand(outcome)

    def _by_hand(self, outcome: Reply) -> Reply:
        self._tending.note_changes(outcome["changes"])
        return outcome

    def _advise(self, message: messages.Advise) -> Reply:
        return self._advising.advise(message.runs, message.model_dump(exclude={"command", "version", "runs"}))


def _lane_of(message: messages.Message) -> str | None:
    if isinstance(message, messages.Hands) and message.inside:  # the hands do not wait for a check to end
        return "chain"
    if isinstance(message, messages.Check) and message.last:
        return None
    return _LANES.get(message.command)

"""The service's side: validates each message, and runs its handler in the command's lane."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from functools import reduce
from operator import or_
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from opmlive.core.errors import OpmliveError
from opmlive.core.events import log
from opmlive.service.commands.table import COMMANDS, Command
from opmlive.service.state import ServiceState
from opmlive.transport.control import MAX_REQUEST, STOPPING, Reply

_BETWEEN_REFUSALS = 5.0  # s between two reports of messages that make no sense


class Dispatcher:
    def __init__(self, state: ServiceState) -> None:
        self._state = state
        models: Any = reduce(or_, [command.model for command in COMMANDS.values()])
        self._messages: TypeAdapter[Any] = TypeAdapter(Annotated[models, Field(discriminator="command")])
        self._lanes: dict[str, ThreadPoolExecutor] = {}
        self._refused_at = -_BETWEEN_REFUSALS

    def close(self) -> None:
        for lane in list(self._lanes.values()):
            lane.shutdown(wait=False, cancel_futures=True)

    def handle(self, text: bytes) -> Future[Reply]:
        try:
            command, arguments = self._parse(text)
        except OpmliveError as error:
            if time.monotonic() - self._refused_at > _BETWEEN_REFUSALS:
                self._refused_at = time.monotonic()
                self._state.report("refused", f"A control message was refused: {error}", "warning")
            return _done({"ok": False, "error": str(error)})
        lane = command.lane(arguments) if callable(command.lane) else command.lane
        if lane is None:
            return _done(self._answer(command, arguments))
        if self._state.stopping.is_set():
            return _done(STOPPING)
        if lane not in self._lanes:
            self._lanes[lane] = ThreadPoolExecutor(1, lane)
        return self._lanes[lane].submit(self._answer, command, arguments)

    def _parse(self, text: bytes) -> tuple[Command, dict[str, Any]]:
        if len(text) > MAX_REQUEST:
            raise OpmliveError(f"The message has {len(text)} bytes; the limit is {MAX_REQUEST}.")
        try:
            message = self._messages.validate_json(text)
        except ValidationError as error:
            problem = error.errors(include_input=False)[0]
            where = ".".join(map(str, problem["loc"][1:])) or "message"
            example = 'Send JSON like {"command": "status"}.'
            raise OpmliveError(f"{where!r:.60}: {problem['msg']!r:.250}. {example}") from None
        command, role = COMMANDS[message.command], self._state.role
        if role != "run" and command.half not in ("both", role):
            raise OpmliveError(f"{command.name} is not for the `{role}` half. Send it to the other one.")
        return command, {name: getattr(message, name) for name in command.parameters}

    def _answer(self, command: Command, arguments: dict[str, Any]) -> Reply:
        try:
            reply = command.handler(self._state, **arguments)
            if command.lane:  # what is confirmed must outlive a crash
                self._state.write_journal()
        except OpmliveError as error:
            return {"ok": False, "error": str(error)}
        except Exception as error:  # no request may take the control thread down
            log.debug("A command raised", exc_info=True)
            return {"ok": False, "error": f"The command failed: {error!r}"}
        return {"ok": True, **reply} | ({"role": self._state.role} if command.half == "both" else {})


def _done(reply: Reply) -> Future[Reply]:
    future: Future[Reply] = Future()
    future.set_result(reply)
    return future

"""What the control socket accepts, and what each command does."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from opmlive.advisor.request import Request
from opmlive.chain.outputs import field_channels
from opmlive.core.errors import OpmliveError, listing, suggest
from opmlive.core.events import log
from opmlive.core.names import key
from opmlive.service.processing import Processing
from opmlive.session.edit import Rearrangement
from opmlive.transport.control import MAX_REQUEST, PROCESS_COMMANDS, Reply

if TYPE_CHECKING:
    from opmlive.service.service import Service

Name = Annotated[str, Field(min_length=1, max_length=200)]


class _Message(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)
    version: Literal[1] = 1


class Plain(_Message):
    command: Literal["status", "layout", "stop", "zero", "recalibrate"]


class Start(_Message):
    command: Literal["start"]
    label: str = Field(default="", max_length=40)


class Mark(_Message):
    command: Literal["mark"]
    channel: Name
    bad: bool = True


class Move(_Message):
    command: Literal["move"]
    sensor: Name
    slot: Name


class Advise(_Message):
    command: Literal["advise"]
    add: int = 0
    move: int = 0
    remove: int = 0
    method: str = "sorm"
    refine: bool = False


_MESSAGES: TypeAdapter[Plain | Start | Mark | Move | Advise] = TypeAdapter(
    Annotated[Plain | Start | Mark | Move | Advise, Field(discriminator="command")]
)


class Commands:
    """Quick commands are answered at once; the others wait their turn in a thread for their kind."""

    def __init__(self, service: "Service") -> None:
        self._service = service
        changes, device, advice = (ThreadPoolExecutor(1, name) for name in ("changes", "device", "advice"))
        self._workers = {"start": changes, "stop": changes, "move": changes, "zero": device, "advise": advice}
        self._refused_at = -10.0

    def close(self) -> None:
        for worker in self._workers.values():
            worker.shutdown(wait=False, cancel_futures=True)

    def handle(self, text: bytes) -> Future[Reply]:
        future: Future[Reply] = Future()
        try:
            message = self._parse(text)
        except OpmliveError as error:
            if time.monotonic() - self._refused_at > 5:
                self._refused_at = time.monotonic()
                self._service.report("refused", f"A control message was refused: {error}", "warning")
            future.set_result({"ok": False, "error": str(error)})
            return future
        action = getattr(self, f"_{message.command}")
        if message.command in self._workers and not self._service.stopping.is_set():
            return self._workers[message.command].submit(self._answer, action, message)
        future.set_result(self._answer(action, message))
        return future

    def _parse(self, text: bytes) -> Plain | Start | Mark | Move | Advise:
        if len(text) > MAX_REQUEST:
            raise OpmliveError(f"The message has {len(text)} bytes; the limit is {MAX_REQUEST}.")
        try:
            message = _MESSAGES.validate_json(text)
        except ValidationError as error:
            problem = error.errors(include_input=False)[0]
            where = ".".join(map(str, problem["loc"][1:])) or "message"
            raise OpmliveError(
                f'{where!r:.60}: {problem["msg"]!r:.250}. Send JSON like {{"command": "status"}}.'
            ) from None
        other = "acquire" if message.command in PROCESS_COMMANDS else "process"
        if message.command != "status" and self._service.role == other:
            raise OpmliveError(f"{message.command} is not for the `{other}` half. Send it to the other one.")
        return message

    def _answer(self, action: Callable[[Any], Reply], message: _Message) -> Reply:
        try:
            return {"ok": True, **action(message)}
        except OpmliveError as error:
            return {"ok": False, "error": str(error)}
        except Exception as error:  # no request may take the control thread down
            log.debug("A command raised", exc_info=True)
            return {"ok": False, "error": f"The command failed: {error!r}"}

    @property
    def _processing(self) -> Processing:
        assert self._service.processing
        return self._service.processing

    def _status(self, _: Plain) -> Reply:
        return self._service.status()

    def _layout(self, _: Plain) -> Reply:
        chain = self._processing.chain
        helmet, to_head = self._service.wiring.setup.geometry.helmet, self._service.wiring.setup.geometry.head.to_head
        positions = (helmet.slot_positions @ to_head[:3, :3].T + to_head[:3, 3]).round(4).tolist()
        return {
            "slots": dict(zip(helmet.rows, positions, strict=True)),
            "blocked": sorted(self._service.wiring.setup.sensors.blocked),
            "field": field_channels(chain),
            "array": [
                {"name": channel.name, "sensor": channel.sensor, "slot": channel.slot, "gain": gain, "hfc": row}
                for channel, gain, row in zip(
                    chain.array.channels, chain.array.gains.tolist(), chain.operators.removed.tolist(), strict=True
                )
            ],
        }

    def _start(self, message: Start) -> Reply:
        service = self._service
        assert service.recorder
        if service.recorder.active:
            raise OpmliveError("A run is being recorded already. Stop it first.")
        return {"file": service.between_chunks(lambda: service.start_run(message.label))}

    def _stop(self, _: Plain) -> Reply:
        assert self._service.recorder
        if (run := self._service.between_chunks(self._service.recorder.stop)) is None:
            raise OpmliveError("No run is being recorded. Start one with `start`.")
        run.close()
        return {"file": str(run.path), "samples": run.samples}

    def _mark(self, message: Mark) -> Reply:
        chain = self._processing.chain
        channels = chain.array.channels
        for names in ([c.name for c in channels], [c.sensor for c in channels], [c.slot for c in channels]):
            if found := {c.name for c, name in zip(channels, names, strict=True) if key(name) == key(message.channel)}:
                marked = chain.supervisor.marked
                chain.supervisor.marked = marked | found if message.bad else marked - found
                return {"channels": sorted(found), "bad": message.bad}
        hint = suggest(message.channel, [channel.name for channel in channels])
        raise OpmliveError(f"The array has no channel {message.channel!r}. {hint}")

    def _recalibrate(self, _: Plain) -> Reply:
        chain = self._processing.chain
        if chain.settings.currents.method != "lcmv":
            raise OpmliveError('Minimum-norm currents need no calibration. Set method = "lcmv" under [currents].')
        chain.supervisor.recalibrate()
        return {"seconds": chain.settings.currents.calibration}

    def _zero(self, _: Plain) -> Reply:
        service = self._service
        if service.recorder and service.recorder.active:
            raise OpmliveError("Zeroing interrupts the data, and a run is being recorded. Stop it first.")
        service.acquisition.driver.zero()
        service.report("zeroed", "The sensors were zeroed.")
        return {}

    def _move(self, message: Move) -> Reply:
        service, old = self._service, self._service.wiring
        if service.acquisition.state == "lost":
            raise OpmliveError("The source is lost. Move the sensor once it is back.")
        slots = old.array.slots
        sensor = next((s for s in slots if key(s) == key(message.sensor)), None) or next(
            (s for s, slot in slots.items() if key(slot) == key(message.sensor)), None
        )
        if sensor is None:
            raise OpmliveError(f"The array has no sensor {message.sensor!r}. {suggest(message.sensor, slots)}")
        slot = old.setup.geometry.helmet.require(message.slot, "slot")
        if slot in slots.values() or slot in old.setup.sensors.blocked:
            raise OpmliveError(
                f"Slot {slot} is {'blocked' if slot in old.setup.sensors.blocked else 'taken'}. Pick an empty one."
            )
        driver = service.acquisition.driver
        stated = old.setup.sensors.slots if old.setup.sensors.are_stated else slots
        # A source that has no channel of the new slot's name goes on calling the sensor by its old one.
        renames = driver.follows_array or any(key(channel.sensor) == key(slot) for channel in old.source.channels)
        after = {name: slot if key(name) == key(sensor) else before for name, before in stated.items()}
        change = Rearrangement(old.setup, after, renames)
        setup = old.setup.rearranged(change.session(), old.source)
        new_driver = service.make_driver(setup) if driver.follows_array else None
        source = new_driver.open() if new_driver else old.source
        wiring = service.prepare(setup.rearranged(setup.session, source), source)

        def switch() -> None:
            if new_driver:
                service.acquisition.replace(new_driver)
            service.install(wiring)

        service.between_chunks(switch)
        try:
            change.save()
        except OpmliveError as error:
            service.report("note", f"The move holds until the service stops: {error}", "warning")
        result = {"sensor": sensor, "from": slots[sensor], "to": slot}
        measured = [setup.geometry.helmet.names[row] for row in wiring.array.rows]
        service.report("moved", f"Sensor {sensor} moved from {slots[sensor]} to {slot}.", measured=measured, **result)
        return result

    def _advise(self, message: Advise) -> Reply:
        """Advice comes from a process of its own, so it cannot take the interpreter from the sample path."""
        request = Request(**message.model_dump(exclude={"command", "version"}))
        chain = self._processing.chain
        job = {
            "request": vars(request),
            "session": self._service.wiring.setup.session.text,
            "directory": str(self._service.wiring.setup.session.directory),
            "has_source": self._service.role == "run",  # a processor's machine may lack the source's file
            "slots": chain.array.slots,
            "bad": chain.supervisor.bad,
        }
        done = subprocess.run(
            [sys.executable, "-P", "-m", "opmlive.advisor.worker"],
            input=json.dumps(job),
            capture_output=True,
            text=True,
            timeout=120,
        )
        reply: Reply = json.loads(done.stdout or "{}")
        if "advice" not in reply:
            raise OpmliveError(reply.get("error") or f"The advisor failed: {listing(done.stderr.splitlines()[-1:])}")
        return reply

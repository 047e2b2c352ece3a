"""QuSpin Neuro-1 over TCP."""

import select
import socket
import time
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from pylsl import local_clock

from opmlive import driver
from opmlive.driver import Channel, OpmliveError, SourceInfo, SourceLost, listing

from .neuro1_protocol import Frame, FrameCounter, FrameParser, command
from .neuro1_steps import AUTO_START, CALIBRATE, FIELD_ZERO, Progress, StartupStep
from .pumped import Feed, Pumped

SATURATION = 32_700e-12  # saturated channels sit at about 32768.5 pT
Row = Annotated[int, Field(ge=1, le=64)]
Port = Annotated[int, Field(ge=1, le=65535)]


class Neuro1(Pumped):
    class Settings(driver.Settings):
        host: str = Field(min_length=1)
        port: Port = 8089
        status_port: Port | None = None  # default: port + 1
        command_port: Port | None = None  # default: port + 3
        sensors: list[Row] = Field(default_factory=list)  # default: those that deliver at the start
        triggers: dict[str, Row] = Field(default_factory=dict)  # AUX rows by the name to give them
        scale: float = Field(default=1e-12, gt=0)  # T per unit on the wire
        startup: bool = False
        byte_order: Literal["big", "little"] = "big"  # of a command's length
        timeout: float = Field(default=5.0, gt=0)
        power_wait: float = Field(default=10.0, ge=0)
        settle: float = Field(default=3.0, ge=0)
        step_timeout: float = Field(default=300.0, gt=0)

    _sensors: tuple[int, ...] = ()
    _rows: np.ndarray  # of a frame, for each channel
    _shape: tuple[int, int]  # sensors and rate, as at the start
    _commands: socket.socket | None = None
    _progress: Progress | None = None  # of the step under way

    def __init__(self, settings: Settings, context: driver.Context) -> None:
        super().__init__(settings, context)
        self._sockets: dict[socket.socket, FrameParser] = {}
        self._status: list[dict[str, float]] = []

    def open(self) -> SourceInfo:
        settings = self.settings
        self._latest: Frame | None = None
        self._counter, self._count, self._status = FrameCounter(), 0, []
        self._data = self._connect(settings.port)
        self._sockets[self._data] = FrameParser()
        try:
            self._sockets[self._connect(settings.status_port or settings.port + 1)] = FrameParser()
        except SourceLost as error:
            self.report(f"No status, so disabled sensors cannot be told: {error}", "warning")
        self.start_pump()
        if settings.startup and not self.started_up:
            self.report("Neuro-1: switching the power on.")
            self._send("PSU|PSU Enable Outputs")
            self.pause(settings.power_wait)
            self._run_steps([AUTO_START, FIELD_ZERO, CALIBRATE])
        self.started_up = True

        deadline = time.monotonic() + settings.timeout
        while (frame := self._latest) is None:
            if time.monotonic() > deadline:
                raise SourceLost(f"{settings.host}:{settings.port} sends no Neuro-1 samples. Check source.port.")
            self.pause(0.02)
        present = frame.samples()[:, : 3 * frame.sensors].reshape(-1, 3, frame.sensors).any(axis=(0, 1))
        # After a reconnect the channels stay as they were, so that the run goes on in the same file.
        self._sensors = self._sensors or tuple(
            dict.fromkeys(settings.sensors or (np.flatnonzero(present) + 1).tolist())
        )
        if not self._sensors:
            raise SourceLost("Every Neuro-1 sensor reads zero. Start them in QuSpin's software, or set startup = true.")
        if max([*self._sensors, *settings.triggers.values()]) > frame.sensors:
            raise OpmliveError(
                f"source: this Neuro-1 has {frame.sensors} sensors and AUX rows. Use numbers up to that."
            )
        places = [(axis, sensor) for axis in range(3) for sensor in self._sensors]
        channels = [Channel(f"{'XYZ'[a]}{s}", sensor=str(s), axis="xyz"[a], limit=SATURATION) for a, s in places]
        channels += [Channel(name, "stim", "") for name in settings.triggers]
        places += [(3, row) for row in settings.triggers.values()]
        self._rows = np.array([block * frame.sensors + number - 1 for block, number in places])
        self._shape = frame.sensors, frame.parameter
        info = SourceInfo(tuple(channels), float(frame.parameter))
        self.feed = Feed(info.sfreq)
        return info

    def _connect(self, port: int) -> socket.socket:
        try:
            return socket.create_connection((self.settings.host, port), self.settings.timeout)
        except (OSError, UnicodeError) as error:
            raise SourceLost(
                f"No Neuro-1 answers at {self.settings.host}:{port} ({error}). Check source.host and the cable."
            ) from error

    def pump(self) -> None:
        for connection in select.select(list(self._sockets), [], [], 0.1)[0]:
            try:
                data, arrival = connection.recv(1 << 18), local_clock()
            except OSError:
                data = b""
            if not data and connection is self._data:
                raise SourceLost("The Neuro-1 closed the connection.")
            if not data:
                self.report("The Neuro-1's status port closed. Samples go on.", "warning")
                del self._sockets[connection]
                connection.close()
                continue
            if self.context.capture:
                self.context.capture("samples" if connection is self._data else "status", data)
            for frame, skipped in self._sockets[connection].feed(data):
                if connection is not self._data:
                    self._take_status(frame.status())
                elif len(frame.payload) % (16 * frame.sensors) == 0:
                    self._take_samples(frame, skipped, arrival)

    def _take_samples(self, frame: Frame, skipped: int, arrival: float) -> None:
        samples, self._latest = frame.samples(), frame
        self._count += self._counter.missed(frame, skipped) * len(samples)
        if feed := self.feed:
            if (frame.sensors, frame.parameter) != self._shape:
                raise SourceLost(f"The Neuro-1's rate changed to {frame.parameter} Hz.")
            if skipped:
                self.report(f"Skipped {skipped} bytes that were no frame.", "warning")
            data = samples[:, self._rows]
            fields = data[:, : 3 * len(self._sensors)]
            disabled = [bool(self._state(sensor, "DIS")) for sensor in self._sensors] * 3
            fields[:, ~fields.any(axis=0) | np.array(disabled)] = np.nan  # absent ones read 0, disabled ones an offset
            fields *= self.settings.scale
            feed.put(self._count, data, arrival)
        self._count += len(samples)

    def _state(self, sensor: int, name: str) -> int:
        status = self._status
        return int(status[sensor - 1].get(name, 0)) if sensor <= len(status) else 0

    def _take_status(self, status: list[dict[str, float]]) -> None:
        before, self._status = self._status or [{}] * len(status), status
        if progress := self._progress:
            progress.observe(self._active(), time.monotonic())
        for name, bad, what in (("DIS", 1, "disabled"), ("LLS", 0, "without laser lock"), ("CBS", 0, "not calibrated")):
            changed = [
                number
                for number, (old, new) in enumerate(zip(before, status, strict=False), 1)
                if new.get(name) == bad != old.get(name) and new.get("CNT")
            ]
            if changed:
                self.report(f"Neuro-1 sensors {what}: {listing(changed)}.", "warning")

    def zero(self) -> None:
        with self.interrupting():
            self._run_steps([FIELD_ZERO, CALIBRATE])

    def _send(self, text: str) -> None:
        """The command port is opened only for a command, so a listening driver never touches it."""
        self._commands = self._commands or self._connect(self.settings.command_port or self.settings.port + 3)
        try:
            self._commands.sendall(command(text, self.settings.byte_order))
        except OSError as error:
            raise SourceLost(f"The Neuro-1 took no command ({error}). Check source.command_port.") from error

    def _active(self) -> dict[int, int]:
        """STS by sensor, for those that obey commands."""
        numbered = enumerate(self._status, 1)
        return {
            number: int(state.get("STS", 0)) for number, state in numbered if state.get("ACT") and not state.get("DIS")
        }

    def _run_steps(self, steps: list[StartupStep]) -> None:
        if len(self._sockets) < 2:
            raise OpmliveError("Start-up and zeroing watch the status port, which is closed. Check source.status_port.")
        deadline = time.monotonic() + self.settings.timeout
        while not self._active():
            if time.monotonic() > deadline:
                raise OpmliveError("The Neuro-1 reports no active sensor. Activate them in QuSpin's software.")
            self.pause(0.05)
        asked = sensors = set(self._active())
        for number, step in enumerate(steps):
            self.report(f"Neuro-1: {step.command.split('|')[1]}.", progress=number / len(steps))
            try:
                sensors = self._run_step(step, sensors)
            finally:
                self._progress = None
        sensors = self._calibrated(sensors)
        self.report(f"Neuro-1: {len(sensors)} of {len(asked)} sensors are zeroed and calibrated.", progress=1.0)

    def _calibrated(self, sensors: set[int]) -> set[int]:
        """A sensor shows every step as done even if its laser has no lock, or its calibration is bad."""
        deadline = time.monotonic() + self.settings.settle
        while True:
            good = {sensor for sensor in sensors if self._state(sensor, "LLS") and self._state(sensor, "CBS")}
            if good == sensors or time.monotonic() > deadline:
                break
            self.pause(0.05)
        if not good:
            raise OpmliveError(
                "No sensor reports a laser lock and a good calibration. Shut the door, check the field, and retry."
            )
        if bad := sorted(sensors - good):
            self.report(f"Sensors {listing(bad)} have no laser lock or a bad calibration. The others go on.", "warning")
        return good

    def _run_step(self, step: StartupStep, sensors: set[int]) -> set[int]:
        """Returns the sensors that finished it."""
        settings, active = self.settings, self._active()
        self._progress = progress = Progress(
            step, {sensor: active.get(sensor, 0) for sensor in sensors}, settings.settle
        )
        self._send(step.command)
        sent = time.monotonic()
        while time.monotonic() - sent < settings.step_timeout:
            had_time_to_begin = time.monotonic() - sent > settings.timeout + settings.settle
            if sensors <= progress.finished | (progress.idle if had_time_to_begin else set()):
                break
            self.pause(0.05)
        done, idle = set(progress.finished) | progress.excused, progress.idle - progress.excused
        if idle == sensors:
            raise OpmliveError(
                f"No sensor began {step.command!r}: the Neuro-1 ignored it. Try the other source.byte_order, or "
                "QuSpin's software."
            )
        if not done:
            raise OpmliveError(f"No sensor finished {step.command!r}. Shut the door, check the field, and retry.")
        for group, verb in ((idle, "begin"), (sensors - done - idle, "finish")):
            if group:
                self.report(
                    f"Sensors {listing(sorted(group))} did not {verb} {step.command!r}. The others go on.", "warning"
                )
        return done

    def release(self) -> None:
        for connection in [*self._sockets, self._commands]:
            if connection:
                connection.close()
        self._sockets, self._commands = {}, None

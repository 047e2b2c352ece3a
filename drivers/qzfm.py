"""QuSpin QZFM sensors on USB serial ports, one axis each, brought to one time base."""

import importlib
import time
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from pydantic import Field
from pylsl import local_clock

from opmlive import driver
from opmlive.driver import Channel, OpmliveError, SourceInfo, SourceLost, listing

from .pumped import Feed, Pumped
from .qzfm_lane import PAUSE, SFREQ, STEADY_READINGS, TAPS, Lane

_AUTO_START, _ZERO_ON, _ZERO_OFF, _CALIBRATE, _STREAM_ON, _STREAM_OFF = b">", b"D", b"E", b"9", b"7", b"8"
_AXES = {"z": b"?", "y": b"@", "x": b"G"}
_ZERO_AXES = {"xyz": b"i", "yz": b"h"}
_POOR_FACTOR = 1.5
_RANGE = 5e-9  # T; beyond it the sensor is far from linear


def _serial() -> Any:
    try:
        return importlib.import_module("serial")
    except ImportError as error:
        raise OpmliveError("The qzfm driver needs pyserial. Get it with `pip install pyserial`.") from error


class Qzfm(Pumped):
    """The first sensor that delivers sets the time base and passes unchanged; the others are resampled to it."""

    class Settings(driver.Settings):
        ports: dict[str, str] = Field(min_length=1, max_length=128)  # by sensor
        axis: Literal["x", "y", "z"] = "z"
        startup: Literal["none", "stream", "full"] = "none"
        timeout: float = Field(default=3.0, gt=0)
        step_timeout: float = Field(default=600.0, gt=0)
        reply_timeout: float = Field(default=100.0, gt=0)  # for the fields and temperature to settle, and to calibrate
        zero_axes: Literal["xyz", "yz"] = "xyz"
        zero_time: float = Field(default=10.0, ge=0)
        calibration_time: float = Field(default=5.0, ge=0)

    def __init__(self, settings: Settings, context: driver.Context) -> None:
        super().__init__(settings, context)
        self._ports: dict[str, Any] = {}

    @classmethod
    def check(cls) -> None:
        _serial()

    def preview(self) -> SourceInfo:
        axis = self.settings.axis
        return SourceInfo(tuple(Channel(f"{s}_b{axis}", limit=_RANGE) for s in self.settings.ports), SFREQ)

    def open(self) -> SourceInfo:
        settings = self.settings
        self._lanes = {sensor: Lane() for sensor in settings.ports}
        problems = [problem for sensor in settings.ports if (problem := self._open_port(sensor))]
        if not self._ports:
            raise SourceLost(f"No sensor's port opens: {problems[0]}. Check source.ports, and close QuSpin's software.")
        for problem in problems:
            self.report(f"{problem}. The others go on.", "warning")
        self._next: int | None = None
        self._checked = time.monotonic()
        self.start_pump()
        if settings.startup == "full" and not self.started_up:
            self._auto_start()
            self.zero()
        elif settings.startup != "none":
            self._send(_AXES[settings.axis], _STREAM_ON)
        self.started_up = True
        deadline = time.monotonic() + settings.timeout
        while not self._live():
            if time.monotonic() > deadline:
                raise SourceLost('No sensor is streaming. Set startup = "stream", or "full" to start them as well.')
            self.pause(0.02)
        self.pause(0.1)  # for the others to begin
        self.feed = Feed(SFREQ)
        return self.preview()

    def _open_port(self, sensor: str) -> str:
        """Returns what went wrong, if anything."""
        try:
            self._ports[sensor] = _serial().Serial(self.settings.ports[sensor], 115200, timeout=0, write_timeout=1)
        except (OSError, ValueError) as error:
            return f"{sensor}: {error}"
        return ""

    def _send(self, *commands: bytes) -> None:
        for command in commands:
            for sensor, port in list(self._ports.items()):
                try:
                    port.write(command)
                except OSError as error:
                    self.report(f"{sensor} took no command: {error}", "warning")
            self.pause(0.05)

    def _auto_start(self) -> None:
        self._send(_STREAM_OFF, _AUTO_START)  # status lines stop while samples stream
        deadline, told = time.monotonic() + self.settings.step_timeout, -1
        while waiting := [s for s in list(self._ports) if not self._lanes[s].is_locked]:
            if len(waiting) != told:
                self.report(f"Auto start: waiting for the locks of {listing(waiting)}.")
                told = len(waiting)
            if time.monotonic() > deadline:
                if len(waiting) == len(self._ports):
                    raise OpmliveError("No sensor locked its laser and temperature. Check their power and cables.")
                self.report(f"{listing(waiting)} did not lock. The others go on.", "warning")
                return
            self.pause(0.1)

    def zero(self) -> None:
        settings = self.settings
        with self.interrupting():
            try:
                self.report("Zeroing the field.", progress=0.0)
                sensors = self._zero_fields(self._locked_sensors())
                self.report("Waiting for the cells' temperature to settle.", progress=0.4)
                sensors = self._settle(sensors)
                self.report("Calibrating.", progress=0.7)
                sensors = self._calibrate(sensors)
                self.report(f"{len(sensors)} of {len(self._lanes)} sensors are zeroed and calibrated.", progress=1.0)
            finally:
                self._send(_AXES[settings.axis], _STREAM_ON)

    def _waiting_for(self, sensors: list[str], is_done: Callable[[Lane], bool], seconds: float) -> list[str]:
        """Wait for these sensors. Returns those that ran out of time."""
        deadline = time.monotonic() + seconds
        while True:
            waiting = [sensor for sensor in sensors if not is_done(self._lanes[sensor])]
            if not waiting or time.monotonic() > deadline:
                return waiting
            self.pause(0.05)

    def _require(
        self, sensors: list[str], is_done: Callable[[Lane], bool], seconds: float, failure: str, remedy: str
    ) -> list[str]:
        """Wait for these sensors. Returns those that got there, of which there must be some, and names the others."""
        failed = self._waiting_for(sensors, is_done, seconds)
        if failed == sensors:
            raise OpmliveError(f"{listing(failed)} {failure}, so no sensor is ready. {remedy}")
        if failed:
            self.report(f"{listing(failed)} {failure}. The others go on.", "warning")
        return [sensor for sensor in sensors if sensor not in failed]

    def _locked_sensors(self) -> list[str]:
        self._send(_STREAM_OFF)  # status lines stop while samples stream
        for lane in self._lanes.values():
            lane.forget_status()
        sensors, timeout = list(self._lanes), self.settings.timeout
        sensors = self._require(sensors, lambda lane: lane.has_answered, timeout, "sent no status", "Check the cables.")
        remedy = 'Start them in QuSpin\'s software, or set startup = "full".'
        return self._require(sensors, lambda lane: lane.is_locked, 0, "had no laser or temperature lock", remedy)

    def _zero_fields(self, sensors: list[str]) -> list[str]:
        settings, remedy = self.settings, "Shut the door, check the field, and retry."
        self._send(_ZERO_AXES[settings.zero_axes], _ZERO_ON)
        try:
            began = time.monotonic()
            sensors = self._require(
                sensors, lambda lane: lane.is_zeroing, settings.timeout, "did not begin to zero", remedy
            )
            self.pause(max(began + settings.zero_time - time.monotonic(), 0))
            return self._require(
                sensors, lambda lane: lane.has_found_zero, settings.reply_timeout, "found no steady zero", remedy
            )
        finally:
            self._send(_ZERO_OFF)

    def _settle(self, sensors: list[str]) -> list[str]:
        """Zeroing upsets the cell's temperature, and a calibration made meanwhile would not last."""
        for lane in self._lanes.values():
            lane.forget_status()
        seconds = self.settings.reply_timeout
        if unsettled := self._waiting_for(sensors, lambda lane: lane.steady_readings >= STEADY_READINGS, seconds):
            self.report(
                f"The temperature of {listing(unsettled)} did not settle. The calibration may drift.", "warning"
            )
        remedy = "Lower the field, and zero again."
        return self._require(sensors, lambda lane: lane.is_locked, self.settings.timeout, "lost a lock", remedy)

    def _calibrate(self, sensors: list[str]) -> list[str]:
        for lane in self._lanes.values():
            lane.factors = []
        self._send(_CALIBRATE)
        self.pause(max(self.settings.calibration_time, 2 * PAUSE))
        seconds, remedy = self.settings.reply_timeout, "Check them in QuSpin's software."
        sensors = self._require(
            sensors, lambda lane: bool(lane.factors), seconds, "did not answer the calibration", remedy
        )
        factors = {sensor: max(self._lanes[sensor].factors) for sensor in sensors}
        poor = [f"{sensor} ({factor:g})" for sensor, factor in factors.items() if factor > _POOR_FACTOR]
        if poor:
            self.report(f"Poor calibration factors: {listing(poor)}. Lower the field, and zero again.", "warning")
        return sensors

    def _live(self) -> list[Lane]:
        return [lane for lane in self._lanes.values() if local_clock() - lane.last_arrival < PAUSE]

    def pump(self) -> None:
        time.sleep(0.002)
        for sensor, port in list(self._ports.items()):
            try:
                data = port.read(8192)
                self._lanes[sensor].feed(data, local_clock())
                if data and self.context.capture:
                    self.context.capture(sensor, data)
            except OSError as error:
                self._ports.pop(sensor).close()
                if not self._ports:
                    raise SourceLost(f"Every sensor's port has gone ({error}).") from error
                self.report(f"{sensor}'s port has gone. The others go on.", "warning")
        if time.monotonic() - self._checked > 1:
            self._checked = time.monotonic()
            for sensor, lane in self._lanes.items():
                if lane.lost:
                    self.report(f"{sensor} lost {lane.lost} samples on its serial line.", "warning")
                    lane.lost = 0
                if sensor not in self._ports:
                    self._open_port(sensor)
        if feed := self.feed:
            self._align(feed)

    def _align(self, feed: Feed) -> None:
        if not (live := self._live()):
            self._next = None
            return
        if self._next is None:
            feed.restart()
            feed.clock, self._next = live[0].clock, max(live[0].count - 1, 0)
        base = feed.clock  # it runs on by itself should its sensor fall silent
        end = min(
            lane.count if lane.clock is base else int(base.count_at(lane.clock.time_of(lane.count - TAPS - 1)))
            for lane in live
        )
        if end <= self._next:
            return
        counts = np.arange(self._next, end, dtype=float)
        columns = [
            lane.at(counts if lane.clock is base else np.array([lane.clock.count_at(base.time_of(n)) for n in counts]))
            for lane in self._lanes.values()
        ]
        feed.put(self._next, np.array(columns, dtype="f4").T, None)
        self._next = end

    def release(self) -> None:
        for port in self._ports.values():
            port.close()
        self._ports = {}

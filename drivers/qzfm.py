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
from .qzfm_lane import PAUSE, SFREQ, TAPS, Lane

_AUTO_START, _ZERO_ON, _ZERO_OFF, _CALIBRATE, _STREAM_ON, _STREAM_OFF = b">", b"D", b"E", b"9", b"7", b"8"
_AXES = {"z": b"?", "y": b"@", "x": b"G"}
_ZERO_AXES = {"xyz": b"i", "yz": b"h"}
_STEADY_READINGS = 8  # about a second of status lines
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
        reply_timeout: float = Field(default=100.0, gt=0)  # for the temperature to settle, and for the calibration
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
        while waiting := [s for s in list(self._ports) if not all(map(self._lanes[s].flags.get, (2, 3)))]:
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
                self._send(
                    _STREAM_OFF, _ZERO_AXES[settings.zero_axes], _ZERO_ON
                )  # status lines stop while samples stream
                self.pause(settings.zero_time)
                self._send(_ZERO_OFF)
                self.report("Waiting for the cells' temperature to settle.", progress=0.4)
                self._settle()
                self.report("Calibrating.", progress=0.7)
                self._calibrate()
            finally:
                self._send(_AXES[settings.axis], _STREAM_ON)

    def _laggards(self, is_done: Callable[[Lane], bool]) -> list[str]:
        """Wait for every connected sensor. Returns those that ran out of time."""
        deadline = time.monotonic() + self.settings.reply_timeout
        while True:
            waiting = [sensor for sensor in list(self._ports) if not is_done(self._lanes[sensor])]
            if not waiting or time.monotonic() > deadline:
                return waiting
            self.pause(0.05)

    def _settle(self) -> None:
        """Zeroing upsets the cell's temperature, and a calibration made meanwhile would not last."""
        for lane in self._lanes.values():
            lane.steady_readings = 0
        unsettled = self._laggards(lambda lane: lane.steady_readings >= _STEADY_READINGS)
        if unsettled:
            self.report(
                f"The temperature of {listing(unsettled)} did not settle. The calibration may drift.", "warning"
            )

    def _calibrate(self) -> None:
        for lane in self._lanes.values():
            lane.factors = []
        self._send(_CALIBRATE)
        self.pause(max(self.settings.calibration_time, 2 * PAUSE))
        silent = self._laggards(lambda lane: bool(lane.factors))
        if len(silent) == len(self._ports):
            raise OpmliveError("No sensor answered the calibration. Check their locks in QuSpin's software.")
        if silent:
            self.report(f"{listing(silent)} did not answer the calibration. The others go on.", "warning")
        factors = {sensor: max(lane.factors) for sensor, lane in self._lanes.items() if lane.factors}
        poor = [f"{sensor} ({factor:g})" for sensor, factor in factors.items() if factor > _POOR_FACTOR]
        if poor:
            self.report(f"Poor calibration factors: {listing(poor)}. Lower the field, and zero again.", "warning")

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

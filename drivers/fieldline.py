"""FieldLine v2 chassis, through the vendor's SDK 0.3 or 0.4."""

import importlib
import queue
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Literal

import numpy as np
from pydantic import Field
from pylsl import local_clock

from opmlive import driver
from opmlive.driver import Channel, OpmliveError, SourceInfo, SourceLost, listing, name_key

from .pumped import Feed, Pumped

SFREQ = 1000.0
_TICKS_PER_SAMPLE, _WRAP = 25, 2**32
_ADC, _OPEN_LOOP, _CLOSED_LOOP = 0, 28, 50
_KNOWN_CALIBRATION = {_ADC: 5 / 2**24, _CLOSED_LOOP: 3.52e-15}
_MODULES = ("fieldline.fieldline_api.fieldline_service", "fieldline_api.fieldline_service")
_STEPS = {"restart_sensors": "Restart", "coarse_zero_sensors": "Coarse zero", "fine_zero_sensors": "Fine zero"}


def _service_class() -> Any:
    for module in _MODULES:
        try:
            return importlib.import_module(module).FieldLineService
        except ImportError:
            continue
    raise OpmliveError(
        "The fieldline driver needs FieldLine's SDK, fieldline_api 0.3 or 0.4. Ask FieldLine for its wheel and "
        "install that with pip. HEDscan has no such interface: use the lsl or replay driver."
    )


class FieldLine(Pumped):
    class Settings(driver.Settings):
        addresses: list[str] = Field(min_length=1, max_length=32)  # in the order of the chain, master first
        startup: Literal["none", "zero", "restart"] = "none"
        loop: Literal["closed", "open"] = "closed"  # set only during start-up
        adc: list[int] = Field(default_factory=list)  # chassis whose ADC is to be switched on
        calibration: dict[str, float] = Field(default_factory=dict)  # T per count in open loop, by sensor
        timeout: float = Field(default=10.0, gt=0)
        step_timeout: float = Field(default=300.0, gt=0)

    _service: Any = None
    _channels: tuple[Channel, ...] = ()

    @classmethod
    def check(cls) -> None:
        _service_class()

    def open(self) -> SourceInfo:
        settings = self.settings
        self._service = service = _service_class()(list(settings.addresses))
        self._call(service.open)
        found = self._call(service.load_sensors)
        self._sensors = {(chassis, sensor) for chassis, sensors in found.items() for sensor in sensors}
        if not self._sensors:
            raise SourceLost("The FieldLine chassis report no sensors. Plug them in.")
        if settings.startup != "none" and not self.started_up:
            self._call(lambda: service.set_closed_loop(settings.loop == "closed"))
            self._run_steps(list(_STEPS)[settings.startup == "zero" :])
        self.started_up = True
        for chassis in settings.adc:
            service.start_adc(chassis)

        # The SDK's thread holds its frame lock during the callback and dies of any exception in it.
        samples: queue.Queue[tuple[dict[str, Any], float]] = queue.Queue(round(30 * SFREQ))

        def enqueue(sample: dict[str, Any]) -> None:
            if not samples.full():
                samples.put_nowait((sample, local_clock()))

        self._samples = samples
        service.read_data(enqueue)
        deadline = time.monotonic() + settings.timeout
        while samples.empty():
            if time.monotonic() > deadline:
                raise SourceLost('The chassis send no data. Start the sensors, or set startup = "restart".')
            self.pause(0.05)
        self._describe(samples.queue[0][0]["data_frames"])
        self.feed = Feed(SFREQ)
        self.start_pump()
        return SourceInfo(self._channels, SFREQ)

    def _describe(self, frames: dict[str, Any]) -> None:
        """Channels are named by sensor, so they stay the same when the loop mode changes or a sensor drops out."""
        adcs = {int(name.split(":")[0]) for name in frames if name.endswith(":00:0")} | {*self.settings.adc}
        found = [
            *(Channel(f"{chassis:02}:{sensor:02}_bz") for chassis, sensor in sorted(self._sensors)),
            *(Channel(f"{chassis:02}:00:0", "stim", "V") for chassis in sorted(adcs)),
        ]
        self._channels = self._channels if set(found) <= set(self._channels) else tuple(found)
        self._columns = {channel.name: column for column, channel in enumerate(self._channels)}
        self._names: list[str] = []
        self._told = set[str]()
        self._tick: int | None = None
        self._count, self._calibrated_at = 0, 0.0

    def _call(self, function: Callable[[], Any]) -> Any:
        """Several of the SDK's calls block without a time limit."""
        result: Future[Any] = Future()

        def run() -> None:
            try:
                result.set_result(function())
            except Exception as error:
                result.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        try:
            return result.result(self.settings.timeout)
        except OSError as error:  # includes ConnectionError and TimeoutError
            raise SourceLost(
                f"The FieldLine chassis at {listing(self.settings.addresses)} do not answer ({error or 'timed out'}). "
                "Check power and network, and list source.addresses in the order of the chain, master first."
            ) from error

    def zero(self) -> None:
        if self._service is None:
            raise OpmliveError("The chassis are not connected. Try again when they are back.")
        with self.interrupting():
            self._run_steps(list(_STEPS)[1:])

    def _run_steps(self, steps: list[str]) -> None:
        sensors = set(self._sensors)
        for step in steps:
            if not (sensors := self._run_step(step, sensors)):
                raise OpmliveError(f"{_STEPS[step]} failed on every sensor. Shut the door, check the field, and retry.")

    def _run_step(self, step: str, sensors: set[tuple[int, int]]) -> set[tuple[int, int]]:
        """Returns the sensors that succeeded. Those that fail or hang are left behind."""
        done, failed, completed = set[tuple[int, int]](), set[tuple[int, int]](), threading.Event()
        getattr(self._service, step)(
            _by_chassis(sensors),
            on_next=lambda chassis, sensor: done.add((chassis, sensor)),
            on_error=lambda chassis, sensor, flags: failed.add((chassis, sensor)),
            on_completed=completed.set,
        )
        deadline, told = time.monotonic() + self.settings.step_timeout, (-1, 0.0)
        while not completed.is_set() and time.monotonic() < deadline:
            if (finished := len((done | failed) & sensors)) != told[0] and time.monotonic() > told[1]:
                self.report(f"{_STEPS[step]}: {finished} of {len(sensors)} sensors.")
                told = finished, time.monotonic() + 2
            self.pause(0.05)
        if hanging := sensors - done - failed:  # no step times out by itself, and steps must not overlap
            self._service.turn_off_sensors(_by_chassis(hanging))
        for group, what in ((failed & sensors, "failed"), (hanging, "timed out, and they are turned off")):
            if group:
                names = listing(f"{chassis:02}:{sensor:02}" for chassis, sensor in sorted(group))
                self.report(f"{_STEPS[step]} of {names} {what}. The others go on.", "warning")
        self.pause(0.1)  # the SDK clears its callbacks just after on_completed
        self.report(f"{_STEPS[step]}: {len((done & sensors) - failed)} of {len(sensors)} sensors succeeded.")
        return (done & sensors) - failed

    def pump(self) -> None:
        try:
            sample, arrival = self._samples.get(timeout=0.1)
        except queue.Empty:
            return
        assert self.feed
        frames, tick = sample["data_frames"], sample["timestamp"]
        if self._tick is not None:
            steps = round((tick - self._tick) % _WRAP / _TICKS_PER_SAMPLE)
            if not steps and tick != 1:
                return
            wrapped = tick < self._tick and steps < 10 * SFREQ
            if not wrapped and (tick <= self._tick or tick == 1):
                self.report("The chassis clock was reset.", "warning")
                self.feed.restart()
            self._count += max(steps, 1)
        self._tick = tick
        if list(frames) != self._names or arrival - self._calibrated_at > 1:  # anybody may have zeroed meanwhile
            self._names, self._calibrated_at = list(frames), arrival
            self._calibrate()
        row = np.full((1, len(self._channels) + 1), np.nan, "f4")  # the last column takes what has no place
        row[0, self._targets] = np.array([frame["data"] for frame in frames.values()]) * self._scales
        self.feed.put(self._count, row[:, :-1], arrival)

    def _calibrate(self) -> None:
        targets, scales = [], []
        own = {name_key(sensor): value for sensor, value in self.settings.calibration.items()}
        for name in self._names:
            sensor, kind = re.split(r":(?=\d+$)", name)
            column = name if int(kind) == _ADC else f"{sensor}_bz" if int(kind) in (_OPEN_LOOP, _CLOSED_LOOP) else ""
            targets.append(self._columns.get(column, -1))
            # An inactive channel gives the float 1.0, and SDK 0.4.3 gives 1.0 for every open-loop channel.
            reported = self._service.get_calibration_value(name)
            scale = reported["calibration"] if isinstance(reported, dict) else 1.0
            if scale == 1.0:
                scale = _KNOWN_CALIBRATION.get(int(kind)) or own.get(name_key(sensor), np.nan)
            if column and targets[-1] < 0 and name not in self._told:
                self._told.add(name)
                self.report(f"{name} came after the start, and is left out until opmlive starts again.", "warning")
            if np.isnan(scale) and targets[-1] >= 0 and name not in self._told:
                self._told.add(name)
                self.report(f"{name} has no calibration. Use closed loop, or set [source.calibration].", "error")
            scales.append(scale)
        self._targets, self._scales = np.array(targets, dtype=int), np.array(scales)

    def release(self) -> None:
        service, self._service = self._service, None
        if service is not None:
            try:
                self._call(lambda: (service.read_data(None), service.close()))
            except Exception as error:  # an SDK that never connected may fail to close
                self.report(f"The SDK did not close cleanly: {error}", "debug")


def _by_chassis(sensors: set[tuple[int, int]]) -> dict[int, list[int]]:
    return {chassis: sorted(s for c, s in sensors if c == chassis) for chassis in sorted({c for c, _ in sensors})}

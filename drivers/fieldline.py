"""FieldLine v2 chassis, through the vendor's SDK 0.3 or 0.4, which runs in a process of its own."""

import json
import time
from collections.abc import Callable
from typing import Any, Literal

from pydantic import Field

from opmlive import driver
from opmlive.driver import Channel, OpmliveError, SourceInfo, SourceLost, listing

from .fieldline_blocks import SFREQ, TICKS_PER_SAMPLE, BlockDecoder
from .fieldline_host import STEPS, service_class
from .fieldline_link import SdkLink
from .pumped import Pumped

Sensor = tuple[int, int]  # chassis, and the sensor's number there
_TITLES = dict(zip(STEPS, ("Restart", "Coarse zero", "Fine zero"), strict=True))
_OFF = (None, 0, 7)  # the SDK's states; it gives None in place of OFF and ERROR
_READY = 8  # powered, and perhaps never restarted
_FINE_ZEROED = 6
_STATE_AFTER = dict(zip(STEPS, (2, 4, _FINE_ZEROED), strict=True))
_LOADING = 60.0  # s for the process to start and import the SDK
_STALL = 0.25  # s without samples, after which chassis whose timestamps cannot be read may be out of step


class FieldLine(Pumped):
    class Settings(driver.Settings):
        addresses: list[str] = Field(min_length=1, max_length=32)  # in the order of the chain, master first
        startup: Literal["none", "zero", "restart"] = "none"
        loop: Literal["closed", "open"] = "closed"  # set only during start-up
        adc: list[int] = Field(default_factory=list)  # chassis whose ADC is to be switched on
        calibration: dict[str, float] = Field(default_factory=dict)  # T per count in open loop, by sensor
        timeout: float = Field(default=10.0, gt=0)
        step_timeout: float = Field(default=300.0, gt=0)

    def __init__(self, settings: Settings, context: driver.Context) -> None:
        super().__init__(settings, context)
        self._link: SdkLink | None = None
        self._decoder: BlockDecoder | None = None
        self._channels: tuple[Channel, ...] = ()
        self._sensors = set[Sensor]()
        self._outcomes: dict[Sensor | None, str] = {}  # of the step under way; None stands for the whole step
        self._is_unchecked = False  # whether the chassis' own timestamps cannot be read
        self._last_sample: tuple[int, float] | None = None  # its tick and arrival, while they cannot
        self._out_of_step = ""  # why the connection must be opened anew

    @classmethod
    def check(cls) -> None:
        service_class()

    def open(self) -> SourceInfo:
        settings = self.settings
        self._link, self._decoder = SdkLink(), None
        self._last_sample, self._out_of_step = None, ""
        self.start_pump()
        self._call("load", list(settings.addresses), timeout=_LOADING)
        self._call("open")
        found = self._call("load_sensors")
        self._sensors = {(chassis, sensor) for chassis, sensors in found.items() for sensor in sensors}
        if not self._sensors:
            raise SourceLost("The FieldLine chassis report no sensors. Plug them in.")
        starts_up = settings.startup != "none" and not self.started_up
        if starts_up:
            self._call("set_closed_loop", settings.loop == "closed")
            self._run_steps(STEPS if settings.startup == "restart" else STEPS[1:])
        elif not self.started_up:
            ready = self._reaching(self._sensors, _FINE_ZEROED, patience=1.0)
            self._warn(self._sensors - ready, "are not zeroed, by the chassis' account")
        self.started_up = True
        for chassis in settings.adc:
            self._call("start_adc", chassis)
        self._call("listen", len(settings.addresses))
        if not self._wait(lambda: self.feed is not None, settings.timeout):
            raise SourceLost('The chassis send no data. Start the sensors, or set startup = "restart".')
        if starts_up and self._is_unchecked:  # zeroing may have left the chassis out of step
            self.close()
            return self.open()
        return SourceInfo(self._channels, SFREQ)

    def _wait(self, condition: Callable[[], bool], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not condition() and time.monotonic() < deadline:
            self.pause(0.01)
        return condition()

    def _call(self, name: str, *arguments: Any, timeout: float | None = None) -> Any:
        if self._link is None:
            raise OpmliveError("The chassis are not connected. Try again when they are back.")
        result, seconds = self._link.call(name, *arguments), timeout or self.settings.timeout
        try:
            if not self._wait(result.done, seconds):
                raise TimeoutError(f"{name} took over {seconds:g} s")
            return result.result()
        except OSError as error:
            raise SourceLost(
                f"The FieldLine chassis at {listing(self.settings.addresses)} do not answer ({error}). "
                "Check power and network, and list source.addresses in the order of the chain, master first."
            ) from error

    def pump(self) -> None:
        assert self._link
        kind, *content = self._link.receive()
        if kind == "step":
            outcome, sensor = content
            if self._outcomes.get(sensor) != "failed":
                self._outcomes[sensor] = outcome
        elif kind == "slipped":
            behind = content[0]
            self.report(
                f"Chassis {min(behind, key=behind.get)} missed {max(behind.values())} samples that another sent. "
                "They are left out as a gap, so that the chassis stay in step."  # the service warns of the gap
            )
        elif kind == "unchecked" and not self._is_unchecked:
            self._is_unchecked = True
            self.report(
                f"This SDK does not show each chassis' own timestamps ({content[0]}). To keep the chassis in step, it "
                f"is opened anew after zeroing and after each gap. A loss of under {_STALL:g} s in one chassis can go "
                "unnoticed: check the recording with a pulse on every chassis.",
                "warning",
            )
        elif kind == "out_of_step":
            self._out_of_step = f"The chassis are out of step: {content[0]}. Check the cables between them."
        elif kind == "block" and self._is_unchecked and self._follows_a_break(content[0]):
            self._out_of_step = "The chassis were interrupted, and may be out of step."
        elif kind == "block" and not self._out_of_step:
            block = content[0]
            if self.context.capture:
                self.context.capture("block", json.dumps({**block, "counts": block["counts"].tolist()}).encode())
            if self._decoder is None:
                self._describe(list(block["calibration"]))
                self._decoder = BlockDecoder(self._channels, self.settings.calibration, self.report)
            self._decoder.take(block)
            self.feed = self._decoder.feed
        if self._out_of_step and not self.is_interrupted:  # opening the SDK anew aligns them
            raise SourceLost(self._out_of_step)

    def _follows_a_break(self, block: dict[str, Any]) -> bool:
        """Whether samples are missing before or in a block, or came late. Any chassis that falls silent stalls all."""
        ticks, arrival = block["ticks"], block["arrival"]
        tick, before = self._last_sample or (ticks[0] - TICKS_PER_SAMPLE, arrival)
        self._last_sample = ticks[-1], arrival
        return bool(ticks[-1] - tick != len(ticks) * TICKS_PER_SAMPLE or arrival - before > _STALL)

    def _describe(self, names: list[str]) -> None:
        """Channels are named by sensor, so they stay the same when the loop mode changes or a sensor drops out."""
        adcs = {int(name.split(":")[0]) for name in names if name.endswith(":00:0")} | {*self.settings.adc}
        found = [
            *(Channel(f"{chassis:02}:{sensor:02}_bz") for chassis, sensor in sorted(self._sensors)),
            *(Channel(f"{chassis:02}:00:0", "stim", "V") for chassis in sorted(adcs)),
        ]
        if not set(found) <= set(self._channels):
            self._channels = tuple(found)

    def zero(self) -> None:
        with self.interrupting():
            if self._is_unchecked:  # no sample is passed on from here until the SDK has been opened anew
                self._out_of_step = "Zeroing may have left the chassis out of step."
            self._run_steps(STEPS[1:])

    def _reaching(self, sensors: set[Sensor], state: int, patience: float) -> set[Sensor]:
        """Those that the chassis show in a state within so many seconds."""
        deadline = time.monotonic() + patience
        while (reached := self._in_state(sensors, state)) != sensors and time.monotonic() < deadline:
            self.pause(0.1)
        return reached

    def _in_state(self, sensors: set[Sensor], *wanted: int | None) -> set[Sensor]:
        ordered = sorted(sensors)
        return {sensor for sensor, state in zip(ordered, self._call("states", ordered), strict=True) if state in wanted}

    def _run_steps(self, steps: tuple[str, ...]) -> None:
        sensors = set(self._sensors)
        if STEPS[0] not in steps:  # only a restart wakes a sensor that is off; it would never answer another step
            off = self._in_state(sensors, *_OFF)
            if off == sensors:
                raise OpmliveError('Every sensor is off, so none can be zeroed. Set startup = "restart".')
            self._warn(off, "are off, and are not zeroed")
            sensors -= off
        for number, step in enumerate(steps):
            sensors = self._run_step(step, sensors, number / len(steps), 1 / len(steps))
            if not sensors:
                raise OpmliveError(
                    f"{_TITLES[step]} failed on every sensor. Shut the door, check the field, and retry."
                )
        self.report(f"{len(sensors)} of {len(self._sensors)} sensors are zeroed.", progress=1.0)

    def _run_step(self, step: str, sensors: set[Sensor], progress: float, share: float) -> set[Sensor]:
        """Returns the sensors that succeeded. The step takes the whole from `progress` to `progress + share`."""
        self._outcomes = {}
        title, outcomes = _TITLES[step], self._outcomes
        self._call(step, _by_chassis(sensors))
        started, told = time.monotonic(), -1
        while None not in outcomes and time.monotonic() - started < self.settings.step_timeout:
            waiting = sensors - set(outcomes.copy())
            finished = len(sensors) - len(waiting)
            if finished != told:
                done = progress + share * finished / len(sensors)
                self.report(f"{title}: {finished} of {len(sensors)} sensors.", progress=done)
                told = finished
            if time.monotonic() - started > self.settings.timeout and self._in_state(waiting, _READY, *_OFF) == waiting:
                break  # none of the rest is at work
            self._wait(lambda: None in outcomes, min(2.0, self.settings.timeout))
        hanging = sensors - set(outcomes.copy())
        if hanging:  # no step times out by itself, and steps must not overlap
            self._call("turn_off_sensors", _by_chassis(hanging))
        ended = {sensor for sensor in sensors - hanging if outcomes[sensor] == "done"}
        # The SDK calls back for the end of any step, so only a sensor's state tells that it was this one.
        succeeded = self._reaching(ended, _STATE_AFTER[step], self.settings.timeout)
        self._warn(sensors - hanging - succeeded, f"failed the {title.lower()}")
        self._warn(hanging, f"timed out in the {title.lower()}, and are turned off")
        self.pause(0.1)  # the SDK clears its callbacks just after on_completed
        self.report(f"{title}: {len(succeeded)} of {len(sensors)} sensors succeeded.", progress=progress + share)
        return succeeded

    def _warn(self, sensors: set[Sensor], what: str) -> None:
        if sensors:
            names = listing(f"{chassis:02}:{sensor:02}" for chassis, sensor in sorted(sensors))
            self.report(f"Sensors {names} {what}. The others go on.", "warning")

    def close(self) -> None:
        if self._link and self._thread and not self.failure:
            try:
                self._link.call("close").result(timeout=1)  # while the pump still takes the answer
            except (OSError, OpmliveError) as error:  # an SDK that never connected may fail to close
                self.report(f"The SDK did not close cleanly: {error!r}", "debug")
        super().close()

    def release(self) -> None:
        link, self._link = self._link, None
        if link:
            link.close()


def _by_chassis(sensors: set[Sensor]) -> dict[int, list[int]]:
    return {chassis: sorted(s for c, s in sensors if c == chassis) for chassis in sorted({c for c, _ in sensors})}

"""Follows one of the Neuro-1's start-up steps in its status bits. No I/O."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class StartupStep:
    command: str
    running: int  # the bit of STS that says so; the next one says that the step is done
    may_stay_running: bool = False  # `running` is not known to clear by itself
    may_be_needless: bool = False  # whether a sensor that has done it before may ignore it


AUTO_START = StartupStep("Sensor|Auto Start", 2, may_be_needless=True)
FIELD_ZERO = StartupStep("Sensor|Field Zero ON", 4, may_stay_running=True)
CALIBRATE = StartupStep("Sensor|Ortho & Calibrate", 6)
_RUNNING, _DONE = 1, 2


class Progress:
    """A working sensor has its done bits set already, so a step counts only once its bits have been seen to change.

    `before` has each sensor's STS just before the command. A done bit that never cleared is believed only after
    `settle` seconds.
    """

    def __init__(self, step: StartupStep, before: Mapping[int, int], settle: float) -> None:
        self._step, self._settle = step, settle
        self._before = {sensor: self._bits(status) for sensor, status in before.items()}
        self._cleared = set[int]()
        self._began_at: dict[int, float] = {}
        self.finished = frozenset[int]()

    def _bits(self, status: int) -> int:
        return status >> self._step.running & (_RUNNING | _DONE)

    def observe(self, statuses: Mapping[int, int], now: float) -> None:
        for sensor, before in self._before.items():
            if sensor not in statuses:
                continue
            bits = self._bits(statuses[sensor])
            if bits != before:
                self._began_at.setdefault(sensor, now)
            if not bits & before & _DONE:
                self._cleared.add(sensor)
            if sensor not in self._began_at or not bits & _DONE:
                continue
            believed = sensor in self._cleared or now - self._began_at[sensor] >= self._settle
            if not bits & _RUNNING or (self._step.may_stay_running and believed):
                self.finished |= {sensor}

    @property
    def idle(self) -> set[int]:
        """The sensors that have shown no sign of the step."""
        return {sensor for sensor in self._before if sensor not in self._began_at}

    @property
    def excused(self) -> set[int]:
        """The idle sensors that had no need of it."""
        return {sensor for sensor in self.idle if self._step.may_be_needless and self._before[sensor] == _DONE}

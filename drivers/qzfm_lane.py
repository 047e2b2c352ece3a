"""One QZFM sensor's serial lines, turned into samples on its own clock. No I/O."""

import re
from collections import deque

import numpy as np

from opmlive.driver import Floats, SampleClock

SFREQ = 200.0
TAPS = 4  # samples on each side of an interpolated one
PAUSE = 0.25  # s without a sample after which a sensor counts as silent
_STEADY_ERROR = 0.001  # of the cell's temperature, in the sensor's own unit
_STEADY_FIELD = 200.0  # pT by which a settled zeroing field may move within STEADY_READINGS
STEADY_READINGS = 8  # about a second of status lines
_TEMPERATURE_LOCK, _LASER_LOCK, _FIELD_ZERO = 2, 3, 4  # the flags' numbers
_SLIP_WINDOW, _SLIP_AFTER = 1.5, 10.0  # s


class Lane:
    """The stream has no counter. A garbled line counts as one sample; a silent loss shows as lasting lateness."""

    def __init__(self) -> None:
        self.forget_status()
        self.factors: list[float] = []  # of the last calibration
        self.last_arrival = -np.inf
        self.lost = 0  # samples since the driver last reported them
        self._rest: bytes | None = None  # None until a line has ended: the first is often partial
        self.restart()

    def forget_status(self) -> None:
        """Believe only what the sensor says from now on."""
        self._flags: dict[int, bool] = {}
        self._zeroing_fields: dict[bytes, deque[float]] = {}  # pT, by axis, while it is zeroing
        self.steady_readings = 0  # of the temperature, one after another

    @property
    def has_answered(self) -> bool:
        return {_TEMPERATURE_LOCK, _LASER_LOCK} <= self._flags.keys()

    @property
    def is_locked(self) -> bool:
        return self._flags.get(_TEMPERATURE_LOCK, False) and self._flags.get(_LASER_LOCK, False)

    @property
    def is_zeroing(self) -> bool:
        return self._flags.get(_FIELD_ZERO, False)

    @property
    def has_found_zero(self) -> bool:
        """Whether it is zeroing, and the fields that it applies have come to rest."""
        fields = [list(axis) for axis in list(self._zeroing_fields.values())]
        is_steady = all(len(axis) == STEADY_READINGS and np.ptp(axis) <= _STEADY_FIELD for axis in fields)
        return self.is_zeroing and bool(fields) and is_steady

    def restart(self) -> None:
        self.clock, self.count = SampleClock(SFREQ), 0
        self._values: deque[float] = deque(maxlen=round(3 * SFREQ))
        self._lateness: deque[tuple[float, float]] = deque()

    def feed(self, data: bytes, arrival: float) -> None:
        *lines, rest = ((self._rest or b"") + data.replace(b"\0", b"")).split(b"\n")
        if self._rest is None and not lines:
            return
        lines, self._rest = lines[self._rest is None :], rest[-200:]
        values = []
        for line in map(bytes.strip, lines):
            if re.fullmatch(rb"!\d{7,8}", line) and int(line[1:]) < 2**24:
                values.append((int(line[1:]) - 2**23) * 0.01e-12)
            elif line.startswith((b"~", b"|", b"#")):
                self._take_status(line)
            elif line and (values or arrival - self.last_arrival < PAUSE):
                values += [np.nan] * (spoilt := max(line.count(b"!"), 1))
                self.lost += spoilt
        if values:
            self._append(values, arrival)

    def _take_status(self, line: bytes) -> None:
        if re.fullmatch(rb"\|\d[01]", line):
            self._flags[int(line[1:2])] = line[2:] == b"1"
        elif re.fullmatch(rb"~04\d+(\.\d*)?", line):
            error = (float(line[3:]) - 2**23) / 2**19
            self.steady_readings = self.steady_readings + 1 if abs(error) <= _STEADY_ERROR else 0
        elif re.fullmatch(rb"~0[789]-?\d+(\.\d*)?", line) and self.is_zeroing:
            self._zeroing_fields.setdefault(line[1:3], deque(maxlen=STEADY_READINGS)).append(float(line[3:]))
        elif line.startswith(b"#"):  # the calibration's wording is unknown, but other replies hold no decimal number
            self.factors = [float(number) for number in re.findall(rb"\d+\.\d+", line)] or self.factors

    def _append(self, values: list[float], arrival: float) -> None:
        if arrival - self.last_arrival - len(values) / SFREQ > 2 * PAUSE:
            self.restart()
        self._values.extend(values)
        self.count += len(values)
        self.last_arrival = arrival
        self.clock.observe(self.count - 1, arrival)
        if self.count < _SLIP_AFTER * SFREQ:  # until the drift is known, it would pass for lateness
            return
        self._lateness.append((arrival, arrival - self.clock.time_of(self.count - 1)))
        if arrival - self._lateness[0][0] > _SLIP_WINDOW:
            if (missing := int(min(late for _, late in self._lateness) * SFREQ + 0.3)) > 0:
                self._values.extend([np.nan] * missing)
                self.count, self.lost = self.count + missing, self.lost + missing
            self._lateness.clear()

    def at(self, positions: Floats) -> Floats:
        """Values at sample numbers. Fractional ones are interpolated (Lanczos); NaN where there are no data."""
        values = np.r_[np.nan, self._values, np.nan]
        indices = np.floor(positions).astype(int)[:, None] + np.arange(1 - TAPS, TAPS + 1)
        near = values[np.clip(indices - (self.count - len(self._values)) + 1, 0, len(values) - 1)]
        if (positions == positions.round()).all():
            return near[:, TAPS - 1]
        offsets = indices - positions[:, None]
        weights = np.sinc(offsets) * np.sinc(offsets / TAPS)
        return (near * weights).sum(axis=1) / weights.sum(axis=1)

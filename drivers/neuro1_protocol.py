"""The Neuro-1's bytes: frames, status rows and commands. No I/O."""

import re
import struct
from dataclasses import dataclass
from typing import Literal

import numpy as np

from opmlive.driver import Floats

_OPEN, _END = b"KCLB", b"DNEB"
_HEADER = struct.Struct("<4sIIII")
_TRAILER = 12
_MOST_PAYLOAD, _MOST_SENSORS = 1_000_000, 256
_STATUS_ROW = 300


@dataclass(frozen=True)
class Frame:
    number: int
    sensors: int
    parameter: int  # the rate in Hz, on the sample port
    payload: bytes

    def samples(self) -> Floats:
        """(samples, 4 x sensors): all X, all Y, all Z, all AUX. The payload is channel-major."""
        return np.frombuffer(self.payload, "<f4").reshape(4 * self.sensors, -1).T

    def status(self) -> list[dict[str, float]]:
        """Each sensor's keys and values. Their separators are unknown, so none is relied on."""
        rows = range(self.sensors * _STATUS_ROW, 2 * self.sensors * _STATUS_ROW, _STATUS_ROW)
        texts = (self.payload[start : start + _STATUS_ROW].decode("ascii", "replace") for start in rows)
        return [{name: float(x) for name, x in re.findall(r"([A-Z]{3})(-?\d+(?:\.\d+)?)", text)} for text in texts]


class FrameParser:
    """Takes bytes split anywhere. KCLB both opens and closes a frame, so only a whole frame is believed."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._skipped = 0

    def feed(self, data: bytes) -> list[tuple[Frame, int]]:
        """The frames that are now complete, each with the number of bytes that were skipped before it."""
        buffer, frames = self._buffer, []
        buffer += data
        while len(buffer) >= _HEADER.size:
            mark, number, size, sensors, parameter = _HEADER.unpack_from(buffer)
            end = _HEADER.size + size
            plausible = mark == _OPEN and 0 < size <= _MOST_PAYLOAD and 0 < sensors <= _MOST_SENSORS
            if plausible and len(buffer) < end + _TRAILER:
                break
            if plausible and buffer[end : end + 4] == _END and buffer[end + 8 : end + 12] == _OPEN:
                frames.append((Frame(number, sensors, parameter, bytes(buffer[_HEADER.size : end])), self._skipped))
                self._skipped = 0
                del buffer[: end + _TRAILER]
            else:
                start = buffer.find(_OPEN, 1)
                skip = start if start > 0 else len(buffer) - len(_OPEN) + 1
                self._skipped += skip
                del buffer[:skip]
        return frames


class FrameCounter:
    """Counts lost frames. The frame number's start, step and wrap are unknown, so the step is learnt."""

    def __init__(self) -> None:
        self._last: int | None = None
        self._step: int | None = None

    def missed(self, frame: Frame, skipped: int) -> int:
        last, self._last = self._last, frame.number
        if last is None:
            return 0
        step = (frame.number - last) % 2**32
        if 0 < step < 2**24 and not (skipped and self._step is None):
            self._step = min(step, self._step or step)
            return round(step / self._step) - 1
        # No usable number, as at a wrap of unknown size: go by how many frames' worth of bytes were spoilt.
        return round(skipped / (_HEADER.size + len(frame.payload) + _TRAILER))


def command(text: str, byte_order: Literal["big", "little"]) -> bytes:
    encoded = text.encode()
    return len(encoded).to_bytes(4, byte_order) + encoded

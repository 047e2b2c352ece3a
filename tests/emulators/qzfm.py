"""QZFM sensors, each on a pseudo-terminal and its own clock."""

import contextlib
import os
import tempfile
import tty
from pathlib import Path

from . import Device, field


class Sensor(Device):
    def __init__(self, link, channel, ppm, streaming):
        self.link, self._channel, self.streaming = link, channel, streaming
        self.commands, self.locked, self.can_lock, self.garbled = b"", streaming, True, range(0)
        self.factor, self.calibrated_warm, self._settled_at, self._reply_at = 1.08, False, 0, None
        self.zeroing, self.obeys_zero, self.drift = False, True, 0  # pT of the zeroing field per sample
        self._ends, self.plugged = (), True
        self._connect()
        self.start(0.005 * (1 + ppm * 1e-6))

    def _connect(self):
        self._ends = os.openpty()
        tty.setraw(self._ends[1])
        os.set_blocking(self._ends[0], False)
        self.link.symlink_to(os.ttyname(self._ends[1]))

    def _disconnect(self):
        self.link.unlink(missing_ok=True)
        for end in self._ends:
            os.close(end)
        self._ends = ()

    def tick(self, count):
        if self.plugged != bool(self._ends):
            self._connect() if self.plugged else self._disconnect()
        if not self._ends:
            return
        with contextlib.suppress(BlockingIOError):
            for byte in os.read(self._ends[0], 99):
                self.commands += bytes([byte])
                self.streaming = {"7": True, "8": False}.get(chr(byte), self.streaming)
                self.locked |= chr(byte) == ">" and self.can_lock
                self.zeroing = {"D": self.obeys_zero, "E": False}.get(chr(byte), self.zeroing)
                if chr(byte) == "E":  # zeroing upsets the cell's temperature
                    self._settled_at = count + 100
                if chr(byte) == "9":
                    self.calibrated_warm |= count < self._settled_at
                    self._reply_at = count + 150 if self.factor else None
        if count == self._reply_at and not self.streaming:
            line = f"#Calibration Z:{self.factor:.2f} Y:1.01\r\n"
        elif self.streaming:
            line = f"!{round(field(count, self._channel) * 1e14) + 2**23}\r\n"
            line = line[:4] + line[6:] if count in self.garbled else "\0" * (count % 3) + line
        else:
            temperature = 2**23 + (9000 if count < self._settled_at else -60)
            line = f"|11\r\n|2{self.locked:d}\r\n|3{self.locked:d}\r\n|4{self.zeroing:d}\r\n"
            line += f"~04{temperature}\r\n~07{32768.5 + self.drift * count}\r\n#Ready\r\n"
            line *= count % 25 == 0
        with contextlib.suppress(BlockingIOError):
            os.write(self._ends[0], line.encode())


class Sensors:
    def __init__(self, monkeypatch=None, streaming=True):
        self._folder = tempfile.TemporaryDirectory()
        self.each = [Sensor(Path(self._folder.name, name), i, 300 * i, streaming) for i, name in enumerate("ABC")]
        self.settings = {"driver": "qzfm", "ports": {s.link.name: str(s.link) for s in self.each}, "timeout": 0.7}

    @property
    def commands(self):
        return [sensor.commands for sensor in self.each if sensor.commands]

    def unplug(self):
        for sensor in self.each:
            sensor.plugged = False

    def plug_in(self):
        for sensor in self.each:
            sensor.plugged = True

    def stop(self):
        for sensor in self.each:
            sensor.stop()
            sensor._disconnect()
        self._folder.cleanup()

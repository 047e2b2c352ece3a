"""A Neuro-1's three TCP ports, on loopback."""

import base64
import contextlib
import itertools
import socket
import struct
import zlib

import numpy as np
from live_tools import load_xdf

from . import Device, field

STEP_BITS = {"Sensor|Auto Start": 2, "Sensor|Field Zero ON": 4, "Sensor|Ortho & Calibrate": 6}
RUNNING = 30635  # STS of a working sensor: every step's done bit is set


def frame(number, parameter, payload):
    return b"KCLB" + struct.pack("<IIII", number % 2**32, len(payload), 64, parameter) + payload + b"DNEB\1\2\3\4KCLB"


def sent_by(path):
    """From a file of `opmlive doctor --save`: each arrival's time, its line, and the device's bytes."""
    stream = next(stream for name, stream in load_xdf(path).items() if name.endswith("-sent"))
    entries = zip(stream["time_stamps"], stream["time_series"], strict=True)
    return [(time, line, zlib.decompress(base64.b64decode(content))) for time, (line, content) in entries]


class Neuro1(Device):
    """Sensors 1 to 4 are present. Frames hold 16 samples at 375 Hz, and are sent in random pieces."""

    def __init__(self, monkeypatch=None):
        self._listeners = {
            role: socket.create_server(("127.0.0.1", 0)) for role in ("port", "status_port", "command_port")
        }
        ports = {role: listener.getsockname()[1] for role, listener in self._listeners.items()}
        self.settings = {"driver": "neuro1", "host": "127.0.0.1", **ports, "timeout": 1.0}
        self._clients, self._received, self._rng = {}, b"", np.random.default_rng(0)
        self.commands, self.disabled, self.saturated, self.stuck = [], set(), set(), set()
        self.garbage, self.skipped, self.plugged, self.bits = b"", range(0), True, dict.fromkeys(range(1, 5), RUNNING)
        self.deaf, self.miscalibrated, self.byte_order, self._step = set(), set(), "big", None
        for listener in self._listeners.values():
            listener.setblocking(False)
        self.start(16 / 375)

    def lose(self, samples):
        self.skipped = range(self.ticks + 1, self.ticks + 1 + samples // 16)

    def unplug(self):
        self.plugged = False

    def plug_in(self):
        self.plugged = True

    def _accept(self):
        for role, listener in self._listeners.items():
            with contextlib.suppress(BlockingIOError):
                client = listener.accept()[0]
                client.setblocking(role != "command_port")
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._drop(role)
                self._clients[role] = client
            if not self.plugged:
                self._drop(role)

    def tick(self, number):
        self._accept()
        self._obey()
        rows = np.zeros((4, 64, 16), "<f4")
        for axis in range(3):
            for sensor in range(4):
                rows[axis, sensor] = field(16 * number + np.arange(16), 4 * axis + sensor) * 1e12
        rows[3, 6] = 1
        rows[:3, [sensor - 1 for sensor in self.disabled]] = 17.0
        rows[:3, [sensor - 1 for sensor in self.saturated]] = -32768.5
        if number not in self.skipped:
            garbage, self.garbage = self.garbage, b""
            self._send("port", garbage + frame(2**32 - 40 + 4 * number, 375, rows.tobytes()))
        texts = ["KCLB display text"] * 64 + [self._status(sensor) for sensor in range(1, 65)]
        self._send("status_port", frame(number, 600, b"".join(text.encode().ljust(300, b"\0") for text in texts)))

    def _status(self, sensor):
        on = int(sensor in self.bits)
        flags = f"ACT{on}LLS{on}CNT{on}CBS{on * (sensor not in self.miscalibrated)}DIS{int(sensor in self.disabled)}"
        return f"{flags}BFX-1.500000CMD0STS{self.bits.get(sensor, 0)}"

    def _obey(self):
        if self._step and self.ticks >= self._step[1]:
            bit, self._step = self._step[0], None
            for sensor in self.bits.keys() - self.stuck - self.deaf:
                self.bits[sensor] |= 2 << bit
                if bit != 4:  # field zeroing's running bit is not known to clear
                    self.bits[sensor] &= ~(1 << bit)
        if "command_port" in self._clients:
            with contextlib.suppress(BlockingIOError):
                self._received += self._clients["command_port"].recv(999)
        if len(self._received) >= (end := 4 + int.from_bytes(self._received[:4], self.byte_order)) > 4:
            self.commands.append(text := self._received[4:end].decode())
            self._received = self._received[end:]
            if bit := STEP_BITS.get(text):
                self._step = bit, self.ticks + 3
                for sensor in self.bits.keys() - self.deaf:
                    self.bits[sensor] = self.bits[sensor] & ~(2 << bit) | 1 << bit

    def _send(self, role, content):
        cuts = [0, *sorted(self._rng.integers(0, len(content), 3)), len(content)]
        try:
            for start, stop in itertools.pairwise(cuts):
                self._clients[role].sendall(content[start:stop])
        except (KeyError, OSError):
            self._drop(role)

    def _drop(self, role):
        if role in self._clients:
            self._clients.pop(role).close()

    def stop(self):
        super().stop()
        for connection in [*self._listeners.values(), *self._clients.values()]:
            connection.close()


class RecordedNeuro1(Neuro1):
    """Plays what a Neuro-1 sent, at its own pace, from when the driver has connected."""

    def __init__(self, path):
        self._sent, self._began = sent_by(path), None
        super().__init__()

    def tick(self, number):
        self._accept()
        if self._began is None and {"port", "status_port"} <= self._clients.keys():
            self._began = self._sent[0][0] - number * 16 / 375
        while self._began is not None and self._sent and self._sent[0][0] <= self._began + number * 16 / 375:
            _, line, content = self._sent.pop(0)
            self._send({"samples": "port", "status": "status_port"}[line], content)

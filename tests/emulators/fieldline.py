"""FieldLine's chassis. fieldline_sdk.py stands in for the SDK, in whichever process imports it."""

import contextlib
import os
import socket
import sys
import tempfile
import threading
import time
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

from . import Device, field

MODULES = {"0.3": "fieldline_api.fieldline_service", "0.4": "fieldline.fieldline_api.fieldline_service"}
STATE_AFTER = {"restart_sensors": 2, "coarse_zero_sensors": 4, "fine_zero_sensors": 6}  # one less while under way


@contextlib.contextmanager
def installed_sdk(monkeypatch, version, text):
    """Make `text` importable as the SDK, here and in the processes that start meanwhile."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, *MODULES[version].split(".")).with_suffix(".py")
        path.parent.mkdir(parents=True)
        path.write_text(text, encoding="utf-8")
        monkeypatch.syspath_prepend(folder)
        monkeypatch.setenv("PYTHONPATH", folder, prepend=os.pathsep)
        try:
            yield
        finally:
            for name in [name for name in sys.modules if name.startswith(("fieldline", "netifaces", "zeroconf"))]:
                del sys.modules[name]


class Chassis(Device):
    """Chassis with two sensors each, on one clock. Their state outlives a connection.

    A chassis sends no packet while it has no channel, so during zeroing only those with an ADC in use go on.
    """

    def __init__(self, monkeypatch, version="0.3", count=2, shows_queues=True):
        self.version, self.sensors = version, {chassis: [1, 2] for chassis in range(count)}
        self.states = {(chassis, sensor): 6 for chassis, sensors in self.sensors.items() for sensor in sensors}
        self.closed_loop, self.adcs, self.first_tick = True, {0}, 1000
        self.commands, self.mistakes, self.connections, self.shows_queues = [], [], set(), shows_queues
        self.reachable, self.hangs = True, False
        self.silent, self.failing, self.stuck, self.unmoved = set(), set(), set(), set()
        self.skipped = dict.fromkeys(self.sensors, range(0))
        self.callback = self._step = None
        addresses = [f"127.0.0.{1 + chassis}" for chassis in self.sensors]
        self.settings = {"driver": "fieldline", "addresses": addresses, "timeout": 3.0}
        self.wraps_after = None  # samples after the SDK opens
        self.off, self.reports_calibration, self.paused = set(), True, False
        self._listener, self._held = socket.create_server(("127.0.0.1", 0)), []
        sdk = Path(__file__).with_name("fieldline_sdk.py").read_text(encoding="utf-8")
        self.port = self._listener.getsockname()[1]
        sdk += f"\nPORT, SHOWS_QUEUES = {self.port}, {shows_queues}\n"
        self._installed = contextlib.ExitStack()
        self._installed.enter_context(installed_sdk(monkeypatch, version, sdk))
        threading.Thread(target=self._accept, daemon=True).start()
        self.start(0.001)

    def stop(self):
        super().stop()
        with contextlib.suppress(OSError):  # Linux needs it to end `accept`, and Windows refuses it
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self._installed.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                connection = Connection(self._listener.accept()[0].detach())
                threading.Thread(target=self._serve, args=(connection,), daemon=True).start()

    def _serve(self, connection):
        """Answer one call of the stand-in. Its connection stays open for the callbacks."""
        lock = threading.Lock()
        self.connections.add(connection)

        def send(*message):
            with lock, contextlib.suppress(OSError):
                connection.send(message)

        with contextlib.suppress(EOFError, OSError):
            name, arguments, callbacks = connection.recv()
            try:
                send("result", getattr(self, name)(*arguments, **{key: partial(send, key) for key in callbacks}))
            except ConnectionError as error:
                send("error", error)
            connection.poll(None)
        with lock:
            connection.close()
        self.connections.remove(connection)

    def true_calibration(self, chassis, sensor):
        return 3.52e-15 if self.closed_loop else (1 + chassis + 2 * sensor) * 1e-16

    def tick(self, count):
        frames = {chassis: [(0, 0, 2**23)] * (chassis in self.adcs) for chassis in self.sensors}
        for channel, (c, s) in enumerate(self.states):
            if (c, s) not in self.silent | self.off and not self._step:
                counts = round(field(count, channel) / self.true_calibration(c, s))
                frames[c].append((s, 50 if self.closed_loop else 28, counts))
        ticks = self.first_tick + 25 * count
        ticks = ticks if ticks < 2**32 else 1 + (ticks - 2**32) // 25 * 25  # it resumes at 1
        if (callback := self.callback) and self.reachable:
            self._held += [(c, ticks, own) for c, own in frames.items() if own and count not in self.skipped[c]]
            if count % 5 == 0 and not self.paused:
                packets, self._held = self._held, []
                callback(packets)

    def lose(self, samples, chassis=None):
        """Leave out samples, in these chassis or in all."""
        lost = range(self.ticks + 20, self.ticks + 20 + samples)
        self.skipped = self.skipped | dict.fromkeys(chassis or self.sensors, lost)

    def unplug(self):
        self.reachable = False

    def plug_in(self):
        self.reachable, self.callback = True, None  # data stay absent until the service is reopened

    def resync(self):
        self.first_tick = 1 - 25 * (self.ticks + 1)

    # The SDK's own calls.
    def open(self, on_packets):
        if not self.reachable:
            raise ConnectionError("unreachable")
        if self.wraps_after:
            self.first_tick = 2**32 - 25 * (self.ticks + self.wraps_after) + 7
        self.callback = on_packets

    def close(self):
        self.callback = None

    def load_sensors(self):
        time.sleep(5 * self.hangs)
        return self.sensors

    def get_calibration_value(self, name):
        chassis, sensor, kind = map(int, name.split(":"))
        if (chassis, sensor) in self.silent:
            return 1.0
        value = self.true_calibration(chassis, sensor) if sensor else 5 / 2**24
        missing = not self.reports_calibration or (kind == 28 and self.version == "0.4")
        return {"calibration": 1.0 if missing else value, "idx": 0}

    def get_sensor_state(self, chassis, sensor):
        return None if (chassis, sensor) in self.off else self.states[chassis, sensor]

    def set_closed_loop(self, enable):
        self.commands.append("set_closed_loop")
        self.closed_loop = enable

    def start_adc(self, chassis):
        self.commands.append("start_adc")
        threading.Timer(0.2, lambda: setattr(self, "adcs", self.adcs | {chassis})).start()

    def turn_off_sensors(self, sensors):
        self.commands.append(("turn_off", sensors))
        self.silent |= {(c, s) for c in sensors for s in sensors[c]}
        self._step = None

    def __getattr__(self, name):
        if name not in STATE_AFTER:
            raise AttributeError(name)
        return lambda sensors, **callbacks: self._begin(name, sensors, **callbacks)

    def _begin(self, name, sensors, on_next, on_error, on_completed):
        self.commands.append((name, sensors))
        if self._step:
            self.mistakes.append(f"{name} overlaps {self._step}")
        self._step, asked = name, {(c, s) for c in sensors for s in sensors[c]}

        if name == "restart_sensors":
            self.off -= asked
        stuck = self.stuck | self.off
        self.states |= dict.fromkeys(asked, STATE_AFTER[name] - 1)

        def work():
            time.sleep(0.05)
            on_next(7, 7)  # a sensor that nobody asked about
            self.states |= dict.fromkeys(asked - stuck - self.failing - self.unmoved, STATE_AFTER[name])
            for sensor in asked - stuck:
                on_error(*sensor, None) if sensor in self.failing else on_next(*sensor)
            if asked and not asked & stuck:
                on_completed()
                time.sleep(0.02)  # the callbacks are cleared just afterwards
                self._step = None

        threading.Thread(target=work).start()

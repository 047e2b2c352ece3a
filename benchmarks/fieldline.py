"""FieldLine chassis in real time. A stand-in for the SDK hands over samples singly, from a thread per chassis."""

import argparse
import os
import subprocess
import time
from contextlib import ExitStack

import psutil
from common import OPMLIVE, SCRATCH, machine, session, table

from opmlive.core.errors import OpmliveError
from opmlive.geometry.template import builtin_helmet
from opmlive.service.commands import request
from opmlive.transport.endpoints import Endpoints

SDK = """
import random, threading, time
from types import SimpleNamespace as Record


class FieldLineService:
    def __init__(self, ip_list, prefix=""):
        self._chassis, self._frames = range(len(ip_list)), {}
        clients = {n: Record(chassis_id=n, data_queue=Record(get=self._packet)) for n in self._chassis}
        self.data_source = Record(services=clients)

    def _packet(self):
        return Record(timestamp=1000 + 25 * self._count, data=[Record(val=random.getrandbits(8)) for _ in range(16)])

    def open(self): pass
    def close(self): pass
    def load_sensors(self): return {chassis: list(range(1, 17)) for chassis in self._chassis}
    def get_sensor_state(self, chassis, sensor): return 6
    def get_calibration_value(self, name): return {"calibration": 3.52e-15, "idx": 0}

    def read_data(self, callback=None):
        self._start, self._count = time.monotonic(), 0
        barrier = threading.Barrier(len(self._chassis), lambda: self._hand_over(callback))
        for chassis in self._chassis:
            threading.Thread(target=self._decode, args=(chassis, barrier), daemon=True).start()

    def _decode(self, chassis, barrier):
        names = [f"{chassis:02}:{sensor:02}:50" for sensor in range(1, 17)]
        while True:
            packet = self.data_source.services[chassis].data_queue.get()
            for sensor, name in enumerate(names, 1):
                frame = {"data": packet.data[sensor - 1].val, "sensor": name[:5], "sensor_id": sensor, "data_type": 50}
                self._frames[name] = frame
            barrier.wait()

    def _hand_over(self, callback):
        frames, self._frames = self._frames, {}
        callback({"timestamp": 1000 + 25 * self._count, "data_frames": frames})
        self._count += 1
        if self._count % 10 == 0:  # the chassis send ten samples at a time
            time.sleep(max(self._start + self._count / 1000 - time.monotonic(), 0))
"""


def status():
    try:
        return request(Endpoints.of("chassis"), "status")
    except OpmliveError:
        return None


def measure(chassis, seconds):
    sensors = [f"{number:02}:{sensor:02}" for number in range(chassis) for sensor in range(1, 17)]
    slots = "".join(f'"{sensor}" = "{slot}"\n' for sensor, slot in zip(sensors, builtin_helmet().names, strict=False))
    source = f'[source]\ndriver = "fieldline"\naddresses = {["127.0.0.1"] * chassis}\n'
    rest = f'[record]\ndirectory = "runs"\n[dashboard]\nenabled = false\n[sensors.map]\n{slots}'
    path = session(f'name = "chassis"\n{source}{rest}')
    environment = os.environ | {"PYTHONPATH": str(SCRATCH)}
    with (
        psutil.Popen([*OPMLIVE, "run", path], env=environment, stderr=subprocess.DEVNULL) as service,
        ExitStack() as stack,
    ):
        stack.callback(service.terminate)
        while not status() and service.poll() is None:
            time.sleep(0.5)
        time.sleep(5)
        processes = [service, service.children()[0]]
        first, used = status(), [sum(process.cpu_times()[:2]) for process in processes]
        time.sleep(seconds)
        last = status()
        elapsed = last["time"] - first["time"]
        shares = [100 * (sum(p.cpu_times()[:2]) - before) / elapsed for p, before in zip(processes, used, strict=True)]
    rate = (last["source"]["samples"] - first["source"]["samples"]) / elapsed
    return [chassis, round(rate), last["source"]["lost"], 1e3 * last["processing"]["latency"], *shares]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chassis", type=int, nargs="+", default=[4, 8])
    parser.add_argument("--seconds", type=float, default=20.0)
    arguments = parser.parse_args()
    (SCRATCH / "fieldline_api").mkdir()
    (SCRATCH / "fieldline_api" / "fieldline_service.py").write_text(SDK)
    machine()
    headings = ["Chassis", "Samples/s", "Lost", "Currents, ms", "Service, % of a core", "SDK's process, %"]
    table(headings, [measure(chassis, arguments.seconds) for chassis in arguments.chassis])

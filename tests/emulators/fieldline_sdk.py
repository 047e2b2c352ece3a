"""A stand-in for FieldLine's SDK, which passes each call to the emulated chassis.

Like the real one it looks for chassis with netifaces and zeroconf, gives each chassis a child process, 64 MiB of shared
memory and a queue of packets, and pairs the packets without regard to their time. PORT and SHOWS_QUEUES are appended
to this text.
"""

import multiprocessing
import os
import queue
import socket
import threading
import time
from collections import namedtuple
from multiprocessing.connection import Connection
from multiprocessing.shared_memory import SharedMemory
from types import SimpleNamespace

Packet = namedtuple("Packet", "timestamp data")
Frame = namedtuple("Frame", "sensor datatype val")


class Pairing:
    """Aligns the chassis at the start and at a reset of their clock. Otherwise it takes the next packet of each."""

    def __init__(self, count):
        self.clients = [SimpleNamespace(chassis_id=number, data_queue=queue.Queue()) for number in range(count)]
        self.callback = None
        self._next, self._aligning = [None] * count, True

    def put(self, packets):
        for chassis, tick, frames in packets:
            self.clients[chassis].data_queue.put(Packet(tick, [Frame(*frame) for frame in frames]))

    def step(self, timeout):
        """Returns False if a chassis has nothing."""
        self._fetch(timeout)
        if None in self._next:
            return False
        packets, ticks = self._next, [packet.timestamp for packet in self._next]
        if len(set(ticks)) > 1 and (1 in ticks or self._aligning):
            stale = set(ticks) - {1} if 1 in ticks else {min(ticks)}
            self._next = [None if packet.timestamp in stale else packet for packet in packets]
            return True
        self._next, self._aligning = [None] * len(packets), False
        self._fetch(0)  # each chassis' thread may have its next packet before the callback runs
        frames = {
            f"{chassis:02}:{frame.sensor:02}:{frame.datatype}": {"data": frame.val, "sensor_id": frame.sensor}
            for chassis, packet in enumerate(packets)
            for frame in packet.data
        }
        if self.callback:
            self.callback({"timestamp": ticks[0], "data_frames": frames})
        return True

    def _fetch(self, timeout):
        for chassis, client in enumerate(self.clients):
            try:
                self._next[chassis] = self._next[chassis] or client.data_queue.get(block=True, timeout=timeout)
            except queue.Empty:
                continue


def hold(name):
    """A chassis' child inherits every socket where it is forked, and outlives its parent."""
    buffer = SharedMemory(name)
    time.sleep(120)
    buffer.close()


class FieldLineService:
    def __init__(self, ip_list, prefix=""):
        import netifaces

        self._addresses, self._interfaces = ip_list, netifaces.interfaces()

    def open(self):
        import zeroconf

        zeroconf.ServiceBrowser(zeroconf.Zeroconf(self._interfaces), "_http._tcp.local.", handlers=[])
        self._pairing = pairing = Pairing(len(self._addresses))
        names = [f"Fieldline-{address}-{PORT}-{os.getpid()}" for address in self._addresses]  # noqa: F821
        self._buffers = [SharedMemory(name, create=True, size=2**26) for name in names]
        for name in names:
            multiprocessing.Process(target=hold, args=(name,)).start()
        self._call("open", on_packets=pairing.put)
        print("Connected")  # the real one prints too
        if SHOWS_QUEUES:  # noqa: F821
            self.data_source = SimpleNamespace(services=dict(zip(self._addresses, pairing.clients, strict=True)))
        threading.Thread(target=self._pair, daemon=True).start()

    def _pair(self):
        while True:
            self._pairing.step(0.01)

    def read_data(self, data_callback=None):
        self._pairing.callback = data_callback

    def __getattr__(self, name):
        if name == "data_source":
            raise AttributeError(name)
        return lambda *arguments, **callbacks: self._call(name, *arguments, **callbacks)

    def _call(self, name, *arguments, **callbacks):
        line = Connection(socket.create_connection(("127.0.0.1", PORT)).detach())  # noqa: F821
        line.send((name, arguments, list(callbacks)))
        while (message := line.recv())[0] in callbacks:
            callbacks[message[0]](*message[1:])
        if message[0] == "error":
            raise message[1]
        if callbacks:
            threading.Thread(target=self._call_back, args=(line, callbacks), daemon=True).start()
        return message[1]

    def _call_back(self, line, callbacks):
        try:
            while True:
                name, *arguments = line.recv()
                callbacks[name](*arguments)
        except (EOFError, OSError):
            return

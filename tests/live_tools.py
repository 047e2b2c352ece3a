"""Real services in real processes, and real LSL streams to feed and read them."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
import uuid
import zlib

import numpy as np
import pylsl
import pyxdf
from tools import write_session

from opmlive.cli import UNFORESEEN
from opmlive.core.errors import OpmliveError
from opmlive.service.commands import request
from opmlive.transport.endpoints import Endpoints

OPMLIVE = [sys.executable, "-m", "opmlive"]
_blocks = set()


def unique_name():
    """A name whose ports no other test has, in this worker or another."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    while True:
        block = zlib.crc32((name := f"t{uuid.uuid4().hex[:8]}").encode()) % 2400
        if block % 16 == worker % 16 and block not in _blocks:
            _blocks.add(block)
            return name


def until(condition, timeout=40.0):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return result


def interrupt(process, number=signal.SIGTERM):
    """Ask a process to stop. On Windows, `terminate` would kill it at once."""
    if sys.platform == "win32":
        from windows_tools import CTRL_BREAK, CTRL_C, deliver

        deliver(process.pid, CTRL_C if number == signal.SIGINT else CTRL_BREAK)
    else:
        process.send_signal(number)


class Running:
    def __init__(self, path, name, role, endpoints, prefix=(), **options):
        self.path, self.name, self.role, self.endpoints = path, name, role, endpoints
        self._log = path.with_name(f"{name}-{uuid.uuid4().hex[:4]}.log")
        with self._log.open("w") as log:
            self.process = subprocess.Popen([*prefix, *OPMLIVE, role, str(path)], stderr=log, **options)

    @property
    def log(self):
        return self._log.read_text()

    def ready(self):
        until(lambda: "is streaming" in self.log or self.process.poll() is not None, timeout=90)
        assert "is streaming" in self.log, self.log
        return self

    def ask(self, command, **arguments):
        return request(self.endpoints, command, 100, **arguments)

    def status(self):
        def answer():
            with contextlib.suppress(OpmliveError):
                return self.ask("status")

        return until(answer)

    def event(self, kind):
        return until(lambda: [event for event in self.status()["events"] if event["kind"] == kind])[-1]

    def advances(self, samples=300, part="processing"):
        start = self.status()[part]["samples"]
        return until(lambda: self.status()[part]["samples"] >= start + samples)

    def stop(self):
        interrupt(self.process)
        assert self.process.wait(30) == 0, self.log
        assert "Traceback" not in self.log and UNFORESEEN not in self.log


class Services(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    def session(self, name=None, **tables):
        name = name or unique_name()
        return write_session(self.folder / f"{name}.toml", **{"name": name, "dashboard": {"enabled": False}, **tables})

    def launch(self, path, role="run", endpoints=None, **options):
        running = Running(path, path.stem, role, endpoints or Endpoints.of(path.stem), **options)
        self.callback(running.process.wait)
        self.callback(running.process.kill)
        return running

    def start(self, **tables):
        return self.launch(self.session(**tables)).ready()

    def sender(self, *arguments, **options):
        return self.enter_context(contextlib.closing(Sender(*arguments, **options)))

    def reader(self, name):
        return self.enter_context(contextlib.closing(Reader(name)))


class _Worker:
    def _begin(self):
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def close(self):
        self._closing.set()
        self._thread.join()
        self.stream = None


class Sender(_Worker):
    """Plays samples on LSL in real time, round and round or once, from when `go` is set."""

    def __init__(self, names, samples, sfreq=1000.0, name=None, sizes=(10,), loop=True, go=True, unit="T"):
        self.name, self.samples, self.sfreq, self.sent = name or unique_name(), samples, sfreq, 0
        self._sizes, self._loop, self.go = sizes, loop, threading.Event()
        info = pylsl.StreamInfo(self.name, "MEG", len(names), sfreq, "float32", self.name)
        info.set_channel_labels(list(names))
        info.set_channel_types(["stim" if label == "STI" else "mag" for label in names])
        info.set_channel_units(["none" if label == "STI" else unit for label in names])
        self.stream = pylsl.StreamOutlet(info)
        self.source = {"driver": "lsl", "stream": self.name}
        if go:
            self.go.set()
        self._begin()

    def index(self, times):
        return np.round((np.asarray(times) - self.start) * self.sfreq).astype(int)

    def at(self, times):
        return self.samples[self.index(times) % len(self.samples)]

    def _work(self):
        while not (self.go.wait(0.01) or self._closing.is_set()):
            pass
        self.start, rng = pylsl.local_clock(), np.random.default_rng(0)
        while not self._closing.is_set() and (self._loop or self.sent < len(self.samples)):
            indices = self.sent + np.arange(rng.choice(self._sizes))
            indices = indices if self._loop else indices[indices < len(self.samples)]
            times = self.start + indices / self.sfreq
            time.sleep(max(times[-1] - pylsl.local_clock(), 0))
            self.stream.push_chunk(self.samples[indices % len(self.samples)], times.tolist())
            self.sent += len(indices)


class Reader(_Worker):
    """Collects a stream with plain pylsl. It does not reconnect, so `broken` tells if the outlet was replaced."""

    def __init__(self, name):
        self.stream = pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=30)[0], recover=False)
        self.info = self.stream.info(10)
        self.stream.open_stream(10)
        self._chunks, self.count, self.broken = [], 0, False
        self._begin()

    def _work(self):
        try:
            while not self._closing.wait(0.03):
                data, times = self.stream.pull_chunk(0.0, 4096, as_numpy=True)
                self._chunks.append((data.copy(), times.copy()))
                self.count += len(times)
        except pylsl.util.LostError:
            self.broken = True

    def wait(self, count):
        until(lambda: self.count >= count)
        return tuple(np.concatenate(part) for part in zip(*list(self._chunks), strict=True))


def load_xdf(path):
    streams = pyxdf.load_xdf(path, dejitter_timestamps=False)[0]
    return {stream["info"]["name"][0]: stream for stream in streams}

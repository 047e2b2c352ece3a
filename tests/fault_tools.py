"""A whole service in this process, with a source, a chain and a disk that fail on demand."""

import contextlib
import dataclasses
import errno
import os
import random
import threading
import time
from unittest import mock

import numpy as np
import pylsl
from live_tools import load_xdf, unique_name, until
from tools import even_slots, toml

from opmlive.chain.chain import Chain
from opmlive.core.errors import OpmliveError
from opmlive.driver import Channel, Chunk, Driver, SourceInfo, SourceLost
from opmlive.files.xdf_writer import XdfWriter
from opmlive.service.commands import request
from opmlive.service.service import Service
from opmlive.service.streaming.outlets import Outlets
from opmlive.session.schema import parse_session

SLOTS = even_slots(16)
SENSORS = [f"S{number}" for number in range(12)]
MAP = dict(zip(SENSORS[:10], SLOTS, strict=False))  # two are spare
RECORDED_OUTPUTS = ("roi", "bands", "quality")


class Device:
    """Numbers its samples on the channel COUNT, and keeps all that it has handed over.

    It hands over at most `most` samples a read, so that a slow reader leaves a queue in it.
    """

    def __init__(self, most=10):
        self.sensors, self.sfreq, self.most, self.scale = SENSORS, 1000.0, most, 1e-13
        self.delivered = []  # the channels' names, and the chunk
        self.count = self.refusals = 0
        self.fault = None  # for the next read: an exception, or "malformed"
        self.zero = lambda driver: None
        self.is_silent, self._missed = False, 0  # its clock runs on meanwhile
        self._rng = np.random.default_rng(0)

    def open(self):
        if self.refusals:
            self.refusals -= 1
            raise SourceLost("It is unplugged.")
        self._info = SourceInfo((*map(Channel, self.sensors), Channel("COUNT", "misc", "")), self.sfreq)
        self._next = None
        return self._info

    def read(self, timeout):
        fault, self.fault = self.fault, None
        if fault == "malformed":
            return Chunk(np.zeros((3, 1), "f4"), np.zeros(3))
        if fault:
            raise fault
        sfreq, now = self._info.sfreq, pylsl.local_clock()
        self._next = self._next or now
        wait = self._next + 9 / sfreq - now
        time.sleep(min(max(wait, 0), timeout))
        if wait > timeout:
            return None
        samples = min(10 + int(max(-wait, 0) * sfreq), self.most)
        if self.is_silent:
            self._next, self._missed = self._next + samples / sfreq, self._missed + samples
            return None
        data = (self.scale * self._rng.standard_normal((samples, len(self._info.channels)))).astype("f4")
        data[:, -1] = self.count + np.arange(samples)
        chunk = Chunk(data, self._next + np.arange(samples) / sfreq, self._missed)
        self._next, self._missed = self._next + samples / sfreq, 0
        self.delivered.append((self._info.names, chunk))
        self.count += samples
        return chunk

    def comes_back_with(self, sensors, sfreq=1000.0):
        self.sensors, self.sfreq, self.fault = sensors, sfreq, SourceLost("It has gone.")

    def driver(device):
        class Plugged(Driver):
            def open(self):
                return device.open()

            def read(self, timeout):
                return device.read(timeout)

            def zero(self):
                device.zero(self)

            def close(self):
                pass

        return Plugged


class Faulty(contextlib.ExitStack):
    """Enter it to serve. `on_chunk`, `on_build` and `on_disk` run before the real thing, and may sleep or raise."""

    def __init__(self, folder, device=None, **tables):
        super().__init__()
        self.folder, self.device, self.name = folder, device or Device(), unique_name()
        self.on_chunk = self.on_build = self.on_disk = lambda *_: None
        self.events, self.sent = [], []  # the latter holds each output's name and chunk
        self.path = folder / "session.toml"
        tables = {"sensors": {"map": MAP, "gain": {"S0": -1}}, "record": {"directory": "runs"}, **tables}
        self.path.write_text(toml(name=self.name, **tables), encoding="utf-8")
        session = parse_session(self.path.read_text(encoding="utf-8"), folder, self.path)
        self.service = Service(dataclasses.replace(session, driver=self.device.driver()))

    def __enter__(self):
        self._hook(Chain, "process", "on_chunk")
        self._hook(Chain, "__init__", "on_build")
        self._hook(Outlets, "push", "_on_push")
        for method in ("__init__", "add_stream", "write_samples", "write_marker", "sync"):
            self._hook(XdfWriter, method, "on_disk")
        self.enter_context(mock.patch("opmlive.service.service._DRAIN", 0))
        self.service.report.sinks.append(self.events.append)
        try:
            self.enter_context(self.service)
        except BaseException:
            self.close()
            raise
        serving = threading.Thread(target=self.service.run)
        serving.start()
        self.callback(serving.join)
        self.callback(self.service.stopping.set)
        return self

    def _hook(self, owner, method, hook):
        real = getattr(owner, method)

        def hooked(instance, *arguments, **options):
            getattr(self, hook)(*arguments)
            return real(instance, *arguments, **options)

        self.enter_context(mock.patch.object(owner, method, hooked))

    def _on_push(self, output, chunk):
        if output in RECORDED_OUTPUTS:
            self.sent.append((output, chunk))

    def ask(self, command, **arguments):
        return request(self.service.endpoints, command, 100, **arguments)

    def status(self, part):
        return self.service.state.status()[part]

    def told(self, kind):
        return [event for event in self.events if event["kind"] == kind]

    def runs_on(self, samples=100, part="source"):
        start = self.status(part)["samples"]
        until(lambda: self.status(part)["samples"] >= start + samples)

    def missing(self, *more_folders):
        """The numbers of the delivered samples that no file holds. The others must be there once, unchanged."""
        recorded = {}
        for path in (path for folder in (self.folder / "runs", *more_folders) for path in folder.glob("*.xdf")):
            raw = load_xdf(path)[f"{self.name}-raw"]
            names = [channel["label"][0] for channel in raw["info"]["desc"][0]["channels"][0]["channel"]]
            for row, stamp in zip(raw["time_series"], raw["time_stamps"], strict=True):
                assert int(row[-1]) not in recorded
                recorded[int(row[-1])] = names, row.tobytes(), stamp
        missing = []
        for names, chunk in self.device.delivered:
            for row, stamp in zip(chunk.data, chunk.times, strict=True):
                if int(row[-1]) in recorded:
                    assert recorded[int(row[-1])] == (names, row.tobytes(), stamp)
                else:
                    missing.append(int(row[-1]))
        return missing

    def missing_outputs(self):
        """Of the outputs sent for recorded samples: their number of rows, and those that no file holds."""
        raw_times, recorded = set(), {}
        for streams in map(load_xdf, self.folder.glob("runs/*.xdf")):
            raw_times.update(streams[f"{self.name}-raw"]["time_stamps"])
            for output in RECORDED_OUTPUTS:
                stream = streams.get(f"{self.name}-{output}", {"time_stamps": (), "time_series": ()})
                for stamp, row in zip(stream["time_stamps"], stream["time_series"], strict=True):
                    assert recorded.setdefault((output, stamp), row) is row
        sent = {
            (output, stamp): row
            for output, chunk in self.sent
            for stamp, row in zip(chunk.times, chunk.data.astype("f4"), strict=True)
            if stamp in raw_times
        }
        assert all(recorded[key].tobytes() == sent[key].tobytes() for key in sent.keys() & recorded.keys())
        return len(sent), sorted(sent.keys() - recorded.keys())


def raising(error):
    def hook(*_):
        raise error

    return hook


def for_a_while(seconds, hook):
    end = time.monotonic() + seconds
    return lambda *arguments: hook(*arguments) if time.monotonic() < end else None


def slower(times):
    """A chain that takes so many times the chunk's own length."""
    return lambda chunk, *_: time.sleep(times * len(chunk) / 1000)


def os_error(number):
    return OSError(number, os.strerror(number))


def _source_fault(rig, rng):
    device = rig.device
    device.refusals = rng.choice([0, 0, 1])
    if rng.random() < 0.4:
        device.fault = rng.choice([SourceLost("It has gone."), RuntimeError("A bug."), "malformed"])
    else:  # all of them; less the one with a gain; too few for HFC; none that has a slot; in another order
        sensors = rng.choice([SENSORS, SENSORS[1:], SENSORS[:2], ["X1", "X2"], SENSORS[::-1]])
        device.comes_back_with(sensors, rng.choice([1000.0, 1000.0, 500.0, 60.0]))
    until(lambda: device.fault is None)


def _chain_fault(rig, rng):
    seconds = rng.uniform(0.1, 1.5)
    hook = rng.choice([slower(3), slower(20), lambda *_: time.sleep(seconds), raising(FloatingPointError())])
    rig.on_chunk = for_a_while(seconds, hook)


def _build_fault(rig, rng):
    rig.on_build = for_a_while(1.0, rng.choice([raising(MemoryError()), lambda *_: time.sleep(0.5)]))


def _disk_fault(rig, rng):
    error = rng.choice([os_error(errno.ENOSPC), os_error(errno.EIO), ValueError("A bug.")])
    sometimes = lambda *_: raising(error)() if rng.random() < 0.3 else None  # noqa: E731
    rig.on_disk = for_a_while(rng.uniform(0.1, 2), rng.choice([raising(error), sometimes, lambda *_: time.sleep(0.2)]))


def _command(rig, rng):
    sensor, other = rng.sample(SENSORS, 2)
    slot = rng.choice(SLOTS[8:])
    command, arguments = rng.choice(
        [
            ("move", {"sensor": sensor, "slot": slot}),
            ("swap", {"sensor": sensor, "other": other}),
            ("add", {"sensor": rng.choice(SENSORS[10:]), "slot": slot}),
            ("remove", {"sensor": sensor}),
            ("replace", {"sensor": sensor, "spare": rng.choice(SENSORS[10:])}),
            ("arrange", {"slots": dict(zip(SENSORS[1:9], rng.sample(SLOTS, 8), strict=True))}),
            ("correct", {"gains": {sensor: -1.0}}),
            ("mark", {"channel": sensor, "bad": rng.random() < 0.7}),
            ("freeze", {"frozen": rng.random() < 0.5}),
            ("hands", {"inside": rng.random() < 0.5, "check": False}),
            ("note", {"text": "100% <odd> \0 é"}),
            ("start", {}),
            ("layout", {}),
        ]
    )
    _ask_anyhow(rig, command, **arguments)


def _ask_anyhow(rig, command, **arguments):
    """Returns whether it was done. A refusal is fine, but it must be a considered one."""
    try:
        rig.ask(command, **arguments)
    except OpmliveError as error:
        assert "The command failed" not in str(error) or "MemoryError" in str(error), error
        return False
    return True


def fault_sequence(folder, seed, steps=8):
    """Serve through a random sequence of faults. Returns the samples received, those missing that should not be, and
    the same two for the rows of the outputs that were sent.
    """
    rng, paused = random.Random(seed), set()
    with Faulty(folder, Device(most=rng.choice([10, 1000])), bands={"mu": [8, 13]}) as rig:
        for _ in range(steps):
            time.sleep(rng.uniform(0, 0.25))
            step = rng.choice([_source_fault, _chain_fault, _build_fault, _disk_fault, _command, _command, "new run"])
            if step == "new run":
                before = rig.device.count
                _ask_anyhow(rig, "stop")
                until(lambda: _ask_anyhow(rig, "start") or rig.status("recording")["state"] == "recording")
                paused.update(range(before, rig.device.count))
            else:
                step(rig, rng)
        # Whatever happened, everything must work again once the causes are gone.
        rig.on_chunk = rig.on_build = rig.on_disk = lambda *_: None
        until(lambda: rig.status("source")["state"] == "connected" and rig.device.fault is None)
        rig.device.comes_back_with(SENSORS)
        until(lambda: rig.device.fault is None and rig.status("source")["state"] == "connected")
        rig.runs_on(part="processing")
        until(lambda: rig.status("recording")["state"] == "recording")
    return rig.device.count, [number for number in rig.missing() if number not in paused], *rig.missing_outputs()

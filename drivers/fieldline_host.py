"""The process in which FieldLine's SDK runs. It takes calls on standard input, and sends blocks on standard output.

The SDK hands over every sample by itself from several threads, and forks children that outlive it. Here those
threads have an interpreter of their own, and the children inherit none of the service's sockets.
"""

import contextlib
import importlib
import os
import pickle
import signal
import sys
import threading
import time
from collections import deque
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

import numpy as np
import psutil
from pylsl import local_clock

from opmlive.driver import OpmliveError

from .fieldline_alignment import Alignment, CannotAlign

# The SDK imports netifaces, which needs a compiler on Windows, and zeroconf. Both serve only to discover chassis.
STAND_INS = str(Path(__file__).with_name("fieldline_stand_ins"))
STEPS = ("restart_sensors", "coarse_zero_sensors", "fine_zero_sensors")
_MODULES = ("fieldline.fieldline_api.fieldline_service", "fieldline_api.fieldline_service")
_HELD = 30_000  # samples that wait for a service that does not read; the chassis' clock shows a loss
_BURST = 0.001  # s for the rest of a packet's samples to follow its first
_SHORTEST_BLOCK = 0.009  # s; just under a packet of ten samples, so that the service takes each packet once
_HEARTBEAT = 0.1  # s


def service_class() -> Any:
    """The SDK's FieldLineService, of whichever version is installed."""
    if sys.platform == "darwin":
        raise OpmliveError(
            "FieldLine's SDK cannot work on macOS. Acquire on a Linux or Windows computer, and read its raw stream "
            "here with the lsl driver."
        )
    sys.path.insert(0, STAND_INS)
    try:
        return _import_service()
    finally:
        sys.path.remove(STAND_INS)


def _import_service() -> Any:
    for module in _MODULES:
        try:
            return importlib.import_module(module).FieldLineService
        except ModuleNotFoundError as error:
            if error.name and not module.startswith(error.name):
                raise OpmliveError(
                    f"FieldLine's SDK needs the package {error.name}, which is missing. Run "
                    '`pip install "protobuf<3.21" appdirs`, and install that package if it is another.'
                ) from error
        except (TypeError, ImportError) as error:  # its generated code predates protobuf 3.21
            raise OpmliveError(
                f"FieldLine's SDK cannot be imported ({str(error).splitlines()[0]}). It needs an old protobuf: "
                'run `pip install "protobuf<3.21"`.'
            ) from error
    raise OpmliveError(
        "The fieldline driver needs FieldLine's SDK, fieldline_api 0.3 or 0.4. Ask FieldLine for its wheel and "
        "install that with pip. HEDscan has no such interface: use the lsl or replay driver."
    )


class Host:
    """Each message is a pickled tuple whose first item is its kind: block, step, result, error, alive, slipped,
    unchecked or out_of_step.
    """

    def __init__(self, output: BinaryIO) -> None:
        self._output, self._sending = output, threading.Lock()
        self._service: Any = None
        self._alignment: Alignment | None = None
        self._notices: deque[tuple[object, ...]] = deque()  # from the SDK's thread, which must not wait for the pipe
        self._samples: deque[tuple[dict[str, Any], float]] = deque(maxlen=_HELD)
        self._arrived = threading.Event()
        self._calibrated: tuple[tuple[str, ...], float] = (), 0.0  # for which channels, and when

    def serve(self, calls: BinaryIO) -> NoReturn:
        """Answer calls until the service closes the pipe, or dies."""
        threading.Thread(target=self._send_blocks, daemon=True).start()
        with contextlib.suppress(EOFError, OSError):
            while True:  # several of the SDK's calls block without a time limit
                threading.Thread(target=self._answer, args=pickle.load(calls), daemon=True).start()
        if sys.platform != "win32":  # there the service's job object ends the SDK's children
            os.killpg(0, signal.SIGTERM)  # multiprocessing's resource tracker survives this, and frees the buffers
        os._exit(0)

    def _send(self, *message: object) -> None:
        with self._sending, contextlib.suppress(OSError):  # `serve` notices a service that has gone
            pickle.dump(message, self._output)
            self._output.flush()

    def _answer(self, number: int, name: str, arguments: tuple[Any, ...]) -> None:
        try:
            self._send("result", number, self._call(name, *arguments))
        except Exception as error:  # the driver raises it again
            self._send("error", number, isinstance(error, OpmliveError), str(error) or type(error).__name__)

    def _call(self, name: str, *arguments: Any) -> Any:
        service = self._service
        if name == "load":
            self._service = service_class()(*arguments)
        elif name == "listen":
            self._listen(*arguments)
        elif name == "states":
            states = (service.get_sensor_state(*sensor) for sensor in arguments[0])
            return [getattr(state, "value", state) for state in states]
        elif name in STEPS:
            getattr(service, name)(
                *arguments,
                on_next=lambda chassis, sensor: self._send("step", "done", (chassis, sensor)),
                on_error=lambda chassis, sensor, flags: self._send("step", "failed", (chassis, sensor)),
                on_completed=lambda: self._send("step", "completed", None),
            )
        else:
            return getattr(service, name)(*arguments)
        return None

    def _listen(self, chassis: int) -> None:
        if chassis > 1:
            try:
                self._alignment = Alignment(self._service, lambda behind: self._notices.append(("slipped", behind)))
            except CannotAlign as error:
                self._send("unchecked", str(error))
        self._service.read_data(self._enqueue)

    def _enqueue(self, sample: dict[str, Any]) -> None:
        """The SDK's thread holds its frame lock meanwhile, and dies of any exception."""
        alignment = self._alignment
        try:
            if alignment is None or alignment.is_in_step(sample["data_frames"]):
                self._samples.append((sample, local_clock()))
        except CannotAlign as error:
            assert alignment
            self._notices.append(("out_of_step" if alignment.has_worked else "unchecked", str(error)))
            self._alignment = None
        self._arrived.set()

    def _send_blocks(self) -> None:
        sent_at = 0.0
        while True:
            if not self._arrived.wait(_HEARTBEAT):
                self._send("alive")
                continue
            time.sleep(max(_BURST, sent_at + _SHORTEST_BLOCK - local_clock()))
            self._arrived.clear()
            sent_at = local_clock()  # on Windows, the monotonic clock moves in steps of 15.6 ms
            samples = [self._samples.popleft() for _ in range(len(self._samples))]
            while self._notices:  # before the samples that came after them
                self._send(*self._notices.popleft())
            for names, alike in groupby(samples, lambda entry: entry[0]["data_frames"].keys()):
                self._send("block", self._block(tuple(sorted(names)), list(alike)))

    def _block(self, names: tuple[str, ...], samples: list[tuple[dict[str, Any], float]]) -> dict[str, Any]:
        """`counts` is (samples, names). `calibration`, by name, comes with new names and once a second."""
        counts = [[sample["data_frames"][name]["data"] for name in names] for sample, _ in samples]
        arrival = samples[-1][1]
        ticks = [int(sample["timestamp"]) for sample, _ in samples]
        block = {"ticks": ticks, "counts": np.array(counts, dtype=np.int64), "arrival": arrival}
        if names != self._calibrated[0] or arrival - self._calibrated[1] > 1:  # anybody may have zeroed meanwhile
            self._calibrated = names, arrival
            reported = map(self._service.get_calibration_value, names)
            # An inactive channel gives the float 1.0 in place of a table.
            values = [float(entry["calibration"]) if isinstance(entry, dict) else 1.0 for entry in reported]
            block["calibration"] = dict(zip(names, values, strict=True))
        return block


def main() -> None:
    pipes = os.dup(0), os.dup(1)
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(2, 1)  # the SDK prints
    if sys.platform == "win32":  # it is on the sample path, and does not inherit the service's priority
        psutil.Process().nice(psutil.ABOVE_NORMAL_PRIORITY_CLASS)
    else:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        # A child that kept the pipes open would hide this process's death.
        os.register_at_fork(after_in_child=lambda: [os.dup2(nowhere, pipe) for pipe in pipes])
    Host(os.fdopen(pipes[1], "wb")).serve(os.fdopen(pipes[0], "rb"))


if __name__ == "__main__":
    main()

"""Follows another program's marker stream, and keeps its markers on this machine's clock."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import pylsl

from opmlive.core.events import Report
from opmlive.transport import lsl

OnMarker = Callable[[str, list[str], float], None]  # the stream's name, one text per channel, and the time
_HIGHEST_RATE = 100  # Hz
_BUFFER = 100  # hundreds of markers
_RETRY = 10.0  # s
_PLAUSIBLE = 5.0  # s by which a sender may date a marker back or ahead on purpose


class MarkerListeners:
    """Follows some marker streams, each in a thread of its own, from `start` until `stopping` is set or `close`."""

    def __init__(self, names: Iterable[str], report: Report, stopping: threading.Event, on_marker: OnMarker) -> None:
        self._stopping = stopping
        self._threads = [
            threading.Thread(
                target=follow_markers,
                args=(name, report, self._stopping, on_marker),
                name=f"markers {name}",
                daemon=True,
            )
            for name in dict.fromkeys(names)
        ]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            if thread.is_alive():
                thread.join()


def follow_markers(name: str, report: Report, stopping: threading.Event, on_marker: OnMarker) -> None:
    """Keep one marker stream connected whenever it exists, until `stopping` is set. Give it a thread."""
    missed = False
    while not stopping.is_set():
        found = lsl.resolve(name, timeout=1.0)
        if found is None:
            if not missed:
                report("markers", f"Marker stream {name} is not there; still looking.", "warning")
            missed = True
            continue
        if found.nominal_srate() > _HIGHEST_RATE:
            report("markers", f"{name} is a stream of samples, not markers. Left out.", "warning")
            return
        try:
            _receive(found, report, stopping, on_marker)
        except lsl.LOST:
            report("markers", f"Marker stream {name} is gone; looking again.", "warning")
            missed = True
        except Exception as error:  # whatever one sender does, the next one of that name is listened to
            report("markers", f"Marker stream {name} cannot be read ({error}). Check its sender.", "warning")
            stopping.wait(_RETRY)


def _inlet_in_use(found: pylsl.StreamInfo, report: Report, stopping: threading.Event) -> Iterator[lsl.Inlet]:
    """The inlet to read next, again and again.

    liblsl drops what is unread when a sender exits, and some send one marker and go. So reading starts at once,
    while another thread looks for namesakes and compares the clocks.
    """
    presumed = lsl.presume(found)
    inlet, _ = lsl.subscribe(presumed, _BUFFER)
    report("markers", f"Marker stream {found.name()} is connected.")
    with ThreadPoolExecutor(1) as pool:
        verdict = pool.submit(lsl.reconsider, presumed, lambda warning: report("markers", warning, "warning"))
        while not verdict.done():
            yield inlet
    if better := verdict.result():
        inlet, _ = lsl.subscribe(better, _BUFFER)
    while not stopping.is_set():
        yield inlet


def _receive(found: pylsl.StreamInfo, report: Report, stopping: threading.Event, on_marker: OnMarker) -> None:
    name = found.name()
    empty_at = pylsl.local_clock()  # whatever waits in the inlet was sent after this
    told = False
    for inlet in _inlet_in_use(found, report, stopping):
        asked_at = pylsl.local_clock()
        values, time = inlet.pull_sample(timeout=0.2)
        now = pylsl.local_clock()
        if values is None:
            empty_at = asked_at
            continue
        if not empty_at - _PLAUSIBLE < time < now + _PLAUSIBLE:
            if not told:
                message = (
                    f"The timestamps of marker stream {name} are {time - now:+.1f} s from the LSL clock, so its "
                    "markers get the time at which they arrive. Have its sender stamp with local_clock()."
                )
                report("clock", message, "warning", stream=name, seconds=time - now)
            time, told = now, True
        on_marker(name, [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values], time)
        if not inlet.samples_available():
            empty_at = asked_at

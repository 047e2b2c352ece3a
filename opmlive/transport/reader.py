"""Reads any LSL stream of samples as chunks in SI units, on this machine's clock."""

import threading
import time
from collections import deque
from contextlib import suppress

import numpy as np
import pylsl

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.clock import GapFinder
from opmlive.core.errors import OpmliveError, SourceLost, suggest
from opmlive.core.events import Report
from opmlive.core.timeline import Timeline
from opmlive.transport import lsl
from opmlive.transport.description import parse
from opmlive.transport.puller import Puller

_BUFFER = 30  # s that liblsl keeps while nobody reads
_SILENCE = 3.0  # s after which the sender is looked for
_LONGEST_GATHERING = 2.0  # s, however much is waiting


class StreamReader:
    """The keyword arguments are the keys of the lsl driver. `open` may follow `close`."""

    def __init__(
        self,
        report: Report,
        stopping: threading.Event,
        *,
        stream: str,
        unit: str | None = None,
        force_unit: bool = False,
        timeout: float = 30.0,
        chunk: int | None = None,
    ) -> None:
        self._report, self._stopping = report, stopping
        self._name, self._timeout, self._chunk = stream, timeout, chunk
        self._unit, self._force_unit = unit, force_unit
        self._inlet: lsl.Inlet | None = None
        self._puller: Puller | None = None
        self._opened_before = False

    def open(self) -> SourceInfo:
        name = self._name
        found = self._find(1.0 if self._opened_before else self._timeout)
        if found.channel_format() == pylsl.cf_string:
            raise OpmliveError(f"source.stream: {name!r} carries text, not samples. Name the stream of the sensors.")
        opened = pylsl.local_clock()
        try:
            self._inlet, header = lsl.open_inlet(found, _BUFFER, self._note)
        except lsl.LOST as error:
            raise SourceLost(f"The LSL stream {name!r} does not answer. Check its sender and the firewall.") from error
        if not float(header.findtext("nominal_srate") or 0):
            raise OpmliveError(f"source.stream: {name!r} has no regular rate. Name the stream of the sensors.")
        info, scales, notes = parse(header, self._unit, self._force_unit)
        if not len(info.columns("mag")):
            notes.append(
                f"No channel of {name!r} has the type MEG or a unit of field. If they are magnetometers, set their "
                'unit under [source], for example unit = "pT".'
            )
        for note in notes:
            self._note(note)
        as_sent = (scales == 1).all() and header.findtext("channel_format") == "float32"
        self._scales = None if as_sent else scales
        self._uid, self._sfreq = header.findtext("uid", ""), info.sfreq
        self._puller = Puller(self._inlet, info.sfreq, self._chunk)
        # Our own streams' timestamps have been put right once, and both halves of a session must agree on them.
        ours = header.find("desc/opmlive") is not None
        self._timeline = None if ours else Timeline(info.sfreq, opened, self._warn_of_clock, self._is_behind)
        self._gaps, self._ready = GapFinder(info.sfreq), deque[Chunk]()
        self._silent_since: float | None = None
        self._opened_before = True
        return info

    def _note(self, message: str) -> None:
        self._report("device", message, "warning")

    def _warn_of_clock(self, fault: str, seconds: float) -> None:
        message = f"The timestamps of {self._name!r} {fault}. Check the sender's clock: it should use local_clock()."
        self._report("clock", message, "warning", stream=self._name, seconds=seconds)

    def _is_behind(self) -> bool:
        return self._inlet is not None and self._inlet.samples_available() > 0.05 * self._sfreq

    def _find(self, patience: float) -> pylsl.StreamInfo:
        name, deadline = self._name, time.monotonic() + patience
        while (found := lsl.resolve(name, 1.0)) is None:
            if time.monotonic() > deadline or self._stopping.is_set():
                others = [] if self._opened_before else [info.name() for info in pylsl.resolve_streams(0.5)]
                raise SourceLost(
                    f"No LSL stream is named {name!r}. {suggest(name, others) + ' ' if others else ''}Start its "
                    'sender; for one on another machine, set scope = "lab" under [lsl].'
                )
        return found

    def read(self, timeout: float) -> Chunk | None:
        """The next chunk. After a jump in the timestamps it may take half a second longer than `timeout`."""
        if self._ready:
            return self._ready.popleft()
        assert self._puller
        try:
            data, times = self._puller.pull(timeout)
        except lsl.LOST as error:
            raise SourceLost(f"The LSL stream {self._name!r} has gone.") from error
        if not len(times):
            self._check_sender()
            return None
        self._silent_since = None
        timeline, now = self._timeline, pylsl.local_clock()
        if timeline is None:
            self._ready.extend(self._gaps.split(self._in_si_units(data), times))
        elif timeline.passes(times, now):
            return Chunk(self._in_si_units(data), times)
        else:
            data, times, now = self._gather(timeline, data, times, now)
            self._ready.extend(timeline.place(self._in_si_units(data), times, now))
        return self._ready.popleft()

    def _in_si_units(self, data: Floats) -> Floats:
        return data if self._scales is None else np.multiply(data, self._scales, dtype=float)

    def _gather(self, timeline: Timeline, data: Floats, times: Floats, now: float) -> tuple[Floats, Floats, float]:
        """Add the samples that tell what a jump in the timestamps was. Also returns when the last of them came."""
        assert self._inlet and self._puller
        began, blocks = now, [data]
        with suppress(*lsl.LOST):  # the next read will say so; these samples must not be lost with the stream
            while patience := timeline.patience(times):
                waited = pylsl.local_clock() - began
                if waited > _LONGEST_GATHERING or (waited > patience and not self._inlet.samples_available()):
                    break
                more, stamps = self._puller.pull_any(max(patience - waited, 0))
                if len(stamps):
                    blocks.append(more)
                    times, now = np.concatenate((times, stamps)), pylsl.local_clock()
        return np.concatenate(blocks) if len(blocks) > 1 else data, times, now

    def _check_sender(self) -> None:
        """A pulled cable closes no connection. A sender that only pauses still answers by its identity."""
        now = time.monotonic()
        self._silent_since = self._silent_since or now
        if now - self._silent_since > _SILENCE:
            self._silent_since = None
            if lsl.resolve(self._uid, 0.8, "uid") is None and self._inlet and not self._inlet.samples_available():
                raise SourceLost(f"The LSL stream {self._name!r} no longer answers.")

    def close(self) -> None:
        self._inlet = self._puller = None

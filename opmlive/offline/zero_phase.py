"""Takes the delay out of the chain's outputs, a few seconds at a time.

The chain's filter is run again, backwards, as MNE's IIR filters are. The bands are estimated with a delay at which
they are exact, and moved back by it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from opmlive.chain.chain import Chain
from opmlive.chain.monitors.quality import constant_quality
from opmlive.chain.outputs import output_streams
from opmlive.chain.settings import ChainSettings
from opmlive.core.arrays import Floats, Ints
from opmlive.core.chunk import Chunk
from opmlive.operators.prediction import BASIS, predict

_BAND_CYCLES = 4  # of a band's width within its delay; its accuracy is complete after two
_RESIDUE = 1e-5  # of the filter's slowest ringing, at which the future no longer counts
_FUTURE = 2.0  # s that are predicted for the filter at the end of a stretch


def with_exact_bands(settings: ChainSettings, sfreq: float) -> ChainSettings:
    """The settings for a chain whose delays `ZeroPhase` takes out: each band's is long, and in whole samples."""
    bands = {}
    for name, band in settings.bands.items():
        delay = min(_BAND_CYCLES / (band.edges[1] - band.edges[0]), band.longest_delay)
        bands[name] = band.model_copy(update={"delay": int(delay * sfreq) / sfreq})
    return settings.model_copy(update={"bands": bands})


class _LookAhead:
    """One output's samples, held until `margin` later ones are known. `correct` changes their `width` first columns."""

    def __init__(self, correct: Callable[[Floats], Floats], width: int, margin: int) -> None:
        self._correct, self._width, self.margin = correct, width, margin
        self._chunks: list[Chunk] = []
        self._first = self.count = 0

    def add(self, first: int, chunk: Chunk) -> None:
        self._first = self._first if self.count else first
        self._chunks.append(chunk)
        self.count += len(chunk)

    def release(self, count: int, is_end: bool) -> tuple[int, Chunk]:
        """The first `count` samples, after the number of the first. At the end of a stretch the rest are dropped."""
        chunks, first = self._chunks, self._first
        data, times = np.concatenate([c.data for c in chunks]), np.concatenate([c.times for c in chunks])
        done = data[:count].copy()
        done[:, : self._width] = self._correct(data[:, : self._width])[:count]
        self._chunks = [] if is_end else [Chunk(data[count:].copy(), times[count:])]
        self._first, self.count = first + count, 0 if is_end else self.count - count
        return first, Chunk(done, times[:count], chunks[0].lost)


class ZeroPhase:
    """Show it the chain's input with `note`, hand it the outputs with `take`, and end each stretch with `finish`."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._sfreq = chain, chain.array.source.sfreq
        self._tail: Floats | None = None  # the last samples of the array's channels
        self._held: dict[str, _LookAhead] = {}
        for output, stream in output_streams(chain).items():
            names = [channel.name for channel in stream.info.channels if channel.kind != "stim"]
            if output == "bands":
                delays = np.array([stream.per_channel[name]["delay"] for name in names], dtype=float)
                shifts = np.round(delays * self._sfreq).astype(int)
                self._held[output] = _LookAhead(partial(_advanced, shifts), len(names), int(shifts.max()))
            elif output != "quality" and len(chain.sos):
                self._held[output] = _LookAhead(partial(_backwards, chain.sos), len(names), _ringing(chain.sos))

    def note(self, chunk: Chunk) -> None:
        length = round(BASIS * self._sfreq)
        latest = chunk.data[-length:, self._chain.array.columns]
        self._tail = latest if self._tail is None else np.concatenate((self._tail, latest))[-length:]

    def take(self, first: int, output: str, chunk: Chunk) -> Iterator[tuple[int, str, Chunk]]:
        """Yield those of an output's samples that are now final."""
        held = self._held.get(output)
        if held is None:
            yield first, output, chunk
            return
        held.add(first, chunk)
        if held.count > 2 * held.margin:
            first, chunk = held.release(held.count - held.margin, is_end=False)
            yield first, output, chunk

    def finish(self) -> Iterator[tuple[int, str, Chunk]]:
        """Yield the rest of a stretch, for which the chain is run on into a predicted future."""
        counts = {output: held.count for output, held in self._held.items() if held.count}
        if counts:
            self._run_on(set(counts))
        for output, count in counts.items():
            first, chunk = self._held[output].release(count, is_end=True)
            yield first, output, chunk
        self._tail = None

    def _run_on(self, outputs: set[str]) -> None:
        """The bands have a future of their own, which keeps its power. The best prediction serves the rest."""
        chain, controls = self._chain, self._chain.controls
        chain.set_controls(replace(controls, excluded=True))
        if chain.bands and "bands" in outputs:
            future = self._future(self._held["bands"].margin, keep_power=True)
            data = future.data[:, chain.array.columns] * chain.array.gains
            self._held["bands"].add(0, chain.bands.process(data, future, constant_quality(len(future))))
        if filtered := outputs - {"bands"}:
            future = self._future(round(_FUTURE * self._sfreq), keep_power=False)
            for output, chunk in chain.process(future, filtered.__contains__):
                self._held[output].add(0, chunk)
        chain.set_controls(controls)

    def _future(self, samples: int, keep_power: bool) -> Chunk:
        """Of the source, with zeros on all channels that are not in use."""
        assert self._tail is not None
        array, known = self._chain.array, np.isfinite(self._tail)
        usable = np.flatnonzero(self._chain.operators.good & known.any(axis=0))
        tail, numbers = self._tail.astype(float), np.arange(len(known))
        for channel in usable[~known[:, usable].all(axis=0)]:
            tail[:, channel] = np.interp(numbers, numbers[known[:, channel]], tail[known[:, channel], channel])
        data = np.zeros((samples, len(array.source.channels)))
        data[:, array.columns[usable]] = predict(tail[:, usable], samples, self._sfreq, keep_power)
        return Chunk(data, np.zeros(samples))


def _ringing(sos: Floats) -> int:
    """The samples after which a filter has forgotten an impulse."""
    radius = max(np.abs(np.roots(section[3:])).max() for section in sos)
    return int(np.log(_RESIDUE) / np.log(radius)) + 2 * len(sos)


def _backwards(sos: Floats, data: Floats) -> Floats:
    from scipy.signal import sosfilt, sosfilt_zi  # SciPy loads slowly

    return np.asarray(sosfilt(sos, data[::-1], axis=0, zi=sosfilt_zi(sos)[:, :, None] * data[-1])[0][::-1])


def _advanced(shifts: Ints, data: Floats) -> Floats:
    """Each column, so many samples earlier."""
    return np.take_along_axis(data, np.minimum(np.arange(len(data))[:, None] + shifts, len(data) - 1), axis=0)

"""A recorded run, read for advice: its usable channels at a low rate, band-passed, and cut into trials."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.trial_settings import Reject
from opmlive.core.trials import Span, TrialWindow, cut_trials
from opmlive.core.triggers import find_onsets
from opmlive.files.events import EventSeries, trigger_series
from opmlive.files.triggers import trigger_columns
from opmlive.geometry.array import Array
from opmlive.operators.averaging import TrialSelection
from opmlive.operators.noise import MAINS, noise_floor

MAX_VALUES = 60_000_000  # channels times samples at the low rate: half an hour of 128 channels
LEAST_CHANNELS = 5  # three go to homogeneous fields, and one alone shows no pattern
_MOST_EPOCH_VALUES = 20_000_000  # a thousand seconds of trials on 200 channels
_LEAST_RATE = 200.0  # Hz, to keep the band in which the sensors' own noise is measured
_FLOOR_SECONDS = 20.0  # s on which the noise floor is measured; more would only cost time
_TOO_QUIET = 0.2  # of the stated noise: a lower floor comes from a filter, not from the sensor
_SHORTEST = 2.0  # s of unbroken samples that are worth filtering
_MILD = ("eyes", "muscle")  # causes that are frequent and too weak to make the filter ring, which may run through them


class UnusableRun(OpmliveError):
    """The run is too short, or has too few channels, to show a response. Advice can go on without it."""


@dataclass(frozen=True, eq=False)
class FilteredRun:
    name: str
    slots: dict[str, str]  # by sensor
    rows: Ints  # the usable helmet channels
    sensors: list[str]  # that measured each
    sfreq: float
    band: tuple[float, float]  # Hz
    samples: Floats  # (samples, rows), T, band-passed; NaN where they cannot be used
    floors: Floats  # (rows,), T/√Hz: each channel's own noise
    homogeneous: Floats  # (rows, 3): an orthonormal basis of homogeneous fields
    events: list[EventSeries]  # in samples at `sfreq`
    spans: list[Span]  # that are bad, likewise
    notes: list[str]

    def epochs(
        self, onsets: Ints, windows: Sequence[tuple[float, float]], reject: Reject = "auto"
    ) -> tuple[list[Floats], list[str]]:
        """(trials, samples, rows) for each window, in s from the onsets; and the cause for each trial left out."""
        step = max(int(self.sfreq / (2.5 * self.band[1])), 1)  # the band needs no more
        length = max(round((windows[0][1] - windows[0][0]) * self.sfreq), 1)
        offsets = np.array([round(start * self.sfreq) + np.arange(0, length, step) for start, _ in windows])
        window, selection, cut = TrialWindow(int(offsets.min()), int(offsets.max())), TrialSelection(reject), {}
        whole_run = Chunk(self.samples, np.arange(len(self.samples), dtype=float))
        trials = cut_trials([whole_run], {"": onsets}, window, self.spans)
        for trial in islice(trials, _MOST_EPOCH_VALUES // (offsets.size * len(self.rows))):
            selection.add(replace(trial, data=trial.data - trial.data @ self.homogeneous @ self.homogeneous.T))
            cut[trial.time] = trial.data[offsets - window.first]
        left_out = selection.left_out()
        kept = np.array([data for time, data in cut.items() if time not in left_out], dtype=float)
        return list(kept.reshape(-1, *offsets.shape, len(self.rows)).swapaxes(0, 1)), list(left_out.values())


def make_run(
    name: str,
    array: Array,
    chunks: Iterable[Chunk],
    band: tuple[float, float],
    columns: list[int] | None = None,
    markers: Sequence[EventSeries] = (),
    spoilt: Sequence[Span] = (),
    bad: Collection[str] = (),
    saturation: float = np.inf,
) -> FilteredRun:
    """Read all `chunks` of `array.source`.

    The events are the pulses in `columns`, by default the trigger channels, and the `markers`.
    `spoilt` spans of samples and `bad` channels are left out. `saturation` is in T.
    """
    source = array.source
    if band[1] > 0.45 * source.sfreq:
        raise OpmliveError(
            f"{name} is sampled at {source.sfreq:g} Hz, too slowly for a band up to {band[1]:g} Hz. "
            f"Keep --band, or else clean.band, under {0.45 * source.sfreq:g} Hz."
        )
    factor = max(int(source.sfreq / max(_LEAST_RATE, 4 * band[1])), 1)
    sfreq, columns = source.sfreq / factor, trigger_columns(source) if columns is None else columns
    samples, lines, notes = _decimated(array, chunks, factor, columns, saturation)
    spans = [Span(start // factor, stop // factor + 1, cause) for start, stop, cause in spoilt]
    _blank(samples, [span for span in spans if span.cause not in _MILD])
    too_short = UnusableRun(f"{name} was left out: it has no {_SHORTEST:g} s of unbroken samples.")
    if np.isfinite(samples).any(axis=1).sum() < _SHORTEST * sfreq:
        raise too_short
    pulses = {
        source.names[column]: find_onsets(line.astype(float), source.channels[column], source.sfreq)[0]
        for column, line in zip(columns, lines.T, strict=True)
    }
    found = [*trigger_series(pulses, source.sfreq), *markers]
    events = [replace(series, samples=series.later(array.delay).samples // factor, sfreq=sfreq) for series in found]

    usable = _usable(samples) & [not (channel.bad or channel.name in bad) for channel in array.channels]
    channels = [channel for channel, good in zip(array.channels, usable, strict=True) if good]
    if len(channels) < LEAST_CHANNELS:
        raise UnusableRun(
            f"{name} was left out: {len(channels)} of its channels work, and it takes {LEAST_CHANNELS} to tell where "
            "activity is."
        )
    if not usable.all():
        names = [channel.name for channel in array.channels if channel not in channels]
        notes.append(f"left out as bad, flat or saturated: {listing(names)}.")
    samples = samples[:, usable]
    stretches = _stretches(np.isfinite(samples.sum(axis=1)), round(_SHORTEST * sfreq))
    if not stretches:
        raise too_short

    longest = max(stretches, key=lambda stretch: stretch.stop - stretch.start)
    helmet = source.helmet
    assert helmet is not None
    rows = array.rows[usable]
    homogeneous = np.linalg.qr(helmet.orientations[rows])[0]
    floors = noise_floor(samples[longest][: round(_FLOOR_SECONDS * sfreq)], homogeneous, sfreq)
    # A file that was low-passed has lost the noise by which sensors are compared.
    stated = 1e-15 * array.noise[usable]
    floors = np.where(floors > _TOO_QUIET * stated, floors, stated)
    filtered = np.full_like(samples, np.nan)
    for stretch in stretches:
        filtered[stretch] = band_pass(samples[stretch], band, sfreq)
    _blank(filtered, spans)
    sensors = [channel.sensor for channel in channels]
    notes = [f"{name}: {note}" for note in notes]
    return FilteredRun(
        name, array.slots, rows, sensors, sfreq, band, filtered, floors, homogeneous, events, spans, notes
    )


def _blank(samples: Floats, spans: list[Span]) -> None:
    for start, stop, _ in spans:
        samples[max(int(start), 0) : max(int(stop), 0)] = np.nan


def _decimated(
    array: Array, chunks: Iterable[Chunk], factor: int, columns: list[int], saturation: float
) -> tuple[Floats, Floats, list[str]]:
    """The array's channels as means of `factor` samples, NaN at gaps; the trigger `columns` whole; and notes."""
    limits = np.minimum([channel.limit for channel in array.channels] * np.abs(array.gains), saturation)
    means, lines, notes, values = [], [], [], 0
    left = np.zeros((0, len(array)))
    for chunk in chunks:
        fields = chunk.data[:, array.columns] * array.gains
        fields[np.abs(fields) >= limits] = np.nan
        if chunk.lost:
            fields[0] = np.nan
        fields = np.concatenate([left, fields])
        whole = len(fields) // factor * factor
        means.append(fields[:whole].reshape(-1, factor, len(array)).mean(axis=1).astype("f4"))
        left = fields[whole:]
        lines.append(chunk.data[:, columns])
        values += means[-1].size
        if values > MAX_VALUES:
            seconds = values / len(array) * factor / array.source.sfreq
            notes.append(f"only the first {seconds / 60:.0f} minutes were used.")
            break
    return np.concatenate(means), np.concatenate(lines), notes


def _usable(samples: Floats) -> Bools:
    """Channels that vary, and are there nearly whenever the others are."""
    present = np.isfinite(samples)
    is_there = present.sum(axis=0) >= 0.8 * present.any(axis=1).sum()
    steps = np.diff(samples, axis=0)
    varies = np.count_nonzero(np.isfinite(steps) & (steps != 0), axis=0) > 0.5 * present.sum(axis=0)
    return is_there & varies


def _stretches(good: Bools, shortest: int) -> list[slice]:
    edges = np.flatnonzero(np.diff(good, prepend=False, append=False)).reshape(-1, 2)
    return [slice(start, stop) for start, stop in edges.tolist() if stop - start >= shortest]


def band_pass(samples: Floats, band: tuple[float, float], sfreq: float) -> Floats:
    """(samples, channels) without delay, and without the mains, which a regular stimulus can be locked to.

    It is done by FFT because scipy.signal takes longer to import than all of the advice takes.
    """
    margin = min(round(4 * sfreq / band[0]), len(samples) - 1)
    samples = samples.astype(float)
    padded = np.concatenate([_lead_in(samples, margin, sfreq), samples, _lead_in(samples[::-1], margin, sfreq)[::-1]])
    padded -= np.linspace(padded[0], padded[-1], len(padded))  # so that its two ends meet
    length = 1024 * -(-len(padded) // 1024)
    frequencies = np.fft.rfftfreq(length, 1 / sfreq)
    gains = 1 / np.sqrt(1 + (band[0] / np.maximum(frequencies, 1e-6)) ** 16)
    gains /= np.sqrt(1 + (frequencies / band[1]) ** 32)
    for mains in MAINS:
        off = np.abs(frequencies - mains * np.maximum(np.round(frequencies / mains), 1))
        gains *= np.sin(np.pi / 2 * np.clip((off - 0.5) / 2, 0, 1)) ** 2
    spectrum = np.fft.rfft(padded, length, axis=0) * gains[:, None]
    return np.fft.irfft(spectrum, length, axis=0)[margin : margin + len(samples)]


def _lead_in(samples: Floats, count: int, sfreq: float) -> Floats:
    """`count` samples to put before the first, mirrored so that neither the drift nor its slope jumps."""
    first = samples[: round(0.2 * sfreq)]
    level = np.polyfit(np.arange(len(first)), first, 1)[1]
    return 2 * level - samples[count:0:-1]

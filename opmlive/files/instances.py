"""What MNE's Raw, Epochs and Evoked say beyond their Info, or only together with their samples."""

from dataclasses import replace
from typing import Any

import numpy as np
from mne.io.constants import FIFF

from opmlive.core.annotations import Annotation
from opmlive.core.arrays import Floats
from opmlive.core.chunk import SourceInfo

_USUAL_FIELD = 1e-11  # T: midway between an average's baseline and a sensor's offset, on a logarithmic scale
_ADJACENT = 1.5  # samples: MNE's epochs include their last time, and their events are rounded
_USUAL_STEP = 3.0  # times the median step between two samples, which noise and a rounded event stay under
_ABSENT = 1e-3  # of the data's amplitude: what rounding may leave of a pattern that was projected out


def event_rate(epochs: Any) -> float:
    """The rate at which `epochs.events` count, Hz. It is not the epochs' own once they are resampled."""
    rate = getattr(epochs, "_raw_sfreq", epochs.info["sfreq"])  # MNE takes it as an argument, but has no getter
    return float(np.ravel(rate)[0])


def epoch_onsets(epochs: Any) -> Floats:
    """The time of each epoch's first sample, s, on the scale of `epochs.annotations`."""
    return np.asarray(epochs.events[:, 0] / event_rate(epochs) + epochs.times[0])


def adjacent_epochs(epochs: Any) -> list[bool]:
    """Whether each epoch but the first begins where the one before it ends, as those of a fixed length do."""
    apart = np.diff(epoch_onsets(epochs)) * epochs.info["sfreq"] - len(epochs.times)
    return [abs(samples) < _ADJACENT for samples in apart.tolist()]


def goes_on(last: Floats, data: Floats) -> bool:
    """Whether `data` (samples, channels) follow the sample `last` without a step, such as a baseline would leave."""
    steps = np.sum(np.nan_to_num(np.diff(data, axis=0, prepend=last[None])) ** 2, axis=1)
    return len(data) > 1 and bool(steps[0] <= _USUAL_STEP**2 * np.median(steps[1:]))


def bad_spans_of_epochs(epochs: Any) -> list[Annotation]:
    """Their BAD annotations, as if the epochs followed one another."""
    onsets, length = epoch_onsets(epochs), len(epochs.times) / epochs.info["sfreq"]
    spans = []
    for found in epochs.annotations or ():
        span = Annotation(found["onset"], found["duration"], found["description"], tuple(found.get("ch_names", ())))
        if span.is_bad:
            starts, stops = (np.clip(time - onsets, 0, length) for time in (span.onset, span.onset + span.duration))
            for epoch in np.flatnonzero(stops > starts):
                spans.append(replace(span, onset=epoch * length + starts[epoch], duration=stops[epoch] - starts[epoch]))
    return spans


def stated_multiples(info: Any) -> Floats:
    """For each channel, the tesla that a value of one is said to stand for; one for all that measure no field."""
    return np.array([10.0 ** int(c["unit_mul"]) if c["unit"] == FIFF.FIFF_UNIT_T else 1.0 for c in info["chs"]])


def multiples_in_force(multiples: Floats, data: Floats) -> Floats:
    """The stated `multiples`, unless `data` (samples, channels) are in tesla already.

    mne-lsl describes a stream in picotesla so. MNE itself ignores the multiple, and a file may state one in vain.
    """
    in_force = multiples.copy()
    for multiple in set(multiples.tolist()) - {1.0}:
        sizes = np.abs(data[:, multiples == multiple])
        sizes = sizes[sizes > 0]  # false for NaN
        if sizes.size and np.median(sizes) * np.sqrt(multiple) < _USUAL_FIELD:
            in_force[multiples == multiple] = 1.0
    return in_force


def with_projectors_as_applied(source: SourceInfo, data: Floats) -> SourceInfo:
    """With a mark on the projectors if `data` (samples, channels) show that they acted on the good channels alone.

    MNE applies a projector to the channels that are present and good at the time, and again with every new Epochs.
    It does not record which they were.
    """
    projectors = source.projectors
    assert projectors
    good = {channel.name: column for column, channel in enumerate(source.channels) if not channel.bad}
    kept = np.array([name in good for name in projectors.names])
    vectors, samples = projectors.vectors[:, kept], data[:, [good[name] for name in projectors.names if name in good]]
    along = np.linalg.norm(samples @ vectors.T)
    among = np.linalg.norm(samples * np.linalg.norm(vectors, axis=0))  # what it would be for independent channels
    if kept.all() or not along < _ABSENT * among:
        return source
    return replace(source, projectors=replace(projectors, confined=True, reapplied=True))

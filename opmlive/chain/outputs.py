"""The one table of the chain's outputs. LSL, ZeroMQ, `apply` and the Python API all follow it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from opmlive.chain.bands.stage import BandStage
from opmlive.chain.learning.operators import Operators
from opmlive.chain.settings import ChainSettings
from opmlive.chain.stages.mixing import Mixer
from opmlive.chain.stages.suppression import Step
from opmlive.core import quality
from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel, Projectors, SourceInfo
from opmlive.core.stream import Stream
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.operators.filters import group_delay
from opmlive.operators.hfc import make_hfc


class Described(Protocol):
    """What the descriptions read of a `Chain`."""

    array: Array
    settings: ChainSettings
    sos: Floats
    bands: BandStage | None

    @property
    def priors(self) -> Priors: ...
    @property
    def operators(self) -> Operators: ...


@dataclass(frozen=True)
class Output:
    """An output without `make` is quick: a stage yields it ahead of the rest, and it goes out on ZeroMQ too."""

    name: str  # of the stream NAME-name, and of the file name_raw.fif
    python_name: str  # in `Processor`
    content: str  # LSL's type
    describe: Callable[[Described], Stream | None]  # None where the session has no such output
    make: Callable[[Mixer, Step], Floats] | None = None  # (samples, channels), without the triggers

    @property
    def quick(self) -> bool:
        return self.make is None


def output_streams(chain: Described) -> dict[str, Stream]:
    streams = {name: stream for name, output in OUTPUTS.items() if (stream := output.describe(chain))}
    timing = {"sensor_delay": chain.array.delay} if chain.array.delay else {}
    return {name: replace(stream, facts={**stream.facts, **timing}) for name, stream in streams.items()}


def field_channels(chain: Described) -> dict[str, dict[str, Any]]:
    """For each helmet channel: whether it is measured or estimated, and its expected error."""
    operators = chain.operators
    parts = zip(chain.priors.helmet.names, operators.measured, operators.errors, operators.relative_errors, strict=True)
    return {
        name: {
            "origin": "measured" if measured else "estimated",
            "expected_error": float(f"{error:.3g}"),
            "relative_error": round(float(relative), 3),
        }
        for name, measured, error, relative in parts
    }


def _currents(chain: Described) -> Stream | None:
    regions = [Channel(name, "misc", "Am") for name in chain.priors.regions.names]
    return _filtered(chain, regions, {}, None, method=chain.settings.currents.method) if regions else None


def _quality(chain: Described) -> Stream:
    info = SourceInfo(tuple(Channel(name, "misc", "") for name in quality.CHANNELS), chain.array.source.sfreq)
    return Stream(info, facts={"causes": " ".join(quality.CAUSES), "untrusted": quality.UNTRUSTED})


def _clean(chain: Described) -> Stream:
    sensors = [replace(channel, limit=float("inf")) for channel in chain.array.channels]
    return _filtered(chain, sensors, {}, _absent_from_clean(chain))


def _field(chain: Described) -> Stream:
    helmet, absent = chain.priors.helmet, _absent_from_field(chain)
    places = zip(helmet.names, helmet.slots, helmet.axes, strict=True)
    slots = [Channel(name, sensor=slot, axis=axis, slot=slot) for name, slot, axis in places]
    null_space = _null_space(chain)
    rank = len(helmet) - len(null_space)
    stream = _filtered(chain, slots, field_channels(chain), absent, method=chain.settings.reconstruct.method, rank=rank)
    return replace(stream, null_space=Projectors(helmet.names, null_space) if rank and len(null_space) else None)


OUTPUTS = {
    output.name: output
    for output in (
        Output("roi", "currents", "Currents", _currents),
        Output("bands", "bands", "Bands", lambda chain: chain.bands.stream if chain.bands else None),
        Output("quality", "quality", "Quality", _quality),
        Output("clean", "clean", "MEG", _clean, Mixer.clean),
        Output("field", "field", "MEG", _field, Mixer.field),
    )
}


def _filtered(
    chain: Described, channels: list[Channel], per_channel: dict[str, Any], lacking: Projectors | None, **more: object
) -> Stream:
    """A stream that has passed the chain's filter: these channels, then the source's triggers."""
    source, clean = chain.array.source, chain.settings.clean
    facts: dict[str, object] = {
        "hfc_order": clean.hfc_order,
        "notch": " ".join(f"{frequency:g}" for frequency in clean.notch),
        "group_delay": group_delay(chain.sos, clean.band, source.sfreq),
    }
    if clean.band:
        facts["filters"] = dict(zip(("highpass", "lowpass"), clean.band, strict=True))
    triggers = (source.channels[column] for column in source.columns("stim"))
    info = SourceInfo((*channels, *triggers), source.sfreq, chain.priors.helmet, lacking)
    return Stream(info, per_channel, facts | more)


def _absent_from_clean(chain: Described) -> Projectors | None:
    """The patterns that the clean output lacks: those that its input lacked, then those that the chain removes."""
    array, operators = chain.array, chain.operators
    names = tuple(channel.name for channel in array.channels)
    # Over bad channels too, which may come back. MNE leaves out those that are marked.
    lost = chain.priors.lost(array.rows)
    vectors = make_hfc(chain.priors.basis[array.rows], operators.order, lost).removed
    if chain.settings.clean.learnt:
        vectors = operators.removed.T
    if lost.size:  # the input's own stand for these
        _, strengths, vectors = np.linalg.svd(vectors - vectors @ lost @ lost.T, full_matrices=False)
        vectors = vectors[strengths > 0.5]
    vectors = np.concatenate([_lacking_in_input(chain), vectors])
    return Projectors(names, vectors) if len(vectors) else None


def _lacking_in_input(chain: Described) -> Floats:
    """The source's own projectors, (patterns, array channels)."""
    earlier = chain.array.source.projectors
    if not earlier:
        return np.zeros((0, len(chain.array)))
    columns = {name: column for column, name in enumerate(earlier.names)}
    padded = np.c_[earlier.vectors, np.zeros(len(earlier.vectors))]
    vectors = padded[:, [columns.get(channel.name, -1) for channel in chain.array.channels]]
    return vectors[vectors.any(axis=1)]


def _absent_from_field(chain: Described) -> Projectors | None:
    """The source's projectors, if they hold for the field."""
    projectors = chain.priors.projectors
    if not (projectors and projectors.absent.size):
        return None
    return Projectors(tuple(chain.priors.helmet.names), projectors.absent.T)


def _null_space(chain: Described) -> Floats:
    """The patterns (some, helmet channels) that no mixture of the measured channels gives."""
    lost = chain.priors.lost(chain.array.rows)
    matrix = chain.operators.field(np.eye(len(lost)) - lost @ lost.T).astype(float)
    _, strengths, vectors = np.linalg.svd(matrix)
    return vectors[np.count_nonzero(strengths > 1e-5 * strengths[0]) :]

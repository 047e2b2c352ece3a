"""What each of the chain's outputs holds."""

from dataclasses import replace
from typing import Any

import numpy as np

from opmlive.chain.chain import Chain
from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel, Projectors, SourceInfo
from opmlive.core.stream import Stream
from opmlive.operators.filters import group_delay
from opmlive.operators.hfc import make_hfc


def field_channels(chain: Chain) -> dict[str, dict[str, Any]]:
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


def output_streams(chain: Chain) -> dict[str, Stream]:
    helmet, source, settings = chain.priors.helmet, chain.array.source, chain.settings
    facts: dict[str, object] = {
        "hfc_order": settings.clean.hfc_order,
        "notch": " ".join(f"{frequency:g}" for frequency in settings.clean.notch),
        "group_delay": group_delay(chain.sos, settings.clean.band, source.sfreq),
    }
    if settings.clean.band:
        facts["filters"] = dict(zip(("highpass", "lowpass"), settings.clean.band, strict=True))

    def stream(
        channels: list[Channel], per_channel: dict[str, Any], projectors: Projectors | None, **more: object
    ) -> Stream:
        triggers = (source.channels[column] for column in chain.triggers)
        return Stream(SourceInfo((*channels, *triggers), source.sfreq, helmet, projectors), per_channel, facts | more)

    places = zip(helmet.names, helmet.slots, helmet.axes, strict=True)
    slots = [Channel(name, sensor=slot, axis=axis, slot=slot) for name, slot, axis in places]
    regions = [Channel(name, "misc", "Am") for name in chain.priors.regions.names]
    sensors = [replace(channel, limit=float("inf")) for channel in chain.array.channels]
    absent = _absent_from_field(chain)
    rank = len(helmet) - (len(absent.vectors) if absent else 0)
    streams = {"roi": stream(regions, {}, None, method=settings.currents.method)} if regions else {}
    if chain.bands:
        streams["bands"] = chain.bands.stream
    streams["clean"] = stream(sensors, {}, _absent_from_clean(chain))
    streams["field"] = stream(slots, field_channels(chain), absent, method=settings.reconstruct.method, rank=rank)
    return streams


def _absent_from_clean(chain: Chain) -> Projectors | None:
    """The patterns that the clean output lacks: those that its input lacked, then those that the chain removes."""
    array, operators = chain.array, chain.operators
    names = tuple(channel.name for channel in array.channels)
    # Over bad channels too, which may come back. MNE leaves out those that are marked.
    vectors = make_hfc(chain.supervisor.priors.basis[array.rows], operators.order).removed
    if chain.settings.clean.learnt:
        vectors = operators.removed.T
    vectors = np.concatenate([_lacking_in_input(chain), vectors])
    return Projectors(names, vectors) if len(vectors) else None


def _lacking_in_input(chain: Chain) -> Floats:
    """The source's own projectors, (patterns, array channels)."""
    earlier = chain.array.source.projectors
    if not earlier:
        return np.zeros((0, len(chain.array)))
    columns = {name: column for column, name in enumerate(earlier.names)}
    padded = np.c_[earlier.vectors, np.zeros(len(earlier.vectors))]
    vectors = padded[:, [columns.get(channel.name, -1) for channel in chain.array.channels]]
    return vectors[vectors.any(axis=1)]


def _absent_from_field(chain: Chain) -> Projectors | None:
    """The patterns that no mixture of the measured channels gives. They tell MNE the field's rank."""
    inputs = np.eye(len(chain.array))
    earlier = chain.array.source.projectors
    if earlier and set(earlier.names) <= {channel.name for channel in chain.array.channels}:
        lacking = _lacking_in_input(chain)  # of only some of the projected channels, any mixture can occur
        inputs -= np.linalg.pinv(lacking, rtol=1e-6) @ lacking
    matrix = chain.operators.field(inputs).astype(float)
    _, strengths, vectors = np.linalg.svd(matrix)
    rank = int((strengths > 1e-5 * strengths[0]).sum())
    return Projectors(tuple(chain.priors.helmet.names), vectors[rank:]) if 0 < rank < len(vectors) else None

"""What each of the chain's outputs holds."""

from dataclasses import replace
from typing import Any

from opmlive.chain.chain import Chain
from opmlive.core.chunk import Channel, SourceInfo
from opmlive.core.stream import Stream
from opmlive.operators.filters import group_delay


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

    def stream(channels: list[Channel], per_channel: dict[str, Any], **more: object) -> Stream:
        triggers = (source.channels[column] for column in chain.triggers)
        return Stream(SourceInfo((*channels, *triggers), source.sfreq, helmet), per_channel, facts | more)

    places = zip(helmet.names, helmet.slots, helmet.axes, strict=True)
    slots = [Channel(name, sensor=slot, axis=axis, slot=slot) for name, slot, axis in places]
    regions = [Channel(name, "misc", "Am") for name in chain.priors.regions.names]
    return {
        **({"roi": stream(regions, {}, method=settings.currents.method)} if regions else {}),
        "clean": stream([replace(channel, limit=float("inf")) for channel in chain.array.channels], {}),
        "field": stream(slots, field_channels(chain), method=settings.reconstruct.method),
    }

"""What the bands' output holds."""

from collections import Counter
from collections.abc import Mapping, Sequence

from opmlive.chain.band_settings import Band
from opmlive.core.chunk import Channel, SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.stream import Stream

MAX_SIGNALS = 512  # regions times bands


def check_bands(bands: Mapping[str, Band], regions: int, sfreq: float | None) -> None:
    """Refuse bands that so many regions, or a source of this rate, cannot have."""
    if bands and not regions:
        raise OpmliveError("bands: there are no regions to give them for. Name some under [rois], or remove [bands].")
    if len(bands) * regions > MAX_SIGNALS:
        raise OpmliveError(
            f"bands: {len(bands)} bands in {regions} regions make {len(bands) * regions} envelopes, and the limit is "
            f"{MAX_SIGNALS}. Use fewer of either."
        )
    for name, band in bands.items():
        if sfreq:
            band.check(name, sfreq)


def band_stream(bands: Mapping[str, Band], regions: Sequence[str], source: SourceInfo) -> Stream:
    """All envelopes, then the phases, then the relative values, then the source's triggers.

    Within each of these the bands come in turn, and within each band the regions.
    """
    check_bands(bands, len(regions), source.sfreq)
    quantities = [
        ("envelope", "", "Am", list(bands)),
        ("phase", "_phase", "rad", [name for name, band in bands.items() if band.phase]),
        ("relative", "_relative", "", [name for name, band in bands.items() if band.relative]),
    ]
    channels, facts = [], {}
    for quantity, suffix, unit, names in quantities:
        for name in names:
            low, high = bands[name].edges
            about = {"band": name, "quantity": quantity, "low": low, "high": high, "delay": bands[name].delay}
            for region in regions:
                channels.append(Channel(f"{region}_{name}{suffix}", "misc", unit))
                facts[channels[-1].name] = {"region": region, **about}
    channels += [source.channels[column] for column in source.columns("stim")]
    name, count = Counter(channel.name for channel in channels).most_common(1)[0]
    if count > 1:
        raise OpmliveError(f"bands: two channels would be called {name!r}. Rename a band or a region.")
    return Stream(SourceInfo(tuple(channels), source.sfreq), facts)

"""Channels that are no part of the array, but tell of its interference: reference sensors, EOG and ECG."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from opmlive.chain.settings import ChainSettings
from opmlive.core.arrays import Ints
from opmlive.core.chunk import Channel
from opmlive.core.errors import OpmliveError, suggest
from opmlive.core.names import key
from opmlive.geometry.array import Array


class AuxiliaryColumns(NamedTuple):
    columns: Ints  # in the source: the references, then EOG, then ECG
    references: Ints  # these three are indices into `columns`
    eog: Ints
    ecg: Ints

    def names(self, array: Array) -> dict[str, list[str]]:
        """By kind."""
        names = np.array(array.source.names)[self.columns]
        return {kind: names[getattr(self, kind)].tolist() for kind in ("references", "eog", "ecg")}


def find_auxiliary(array: Array, settings: ChainSettings) -> AuxiliaryColumns:
    """Those that [suppress] names. Where it says nothing, they are found by their unit or their name."""
    table, channels = settings.suppress, array.source.channels
    outside = {c: channel for c, channel in enumerate(channels) if c not in array.columns and channel.kind != "stim"}

    def columns(kind: str, usual: Callable[[Channel], object]) -> list[int]:
        names, found = getattr(table, kind), []
        if names is None:
            found = [column for column, channel in outside.items() if usual(channel)]
        for name in names or ():
            named = [c for c, channel in outside.items() if key(name) in (key(channel.name), key(channel.sensor))]
            if not named:
                hint = suggest(name, [channel.name for channel in outside.values()]) if outside else ""
                raise OpmliveError(f"suppress.{kind}: the source has no channel {name!r} outside the array. {hint}")
            found += named
        return [column for column in found if not channels[column].bad] if settings.suppresses else []

    references = columns("references", lambda channel: channel.kind == "misc" and channel.unit == "T")
    eog = columns("eog", lambda channel: re.search("eog", channel.name, re.IGNORECASE))
    ecg = columns("ecg", lambda channel: re.search("e[ck]g", channel.name, re.IGNORECASE))
    everything = np.array([*references, *eog, *ecg], dtype=int)
    return AuxiliaryColumns(everything, *np.split(np.arange(len(everything)), np.cumsum([len(references), len(eog)])))

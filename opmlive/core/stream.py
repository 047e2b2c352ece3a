"""What an output stream holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from opmlive.core.chunk import Projectors, SourceInfo


@dataclass(frozen=True)
class Stream:
    """An output stream: its channels, further facts about some of them by name, and facts about the whole."""

    info: SourceInfo
    per_channel: Mapping[str, Mapping[str, object]] = field(default_factory=dict)
    facts: Mapping[str, object] = field(default_factory=dict)
    null_space: Projectors | None = None  # for a live stream's description alone: in MNE it would spoil a pick

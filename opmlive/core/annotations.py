"""Remarks on stretches of a recording."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Annotation:
    """As in MNE, but always counted from the file's first sample."""

    onset: float  # s
    duration: float  # s
    text: str
    channels: tuple[str, ...] = ()
    extras: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_bad(self) -> bool:
        """Whether MNE leaves out the epochs that touch it."""
        return self.text.lower().startswith("bad")


def gap_annotations(sample: int, lost: int, sfreq: float) -> list[Annotation]:
    """For a gap that is not filled, just before `sample`. At an EDGE, MNE filters each side alone."""
    return [
        Annotation((sample - 1) / sfreq, 1 / sfreq, f"BAD_gap {lost} samples"),
        Annotation(sample / sfreq, 0.0, "EDGE boundary"),
    ]

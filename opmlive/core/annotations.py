"""Remarks on stretches of a recording."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

NOTE = {"opmlive": "note"}  # the extras of an operator's note, by which a later export to BIDS knows it
_OBEYED = re.compile(r"bad|edge|boundary$", re.IGNORECASE)  # MNE drops epochs over such texts, or splits its filters
_WORD_GOES_ON = re.compile(r"(?i:bad|edge)[a-z]")  # as in "badge"
_QUOTED = re.compile(r"(?:marker|note)/(?=(?i:bad|edge|boundary$))")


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
        """Whether it marks a bad span. As in MNE, but that a moment with a word such as "badge" is an event."""
        return self.text.lower().startswith("bad") and not self._is_word

    @property
    def cause(self) -> str:
        """Of a bad span: "movement" for BAD_movement, and "gap" for a gap of any length."""
        return re.sub(r" \d+ samples$", "", self.text[3:].strip("_ ")) or "marked bad"

    @property
    def event(self) -> str | None:
        """The text of the event that it stands for, as it was sent. None if it tells of the data's state."""
        if quoted := _QUOTED.match(self.text):
            return self.text[quoted.end() :]
        is_outage = bool(self.channels) and self.text.startswith("channel_")
        return None if is_outage or (_OBEYED.match(self.text) and not self._is_word) else self.text

    @property
    def _is_word(self) -> bool:
        return not self.duration and bool(_WORD_GOES_ON.match(self.text))


def as_plain_text(text: str, kind: Literal["marker", "note"]) -> str:
    """A marker's or a note's text, so that MNE does not obey it. In MNE, ``epochs["badge"]`` finds "marker/badge"."""
    return f"{kind}/{text}" if _OBEYED.match(text) else text


def note_annotation(onset: float, text: str) -> Annotation:
    """An operator's note. Only one that is typed as BAD_... marks the data as bad."""
    return Annotation(onset, 0.0, text if text.startswith("BAD_") else as_plain_text(text, "note"), extras=NOTE)


def gap_annotations(sample: int, lost: int, sfreq: float) -> list[Annotation]:
    """For a gap that is not filled, just before `sample`. At an EDGE, MNE filters each side alone."""
    return [
        Annotation((sample - 1) / sfreq, 1 / sfreq, f"BAD_gap {lost} samples"),
        Annotation(sample / sfreq, 0.0, "EDGE boundary"),
    ]

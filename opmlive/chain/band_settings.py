"""The [bands] table of the session file."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from opmlive.core.errors import OpmliveError
from opmlive.core.settings import Settings

MAX_BANDS = 8
_LOWEST, _HIGHEST, _NARROWEST = 1.0, 500.0, 1.0  # Hz
_MOST_CYCLES = 16  # of a band's width within its delay; accuracy is complete after two
_HIGHEST_SHARE = 0.4  # of the sampling rate


class Band(Settings):
    edges: list[float]  # Hz
    delay: float = 0.05  # s
    phase: bool = False
    relative: bool = False

    @field_validator("edges")
    @classmethod
    def _edges(cls, edges: list[float]) -> list[float]:
        if len(edges) != 2 or edges[0] < _LOWEST or edges[1] > _HIGHEST or edges[1] - edges[0] < _NARROWEST:
            raise ValueError(
                f"should be [low, high] in Hz with decimal points, such as [8, 12.5]: from {_LOWEST:g} to "
                f"{_HIGHEST:g} Hz, and at least {_NARROWEST:g} Hz apart"
            )
        return edges

    @field_validator("delay")
    @classmethod
    def _delay(cls, delay: float) -> float:
        if not 0 <= delay <= 1:
            raise ValueError("is in seconds, from 0 to 1: write 50 ms as 0.05")
        return delay

    @property
    def longest_delay(self) -> float:
        return min(_MOST_CYCLES / (self.edges[1] - self.edges[0]), 1.0)

    def check(self, name: str, sfreq: float) -> None:
        if self.edges[1] > _HIGHEST_SHARE * sfreq:
            raise OpmliveError(
                f"bands.{name}: {self.edges[1]:g} Hz is too near half the source's rate of {sfreq:g} Hz. "
                f"Stay under {_HIGHEST_SHARE * sfreq:g} Hz."
            )


def _as_table(value: Any) -> Any:
    """Edges alone stand for a table that has only them."""
    if isinstance(value, list | tuple):
        return {"edges": value}
    if not isinstance(value, dict | Band):
        raise ValueError("should be edges in Hz, such as [8, 13], or a table, such as { edges = [8, 13], delay = 0.1 }")
    return value


def _useful_delay(band: Band) -> Band:
    if band.delay > band.longest_delay:
        raise ValueError(f"a band this wide gains nothing from so long a delay. Stay under {band.longest_delay:.2g} s")
    return band


def _named(bands: dict[str, Band]) -> dict[str, Band]:
    for name in bands:
        if not re.fullmatch(r"\w[\w .-]{0,31}", name):
            raise ValueError(f"{name!r:.60} cannot name a band. Use up to 32 letters, digits, spaces, '.', '_' and '-'")
    return bands


Bands = Annotated[
    dict[str, Annotated[Band, BeforeValidator(_as_table), AfterValidator(_useful_delay)]],
    Field(max_length=MAX_BANDS),
    AfterValidator(_named),
]

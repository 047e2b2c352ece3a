"""The tables of the session file that describe helmet, head, sensors and regions."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from opmlive.core.settings import SessionPath, Settings, listed


def _direction(value: Any) -> Any:
    match = re.fullmatch(r"([+-]?)([xyz])", value.strip().lower()) if isinstance(value, str) else None
    if match:
        return [float(match[1] + "1") * (axis == match[2]) for axis in "xyz"]
    if not isinstance(value, list) or len(value) != 3 or not any(value):
        raise ValueError('should be an axis, such as "+y" or "-x", or three numbers')
    return value


Names = Annotated[list[Annotated[str, BeforeValidator(str)]], BeforeValidator(listed)]
Direction = Annotated[tuple[float, float, float], BeforeValidator(_direction)]
Noise = Annotated[float, Field(ge=0.01, le=1e6)]  # fT/√Hz


class HelmetTable(Settings):
    file: SessionPath | None = None
    axes: int = Field(default=1, ge=1, le=3)
    transform: SessionPath | None = None
    landmarks: SessionPath | None = None
    front: Direction | None = None
    up: Direction | None = None


class HeadTable(Settings):
    forward: SessionPath | None = None
    bem: SessionPath | None = None
    source_space: SessionPath | None = None
    trans: SessionPath | None = None
    atlas: SessionPath | None = None

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        parts = [self.bem, self.source_space, self.trans]
        if any(parts) and (self.forward or not all(parts)):
            raise ValueError("give either forward, or all of bem, source_space and trans")
        return self


class SensorsTable(Settings):
    slots: Names | None = None
    map: (
        Annotated[
            Annotated[SessionPath, Tag("<file>")] | Annotated[dict[str, str], Tag("<table>")],
            Discriminator(lambda value: "<table>" if isinstance(value, dict) else "<file>"),
        ]
        | None
    ) = None
    axes: str | None = None
    blocked: Names = Field(default_factory=list)
    pinned: Names = Field(default_factory=list)
    failed: Names = Field(default_factory=list)
    noise: Noise = 15.0
    own_noise: dict[str, Noise] = Field(default_factory=dict)
    gain: dict[str, float] = Field(default_factory=dict)
    delay: float = 0.0

    @field_validator("delay")
    @classmethod
    def _delay_in_seconds(cls, delay: float) -> float:
        if not 0 <= delay <= 0.1:
            raise ValueError("is in seconds, from 0 to 0.1: write 4 ms as 0.004")
        return delay

    @field_validator("axes", mode="before")
    @classmethod
    def _axes(cls, value: Any) -> str:
        text = "".join(map(str, listed(value))).lower()
        if not re.fullmatch(r"[xyz]{1,3}", text) or len(set(text)) < len(text):
            raise ValueError('should name the axes that a sensor measures, such as "z", "yz" or "xyz"')
        return text

    @model_validator(mode="after")
    def _one_array(self) -> Self:
        if self.slots is not None and self.map is not None:
            raise ValueError("give slots or map, not both")
        if 0 in self.gain.values():
            raise ValueError("a gain of 0 would silence a channel. List it under failed instead")
        return self


class BallTable(Settings):
    centre: tuple[float, float, float]
    radius: float = Field(gt=0)
    frame: Literal["head", "mri"] = "head"

    @model_validator(mode="after")
    def _in_metres(self) -> Self:
        if self.radius > 0.2 or max(map(abs, self.centre)) > 0.3:
            raise ValueError("centre and radius are in metres: write 15 mm as 0.015")
        return self


Region = Annotated[
    Annotated[BallTable, Tag("<ball>")] | Annotated[Names, Field(min_length=1), Tag("<labels>")],
    Discriminator(lambda value: "<ball>" if isinstance(value, dict | BallTable) else "<labels>"),
]

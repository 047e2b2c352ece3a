"""The tables of the session file that describe helmet, head, sensors and regions."""

import itertools
import re
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from opmlive.core.settings import SessionPath, Settings, listed
from opmlive.geometry.places import MOST_TRAVEL

MAX_COILS = 12


def _direction(value: Any) -> Any:
    match = re.fullmatch(r"([+-]?)([xyz])", value.strip().lower()) if isinstance(value, str) else None
    if match:
        return [float(match[1] + "1") * (axis == match[2]) for axis in "xyz"]
    if not isinstance(value, list) or len(value) != 3 or not any(value):
        raise ValueError('should be an axis, such as "+y" or "-x", or three numbers')
    return value


def _depth(metres: float) -> float:
    if abs(metres) > MOST_TRAVEL:
        raise ValueError(f"is in metres, up to {MOST_TRAVEL}: write 8 mm as 0.008")
    return metres


Depth = Annotated[float, AfterValidator(_depth)]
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
    sliding: bool | None = None  # by default, as the sensors' measured places show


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
    scan: SessionPath | None = None
    depth: Annotated[
        Annotated[SessionPath, Tag("<file>")] | Annotated[dict[str, Depth], Tag("<table>")],
        Discriminator(lambda value: "<table>" if isinstance(value, dict) else "<file>"),
    ] = Field(default_factory=dict)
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


class CoilsTable(Settings):
    frequencies: Annotated[list[Annotated[float, Field(ge=3)]], BeforeValidator(listed)] = Field(
        default_factory=list, max_length=MAX_COILS
    )
    positions: SessionPath | None = None
    continuous: bool = False
    distance: float = 0.005  # m
    located: list[list[float]] | None = None

    @field_validator("distance")
    @classmethod
    def _in_metres(cls, distance: float) -> float:
        if not 0.001 <= distance <= 0.1:
            raise ValueError("is in metres, from 0.001 to 0.1: write 5 mm as 0.005")
        return distance

    @field_validator("located")
    @classmethod
    def _rigid(cls, rows: list[list[float]]) -> list[list[float]]:
        matrix = np.array(rows) if [len(row) for row in rows] == [4] * 4 else np.zeros((4, 4))
        turn = matrix[:3, :3]
        is_rigid = np.allclose(turn @ turn.T, np.eye(3), atol=1e-3) and np.linalg.det(turn) > 0
        if not is_rigid or matrix[3].tolist() != [0, 0, 0, 1] or np.abs(matrix[:3, 3]).max() > 2:
            raise ValueError("should be a rigid 4 x 4 transform in metres, as `opmlive locate --save` writes it")
        return rows

    @model_validator(mode="after")
    def _can_be_told_apart(self) -> Self:
        distinct = sorted(set(self.frequencies))
        if not distinct and self.model_fields_set - {"located", "positions"}:
            raise ValueError("needs frequencies: one for each coil, or one for all if they are driven in turn")
        if any(high - low < 1 for low, high in itertools.pairwise(distinct)):
            raise ValueError("frequencies that differ must be at least 1 Hz apart. Use decimal points, not commas")
        if self.continuous and not 3 <= len(distinct) == len(self.frequencies):
            raise ValueError("continuous needs three or more coils, each with a frequency of its own")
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

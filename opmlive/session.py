"""The session file: one participant's visit, as one validated TOML file."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from opmlive.driver import Driver, find_driver
from opmlive.errors import OpmliveError
from opmlive.files.text import read_text
from opmlive.settings import SessionPath, Settings, validate
from opmlive.transport.endpoints import Endpoints

VERSION = 1
MAX_REGIONS = 256


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _direction(value: Any) -> Any:
    if isinstance(value, str) and (match := re.fullmatch(r"([+-]?)([xyz])", value.strip().lower())):
        return [float(match[1] + "1") * (axis == match[2]) for axis in "xyz"]
    if not isinstance(value, list) or len(value) != 3 or not any(value):
        raise ValueError('should be an axis, such as "+y" or "-x", or three numbers')
    return value


def _name(value: str) -> str:
    if not re.fullmatch(r"\w[\w .-]{0,63}", value):
        raise ValueError("names streams and files, so use up to 64 letters, digits, spaces, '.', '_' and '-'")
    return value


Names = Annotated[list[Annotated[str, BeforeValidator(str)]], BeforeValidator(_listed)]
Direction = Annotated[tuple[float, float, float], BeforeValidator(_direction)]
Noise = Annotated[float, Field(ge=0.01, le=1e6)]  # fT/√Hz
Port = Annotated[int, Field(ge=1024, le=65530)]


class HelmetTable(Settings):
    file: SessionPath | None = None
    axes: int = Field(default=1, ge=1, le=3)
    transform: SessionPath | None = None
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

    @field_validator("axes", mode="before")
    @classmethod
    def _axes(cls, value: Any) -> str:
        text = "".join(map(str, _listed(value))).lower()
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


class Ball(Settings):
    centre: tuple[float, float, float]
    radius: float = Field(gt=0)
    frame: Literal["head", "mri"] = "head"

    @model_validator(mode="after")
    def _in_metres(self) -> Self:
        if self.radius > 0.2 or max(map(abs, self.centre)) > 0.3:
            raise ValueError("centre and radius are in metres: write 15 mm as 0.015")
        return self


Region = Annotated[
    Annotated[Ball, Tag("<ball>")] | Annotated[Names, Field(min_length=1), Tag("<labels>")],
    Discriminator(lambda value: "<ball>" if isinstance(value, dict | Ball) else "<labels>"),
]


class CleanTable(Settings):
    hfc_order: int = Field(default=1, ge=0, le=3)
    band: list[float] = Field(default_factory=lambda: [1.0, 40.0])
    notch: Annotated[list[Annotated[float, Field(ge=5)]], BeforeValidator(_listed), Field(max_length=12)] = Field(
        default_factory=list
    )

    @field_validator("band")
    @classmethod
    def _band(cls, band: list[float]) -> list[float]:
        if band and (len(band) != 2 or not (band[0] == 0 or band[0] >= 0.01) or band[0] >= band[1]):
            raise ValueError(
                "should be [low, high] in Hz with decimal points, such as [1.0, 40.0]; low is 0 or from 0.01, "
                "and [] turns the filter off"
            )
        return band


class ReconstructTable(Settings):
    method: Literal["ssa", "qr"] = "ssa"
    training: Annotated[list[SessionPath], BeforeValidator(_listed)] = Field(default_factory=list)
    rank: int | None = Field(default=None, ge=1)
    focus: float = Field(default=0.0, ge=0, le=0.99)


class CurrentsTable(Settings):
    method: Literal["mne", "lcmv"] = "mne"
    calibration: float = Field(default=30.0, ge=0.5, le=3600)


class HealthTable(Settings):
    enabled: bool = True
    saturation: float = Field(default=1e-6, gt=0)
    jump: float = Field(default=5e-10, gt=0)


class RecordTable(Settings):
    directory: SessionPath | None = None
    markers: Names = Field(default_factory=list)


class LslTable(Settings):
    scope: Literal["machine", "lab"] = "machine"
    batch: float = Field(default=0.016, ge=0, le=0.1)


class ZeromqTable(Settings):
    host: str = "127.0.0.1"
    port: Port | None = None
    keys: SessionPath | None = None


class DashboardTable(Settings):
    enabled: bool = True
    host: str = "127.0.0.1"
    port: Port | None = None
    token: str | None = Field(default=None, pattern=r"^[A-Za-z0-9_-]{16,200}$")


class Tables(Settings):
    version: int = VERSION
    name: Annotated[str, AfterValidator(_name)] = "opmlive"
    source: dict[str, Any]
    helmet: HelmetTable = Field(default_factory=HelmetTable)
    head: HeadTable = Field(default_factory=HeadTable)
    sensors: SensorsTable = Field(default_factory=SensorsTable)
    rois: dict[str, Region] | None = Field(default=None, max_length=MAX_REGIONS)
    clean: CleanTable = Field(default_factory=CleanTable)
    reconstruct: ReconstructTable = Field(default_factory=ReconstructTable)
    currents: CurrentsTable = Field(default_factory=CurrentsTable)
    health: HealthTable = Field(default_factory=HealthTable)
    record: RecordTable = Field(default_factory=RecordTable)
    lsl: LslTable = Field(default_factory=LslTable)
    zeromq: ZeromqTable = Field(default_factory=ZeromqTable)
    dashboard: DashboardTable = Field(default_factory=DashboardTable)

    @field_validator("version")
    @classmethod
    def _known_version(cls, version: int) -> int:
        if version != VERSION:
            raise ValueError(f"this opmlive reads session files of version {VERSION}. Upgrade opmlive")
        return version

    @field_validator("rois")
    @classmethod
    def _printable(cls, rois: dict[str, Region]) -> dict[str, Region]:
        if bad := [name for name in rois if not (name.strip() and name.isprintable() and len(name) <= 200)]:
            raise ValueError(f"{bad[0]!r:.60} cannot name a channel. Use 1 to 200 printable characters")
        return rois


@dataclass(frozen=True)
class Session:
    """A validated session file with its driver. `path` is None for one that lives only in memory."""

    tables: Tables
    driver: type[Driver]
    source: Any  # the driver's own settings
    text: str
    directory: Path
    path: Path | None = None

    @property
    def name(self) -> str:
        return self.tables.name

    @property
    def endpoints(self) -> Endpoints:
        table = self.tables.zeromq
        return Endpoints.of(self.name, table.host, table.port, table.keys)


def load_session(path: Path) -> Session:
    text = read_text(path, "a session file", limit=1_000_000)
    try:
        return parse_session(text, path.resolve().parent, path.resolve())
    except OpmliveError as error:
        raise OpmliveError(f"{path}: {error}") from None


def parse_session(text: str, directory: Path, path: Path | None = None) -> Session:
    text = re.sub(r"\A(\s*)(?=[^#\s][^=\[\n]*\n)(?!\[)", r"\1# ", text)  # a title line becomes a comment
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise OpmliveError(
            f'not valid TOML: {error}. Text needs "straight quotes", numbers a decimal point, and Windows '
            "paths / in place of \\. `opmlive init` writes a working file."
        ) from None
    tables = validate(Tables, document, directory)
    source = {name.strip().lower(): value for name, value in tables.source.items()}
    driver = find_driver(str(source.pop("driver", "")).strip().lower())
    return Session(tables, driver, validate(driver.Settings, source, directory, "source"), text, directory, path)

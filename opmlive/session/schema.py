"""The session file: one participant's visit, as one validated TOML file."""

import re
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, field_validator

from opmlive.chain.settings import ChainSettings
from opmlive.core.errors import OpmliveError
from opmlive.core.settings import SessionPath, Settings, validate
from opmlive.core.trial_settings import TrialsTable
from opmlive.driver import Driver
from opmlive.files.text import read_text
from opmlive.session.drivers import find_driver
from opmlive.session.geometry_tables import CoilsTable, HeadTable, HelmetTable, Names, Region, SensorsTable
from opmlive.transport.endpoints import Endpoints

VERSION = 1
MAX_REGIONS = 256


def _name(value: str) -> str:
    if not re.fullmatch(r"\w[\w .-]{0,63}", value):
        raise ValueError("names streams and files, so use up to 64 letters, digits, spaces, '.', '_' and '-'")
    return value


Port = Annotated[int, Field(ge=1024, le=65530)]


class RecordTable(Settings):
    directory: SessionPath | None = None
    markers: Names = Field(default_factory=list)
    outputs: bool = True


class LslTable(Settings):
    scope: Literal["machine", "lab"] = "machine"
    batch: float = Field(default=0.004, ge=0, le=0.1)


class ZeromqTable(Settings):
    host: str = "127.0.0.1"
    port: Port | None = None
    keys: SessionPath | None = None


class DashboardTable(Settings):
    enabled: bool = True
    host: str = "127.0.0.1"
    port: Port | None = None
    token: str | None = Field(default=None, pattern=r"^[A-Za-z0-9_-]{16,200}$")


class Tables(ChainSettings):
    version: int = VERSION
    name: Annotated[str, AfterValidator(_name)] = "opmlive"
    source: dict[str, Any]
    helmet: HelmetTable = Field(default_factory=HelmetTable)
    head: HeadTable = Field(default_factory=HeadTable)
    sensors: SensorsTable = Field(default_factory=SensorsTable)
    coils: CoilsTable = Field(default_factory=CoilsTable)
    rois: dict[str, Region] | None = Field(default=None, max_length=MAX_REGIONS)
    trials: TrialsTable = Field(default_factory=TrialsTable)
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

    def with_operators(self, path: Path | None) -> "Session":
        """With this in place of `learn.operators`."""
        learn = self.tables.learn.model_copy(update={"operators": path})
        return replace(self, tables=self.tables.model_copy(update={"learn": learn}))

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

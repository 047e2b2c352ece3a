"""Any LSL stream: fieldline_lsl's, or another opmlive's raw stream."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from opmlive import driver
from opmlive.driver import Chunk, Context, Driver, SourceInfo, tesla_per


class Lsl(Driver):
    class Settings(driver.Settings):
        stream: str = Field(min_length=1, max_length=200)
        unit: str | None = None  # of magnetometers that state none
        force_unit: bool = False  # whether `unit` also holds for those that state another
        timeout: float = Field(default=30.0, gt=0, le=3600)  # s to look for the stream at the start
        chunk: int | None = Field(default=None, ge=1, le=100_000)  # samples per push; by default it is found out

        @field_validator("unit")
        @classmethod
        def _field_unit(cls, unit: str) -> str:
            if not tesla_per(unit):
                raise ValueError("should be a unit of field: T, nT, pT or fT")
            return unit

        @model_validator(mode="after")
        def _unit_to_force(self) -> Self:
            if self.force_unit and not self.unit:
                raise ValueError('force_unit needs a unit, for example unit = "pT"')
            return self

    def __init__(self, settings: Settings, context: Context) -> None:
        super().__init__(settings, context)
        self._stream = context.stream_source(**settings.model_dump())

    def open(self) -> SourceInfo:
        return self._stream.open()

    def read(self, timeout: float) -> Chunk | None:
        return self._stream.read(timeout)

    def close(self) -> None:
        self._stream.close()

"""The chain's settings. Each class is also a table of the session file."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from opmlive.chain.band_settings import Bands
from opmlive.core.errors import OpmliveError
from opmlive.core.settings import SessionPath, Settings, listed
from opmlive.operators.hfc import affordable_order, hfc_cost

_UNFILTERED_BANDWIDTH = 100.0  # Hz over which sensor noise is counted when there is no band


class CleanTable(Settings):
    hfc_order: int = Field(default=1, ge=0, le=3)
    learnt: bool = False
    band: list[float] = Field(default_factory=lambda: [1.0, 40.0])
    notch: Annotated[list[Annotated[float, Field(ge=5)]], BeforeValidator(listed), Field(max_length=12)] = Field(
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

    @property
    def bandwidth(self) -> float:
        return self.band[1] - self.band[0] if self.band else _UNFILTERED_BANDWIDTH

    def variance(self, density: Any) -> Any:
        """The variance in this band, T², of sensor noise whose density is given in fT/√Hz."""
        return (density * 1e-15) ** 2 * self.bandwidth

    def check_order(self, channels: int) -> None:
        """Refuse an HFC order that would leave so many channels no signal."""
        order = self.hfc_order
        if channels and (lower := affordable_order(order, channels)) < order:
            raise OpmliveError(
                f"clean.hfc_order: order {order} removes {hfc_cost(order)} channels' worth of signal, and the array "
                f"has {channels}, which leaves none. Set hfc_order = {lower}, or add sensors."
            )


class ReconstructTable(Settings):
    method: Literal["ssa", "qr"] = "ssa"
    training: Annotated[list[SessionPath], BeforeValidator(listed)] = Field(default_factory=list)
    rank: int | None = Field(default=None, ge=1)
    focus: float = Field(default=0.0, ge=0, le=0.99)


class CurrentsTable(Settings):
    method: Literal["mne", "lcmv", "hvb"] = "mne"
    calibration: float = Field(default=30.0, ge=0.5, le=3600)


class LearnTable(Settings):
    enabled: bool = True
    follow: bool = True
    noise: SessionPath | None = None
    operators: SessionPath | None = None


ChannelNames = Annotated[list[str], BeforeValidator(listed)]


class SuppressTable(Settings):
    enabled: bool = True
    references: ChannelNames | None = None
    eog: ChannelNames | None = None
    ecg: ChannelNames | None = None


class HealthTable(Settings):
    enabled: bool = True
    saturation: float = Field(default=1e-6, gt=0)
    jump: float = Field(default=5e-10, gt=0)


class ChainSettings(Settings):
    clean: CleanTable = Field(default_factory=CleanTable)
    reconstruct: ReconstructTable = Field(default_factory=ReconstructTable)
    currents: CurrentsTable = Field(default_factory=CurrentsTable)
    bands: Bands = Field(default_factory=dict)
    learn: LearnTable = Field(default_factory=LearnTable)
    suppress: SuppressTable = Field(default_factory=SuppressTable)
    health: HealthTable = Field(default_factory=HealthTable)

    @property
    def suppresses(self) -> bool:
        """Artefacts are told from what has been learnt to be usual, so there is no suppression without learning."""
        return self.suppress.enabled and self.learn.enabled

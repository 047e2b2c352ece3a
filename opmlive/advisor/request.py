"""A question to the advisor."""

from dataclasses import dataclass

from opmlive.core.errors import OpmliveError, suggest

METHODS = ("sorm", "ssa", "qr", "uniform", "norm")


@dataclass(frozen=True)
class Request:
    """Sensors are first removed, then moved, then added."""

    add: int = 0
    move: int = 0
    remove: int = 0
    fresh: bool = False  # start from a helmet that holds only the pinned sensors
    method: str = "sorm"
    protocol: str = "III"
    modes: int | None = None
    refine: bool = False
    hfc: bool = True  # whether the choice knows about HFC; the figures always do

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise OpmliveError(f"There is no method {self.method!r:.40}. {suggest(self.method[:40], METHODS)}")
        if min(self.add, self.move, self.remove) < 0:
            raise OpmliveError("The numbers of sensors to add, move and remove cannot be negative.")

"""A question to the advisor."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from opmlive.core.errors import OpmliveError, suggest

if TYPE_CHECKING:  # the command line reads this module, and starts faster without NumPy
    from opmlive.core.trial_settings import Reject

METHODS = ("sorm", "ssa", "qr", "uniform", "norm")
REGION_METHODS = ("sorm", "norm")  # the others serve the whole field
GOALS = ("detect", "net")
ROUND_COUNTS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192)  # of sensors, for tables
MAX_RUNS = 32  # well above one visit's
MAX_WINDOW = 10.0  # s from the event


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
    goal: str = "detect"  # activity anywhere in the regions, or each region's net moment
    runs: tuple[str, ...] = ()  # recordings in which to look for this participant's response
    event: int | str | None = None  # a trigger code or a marker's text; None takes each by itself
    band: tuple[float, float] | None = None  # Hz: look for a change of power there, not for an evoked response
    window: tuple[float, float] | None = None  # s from the event in which to look
    trigger: str | None = None  # the source of the events, where a run has several
    reject: "Reject | None" = None  # None leaves it to the session

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise OpmliveError(f"There is no method {self.method!r:.40}. {suggest(self.method[:40], METHODS)}")
        if self.goal not in GOALS:
            raise OpmliveError(f"There is no goal {self.goal!r:.40}. {suggest(self.goal[:40], GOALS)}")
        if min(self.add, self.move, self.remove) < 0:
            raise OpmliveError("The numbers of sensors to add, move and remove cannot be negative.")
        if self.runs:
            self._check_runs()
        elif any(option is not None for option in (self.event, self.band, self.window, self.trigger, self.reject)):
            raise OpmliveError(
                "--event, --band, --window, --trigger and --reject describe a run. Name one with --from."
            )

    def _check_runs(self) -> None:
        if len(self.runs) > MAX_RUNS:
            raise OpmliveError(f"--from: {len(self.runs)} runs are over the limit of {MAX_RUNS}. Name the latest.")
        if self.goal != "detect" or self.method not in REGION_METHODS:
            raise OpmliveError("--from aims at the activity that a run shows. Leave out --goal and --method.")
        if self.band is not None and not 0.5 <= self.band[0] <= self.band[1] - 1:
            raise OpmliveError("--band should be LOW HIGH in Hz, from 0.5 and at least 1 Hz apart, such as 8 13.")
        if self.window is not None:
            start, stop = self.window
            if not (start >= -MAX_WINDOW and start + 0.01 <= stop <= MAX_WINDOW):
                raise OpmliveError(
                    f"--window should be START STOP in seconds, within {MAX_WINDOW:g} s of the event, such as 0 0.5."
                )

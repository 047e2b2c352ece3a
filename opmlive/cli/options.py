"""Arguments and options that several commands share."""

import math
from pathlib import Path
from typing import Any

import click

from opmlive.advisor.request import GOALS, MAX_WINDOW, METHODS
from opmlive.core.errors import OpmliveError


class Number(click.FloatRange):
    """A range that also refuses NaN, which passes every test of a bound."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        if math.isnan(number := float(super().convert(value, param, ctx))):
            self.fail(f"{value} is not a number.", param, ctx)
        return number


def _reject(value: str) -> float | str:
    from opmlive.core.trial_settings import checked_reject

    return checked_reject(value)


PATH = click.Path(path_type=Path)
SECONDS = Number(0, 1e7, min_open=True)

session = click.argument("session", type=PATH)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace files that exist.")
duration = click.option("--duration", type=SECONDS, help="Stop by itself after this many seconds.")
method = click.option(
    "--method",
    type=click.Choice(METHODS, case_sensitive=False),
    default="sorm",
    show_default=True,
    help="sorm serves the regions; ssa and qr the whole field; uniform and norm are baselines.",
)
goal = click.option(
    "--goal",
    type=click.Choice(GOALS, case_sensitive=False),
    default="detect",
    show_default=True,
    help="detect: see activity anywhere in the regions. net: follow each region's net moment.",
)
event = click.option(
    "--event", metavar="NAME", help="A trigger code, or a marker's or annotation's text. Default: each by itself."
)
band = click.option(
    "--band",
    type=(Number(0, 1e5),) * 2,
    metavar="LOW HIGH",
    help="Look for a change of power in this band, Hz, instead of an evoked response.",
)
window = click.option(
    "--window",
    type=(Number(-MAX_WINDOW, MAX_WINDOW),) * 2,
    metavar="START STOP",
    help="Where to look, in seconds from the event. Default: 0 0.5, or 0.25 1.25 with --band.",
)
trigger = click.option(
    "--trigger",
    metavar="SOURCE",
    help="Where the events are, if that is not plain: a channel of any type, a marker stream, or 'annotations'.",
)
reject = click.option(
    "--reject",
    type=_reject,
    metavar="TESLA",
    help="Leave out trials with a larger peak-to-peak value, such as 4e-12; or auto, or off. Default: trials.reject.",
)
operators = click.option(
    "--operators", type=PATH, metavar="FILE.npz", help="Use those of `tune` or `ctl save`. Default: learn.operators."
)
refine = click.option("--refine", is_flag=True, help="Improve the method's slots for the goal, by swaps.")
add = click.option("--add", type=click.IntRange(0), default=0, metavar="K", help="Add K sensors. The default is 1.")
move = click.option("--move", type=click.IntRange(0), default=0, metavar="M", help="Move at most M sensors.")
remove = click.option("--remove", type=click.IntRange(0), default=0, metavar="N", help="Take away the N cheapest.")
report = click.option("--report", type=PATH, metavar="FILE.html", help="Write a page with pictures.")


def require_fif(out: Path) -> None:
    if out.suffix != ".fif":
        raise OpmliveError(f"--out: {out} should end in .fif.")

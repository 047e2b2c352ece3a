"""Arguments and options that several commands share."""

import math
from pathlib import Path
from typing import Any

import click

from opmlive.advisor.request import METHODS
from opmlive.core.errors import OpmliveError


class Number(click.FloatRange):
    """A range that also refuses NaN, which passes every test of a bound."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        if math.isnan(number := float(super().convert(value, param, ctx))):
            self.fail(f"{value} is not a number.", param, ctx)
        return number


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
refine = click.option("--refine", is_flag=True, help="Improve the added sensors' slots by swaps.")
add = click.option("--add", type=click.IntRange(0), default=0, metavar="K", help="Add K sensors. The default is 1.")
move = click.option("--move", type=click.IntRange(0), default=0, metavar="M", help="Move at most M sensors.")
remove = click.option("--remove", type=click.IntRange(0), default=0, metavar="N", help="Take away the N cheapest.")
report = click.option("--report", type=PATH, metavar="FILE.html", help="Write a page with pictures.")


def require_fif(out: Path) -> None:
    if out.suffix != ".fif":
        raise OpmliveError(f"--out: {out} should end in .fif.")

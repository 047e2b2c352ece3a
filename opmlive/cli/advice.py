"""Commands that say where sensors should go."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from opmlive.advisor.request import METHODS, Request
from opmlive.cli import options
from opmlive.core.errors import OpmliveError

if TYPE_CHECKING:
    from opmlive.advisor.site import Site

_orders = click.option(
    "--orders",
    type=(click.IntRange(1, 15), click.IntRange(0, 6)),
    default=(10, 3),
    show_default=True,
    help="Inner and outer order of the spherical harmonics.",
)


def _site(path: Path, runs: Sequence[str] = ()) -> "Site":
    from opmlive.advisor.site import Site
    from opmlive.files.recordings import open_recording
    from opmlive.offline.run_places import as_during
    from opmlive.session.schema import load_session
    from opmlive.session.setup import Setup

    return Site(as_during(Setup.offline(load_session(path)), [open_recording(Path(run)) for run in runs]))


def _check_page(path: Path | None) -> None:
    if path and path.suffix.lower() not in (".html", ".htm"):
        raise OpmliveError(f"--report: {path} should end in .html.")


def _write_page(path: Path, page: str) -> None:
    from opmlive.files.output import write_text

    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, page)


class _TakesRuns(click.Command):
    """Lets --from take all the files that follow it, as a shell's data/*.xdf gives them."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spelt_out, in_runs = list[str](), False
        for argument in args:
            if argument.startswith("-") or argument.lower().endswith(".toml"):
                in_runs = argument.partition("=")[0] == "--from"
            elif in_runs and spelt_out[-1] != "--from":
                spelt_out.append("--from")
            spelt_out.append(argument)
        return super().parse_args(ctx, spelt_out)


@click.command(cls=_TakesRuns)
@options.session
@options.add
@options.move
@options.remove
@click.option("--fresh", is_flag=True, help="Start from an empty helmet, but for pinned sensors.")
@click.option("--from", "runs", multiple=True, metavar="RUN...", help="Aim at the response that these recordings show.")
@options.event
@options.band
@options.window
@options.trigger
@options.reject
@options.goal
@options.method
@click.option(
    "--protocol",
    type=click.Choice(["I", "II", "III", "IV"], case_sensitive=False),
    default="III",
    show_default=True,
    help="How ssa treats several axes.",
)
@click.option("--modes", type=click.IntRange(1), help="How many modes qr serves, if fewer than sensors.")
@options.refine
@click.option("--hfc/--no-hfc", default=True, help="Whether the method allows for HFC, or chooses as its paper does.")
@click.option("--apply", is_flag=True, help="Write the advised array into the session file.")
@options.report
@options.as_json
def advise(session: Path, apply: bool, report: Path | None, as_json: bool, **question: Any) -> None:
    """Which slots to fill, and which sensors to move or take away.

    With --from, and no other question, it advises the three moves that see this participant's response best.
    """
    from opmlive.advisor.advice import PLACEHOLDER, Advisor
    from opmlive.cli import show, show_advice

    _check_page(report)
    request = Request(**question)
    site = _site(session, request.runs)
    advisor = Advisor(site, site.sensors(), request)
    advice = advisor.advise()
    if report:
        from opmlive.advisor.report import advice_page

        _write_page(report, advice_page(site, advisor, advice))
    if apply:
        from opmlive.session.edit import Rearrangement

        backup = Rearrangement(site.setup, advice["array"]).save()
        advice["notes"].append(f"{session.name} is updated; the old one is {backup and backup.name}.")
        if site.has_map and any(step["sensor"].startswith(PLACEHOLDER) for step in advice["add"]):
            advice["notes"].append("Replace new-1 and so on under [sensors.map] by the added sensors' names.")
    show.result(advice, as_json, show_advice.advice)


@click.command()
@click.argument("sessions", type=options.PATH, nargs=-1, required=True)
@click.option("--compare", type=click.Choice(METHODS), multiple=True, help="Also score this method's array.")
@click.option("--sensors", type=click.IntRange(1), help="The size of those arrays. Default: the session's.")
@click.option("--curve", is_flag=True, help="Score every number of sensors, as --method fills the helmet.")
@options.method
@options.goal
@options.refine
@click.option("--reference", type=options.PATH, help="Another array to match, such as a SQUID system's FIF.")
@click.option("--reference-noise", type=options.Number(0.01, 1e6), default=5.0, show_default=True, help="fT/√Hz.")
@_orders
@options.report
@options.as_json
def evaluate(
    sessions: tuple[Path, ...],
    compare: tuple[str, ...],
    sensors: int | None,
    curve: bool,
    method: str,
    goal: str,
    refine: bool,
    reference: Path | None,
    reference_noise: float,
    orders: tuple[int, int],
    report: Path | None,
    as_json: bool,
) -> None:
    """Score the array of each session, side by side.

    The arrays of --compare and --curve are those that `advise --fresh` gives with the same options.
    """
    from opmlive.advisor.curve import fresh_layout
    from opmlive.advisor.evaluation import Evaluation
    from opmlive.advisor.site import layout_of
    from opmlive.cli import show, show_advice
    from opmlive.files.helmets import read_helmet

    _check_page(report)
    sites = [_site(path) for path in sessions]
    evaluations = [Evaluation(site, orders) for site in sites]
    first, own, arrays = sites[0], sites[0].sensors(), []
    for path, site, evaluation in zip(sessions, sites, evaluations, strict=True):
        if layout := layout_of(site.sensors()):
            arrays.append({"name": path.stem, **evaluation.score(layout)})
        elif not (compare or curve or reference):  # a helmet alone, such as `design` makes, is scored as full
            site.notes[:] = site.setup.geometry.notes
            full = dict.fromkeys(site.allowed, site.problem.noise)
            arrays.append({"name": f"{path.stem}, full", **evaluation.score(full)})
    count = sensors or sum(sensor.works or sensor.pinned for sensor in own)
    for other in compare:
        layout = fresh_layout(first, own, Request(method=other, goal=goal, refine=refine), count)
        arrays.append({"name": other, **evaluations[0].score(layout)})
    result: dict[str, Any] = {"version": 1, "arrays": arrays}
    if reference:
        result["reference"] = evaluations[0].reference(read_helmet(reference), reference_noise)
    if curve or reference or report:
        request = Request(method=method, goal=goal, refine=refine)
        result["curve"] = evaluations[0].curve(request, own, result.get("reference"))
    if report:
        from opmlive.advisor.report import array_page

        _write_page(report, array_page(first, own, result["curve"]))
    result["notes"] = list(dict.fromkeys(note for site in sites for note in site.notes))
    show.result(result, as_json, show_advice.evaluation)


@click.command()
@options.session
@click.option("--sensors", type=click.IntRange(1), help="How many you own. Default: the session's.")
@click.option("--anchors", default="0", help="How many never move, or their names or slots, with commas.")
@options.method
@click.option("--write", is_flag=True, help="Write the plan, its maps and a session file for each run beside SESSION.")
@click.option("--report", type=options.PATH, metavar="FILE.html", help="Write a printable map of each run there.")
@options.overwrite
@options.as_json
def plan(
    session: Path,
    sensors: int | None,
    anchors: str,
    method: str,
    write: bool,
    report: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Cover the whole helmet in the fewest runs."""
    from opmlive.advisor import planning
    from opmlive.advisor.plan_file import plan_path
    from opmlive.advisor.report import plan_page
    from opmlive.cli import show, show_advice
    from opmlive.files.output import claim, write_text
    from opmlive.session.edit import Rearrangement

    _check_page(report)
    site = _site(session)
    fixed = int(anchors) if anchors.isdecimal() else [name.strip() for name in anchors.split(",") if name.strip()]
    result = planning.plan(site, sensors, fixed, method)
    if write:
        paths = [session.with_stem(f"{session.stem}_run-{n}") for n in range(1, len(result["runs"]) + 1)]
        for path in (*paths, plan_path(session)):
            claim(path, overwrite)
        if report is None:
            report = plan_path(session).with_suffix(".html")
            claim(report, overwrite)
        texts = [Rearrangement(site.setup, run["sensors"]).session().text for run in result["runs"]]
        for path, run, text in zip(paths, result["runs"], texts, strict=True):
            write_text(path, text)
            run["session"] = str(path)
        write_text(plan_path(session), json.dumps(result, indent=1))
    if report:
        _write_page(report, plan_page(site, result))
        result["notes"].append(f"{report} has a map of each run, to print.")
    show.result(result, as_json, show_advice.plan)


@click.command()
@click.option("--sensors", type=click.IntRange(1, 1000), required=True)
@click.option("--out", type=options.PATH, required=True, help="The table to write: name Px Py Pz Ox Oy Oz, metres.")
@click.option("--axes", type=click.IntRange(1, 3), default=1, show_default=True, help="Per sensor.")
@click.option(
    "--volume", type=click.Choice(["3d", "2d", "scalp"], case_sensitive=False), default="3d", show_default=True
)
@click.option("--radii", type=(options.Number(0.04, 0.3),) * 2, default=(0.15, 0.25), show_default=True, help="Metres.")
@click.option("--scalp", type=options.PATH, help="A head surface in FIF, for --volume scalp. Default: the template's.")
@click.option("--spacing", type=options.Number(0, 0.2), default=0.0, help="The least distance between sensors, m.")
@_orders
@click.option("--seed", type=click.IntRange(0), default=0)
@options.overwrite
@options.as_json
def design(
    sensors: int,
    out: Path,
    axes: int,
    volume: str,
    radii: tuple[float, float],
    scalp: Path | None,
    spacing: float,
    orders: tuple[int, int],
    seed: int,
    overwrite: bool,
    as_json: bool,
) -> None:
    """A free-form array of least noise amplification."""
    from opmlive.cli import show
    from opmlive.core.helmet import MAX_CHANNELS
    from opmlive.files.helmets import read_scalp, scalp_frame
    from opmlive.files.output import claim, write_table
    from opmlive.placement import design as optimiser
    from opmlive.placement.volumes import HelmetVolume, ScalpVolume

    claim(out, overwrite, [scalp])
    if radii[0] > radii[1]:
        raise OpmliveError("--radii are the wrong way round. Give the inner radius first.")
    if sensors * axes > MAX_CHANNELS:
        raise OpmliveError(
            f"{sensors * axes} channels are over the limit of {MAX_CHANNELS}. Use fewer sensors or axes."
        )
    space: HelmetVolume | ScalpVolume = HelmetVolume(radii[0], radii[volume == "3d"])
    frame_column: dict[str, str] = {}  # so that the head need not be fitted into an array that was made on it
    if scalp or volume == "scalp":
        space = ScalpVolume(read_scalp(scalp), radii[1] - radii[0])
        frame_column = {"frame": scalp_frame(scalp)}
    with show.progress("Placing sensors", optimiser.SWEEPS) as advance:
        array = optimiser.design(space, sensors, axes, orders, spacing, seed, lambda: advance(1))
    rows = []
    for number, (position, directions) in enumerate(zip(array.positions, array.orientations, strict=True), 1):
        for axis, direction in zip("zyx", directions, strict=False):
            name = f"S{number:03}_b{axis}" if axes > 1 else f"S{number:03}"
            rows.append([name, *position.round(9).tolist(), *direction.round(9).tolist(), *frame_column.values()])
    write_table(out, ["name", "Px", "Py", "Pz", "Ox", "Oy", "Oz", *frame_column], rows)
    result = {"file": str(out), "sensors": sensors, "noise_amplification": round(array.noise_amplification, 4)}
    show.result(result, as_json, "Wrote {sensors} sensors to {file}. Noise amplification: {noise_amplification:.3g}.")


COMMANDS = [advise, evaluate, plan, design]

"""Commands that say where sensors should go."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from opmlive.advisor.request import METHODS, Request
from opmlive.cli import options
from opmlive.core.errors import OpmliveError

if TYPE_CHECKING:
    from opmlive.advisor.site import Sensor, Site

_orders = click.option(
    "--orders",
    type=(click.IntRange(1, 15), click.IntRange(0, 6)),
    default=(10, 3),
    show_default=True,
    help="Inner and outer order of the spherical harmonics.",
)


def _site(path: Path) -> "Site":
    from opmlive.advisor.site import Site
    from opmlive.session.schema import load_session
    from opmlive.session.setup import Setup

    return Site(Setup.offline(load_session(path)))


def _report(path: Path, site: "Site", before: "list[Sensor]", after: "list[Sensor]", advice: Any) -> None:
    from opmlive.advisor.report import report

    if path.suffix.lower() not in (".html", ".htm"):
        raise OpmliveError(f"--report: {path} should end in .html.")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(report(site, before, after, advice), encoding="utf-8")


@click.command()
@options.session
@options.add
@options.move
@options.remove
@click.option("--fresh", is_flag=True, help="Start from an empty helmet, but for pinned sensors.")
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
    """Which slots to fill, and which sensors to move or take away."""
    from opmlive.advisor.advice import Advisor
    from opmlive.cli import show, show_advice

    site = _site(session)
    advisor = Advisor(site, before := site.sensors(), Request(**question))
    advice = advisor.advise()
    if report:
        _report(report, site, before, advisor.sensors, advice)
    if apply:
        from opmlive.session.edit import Rearrangement

        backup = Rearrangement(site.setup, {s.name: site.slots[s.slot] for s in advisor.sensors}).save()
        advice["notes"].append(f"{session.name} is updated; the old one is {backup and backup.name}.")
        if any(step["sensor"].startswith("new-") for step in advice["add"]):
            advice["notes"].append("Replace new-1 and so on under [sensors.map] by the added sensors' names.")
    show.result(advice, as_json, show_advice.advice)


@click.command()
@click.argument("sessions", type=options.PATH, nargs=-1, required=True)
@click.option("--compare", type=click.Choice(METHODS), multiple=True, help="Also score this method's array.")
@click.option("--sensors", type=click.IntRange(1), help="The size of those arrays. Default: the session's.")
@click.option("--curve", is_flag=True, help="Score every number of sensors, as --method fills the helmet.")
@options.method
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
    reference: Path | None,
    reference_noise: float,
    orders: tuple[int, int],
    report: Path | None,
    as_json: bool,
) -> None:
    """Score the array of each session, side by side."""
    from opmlive.advisor.evaluation import Evaluation
    from opmlive.advisor.site import layout_of
    from opmlive.cli import show, show_advice
    from opmlive.files.helmets import read_helmet

    sites = [_site(path) for path in sessions]
    evaluations = [Evaluation(site, orders) for site in sites]
    first, arrays = sites[0], []
    for path, site, evaluation in zip(sessions, sites, evaluations, strict=True):
        if layout := layout_of(site.sensors()):
            arrays.append({"name": path.stem, **evaluation.score(layout)})
        elif not (compare or curve or reference):  # a helmet alone, such as `design` makes, is scored as full
            site.notes[:] = site.setup.geometry.notes
            arrays.append(
                {"name": f"{path.stem}, full", **evaluation.score(dict.fromkeys(site.allowed, site.problem.noise))}
            )
    for other in compare:
        slots = first.choose(other, {}, sensors or len(first.sensors()))
        arrays.append({"name": other, **evaluations[0].score(dict.fromkeys(slots, first.problem.noise))})
    result: dict[str, Any] = {"version": 1, "arrays": arrays}
    if reference:
        result["reference"] = evaluations[0].reference(read_helmet(reference), reference_noise)
    if curve or reference:
        result["curve"] = evaluations[0].curve(method, result.get("reference"))
    if report:
        _report(report, first, own := first.sensors(), own, None)
    result["notes"] = list(dict.fromkeys(note for site in sites for note in site.notes))
    show.result(result, as_json, show_advice.evaluation)


@click.command()
@options.session
@click.option("--sensors", type=click.IntRange(1), help="How many you own. Default: the session's.")
@click.option("--anchors", default="0", help="How many never move, or their names or slots, with commas.")
@options.method
@click.option("--write", is_flag=True, help="Write a session file for each run beside SESSION.")
@options.overwrite
@options.as_json
def plan(
    session: Path, sensors: int | None, anchors: str, method: str, write: bool, overwrite: bool, as_json: bool
) -> None:
    """Cover the whole helmet in the fewest runs."""
    from opmlive.advisor import planning
    from opmlive.cli import show, show_advice
    from opmlive.files.output import claim
    from opmlive.session.edit import Rearrangement

    site = _site(session)
    fixed = int(anchors) if anchors.isdecimal() else [name.strip() for name in anchors.split(",") if name.strip()]
    result = planning.plan(site, sensors, fixed, method)
    if write:
        paths = [session.with_stem(f"{session.stem}_run-{n}") for n in range(1, len(result["runs"]) + 1)]
        for path in paths:
            claim(path, overwrite)
        for path, run in zip(paths, result["runs"], strict=True):
            path.write_text(Rearrangement(site.setup, run["sensors"]).session().text, encoding="utf-8")
            run["session"] = str(path)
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
    from opmlive.files.helmets import read_scalp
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
    if scalp or volume == "scalp":
        space = ScalpVolume(read_scalp(scalp), radii[1] - radii[0])
    with show.progress("Placing sensors", optimiser.SWEEPS) as advance:
        array = optimiser.design(space, sensors, axes, orders, spacing, seed, lambda: advance(1))
    rows = [
        [f"S{number:03}" + (f"_b{axis}" if axes > 1 else ""), *position.round(9).tolist(), *direction.round(9).tolist()]
        for number, (position, frame) in enumerate(zip(array.positions, array.orientations, strict=True), 1)
        for axis, direction in zip("zyx", frame, strict=False)
    ]
    write_table(out, ["name", "Px", "Py", "Pz", "Ox", "Oy", "Oz"], rows)
    result = {"file": str(out), "sensors": sensors, "noise_amplification": round(array.noise_amplification, 4)}
    show.result(result, as_json, "Wrote {sensors} sensors to {file}. Noise amplification: {noise_amplification:.3g}.")


COMMANDS = [advise, evaluate, plan, design]

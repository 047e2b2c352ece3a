"""`opmlive tune`, and its result in words."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from opmlive.cli import options
from opmlive.core.errors import OpmliveError, listing


@click.command()
@options.session
@click.argument("runs", type=options.PATH, nargs=-1, required=True)
@click.option(
    "--event",
    "events",
    metavar="NAME",
    multiple=True,
    required=True,
    help="A condition's marker or trigger code. Give it once for each; one alone is compared with the time before it.",
)
@click.option(
    "--window",
    type=(options.Number(-30, 30),) * 2,
    required=True,
    metavar="START STOP",
    help="Where the conditions differ, in seconds from the event.",
)
@click.option("--out", type=options.PATH, required=True, metavar="NAME.npz", help="The picture goes to NAME.png.")
@options.trigger
@options.overwrite
@options.as_json
def tune(
    session: Path,
    runs: tuple[Path, ...],
    events: tuple[str, ...],
    window: tuple[float, float],
    out: Path,
    trigger: str | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Tune the regions to a task, and say whether it is the brain that tells the conditions apart."""
    from threadpoolctl import threadpool_limits

    from opmlive.cli import show
    from opmlive.files.operators import write_operators
    from opmlive.files.output import claim
    from opmlive.files.recordings import open_recording
    from opmlive.offline import tune as job
    from opmlive.offline.tune_picture import draw_patterns
    from opmlive.session.schema import load_session
    from opmlive.session.setup import Setup

    if out.suffix.lower() != ".npz":
        raise OpmliveError(f"--out: {out} should end in .npz.")
    picture = out.with_suffix(".png")
    for path in (out, picture):
        claim(path, overwrite, runs)
    loaded, recordings = load_session(session).with_operators(None), [open_recording(path) for path in runs]
    with threadpool_limits(1):  # a second BLAS thread would spin, and gain no time
        setup = Setup(loaded, recordings[-1].info)
        tuning = job.tune(setup, recordings, events, window, trigger)
    write_operators(out, tuning.operators)
    draw_patterns(tuning, setup.geometry.head.to_head, picture)
    show.result(tuning.summary() | {"file": str(out), "picture": str(picture)}, as_json, _in_words)


def _in_words(result: dict[str, Any]) -> Iterator[Any]:
    from opmlive.cli import show

    trials = ", ".join(f"{count} of {name}" for name, count in result["conditions"].items())
    left_out = ", ".join(f"{count} for {cause}" for cause, count in result["left_out"].items())
    yield f"Trials: {trials}." + (f" Left out: {left_out}." if left_out else "")
    rows = []
    for measure in result["measures"]:
        rows.append([f"{measure['name']}, all regions", *_cells(measure), f"{measure['untuned']:.2f}"])
        for channel in measure["channels"]:
            rows.append([f"  {channel['name']}{'' if channel['tuned'] else ' (left untuned)'}", *_cells(channel), ""])
    rows += [[f"artefacts: {artefact['name']}", *_cells(artefact), ""] for artefact in result["artefacts"]]
    yield show.table(["Cross-validated on", "Accuracy", "95 % interval", "p", "Untuned"], rows)
    yield from _verdicts(result)
    yield from show.notes(result)
    yield f"Wrote {result['file']}, and its patterns in {result['picture']}."


def _cells(figures: dict[str, Any]) -> list[str]:
    low, high = figures["interval"]
    p = "< 0.001" if figures["p"] < 0.001 else f"{figures['p']:.2g}"
    return [f"{figures['accuracy']:.2f}", f"{low:.2f} to {high:.2f}", p]


def _verdicts(result: dict[str, Any]) -> Iterator[str]:
    def with_verdict(verdict: str) -> str:
        return listing(measure["name"] for measure in result["measures"] if measure["verdict"] == verdict)

    following = listing(artefact["name"] for artefact in result["artefacts"] if artefact["follows"])
    if real := with_verdict("separates"):
        yield f"The conditions separate in {real}, also with artefacts allowed for. Chance is {result['chance']:.2f}."
    if doubtful := with_verdict("artefact"):
        yield (
            f"Warning: it may not be the brain. The separation in {doubtful} does not survive allowing for artefacts. "
            "Ask the participant to fix their gaze, loosen their jaw and keep still, and record again."
        )
    if result["verdict"] == "none":
        yield (
            f"No separation was found: the accuracies are what chance ({result['chance']:.2f}) can give. "
            "Record more trials, or check the window, the regions, the bands and where the sensors sit."
        )
    if following:
        yield f"Warning: artefacts follow the cue ({following}). A decoder on the sensors would live off them."


COMMANDS = [tune]

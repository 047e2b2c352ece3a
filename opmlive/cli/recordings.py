"""Commands that turn recordings into files for MNE."""

from pathlib import Path
from typing import Literal

import click

from opmlive.cli import options
from opmlive.cli.export import export
from opmlive.core.errors import OpmliveError


@click.command()
@options.session
@click.argument("recording", metavar="INPUT", type=options.PATH)
@click.option("--out", type=options.PATH, required=True, help="The folder for the results.")
@click.option("--condition", help="Which average of an evoked file.")
@click.option("--session-slots", is_flag=True, help="Take slots from the session, not from opmlive's own recording.")
@click.option("--offline", is_flag=True, help="Learn from the whole recording first, and have no start-up.")
@click.option("--zero-phase", is_flag=True, help="As --offline, and undo the delay of the filter and the bands.")
@options.operators
@options.overwrite
def apply(
    session: Path,
    recording: Path,
    out: Path,
    condition: str | None,
    session_slots: bool,
    offline: bool,
    zero_phase: bool,
    operators: Path | None,
    overwrite: bool,
) -> None:
    """Run the chain on a recording, at full speed."""
    from opmlive.cli import show
    from opmlive.files.recordings import open_recording
    from opmlive.offline import apply as job
    from opmlive.offline.processing import Mode
    from opmlive.session.schema import load_session

    loaded, opened = load_session(session), open_recording(recording, condition)
    loaded = loaded.with_operators(operators) if operators else loaded
    mode: Mode = "zero_phase" if zero_phase else "offline" if offline else "live"
    with show.progress("Applying", opened.samples) as advance:
        written = job.apply(loaded, opened, out, overwrite, advance, session_slots, mode)
    click.echo(f"Wrote {', '.join(path.name for path in written)} in {out}.")


@click.command()
@options.session
@click.argument("recordings", type=options.PATH, nargs=-1, required=True)
@click.option("--out", type=options.PATH, required=True, metavar="NAME-ave.fif")
@click.option(
    "--event", metavar="NAME", help="A trigger code, or a marker's or annotation's text, if there are several."
)
@options.trigger
@options.reject
@click.option("--edge", type=click.Choice(["rising", "falling"]), help="Where a pulse begins, if that is misjudged.")
@click.option("--tmin", type=options.Number(-10, 0), help="Seconds. [default: -0.1, or all that averages share]")
@click.option("--tmax", type=options.Number(0, 30, min_open=True), help="Seconds. [default: 0.4, or likewise]")
@click.option("--condition", help="Which average, of runs that are averages already.")
@click.option(
    "--array", "arrays", type=options.PATH, multiple=True, help="Each run's session, if its file has no slots."
)
@options.overwrite
def merge(
    session: Path,
    recordings: tuple[Path, ...],
    out: Path,
    trigger: str | None,
    event: str | None,
    reject: float | Literal["auto", "off"] | None,
    edge: Literal["rising", "falling"] | None,
    tmin: float | None,
    tmax: float | None,
    condition: str | None,
    arrays: tuple[Path, ...],
    overwrite: bool,
) -> None:
    """Join several runs, continuous or averaged, into one full-head evoked response."""
    from opmlive.core.events import log
    from opmlive.files.output import claim
    from opmlive.offline import merge as job
    from opmlive.offline.run_places import with_usual_head
    from opmlive.offline.runs import Epochs, array_of, average, open_run, take_average
    from opmlive.session.schema import load_session
    from opmlive.session.setup import Setup

    if arrays and len(arrays) != len(recordings):
        raise OpmliveError(f"There are {len(recordings)} recordings and {len(arrays)} --array. Give one for each.")
    options.require_fif(out)
    claim(out, overwrite, recordings)
    opened = [open_run(path, condition, event) for path in recordings]
    setup, runs = Setup.offline(load_session(session)), []
    epochs = Epochs(trigger, event, edge, *job.window(opened, tmin, tmax), reject or setup.tables.trials.reject)
    any_continuous = any(not recording.is_average for recording in opened)
    places, told = [], set()
    for index, recording in enumerate(opened):
        if arrays:
            own = setup.rearranged(load_session(arrays[index]), recording.info)
        else:
            own = setup.with_places_of([recording.info])
        array = array_of(own, recording, stated=bool(arrays))
        for note in dict.fromkeys(
            [*recording.warnings(), *recording.marker_warnings(), *array.notes, *own.place_notes]
        ):
            log.warning(f"{recording.path.name}: {note}")
        if recording.is_average:
            runs.append(take_average(own.tables, recording, array, epochs, alike=any_continuous))
        else:
            runs.append(average(own, recording, array, epochs))
        run = runs[-1]
        click.echo(f"{run.name}: {run.trials} trials on {len(run.rows)} channels. {run.account}".strip())
        places.append(with_usual_head(array.source if arrays else recording.info, own, recording))
        told.update(own.place_notes)
    setup = setup.with_places_of(places)
    for note in setup.place_notes:
        if note not in told:
            log.warning(note)
    job.merge(setup, runs, epochs, out)
    click.echo(f"Wrote {out}.")


COMMANDS = [apply, merge, export]

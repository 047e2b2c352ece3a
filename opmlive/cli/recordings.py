"""Commands that turn recordings into files for MNE."""

from pathlib import Path

import click

from opmlive.cli import options
from opmlive.core.errors import OpmliveError


@click.command()
@options.session
@click.argument("recording", metavar="INPUT", type=options.PATH)
@click.option("--out", type=options.PATH, required=True, help="The folder for the results.")
@click.option("--condition", help="Which average of an evoked file.")
@options.overwrite
def apply(session: Path, recording: Path, out: Path, condition: str | None, overwrite: bool) -> None:
    """Run the chain on a recording, at full speed."""
    from opmlive.cli import show
    from opmlive.files.recordings import open_recording
    from opmlive.offline import apply as job
    from opmlive.session.schema import load_session

    loaded, opened = load_session(session), open_recording(recording, condition)
    with show.progress("Applying", opened.samples) as advance:
        written = job.apply(loaded, opened, out, overwrite, advance)
    click.echo(f"Wrote {', '.join(path.name for path in written)} in {out}.")


@click.command()
@options.session
@click.argument("recordings", type=options.PATH, nargs=-1, required=True)
@click.option("--out", type=options.PATH, required=True, metavar="NAME-ave.fif")
@click.option("--trigger", help="The trigger channel, if there are several.")
@click.option("--event", type=int, help="The trigger code, if there are several.")
@click.option("--tmin", type=options.Number(-10, 0), default=-0.1, show_default=True)
@click.option("--tmax", type=options.Number(0, 30, min_open=True), default=0.4, show_default=True)
@click.option(
    "--array", "arrays", type=options.PATH, multiple=True, help="Each run's session, if its file has no slots."
)
@options.overwrite
def merge(
    session: Path,
    recordings: tuple[Path, ...],
    out: Path,
    trigger: str | None,
    event: int | None,
    tmin: float,
    tmax: float,
    arrays: tuple[Path, ...],
    overwrite: bool,
) -> None:
    """Join several runs into one full-head evoked response."""
    from opmlive.files.output import claim
    from opmlive.files.recordings import open_recording
    from opmlive.offline import merge as job
    from opmlive.session.schema import load_session
    from opmlive.session.setup import Setup

    if arrays and len(arrays) != len(recordings):
        raise OpmliveError(f"There are {len(recordings)} recordings and {len(arrays)} --array. Give one for each.")
    options.require_fif(out)
    claim(out, overwrite, recordings)
    setup, epochs, runs = Setup.offline(load_session(session)), job.Epochs(trigger, event, tmin, tmax), []
    for index, path in enumerate(recordings):
        recording = open_recording(path)
        own = setup.rearranged(load_session(arrays[index]), recording.info) if arrays else setup
        runs.append(job.average(own, recording, job.array_of(own, recording, stated=bool(arrays)), epochs))
        click.echo(f"{path.name}: {runs[-1].trials} trials on {len(runs[-1].rows)} channels.")
    job.merge(setup, runs, epochs, out)
    click.echo(f"Wrote {out}.")


@click.command()
@click.argument("recording", type=options.PATH)
@click.option("--out", type=options.PATH, required=True, help="NAME_raw.fif, or with --bids the data set's folder.")
@click.option("--geometry", type=options.PATH, metavar="SESSION", help="Take helmet and slots from this session.")
@click.option("--bids", is_flag=True, help="Write BIDS; needs --subject and --task.")
@click.option("--subject")
@click.option("--task")
@click.option("--session", help="BIDS's session label.")
@click.option("--run")
@options.overwrite
def export(
    recording: Path, out: Path, geometry: Path | None, bids: bool, overwrite: bool, **entities: str | None
) -> None:
    """Convert a recording to FIF or BIDS."""
    from opmlive.core.events import log
    from opmlive.files.output import claim
    from opmlive.files.recordings import open_recording
    from opmlive.offline import export as job
    from opmlive.session.schema import load_session
    from opmlive.session.setup import Setup

    opened = open_recording(recording)
    for note in opened.notes:
        log.warning(note)
    source = Setup(load_session(geometry), opened.info).sensors.bind(opened.info).source if geometry else opened.info
    if not bids:
        options.require_fif(out)
        claim(out, overwrite, [recording])
        job.to_fif(opened, source, out)
    elif entities["subject"] and entities["task"]:
        out = job.to_bids(opened, source, out, entities, overwrite)
    else:
        raise OpmliveError("BIDS needs --subject and --task.")
    click.echo(f"Wrote {out}.")


COMMANDS = [apply, merge, export]

"""Commands that work on files."""

from importlib.resources import files
from pathlib import Path

import click

from opmlive.cli import options
from opmlive.errors import OpmliveError, suggest


@click.command()
@click.argument("file", type=options.PATH, default="session.toml")
@click.option("--example", default="session", help="Start from another example, such as a driver's name.")
@options.overwrite
def init(file: Path, example: str, overwrite: bool) -> None:
    """Write a commented session file."""
    from opmlive.files.output import claim

    examples = {entry.name[:-5]: entry for entry in files("opmlive_configs").iterdir() if entry.name.endswith(".toml")}
    if example not in examples:
        raise OpmliveError(f"--example: there is no {example!r}. {suggest(example, sorted(examples))}")
    claim(file, overwrite)
    file.write_bytes(examples[example].read_bytes())
    click.echo(f"Wrote {file}. Edit it, check it with `opmlive doctor {file}`, and start with `opmlive run {file}`.")


@click.command()
@click.argument("file", type=options.PATH)
@options.as_json
def inspect(file: Path, as_json: bool) -> None:
    """What opmlive understands of a file.

    FILE is a recording, a helmet, a slot map, a session or a trained model.
    """
    from opmlive.cli import show
    from opmlive.offline import inspect as job

    show.result(job.inspect(file), as_json, show.inspection)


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
    from opmlive.session import load_session

    loaded, opened = load_session(session), open_recording(recording, condition)
    with show.progress("Applying", opened.samples) as advance:
        written = job.apply(loaded, opened, out, overwrite, advance)
    click.echo(f"Wrote {', '.join(path.name for path in written)} in {out}.")


@click.command()
@options.session
@click.argument("recordings", type=options.PATH, nargs=-1)
@click.option("--out", type=options.PATH, required=True, metavar="MODEL.npz")
@options.overwrite
def train(session: Path, recordings: tuple[Path, ...], out: Path, overwrite: bool) -> None:
    """Learn the field from full-head recordings.

    Without RECORDINGS, it stores the session's own prior: that of reconstruct.training, or of the lead field.
    """
    from opmlive.files.model import write_model
    from opmlive.files.output import claim
    from opmlive.offline.train import trained_covariance
    from opmlive.rig import Rig
    from opmlive.session import load_session

    if out.suffix.lower() != ".npz":
        raise OpmliveError(f"--out: a model's name ends in .npz, such as {out.stem}.npz.")
    claim(out, overwrite, recordings)
    rig = Rig.offline(load_session(session))
    write_model(out, rig.helmet, trained_covariance(rig, recordings) if recordings else rig.covariance)
    click.echo(f'Wrote {out}. To use it, set training = ["{out.name}"] under [reconstruct].')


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
    from opmlive.rig import Rig
    from opmlive.session import load_session

    if arrays and len(arrays) != len(recordings):
        raise OpmliveError(f"There are {len(recordings)} recordings and {len(arrays)} --array. Give one for each.")
    _require_fif(out)
    claim(out, overwrite, recordings)
    rig, epochs, runs = Rig.offline(load_session(session)), job.Epochs(trigger, event, tmin, tmax), []
    for index, path in enumerate(recordings):
        recording = open_recording(path)
        own = rig.rearranged(load_session(arrays[index]), recording.info) if arrays else rig
        runs.append(job.average(own, recording, job.array_of(own, recording, stated=bool(arrays)), epochs))
        click.echo(f"{path.name}: {runs[-1].trials} trials on {len(runs[-1].rows)} channels.")
    job.merge(rig, runs, epochs, out)
    click.echo(f"Wrote {out}.")


def _require_fif(out: Path) -> None:
    if out.suffix != ".fif":
        raise OpmliveError(f"--out: {out} should end in .fif.")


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
    from opmlive.files.output import claim
    from opmlive.files.recordings import open_recording
    from opmlive.live.events import log
    from opmlive.offline import export as job
    from opmlive.rig import Rig
    from opmlive.session import load_session

    opened = open_recording(recording)
    for note in opened.notes:
        log.warning(note)
    source = Rig(load_session(geometry), opened.info).bind(opened.info).source if geometry else opened.info
    if not bids:
        _require_fif(out)
        claim(out, overwrite, [recording])
        job.to_fif(opened, source, out)
    elif entities["subject"] and entities["task"]:
        out = job.to_bids(opened, source, out, entities, overwrite)
    else:
        raise OpmliveError("BIDS needs --subject and --task.")
    click.echo(f"Wrote {out}.")


@click.command()
@options.session
@click.argument("recording", type=options.PATH, required=False)
@click.option("--seconds", type=options.Number(0.5, 60), default=6.0, show_default=True, help="How much to look at.")
@options.as_json
def check(session: Path, recording: Path | None, seconds: float, as_json: bool) -> None:
    """Find reversed channels, wrong gains and wrong slots.

    It looks at RECORDING, or else at the running session's raw stream, or else opens the source itself.
    """
    from opmlive.cli import show
    from opmlive.offline import check as job
    from opmlive.offline.excerpt import excerpt
    from opmlive.rig import Rig
    from opmlive.session import load_session

    loaded = load_session(session)
    source, samples = excerpt(loaded, recording, seconds)
    rig = Rig(loaded, source)
    show.result(job.check(rig, rig.bind(source), samples), as_json, show.wiring)


@click.command()
@options.session
@click.option("--seconds", type=options.Number(0, 86400, min_open=True), default=60.0, show_default=True)
@click.option("--out", type=options.PATH, required=True, metavar="NAME_raw.fif")
@click.option("--truth", type=options.PATH, metavar="NAME_raw.fif", help="Also write the true field and currents.")
@options.overwrite
def simulate(session: Path, seconds: float, out: Path, truth: Path | None, overwrite: bool) -> None:
    """Write the simulator's samples to a file."""
    from opmlive.cli import show
    from opmlive.files.output import claim
    from opmlive.offline import simulate as job
    from opmlive.session import load_session

    if truth and truth.resolve() == out.resolve():
        raise OpmliveError("--out and --truth are the same file. Give each its own name.")
    for path in filter(None, (out, truth)):
        _require_fif(path)
        claim(path, overwrite)
    with show.progress("Simulating", seconds) as advance:
        job.simulate(load_session(session), seconds, out, truth, advance)
    click.echo(f"Wrote {out}.")


COMMANDS = [init, inspect, simulate, apply, train, merge, export, check]

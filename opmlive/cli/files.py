"""Commands that make a session, simulated data, a model, or one file of a run's parts."""

import time
from importlib.resources import files
from pathlib import Path

import click

from opmlive.cli import options
from opmlive.core.errors import OpmliveError, suggest
from opmlive.core.events import log


@click.command()
@click.argument("file", type=options.PATH, default="session.toml")
@click.option("--example", default="session", help="Start from another example, such as a driver's name.")
@options.overwrite
def init(file: Path, example: str, overwrite: bool) -> None:
    """Write a commented session file."""
    from opmlive.files.output import claim, replacing

    examples = {entry.name[:-5]: entry for entry in files("opmlive_configs").iterdir() if entry.name.endswith(".toml")}
    if example not in examples:
        raise OpmliveError(f"--example: there is no {example!r}. {suggest(example, sorted(examples))}")
    claim(file, overwrite)
    with replacing(file) as partial:
        partial.write_bytes(examples[example].read_bytes())
    click.echo(f"Wrote {file}. Edit it, check it with `opmlive doctor {file}`, and start with `opmlive run {file}`.")


@click.command()
@click.argument("run", type=options.PATH)
@click.option("--participant", metavar="CODE", required=True, help="The run's true participant.")
def amend(run: Path, participant: str) -> None:
    """Correct the participant of a recorded run. No sample changes."""
    from opmlive.files.recordings import open_recording
    from opmlive.files.xdf_amend import amendment, append_event, examine
    from opmlive.service.service import is_recording_under

    found = examine(run)
    if not found.is_closed and (is_recording_under(found.session) or time.time() - run.stat().st_mtime < 5):
        raise OpmliveError(f"{run} may still be being recorded. Use `opmlive ctl {found.session} amend`.")
    event = amendment(participant, open_recording(run).participant or "")
    append_event(run, event)
    click.echo(event["message"])


@click.command()
@click.argument("parts", type=options.PATH, nargs=-1, required=True)
@click.option("--out", type=options.PATH, required=True, metavar="NAME.xdf")
@options.overwrite
def join(parts: tuple[Path, ...], out: Path, overwrite: bool) -> None:
    """Join the parts of a run that a failing disk broke up."""
    from opmlive.files.output import claim
    from opmlive.files.xdf_parts import join_parts

    if len(parts) < 2:
        raise OpmliveError("There is nothing to join. Name every part of the run, the rescued one too.")
    if out.suffix.lower() != ".xdf":
        raise OpmliveError(f"--out: {out} should end in .xdf. For FIF, use `opmlive export` on the joined file.")
    claim(out, overwrite, parts)
    samples, notes = join_parts(parts, out)
    for note in notes:
        log.warning(note)
    click.echo(f"Wrote {out}: {samples} samples from {len(parts)} parts, which are left as they were.")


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
    from opmlive.session.schema import load_session

    if truth and truth.resolve() == out.resolve():
        raise OpmliveError("--out and --truth are the same file. Give each its own name.")
    for path in filter(None, (out, truth)):
        options.require_fif(path)
        claim(path, overwrite)
    with show.progress("Simulating", seconds) as advance:
        job.simulate(load_session(session), seconds, out, truth, advance)
    click.echo(f"Wrote {out}.")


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
    from opmlive.session.schema import load_session
    from opmlive.session.setup import Setup
    from opmlive.session.training import Trainer

    if out.suffix.lower() != ".npz":
        raise OpmliveError(f"--out: a model's name ends in .npz, such as {out.stem}.npz.")
    claim(out, overwrite, recordings)
    setup = Setup.offline(load_session(session))
    trainer = Trainer(setup.tables, setup.geometry, setup.sensors, setup.priors)
    write_model(out, setup.geometry.helmet, trainer.covariance(recordings) if recordings else setup.priors.covariance)
    click.echo(f'Wrote {out}. To use it, set training = ["{out.name}"] under [reconstruct].')


COMMANDS = [amend, init, join, simulate, train]

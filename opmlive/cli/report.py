"""`opmlive report`."""

from pathlib import Path
from typing import Literal

import click

from opmlive.cli import options
from opmlive.core.errors import OpmliveError


@click.command()
@click.argument("run", type=options.PATH)
@click.option("--out", type=options.PATH, metavar="FILE.html", help="Default: RUN_report.html, beside the run.")
@click.option("--session", type=options.PATH, help="Default: the one in opmlive's own run, or else the defaults.")
@click.option("--event", "events", multiple=True, metavar="NAME", help="What to average. Default: the most frequent.")
@options.trigger
@options.reject
@click.option("--tmin", type=options.Number(-10, 0), default=-0.1, show_default=True, help="Seconds.")
@click.option("--tmax", type=options.Number(0.01, 30), default=0.5, show_default=True, help="Seconds.")
def report(
    run: Path,
    out: Path | None,
    session: Path | None,
    events: tuple[str, ...],
    trigger: str | None,
    reject: float | Literal["auto", "off"] | None,
    tmin: float,
    tmax: float,
) -> None:
    """Write one page on a run: its spectra, noise, bad spans, usable trials and averages."""
    from threadpoolctl import threadpool_limits

    from opmlive.cli import show
    from opmlive.core.events import log
    from opmlive.files.output import claim
    from opmlive.files.recordings import open_recording
    from opmlive.offline.run_report import check_run, write_report
    from opmlive.offline.run_summary import setup_for
    from opmlive.session.schema import load_session
    from opmlive.session.setup import Setup

    recording, notes = open_recording(run), list[str]()
    check_run(recording)
    out = out or run.with_name(f"{Path(run.name.removesuffix('.gz')).stem}_report.html")
    if out.suffix.lower() not in (".html", ".htm"):
        raise OpmliveError(f"--out: {out} should end in .html.")
    claim(out, True, recording.files)
    setup = Setup(load_session(session), recording.info) if session else setup_for(recording, notes)
    reject = reject or setup.tables.trials.reject
    with threadpool_limits(1), show.progress("Reading", recording.samples) as advance:
        headlines = write_report(setup, recording, out, events, trigger, (tmin, tmax), reject, notes, advance)
    for note in dict.fromkeys(notes):
        log.warning(note)
    click.echo("\n".join([*headlines, f"Wrote {out}."]))


COMMANDS = [report]

"""Commands that look at a file or at the wiring."""

from pathlib import Path

import click

from opmlive.cli import options


@click.command()
@click.argument("file", type=options.PATH)
@options.as_json
def inspect(file: Path, as_json: bool) -> None:
    """What opmlive understands of a file.

    FILE is a recording, a helmet, a slot map, a session or a trained model.
    """
    from opmlive.cli import show, show_inspection
    from opmlive.offline import inspect as job

    show.result(job.inspect(file), as_json, show_inspection.inspection)


@click.command()
@options.session
@click.argument("recording", type=options.PATH, required=False)
@click.option("--seconds", type=options.Number(0.5, 60), default=6.0, show_default=True, help="How much to look at.")
@options.as_json
def check(session: Path, recording: Path | None, seconds: float, as_json: bool) -> None:
    """Find reversed channels, wrong gains and wrong slots.

    It looks at RECORDING, or else at the running session's raw stream, or else opens the source itself.
    """
    from opmlive.cli import show, show_inspection
    from opmlive.offline import check as job
    from opmlive.offline.excerpt import excerpt
    from opmlive.session.schema import load_session
    from opmlive.session.setup import Setup

    loaded = load_session(session)
    source, samples = excerpt(loaded, recording, seconds)
    setup = Setup(loaded, source)
    show.result(job.check(setup, setup.sensors.bind(source), samples), as_json, show_inspection.wiring)


COMMANDS = [inspect, check]

"""Commands that run a session."""

from pathlib import Path
from typing import Any

import click

from opmlive.cli import options
from opmlive.cli.ctl import ctl


@click.command()
@options.duration
@click.option("--name", default="demo", show_default=True, help="The session's name.")
@click.option("--record", type=options.PATH, metavar="FOLDER", help="Record runs there.")
@click.option("--dashboard/--no-dashboard", default=True, help="Serve the web page.")
def demo(duration: float | None, name: str, record: Path | None, dashboard: bool) -> None:
    """The whole product on the simulator."""
    from opmlive.cli.demo import run_demo

    run_demo(name, duration, record, dashboard)


def _service_command(role: Any, summary: str) -> click.Command:
    @click.command(role, help=summary)
    @(options.operators if role != "acquire" else lambda function: function)
    @options.session
    @options.duration
    def command(session: Path, duration: float | None, operators: Path | None = None) -> None:
        from opmlive.cli.serve import serving
        from opmlive.session.schema import load_session

        loaded = load_session(session)
        with serving(loaded.with_operators(operators or loaded.tables.learn.operators), role) as (service, _):
            service.run(duration)

    return command


@click.command()
@click.argument("folder", type=options.PATH)
def keys(folder: Path) -> None:
    """Make CURVE keys for control across a network."""
    from opmlive.transport.endpoints import make_keys

    make_keys(folder)
    click.echo(f"Set keys under [zeromq] to {folder}. Another machine needs server.key and client.key_secret.")


COMMANDS = [
    demo,
    _service_command("run", "Acquire, record, process and stream."),
    _service_command("acquire", "Acquire and record only, as the stream NAME-raw."),
    _service_command("process", "Process the stream NAME-raw, from this machine or another."),
    ctl,
    keys,
]

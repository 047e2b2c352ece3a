"""Commands that run a session, or talk to one that is running."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from opmlive.cli import options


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
    @options.session
    @options.duration
    def command(session: Path, duration: float | None) -> None:
        from opmlive.cli.serve import serving
        from opmlive.session.schema import load_session

        with serving(load_session(session), role) as (service, _):
            service.run(duration)

    return command


@click.group()
@click.argument("session")
@options.as_json
@click.pass_context
def ctl(context: click.Context, session: str, as_json: bool) -> None:
    """Control a running session.

    SESSION is its file, or just its name if its [zeromq] table is the default.
    """
    context.obj = session, as_json


def _ctl(name: str, summary: str, *parameters: Callable[[Any], Any], timeout: float = 30.0) -> None:
    @click.pass_obj
    def command(shared: tuple[str, bool], as_json: bool, **arguments: Any) -> None:
        from opmlive.cli import show, show_replies
        from opmlive.transport.control import request
        from opmlive.transport.endpoints import Endpoints

        target = Path(shared[0])
        if target.suffix.lower() == ".toml" or target.is_file():
            from opmlive.session.schema import load_session

            endpoints = load_session(target).endpoints
        else:
            endpoints = Endpoints.of(shared[0])
        show.result(request(endpoints, name, timeout, **arguments), as_json or shared[1], show_replies.REPLIES[name])

    for parameter in (options.as_json, *reversed(parameters)):
        command = parameter(command)
    ctl.command(name, help=summary)(command)


_ctl("status", "The source, the processing, the recording and recent events.", timeout=5)
_ctl("start", "Start recording a run.", click.option("--label", default="", help="Goes into the file's name."))
_ctl("stop", "End the run. The streams go on.")
_ctl(
    "mark",
    "Take a channel or sensor out of use, or give it back.",
    click.argument("channel"),
    click.option("--bad/--good", default=True),
)
_ctl("move", "Say that a sensor now sits in another slot.", click.argument("sensor"), click.argument("slot"))
_ctl("zero", "Zero the sensors' fields, between runs.", timeout=1500)
_ctl("recalibrate", "Calibrate the beamformer again, on the samples that come next.")
_ctl(
    "advise",
    "Advice from the noise and the faults measured now.",
    *(options.add, options.move, options.remove, options.method, options.refine),
    timeout=130,
)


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

"""`opmlive ctl`: commands for a session that is running."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from opmlive.cli import options
from opmlive.core.errors import OpmliveError, reading

_ZEROING = 1500.0  # s that the slowest device may take
_WORKER = 130.0  # s; the service gives up on a worker a little sooner


@dataclass(frozen=True)
class _Target:
    """The session that the command line names."""

    session: str
    as_json: bool

    @property
    def file(self) -> Path | None:
        path = Path(self.session)
        return path if path.suffix.lower() == ".toml" or path.is_file() else None

    def ask(self, command: str, timeout: float = 30.0, **arguments: Any) -> dict[str, Any]:
        from opmlive.transport.control import request
        from opmlive.transport.endpoints import Endpoints

        if self.file:
            from opmlive.session.schema import load_session

            endpoints = load_session(self.file).endpoints
        else:
            endpoints = Endpoints.of(self.session)
        return request(endpoints, command, timeout, **arguments)

    def show(self, command: str, reply: dict[str, Any], as_json: bool) -> None:
        from opmlive.cli import show, show_replies

        show.result(reply, as_json or self.as_json, show_replies.REPLIES[command])


@click.group()
@click.argument("session")
@options.as_json
@click.pass_context
def ctl(context: click.Context, session: str, as_json: bool) -> None:
    """Control a running session.

    SESSION is its file, or just its name if its [zeromq] table is the default.
    """
    context.obj = _Target(session, as_json)


def _plain(name: str, summary: str, *parameters: Callable[[Any], Any], timeout: float = 30.0) -> None:
    """Add a command whose parameters are the message's arguments."""

    @click.pass_obj
    def command(target: _Target, as_json: bool, **arguments: Any) -> None:
        target.show(name, target.ask(name, timeout, **arguments), as_json)

    for parameter in (options.as_json, *reversed(parameters)):
        command = parameter(command)
    ctl.command(name, help=summary)(command)


_sensor, _slot = click.argument("sensor"), click.argument("slot")

_plain("status", "The source, the processing, the recording and recent events.", timeout=5)
_plain(
    "start",
    "Start recording a run.",
    click.option("--label", default="", help="Goes into the file's name."),
    click.option("--participant", metavar="CODE", help="Goes into this run's header and the next ones'."),
)
_plain("stop", "End the run. The streams go on.")
_plain("note", "Put a note into the run, at this moment.", click.argument("text"))
_plain(
    "mark",
    "Take a channel or sensor out of use, or give it back.",
    click.argument("channel"),
    click.option("--bad/--good", default=True),
)
_plain("move", "Say that a sensor now sits in another slot.", _sensor, _slot)
_plain("swap", "Say that two sensors have changed places.", _sensor, click.argument("other"))
_plain("add", "Say that a spare sensor now sits in an empty slot.", _sensor, _slot)
_plain("remove", "Say that a sensor has left the helmet.", _sensor)
_plain("replace", "Say that a spare has taken a sensor's slot.", _sensor, click.argument("spare"))
_plain("zero", "Zero the sensors' fields, between runs.", timeout=_ZEROING)
_plain(
    "check",
    "Check the wiring on the samples that come next.",
    click.option("--seconds", type=options.Number(0.5, 60), default=5.0, show_default=True),
    timeout=_WORKER + 70,
)
_plain("correct", "Apply the last check's corrections, live and to the session file.")
_plain("recalibrate", "Calibrate the beamformer again, on the samples that come next.")
_plain(
    "freeze",
    "Keep the operators as they are, for a trained decoder.",
    click.option("--on/--off", "frozen", default=True, help="With --off, learning follows the room again."),
)
_plain(
    "baseline",
    "Take the next SECONDS (30) as the baseline of the relative bands.",
    click.argument("seconds", type=options.Number(1, 600), default=30.0),
)


@ctl.command()
@click.argument("where", type=click.Choice(["in", "out"], case_sensitive=False))
@click.option("--zero/--no-zero", default=True, help="Whether `out` zeroes the sensors.")
@click.option("--check/--no-check", default=True, help="Whether `out` checks the wiring.")
@options.as_json
@click.pass_obj
def hands(target: _Target, where: str, zero: bool, check: bool, as_json: bool) -> None:
    """Say that hands are in the helmet, which marks the data bad, or out again."""
    reply = target.ask("hands", _ZEROING + _WORKER, inside=where == "in", zero=zero, check=check)
    target.show("hands", reply, as_json)


@ctl.command()
@options.add
@options.move
@options.remove
@options.method
@options.refine
@options.goal
@click.option(
    "--last",
    "runs",
    type=click.IntRange(0),
    is_flag=False,
    flag_value=1,
    default=0,
    metavar="[N]",
    help="Aim at the response in the run just ended, or in the last N. --event and --band imply it.",
)
@options.event
@options.band
@options.window
@options.trigger
@options.as_json
@click.pass_obj
def advise(target: _Target, runs: int, as_json: bool, **question: Any) -> None:
    """Advice from the noise measured now, or from the run just ended."""
    describes_a_run = any(question[name] is not None for name in ("event", "band", "window", "trigger"))
    reply = target.ask("advise", _WORKER, runs=runs or int(describes_a_run), **question)
    target.show("advise", reply, as_json)


@ctl.command()
@click.argument("file", type=options.PATH, required=False)
@click.option("--run", type=click.IntRange(1), metavar="N", help="Take run N of the plan in FILE, or of the session's.")
@click.option("--dry-run", is_flag=True, help="Only list the hand movements.")
@options.as_json
@click.pass_obj
def arrange(target: _Target, file: Path | None, run: int | None, dry_run: bool, as_json: bool) -> None:
    """Say that the whole array is as advised or planned.

    Without arguments it follows the last `ctl advise`. FILE is the JSON of `advise`, or with --run of `plan`.
    """
    from opmlive.advisor.plan_file import plan_path, read_run

    status = target.ask("status")
    if run:
        session_file = target.file or (status["session"] and Path(status["session"]))
        if not (file or session_file):
            raise OpmliveError("This session has no file beside which to find a plan. Name the plan's file.")
        slots = read_run(file or plan_path(session_file), run, status["sensors"])
    elif file:
        slots = _advised_array(file)
    elif status["advice"]:
        slots = status["advice"]["slots"]
    else:
        raise OpmliveError("This array has had no advice. Ask with `ctl advise`, or give a plan's run with --run.")
    reply = target.ask("arrange", slots=slots, dry_run=dry_run)
    target.show("arrange --dry-run" if dry_run else "arrange", reply, as_json)


def _advised_array(file: Path) -> Any:
    from opmlive.files.text import read_text

    text = read_text(file, "advice", limit=20_000_000)
    with reading(file, "the JSON of `advise`"):
        content = json.loads(text)
        advice = content.get("advice", content)
        if "array" in advice:
            return advice["array"]
    remedy = "Say which of its runs with --run." if "runs" in content else "Save one with `advise --json`."
    raise OpmliveError(f"{file} holds no advised array. {remedy}")

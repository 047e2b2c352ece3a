"""`opmlive ctl`: commands for a session that is running."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any

import click

from opmlive.cli import options
from opmlive.core.errors import OpmliveError, reading

if TYPE_CHECKING:
    from opmlive.service.commands.table import Command


@dataclass(frozen=True)
class _Target:
    """The session that the command line names."""

    session: str
    as_json: bool

    @property
    def file(self) -> Path | None:
        path = Path(self.session)
        return path if path.suffix.lower() == ".toml" or path.is_file() else None

    def ask(self, command: str, /, **arguments: Any) -> dict[str, Any]:
        from opmlive.service.commands import request
        from opmlive.transport.endpoints import Endpoints

        if self.file:
            from opmlive.session.schema import load_session

            endpoints = load_session(self.file).endpoints
        else:
            endpoints = Endpoints.of(self.session)
        return request(endpoints, command, **arguments)

    def show(self, reply: dict[str, Any], as_json: bool, view: Any) -> None:
        from opmlive.cli import show

        show.result(reply, as_json or self.as_json, view)


class _FromTable(click.Group):
    """Its commands follow the service's table, which is read only when one is needed: `opmlive --help` stays quick."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        del self.commands

    @cached_property
    def commands(self) -> dict[str, click.Command]:  # type: ignore[override]
        from opmlive.service.commands import COMMANDS

        own = {"advise": advise, "arrange": arrange, "check": check}  # they read files, or print offline tables
        return {name: _derived(command) for name, command in COMMANDS.items() if command.words} | own


@click.group(cls=_FromTable)
@click.argument("session")
@options.as_json
@click.pass_context
def ctl(context: click.Context, session: str, as_json: bool) -> None:
    """Control a running session.

    SESSION is its file, or just its name if its [zeromq] table is the default.
    """
    context.obj = _Target(session, as_json)


def _derived(command: "Command") -> click.Command:
    @click.pass_obj
    def send(target: _Target, as_json: bool, **arguments: Any) -> None:
        given = {name: value for name, value in arguments.items() if value is not None}
        given |= {name: _absolute(value) for name, value in given.items() if command.spelling(name).is_path}
        target.show(target.ask(command.name, **given), as_json, command.words)

    send = options.as_json(send)
    for name in reversed(command.parameters):
        send = _parameter(command, name)(send)
    return click.command(command.name, help=command.help)(send)


def _absolute(path: str) -> str:
    """A path that is absolute on another system stays as it is, since the service may run there."""
    return path if path.startswith("/") or PureWindowsPath(path).is_absolute() else str(Path(path).absolute())


def _whole_numbers(text: str) -> list[int]:
    try:
        return [] if text.strip().lower() == "none" else [int(number) for number in text.split(",")]
    except ValueError:
        raise ValueError(f"{text!r} should be numbers with commas between them, or none.") from None


def _parameter(command: "Command", name: str) -> Callable[[Any], Any]:
    cli, schema = command.spelling(name), command.schema(name)
    if cli.spelling is None:
        return lambda function: function
    if choices := cli.choices:  # the word's own name stands in click's messages, and its value in the service's
        kind = click.Choice(list(choices), case_sensitive=False)
        return click.argument(
            cli.spelling,
            type=kind,
            expose_value=False,
            callback=lambda context, _, word: context.params.update({name: choices[word]}),
        )
    number = options.Number(schema.get("minimum"), schema.get("maximum"))
    settings: dict[str, Any] = {
        "type": {"number": number, "integer": int, "array": _whole_numbers}.get(schema["type"]),
        "metavar": cli.metavar,
    }
    settings |= {"default": schema["default"]} if "default" in schema else {}
    if cli.spelling.startswith("-"):
        settings |= {"is_flag": True} if schema["type"] == "boolean" else {}
        return click.option(cli.spelling, name, help=cli.help, **settings)
    return click.argument(name, required="default" not in schema, **settings)


@click.command()
@click.option("--seconds", type=options.Number(0.5, 60), default=5.0, show_default=True)
@options.as_json
@click.pass_obj
def check(target: _Target, seconds: float, as_json: bool) -> None:
    """Check the wiring on the samples that come next."""
    from opmlive.cli.show_inspection import wiring
    from opmlive.service.commands.sensors import remedy

    target.show(target.ask("check", seconds=seconds), as_json, lambda reply: [*wiring(reply), *remedy(reply)])


@click.command()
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
@click.option("--run", metavar="RUN", help="Aim at the response in this run of the visit: its number or its file.")
@options.event
@options.band
@options.window
@options.trigger
@options.as_json
@click.pass_obj
def advise(target: _Target, runs: int, as_json: bool, **question: Any) -> None:
    """Advice from the noise measured now, or from the run just ended."""
    from opmlive.cli.show_advice import advice

    describes_a_run = any(question[name] is not None for name in ("event", "band", "window", "trigger"))
    reply = target.ask("advise", runs=runs or int(describes_a_run), **question)
    target.show(reply, as_json, lambda reply: [*filter(None, [reply["stands"]]), *advice(reply["advice"])])


@click.command()
@click.argument("file", type=options.PATH, required=False)
@click.option("--run", type=click.IntRange(1), metavar="N", help="Take run N of the plan in FILE, or of the session's.")
@click.option("--dry-run", is_flag=True, help="Only list the hand movements.")
@click.option("--checklist", is_flag=True, help="Make them the checklist; `hands out` takes those that were made.")
@options.as_json
@click.pass_obj
def arrange(target: _Target, file: Path | None, run: int | None, dry_run: bool, checklist: bool, as_json: bool) -> None:
    """Say that the whole array is as advised or planned.

    Without arguments it follows the last `ctl advise`. FILE is the JSON of `advise`, or with --run of `plan`.
    """
    from opmlive.advisor.plan_file import plan_path, read_run
    from opmlive.service.commands.array import changes_in_words, checklist_in_words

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
    reply = target.ask("arrange", slots=slots, dry_run=dry_run, as_checklist=checklist, array=status["array"])
    moves = checklist_in_words(reply.get("checklist")) or reply["instructions"] or ["Every sensor is in its place."]
    target.show(reply, as_json, (lambda _: moves) if dry_run or checklist else changes_in_words)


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

"""The one table of commands. Validation, routing, `ctl`, the dashboard's list and the manual's table follow it."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, create_model

from opmlive.transport.control import Reply

Handler = Callable[..., Reply]
Words = str | Callable[[Reply], Iterable[str]]


@dataclass(frozen=True)
class Cli:
    """How `ctl` spells an argument, in its `Annotated`. Without one, a required argument is positional.

    `spelling` is click's: "--on/--off" for a flag, "seconds" for a positional. None keeps the argument from `ctl`.
    """

    spelling: str | None
    help: str | None = None
    metavar: str | None = None
    choices: Mapping[str, Any] | None = None  # the argument's value for each word
    is_path: bool = False  # whether `ctl` completes it with its own working folder


@dataclass(frozen=True)
class Command:
    """The handler's name is the command's, and its parameters after the state are the message's arguments.

    Its docstring's first paragraph is the help, and the rest describes the reply in the manual.

    Attributes
    ----------
    half
        Which half of a split service takes it. "both" goes to the acquiring half first.
    lane
        Commands of one lane wait their turn in one thread; None is answered at once. A function chooses by the
        arguments.
    words
        The reply for people: a format string, or a function that gives lines. None if `ctl` has no such command, or
        declares its own.
    timeout
        Seconds that a client waits for the reply.
    page
        Whether the dashboard may send it.
    forward, join
        For both halves: the second's arguments from the first's reply, and one reply from the two.
    """

    handler: Handler
    half: Literal["acquire", "process", "both"]
    lane: str | Callable[[dict[str, Any]], str | None] | None
    words: Words | None = None
    timeout: float = 30.0
    page: bool = False
    forward: Callable[[Reply], dict[str, Any]] | None = None
    join: Callable[[Reply, Reply], Reply] = lambda first, second: first

    @property
    def name(self) -> str:
        return self.handler.__name__

    @property
    def help(self) -> str:
        return (inspect.getdoc(self.handler) or "").partition("\n\n")[0]

    @cached_property
    def parameters(self) -> dict[str, inspect.Parameter]:
        return dict(list(inspect.signature(self.handler).parameters.items())[1:])

    @cached_property
    def model(self) -> type[BaseModel]:
        """Validates the whole message."""
        fields: dict[str, Any] = {"version": (Literal[1], 1), "command": (Literal[self.name], ...)}
        for name, parameter in self.parameters.items():
            fields[name] = parameter.annotation, ... if parameter.default is parameter.empty else parameter.default
        config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)
        return create_model(self.name, __config__=config, **fields)

    def spelling(self, argument: str) -> Cli:
        parameter = self.parameters[argument]
        plain = Cli(argument if parameter.default is parameter.empty else f"--{argument.replace('_', '-')}")
        return next(
            (each for each in getattr(parameter.annotation, "__metadata__", ()) if isinstance(each, Cli)), plain
        )

    def schema(self, argument: str) -> dict[str, Any]:
        """An argument's type, default and limits, as JSON Schema has them."""
        found: dict[str, Any] = self.model.model_json_schema()["properties"][argument]
        return found | found.get("anyOf", [{}])[0]


COMMANDS: dict[str, Command] = {}


def command(half: Literal["acquire", "process", "both"], **more: Any) -> Callable[[Handler], Handler]:
    """Declare a command. The arguments are those of `Command`."""

    def declare(handler: Handler) -> Handler:
        COMMANDS[handler.__name__] = Command(handler, half, **more)
        return handler

    return declare


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("should be one line of printable characters")
    return text


PRINTABLE = AfterValidator(_printable)
Name = Annotated[str, Field(min_length=1, max_length=200)]
Id = Annotated[str | None, Field(max_length=200), Cli(None)]  # from the status: what the command is meant for
RunName = Annotated[
    str | None, Field(max_length=4096), Cli("--run", "The run that is meant: its number or its file.", "RUN")
]
WORKER_TIMEOUT = 130.0  # s; the service gives up on a worker a little sooner

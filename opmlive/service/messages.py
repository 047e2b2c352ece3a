"""What the control socket accepts. docs/control.md describes each message."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from opmlive.advisor.request import MAX_RUNS
from opmlive.core.errors import OpmliveError
from opmlive.transport.control import MAX_REQUEST


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("should be one line of printable characters")
    return text


def _usable_gain(gain: float) -> float:
    if gain == 0:
        raise ValueError("a gain of 0 would silence a channel. Mark it instead")
    return gain


Name = Annotated[str, Field(min_length=1, max_length=200)]
NewName = Annotated[Name, AfterValidator(_printable)]  # it may go into the session file
Gain = Annotated[float, AfterValidator(_usable_gain)]


class _Message(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)
    version: Literal[1] = 1


class Plain(_Message):
    command: Literal["status", "layout", "stop", "zero", "recalibrate"]


class Start(_Message):
    command: Literal["start"]
    label: str = Field(default="", max_length=40)
    participant: Annotated[str, Field(max_length=40), AfterValidator(_printable)] | None = None


class Note(_Message):
    command: Literal["note"]
    text: str = Field(min_length=1, max_length=500)


class Mark(_Message):
    command: Literal["mark"]
    channel: Name
    bad: bool = True


class Freeze(_Message):
    command: Literal["freeze"]
    frozen: bool = True


class Baseline(_Message):
    command: Literal["baseline"]
    seconds: float = Field(default=30.0, ge=1, le=600)


class Hands(_Message):
    command: Literal["hands"]
    inside: bool
    zero: bool = True
    check: bool = True


class Place(_Message):
    command: Literal["move", "add"]
    sensor: NewName
    slot: Name


class Swap(_Message):
    command: Literal["swap"]
    sensor: Name
    other: Name


class Remove(_Message):
    command: Literal["remove"]
    sensor: Name


class Replace(_Message):
    command: Literal["replace"]
    sensor: Name
    spare: NewName


class Arrange(_Message):
    command: Literal["arrange"]
    slots: dict[NewName, Name] = Field(min_length=1)
    dry_run: bool = False


class Check(_Message):
    command: Literal["check"]
    seconds: float = Field(default=5.0, ge=0.5, le=60)
    last: bool = False


class Correct(_Message):
    command: Literal["correct"]
    gains: dict[Name, Gain] | None = None
    slots: dict[Name, Name] | None = None


class Advise(_Message):
    command: Literal["advise"]
    add: int = 0
    move: int = 0
    remove: int = 0
    method: str = "sorm"
    refine: bool = False
    goal: str = "detect"
    runs: int = Field(default=0, ge=0, le=MAX_RUNS)
    event: int | None = None
    band: tuple[float, float] | None = None
    window: tuple[float, float] | None = None
    trigger: Name | None = None


Message = (
    Plain
    | Start
    | Note
    | Mark
    | Freeze
    | Baseline
    | Hands
    | Place
    | Swap
    | Remove
    | Replace
    | Arrange
    | Check
    | Correct
    | Advise
)
_MESSAGES: TypeAdapter[Message] = TypeAdapter(Annotated[Message, Field(discriminator="command")])


def parse(text: bytes) -> Message:
    if len(text) > MAX_REQUEST:
        raise OpmliveError(f"The message has {len(text)} bytes; the limit is {MAX_REQUEST}.")
    try:
        return _MESSAGES.validate_json(text)
    except ValidationError as error:
        problem = error.errors(include_input=False)[0]
        where = ".".join(map(str, problem["loc"][1:])) or "message"
        raise OpmliveError(f'{where!r:.60}: {problem["msg"]!r:.250}. Send JSON like {{"command": "status"}}.') from None

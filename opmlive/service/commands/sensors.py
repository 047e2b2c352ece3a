"""Commands that look after the sensors."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from opmlive.core.errors import listing, reason_of
from opmlive.service.commands.array import changes_in_words
from opmlive.service.commands.table import WORKER_TIMEOUT, Cli, Id, command
from opmlive.transport.control import Reply

if TYPE_CHECKING:
    from opmlive.service.state import ServiceState

_ZEROING = 1500.0  # s that the slowest device may take
_QUICK_CHECK = 3.0  # s of data


def remedy(check: Reply) -> list[str]:
    return ["`opmlive ctl SESSION correct` applies the corrections."] if any(check["corrections"].values()) else []


def _hands_in_words(reply: Reply) -> Iterator[str]:
    if reply["inside"]:
        yield "The data are marked bad until `hands out`."
        return
    if reply["changes"]:
        yield from changes_in_words(reply)
    yield "The data count again." + (" The sensors are zeroed." if reply["zeroed"] else "")
    check = reply["check"]
    if check and check["verdict"] == "ok":
        yield "No wiring fault was found."
    elif check:
        yield from (f"{c['name']} in {c['slot']}: {c['fault']}" for c in check["channels"] if c["fault"])
        yield from remedy(check)
    yield from (f"Note: {note}" for note in reply["notes"])


@command(
    "both",
    lane=lambda arguments: "chain" if arguments["inside"] else "device",  # the hands do not wait for a check to end
    timeout=_ZEROING + WORKER_TIMEOUT,
    page=True,
    words=_hands_in_words,
    forward=lambda reply: {"inside": reply["inside"]},
)
def hands(
    state: "ServiceState",
    inside: Annotated[bool, Cli("where", choices={"in": True, "out": False})],
    zero: Annotated[bool, Cli("--zero/--no-zero", "Whether `out` zeroes the sensors.")] = True,
    check: Annotated[bool, Cli("--check/--no-check", "Whether `out` checks the wiring.")] = True,
    made: Annotated[
        list[int] | None, Cli("--made", "The checklist's moves that were made: 1,3 or none.", "N,N")
    ] = None,
    checklist: Id = None,
) -> Reply:
    """Say that hands are in the helmet, which marks the data bad, or out again.

    Once they are out and all is done: the sensors that `moved`, `zeroed`, the `check` and `notes`. A
    checklist's moves are taken first, as `changes` that may be `saved`: those that are `made`, which must be given
    unless all are ticked.
    """
    if inside:
        state.hands_in()
        return {"inside": True}
    has_device, zeroed, result, notes = state.role != "process", False, None, []
    if not has_device:
        state.hands_in()  # this half may have started after the hands went in
    with state.hands_leaving(made, checklist, zero and has_device) as taken:
        if zero and has_device:  # a failure to zero or check becomes a note: the state must end either way
            try:
                state.zero(under_hands=True)
                zeroed = True
            except Exception as error:
                notes.append(f"The sensors were not zeroed: {reason_of(error)}")
        state.hands_out()
        if check and has_device:
            try:
                result = state.check(_QUICK_CHECK)
                notes += _doubts(result, taken["moved"])
            except Exception as error:
                notes.append(f"The wiring was not checked: {reason_of(error)}")
    for note in notes:
        state.report("note", note, "warning")
    return {"inside": False, **taken, "zeroed": zeroed, "check": result, "notes": notes}


def _doubts(check: dict[str, Any], moved: list[str]) -> list[str]:
    faulty = dict.fromkeys(c["sensor"] for c in check["channels"] if c["fault"] and c["sensor"] in moved)
    if faulty:
        return [f"Look at {listing(faulty)} again: the wiring check finds a fault there since the move."]
    if moved and check["verdict"] == "undecided":
        return [f"The wiring check could not tell whether all is well with {listing(moved)}."]
    return []


@command("acquire", lane="device", timeout=_ZEROING, page=True, words="{message}")
def zero(state: "ServiceState") -> Reply:
    """Zero the sensors' fields, between runs.

    `message`, on how many succeeded, when zeroing is done. It is refused during a run, and no run starts until it ends.
    """
    return {"message": state.zero()}


@command("acquire", lane=lambda given: None if given["last"] else "device", timeout=WORKER_TIMEOUT + 70, page=True)
def check(state: "ServiceState", seconds: Annotated[float, Field(ge=0.5, le=60)] = 5.0, last: bool = False) -> Reply:
    """Check the wiring on the samples that come next.

    The JSON of `opmlive check`, with `corrections`: `gains` and `slots`. With `last`, the last result at once.
    """
    return state.checker.last(state.wiring) if last else state.check(seconds)

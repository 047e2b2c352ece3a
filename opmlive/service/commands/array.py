"""Commands that change the array. The planner says what the array will be, and the state makes it so."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Annotated

from pydantic import AfterValidator, Field

from opmlive.core.errors import listing
from opmlive.service.commands.table import PRINTABLE, Cli, Id, Name, command
from opmlive.transport.control import Reply

if TYPE_CHECKING:
    from opmlive.service.state import ServiceState


def _usable_gain(gain: float) -> float:
    if gain == 0:
        raise ValueError("a gain of 0 would silence a channel. Mark it instead")
    return gain


NewName = Annotated[Name, PRINTABLE]  # it may go into the session file
Gain = Annotated[float, AfterValidator(_usable_gain)]


def changes_in_words(reply: Reply) -> Iterator[str]:
    for change in reply["changes"]:
        place = f"now in {change['to']}" if change["to"] else "out of the helmet"
        yield f"Sensor {change['sensor']} is {place}."
    yield from (f"{channel} has a gain of {gain:g}." for channel, gain in reply.get("gains", {}).items())
    if not (reply["changes"] or reply.get("gains")):
        yield "There is nothing to change."
    elif not reply["saved"]:
        yield "The session file was not changed."


_array_command = partial(command, lane="array", page=True, words=changes_in_words)


@_array_command("acquire")
def move(state: "ServiceState", sensor: NewName, slot: Name, array: Id = None) -> Reply:
    """Say that a sensor now sits in another slot.

    The slot must be empty. The reply also has `sensor`, `from` and `to`.
    """
    reply = state.change_array(state.planner(array).move(sensor, slot))
    (moved,) = reply["changes"]
    message = f"Sensor {moved['sensor']} moved from {moved['from']} to {moved['to']}."
    state.report("moved", message, measured=state.wiring.measured, **moved)
    return {**moved, **reply}


@_array_command("acquire")
def swap(state: "ServiceState", sensor: Name, other: Name, array: Id = None) -> Reply:
    """Say that two sensors have changed places."""
    return state.change_array(state.planner(array).swap(sensor, other))


@_array_command("acquire")
def add(state: "ServiceState", sensor: NewName, slot: Name, array: Id = None) -> Reply:
    """Say that a spare sensor now sits in an empty slot.

    `status` lists the `spare` sensors.
    """
    return state.change_array(state.planner(array).add(sensor, slot))


@_array_command("acquire")
def remove(state: "ServiceState", sensor: Name, array: Id = None) -> Reply:
    """Say that a sensor has left the helmet.

    Its channels are still recorded.
    """
    return state.change_array(state.planner(array).remove(sensor))


@_array_command("acquire")
def replace(state: "ServiceState", sensor: Name, spare: NewName, array: Id = None) -> Reply:
    """Say that a spare has taken a sensor's slot."""
    return state.change_array(state.planner(array).replace(sensor, spare))


@_array_command("acquire", words=None)
def arrange(
    state: "ServiceState",
    slots: Annotated[dict[NewName, Name], Field(min_length=1)],
    dry_run: bool = False,
    as_checklist: bool = False,
    array: Id = None,
) -> Reply:
    """Say that the whole array is as advised or planned.

    `slots` is the whole array, by sensor. With `dry_run`, nothing changes. With `as_checklist`, after `hands
    in`, the moves become the checklist, and `hands out` takes those that were made.
    """
    if as_checklist and not dry_run:
        with state.hands() as hands:
            hands.begin_checklist(change := state.planner(array).arrange(slots))
            return change.summary() | {
                "sensors": change.before,
                "saved": False,
                "checklist": hands.status()["checklist"],
            }
    change = state.planner(array).arrange(slots)
    if dry_run:
        return change.summary() | {"sensors": change.after, "saved": False}
    return state.change_array(change, whole=True)


def checklist_in_words(checklist: Reply | None) -> list[str]:
    steps = enumerate(checklist["steps"] if checklist else [], 1)
    return [f"[{'x' if step['made'] else ' '}] {number}. {step['text']}" for number, step in steps]


@command("acquire", lane="array", page=True, words=lambda reply: checklist_in_words(reply["checklist"]))
def tick(
    state: "ServiceState", move: int, made: Annotated[bool, Cli("--made/--not-made")] = True, checklist: Id = None
) -> Reply:
    """Tick a MOVE of the checklist, by its number.

    Only the `checklist`; the array changes on `hands out`.
    """
    with state.hands() as hands:
        ticked = hands.checklist_called(checklist)
        ticked.tick(move, made)
        return {"checklist": ticked.status()}


# A processing half has made no check, and takes the slots from the raw stream.
@_array_command("both", forward=lambda reply: {"gains": reply["gains"]})
def correct(
    state: "ServiceState",
    gains: Annotated[dict[Name, Gain] | None, Cli(None)] = None,
    slots: Annotated[dict[Name, Name] | None, Cli(None)] = None,
    array: Id = None,
) -> Reply:
    """Apply the last check's corrections, live and to the session file.

    Or give `gains` by channel, each its whole factor, and `slots` by sensor. The processing half takes only `gains`.
    """
    if gains is None and slots is None:
        corrections = state.checker.last(state.wiring)["corrections"]
        gains, slots = corrections["gains"], corrections["slots"]
    change = state.planner(array).correct(gains or {}, slots or {})
    reply = state.change_array(change)
    if change.factors:
        state.report("corrected", f"Corrected the gain of {listing(change.factors)}.", gains=gains)
    return reply | {"gains": gains or {}}

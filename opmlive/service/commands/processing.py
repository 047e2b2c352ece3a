"""Commands for the chain, and the advice that it informs."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from opmlive.advisor.request import MAX_RUNS, Request
from opmlive.core.errors import OpmliveError
from opmlive.service.commands.routing import request
from opmlive.service.commands.table import WORKER_TIMEOUT, Cli, Name, RunName, command
from opmlive.service.recording.catalog import ListedRun, find_run
from opmlive.service.workers.ask import ask_worker
from opmlive.transport.control import Reply

if TYPE_CHECKING:
    from opmlive.service.state import ServiceState


@command(
    "process",
    lane="chain",
    page=True,
    words=lambda reply: [f"{'Out of use' if reply['bad'] else 'No longer marked'}: {', '.join(reply['channels'])}."],
)
def mark(state: "ServiceState", channel: Name, bad: Annotated[bool, Cli("--bad/--good")] = True) -> Reply:
    """Take a channel or sensor out of use, or give it back.

    The `channels` affected.
    """
    return {"channels": state.mark(channel, bad), "bad": bad}


@command(
    "process",
    lane="chain",
    page=True,
    words=lambda reply: ["The operators stay as they are." if reply["frozen"] else "Learning follows the room."],
)
def freeze(
    state: "ServiceState",
    frozen: Annotated[bool, Cli("--on/--off", "With --off, learning follows the room again.")] = True,
) -> Reply:
    """Keep the operators as they are, for a trained decoder.

    Bad channels are still taken out.
    """
    state.freeze(frozen)
    return {"frozen": frozen}


@command("process", lane="chain", page=True, words="Taking the baseline from the next {seconds:g} s.")
def baseline(state: "ServiceState", seconds: Annotated[float, Field(ge=1, le=600), Cli("seconds")] = 30.0) -> Reply:
    """Take the next SECONDS (30) as the baseline of the relative bands.

    Comes at once.
    """
    if not state.chain.settings.bands:
        raise OpmliveError("A baseline is for band power, and this session has none. Add mu = [8, 13] to [bands].")
    sample_time = state.pipeline.tell_chain(lambda chain: chain.take_baseline(seconds))
    state.report("baseline", f"Taking a baseline of {seconds:g} s.", seconds=seconds, sample_time=sample_time)
    return {"seconds": seconds}


@command("process", lane="chain", words="Calibrating on the next {seconds:g} s.")
def recalibrate(state: "ServiceState") -> Reply:
    """Calibrate the beamformer again, on the samples that come next.

    The `seconds` that LCMV or hVB will take.
    """
    currents = state.chain.settings.currents
    if currents.method == "mne":
        raise OpmliveError('Minimum-norm currents need no calibration. Set method = "lcmv" under [currents].')
    sample_time = state.pipeline.tell_chain(lambda chain: chain.recalibrate())
    state.report("recalibrating", f"Calibrating on the next {currents.calibration:g} s.", sample_time=sample_time)
    return {"seconds": currents.calibration}


@command("process", lane=lambda given: None if given["kept"] else "advice", timeout=WORKER_TIMEOUT, page=True)
def advise(
    state: "ServiceState",
    add: int = 0,
    move: int = 0,
    remove: int = 0,
    method: str = "sorm",
    refine: bool = False,
    goal: str = "detect",
    runs: Annotated[int, Field(ge=0, le=MAX_RUNS)] = 0,
    event: int | Annotated[str, Field(max_length=1000)] | None = None,
    band: tuple[float, float] | None = None,
    window: tuple[float, float] | None = None,
    trigger: Name | None = None,
    run: RunName = None,
    kept: bool = False,
) -> Reply:
    """Advice from the noise measured now, or from the run just ended.

    The [`advice`](advice.md#json), each sensor's `noise` in fT/√Hz, and the advised array as `slots`. With `runs` = N
    (`ctl advise --last N`) it aims at the response in the last N runs, whose files are `runs`; with `run`, in that
    one. If they show nothing, the earlier advice may be the reply, and `stands` says why. `kept` gives the last reply.
    """
    if kept:
        return state.advice.last()
    asked = {"add": add, "move": move, "remove": remove, "method": method, "refine": refine, "goal": goal}
    asked |= {"event": event, "band": band, "window": window, "trigger": trigger}
    state.advice.busy = True
    try:
        ended, participant = _ended_runs(state)
        state.advice.last_run = ended[-1]["id"] if ended else ""
        chosen = [find_run(ended, run)] if run else _latest(ended, runs)
        array, reply = _advise(state, asked, tuple(each["file"] for each in chosen))
        if chosen:
            asked["run"], participant = chosen[-1]["id"], chosen[-1]["participant"]
        return state.advice.keep(asked, participant, array, reply)
    finally:
        state.advice.busy = False


def _advise(state: "ServiceState", asked: dict[str, Any], files: tuple[str, ...]) -> tuple[dict[str, str], Reply]:
    """Returns the array that was advised on, and the reply."""
    chain, session = state.chain, state.wiring.setup.session
    job = {
        "request": asdict(Request(**asked, runs=files)),
        "session": session.text,
        "directory": str(session.directory),
        "has_source": state.role == "run",  # a processor's machine may lack the source's file
        "slots": chain.array.slots,
        "bad": chain.bad,
        "head": chain.head.status().get("helmet_to_head") if chain.head else None,
    }
    reply = ask_worker("opmlive.advisor.worker", json.dumps(job).encode(), state.stopping)
    return chain.array.slots, reply | {"slots": reply["advice"]["array"], "runs": files}


def _ended_runs(state: "ServiceState") -> tuple[list[ListedRun], str]:
    """The visit's runs, and its participant."""
    if state.recorder:
        return state.recorder.ended_runs(), state.visit.participant
    status = request(state.wiring.setup.session.endpoints, "status")  # the other half records
    return (status["recording"] or {}).get("runs", []), status["visit"]["participant"]


def _latest(ended: list[ListedRun], count: int) -> list[ListedRun]:
    runs = [run for run in ended if run["samples"]]
    if count and not runs:
        raise OpmliveError("No run has ended yet on this machine. Record one, `stop` it, and ask again.")
    return runs[-count:] if count else []


@command("process", lane="layout")
def layout(state: "ServiceState") -> Reply:
    """What a display needs to draw the helmet, the array and the head.

    `slots` in head coordinates; `blocked`, `pinned`, `spare`; the `array`; each `field` channel's origin and present
    error; `learning`; the `head` in the helmet.
    """
    from opmlive.service.layout import describe_layout

    return describe_layout(state.wiring, state.chain, state.spare)

"""Commands for runs."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from opmlive.core.errors import OpmliveError
from opmlive.service.commands.table import PRINTABLE, Cli, Id, RunName, command
from opmlive.service.recording.catalog import ListedRun, is_called, name_of
from opmlive.transport.control import Reply

if TYPE_CHECKING:
    from opmlive.service.recording.writer import RunWriter
    from opmlive.service.state import ServiceState

Label = Annotated[str, Field(max_length=40)]
Code = Annotated[Label, PRINTABLE]
Text = Annotated[str, Field(min_length=1, max_length=500)]
_TO_DISK = 2.0  # s that a note or a correction waits to be written, before it is confirmed anyway


def _next_run(reply: Reply) -> list[str]:
    return [f"Participant: {reply['participant'] or 'none'}. Label: {reply['label'] or 'none'}."]


@command("acquire", lane="runs", page=True, words=_next_run)
def visit(
    state: "ServiceState",
    participant: Annotated[Code | None, Cli("--participant", "Goes into the next runs' headers.", "CODE")] = None,
    label: Annotated[Label | None, Cli("--label", "Goes into the next runs' names.")] = None,
) -> Reply:
    """Show or set the participant and the label of the next runs.

    The `participant` and the `label`. A run under way keeps its own.
    """
    if participant is not None or label is not None:
        state.visit.change(participant, label)
    return {"participant": state.visit.participant, "label": state.visit.label}


@command("acquire", lane="runs", page=True, words="Recording to {file}.")
def start(
    state: "ServiceState",
    label: Annotated[Label | None, Cli("--label", "Goes into the file's name.")] = None,
    participant: Annotated[
        Code | None, Cli("--participant", "Goes into this run's header and the next ones'.", "CODE")
    ] = None,
    visit: Id = None,
) -> Reply:
    """Start recording a run.

    The new run's `file`. Without `label` or `participant` it takes the visit's. A label that is given here is for this
    run alone, and a participant for later runs too.
    """
    return {"file": str(state.start_run(label, participant, visit))}


def _stopped(reply: Reply) -> Iterator[str]:
    if reply["file"]:
        yield f"Saved {reply['samples']} samples in {reply['file']}."
    if reply["waiting"]:
        yield f"{reply['waiting']} samples wait in memory. Free some space or check the drive, and they are written."


@command("acquire", lane="runs", page=True, words=_stopped)
def stop(state: "ServiceState", run: RunName = None) -> Reply:
    """End the run. The streams go on.

    Its `file` and `samples`, once it is on disk; or the samples still `waiting` for a failing disk.
    """
    recorder = state.recorder
    assert recorder
    ended = state.in_run(run, lambda _: recorder.stop(), "No run was stopped")
    ended.close()
    return {"file": ended.path and str(ended.path), "samples": ended.samples, "waiting": ended.waiting}


@command("acquire", lane="notes", page=True, words="Noted.")
def note(state: "ServiceState", text: Text, run: RunName = None) -> Reply:
    """Put a note into the run, at this moment.

    Its `time`. It becomes an annotation of the run.
    """
    time = state.now()

    def add(_: object) -> None:
        state.report("annotation", f"Note: {text}", text=text, time=time)

    idle = "A note goes into a run, and none is being recorded"
    state.in_run(run, add, "The note went into no run", idle).await_markers(_TO_DISK)
    return {"time": time, "text": text}


def _amended(reply: Reply) -> list[str]:
    return [f"{reply['file']} is amended. Its participant is {reply['participant'] or 'nobody'}."]


@command("acquire", lane="runs", page=True, words=_amended)
def amend(
    state: "ServiceState",
    run: Annotated[str, Field(min_length=1, max_length=4096)],
    participant: Annotated[Code | None, Cli("--participant", "The run's true participant.", "CODE")] = None,
    note: Annotated[Text | None, Cli("--note", "A note that came too late.")] = None,
) -> Reply:
    """Correct the participant of a RUN (its number or its file), or add a note at its end.

    The run, as in the status. The correction of a run under way holds for later runs too.
    """
    from opmlive.files.xdf_amend import amendment

    def events(was: ListedRun) -> list[dict[str, Any]]:
        noted = [{"kind": "annotation", "level": "info", "message": f"Note: {note}", "text": note}] if note else []
        return noted + ([] if participant is None else [amendment(participant, was["participant"])])

    def add(writer: "RunWriter") -> None:
        for event in events(writer.listed()):
            writer.amend(event | {"time": state.now()})

    if participant is None and note is None:
        raise OpmliveError("There is nothing to amend. Give --participant or --note.")
    recorder = state.recorder
    assert recorder
    if (present := recorder.run) and is_called(present.listed(), run):
        state.in_run(present.id, add, "Nothing was amended").await_markers(_TO_DISK)
        amended = present.listed()
        state.visit.change(participant)
    else:
        amended = recorder.add_later(run, events)
    what = "has a further note" if participant is None else f"is now of {participant or 'no participant'}"
    state.report(
        "amended", f"The run {name_of(amended)} {what}.", file=amended["file"], participant=amended["participant"]
    )
    return amended


@command("acquire", lane=None, page=True)
def announce(state: "ServiceState", text: Text) -> Reply:
    """Tell every page and client what was done to a display.

    It goes out as an event of the kind `dashboard`, and is no annotation.
    """
    state.report("dashboard", text)
    return {}

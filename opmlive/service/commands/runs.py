"""Commands for runs."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from opmlive.service.commands.table import PRINTABLE, Cli, command
from opmlive.transport.control import Reply

if TYPE_CHECKING:
    from opmlive.service.state import ServiceState

Label = Annotated[str, Field(max_length=40)]
Code = Annotated[Label, PRINTABLE]


@command("acquire", lane="runs", page=True, words="Recording to {file}.")
def start(
    state: "ServiceState",
    label: Annotated[Label, Cli("--label", "Goes into the file's name.")] = "",
    participant: Annotated[
        Code | None, Cli("--participant", "Goes into this run's header and the next ones'.", "CODE")
    ] = None,
) -> Reply:
    """Start recording a run.

    The new run's `file`. The label goes into its name, and both into its header. The participant holds for later runs.
    """
    return {"file": str(state.start_run(label, participant))}


def _stopped(reply: Reply) -> Iterator[str]:
    if reply["file"]:
        yield f"Saved {reply['samples']} samples in {reply['file']}."
    if reply["waiting"]:
        yield f"{reply['waiting']} samples wait in memory. Free some space or check the drive, and they are written."


@command("acquire", lane="runs", page=True, words=_stopped)
def stop(state: "ServiceState") -> Reply:
    """End the run. The streams go on.

    Its `file` and `samples`, once it is on disk; or the samples still `waiting` for a failing disk.
    """
    run = state.stop_run()
    return {"file": run.path and str(run.path), "samples": run.samples, "waiting": run.waiting}


@command("acquire", lane=None, page=True, words="Noted.")
def note(state: "ServiceState", text: Annotated[str, Field(min_length=1, max_length=500)]) -> Reply:
    """Put a note into the run, at this moment.

    Its `time`. It becomes an annotation of the run.
    """
    return {"time": state.annotate(text), "text": text}

"""Commands that save and load the operators."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from opmlive.core.errors import OpmliveError
from opmlive.service.commands.table import PRINTABLE, Cli, command
from opmlive.transport.control import Reply

if TYPE_CHECKING:
    from opmlive.service.state import ServiceState

File = Annotated[str, Field(min_length=1, max_length=1000), PRINTABLE, Cli("file", is_path=True)]


@command("process", lane="chain", words=lambda reply: [f"Saved the operators in {reply['file']}.", *reply["notes"]])
def save(
    state: "ServiceState",
    file: File,
    overwrite: Annotated[bool, Cli("--overwrite", "Replace a file that exists.")] = False,
) -> Reply:
    """Write the operators that are in force to FILE, a .npz.

    The `file`, on the service's machine, and `notes`. A relative path in the message starts at the session's folder.
    """
    from opmlive.files.operators import write_operators
    from opmlive.files.output import claim

    path = _path(state, file)
    try:
        claim(path, overwrite)
    except OSError as error:
        raise OpmliveError(f"{path} cannot be written ({error.strerror}). Choose another place.") from None
    saved, status = state.pipeline.ask_chain(lambda chain: (chain.save(), chain.status()))
    write_operators(path, saved)
    notes = []
    if status["learning"]["state"] != "off" and not status["learning"]["seconds"]:
        notes.append("Nothing has been learnt yet, so they are the head model's alone. Wait half a minute.")
    elif not status["frozen"] and status["learning"]["state"] == "following":
        notes.append("Learning goes on, so the service will move away from them. `load` the file, or `freeze` first.")
    return {"file": str(path), "notes": notes}


@command(
    "process",
    lane="chain",
    words=lambda reply: [
        f"The operators of {reply['file']} are in force from sample {reply['sample']} on, and frozen.",
        *(f"Warning: {warning}" for warning in reply["warnings"]),
    ],
)
def load(state: "ServiceState", file: File) -> Reply:
    """Switch to the operators in FILE, and freeze.

    The `file`; `sample_time`, the timestamp of the last sample before the switch; `sample`, the number of samples
    that had come until then; the `tuned` channels; and `warnings` about sensors that are made up for.
    """
    from opmlive.files.operators import read_operators

    path = _path(state, file)
    saved = read_operators(path)
    return {"file": str(path), "tuned": list(saved.tuned), **state.load_operators(saved)}


def _path(state: "ServiceState", file: str) -> Path:
    path = state.wiring.setup.session.directory / file
    if path.suffix.lower() != ".npz":
        raise OpmliveError(f"{path.name} should end in .npz, as files of operators do.")
    return path

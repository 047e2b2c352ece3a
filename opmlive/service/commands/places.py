"""Commands that measure where the sensors and the head are."""

import os
import pickle
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from opmlive.core.errors import OpmliveError
from opmlive.service.commands.array import changes_in_words
from opmlive.service.commands.table import PRINTABLE, WORKER_TIMEOUT, Cli, command
from opmlive.transport.control import Reply

if TYPE_CHECKING:
    from opmlive.service.state import ServiceState


def location_in_words(reply: Reply) -> Iterator[str]:
    yield f"The head is placed to within {reply['uncertainty'] * 1e3:.1f} mm (95 %, at the brain's centre)."
    for coil in reply["coils"]:
        yield (
            f"Coil {coil['number']}, {coil['frequency']:g} Hz: {coil['goodness']:.1%} of its field explained, "
            f"{coil['offset'] * 1e3:.1f} mm from its digitised place, up to {coil['peak'] * 1e12:.1f} pT."
            if coil["used"]
            else f"Coil {coil['number']}: not used."
        )
    if reply["warning"]:
        yield f"Warning: {reply['warning']}"
    if "positions" in reply:
        yield f"{reply['positions']} positions were written. The head moves by up to {reply['moved'] * 1e3:.1f} mm."
    yield from (f"Note: {note}" for note in reply.get("notes", []))
    yield "It is saved in the session file." if reply["saved"] else "The session file was not changed."


def _scan_in_words(reply: Reply) -> Iterator[str]:
    yield f"{Path(reply['file']).name} gives the places of {len(reply['depths'])} sensors."
    if reply["changes"] or not reply["saved"]:
        yield from changes_in_words(reply) if reply["changes"] else ["The session file was not changed."]
    yield from (f"Note: {note}" for note in reply["notes"])


@command("acquire", lane="array", timeout=WORKER_TIMEOUT, words=_scan_in_words)
def scan(state: "ServiceState", file: Annotated[str, Field(min_length=1, max_length=1000), PRINTABLE]) -> Reply:
    """Take the sensors' places from a helmet scan or a table of depths.

    `file` is relative to the session file, and a folder means its newest scan. A scan's slots replace the array's.
    As for a change of the array, with the `file`, the `depths` by slot, and `notes`.
    """
    from opmlive.files.scan import is_scan_file, newest_scan, read_scan
    from opmlive.geometry.places import measured_depths

    directory = state.wiring.setup.session.directory
    path = directory / os.path.expanduser(file)  # noqa: PTH111 - Path's raises on ~name
    path = newest_scan(path) if path.is_dir() else path
    written = (path.relative_to(directory) if path.is_relative_to(directory) else path).as_posix()
    if is_scan_file(path):
        change = state.planner().measured(read_scan(path).slots, {"sensors.scan": written})
    else:
        change = state.planner().measured({}, {"sensors.depth": written})
    reply = state.change_array(change)
    geometry = state.wiring.setup.geometry
    depths = measured_depths(geometry.helmet, geometry.design.helmet)
    state.report("scanned", f"{path.name} gives the places of {len(depths)} sensors.", file=str(path), depths=depths)
    notes = state.wiring.setup.place_notes
    for note in notes:
        state.report("note", note, "warning")
    return reply | {"file": str(path), "depths": depths, "notes": notes}


@command("acquire", lane="array", timeout=WORKER_TIMEOUT, page=True, words=_scan_in_words)
def rescan(state: "ServiceState") -> Reply:
    """Take the newest helmet scan in the folder of the session's.

    As for `scan`.
    """
    present = state.wiring.setup.tables.sensors.scan
    if present is None:
        raise OpmliveError("The session names no helmet scan. Give the first with `scan FILE`.")
    return scan(state, str(present.parent))


@command("acquire", lane="array", timeout=2 * WORKER_TIMEOUT, page=True, words=location_in_words)
def locate(
    state: "ServiceState",
    seconds: Annotated[float | None, Field(ge=0.5, le=60), Cli("--seconds", "How long to listen.")] = None,
) -> Reply:
    """Find the head from its coils, and go on with it there.

    The JSON of `opmlive locate`. It listens for 5 s, or for 3 s a coil if they take turns.
    """
    from opmlive.geometry.coil_search import CoilSearch
    from opmlive.geometry.geometry import FIXED_FORWARD
    from opmlive.service.checking import collect
    from opmlive.service.workers.ask import ask_worker

    wiring = state.wiring
    if not wiring.setup.geometry.is_adjustable:
        raise OpmliveError(FIXED_FORWARD)
    status = state.status()
    if status["hands"] or status["zeroing"]:
        raise OpmliveError("The sensors are being handled or zeroed. Locate the head once that has ended.")
    search = CoilSearch.of(
        wiring.array, wiring.setup.tables.coils.frequencies, (status["processing"] or {}).get("bad", ())
    )
    samples = collect(state.pipeline.loop, wiring, seconds or search.seconds, state.stopping)
    found = ask_worker("opmlive.service.workers.locate", pickle.dumps((search, samples)), state.stopping)
    if state.wiring is not wiring:
        raise OpmliveError("The array changed meanwhile. Locate the head again.")
    saved = state.change_array(state.planner().measured({}, {"coils.located": found["helmet_to_head"]}))["saved"]
    message = f"The coils place the head to within {found['uncertainty'] * 1e3:.1f} mm. {found['warning'] or ''}"
    state.report("head_located", message.strip(), "warning" if found["warning"] else "info", **found)
    return found | {"saved": saved}

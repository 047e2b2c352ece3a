"""`opmlive apply`: the chain on a file, at full speed and in constant memory."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from opmlive.chain.chain import OUTPUTS, Chain
from opmlive.chain.outputs import field_channels, output_streams
from opmlive.core.events import log, log_event
from opmlive.files.fif_writer import FifWriter, to_mne_info
from opmlive.files.output import claim, write_table
from opmlive.files.recordings import Recording, implausible_values
from opmlive.geometry.array import Array, own_slots
from opmlive.session.schema import Session
from opmlive.session.setup import Setup


def bind_recording(setup: Setup, recording: Recording) -> Array:
    """The recording's channels where the session puts them, with a warning for all that seems amiss."""
    array = setup.sensors.bind(recording.info)
    notes = [*recording.notes, *implausible_values(recording), *array.notes]
    recorded = own_slots(recording.info, setup.geometry.helmet)
    if moved := [sensor for sensor, slot in array.slots.items() if recorded.get(sensor, slot) != slot]:
        notes.append(
            f"The recording has sensor {moved[0]} in {recorded[moved[0]]}, the session in {array.slots[moved[0]]}. "
            "The session is followed; leave out its slots or map to follow the recording."
        )
    for note in notes:
        log.warning(note)
    return array


def apply(
    session: Session, recording: Recording, out: Path, overwrite: bool, advance: Callable[[int], None]
) -> list[Path]:
    """Write the chain's outputs, and tables of the field's channels and of what happened. Returns the files."""
    paths = {output: out / f"{output}_raw.fif" for output in OUTPUTS}
    for path in paths.values():
        claim(path, overwrite, [recording.path])
    setup, events, done = Setup(session, recording.info), [], 0

    def report(kind: str, message: str, level: str = "info", **details: Any) -> None:
        events.append((round(done / recording.info.sfreq, 3), kind, message))
        log_event(kind, f"At {events[-1][0]:.2f} s: {message}", level)

    chain = Chain(bind_recording(setup, recording), setup.priors, setup.tables, report)
    for note in dict.fromkeys(setup.geometry.notes).keys() - set(recording.notes):
        log.warning(note)
    origins = field_channels(chain)
    with ExitStack() as files, threadpool_limits(1):  # a second BLAS thread would spin, and gain no time
        writers = {}
        for output, stream in output_streams(chain).items():
            info = to_mne_info(stream.info)
            facts = {"opmlive": output, **stream.facts}
            if output == "field":
                facts["measured"] = [name for name, channel in origins.items() if channel["origin"] == "measured"]
            info["description"] = json.dumps(facts)
            writers[output] = files.enter_context(FifWriter(paths[output], info))
        for chunk in recording.chunks():
            if chunk.lost:
                report("gap", f"{chunk.lost} samples are missing from the recording.", "warning")
            for output, result in chain.process(chunk, writers.__contains__):
                writers[output].write(result.data)
                done += len(result) * (output == "field")
            advance(len(chunk))
    if chain.supervisor.calibrating:
        log.warning("The recording is shorter than currents.calibration, so its currents are minimum-norm, not LCMV.")
    tables = [out / "field_channels.tsv", out / "events.tsv"]
    header = ["name", "origin", "expected_error", "relative_error"]
    write_table(tables[0], header, ([name, *channel.values()] for name, channel in origins.items()))
    write_table(tables[1], ["onset", "kind", "message"], events)
    return [paths[output] for output in writers] + tables

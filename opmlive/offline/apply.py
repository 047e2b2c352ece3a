"""`opmlive apply`: the chain on a file, at full speed and in constant memory."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from opmlive.chain.outputs import OUTPUTS, field_channels, output_streams
from opmlive.core.events import log, log_event
from opmlive.files.fif_writer import FifWriter
from opmlive.files.head_positions import write_positions
from opmlive.files.mne_info import unused_facts
from opmlive.files.output import claim, write_table
from opmlive.files.reader import Recording
from opmlive.offline.binding import bind_recording
from opmlive.offline.processing import Mode, OfflineChain
from opmlive.session.geometry import geometry_of
from opmlive.session.schema import Session
from opmlive.session.setup import Setup


class _Journal:
    """Logs what happens, and keeps it for events.tsv."""

    def __init__(self, sfreq: float) -> None:
        self.rows: list[tuple[float, str, str]] = []
        self.processing: OfflineChain | None = None
        self._sfreq = sfreq

    def __call__(self, kind: str, message: str, level: str = "info", **details: Any) -> None:
        seconds = self.processing.position / self._sfreq if self.processing else 0.0
        self.rows.append((round(seconds, 3), kind, message))
        log_event(kind, f"At {seconds:.2f} s: {message}" if self.processing else message, level)


def apply(
    session: Session,
    recording: Recording,
    out: Path,
    overwrite: bool,
    advance: Callable[[int], None],
    session_slots: bool = False,
    mode: Mode = "live",
) -> list[Path]:
    """Write the chain's outputs, and tables of the field's channels and of what happened. Returns the files."""
    paths = {output: out / f"{output}_raw.fif" for output in OUTPUTS}
    tables = [out / "field_channels.tsv", out / "events.tsv"]
    for path in [*paths.values(), *tables]:
        claim(path, overwrite, recording.files)
    geometry = geometry_of(session, recording.info, sources_first=False if session_slots else None)
    setup, journal = Setup(session, recording.info, geometry), _Journal(recording.info.sfreq)
    array = bind_recording(setup, recording, session_slots)
    head_file = out / "head.pos"
    if array.coil_lines:
        claim(head_file, overwrite)
    unused = unused_facts(recording.mne_info) if recording.mne_info else []
    for note in dict.fromkeys([*recording.warnings(), *recording.marker_warnings(), *unused, *array.notes]):
        journal("note", note, "warning")

    with threadpool_limits(1):  # a second BLAS thread would spin, and gain no time
        processing = OfflineChain(setup, recording, journal, array, mode=mode)
        for note in dict.fromkeys(setup.geometry.notes):
            if note not in recording.notes:
                log.warning(note)
        journal.processing = processing
        at_start = field_channels(processing.chain)
        paths = {output: paths[output] for output in output_streams(processing.chain)}
        _write_outputs(processing, paths, advance)
    if processing.chain.calibrating:
        log.warning("The recording is shorter than currents.calibration, so its currents are minimum-norm.")

    at_end = field_channels(processing.chain)
    columns = ["origin", "expected_error", "relative_error"]
    rows = ([name, *(facts[c] for c in columns), at_end[name]["expected_error"]] for name, facts in at_start.items())
    write_table(tables[0], ["name", *columns, "final_error"], rows)
    write_table(tables[1], ["onset", "kind", "message"], journal.rows)
    if processing.head_positions:
        write_positions(head_file, processing.head_positions, recording.info.sfreq, recording.first_sample)
        tables.append(head_file)
    return [*paths.values(), *tables]


def _write_outputs(processing: OfflineChain, paths: dict[str, Path], advance: Callable[[int], None]) -> None:
    recording = processing.recording
    with ExitStack() as files:
        writers = {}
        for output, path in paths.items():
            writer = FifWriter(path, processing.info(output), recording.first_sample, processing.annotations(output))
            writers[output] = files.enter_context(writer)
        for first, output, chunk in processing.run(writers.__contains__):
            writers[output].pause_until(first)
            writers[output].write(chunk.data)
            if output == "field":
                advance(len(chunk))
        for output, writer in writers.items():
            writer.pause_until(recording.samples)
            writer.info, writer.annotations = processing.info(output), processing.annotations(output)

"""`opmlive export`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from opmlive.cli import options
from opmlive.core.errors import OpmliveError

if TYPE_CHECKING:
    from opmlive.core.chunk import SourceInfo
    from opmlive.files.reader import Recording
    from opmlive.geometry.head_coils import HeadPosition


@click.command()
@click.argument("recording", type=options.PATH)
@click.option("--out", type=options.PATH, required=True, help="NAME_raw.fif, or with --bids the data set's folder.")
@click.option("--geometry", type=options.PATH, metavar="SESSION", help="Take helmet and slots from this session.")
@click.option("--line-frequency", type=options.Number(1, 1000), help="Of the mains, in Hz, if the file does not tell.")
@click.option("--bids", is_flag=True, help="Write BIDS, without what identifies the participant.")
@click.option("--subject", help="By default the participant's code of a run. For an empty room, emptyroom.")
@click.option("--task")
@click.option("--session", help="BIDS's session label.")
@click.option("--run")
@click.option("--event", "events", multiple=True, metavar="NAME", help="List only these events in BIDS. Default: all.")
@click.option(
    "--empty-room", type=options.PATH, metavar="RECORDING", help="Export this empty room too, and link to it."
)
@click.option(
    "--daysback", type=click.IntRange(0, 100_000), help="Shift all dates back by so many days, as MNE-BIDS does."
)
@click.option("--keep-notes", is_flag=True, help="Keep the text of the operator's notes in BIDS.")
@click.option("--keep-identity", is_flag=True, help="Keep names, birthday, session text and notes in BIDS.")
@options.overwrite
def export(
    recording: Path,
    out: Path,
    geometry: Path | None,
    line_frequency: float | None,
    bids: bool,
    empty_room: Path | None,
    overwrite: bool,
    **of_bids: Any,
) -> None:
    """Convert a recording to FIF or BIDS."""
    from opmlive.files.head_positions import write_positions
    from opmlive.files.output import claim
    from opmlive.offline.export import to_fif

    if not bids:
        if empty_room or of_bids["daysback"] or of_bids["events"]:
            name = "--empty-room" if empty_room else "--event" if of_bids["events"] else "--daysback"
            raise OpmliveError(f"{name} is for BIDS. Add --bids, or leave it out.")
        options.require_fif(out)
        opened, source, positions = _open(recording, geometry, line_frequency)
        claim(out, overwrite, opened.files)
        if positions:
            claim(out.with_suffix(".pos"), overwrite)
        to_fif(opened, source, out)
        if positions:
            write_positions(out.with_suffix(".pos"), positions, source.sfreq, opened.first_sample)
            click.echo(f"Wrote the head's positions to {out.with_suffix('.pos')}.")
    else:
        from opmlive.offline.bids.export import BidsOptions, to_bids

        chosen = BidsOptions(
            **{name: value for name, value in of_bids.items() if value is not None}, overwrite=overwrite
        )
        opened, source, positions = _open(recording, geometry, line_frequency)
        room = _open(empty_room, geometry, line_frequency, has_head=False)[:2] if empty_room else None
        out = to_bids(opened, source, out, chosen, room)
        if positions:
            click.echo("BIDS has no place for the head's positions. `opmlive locate --pos` writes them.")
    click.echo(f"Wrote {out}.")


def _open(
    path: Path, geometry: Path | None, line_frequency: float | None, has_head: bool = True
) -> "tuple[Recording, SourceInfo, list[HeadPosition]]":
    """The recording, its channels with the best geometry that is known, and the head's positions if coils stayed on."""
    from opmlive.core.events import log
    from opmlive.files.recordings import open_recording
    from opmlive.offline.head_position import with_best_head
    from opmlive.offline.locate import with_followed_head
    from opmlive.session.schema import load_session
    from opmlive.session.setup import Setup

    opened = open_recording(path)
    opened.line_frequency = line_frequency or opened.line_frequency
    source, notes = opened.info, [*opened.notes, *opened.marker_warnings()]
    setup = Setup(load_session(geometry), opened.info) if geometry else None
    if setup:
        array = setup.sensors.bind(opened.info)
        source, notes = with_best_head(array.source, setup, opened), [*notes, *array.notes, *setup.place_notes]
    for note in notes:
        log.warning(note)
    return opened, *(with_followed_head(source, opened, setup) if has_head else (source, []))

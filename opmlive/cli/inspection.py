"""Commands that look at a file, at the wiring or at the head."""

import sys
from pathlib import Path
from typing import Any

import click

from opmlive.cli import options
from opmlive.core.errors import OpmliveError


@click.command()
@click.argument("file", type=options.PATH)
@click.option("--report", type=options.PATH, metavar="FILE.html", help="Write a page on the head in the helmet.")
@options.as_json
def inspect(file: Path, report: Path | None, as_json: bool) -> None:
    """What opmlive understands of a file.

    FILE is a recording, a helmet, a slot map, a scan, depths, landmarks, a transform, a session or a trained model.
    """
    from opmlive.cli import show, show_inspection
    from opmlive.offline import inspect as job

    show.result(job.inspect(file, report), as_json, show_inspection.inspection)


@click.command()
@options.session
@click.argument("recording", type=options.PATH, required=False)
@click.option("--seconds", type=options.Number(0.5, 60), default=6.0, show_default=True, help="How much to look at.")
@click.option("--strict", is_flag=True, help="Exit with status 1 if faults are found.")
@options.as_json
def check(session: Path, recording: Path | None, seconds: float, strict: bool, as_json: bool) -> None:
    """Find reversed channels, wrong gains and wrong slots.

    It looks at RECORDING, or else at the running session's raw stream, or else opens the source itself.
    """
    from opmlive.cli import show, show_inspection
    from opmlive.offline.check import check_wiring
    from opmlive.offline.excerpt import excerpt
    from opmlive.session.schema import load_session
    from opmlive.session.setup import Setup

    loaded = load_session(session)
    source, samples = excerpt(loaded, recording, seconds)
    setup = Setup(loaded, source)
    array = setup.sensors.bind(source)
    result = check_wiring(array, setup.geometry.basis, samples, loaded.tables.health.saturation)
    show.result(result, as_json, show_inspection.wiring)
    known = {channel.name for channel in array.channels if channel.bad}  # such as those under sensors.failed
    if strict and any(channel["fault"] and channel["name"] not in known for channel in result["channels"]):
        sys.exit(1)


@click.command()
@options.session
@click.argument("recording", type=options.PATH, required=False)
@click.option("--start", type=options.Number(0, 1e7), default=0.0, help="Seconds into the recording at which to look.")
@click.option("--seconds", type=options.Number(0.5, 120), help="How much to look at.")
@click.option("--save", is_flag=True, help="Write the head's place into the session file.")
@click.option("--pos", type=options.PATH, metavar="FILE.pos", help="Write the positions, as MNE reads them.")
@click.option("--trans", type=options.PATH, metavar="FILE-trans.fif", help="Write the device-to-head transform.")
@options.overwrite
@options.as_json
def locate(session: Path, recording: Path | None, overwrite: bool, as_json: bool, **how: Any) -> None:
    """Find the head from the coils on it.

    It looks at RECORDING, or else at the running session's raw stream, or else opens the source itself. A running
    session takes up the result only through `opmlive ctl SESSION locate`.
    """
    from opmlive.cli import show
    from opmlive.files.output import claim
    from opmlive.files.recordings import open_recording
    from opmlive.offline import locate as job
    from opmlive.service.commands.places import location_in_words
    from opmlive.session.schema import load_session

    loaded, opened = load_session(session), open_recording(recording) if recording else None
    for name, ending in (("pos", ".pos"), ("trans", "-trans.fif")):
        if how[name]:
            if not how[name].name.endswith(ending):
                raise OpmliveError(f"--{name}: {how[name]} should end in {ending}.")
            claim(how[name], overwrite, [loaded.tables.helmet.transform])
    show.result(job.locate(loaded, opened, **how), as_json, location_in_words)


COMMANDS = [inspect, check, locate]

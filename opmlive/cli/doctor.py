"""The command that checks this machine, a session and its device."""

from pathlib import Path

import click

from opmlive.cli import options
from opmlive.core.errors import OpmliveError


@click.command()
@click.argument("session", type=options.PATH, required=False)
@click.option(
    "--device", is_flag=True, help="Also listen to the source, and check its rate, units, clock and triggers."
)
@click.option("--seconds", type=options.Number(1, 60), default=5.0, show_default=True, help="How long to listen.")
@click.option("--save", type=options.PATH, metavar="FILE.xdf", help="Keep what the device sent, for a bug report.")
@options.as_json
def doctor(session: Path | None, device: bool, seconds: float, save: Path | None, as_json: bool) -> None:
    """Check liblsl, vendor packages, ports, disk, a session and its device."""
    from opmlive.cli import show
    from opmlive.cli.examination import examine

    if (device or save) and session is None:
        raise OpmliveError("--device listens to a session's source. Name the session file.")
    if save and (save.suffix.lower() != ".xdf" or save.exists()):
        raise OpmliveError(f"--save: {save} should end in .xdf, and must not exist yet. Choose another name.")
    findings = examine(session, seconds if device or save else None, save)
    show.result(findings, as_json, show.findings)
    if not findings["ok"]:
        raise SystemExit(1)


COMMANDS = [doctor]

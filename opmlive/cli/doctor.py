"""The command that checks this machine, a session and its device."""

from pathlib import Path

import click

from opmlive.cli import options


@click.command()
@click.argument("session", type=options.PATH, required=False)
@options.as_json
def doctor(session: Path | None, as_json: bool) -> None:
    """Check liblsl, vendor packages, ports, disk and a session."""
    from opmlive.cli import show
    from opmlive.cli.examination import examine

    findings = examine(session)
    show.result(findings, as_json, show.findings)
    if not findings["ok"]:
        raise SystemExit(1)


COMMANDS = [doctor]

"""The `opmlive` command. Each command imports what it needs when it runs, so that `--help` is instant."""

import io
import logging
import sys
import traceback
import warnings

import click

from opmlive.cli import advice, doctor, files, inspection, live, recordings, report, tune
from opmlive.core.errors import OpmliveError
from opmlive.core.version import VERSION

UNFORESEEN = "opmlive met something that it does not expect"


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(VERSION, prog_name="opmlive")
@click.option("-v", "--verbose", is_flag=True, help="Log details, and show tracebacks.")
def opmlive(verbose: bool) -> None:
    """Real-time cleaning, whole-head reconstruction and sensor advice for OPM-MEG.

    Try `opmlive demo`, then `opmlive init` for a session of your own.
    """
    log = logging.getLogger("opmlive")
    log.handlers[:], log.propagate = [_Stderr()], False
    log.setLevel(logging.DEBUG if verbose else logging.INFO)


for command in (
    *live.COMMANDS,
    *advice.COMMANDS,
    *files.COMMANDS,
    *recordings.COMMANDS,
    *report.COMMANDS,
    *tune.COMMANDS,
    *inspection.COMMANDS,
    *doctor.COMMANDS,
):
    opmlive.add_command(command)


class _Stderr(logging.StreamHandler):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.title()}: " if record.levelno > logging.INFO else ""
        return level + "".join(c if c.isprintable() or c == "\n" else "?" for c in super().format(record))

    def emit(self, record: logging.LogRecord) -> None:
        self.stream = sys.stderr  # the demo's live view swaps it, to print above itself
        super().emit(record)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a redirected Windows console cannot spell √
            stream.reconfigure(errors="replace", line_buffering=True)
    warnings.formatwarning = lambda message, *where: f"Warning: {message}\n"  # a library's, without its source line
    try:
        opmlive(prog_name="opmlive")
    except (OpmliveError, OSError) as error:
        logging.getLogger("opmlive").debug("Traceback", exc_info=True)
        if isinstance(error, OSError):
            where = f"{error.filename}: " if error.filename else ""
            sys.exit(f"Error: {where}{error.strerror or error}. Check the path, its permissions and the free space.")
        sys.exit(f"Error: {error}")
    except Exception as error:  # what a library refuses where we did not foresee it, or a fault of our own
        logging.getLogger("opmlive").debug("Traceback", exc_info=True)
        cause = "there is not enough memory" if isinstance(error, MemoryError) else " ".join(repr(error).split())
        sys.exit(
            f"Error: {UNFORESEEN} ({cause:.400}). Check each input with `opmlive inspect`. If they are sound, report "
            f"this, with {_save_traceback()}."
        )


def _save_traceback() -> str:
    """Keep it for a bug report, since a fault in a live session may not come again. Returns where it is."""
    from opmlive.geometry.cache import cache_directory

    path = cache_directory() / "last-error.txt"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"opmlive {VERSION}\n{traceback.format_exc()}", encoding="utf-8")
    except OSError:
        return "what `opmlive -v` and the same command print"
    return f"the file {path}"

"""The names of a run's files. No two files ever get the same."""

import datetime
import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path

from opmlive.files.xdf_writer import XdfWriter


def run_names(directory: Path, session: str, label: str) -> Iterator[str]:
    """For a run's first file: numbered after every run in the folder."""
    numbers = (re.match(re.escape(session) + r"_run-(\d+)", path.name) for path in directory.iterdir())
    for number in count(max((int(match[1]) for match in numbers if match), default=0) + 1):
        yield f"{session}_run-{number:03}{_suffix(label)}"


def part_names(first: Path, number: int) -> Iterator[str]:
    """For a later file of a run, beside the first."""
    return _variants(f"{first.stem}_part-{number}")


def rescue_names(first: Path | None, session: str, label: str, started: datetime.datetime) -> Iterator[str]:
    """For the rest of a run. One folder takes those of all participants, so the name also says when the run began."""
    run = first.stem if first else session + _suffix(label)  # without a file it never got a number
    return _variants(f"{run}_rescued_{started:%Y%m%d-%H%M%S}")


def create(directory: Path, names: Iterator[str]) -> tuple[Path, XdfWriter]:
    """A new file under the first of the names that is free."""
    directory.mkdir(parents=True, exist_ok=True)
    while True:
        path = directory / f"{next(names)}.xdf"
        try:
            return path, XdfWriter(path)
        except FileExistsError:
            continue


def _suffix(label: str) -> str:
    return "_" + re.sub(r"[^\w-]+", "-", label) if label else ""


def _variants(name: str) -> Iterator[str]:
    yield name
    yield from (f"{name}_{number}" for number in count(2))

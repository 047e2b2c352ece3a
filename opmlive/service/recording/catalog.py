"""The runs of a visit, by the names that an operator has for them."""

import re
from pathlib import Path
from typing import Any

from opmlive.core.errors import OpmliveError

LISTED_RUNS = 50
ListedRun = dict[str, Any]  # as in the status: id, file, label, participant, samples, seconds and cut


def is_called(run: ListedRun, name: str) -> bool:
    """`name` is a run's id, its file, its file's name or its number."""
    if name == run["id"] or not run["file"]:
        return bool(name == run["id"])
    number = re.findall(r"_run-(\d+)", Path(run["file"]).name)
    if name.isdecimal() and number:
        return int(name) == int(number[0])
    return Path(name).name in (Path(run["file"]).name, Path(run["file"]).stem)


def find_run(runs: list[ListedRun], name: str) -> ListedRun:
    for run in reversed(runs):
        if is_called(run, name):
            return run
    raise OpmliveError(f"This visit has no run {name!r:.80} on disk. `status --json` lists them under recording.runs.")


def name_of(run: ListedRun) -> str:
    return Path(run["file"]).name if run["file"] else "a run without a file yet"

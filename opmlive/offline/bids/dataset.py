"""A data set's shared files, and the step that moves a finished recording into it."""

import hashlib
import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from opmlive.core.errors import OpmliveError, reading
from opmlive.files.text import read_text
from opmlive.geometry.cache import cache_directory

MISSING = "n/a"
DESCRIPTION = "dataset_description.json"
_OF_A_RECORDING = r"(_split-\d+)?(_desc-\w+)?_(meg\.fif|meg\.json|events\.tsv|events\.json|channels\.tsv)$"

Rows = list[dict[str, str]]


def read_rows(path: Path) -> Rows:
    text = read_text(path, "a BIDS table")
    lines = [[cell.strip() for cell in line.rstrip().split("\t")] for line in text.split("\n") if line.strip()]
    return [dict(zip(lines[0], cells, strict=False)) for cells in lines[1:]]


def write_rows(path: Path, rows: Rows) -> None:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, *([row.get(name) or MISSING for name in columns] for row in rows)]
    path.write_text("".join("\t".join(cells) + "\n" for cells in lines), encoding="utf-8", newline="\n")


def read_json(path: Path) -> dict[str, Any]:
    with reading(path, "a BIDS sidecar"):
        return dict(json.loads(read_text(path, "a BIDS sidecar")))


def write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=4, ensure_ascii=False) + "\n", encoding="utf-8", newline="\n")


def is_derivative(root: Path) -> bool:
    if (root / DESCRIPTION).is_file():
        return read_json(root / DESCRIPTION).get("DatasetType") == "derivative"
    return root.resolve().parent.name == "derivatives"


def files_of(recording: Path) -> list[Path]:
    """The parts and sidecars that exist of the recording with this name."""
    name = _recording_name(recording)
    beside = recording.parent.iterdir() if recording.parent.is_dir() else ()
    return sorted(path for path in beside if name and _recording_name(path) == name)


@contextmanager
def staging(root: Path) -> Iterator[Path]:
    """A folder to write in, on the data set's disk. After an exception nothing is left, not even a new `root`."""
    if root.exists() and not root.is_dir():
        raise OpmliveError(f"{root} is a file. With --bids, --out is the data set's folder.")
    new = [folder for folder in (root, *root.parents) if not folder.exists()]
    root.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(prefix=".opmlive-", dir=root) as folder:
            yield Path(folder)
    finally:
        with suppress(OSError):  # they are not empty
            for empty in new:
                empty.rmdir()


def move_in(staged: Path, root: Path, overwrite: bool) -> None:
    """Move the data set `staged` into `root`. What people have added to the shared files there is kept."""
    lock = cache_directory() / "locks" / f"{hashlib.sha256(bytes(root.resolve())).hexdigest()[:16]}-bids.lock"
    lock.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(lock):  # exports may run side by side
        moves = {path: root / path.relative_to(staged) for path in sorted(staged.rglob("*")) if path.is_file()}
        replaced = {old for target in moves.values() if target.suffix == ".fif" for old in files_of(target)}
        moves = {path: target for path, target in moves.items() if _prepare(path, target, replaced, overwrite)}
        for path, target in moves.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            path.replace(target)
        for stale in replaced - set(moves.values()):
            stale.unlink()


def _recording_name(path: Path) -> str | None:
    match = re.search(_OF_A_RECORDING, path.name)
    return path.name[: match.start()] + (match[2] or "") if match else None


def _prepare(path: Path, target: Path, replaced: set[Path], overwrite: bool) -> bool:
    """Join a new file with the data set's own. Returns whether it then takes that one's place."""
    if path.name == "README":
        return not any(target.parent.glob("README*"))
    if not target.exists() or _recording_name(path):
        return True
    if path.name == "participants.tsv":
        write_rows(path, _joined(read_rows(target), read_rows(path), "participant_id", target))
    elif path.name.endswith("_scans.tsv"):
        gone, old, new = {part.name for part in replaced}, read_rows(target), read_rows(path)
        names = {row["filename"] for row in new}
        old = [row for row in old if row.get("filename") in names or Path(row.get("filename", "")).name not in gone]
        old = [row | {"acq_time": MISSING} if row.get("filename") in names else row for row in old]
        write_rows(path, _joined(old, new, "filename", target))
    elif path.name.endswith("_coordsystem.json"):
        old_points, new_points = (read_json(file).get("HeadCoilCoordinates") for file in (target, path))
        if old_points and new_points and old_points != new_points and not overwrite:
            raise OpmliveError(
                f"{target.name} has other landmarks than this recording, and serves all runs of its session. "
                "Give this run another --session, or add --overwrite."
            )
        return bool(new_points) and old_points != new_points
    else:
        return False
    return True


def _joined(old: Rows, new: Rows, key: str, path: Path) -> Rows:
    """A new row only fills the gaps of an old one."""
    if any(key not in row for row in old):
        raise OpmliveError(f"{path} has no column {key}. Save it with that heading, and with tabs between its columns.")
    rows = {row[key]: row for row in old}
    for row in new:
        known = rows.setdefault(row[key], {key: row[key]})
        known |= {name: cell for name, cell in row.items() if cell != MISSING and known.get(name, MISSING) == MISSING}
    return list(rows.values())

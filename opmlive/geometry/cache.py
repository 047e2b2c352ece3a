"""A disk cache for arrays that are slow to compute, keyed by the release and the content of their inputs."""

import contextlib
import hashlib
import os
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import platformdirs

from opmlive.core.version import VERSION

REVISION = 1  # raise it when a cached computation changes between two releases
KEPT_FILES = 200  # the oldest beyond these are deleted: a lead field takes several megabytes

Arrays = dict[str, np.ndarray]


def cache_directory() -> Path:
    return Path(os.environ.get("OPMLIVE_CACHE") or platformdirs.user_cache_dir("opmlive", appauthor=False))


def cached(kind: str, inputs: list[object], compute: Callable[[], Arrays]) -> Arrays:
    """The result of `compute`, from disk if it was computed from the same inputs before.

    A path among the inputs stands for its file's content. A damaged or read-only cache only costs time.
    Releases on one computer share the folder but no entry, since they may compute or store a result differently.
    """
    digest = hashlib.sha256(b"".join(_digest(item) for item in [VERSION, REVISION, *inputs]))
    path = cache_directory() / f"{kind}-{digest.hexdigest()[:32]}.npz"
    with contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), path.open("rb") as file:
        return dict(np.load(file))
    arrays = compute()
    with contextlib.suppress(OSError):
        _store(path, arrays)
    return arrays


def _digest(item: object) -> bytes:
    if isinstance(item, Path):
        with item.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    if isinstance(item, np.ndarray):
        return hashlib.sha256(f"{item.dtype}{item.shape}".encode() + item.tobytes()).digest()
    return hashlib.sha256(repr(item).encode()).digest()


def _store(path: Path, arrays: Arrays) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}.part")
    try:
        with partial.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    ours = path.parent.glob("*-" + "[0-9a-f]" * 32 + ".npz")
    for old in sorted(ours, key=lambda entry: entry.stat().st_mtime)[:-KEPT_FILES]:
        old.unlink()

"""Why a file cannot be read, told from its content. A library only says what it did not find."""

import re
import struct
import zlib
from pathlib import Path

_WHOLE = "Check that it is the right file and was copied whole."
# Each format's first bytes, and the endings that it goes by.
_FORMATS = {
    "a FIF file": (b"\x00\x00\x00\x64\x00\x00\x00\x1f", (".fif",)),
    "an XDF file": (b"XDF:", (".xdf",)),
    "compressed by gzip": (b"\x1f\x8b", (".gz", ".xdfz")),
    "a MATLAB file": (b"MATLAB", (".mat",)),
    "a NumPy array": (b"\x93NUMPY", (".npy",)),
    "a zip archive": (b"PK\x03\x04", (".zip", ".npz", ".xlsx", ".xlsm")),
}
# By the names of `mne.what`: each kind of FIF in words, and a pattern for the uses that it is right for.
_FIF_CONTENTS = {
    "raw": ("a continuous recording", "recording|helmet|FIF"),
    "evoked": ("an average", "recording|helmet|FIF"),
    "epochs": ("epochs", "helmet|FIF"),
    "ica": ("an ICA solution", "helmet"),
    "cov": ("a covariance", "covariance"),
    "forward": ("a forward solution", "forward"),
    "inverse": ("an inverse operator", "source space"),
    "src": ("a source space", "source space"),
    "bem solution": ("a BEM", "BEM"),
    "bem surfaces": ("a BEM's surfaces", "BEM"),
    "events": ("events", "FIF|transform"),
}
# A parser raises these when it runs into data that it does not expect. Their messages are about its own code.
_UNEXPECTED_DATA = (AttributeError, AssertionError, EOFError, IndexError, TypeError, struct.error, zlib.error)


def diagnose(path: Path, what: str, error: Exception) -> str:
    """The cause and the remedy, for a file on which a reader of `what` has raised `error`."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror.lower()}. Check its permissions, and the disk."
    if isinstance(error, MemoryError):
        return "it does not fit into memory. Close other programs, or use a smaller file."
    with path.open("rb") as file:
        start = file.read(200)
    if told := _by_its_start(path, start) or _by_its_fif_content(path, what):
        return told
    if isinstance(error, _UNEXPECTED_DATA):
        return f"it is damaged or cut short. {_WHOLE}"
    cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split()) or type(error).__name__
    return f"{cause[:300].rstrip('.')}. {_WHOLE}"


def _by_its_start(path: Path, start: bytes) -> str | None:
    if not start:
        return f"it is empty. {_WHOLE}"
    if start.startswith((b"version https://git-lfs", b"/annex/objects/")):
        return "it is only a pointer to the file. Fetch the content with `git lfs pull` or `datalad get`."
    if re.match(rb"\s*<(!doctype html|html)", start, re.IGNORECASE):
        return "it is a web page, as a failed download leaves. Download it again."
    ending = path.suffix.lower()
    found = next((name for name, (magic, _) in _FORMATS.items() if start.startswith(magic)), None)
    if found and ending not in _FORMATS[found][1]:
        remedy = "Unpack it" if found in ("compressed by gzip", "a zip archive") else f"Name it {_FORMATS[found][1][0]}"
        return f"it is {found}, whatever its name says. {remedy}, or check the path."
    if not found and ending in (".fif", ".xdf", ".npy", ".gz"):
        return f"its content is not that of a {ending} file. {_WHOLE}"
    return None


def _by_its_fif_content(path: Path, what: str) -> str | None:
    if not path.name.lower().endswith((".fif", ".fif.gz")):
        return None
    import mne  # it loads slowly

    with mne.use_log_level("error"):
        kind = mne.what(path)
    if kind == "epochs" and "recording" in what:
        return (
            "it holds epochs. Give the recording that they were cut from, or their average; or use opmlive in Python."
        )
    if kind in _FIF_CONTENTS and not re.search(_FIF_CONTENTS[kind][1], what):
        return f"it holds {_FIF_CONTENTS[kind][0]}. Check that it is the right file."
    if kind not in ("raw", "evoked") and "recording" in what:
        return f"it holds no samples, or is cut short before them. {_WHOLE}"
    return None

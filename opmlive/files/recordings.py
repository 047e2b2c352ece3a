"""Opens a recording in any format."""

from collections.abc import Callable
from pathlib import Path

from opmlive.core.errors import OpmliveError, reading
from opmlive.files import cerca, fieldtrip, fil, lvm, xdf
from opmlive.files.reader import Recording, implausible_values

__all__ = ["Recording", "implausible_values", "is_recording", "open_recording"]

_READERS: dict[str, Callable[[Path], Recording]] = {
    ".bin": fil.FilRecording,
    ".cmeg": cerca.CercaRecording,
    ".lvm": lvm.LvmRecording,
    ".xdf": xdf.XdfRecording,
    ".xdfz": xdf.XdfRecording,
}


def is_recording(path: Path) -> bool:
    """By its suffix. A .mat is more often a helmet than an average, and does not count."""
    return path.suffix.lower() in (".fif", ".gz", *_READERS)


def open_recording(path: Path, condition: str | None = None) -> Recording:
    """Open a recording by its suffix. `condition` picks one of several averages in a file."""
    with reading(path, "a recording"):
        recording = _open(path, condition)
        if not recording.samples:
            raise OpmliveError(f"{path} holds no whole sample. Check that it was copied completely.")
    return recording


def _open(path: Path, condition: str | None) -> Recording:
    suffix = ".xdfz" if path.name.lower().endswith(".xdf.gz") else path.suffix.lower()
    if suffix in _READERS:
        return _READERS[suffix](path)
    if suffix == ".mat":
        return fieldtrip.FieldTripRecording(path, condition)
    if suffix in (".fif", ".gz"):
        from opmlive.files import fif  # MNE is slow to import

        return fif.open_fif(path, condition)
    raise OpmliveError(
        f"{path}: recordings end in .fif, .bin (UCL), .cMEG, .lvm, .xdf, .xdfz or .mat (FieldTrip). Name one of those."
    )

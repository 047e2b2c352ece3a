"""Helmet-to-head transforms from FIF, text and NumPy files."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from opmlive.core.arrays import Floats, transform
from opmlive.core.errors import OpmliveError, reading
from opmlive.files.text import length_unit, number, read_rows, read_text
from opmlive.files.workbook import is_workbook
from opmlive.geometry.frames import in_words, off_head
from opmlive.geometry.helmet import METRES

WHAT = "a helmet-to-head transform (4 x 4)"
_LAST_ROW = [0, 0, 0, 1]
_FITS, _ASTRAY = 0.15, 0.45  # values of `off_head`


def is_fif(path: Path) -> bool:
    return path.name.lower().endswith((".fif", ".fif.gz"))


def read_transform(path: Path, slots: Floats | None, onward: Floats | None = None) -> tuple[Floats, str]:
    """A rigid transform (4 x 4, metres) out of the helmet's frame, and a note on how it was understood.

    It leads to the head's frame, or to one from which `onward` (4 x 4) does. The helmet's `slots` (n, 3) tell the
    unit of the shift where the file does not.
    """
    remarks = []
    if is_fif(path):
        matrix, inverted = _from_fif(path)
        stated = None
        if inverted:
            remarks.append("The file leads from the head to the helmet, so it was inverted.")
    elif path.suffix.lower() == ".npy":
        matrix, stated = _from_npy(path), None
    else:
        matrix, stated = _from_text(path)
    if np.allclose(matrix[:, 3], _LAST_ROW, atol=1e-6) and not np.allclose(matrix[3], _LAST_ROW, atol=1e-6):
        matrix = matrix.T.copy()
        remarks.append("Its shift is in the last row, as MATLAB keeps it, so it was transposed.")
    _refuse_unless_rigid(path, matrix)

    def misfit(unit: str) -> float:
        if slots is None:
            return 0.0  # every unit is as good
        moved = transform(_in_metres(matrix, unit), slots)
        return off_head(moved if onward is None else transform(onward, moved))

    if is_fif(path) and np.abs(matrix[:3, 3]).max() <= 0.5:
        stated = "m"
    unit = stated or _likeliest_unit(matrix[:3, 3], misfit)
    if misfit(unit) > _ASTRAY:
        remarks.append("This leaves the head outside the helmet: check that it leads from the helmet to the head.")
    if not stated and unit == "mm" and misfit("cm") < _FITS:
        remarks.append("It could be in cm too: if so, save it as text with the line `# unit: cm`.")
    how = f"in {unit}" if stated else f"taken to be in {unit}"
    matrix = _in_metres(matrix, unit)
    return matrix, " ".join([f"{path.name}, {how}, is {in_words(matrix)}.", *remarks])


def _in_metres(matrix: Floats, unit: str) -> Floats:
    scaled = matrix.copy()
    scaled[:3, 3] *= METRES[unit]
    return scaled


def _likeliest_unit(shift: Floats, misfit: Callable[[str], float]) -> str:
    """Metres for a small shift and millimetres for a large one, unless only another puts the helmet on a head."""
    usual = "mm" if np.abs(shift).max() > 0.5 else "m"
    if usual == "mm" and misfit("cm") < min(_FITS, misfit("mm") / 1.25):
        return "cm"
    best = min(("m", "cm", "mm"), key=misfit)
    return best if misfit(usual) > _ASTRAY > misfit(best) else usual


def _from_fif(path: Path) -> tuple[Floats, bool]:
    """The matrix from device to head, and whether the file has it the other way round."""
    import mne
    from mne.io.constants import FIFF

    with reading(path, WHAT):
        found = mne.read_trans(path, return_all=True, verbose="error")
    by_frames = {(trans["from"], trans["to"]): np.array(trans["trans"], dtype=float) for trans in reversed(found)}
    device, head, unknown = FIFF.FIFFV_COORD_DEVICE, FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_UNKNOWN
    for frames in ((device, head), (unknown, head), (device, unknown), (unknown, unknown)):
        if frames in by_frames:
            return by_frames[frames], False
        if frames[::-1] in by_frames:
            _refuse_unless_rigid(path, by_frames[frames[::-1]])
            return np.linalg.inv(by_frames[frames[::-1]]), True
    raise OpmliveError(
        f"{path} leads from {found[0].from_str} to {found[0].to_str}, not from the helmet (MEG device) to the head. "
        "Give the recording's dev_head_t; a head-to-MRI transform goes in head.trans."
    )


def _from_npy(path: Path) -> Floats:
    with reading(path, WHAT):
        stored = np.load(path, mmap_mode="r")
        if stored.shape not in ((4, 4), (3, 4)):
            raise OpmliveError(f"{path} holds an array of shape {stored.shape}; it should be {WHAT}.")
        return _whole(np.array(stored, dtype=float))


def _from_text(path: Path) -> tuple[Floats, str | None]:
    """The matrix, and its unit if a line above or below it states one."""
    numbers, words = [], []
    for row in read_rows(path, WHAT):
        cells = [cell.strip("[],; ") for cell in row.cells]  # as NumPy and MATLAB print a matrix
        values = [number(cell) for cell in cells if cell]
        if values and None not in values:
            numbers.append(values)
        elif sum(value is not None for value in values) >= 3:
            raise OpmliveError(f"{path}, line {row.line}: a row of {WHAT} should be four numbers and nothing else.")
        else:
            words.append(" ".join(row.cells))
    if [len(values) for values in numbers] == [4] * 5 and numbers[0] in ([0, 1, 2, 3], [1, 2, 3, 4]):
        numbers.pop(0)  # the column numbers that pandas writes
    if [len(values) for values in numbers] not in ([4] * 4, [4] * 3):
        raise OpmliveError(f"{path} should be {WHAT}: four rows of four numbers. Correct it.")
    lines = words if is_workbook(path) else read_text(path, WHAT).splitlines()
    stated = {length_unit(line.strip(' \t,;"')) for line in lines if re.search(r"unit|\bin |[(\[]", line.lower())}
    stated.discard(None)
    return _whole(np.array(numbers, dtype=float)), stated.pop() if len(stated) == 1 else None


def _whole(matrix: Floats) -> Floats:
    return matrix if len(matrix) == 4 else np.vstack([matrix, _LAST_ROW])


def _refuse_unless_rigid(path: Path, matrix: Floats) -> None:
    rotation = matrix[:3, :3]
    if not np.isfinite(matrix).all():
        fault = "a number is missing"
    elif not np.allclose(matrix[3], _LAST_ROW, atol=1e-6):
        fault = "its last row is not 0 0 0 1"
    elif not np.allclose(rotation @ rotation.T, np.eye(3), atol=0.01):
        scales = ", ".join(f"{scale:.3g}" for scale in np.linalg.svd(rotation, compute_uv=False))
        fault = f"it scales or shears, by {scales}"
    elif np.linalg.det(rotation) < 0:
        fault = "it mirrors, which swaps left and right"
    else:
        return
    raise OpmliveError(f"{path} is not a rotation and a shift: {fault}. Give {WHAT} that does nothing else.")

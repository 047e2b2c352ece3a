"""Helmets from FIF, FieldTrip and tables."""

from pathlib import Path
from typing import Any

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError, reading
from opmlive.core.helmet import Helmet
from opmlive.files.fieldtrip import helmet_of, read_structures
from opmlive.files.helmet_table import read_table
from opmlive.files.recordings import is_recording, open_recording
from opmlive.files.transforms import is_fif
from opmlive.geometry.helmet import make_helmet, with_axes_first
from opmlive.geometry.info import helmet_from_info
from opmlive.geometry.template import template


def read_helmet(path: Path) -> Helmet:
    """The helmet in a FIF, a FieldTrip .mat, a recording or a table."""
    try:
        if is_fif(path):
            helmet = _read_fif(path)
        elif path.suffix.lower() == ".mat":
            helmet = _read_fieldtrip(path)
        elif is_recording(path):
            helmet = open_recording(path).info.helmet or make_helmet([], np.zeros((0, 3)), np.zeros((0, 3)))
        else:
            helmet = read_table(path).helmet()
    except OpmliveError as error:
        raise OpmliveError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    if not helmet:
        raise OpmliveError(
            f"{path} has no channel with a usable position and orientation. {''.join(f'{n} ' for n in helmet.notes)}"
            "Point helmet.file at the helmet's own geometry."
        )
    return with_axes_first(helmet)


def _read_fif(path: Path) -> Helmet:
    import mne

    with reading(path, "a FIF file with sensor positions"), mne.use_log_level("error"):
        try:
            return helmet_from_info(mne.io.read_info(path))
        except ValueError:  # a forward solution keeps its channels elsewhere
            return helmet_from_info(mne.read_forward_solution(path)["info"])


def _read_fieldtrip(path: Path) -> Helmet:
    with reading(path, "a FieldTrip sensor structure"):
        grad = _find_grad(read_structures(path, "Save the `grad` structure alone."))
        if grad is None:
            raise OpmliveError(f"{path} holds no FieldTrip sensor structure. Save one with label, chanpos, chanori.")
        return helmet_of(grad)


def _find_grad(node: Any) -> dict[str, Any] | None:
    if not isinstance(node, dict):
        return None
    if "label" in node and ("chanori" in node or "coilori" in node):
        return node
    return next(filter(None, map(_find_grad, node.values())), None)


def read_scalp(path: Path | None) -> Floats:
    """The points (n, 3), in metres, of the outermost surface in a FIF; without a path, of the template's scalp."""
    return template()["scalp"].astype(float) if path is None else np.asarray(_outermost(path)["rr"])


def scalp_frame(path: Path | None) -> str:
    """The frame of what `read_scalp` gives, "head" or "mri", as a helmet table's column `frame` states it."""
    if path is None:
        return "head"
    from mne.io.constants import FIFF

    return "head" if _outermost(path)["coord_frame"] == FIFF.FIFFV_COORD_HEAD else "mri"


def _outermost(path: Path) -> dict[str, Any]:
    import mne

    with reading(path, "a head surface, such as NAME-head.fif"):
        return max(mne.read_bem_surfaces(path, verbose="error"), key=lambda surface: np.ptp(surface["rr"]))

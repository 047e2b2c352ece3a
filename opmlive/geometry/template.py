"""The template head (fsaverage) and the built-in helmet that is fitted to it."""

from dataclasses import replace
from functools import cache
from importlib.resources import files

import numpy as np

from opmlive.core.helmet import FIELDLINE_COIL, Helmet
from opmlive.geometry.helmet import make_helmet


@cache
def template() -> dict[str, np.ndarray]:
    """The arrays that scripts/make_template.py stored: in the head's frame and in metres, but for the atlas."""
    with (files("opmlive.geometry") / "data" / "fsaverage.npz").open("rb") as file:
        return dict(np.load(file))


def builtin_helmet(axes: int = 1) -> Helmet:
    """144 slots, L101 to R607. Row 1 runs beside the midline; places count from the forehead back."""
    data = template()
    helmet = make_helmet(
        data["slots"].tolist(),
        data["slot_positions"],
        data["slot_normals"],
        coils=FIELDLINE_COIL,
        to_head=np.eye(4),
    )
    helmet = replace(helmet, placed_by="assumed")
    return helmet if axes == 1 else helmet.with_axes("zyx"[:axes])

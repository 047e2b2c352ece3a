"""A head in a helmet: its sources, and the field that each one gives at every channel."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.core.errors import OpmliveError
from opmlive.core.helmet import Helmet
from opmlive.geometry.cache import cached
from opmlive.geometry.template import template

ASK_FRONT = (
    "The helmet's front cannot be told from its shape. Say where the face looks in the helmet's own frame, "
    'for example front = "+y" under [helmet], or give a helmet-to-head transform.'
)


@dataclass(frozen=True)
class Anatomy:
    """Where the head comes from: a forward solution, a BEM with its source space, or else the template."""

    forward: Path | None = None
    bem: Path | None = None
    source_space: Path | None = None
    trans: Path | None = None
    front: tuple[float, ...] | None = None  # in the helmet's frame; they guide the fit
    up: tuple[float, ...] | None = None
    scale: float | None = None  # of the template; fitted when None


@dataclass(frozen=True, eq=False)
class Head:
    """One column per fixed dipole, in head coordinates. A point of a volume grid has three."""

    gain: Floats  # (helmet channels, dipoles), T per A·m
    positions: Floats
    normals: Floats
    hemis: Ints  # 0 left, 1 right, -1 not on a surface
    vertices: Ints
    to_head: Floats  # 4 x 4, from the helmet
    head_to_mri: Floats  # 4 x 4; it undoes the template's scale too
    scale: float
    fsaverage: bool  # whether the template's atlas applies
    front_known: bool
    notes: list[str] = field(default_factory=list)


def load_head(helmet: Helmet, anatomy: Anatomy) -> Head:
    """Place the head and compute its lead field, or fetch both from the cache."""
    for name, path in vars(anatomy).items():
        if isinstance(path, Path) and not path.is_file():
            raise OpmliveError(f"head.{name}: there is no file {path}. Paths are relative to the session file.")

    def compute() -> dict[str, np.ndarray]:
        from opmlive.geometry.leadfield import compute_head  # MNE and SciPy load slowly

        return {name: np.asarray(value) for name, value in vars(compute_head(helmet, anatomy)).items()}

    inputs = [helmet.names, helmet.positions, helmet.frames, helmet.coils, helmet.to_head]
    stored = cached("head", [*inputs, *vars(anatomy).values(), template()["positions"]], compute)
    plain = {name: stored.pop(name).tolist() for name in ("scale", "fsaverage", "front_known", "notes")}
    return Head(**{**stored, **plain})

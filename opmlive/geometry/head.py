"""A head in a helmet: its sources, and the field that each one gives at every channel."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np

from opmlive.core.arrays import Floats, Ints

ASK_FRONT = (
    "The helmet's front cannot be told from its shape. Say where the face looks in the helmet's own frame, "
    'for example front = "+y" under [helmet], or give landmarks or a helmet-to-head transform.'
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

    @property
    def files(self) -> dict[str, Path | None]:
        """By their keys under [head]."""
        return {"forward": self.forward, "bem": self.bem, "source_space": self.source_space, "trans": self.trans}


@dataclass(frozen=True, eq=False)
class Head:
    """One column per fixed dipole, in the head's frame, in metres. A point of a volume grid has three."""

    gain: Floats  # (helmet channels, dipoles), T per A·m
    positions: Floats  # (dipoles, 3)
    normals: Floats  # (dipoles, 3), of length one
    hemis: Ints  # (dipoles,): 0 left, 1 right, -1 not on a surface
    vertices: Ints  # (dipoles,): their numbers in the hemisphere's mesh
    to_head: Floats  # 4 x 4, from the helmet
    head_to_mri: Floats  # 4 x 4; it undoes the template's scale too
    scale: float  # of the template: the mean over three axes
    fsaverage: bool  # whether the template's atlas and scalp apply
    front_known: bool
    notes: list[str] = field(default_factory=list)
    scalp: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # (points, 3), where a BEM has one
    subject: str = ""  # FreeSurfer's, where the source space of a participant's own head names one

    def as_arrays(self) -> dict[str, np.ndarray]:
        """For the cache, which stores nothing else."""
        return {
            "gain": self.gain,
            "positions": self.positions,
            "normals": self.normals,
            "hemis": self.hemis,
            "vertices": self.vertices,
            "to_head": self.to_head,
            "head_to_mri": self.head_to_mri,
            "scale": np.array(self.scale),
            "fsaverage": np.array(self.fsaverage),
            "front_known": np.array(self.front_known),
            "notes": np.array(self.notes, dtype=str),
            "scalp": self.scalp,
            "subject": np.array(self.subject),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Self:
        return cls(
            gain=arrays["gain"],
            positions=arrays["positions"],
            normals=arrays["normals"],
            hemis=arrays["hemis"],
            vertices=arrays["vertices"],
            to_head=arrays["to_head"],
            head_to_mri=arrays["head_to_mri"],
            scale=float(arrays["scale"]),
            fsaverage=bool(arrays["fsaverage"]),
            front_known=bool(arrays["front_known"]),
            notes=arrays["notes"].tolist(),
            scalp=arrays["scalp"],
            subject=str(arrays.get("subject", "")),
        )

"""What stays fixed during a visit: the helmet, the head in it, and the regions."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from opmlive.core.arrays import Bools, Floats
from opmlive.core.errors import OpmliveError
from opmlive.core.helmet import Helmet
from opmlive.geometry import regions
from opmlive.geometry.cache import cached
from opmlive.geometry.head import ASK_FRONT, Anatomy, Head
from opmlive.geometry.info import interference_basis
from opmlive.geometry.regions import Ball, Part, Regions, Vertices
from opmlive.geometry.template import template

DEFAULT_REGIONS = {"left_motor": ["precentral-lh"], "right_motor": ["precentral-rh"]}
FIXED_FORWARD = (
    "A forward solution holds for the places that it was computed for, so scans, depths and head coils cannot change "
    "it. Give bem, source_space and trans under [head] instead."
)


class Geometry:
    """Whatever is slow to compute is computed on first use.

    `anatomy` says where the head comes from, or is the head itself. `rois` has the parts of each region; None
    stands for the two motor regions. `atlas` is the participant's lh.*.annot. `design` is the geometry
    as the session's files describe it, if this one has since been adjusted to what a source or a scan tells.
    """

    def __init__(
        self,
        helmet: Helmet,
        anatomy: Anatomy | Head,
        rois: Mapping[str, Sequence[Part]] | None = None,
        atlas: Path | None = None,
        design: "Geometry | None" = None,
    ) -> None:
        self.helmet, self.anatomy = helmet, anatomy
        self.rois, self.atlas, self.design = rois, atlas, design or self
        self.made_from: object = None  # what it was adjusted to, to tell whether that has changed

    @property
    def is_adjustable(self) -> bool:
        """Whether the lead field can be computed for other places, as a forward solution's cannot."""
        return isinstance(self.anatomy, Anatomy) and self.anatomy.forward is None

    @cached_property
    def head(self) -> Head:
        return self.anatomy if isinstance(self.anatomy, Head) else load_head(self.helmet, self.anatomy)

    @cached_property
    def placed_helmet(self) -> Helmet:
        """The helmet as outputs have it: with the transform to the head, where that is known or could be fitted."""
        helmet = replace(self.helmet, coil_lines=()) if self.helmet.coil_lines else self.helmet
        if helmet.to_head is not None or not self.head.front_known:
            return helmet
        # A forward solution that was computed without a coregistration has the identity.
        is_assumed = self.is_adjustable or np.allclose(self.head.to_head, np.eye(4), atol=1e-6)
        return replace(helmet, to_head=self.head.to_head, placed_by="assumed" if is_assumed else "transform")

    @cached_property
    def basis(self) -> Floats:
        """The fields of distant sources, (helmet channels, 15)."""
        return interference_basis(self.helmet)

    @cached_property
    def labels(self) -> dict[str, Bools]:
        """Each atlas label's dipoles."""
        return regions.atlas(self.head, self.atlas)

    @cached_property
    def regions(self) -> Regions:
        wanted = self.rois
        if wanted is None:
            wanted = DEFAULT_REGIONS if self.head.front_known and "precentral-lh" in self.labels else {}
        elif wanted and not self.head.front_known:
            raise OpmliveError(f"helmet.front: {ASK_FRONT}")
        members = {
            name: np.any([self._dipoles(part, f"rois.{name}") for part in parts], axis=0)
            for name, parts in wanted.items()
        }
        return regions.make_regions(self.head, members)

    def _dipoles(self, part: Part, where: str) -> Bools:
        if isinstance(part, Ball):
            return regions.ball(self.head, np.array(part.centre), part.radius, part.frame, where)
        if isinstance(part, Vertices):
            return regions.on_vertices(self.head, part)
        if isinstance(part, Path):
            return regions.label_file(self.head, part)
        return regions.atlas_label(self.labels, part, where)

    @property
    def notes(self) -> list[str]:
        """What the user should know about how the geometry was understood."""
        notes = [*self.helmet.notes, *self.head.notes]
        if not self.head.front_known:
            notes.append(ASK_FRONT)
        if self.helmet.digitisation:
            from opmlive.geometry.seating import Seating  # SciPy loads slowly

            notes += Seating(self.helmet, self.head).warnings
        return notes


def load_head(helmet: Helmet, anatomy: Anatomy) -> Head:
    """Place the head and compute its lead field, or fetch both from the cache."""
    for name, path in anatomy.files.items():
        if path and not path.is_file():
            raise OpmliveError(f"head.{name}: there is no file {path}. Paths are relative to the session file.")

    def compute() -> dict[str, np.ndarray]:
        from opmlive.geometry.leadfield import compute_head  # MNE and SciPy load slowly

        return compute_head(helmet, anatomy).as_arrays()

    inputs: list[object] = [helmet.names, helmet.positions, helmet.frames, helmet.coils, helmet.to_head]
    inputs += [*anatomy.files.values(), anatomy.front, anatomy.up, anatomy.scale, template()["positions"]]
    if helmet.digitisation:
        inputs += [helmet.digitisation.landmarks, helmet.digitisation.shape]
    if helmet.in_mri_frame:
        inputs.append("mri")
    inputs.append([field.name for field in fields(Head)])  # what the entry holds
    kind = "own-head" if any(anatomy.files.values()) else "head"
    return Head.from_arrays(cached(kind, inputs, compute))

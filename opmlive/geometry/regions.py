"""Regions of interest: which dipoles each holds, and how they add up to one signed current."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints, transform
from opmlive.core.errors import OpmliveError, reading, suggest
from opmlive.core.events import log
from opmlive.geometry.head import Head
from opmlive.geometry.template import template

_OTHER_SUBJECT = 0.01  # m: more than the white and the pial surface of one subject are apart


@dataclass(frozen=True)
class Ball:
    centre: tuple[float, float, float]  # m
    radius: float
    frame: str = "head"  # or "mri"


@dataclass(frozen=True, eq=False)
class Vertices:
    """A FreeSurfer label's vertices."""

    hemi: str  # "lh" or "rh"
    numbers: Ints
    subject: str | None = None
    positions: Floats | None = None  # (vertices, 3), m, in the subject's MRI frame
    name: str = ""

    @classmethod
    def of_label(cls, label: Any) -> "Vertices":
        """From an `mne.Label`. Its values are not weights here."""
        if len(np.unique(label.values)) > 1:
            log.warning(f"The values of label {label.name!r} are ignored: all of its vertices count alike.")
        return cls(label.hemi, label.vertices, label.subject, label.pos if label.pos.any() else None, label.name or "")


Part = str | Path | Ball | Vertices  # of a region; text names an atlas label, and a path a .label file


@dataclass(frozen=True, eq=False)
class Regions:
    """A region's current is its net dipole moment along its main direction: `weights @ moments`."""

    names: tuple[str, ...]
    members: Bools  # (regions, dipoles)
    weights: Floats  # (regions, dipoles): the cosine between each member and the main direction

    def __len__(self) -> int:
        return len(self.names)

    @property
    def dipoles(self) -> Bools:
        """The dipoles of all regions together; the whole brain if there are no regions."""
        return np.asarray(self.members.any(axis=0) | (not self.names))


def make_regions(head: Head, members: dict[str, Bools]) -> Regions:
    weights = np.zeros((len(members), len(head.positions)))
    for row, (name, mask) in enumerate(members.items()):
        if not mask.any():
            raise OpmliveError(f"rois.{name} holds none of the head's sources. Check it, or make it larger.")
        normals = head.normals[mask]
        spread, directions = np.linalg.eigh(normals.T @ normals)
        if spread[0] > 0.999 * spread[2]:  # a volume grid has no normals: take what the helmet sees best
            seen = head.gain[:, mask] @ normals
            directions = np.linalg.eigh(seen.T @ seen)[1]
        main = directions[:, 2]
        weights[row, mask] = normals @ (main * np.sign(main[np.abs(main).argmax()]))
    masks = np.array(list(members.values()), dtype=bool).reshape(weights.shape)
    return Regions(tuple(members), masks, weights)


def ball(head: Head, centre: Floats, radius: float, frame: str, where: str) -> Bools:
    """The dipoles within `radius` of `centre` (3,), in metres, in the "head" or the "mri" frame."""
    points = head.positions if frame == "head" else transform(head.head_to_mri, head.positions)
    distances = np.linalg.norm(points - centre, axis=1)
    if distances.min() > radius:
        raise OpmliveError(
            f"{where}: the nearest source is {distances.min():.3f} m from the centre, beyond the radius. "
            f"Check the centre (metres, {frame} frame) or enlarge the radius."
        )
    return distances <= radius


def label_file(head: Head, path: Path) -> Bools:
    import mne

    with reading(path, "a FreeSurfer label named like lh.NAME.label or NAME-lh.label"):
        label = mne.read_label(path, verbose="error")
    return on_vertices(head, Vertices.of_label(label))


def on_vertices(head: Head, vertices: Vertices) -> Bools:
    """Vertex numbers mean other places in each subject, so a label must be on the head's own."""
    subject, name = "fsaverage" if head.fsaverage else head.subject, f"Label {vertices.name!r}"
    if subject and vertices.subject and vertices.subject != subject:
        raise OpmliveError(
            f"{name} is on subject {vertices.subject!r}, and the head on {subject!r}. Morph it with "
            f"label.morph(subject_to={subject!r}), or give that subject's forward solution. If the two have the same "
            "mesh, as a scaled copy has, set label.subject = None."
        )
    mask = (head.hemis == ("lh", "rh").index(vertices.hemi)) & np.isin(head.vertices, vertices.numbers)
    if vertices.positions is not None and mask.any() and not (subject and vertices.subject):
        order = np.argsort(vertices.numbers)
        stated = vertices.positions[order[np.searchsorted(vertices.numbers, head.vertices[mask], sorter=order)]]
        distance = np.median(np.linalg.norm(transform(head.head_to_mri, head.positions[mask]) - stated, axis=1))
        if distance > _OTHER_SUBJECT:
            log.warning(
                f"{name} has its vertices {distance * 1e3:.0f} mm from where the head has them. "
                f"Check that it is on {subject or 'the subject of the head'}, and morph it if it is not."
            )
    return np.asarray(mask)


def atlas(head: Head, annotation: Path | None) -> dict[str, Bools]:
    """Labels by MNE's names, such as precentral-lh: from the user's lh.*.annot pair, else the template's."""
    if annotation is None and not head.fsaverage:
        return {}
    labels: dict[str, Bools] = {}
    for side, hemi in enumerate(("lh", "rh")):
        if annotation:
            codes, names = _read_annotation(annotation.with_name(hemi + annotation.name[2:]), hemi)
        else:
            codes, names = template()["labels"][side], template()["label_names"].tolist()
        here = head.hemis == side
        vertices = head.vertices[here]
        beyond = vertices >= len(codes)
        if beyond.any():
            if not (head.fsaverage and len(codes) == len(template()["labels"][side])):
                raise OpmliveError(
                    f"head.atlas: the annotation has {len(codes)} vertices in {hemi}, but the head's sources go up to "
                    f"vertex {vertices.max()}. Give the atlas of the subject that the source space was made for."
                )
            vertices[beyond] = _nearest_atlas_vertices(transform(head.head_to_mri, head.positions[here][beyond]), side)
        found = np.full(len(here), -1)
        found[here] = codes[vertices]
        labels |= {names[code]: found == code for code in np.unique(found) if code >= 0 and names[code]}
    return labels


def _read_annotation(path: Path, hemi: str) -> tuple[Ints, list[str]]:
    """Each vertex's index into the names, or -1, and the names."""
    from nibabel.freesurfer import read_annot

    with reading(path, "a FreeSurfer annotation (head.atlas)"):
        codes, _, names = read_annot(path)
    return codes, [f"{name.decode()}-{hemi}" for name in names]


def _nearest_atlas_vertices(positions: Floats, side: int) -> Ints:
    """The template's atlas covers the first 10,242 of fsaverage's vertices. `positions` (n, 3) are in its MRI frame."""
    from scipy.spatial import KDTree

    return np.asarray(KDTree(template()["label_positions"][side] * 1e-4).query(positions)[1])


def atlas_label(labels: dict[str, Bools], name: str, where: str) -> Bools:
    for label, mask in labels.items():
        if label.lower() == name.strip().lower():
            return mask
    if not labels:
        raise OpmliveError(
            f"{where}: this head has no atlas in which to find {name!r}. Set head.atlas to the participant's "
            "lh.aparc.annot, or give a .label file, or a centre and a radius."
        )
    raise OpmliveError(f"{where}: the atlas has no label {name!r}. {suggest(name, labels)}")

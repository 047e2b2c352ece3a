"""Lead fields from the template, a user's BEM or a user's forward solution, computed by MNE."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from rich.console import Console
from rich.progress import track

from opmlive.core.arrays import Floats, Ints, transform, unit
from opmlive.core.errors import OpmliveError, reading
from opmlive.core.helmet import POINT_COIL, Helmet
from opmlive.geometry.coregistration import fit_template, mean_scale
from opmlive.geometry.fit import Surface, fit_head, guess_rotation, largest_scale
from opmlive.geometry.forward import dipoles_of, gain_along, head_from_forward, refuse_inside
from opmlive.geometry.head import Anatomy, Head
from opmlive.geometry.info import info_from_helmet
from opmlive.geometry.template import template

_STANDOFF = 0.0065  # scalp to the centre of a vapour cell, m
_SKULL_AND_SCALP = 0.011  # m from the inner skull to the skin, for a head that has no scalp
_BATCH = 1200  # sources per step of the progress bar
_FITTED = "No helmet-to-head transform: the head was placed by fitting, so advice and currents are approximate."


@dataclass(frozen=True, eq=False)
class _Pose:
    """Where the head is in the helmet."""

    to_head: Floats  # 4 x 4, from the helmet
    scale: float = 1.0
    front_known: bool = True
    notes: list[str] = field(default_factory=list)


def compute_head(helmet: Helmet, anatomy: Anatomy) -> Head:
    with mne.use_log_level("error"):
        if anatomy.forward:
            with reading(anatomy.forward, "a forward solution (head.forward)"):
                forward = mne.read_forward_solution(anatomy.forward)
            return head_from_forward(helmet, forward, f"head.forward: {anatomy.forward.name}")
        return _from_bem(helmet, anatomy) if anatomy.bem else _from_template(helmet, anatomy)


def _place(helmet: Helmet, anatomy: Anatomy, surface: Surface, gap: float, scalable: bool) -> _Pose:
    """The pose that was measured, or else one that leaves the slots about `gap` metres outside the surface."""
    if helmet.to_head is not None:
        return _Pose(helmet.to_head)
    front = None if anatomy.front is None else np.array(anatomy.front)
    up = None if anatomy.up is None else np.array(anatomy.up)
    if helmet.in_mri_frame and front is None and up is None:
        _, front, up = np.eye(3)
    rotation, front_known = guess_rotation(helmet.slot_positions, front, up)
    to_head, scale = fit_head(helmet.slot_positions, rotation, surface, gap, scalable)
    return _Pose(to_head, scale, front_known, [_FITTED])


def _place_template(helmet: Helmet, anatomy: Anatomy) -> tuple[_Pose, Floats]:
    """The pose, and the affine map (4 x 4) that takes the template into the participant's head frame."""
    if helmet.digitisation and helmet.to_head is not None and anatomy.scale is None:
        placement = fit_template(helmet.digitisation, transform(helmet.to_head, helmet.slot_positions))
        return _Pose(helmet.to_head, mean_scale(placement)), placement
    stated = anatomy.scale or 1.0
    scalp = Surface(template()["scalp"] * stated)
    pose = _place(helmet, anatomy, scalp, _STANDOFF, scalable=anatomy.scale is None)
    scale = stated * largest_scale(transform(pose.to_head, helmet.positions), scalp, pose.scale)
    notes = [f"The template head is scaled to {scale:.0%} to sit inside the sensors."] if scale < 0.995 else []
    return replace(pose, scale=scale, notes=pose.notes + notes), np.diag([scale, scale, scale, 1.0])


def _from_template(helmet: Helmet, anatomy: Anatomy) -> Head:
    data = template()
    pose, placement = _place_template(helmet, anatomy)
    skull, triangles = transform(placement, data["skull"]), data["skull_triangles"]
    refuse_inside(helmet, pose.to_head, Surface(skull))
    surface = {
        "id": FIFF.FIFFV_BEM_SURF_ID_BRAIN,
        "coord_frame": FIFF.FIFFV_COORD_MRI,
        "sigma": 0.3,
        "rr": skull,
        "tris": triangles,
        "np": len(skull),
        "ntri": len(triangles),
    }
    positions = transform(placement, data["positions"])
    normals = unit(data["normals"] @ np.linalg.inv(placement[:3, :3]))  # normals move by the inverse transpose
    gain, kept = _solve(helmet, pose.to_head, positions, normals, mne.make_bem_solution([surface]), np.eye(4))
    return Head(
        gain=gain,
        positions=positions[kept],
        normals=normals[kept],
        hemis=data["hemis"][kept],
        vertices=data["vertices"][kept],
        to_head=pose.to_head,
        head_to_mri=data["head_to_mri"] @ np.linalg.inv(placement),
        scale=pose.scale,
        fsaverage=True,
        front_known=pose.front_known,
        notes=pose.notes,
    )


def _from_bem(helmet: Helmet, anatomy: Anatomy) -> Head:
    assert anatomy.bem and anatomy.source_space and anatomy.trans
    to_mri = _read_head_to_mri(anatomy.trans)
    from_mri = np.linalg.inv(to_mri)
    with reading(anatomy.source_space, "a source space (head.source_space)"):
        spaces = mne.read_source_spaces(anatomy.source_space)
    with reading(anatomy.bem, "a BEM (head.bem)"):
        try:
            bem = mne.read_bem_solution(anatomy.bem)
        except RuntimeError:  # the file holds surfaces only
            bem = mne.make_bem_solution(mne.read_bem_surfaces(anatomy.bem))
    skull = Surface(transform(from_mri, bem["surfs"][-1]["rr"]))
    if helmet.in_mri_frame and helmet.to_head is None:
        pose = _Pose(from_mri)
    else:
        pose = _place(helmet, anatomy, skull, _STANDOFF + _SKULL_AND_SCALP, scalable=False)
    refuse_inside(helmet, pose.to_head, skull)

    positions, normals, hemis, vertices = dipoles_of(spaces)
    if spaces[0]["coord_frame"] == FIFF.FIFFV_COORD_HEAD:
        positions, normals = transform(to_mri, positions), normals @ to_mri[:3, :3].T
    gain, kept = _solve(helmet, pose.to_head, positions, normals, bem, to_mri)
    scalp = bem["surfs"][0]["rr"] if len(bem["surfs"]) == 3 else np.zeros((0, 3))
    return Head(
        gain=gain,
        positions=transform(from_mri, positions[kept]),
        normals=normals[kept] @ from_mri[:3, :3].T,
        hemis=hemis[kept],
        vertices=vertices[kept],
        to_head=pose.to_head,
        head_to_mri=to_mri,
        scale=1.0,
        fsaverage=spaces[0].get("subject_his_id") == "fsaverage",
        subject=spaces[0].get("subject_his_id") or "",
        front_known=pose.front_known,
        notes=pose.notes,
        scalp=transform(from_mri, scalp),
    )


def _read_head_to_mri(path: Path) -> Floats:
    with reading(path, "a head-to-MRI transform (head.trans)"):
        transforms = mne.read_trans(path, return_all=True)
    for trans in transforms:
        if (trans["from"], trans["to"]) == (FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_MRI):
            return np.asarray(trans["trans"])
        if (trans["from"], trans["to"]) == (FIFF.FIFFV_COORD_MRI, FIFF.FIFFV_COORD_HEAD):
            return np.linalg.inv(trans["trans"])
    raise OpmliveError(
        f"head.trans: {path.name} leads from {transforms[0].from_str} to {transforms[0].to_str}, not between head "
        "and MRI. Give the -trans.fif of MNE's coregistration; a helmet-to-head transform goes in helmet.transform."
    )


def _solve(
    helmet: Helmet, to_head: Floats, positions: Floats, normals: Floats, bem: Any, to_mri: Floats
) -> tuple[Floats, Ints]:
    """The gain (channels, kept), T per A·m, of dipoles given in the BEM's frame, and those kept for lying inside it."""
    # A vapour cell is a millimetre or two wide: as a point it costs 1/24 of MNE's integration.
    cells = np.isin(helmet.coils, (8001, 8002, 8101, 8201))
    info = info_from_helmet(replace(helmet, coils=np.where(cells, POINT_COIL, helmet.coils)), to_head)
    trans = mne.Transform("head", "mri", to_mri)
    gains, kept = [], []
    batches = np.array_split(np.arange(len(positions)), -(-len(positions) // _BATCH))
    for batch in track(batches, "Computing the lead field", console=Console(stderr=True)):
        space = mne.setup_volume_source_space(pos={"rr": positions[batch], "nn": normals[batch]})
        try:
            forward = mne.make_forward_solution(info, trans, space, bem, eeg=False)
        except RuntimeError as error:  # sensors inside the scalp, or an unknown coil
            raise OpmliveError(
                f"The lead field cannot be computed: {error} Check that helmet, transform and head belong together."
            ) from error
        used = batch[forward["src"][0]["vertno"]]
        gains.append(gain_along(forward["sol"]["data"], np.arange(len(used)), normals[used] @ to_mri[:3, :3]))
        kept.append(used)
    return np.hstack(gains).astype("f4"), np.concatenate(kept)

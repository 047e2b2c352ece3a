"""Lead fields from the template, a user's BEM or a user's forward solution, computed by MNE."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from rich.console import Console
from rich.progress import track

from opmlive.core.arrays import Floats, Ints, transform
from opmlive.core.errors import OpmliveError, listing, reading
from opmlive.core.helmet import POINT_COIL, Helmet
from opmlive.core.names import key, split_axis
from opmlive.geometry.fit import Surface, fit_head, guess_rotation, largest_scale
from opmlive.geometry.head import Anatomy, Head
from opmlive.geometry.info import info_from_helmet
from opmlive.geometry.template import template

_STANDOFF = 0.0065  # scalp to the centre of a vapour cell, m
_SKULL_AND_SCALP = 0.011
_BATCH = 1200  # sources per step of the progress bar
_FITTED = "No helmet-to-head transform: the head was placed by fitting, so advice and currents are approximate."


def compute_head(helmet: Helmet, anatomy: Anatomy) -> Head:
    with mne.use_log_level("error"):
        if anatomy.forward:
            return _from_forward(helmet, anatomy.forward)
        return _from_bem(helmet, anatomy) if anatomy.bem else _from_template(helmet, anatomy)


def _place(
    helmet: Helmet, anatomy: Anatomy, surface: Surface, gap: float, scalable: bool
) -> tuple[Floats, float, bool, list[str]]:
    """Helmet-to-head transform, head scale, whether the front is known, and notes."""
    if helmet.to_head is not None:
        return helmet.to_head, 1.0, True, []
    front, up = (None if x is None else np.array(x) for x in (anatomy.front, anatomy.up))
    rotation, front_known = guess_rotation(helmet.slot_positions, front, up)
    return *fit_head(helmet.slot_positions, rotation, surface, gap, scalable), front_known, [_FITTED]


def _from_template(helmet: Helmet, anatomy: Anatomy) -> Head:
    data = template()
    scalp = Surface(data["scalp"] * (anatomy.scale or 1.0))
    to_head, scale, front_known, notes = _place(helmet, anatomy, scalp, _STANDOFF, anatomy.scale is None)
    scale = largest_scale(transform(to_head, helmet.positions), scalp, scale) * (anatomy.scale or 1.0)
    if scale < 0.995:
        notes.append(f"The template head is scaled to {scale:.0%} to sit inside the sensors.")
    skull, triangles = data["skull"] * scale, data["skull_triangles"]
    surface = {
        "id": FIFF.FIFFV_BEM_SURF_ID_BRAIN,
        "coord_frame": FIFF.FIFFV_COORD_MRI,
        "sigma": 0.3,
        "rr": skull.astype(float),
        "tris": triangles,
        "np": len(skull),
        "ntri": len(triangles),
    }
    positions, normals = data["positions"].astype(float) * scale, data["normals"].astype(float)
    gain, kept = _solve(helmet, to_head, positions, normals, mne.make_bem_solution([surface]), np.eye(4))
    sources = positions[kept], normals[kept], data["hemis"][kept], data["vertices"][kept]
    head_to_mri = data["head_to_mri"] @ np.diag([1 / scale] * 3 + [1])
    return Head(gain, *sources, to_head, head_to_mri, scale, True, front_known, notes)


def _from_bem(helmet: Helmet, anatomy: Anatomy) -> Head:
    assert anatomy.bem and anatomy.source_space and anatomy.trans
    with reading(anatomy.trans, "a head-to-MRI transform (head.trans)"):
        trans = mne.read_trans(anatomy.trans)
        to_mri = trans["trans"] if trans["from"] == FIFF.FIFFV_COORD_HEAD else np.linalg.inv(trans["trans"])
    with reading(anatomy.source_space, "a source space (head.source_space)"):
        spaces = mne.read_source_spaces(anatomy.source_space)
    with reading(anatomy.bem, "a BEM (head.bem)"):
        try:
            bem = mne.read_bem_solution(anatomy.bem)
        except RuntimeError:  # the file holds surfaces only
            bem = mne.make_bem_solution(mne.read_bem_surfaces(anatomy.bem))
    from_mri = np.linalg.inv(to_mri)
    skull = Surface(transform(from_mri, bem["surfs"][-1]["rr"]))
    to_head, _, front_known, notes = _place(helmet, anatomy, skull, _STANDOFF + _SKULL_AND_SCALP, False)
    _refuse_inside(helmet, to_head, skull)

    positions, normals, hemis, vertices = _dipoles(spaces)
    if spaces[0]["coord_frame"] == FIFF.FIFFV_COORD_HEAD:
        positions, normals = transform(to_mri, positions), normals @ to_mri[:3, :3].T
    gain, kept = _solve(helmet, to_head, positions, normals, bem, to_mri)
    positions, normals = transform(from_mri, positions[kept]), normals[kept] @ from_mri[:3, :3].T
    fsaverage = spaces[0].get("subject_his_id") == "fsaverage"
    return Head(
        gain, positions, normals, hemis[kept], vertices[kept], to_head, to_mri, 1.0, fsaverage, front_known, notes
    )


def _from_forward(helmet: Helmet, path: Path) -> Head:
    with reading(path, "a forward solution (head.forward)"):
        forward = mne.read_forward_solution(path)
    return head_from_forward(helmet, forward, f"head.forward: {path.name}")


def head_from_forward(helmet: Helmet, forward: Any, where: str) -> Head:
    """The head of an `mne.Forward`. Errors call it `where`."""
    spaces = forward["src"]
    positions, normals, hemis, vertices = _dipoles(spaces)
    if forward["source_ori"] == FIFF.FIFFV_MNE_FIXED_ORI or (hemis >= 0).all():
        fixed, once = mne.convert_forward_solution(forward, force_fixed=True), _first_of_each(positions)
        once |= len(positions) == fixed["nsource"]
        positions, hemis, vertices = positions[once], hemis[once], vertices[once]
        gain, normals = fixed["sol"]["data"], fixed["source_nn"]
    else:
        gain = mne.convert_forward_solution(forward, surf_ori=False)["sol"]["data"]
        gain = _along(gain, np.cumsum(_first_of_each(positions)) - 1, normals)

    by_place = {(key(slot), axis or "z"): i for i, (slot, axis) in enumerate(map(split_axis, forward.ch_names))}
    rows = [by_place.get((key(slot), axis or "z")) for slot, axis in zip(helmet.slots, helmet.axes, strict=True)]
    if missing := [name for name, row in zip(helmet.names, rows, strict=True) if row is None]:
        raise OpmliveError(
            f"{where} lacks these helmet channels: {listing(missing)}. It has "
            f"{listing(forward.ch_names, 3)}. Compute it for the whole helmet, or leave [helmet] out."
        )
    device = forward["info"]["dev_head_t"]
    to_head = helmet.to_head if helmet.to_head is not None else device["trans"] if device else np.eye(4)
    if np.linalg.matrix_rank(positions - positions[0], tol=1e-6) == 3:
        _refuse_inside(helmet, to_head, Surface(positions))
    to_mri = np.linalg.inv(forward["mri_head_t"]["trans"])
    fsaverage = spaces[0].get("subject_his_id") == "fsaverage"
    return Head(gain[rows].astype("f4"), positions, normals, hemis, vertices, to_head, to_mri, 1.0, fsaverage, True)


def _dipoles(spaces: Any) -> tuple[Floats, Floats, Ints, Ints]:
    """Positions, normals, hemispheres and vertex numbers. Grids have no normals, so each point gives three."""
    parts = []
    for index, space in enumerate(spaces):
        used, hemi = space["vertno"], index if space["type"] == "surf" else -1
        normals = space["nn"][used]
        if space["type"] != "surf" and (normals == normals[0]).all():
            used, normals = np.repeat(used, 3), np.tile(np.eye(3), (len(used), 1))
        parts.append((space["rr"][used], normals, np.full(len(used), hemi), used))
    positions, normals, hemis, vertices = (np.concatenate(part) for part in zip(*parts, strict=True))
    return positions, normals, hemis, vertices


def _first_of_each(positions: Floats) -> Any:
    """A mask of the dipoles that are not at the same point as the one before."""
    return np.r_[True, (positions[1:] != positions[:-1]).any(axis=1)]


def _along(free_gain: Floats, points: Ints, normals: Floats) -> Floats:
    """The gain of dipoles along `normals`, from that of x, y and z dipoles at their `points`."""
    return np.einsum("cdk,dk->cd", free_gain.reshape(len(free_gain), -1, 3)[:, points], normals)


def _refuse_inside(helmet: Helmet, to_head: Floats, surface: Surface) -> None:
    inside = surface.gaps(transform(to_head, helmet.positions)) < 0
    if inside.any():
        raise OpmliveError(
            f"These sensors lie inside the head model: {listing(np.array(helmet.names)[inside])}. "
            "Check the helmet-to-head transform and head.trans, and that helmet and head belong together."
        )


def _solve(
    helmet: Helmet, to_head: Floats, positions: Floats, normals: Floats, bem: Any, to_mri: Floats
) -> tuple[Floats, Ints]:
    """The gain of dipoles given in the BEM's frame, and which of them lie inside it."""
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
        gains.append(_along(forward["sol"]["data"], np.arange(len(used)), normals[used] @ to_mri[:3, :3]))
        kept.append(used)
    return np.hstack(gains).astype("f4"), np.concatenate(kept)

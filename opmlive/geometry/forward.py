"""The head of a user's forward solution, once it is known to belong to the helmet."""

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from opmlive.core.arrays import Bools, Floats, Ints, transform, unit
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.helmet import Helmet
from opmlive.core.names import key, split_axis
from opmlive.geometry.fit import Surface
from opmlive.geometry.frames import rigid_fit
from opmlive.geometry.head import Head

# How far a channel of the helmet may be from the forward solution's, in metres and degrees.
_SAME = (0.001, 2.0)  # rounding
_CLOSE = (0.003, 5.0)  # a warning; beyond it, an error


def head_from_forward(helmet: Helmet, forward: Any, where: str) -> Head:
    """The head of an `mne.Forward`, with the rows of its gain in the helmet's order. Errors call it `where`."""
    rows = _rows(helmet, forward.ch_names, where)
    to_head, notes = _compare(helmet, forward["info"], rows, where)
    spaces = forward["src"]
    positions, normals, hemis, vertices = dipoles_of(spaces)
    if forward["source_ori"] == FIFF.FIFFV_MNE_FIXED_ORI or (hemis >= 0).all():
        fixed = mne.convert_forward_solution(forward, force_fixed=True, verbose="error")
        once = _first_of_each(positions) | (len(positions) == fixed["nsource"])
        positions, hemis, vertices = positions[once], hemis[once], vertices[once]
        gain, normals = fixed["sol"]["data"], fixed["source_nn"]
    else:
        gain = mne.convert_forward_solution(forward, surf_ori=False, verbose="error")["sol"]["data"]
        gain = gain_along(gain, np.cumsum(_first_of_each(positions)) - 1, normals)
    if np.linalg.matrix_rank(positions - positions[0], tol=1e-6) == 3:
        refuse_inside(helmet, to_head, Surface(positions))
    return Head(
        gain=gain[rows].astype("f4"),
        positions=positions,
        normals=normals,
        hemis=hemis,
        vertices=vertices,
        to_head=to_head,
        head_to_mri=np.linalg.inv(forward["mri_head_t"]["trans"]),
        scale=1.0,
        fsaverage=spaces[0].get("subject_his_id") == "fsaverage",
        subject=spaces[0].get("subject_his_id") or "",
        front_known=True,
        notes=notes,
    )


def _rows(helmet: Helmet, names: list[str], where: str) -> list[int]:
    """For each channel of the helmet, the index of its name."""

    def place(name: str) -> tuple[str, str]:
        slot, axis = split_axis(name)
        return key(slot), axis or "z"

    by_place = {place(name): index for index, name in enumerate(names)}
    by_name = {name: index for index, name in enumerate(names)}
    missing = [name for name in helmet.names if place(name) not in by_place]
    if missing:
        raise OpmliveError(
            f"{where} lacks these helmet channels: {listing(missing)}. It has "
            f"{listing(names, 3)}. Compute it for the whole helmet, or leave [helmet] out."
        )
    return [by_name.get(name, by_place[place(name)]) for name in helmet.names]


def _compare(helmet: Helmet, info: Any, rows: list[int], where: str) -> tuple[Floats, list[str]]:
    """The helmet-to-head transform, and a note if it leaves the helmet's channels a little off the forward's."""
    channels = [info["chs"][row] for row in rows]
    device = np.eye(4)
    if info["dev_head_t"] and channels[0]["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
        device = info["dev_head_t"]["trans"]
    loc = np.array([channel["loc"] for channel in channels])
    positions, orientations = transform(device, loc[:, :3]), unit(loc[:, 9:] @ device[:3, :3].T)

    def mismatch(to_head: Floats) -> Floats:
        """Metres and degrees, (channels, 2)."""
        distances = np.linalg.norm(transform(to_head, helmet.positions) - positions, axis=1)
        cosines = (unit(helmet.orientations @ to_head[:3, :3].T) * orientations).sum(axis=1)
        return np.c_[distances, np.degrees(np.arccos(cosines.clip(-1, 1)))]

    # The tips of the orientations fix the rotation of an array that has few slots.
    ours = np.r_[helmet.positions, helmet.positions + 0.01 * helmet.orientations]
    best = rigid_fit(ours, np.r_[positions, positions + 0.01 * orientations])[0]
    to_head = helmet.to_head
    if to_head is None:  # the helmet's frame need not be the forward's device frame
        to_head = device if (mismatch(device) <= _SAME).all() else best
    errors = mismatch(to_head)
    if (errors <= _SAME).all():
        return to_head, []

    off = [name for name, error in zip(helmet.names, errors, strict=True) if (error > _SAME).any()]
    distance, angle = errors.max(axis=0)
    cause = "another helmet-to-head transform" if (mismatch(best) <= _SAME).all() else "another helmet"
    finding = (
        f"{where} was computed for {cause}: it has {listing(off, 4)} up to {distance * 1e3:.1f} mm and "
        f"{angle:.1f} degrees from where the helmet has them."
    )
    if (errors > _CLOSE).any():
        raise OpmliveError(f"{finding} Compute it again for this helmet and head position, or leave [helmet] out.")
    return to_head, [f"{finding} Its own geometry is used for the lead field."]


def dipoles_of(spaces: Any) -> tuple[Floats, Floats, Ints, Ints]:
    """Positions, normals, hemispheres and vertex numbers. Grids have no normals, so each point gives three."""
    parts = []
    for index, space in enumerate(spaces):
        used = space["vertno"]
        hemi = index if space["type"] == "surf" else -1
        normals = space["nn"][used]
        if space["type"] != "surf" and (normals == normals[0]).all():
            used, normals = np.repeat(used, 3), np.tile(np.eye(3), (len(used), 1))
        parts.append((space["rr"][used], normals, np.full(len(used), hemi), used))
    positions, normals, hemis, vertices = (np.concatenate(part) for part in zip(*parts, strict=True))
    return positions, normals, hemis, vertices


def _first_of_each(positions: Floats) -> Bools:
    """A mask of the dipoles that are not at the same point as the one before."""
    return np.asarray(np.r_[True, (positions[1:] != positions[:-1]).any(axis=1)])


def gain_along(free_gain: Floats, points: Ints, normals: Floats) -> Floats:
    """The gain (channels, dipoles) along `normals`, from that of x, y and z dipoles at their `points`."""
    return np.einsum("cdk,dk->cd", free_gain.reshape(len(free_gain), -1, 3)[:, points], normals)


def refuse_inside(helmet: Helmet, to_head: Floats, surface: Surface) -> None:
    inside = surface.gaps(transform(to_head, helmet.positions)) < 0
    if inside.any():
        raise OpmliveError(
            f"These sensors lie inside the head model: {listing(np.array(helmet.names)[inside])}. "
            "Check the helmet-to-head transform and head.trans, and that helmet and head belong together."
        )

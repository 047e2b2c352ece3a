"""Lead fields from the template, a user's BEM or a user's forward solution, computed by MNE."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import mne
import numpy as np
from mne.io.constants import FIFF
from rich.console import Console
from rich.progress import track

from opmlive.core.arrays import Floats, Ints, transform, unit
from opmlive.core.errors import OpmliveError, reading
from opmlive.core.helmet import OPM_COILS, POINT_COIL, Helmet
from opmlive.geometry.cache import cached
from opmlive.geometry.conductor import Conductor
from opmlive.geometry.coregistration import fit_template, mean_scale
from opmlive.geometry.fit import SKULL_AND_SCALP, STANDOFF, Surface, fit_head, guess_rotation, largest_scale
from opmlive.geometry.forward import dipoles_of, gain_along, head_from_forward, refuse_inside
from opmlive.geometry.head import Anatomy, Head
from opmlive.geometry.info import info_from_helmet
from opmlive.geometry.template import template

_BATCH = 1200  # sources per step of the progress bar
_FITTED = "No helmet-to-head transform: the head was placed by fitting, so advice and currents are approximate."


@dataclass(frozen=True, eq=False)
class HeadPose:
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


def _place(helmet: Helmet, anatomy: Anatomy, surface: Surface, gap: float, scalable: bool) -> HeadPose:
    """The pose that was measured, or else one that leaves the slots about `gap` metres outside the surface."""
    if helmet.to_head is not None:
        return HeadPose(helmet.to_head)
    front = None if anatomy.front is None else np.array(anatomy.front)
    up = None if anatomy.up is None else np.array(anatomy.up)
    if helmet.in_mri_frame and front is None and up is None:
        _, front, up = np.eye(3)
    rotation, front_known = guess_rotation(helmet.slot_positions, front, up)
    to_head, scale = fit_head(helmet.slot_positions, rotation, surface, gap, scalable)
    return HeadPose(to_head, scale, front_known, [_FITTED])


def place_template(helmet: Helmet, anatomy: Anatomy) -> tuple[HeadPose, Floats]:
    """The pose, and the affine map (4 x 4) that takes the template into the participant's head frame."""
    if helmet.digitisation and helmet.to_head is not None and anatomy.scale is None:
        placement = fit_template(helmet.digitisation, transform(helmet.to_head, helmet.slot_positions))
        return HeadPose(helmet.to_head, mean_scale(placement)), placement
    stated = anatomy.scale or 1.0
    scalp = Surface(template()["scalp"] * stated)
    pose = _place(helmet, anatomy, scalp, STANDOFF, scalable=anatomy.scale is None)
    scale = stated * largest_scale(transform(pose.to_head, helmet.positions), scalp, pose.scale)
    notes = [f"The template head is scaled to {scale:.0%} to sit inside the sensors."] if scale < 0.995 else []
    return replace(pose, scale=scale, notes=pose.notes + notes), np.diag([scale, scale, scale, 1.0])


def _from_template(helmet: Helmet, anatomy: Anatomy) -> Head:
    pose, placement = place_template(helmet, anatomy)
    refuse_inside(helmet, pose.to_head, Surface(transform(placement, template()["skull"])))
    head = _template_head(placement)
    gain, kept = _solve(helmet, pose.to_head, head.positions, head.normals, _template_bem(placement), np.eye(4))
    dipoles = {name: getattr(head, name)[kept] for name in ("positions", "normals", "hemis", "vertices")}
    return _posed(replace(head, **dipoles), gain, pose)


def _template_head(placement: Floats) -> Head:
    """The template's dipoles after the affine map `placement` (4 x 4), as yet in no helmet."""
    data = template()
    return Head(
        gain=np.zeros((0, len(data["positions"]))),
        positions=transform(placement, data["positions"]),
        normals=unit(data["normals"] @ np.linalg.inv(placement[:3, :3])),  # normals move by the inverse transpose
        hemis=data["hemis"],
        vertices=data["vertices"],
        to_head=np.eye(4),
        head_to_mri=data["head_to_mri"] @ np.linalg.inv(placement),
        scale=1.0,
        fsaverage=True,
        front_known=True,
    )


def _template_bem(placement: Floats) -> Any:
    skull, triangles = transform(placement, template()["skull"]), template()["skull_triangles"]
    surface = {
        "id": FIFF.FIFFV_BEM_SURF_ID_BRAIN,
        "coord_frame": FIFF.FIFFV_COORD_MRI,
        "sigma": 0.3,
        "rr": skull,
        "tris": triangles,
        "np": len(skull),
        "ntri": len(triangles),
    }
    return mne.make_bem_solution([surface], verbose="error")


def _posed(head: Head, gain: Floats, pose: HeadPose) -> Head:
    where = {"to_head": pose.to_head, "scale": pose.scale, "front_known": pose.front_known, "notes": pose.notes}
    return replace(head, gain=gain, **where)  # type: ignore[arg-type]


def _read_bem(path: Path) -> Any:
    with reading(path, "a BEM (head.bem)"):
        try:
            return mne.read_bem_solution(path, verbose="error")
        except RuntimeError:  # the file holds surfaces only
            return mne.make_bem_solution(mne.read_bem_surfaces(path, verbose="error"), verbose="error")


@dataclass(frozen=True, eq=False)
class HeadModel:
    """A head's dipoles and conductor, from which the lead field of any places and pose follows quickly."""

    head: Head  # its gain and pose do not count
    skull: Surface  # in the head's frame
    to_bem: Floats  # 4 x 4, from the head's frame
    conductor: Conductor
    bem: Callable[[], Any]  # MNE's, for sensors that are not points

    @classmethod
    def of_template(cls, placement: Floats) -> Self:
        """`placement` (4 x 4) takes the template into the participant's head frame."""
        skull = transform(placement, template()["skull"])
        arrays = cached("conductor", [skull], lambda: vars(Conductor.from_mne(_template_bem(placement))))
        bem = partial(_template_bem, placement)
        return cls(_template_head(placement), Surface(skull), np.eye(4), Conductor(**arrays), bem)

    @classmethod
    def of_bem(cls, anatomy: Anatomy, head: Head) -> Self:
        """`head` is what `compute_head` has made of this anatomy."""
        assert anatomy.bem
        bem = _read_bem(anatomy.bem)
        skull = Surface(transform(np.linalg.inv(head.head_to_mri), bem["surfs"][-1]["rr"]))
        return cls(head, skull, head.head_to_mri, Conductor.from_mne(bem), partial(_read_bem, anatomy.bem))

    def seen_by(self, helmet: Helmet, pose: HeadPose) -> Head:
        refuse_inside(helmet, pose.to_head, self.skull)
        dipoles, normals = transform(self.to_bem, self.head.positions), self.head.normals @ self.to_bem[:3, :3].T
        if np.isin(helmet.coils, (POINT_COIL, *OPM_COILS)).all():
            to_bem = self.to_bem @ pose.to_head
            channels = transform(to_bem, helmet.positions), helmet.orientations @ to_bem[:3, :3].T
            return _posed(self.head, self.conductor.gain(*channels, dipoles, normals), pose)
        with mne.use_log_level("error"):
            return _posed(self.head, _solve(helmet, pose.to_head, dipoles, normals, self.bem(), self.to_bem)[0], pose)


def _from_bem(helmet: Helmet, anatomy: Anatomy) -> Head:
    assert anatomy.bem and anatomy.source_space and anatomy.trans
    to_mri = _read_head_to_mri(anatomy.trans)
    from_mri = np.linalg.inv(to_mri)
    with reading(anatomy.source_space, "a source space (head.source_space)"):
        spaces = mne.read_source_spaces(anatomy.source_space)
    bem = _read_bem(anatomy.bem)
    skull = Surface(transform(from_mri, bem["surfs"][-1]["rr"]))
    if helmet.in_mri_frame and helmet.to_head is None:
        pose = HeadPose(from_mri)
    else:
        pose = _place(helmet, anatomy, skull, STANDOFF + SKULL_AND_SCALP, scalable=False)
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
    cells = np.isin(helmet.coils, OPM_COILS)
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

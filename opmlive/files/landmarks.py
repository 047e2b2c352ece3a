"""The nasion, the ear points and the head shape, from tables, FIF files and Cerca's digitisation."""

import glob
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from opmlive.core.arrays import Floats, thinned, transform
from opmlive.core.errors import OpmliveError, listing, reading
from opmlive.core.helmet import MAX_SHAPE_POINTS, Digitisation, Helmet, PlacedBy
from opmlive.files.coordsystem import is_coordsystem, read_coordsystem
from opmlive.files.landmark_frames import HALF_TURN, faces_backwards, in_ctfs_head_frame, in_mnes_head_frame
from opmlive.files.points import Points, landmark_index, read_points
from opmlive.files.transforms import is_fif, read_transform
from opmlive.geometry.frames import head_frame, off_head, rigid_fit
from opmlive.geometry.helmet import METRES
from opmlive.geometry.info import helmet_from_info

_NAMES = ("nasion", "left ear point", "right ear point")
_SHAPE = r"(hsp?|head.?shape|shape|extra|scalp|skin|head|point|pt|p)?[ _#-]*\d*"  # names of head-shape points
_COIL = r"(c?hpi|hlc|(head.?|hpi.?)?coil)([ _#-]*\d+|[ _-]\w+)?"  # names of head coils
_EAR_TO_EAR = (0.075, 0.21)  # m, from a newborn to the largest adult
_SAME_PLACE, _REPEATED, _WORST_TIE, _NARROWEST_TIE = 0.001, 0.01, 0.015, 0.01  # m
_ASTRAY = 0.3  # of `off_head`
_TRANSFORM, _DIGITISATION = "sensortransform.tsv", r"digiti[sz]ation.*\.xyz"  # the ends of Cerca's file names


@dataclass(frozen=True, eq=False)
class Measured:
    """A digitisation in its own frame, in metres."""

    landmarks: Floats  # (3, 3): nasion, left and right ear point
    shape: Floats  # (points, 3)
    from_helmet: Floats | None = None  # 4 x 4, where the file ties its frame to the helmet's
    in_own_frame: bool = False  # whether its frame is defined by the landmarks, and so says nothing of the helmet
    tie_residual: float | None = None
    notes: list[str] = field(default_factory=list)
    coils: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # (head coils, 3)

    def in_head_frame(self) -> Digitisation:
        onward, shape = head_frame(self.landmarks), thinned(self.shape, MAX_SHAPE_POINTS)
        landmarks, shape, coils = (transform(onward, points) for points in (self.landmarks, shape, self.coils))
        return Digitisation(landmarks, shape, self.tie_residual, coils)


def with_landmarks(helmet: Helmet, path: Path, transform_file: Path | None = None) -> Helmet:
    """The helmet with the head placed in it by a file of landmarks.

    Their frame is the helmet's, unless the file ties it to the helmet, or `transform_file` leads into it.
    """
    if is_sensor_transform(path):
        path, transform_file = _digitisation_beside(path), path
    elif transform_file is None and re.search(_DIGITISATION, path.name.lower()):
        transform_file = _beside(path, _DIGITISATION, re.escape(_TRANSFORM))
    measured = read_landmarks(path, helmet)
    onward, notes = head_frame(measured.landmarks), list(measured.notes)
    from_helmet = np.eye(4) if measured.from_helmet is None else measured.from_helmet
    placed_by: PlacedBy = "transform"
    if transform_file:
        if not (
            in_mnes_head_frame(measured.landmarks)
            or is_sensor_transform(transform_file)
            or path.suffix.lower() == ".xyz"
        ):
            raise OpmliveError(f"helmet.transform and {path.name} each place the head in the helmet. Remove one.")
        from_helmet, note = read_transform(transform_file, helmet.slot_positions, onward)
        notes.append(note)
    elif measured.in_own_frame and measured.from_helmet is None:
        from_helmet, told = _place_by_other_means(path, helmet, onward)
        notes += [told] if told else []
        if helmet.to_head is not None or np.array_equal(from_helmet, np.eye(4)):
            placed_by = "assumed" if helmet.to_head is None else helmet.placed_by

    to_head = onward @ from_helmet
    _refuse_astray(path, transform(to_head, helmet.slot_positions), not np.allclose(from_helmet, np.eye(4)))
    placed = replace(helmet, to_head=to_head, placed_by=placed_by, digitisation=measured.in_head_frame())
    return replace(placed, notes=(*helmet.notes, *notes))


def with_head_coils(helmet: Helmet, path: Path) -> Helmet:
    """The helmet with the digitisation, in any frame, that its head coils will tie to it."""
    measured = read_landmarks(path, helmet)
    if len(measured.coils) < 3:
        raise OpmliveError(
            f"coils.positions: {path} has {len(measured.coils)} head coils, and a pose needs three. In a table, name "
            "their rows HPI1, HPI2 and so on."
        )
    notes = (*helmet.notes, *measured.notes)
    return replace(helmet, head_coils=replace(measured.in_head_frame(), tie_residual=None), notes=notes)


def _place_by_other_means(path: Path, helmet: Helmet, onward: Floats) -> tuple[Floats, str | None]:
    """Landmarks in the head's own frame say its size, but not its place. `onward` leads from theirs to MNE's."""
    if helmet.to_head is not None:
        return np.linalg.inv(onward) @ helmet.to_head, None
    if path.name.lower().endswith("coordsystem.json"):  # of a data set whose recordings know the place
        recordings = sorted(path.parent.glob(glob.escape(path.name[: -len("coordsystem.json")]) + "*meg.fif"))
        places = [_from_fif(recording, helmet).from_helmet for recording in recordings]
        known = [place for place in places if place is not None]
        if any(not np.allclose(place, known[0], atol=_SAME_PLACE) for place in known):
            raise OpmliveError(
                f"{path} has its landmarks in the head's own frame, and the recordings beside it place the head "
                "differently. Name the right recording in helmet.landmarks instead."
            )
        if known:
            note = f"{path.name} is in the head's own frame, so {recordings[0].name} gives the head's place."
            return np.linalg.inv(onward) @ known[0], note
    return np.eye(4), (
        f"{path.name} has its landmarks in the head's own frame, which does not say where the head is in the helmet. "
        "The helmet file is taken to be in that frame too. If it is not, add helmet.transform."
    )


def with_cerca_digitisation(helmet: Helmet, sensor_transform: Path) -> Helmet:
    """The helmet of a Cerca recording, placed by the digitisation beside it. One that is unsound only gives a note."""
    try:
        if helmet and sensor_transform.is_file() and has_digitisation(sensor_transform):
            return with_landmarks(helmet, sensor_transform)
    except OpmliveError as error:
        return replace(helmet, notes=(*helmet.notes, f"The digitisation is not used. {error}"))
    return helmet


def is_sensor_transform(path: Path) -> bool:
    return path.name.lower().endswith(_TRANSFORM)


def has_digitisation(sensor_transform: Path) -> bool:
    return _beside(sensor_transform, re.escape(_TRANSFORM), _DIGITISATION) is not None


def coordsystem_landmarks(path: Path) -> Floats | None:
    """Nasion, left and right ear point (3, 3), in metres, if a `_coordsystem.json` has them in the sensors' frame."""
    points = read_coordsystem(path, or_the_heads=False)
    return None if points is None else _from_table(path, points, None).landmarks


def _beside(path: Path, ending: str, other_ending: str) -> Path | None:
    """The file whose name has the same start and another ending. Both are regular expressions."""
    prefix = re.sub(f"{ending}$", "", path.name.lower())
    others = sorted(path.parent.iterdir()) if path.parent.is_dir() else []
    found = [other for other in others if re.fullmatch(re.escape(prefix) + other_ending, other.name.lower())]
    if len(found) > 1:
        raise OpmliveError(
            f"{listing(other.name for other in found)} could each belong to {path.name}. Name the digitisation in "
            "helmet.landmarks, and its _SensorTransform.tsv in helmet.transform."
        )
    return found[0] if found else None


def _digitisation_beside(sensor_transform: Path) -> Path:
    found = _beside(sensor_transform, re.escape(_TRANSFORM), _DIGITISATION)
    if found is None:
        raise OpmliveError(
            f"{sensor_transform} leads to the digitiser's frame, and there is no _digitisation.xyz beside it. Name the "
            "digitisation in helmet.landmarks, and this file in helmet.transform."
        )
    return found


def read_landmarks(path: Path, helmet: Helmet | None) -> Measured:
    """The points in a FIF, a BIDS coordinate system or a table. Rows named after slots of `helmet` tie them to it."""
    points = None
    if is_fif(path):
        measured = _from_fif(path, helmet)
    else:
        points = read_coordsystem(path) if is_coordsystem(path) else read_points(path)
        if points is None:
            raise OpmliveError(
                f"{path} has no NAS, LPA and RPA in the sensors' frame or the head's; an MRI's says nothing of the "
                "helmet. Give a table of the three, or the recording that holds the digitisation."
            )
        measured = _from_table(path, points, helmet)
        measured = replace(measured, in_own_frame=points.head_frame, notes=[*points.notes, *measured.notes])
    nasion, left, right = measured.landmarks
    width = np.linalg.norm(right - left)
    along = (nasion - (left + right) / 2) @ (right - left) / width**2
    ahead = np.linalg.norm(np.cross(nasion - left, right - left)) / width**2
    if not (abs(along) < 0.1 and 0.35 < ahead < 1.1):
        raise OpmliveError(
            f"{path}: the three landmarks do not form a head. The ears are {width * 1e3:.0f} mm apart, and the nasion "
            f"is {np.linalg.norm(nasion - left) * 1e3:.0f} mm from the left and "
            f"{np.linalg.norm(nasion - right) * 1e3:.0f} mm from the right one. Check their names and numbers."
        )
    if in_mnes_head_frame(measured.landmarks) or in_ctfs_head_frame(measured.landmarks):
        return replace(measured, in_own_frame=True)
    if points and points.from_slicer and helmet and measured.from_helmet is None:
        return _facing_forwards(path, points, measured, helmet)
    return measured


def _facing_forwards(path: Path, points: Points, measured: Measured, helmet: Helmet) -> Measured:
    """Slicer shows a surface in RAS, and takes its file for LPS unless that says otherwise. So either may be meant."""
    turned = replace(points, positions=transform(HALF_TURN, points.positions), from_slicer=False)
    backwards = in_mnes_head_frame(transform(HALF_TURN, measured.landmarks)) or faces_backwards(
        measured.landmarks, helmet
    )
    if backwards is None:
        note = f"{path.name} is read in RAS. If the helmet file is in LPS, the head faces backwards: add three slots."
    else:
        note = f"{path.name} is read in {'LPS' if backwards else 'RAS'}, in which the head faces the helmet's front."
    result = _from_table(path, turned, helmet) if backwards else measured
    return replace(result, in_own_frame=in_mnes_head_frame(result.landmarks), notes=[*measured.notes, note])


def _from_fif(path: Path, helmet: Helmet | None) -> Measured:
    import mne
    from mne.io.constants import FIFF

    with reading(path, "a FIF file with digitised points"), mne.use_log_level("error"):
        try:
            info = mne.io.read_info(path)
            points, device, own = info["dig"] or [], info["dev_head_t"], helmet_from_info(info)
        except ValueError:  # the file holds the points alone
            points, device, own = mne.io.read_fiducials(path)[0], None, None
    cardinal = {point["ident"]: point for point in points if point["kind"] == FIFF.FIFFV_POINT_CARDINAL}
    idents = (FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_RPA)
    if not set(idents) <= cardinal.keys():
        raise OpmliveError(f"{path} has no digitised nasion and ear points. Give a file that has, or a table of them.")
    frame = cardinal[idents[0]]["coord_frame"]
    if frame == FIFF.FIFFV_COORD_MRI:
        raise OpmliveError(
            f"{path} has its landmarks in the MRI's frame, which says nothing of the helmet. Give the recording "
            "that holds the digitisation."
        )
    shape = [point["r"] for point in points if point["kind"] == FIFF.FIFFV_POINT_EXTRA]
    landmarks = np.array([cardinal[ident]["r"] for ident in idents], dtype=float)
    coils = np.reshape([point["r"] for point in points if point["kind"] == FIFF.FIFFV_POINT_HPI], (-1, 3))
    measured = Measured(landmarks, np.array(shape, dtype=float).reshape(-1, 3), coils=coils.astype(float))
    if device is None and frame == FIFF.FIFFV_COORD_HEAD:
        return measured
    from_device = np.array(device["trans"], dtype=float) if frame == FIFF.FIFFV_COORD_HEAD else np.eye(4)
    if own and own.to_head is not None and frame == FIFF.FIFFV_COORD_HEAD:
        from_device = own.to_head  # the identity, if its sensors are in the head's frame already
    to_device = _into_frame_of(own, helmet) if own and helmet else np.eye(4)
    if to_device is None:
        note = f"The sensors of {path.name} are not at the helmet's slots. Its device frame is taken for the helmet's."
        return replace(measured, from_helmet=from_device, notes=[note])
    return replace(measured, from_helmet=from_device @ to_device)


def _into_frame_of(other: Helmet, helmet: Helmet) -> Floats | None:
    """The transform (4 x 4) that puts the helmet's slots on those of the same name in another, if there is one."""
    ours, theirs = helmet.shared_slots(other)
    if len(ours) and np.abs(ours - theirs).max() < _SAME_PLACE:
        return np.eye(4)
    if len(ours) < 4:
        return None
    matrix, distances = rigid_fit(ours, theirs)
    return matrix if distances.max() < _SAME_PLACE else None


def _from_table(path: Path, points: Points, helmet: Helmet | None) -> Measured:
    taken: list[list[int]] = [[], [], []]  # the rows of each landmark
    ties, shape, coils, unused, notes = {}, [], [], [], []
    for row, name in enumerate(points.names):
        index = landmark_index(name) if name else None
        slot = helmet.find(name) if helmet and name else None
        if index is not None:
            taken[index].append(row)
        elif slot:
            ties[row] = slot
        elif re.fullmatch(_COIL, name.lower()):
            coils.append(row)
        elif re.fullmatch(_SHAPE, name.lower()):
            shape.append(row)
        else:
            unused.append(name)
    if not any(points.names) and len(shape) >= 3 and (len(shape) == 3 or path.suffix.lower() == ".xyz"):
        taken, shape = [[row] for row in shape[-3:]], shape[:-3]
        notes.append(f"The last three points of {path.name} were read as nasion, left and right ear point.")
    missing = [name for name, rows in zip(_NAMES, taken, strict=True) if not rows]
    if missing:
        known = f" It has {listing(dict.fromkeys(unused))}." if unused else ""
        raise OpmliveError(f"{path} lacks these points: {listing(missing)}.{known} Name the rows nasion, LPA and RPA.")

    landmarks = np.array([points.positions[rows].mean(axis=0) for rows in taken])
    unit = _unit(path, landmarks, points.unit)
    positions = points.positions * METRES[unit]
    if unit != (points.unit or "m"):
        notes.append(f"{path.name} was read in {unit}, from the distance between the ears.")
    for name, rows in zip(_NAMES, taken, strict=True):
        if np.linalg.norm(np.ptp(positions[rows], axis=0)) > _REPEATED:
            lines = listing(points.lines[row] for row in rows)
            raise OpmliveError(f"{path}, lines {lines}: the {name} is in places over 10 mm apart. Keep the right one.")
    if unused and helmet is None:
        notes.append(f"A session ties these to the helmet, if they are its slots: {listing(dict.fromkeys(unused))}.")
    elif unused:
        notes.append(
            f"Not used, for being neither landmark, slot, coil nor head shape: {listing(dict.fromkeys(unused))}."
        )
    measured = Measured(landmarks * METRES[unit], positions[shape], notes=notes, coils=positions[coils])
    if helmet is None or not ties:
        return measured
    from_helmet, residual = _tie(path, list(ties.values()), positions[list(ties)], helmet, unused)
    return replace(measured, from_helmet=from_helmet, tie_residual=residual)


def _unit(path: Path, landmarks: Floats, stated: str | None) -> str:
    """The unit of length in which the ears are as far apart as on a head."""
    width = float(np.linalg.norm(landmarks[1] - landmarks[2]))
    for unit in [stated] if stated else METRES:
        if _EAR_TO_EAR[0] <= width * METRES[unit] <= _EAR_TO_EAR[1]:
            return unit
    units = f"{stated}, as the file says," if stated else "m, cm, mm or inches"
    raise OpmliveError(
        f"{path}: the ear points are {width:.4g} apart, which in {units} is no head's width. "
        "Check their numbers and their unit."
    )


def _tie(path: Path, slots: list[str], measured: Floats, helmet: Helmet, unused: list[str]) -> tuple[Floats, float]:
    """The transform that takes the slots to where they were measured (n, 3), and its RMS residual."""
    if len(set(slots)) < 3:
        others = f" The helmet has no slot {listing(unused)}." if unused else ""
        raise OpmliveError(
            f"{path} has only {listing(dict.fromkeys(slots))} of the helmet's slots.{others} Give three or more, or "
            "none if the landmarks are in the helmet's frame."
        )
    known = helmet.positions[[helmet.rows[slot][0] for slot in slots]]
    offsets = known - known.mean(axis=0)
    if np.ptp(offsets @ np.linalg.svd(offsets, full_matrices=False)[2][1]) < _NARROWEST_TIE:
        raise OpmliveError(f"{path}: the slots {listing(slots)} lie along one line. Add one that is well away from it.")
    matrix, distances = rigid_fit(known, measured)
    residual = float(np.sqrt(np.mean(distances**2)))
    if residual > _WORST_TIE:
        raise OpmliveError(
            f"{path}: its helmet points miss the helmet's slots by {residual * 1e3:.0f} mm, and "
            f"{slots[distances.argmax()]} most. Check their names, that this is the right helmet, and that the "
            "scanner's frame is not mirrored."
        )
    return matrix, residual


def _refuse_astray(path: Path, slots: Floats, tied: bool) -> None:
    """`slots` (n, 3) are in the head's frame. `tied` says that the points did not count as in the helmet's."""
    turned_over = off_head(slots * [-1, 1, -1])
    if np.median(slots[:, 2]) < -0.02 and turned_over < min(off_head(slots), _ASTRAY):
        raise OpmliveError(
            f"{path} puts the head upside down in the helmet. Check that left and right are the participant's own, "
            "and that the frame is not mirrored."
        )
    # Slots below the ears may serve the cerebellum, but then they are close to the head.
    if off_head(slots) > (_ASTRAY if np.median(slots[:, 2]) > -0.02 else _ASTRAY / 2):
        remedy = (
            "Check the points' names, that their frame is not mirrored, and that this is the right helmet."
            if tied
            else "If the points are in a scanner's or digitiser's frame, add three or more of the helmet's slots, "
            "measured in that frame, under their names."
        )
        raise OpmliveError(f"{path} puts the head outside the helmet. {remedy}")

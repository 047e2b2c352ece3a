"""A helmet from geometry as files hold it: in any unit, and with dummies among the channels."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from opmlive.core.arrays import Bools, Floats, frames_about, unit
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.helmet import MAX_CHANNELS, POINT_COIL, Helmet
from opmlive.core.names import key, split_axis

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254}  # per unit of length
_HEAD_SPAN = 0.28  # m: no sensor on a head is further than this from the middle of the others
_SMALLEST_REACH = 0.05  # m from the origin: smaller than a newborn's helmet


def make_helmet(
    names: Sequence[str],
    positions: Floats,
    orientations: Floats,
    *,
    coils: Sequence[int] | int = POINT_COIL,
    to_head: Floats | None = None,
    slots: Sequence[tuple[str, str]] | None = None,
    stated_unit: str | None = None,
    bads: Collection[str] = (),
) -> Helmet:
    """A helmet from geometry as found in a file.

    Positions (n, 3) are in `stated_unit` if they fit a head that way, else in m, cm or mm. Orientations are (n, 3),
    or (n, 3, 3) for whole coil frames, of any length. Slot and axis come from the names unless `slots` gives them.
    Where channels claim the same slot and axis, those in `bads` give way. Channels without usable geometry are
    left out with a note, and the result may be empty.
    """
    if len(names) > MAX_CHANNELS:
        raise OpmliveError(f"The helmet has {len(names)} channels; the limit is {MAX_CHANNELS}.")
    positions = np.asarray(positions, dtype=float).reshape(-1, 3)
    orientations = np.asarray(orientations, dtype=float)
    normals = orientations[:, 2] if orientations.ndim == 3 else orientations.reshape(-1, 3)
    places = list(slots) if slots else [split_axis(name) for name in names]
    notes: list[str] = []

    def left_out(mask: Bools, reason: str) -> None:
        if mask.any():
            notes.append(f"Left out {reason}: {listing((names[row] for row in np.flatnonzero(mask).tolist()), 64)}.")

    usable = np.isfinite(positions + normals).all(axis=1) & positions.any(axis=1)
    usable &= np.linalg.norm(normals, axis=1) > 1e-6
    far = np.zeros_like(usable)
    far[usable] = _far_from_the_rest(positions[usable], stated_unit)
    kept = usable & ~far
    length_unit = _length_unit(positions[kept], stated_unit) if kept.any() else "m"
    if length_unit is None:
        notes.append("The positions look like dummies: in m, cm or mm they do not fit around a head.")
        kept[:], length_unit = False, "m"
    else:
        left_out(~usable, "for missing or dummy position or orientation")
        left_out(far, "for lying far from the head, as reference sensors do")
        notes += _unit_notes(positions[kept], length_unit, stated_unit)
    doubled = _doubled(places, kept, np.c_[positions, normals], [name in bads for name in names])
    left_out(doubled, "for sharing a slot and axis with another channel")
    rows: list[int] = np.flatnonzero(kept & ~doubled).tolist()

    frames = frames_about(unit(normals[rows]))
    if orientations.ndim == 3:
        given = orientations[rows]
        with np.errstate(invalid="ignore"):
            sound = np.abs(given @ given.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2)) < 0.01
        frames[sound] = unit(given[sound])

    spelling = {key(places[row][0]): places[row][0] for row in reversed(rows)}
    return Helmet(
        names=tuple(str(names[row]) for row in rows),
        slots=tuple(spelling[key(places[row][0])] for row in rows),
        axes=tuple(places[row][1] for row in rows),
        positions=positions[rows] * METRES[length_unit],
        frames=frames,
        coils=np.broadcast_to(coils, len(names))[rows].astype(int),
        to_head=to_head,
        notes=tuple(notes),
    )


def with_axes_first(helmet: Helmet) -> Helmet:
    """Channels named as Neuro-1 names them, X1, Y1 and Z1, as the axes of slot 1, if they are at one place."""
    members: dict[str, list[int]] = {}
    for row, name in enumerate(helmet.names):
        if not re.fullmatch(r"[XYZ]\d+", name, re.IGNORECASE):
            return helmet
        members.setdefault(key(name[1:]), []).append(row)
    apart = any(np.ptp(helmet.positions[rows], axis=0).max() > 0.005 for rows in members.values())
    if apart or len(members) == len(helmet):
        return helmet
    slots = tuple(key(name[1:]) for name in helmet.names)
    return replace(helmet, slots=slots, axes=tuple(name[0].lower() for name in helmet.names))


def _far_from_the_rest(positions: Floats, stated_unit: str | None) -> Bools:
    """Which of the positions (n, 3) cannot be on the same head as most."""
    if len(positions) < 4:
        return np.zeros(len(positions), dtype=bool)
    distances = np.linalg.norm(positions - np.median(positions, axis=0), axis=1)
    outlying = distances > 3 * np.median(distances)
    length_unit = _length_unit(positions[~outlying], stated_unit)
    # A lone sensor across the head from a tight patch is outlying too, so the distance in metres decides.
    return np.asarray(outlying & (distances * METRES.get(length_unit or "", 0.0) > _HEAD_SPAN))


def _doubled(places: list[tuple[str, str]], kept: Bools, geometry: Floats, bad: list[bool]) -> Bools:
    """The channels to leave out so that each slot has each axis once. Where claims differ, none can be trusted."""
    claims: dict[tuple[str, str], list[int]] = {}
    for row in np.flatnonzero(kept).tolist():
        slot, axis = places[row]
        claims.setdefault((key(slot), axis or "z"), []).append(row)
    doubled = np.zeros_like(kept)
    for rows in claims.values():
        good = [row for row in rows if not bad[row]] or rows
        doubled[rows] = True
        doubled[good[0]] = (geometry[good] != geometry[good[0]]).any()
    return doubled


def _length_unit(positions: Floats, stated_unit: str | None) -> str | None:
    """The unit in which the positions (n, 3) fit around a head, or None if there is none."""
    distinct = np.unique(positions, axis=0)
    if len(distinct) == 1 and len(positions) > 3:
        return None
    reach = float(np.median(np.linalg.norm(distinct, axis=1)))
    width = 2 * float(np.linalg.norm(distinct - distinct.mean(axis=0), axis=1).max())
    narrowest = 0.008 * np.sqrt(len(distinct) - 1)  # sensors need room
    candidates = [stated_unit, "m", "cm", "mm"] if stated_unit else ["m", "cm", "mm"]
    roomy = [name for name in candidates if narrowest <= width * METRES[name] <= 0.8]
    # The origin is nearly always inside the head. Where it is not, only the width is left to go by.
    around_origin = [name for name in roomy if 0.035 <= reach * METRES[name] < 0.35]
    fitting = around_origin or [name for name in roomy if width * METRES[name] >= 0.1 or name == stated_unit]
    return fitting[0] if fitting else None


def _unit_notes(positions: Floats, length_unit: str, stated_unit: str | None) -> list[str]:
    if length_unit == (stated_unit or "m"):
        return []
    note = f"Positions were read as {length_unit}, from the size of a head."
    if stated_unit:
        return [f"{note} In {stated_unit}, as the file says, they do not fit one."]
    if length_unit == "cm" and np.median(np.linalg.norm(positions, axis=1)) * METRES["cm"] < _SMALLEST_REACH:
        return [f"{note} That head is tiny: if they are inches, head the columns Px (in), Py (in) and Pz (in)."]
    return [note]

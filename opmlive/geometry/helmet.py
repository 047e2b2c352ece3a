"""A helmet from geometry as files hold it: in any unit, and with dummies among the channels."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from opmlive.core.arrays import Floats, frames_about, unit
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.helmet import MAX_CHANNELS, POINT_COIL, Helmet
from opmlive.core.names import key, split_axis


def make_helmet(
    names: Sequence[str],
    positions: Floats,
    orientations: Floats,
    *,
    coils: Sequence[int] | int = POINT_COIL,
    to_head: Floats | None = None,
    slots: Sequence[tuple[str, str]] | None = None,
) -> Helmet:
    """A helmet from geometry as found in a file.

    Positions may be in m, cm or mm. Orientations are (n, 3), or (n, 3, 3) for whole coil frames, of any
    length. Slot and axis come from the names unless `slots` gives them. Channels without usable geometry
    are left out with a note, and the result may be empty.
    """
    if len(names) > MAX_CHANNELS:
        raise OpmliveError(f"The helmet has {len(names)} channels; the limit is {MAX_CHANNELS}.")
    positions = np.asarray(positions, dtype=float).reshape(-1, 3)
    orientations = np.asarray(orientations, dtype=float)
    normals = orientations[:, 2] if orientations.ndim == 3 else orientations.reshape(-1, 3)
    usable = np.isfinite(positions + normals).all(axis=1) & positions.any(axis=1)
    usable &= np.linalg.norm(normals, axis=1) > 1e-6
    rows: list[int] = np.flatnonzero(usable).tolist()

    notes = []
    scale = _metres_per_unit(positions[rows]) if len(rows) else 1.0
    if scale is None:
        notes.append("The positions look like dummies: in m, cm or mm they do not fit around a head.")
        rows, scale = rows[:0], 1.0
    elif len(rows) < len(names):
        lacking = [name for name, good in zip(names, usable, strict=True) if not good]
        notes.append(f"Left out for missing or dummy position or orientation: {listing(lacking)}.")
    if scale != 1.0:
        notes.append(f"Positions were read as {'cm' if scale == 0.01 else 'mm'}, from the size of a head.")

    frames = frames_about(unit(normals[rows]))
    if orientations.ndim == 3:
        given = orientations[rows]
        with np.errstate(invalid="ignore"):
            sound = np.abs(given @ given.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2)) < 0.01
        frames[sound] = unit(given[sound])

    places = [slots[row] if slots else split_axis(names[row]) for row in rows]
    counts = Counter((key(slot), axis or "z") for slot, axis in places)
    if twice := [names[row] for row, (s, a) in zip(rows, places, strict=True) if counts[key(s), a or "z"] > 1]:
        raise OpmliveError(f"Helmet channels share a name: {listing(twice)}. Give each its own.")
    spelling = {key(slot): slot for slot, _ in reversed(places)}
    return Helmet(
        names=tuple(str(names[row]) for row in rows),
        slots=tuple(spelling[key(slot)] for slot, _ in places),
        axes=tuple(axis for _, axis in places),
        positions=positions[rows] * scale,
        frames=frames,
        coils=np.broadcast_to(coils, len(names))[rows].astype(int),
        to_head=to_head,
        notes=tuple(notes),
    )


def _metres_per_unit(positions: Floats) -> float | None:
    """The length unit in which the positions fit around a head, or None if there is none."""
    distinct = np.unique(positions, axis=0)
    if len(distinct) == 1 and len(positions) > 3:
        return None
    reach = float(np.median(np.linalg.norm(distinct, axis=1)))
    width = 2 * float(np.linalg.norm(distinct - distinct.mean(axis=0), axis=1).max())
    narrowest = 0.008 * np.sqrt(len(distinct) - 1)  # sensors need room
    scales = [scale for scale in (1.0, 0.01, 0.001) if narrowest <= width * scale <= 0.8]
    # The origin is nearly always inside the head. Where it is not, only the width is left to go by.
    fitting = [s for s in scales if 0.035 <= reach * s < 0.35] or [s for s in scales if width * s >= 0.1]
    return fitting[0] if fitting else None

"""A helmet: slots, each with one to three channels of known position and orientation."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opmlive.arrays import Floats, Ints, frames_about, unit
from opmlive.errors import OpmliveError, listing, suggest
from opmlive.names import key, split_axis

MAX_CHANNELS = 2048
# MNE's coil types.
POINT_COIL, QUSPIN_COIL, FIELDLINE_COIL = 2000, 8002, 8101


@dataclass(frozen=True, eq=False)
class Helmet:
    """One entry per channel, in the helmet's own frame, in metres."""

    names: tuple[str, ...]
    slots: tuple[str, ...]
    axes: tuple[str, ...]
    positions: Floats  # (channels, 3)
    frames: Floats  # (channels, 3, 3): rows ex, ey and the sensitive direction
    coils: Ints
    to_head: Floats | None = None  # 4 x 4, where the head's place in the helmet is known
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.names)

    @property
    def orientations(self) -> Floats:
        return self.frames[:, 2]

    @cached_property
    def rows(self) -> dict[str, list[int]]:
        """The channels of each slot, with slots in the helmet's order."""
        rows: dict[str, list[int]] = {}
        for row, slot in enumerate(self.slots):
            rows.setdefault(slot, []).append(row)
        return rows

    @property
    def slot_positions(self) -> Floats:
        return self.positions[[rows[0] for rows in self.rows.values()]]

    @cached_property
    def _by_key(self) -> dict[str, str]:
        return {key(slot): slot for slot in self.rows}

    def find(self, name: str) -> str | None:
        """The slot that `name` means, as the helmet spells it. A channel's name finds its slot."""
        if name in self.rows:
            return name
        return self._by_key.get(key(name)) or self._by_key.get(key(split_axis(name)[0]))

    def slot_at(self, position: Floats) -> str | None:
        """The slot at exactly this position, give or take a file's rounding."""
        distances = np.linalg.norm(self.positions - position, axis=1)
        return self.slots[int(distances.argmin())] if distances.min() < 1e-4 else None

    def require(self, name: str, where: str) -> str:
        if slot := self.find(name):
            return slot
        raise OpmliveError(f"{where}: the helmet has no slot {name!r}. {suggest(name, self.rows)}")

    def row(self, slot: str, axis: str) -> int | None:
        """The channel of `slot` that measures `axis`. An unnamed axis is the radial one, z."""
        rows = self.rows[slot]
        if not axis and len(rows) == 1:
            return rows[0]
        return next((row for row in rows if (self.axes[row] or "z") == (axis or "z")), None)

    def take(self, rows: Sequence[int] | Ints) -> "Helmet":
        index = np.asarray(rows, dtype=int)
        names, slots, axes = (tuple(x[i] for i in index) for x in (self.names, self.slots, self.axes))
        geometry = self.positions[index], self.frames[index], self.coils[index]
        return Helmet(names, slots, axes, *geometry, self.to_head, self.notes)

    def with_axes(self, axes: str) -> "Helmet":
        """A one-axis helmet with tangential channels added, named like L101_by."""
        rows = np.repeat(np.arange(len(self)), len(axes))
        per_channel = tuple(axes) * len(self)
        frames = np.array(
            [np.roll(self.frames[row], "zyx".index(a), axis=0) for row, a in zip(rows, per_channel, strict=True)]
        )
        wide = self.take(rows)
        names = tuple(f"{slot}_b{axis}" for slot, axis in zip(wide.slots, per_channel, strict=True))
        return replace(wide, names=names, axes=per_channel, frames=frames)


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

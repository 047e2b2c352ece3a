"""A helmet: slots, each with one to three channels of known position and orientation."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from opmlive.core.arrays import Floats, Ints
from opmlive.core.errors import OpmliveError, suggest
from opmlive.core.names import key, split_axis

MAX_CHANNELS = 2048
MAX_SHAPE_POINTS = 1_000  # that are kept of a denser scan
# MNE's coil types.
POINT_COIL, QUSPIN_COIL, FIELDLINE_COIL = 2000, 8002, 8101
OPM_COILS = (8001, QUSPIN_COIL, FIELDLINE_COIL, 8201)
# What a helmet-to-head transform comes from. A design's, or a fit to the helmet's shape, is only assumed.
PlacedBy = Literal["transform", "coils", "depths", "assumed"]


@dataclass(frozen=True, eq=False)
class Digitisation:
    """Points measured on the participant, in the head's frame, in metres."""

    landmarks: Floats  # (3, 3): nasion, left and right ear point
    shape: Floats  # (points, 3) on the scalp; there may be none
    tie_residual: float | None = None  # RMS of the helmet points that tied a scanner's frame to the helmet
    coils: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # (head coils, 3)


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
    digitisation: Digitisation | None = None  # with it, `to_head` is known and the template is fitted to it
    in_mri_frame: bool = False  # as a design on a participant's scalp is
    placed_by: PlacedBy = "transform"  # of `to_head`, if there is one
    head_coils: Digitisation | None = None  # with coils, which have yet to tie it to the helmet
    coil_lines: tuple[float, ...] = ()  # Hz, of head coils that stay on, where the samples still have their lines
    measured: frozenset[str] = frozenset()  # slots whose entries are where a sensor was found to be
    estimated: frozenset[str] = frozenset()  # slots whose entries are where a sliding sensor would stop

    def __len__(self) -> int:
        return len(self.names)

    @property
    def head_is_measured(self) -> bool:
        return self.to_head is not None and self.placed_by in ("transform", "coils")

    @property
    def orientations(self) -> Floats:
        """Unit vectors (channels, 3) along which the channels measure."""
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
        """(slots, 3), in the order of `rows`."""
        return self.positions[[rows[0] for rows in self.rows.values()]]

    @cached_property
    def _by_key(self) -> dict[str, str]:
        by_channel = {key(name): slot for name, slot in zip(self.names, self.slots, strict=True)}
        return by_channel | {key(slot): slot for slot in self.rows}

    def find(self, name: str) -> str | None:
        """The slot that `name` means, as the helmet spells it. A channel's name finds its slot."""
        if name in self.rows:
            return name
        return self._by_key.get(key(name)) or self._by_key.get(key(split_axis(name)[0]))

    def slot_at(self, position: Floats) -> str | None:
        """The slot at exactly this position, give or take a file's rounding."""
        distances = np.linalg.norm(self.positions - position, axis=1)
        return self.slots[int(distances.argmin())] if distances.min() < 1e-4 else None

    def shared_slots(self, other: "Helmet") -> tuple[Floats, Floats]:
        """The positions (n, 3), here and in another helmet, of the slots that both have by name."""
        found = {self.find(slot): rows[0] for slot, rows in other.rows.items()}
        pairs = {self.rows[slot][0]: row for slot, row in found.items() if slot}
        return self.positions[list(pairs)], other.positions[list(pairs.values())]

    def require(self, name: str, where: str) -> str:
        slot = self.find(name)
        if slot is None:
            raise OpmliveError(f"{where}: the helmet has no slot {name!r}. {suggest(name, self.rows)}")
        return slot

    def row(self, slot: str, axis: str) -> int | None:
        """The channel of `slot` that measures `axis`. An unnamed axis is the radial one, z."""
        rows = self.rows[slot]
        if not axis and len(rows) == 1:
            return rows[0]
        return next((row for row in rows if (self.axes[row] or "z") == (axis or "z")), None)

    def located(self, to_head: Floats) -> "Helmet":
        """The helmet with the head where its coils show it."""
        return replace(self, to_head=to_head, placed_by="coils", digitisation=self.head_coils or self.digitisation)

    def take(self, rows: Sequence[int] | Ints) -> "Helmet":
        """The helmet with only these channels."""
        index = np.asarray(rows, dtype=int)
        return replace(
            self,
            names=tuple(self.names[row] for row in index),
            slots=tuple(self.slots[row] for row in index),
            axes=tuple(self.axes[row] for row in index),
            positions=self.positions[index],
            frames=self.frames[index],
            coils=self.coils[index],
        )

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

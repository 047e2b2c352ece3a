"""Where the sensors really are: the positions that a recording, a stream or a scan gives, matched to the slots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from opmlive.core.arrays import Floats, sphere_through, transform, unit
from opmlive.core.errors import listing
from opmlive.core.helmet import OPM_COILS, POINT_COIL, Helmet

MOST_TRAVEL = 0.045  # m that a sensor can slide along its slot
_OFF_AXIS = 0.005  # m: several times a helmet scan's error, and a fifth of the way to the next slot
_ASTRAY = 0.012  # m from its slot's axis: a position further off than this, and in no other slot, is no measurement
_TURNED = np.cos(np.radians(15.0))  # a channel that points further from its slot's is reported
_ROUNDING = 2e-4  # m: the same place in two files
_FEWEST_TO_ALIGN = 5  # slots that can show another frame to be the same helmet's


@dataclass(frozen=True, eq=False)
class Places:
    """Measured places of a helmet's channels, by their rows there."""

    positions: dict[int, Floats] = field(default_factory=dict)  # each (3,), m
    frames: dict[int, Floats] = field(default_factory=dict)  # each (3, 3), as in `Helmet`
    notes: tuple[str, ...] = ()
    to_own: Floats | None = None  # 4 x 4, from the helmet to the frame that they were given in, if that was found

    def __bool__(self) -> bool:
        return bool(self.positions)

    def over(self, others: "Places") -> "Places":
        """These places, and the others where these say nothing."""
        return Places(others.positions | self.positions, others.frames | self.frames, (*self.notes, *others.notes))

    def furthest_from(self, others: "Places") -> tuple[int, float]:
        """Of the rows that both have, the one on which they disagree most, and by how many metres."""
        shared = self.positions.keys() & others.positions.keys()
        distances = {row: float(np.linalg.norm(self.positions[row] - others.positions[row])) for row in shared}
        return max(distances.items(), key=lambda item: item[1], default=(0, 0.0))

    def put_in(self, helmet: Helmet) -> Helmet:
        positions, frames = helmet.positions.copy(), helmet.frames.copy()
        for row, position in self.positions.items():
            positions[row], frames[row] = position, self.frames[row]
        measured = helmet.measured | {helmet.slots[row] for row in self.positions}
        return replace(helmet, positions=positions, frames=frames, measured=measured)


def slot_axes(helmet: Helmet) -> Floats:
    """The outward direction (slots, 3) along which each slot's sensor slides: of its axes, the most nearly radial."""
    places = helmet.slot_positions
    centre, radius = sphere_through(places)
    outward = unit(places - (centre if len(places) >= 6 and 0.04 < radius < 0.35 else 0.0))
    axes = []
    for rows, radial in zip(helmet.rows.values(), outward, strict=True):
        candidates = helmet.orientations[rows]
        if np.abs(candidates @ radial).max() < 0.5:  # the slot has tangential channels only
            candidates = helmet.frames[rows[0]]
        best = candidates[np.abs(candidates @ radial).argmax()]
        axes.append(best * np.sign(best @ radial))
    return np.array(axes)


def _from_axes(offsets: Floats, axes: Floats) -> Floats:
    """The vectors (..., 3) to points from the nearest place that a sensor could slide to."""
    along = (offsets * axes).sum(axis=-1, keepdims=True)
    return np.asarray(offsets - along.clip(-MOST_TRAVEL, MOST_TRAVEL) * axes)


def _slots_holding(helmet: Helmet, positions: Floats) -> list[str | None]:
    """For each position (n, 3), the slot on whose axis it lies, if any."""
    distances = np.linalg.norm(_from_axes(positions[:, None] - helmet.slot_positions, slot_axes(helmet)), axis=2)
    slots = list(helmet.rows)
    return [slots[row.argmin()] if row.min() < _OFF_AXIS else None for row in distances]


def matched_slots(helmet: Helmet, own: Helmet) -> dict[str, str]:
    """The helmet's slot for each of another's that it has: by name, or else by position."""
    by_position = [helmet.slot_at(position) for position in own.slot_positions]
    on_axes = _slots_holding(helmet, own.slot_positions)
    # Another system's sensors lie on a few axes by chance, and SQUIDs do not slide.
    if _most(on_axes) and np.isin(own.coils, (POINT_COIL, *OPM_COILS)).all():
        by_position = [exact or near for exact, near in zip(by_position, on_axes, strict=True)]
    found = {slot: helmet.find(slot) or there for slot, there in zip(own.rows, by_position, strict=True)}
    return {slot: there for slot, there in found.items() if there}


def is_part_of(helmet: Helmet, own: Helmet) -> bool:
    """Whether most of another helmet's sensors lie in this one's slots, at whatever depth."""
    holding, matched = _slots_holding(helmet, own.slot_positions), matched_slots(helmet, own)
    return _most([there and matched.get(slot) == there for slot, there in zip(own.rows, holding, strict=True)])


def places_at_depths(helmet: Helmet, depths: Mapping[str, float]) -> Places:
    """`depths` are by slot, in metres inwards from the helmet's own positions."""
    axes = dict(zip(helmet.rows, slot_axes(helmet), strict=True))
    positions = {row: helmet.positions[row] - depths[slot] * axes[slot] for slot in depths for row in helmet.rows[slot]}
    return Places(positions, {row: helmet.frames[row] for row in positions})


def measured_depths(helmet: Helmet, design: Helmet) -> dict[str, float]:
    """By slot, how far each sensor of known place is inwards from its position in `design`, m."""
    depths = ((design.slot_positions - helmet.slot_positions) * slot_axes(design)).sum(axis=1)
    return {slot: round(float(x), 4) for slot, x in zip(helmet.rows, depths, strict=True) if slot in helmet.measured}


def places_from(helmet: Helmet, own: Helmet, whose: str) -> Places:
    """The places that another description of the sensors gives to the helmet's channels.

    Parameters
    ----------
    helmet : Helmet
        The slots as designed.
    own : Helmet
        The geometry of a recording, a stream or a scan. It may be in another frame.
    whose : str
        What notes call it, such as "the scan".

    Returns
    -------
    places : Places
        Empty if `own` only repeats the helmet, or is not of this helmet.
    """
    slots = matched_slots(helmet, own)
    if not slots:
        return Places()
    to_own: Floats = np.eye(4)
    notes = []
    if np.median(_distances_from_axes(helmet, own, slots)) > _OFF_AXIS and not _in_slots(helmet, own, slots):
        to_own = _frame_of(helmet, own, slots)
        back = np.linalg.inv(to_own)
        own = replace(own, positions=transform(back, own.positions), frames=own.frames @ back[:3, :3].T)
        if np.quantile(_distances_from_axes(helmet, own, slots), 0.75) > _OFF_AXIS:
            note = (
                f"The positions in {whose} are not along the axes of their slots, so the helmet's own are used. "
                "Most likely the map is wrong, or helmet.file is of another helmet."
            )
            return Places(notes=(note,))
        notes.append(f"The positions in {whose} are in another frame than the helmet's, and were fitted to its slots.")

    if own.measured or own.estimated:  # opmlive wrote it, and has said which of its places were measured
        slots = {slot: there for slot, there in slots.items() if slot in own.measured}
    slots, misplaced = _on_their_axes(helmet, own, slots, whose)
    places = _row_by_row(helmet, own, slots)
    rows = list(places.positions)
    moved = places.put_in(helmet)
    unchanged = np.allclose(moved.positions, helmet.positions, rtol=0, atol=_ROUNDING)
    if unchanged and np.allclose(moved.orientations, helmet.orientations, atol=0.01) and not own.measured:
        return Places(notes=misplaced, to_own=to_own)
    if turned := [helmet.names[row] for row in rows if moved.orientations[row] @ helmet.orientations[row] < _TURNED]:
        notes.append(f"In {whose}, {listing(turned)} point another way than in the helmet. Its directions are used.")
    return replace(places, notes=(*misplaced, *notes), to_own=to_own)


def _distances_from_axes(helmet: Helmet, own: Helmet, slots: Mapping[str, str]) -> Floats:
    positions, places, axes = _pairs(helmet, own, slots)
    return np.asarray(np.linalg.norm(_from_axes(positions - places, axes), axis=1))


def _in_slots(helmet: Helmet, own: Helmet, slots: Mapping[str, str]) -> bool:
    """Whether nearly all sensors lie in slots, their own or not. Then the frame is right, whatever the map."""
    return len(slots) >= _FEWEST_TO_ALIGN and _most(_slots_holding(helmet, _pairs(helmet, own, slots)[0]), 0.9)


def _most(findings: Sequence[object], share: float = 0.75) -> bool:
    return sum(map(bool, findings)) > share * len(findings)


def _pairs(helmet: Helmet, own: Helmet, slots: Mapping[str, str]) -> tuple[Floats, Floats, Floats]:
    """The sensors' positions, and their slots' positions and axes, each (n, 3)."""
    numbers = {slot: number for number, slot in enumerate(helmet.rows)}
    there = [numbers[slot] for slot in slots.values()]
    positions = own.positions[[own.rows[slot][0] for slot in slots]]
    return positions, helmet.slot_positions[there], slot_axes(helmet)[there]


def _frame_of(helmet: Helmet, own: Helmet, slots: Mapping[str, str]) -> Floats:
    """The rigid transform (4 x 4) that best puts the slots' axes through the sensors."""
    if len(slots) < _FEWEST_TO_ALIGN:
        return np.eye(4)
    from scipy.optimize import least_squares  # SciPy loads slowly
    from scipy.spatial.transform import Rotation

    from opmlive.geometry.frames import rigid_fit

    positions, places, axes = _pairs(helmet, own, slots)
    start = rigid_fit(positions, places)[0]

    def back(x: Floats) -> Floats:
        change = np.eye(4)
        change[:3, :3], change[:3, 3] = Rotation.from_rotvec(x[3:]).as_matrix(), x[:3]
        return change @ start

    def residuals(x: Floats) -> Floats:
        return np.r_[_from_axes(transform(back(x), positions) - places, axes).ravel(), 0.01 * x[:3]]

    return np.linalg.inv(back(least_squares(residuals, np.zeros(6), loss="soft_l1", f_scale=0.001, x_scale=0.01).x))


def _on_their_axes(
    helmet: Helmet, own: Helmet, slots: Mapping[str, str], whose: str
) -> tuple[dict[str, str], tuple[str, ...]]:
    """The slots whose positions can be believed, and notes on those that are off their axes."""
    if not slots:
        return {}, ()
    distances, holders = _distances_from_axes(helmet, own, slots), _slots_holding(helmet, _pairs(helmet, own, slots)[0])
    believed, findings, dropped = dict(slots), [], []
    for (slot, there), distance, holder in zip(slots.items(), distances, holders, strict=True):
        if distance > _OFF_AXIS:
            findings.append(f"{there} lies in slot {holder}" if holder else f"{there} is {distance * 1e3:.0f} mm off")
            if not holder and distance > _ASTRAY:
                dropped.append(believed.pop(slot))
    if not findings:
        return believed, ()
    outcome = f", but for {listing(dropped)}" if dropped else ""
    note = (
        f"In {whose}, some sensors are not along their slot's axis: {listing(findings)}. Most likely the map is "
        f"wrong. The positions are used as given{outcome}."
    )
    return believed, (note,)


def _row_by_row(helmet: Helmet, own: Helmet, slots: Mapping[str, str]) -> Places:
    """A channel that `own` lacks goes with the other channels of its slot."""
    positions, frames = {}, {}
    for slot, there in slots.items():
        pairs = {row: own.row(slot, helmet.axes[row] or "z") for row in helmet.rows[there]}
        known = {row: source for row, source in pairs.items() if source is not None}
        row, source = next(iter(known.items()), (helmet.rows[there][0], own.rows[slot][0]))
        shift = own.positions[source] - helmet.positions[row]
        for row in pairs:
            positions[row] = own.positions[known[row]] if row in known else helmet.positions[row] + shift
            frames[row] = own.frames[known[row]] if row in known else helmet.frames[row]
    return Places(positions, frames)

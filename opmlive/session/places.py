"""Which of the things that the session and its sources say of the sensors' and the head's places is believed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import listing
from opmlive.core.helmet import Helmet
from opmlive.files.scan import read_depths, read_scan
from opmlive.geometry.geometry import FIXED_FORWARD, Geometry
from opmlive.geometry.places import Places, measured_depths, places_at_depths, places_from
from opmlive.session.geometry_tables import SensorsTable
from opmlive.session.schema import Tables

_DISAGREEING = 0.002  # m between two measurements of one slot, beyond their errors
_SLID = 0.002  # m: sensors that are typically this far along their slots have slid there
_SAME_POSE = 1e-5  # in each entry of a transform: a file's rounding


def adjusted(
    known: Geometry, tables: Tables, sources: Sequence[SourceInfo], sources_first: bool | None = None
) -> Geometry:
    """A geometry with all that is known of where the sensors and the head are.

    Parameters
    ----------
    known : Geometry
        As the session's files describe it, or an earlier result.
    tables : Tables
        Of the session.
    sources : sequence of SourceInfo
        The source, or several runs of one visit.
    sources_first : bool | None
        Whether the sources overrule the session's scan, depths and located head. By default opmlive's own runs do,
        since the session may have moved on.

    Returns
    -------
    geometry : Geometry
        `known` itself, with its lead field, if nothing has changed.
    """
    design = known.design
    helmets = [source.helmet for source in sources if source.helmet]
    of_sources = [places_from(design.helmet, helmet, "the source") for helmet in helmets]
    places_first = any(own.measured for own in helmets) if sources_first is None else sources_first
    places = _best_places(design.helmet, tables.sensors, of_sources, places_first)
    sliding = _have_slid(design.helmet, places) if tables.helmet.sliding is None else tables.helmet.sliding
    helmet = _with_best_head(places.put_in(design.helmet), tables, helmets, of_sources, sources_first is not False)
    lines = tables.coils.frequencies if tables.coils.continuous else next((own.coil_lines for own in helmets), ())
    helmet = replace(helmet, coil_lines=tuple(lines))
    needs_guess = helmet.head_coils and helmet.to_head is None  # the search for the coils starts from a fitted pose
    notes = list(places.notes)
    changed = bool(places or sliding or needs_guess or helmet.to_head is not design.helmet.to_head)
    if changed and not design.is_adjustable:
        helmet, changed = replace(design.helmet, head_coils=helmet.head_coils, coil_lines=helmet.coil_lines), False
        if tables.sensors.scan or tables.sensors.depth or tables.helmet.sliding or tables.coils.located:
            notes.append(FIXED_FORWARD)
    helmet = replace(helmet, notes=tuple(dict.fromkeys([*helmet.notes, *notes])))
    basis = _fingerprint(helmet, sliding and changed)
    if not changed and basis == _fingerprint(design.helmet, False):
        return design
    if known.made_from == basis:
        return known
    if changed:
        from opmlive.geometry.adjusted import AdjustedGeometry  # MNE and SciPy load slowly

        geometry: Geometry = AdjustedGeometry(design, helmet, sliding)
    else:
        geometry = Geometry(helmet, design.anatomy, design.rois, design.atlas, design)
    geometry.made_from = basis
    return geometry


def _fingerprint(helmet: Helmet, sliding: bool) -> tuple[object, ...]:
    coils = helmet.head_coils.coils if helmet.head_coils else None
    arrays = [None if x is None else x.tobytes() for x in (helmet.positions, helmet.frames, helmet.to_head, coils)]
    return *arrays, helmet.measured, helmet.coil_lines, helmet.notes, sliding


def _best_places(helmet: Helmet, table: SensorsTable, of_sources: list[Places], sources_first: bool) -> Places:
    stated, found = _stated_places(helmet, table), _mean(helmet, of_sources)
    if sources_first:
        return found.over(stated)
    row, distance = stated.furthest_from(found)
    if distance > _DISAGREEING:
        note = (
            f"The source has the sensor in {helmet.slots[row]} {distance * 1e3:.0f} mm from where the session has it. "
            "The session is followed; leave out its scan or depths to follow the source."
        )
        stated = replace(stated, notes=(*stated.notes, note))
    return stated.over(found)


def _stated_places(helmet: Helmet, table: SensorsTable) -> Places:
    """Depths serve for the slots that the scan lacks."""
    written = table.depth if isinstance(table.depth, dict) else read_depths(table.depth)
    places = places_at_depths(helmet, {helmet.require(slot, "sensors.depth"): x for slot, x in written.items()})
    if table.scan is None:
        return places
    scan = read_scan(table.scan)
    for slot in scan.slots.values():
        helmet.require(slot, f"sensors.scan, {table.scan.name}")
    own = scan.helmet(helmet)
    scanned = places_from(helmet, replace(own, measured=frozenset(own.rows)), "the scan")
    notes = [*scan.notes, *own.notes, *scanned.notes]
    if both := dict.fromkeys(helmet.slots[row] for row in places.positions if row in scanned.positions):
        notes.append(f"sensors.depth is not used for {listing(both)}, which the scan has.")
    return replace(scanned, notes=tuple(notes)).over(places)


def _mean(helmet: Helmet, runs: list[Places]) -> Places:
    """Over the runs that had each slot filled."""
    joined = Places()
    for run in runs:
        joined = joined.over(run)
    positions = {
        row: np.mean([r.positions[row] for r in runs if row in r.positions], axis=0) for row in joined.positions
    }
    joined = replace(joined, positions=positions)
    row, distance = max((run.furthest_from(joined) for run in runs), key=lambda pair: pair[1], default=(0, 0.0))
    if distance < _DISAGREEING:
        return joined
    note = (
        f"The runs have the sensor in {helmet.slots[row]} up to {distance * 1e3:.0f} mm from its mean place, which is "
        "used. The head may have moved between them."
    )
    return replace(joined, notes=(*joined.notes, note))


def _have_slid(helmet: Helmet, places: Places) -> bool:
    """Whether the sensors are off their slots' positions along the axes, and not by a calibration's small errors."""
    depths = list(measured_depths(places.put_in(helmet), helmet).values()) if places else [0.0]
    return bool(np.quantile(np.abs(depths), 0.75) > _SLID)


def _with_best_head(
    helmet: Helmet, tables: Tables, helmets: list[Helmet], of_sources: list[Places], sources_first: bool
) -> Helmet:
    """Head coils come first, then the session's files, then the source's transform, then the helmet file's."""
    coils = helmet.head_coils or next((own.head_coils for own in helmets if own.head_coils), None)
    helmet = replace(helmet, head_coils=coils)
    measured: list[tuple[Helmet, Floats]] = [
        (own, own.to_head @ places.to_own)
        for own, places in zip(helmets, of_sources, strict=True)
        if own.to_head is not None and own.head_is_measured and places.to_own is not None
    ]
    helmet = replace(helmet, notes=(*helmet.notes, *_moved_between([to_head for _, to_head in measured], tables)))
    by_coils = [(own, to_head) for own, to_head in measured if own.placed_by == "coils"]
    if by_coils and (sources_first or not tables.coils.located):
        return replace(helmet, head_coils=by_coils[0][0].head_coils or coils).located(by_coils[0][1])
    if tables.coils.located:
        return helmet.located(np.array(tables.coils.located))
    if not measured or tables.helmet.transform or tables.helmet.landmarks:
        return helmet
    own, to_head = measured[0]
    if helmet.to_head is not None and np.allclose(to_head, helmet.to_head, atol=_SAME_POSE):
        return helmet
    return replace(helmet, to_head=to_head, placed_by="transform", digitisation=own.digitisation)


def _moved_between(transforms: list[Floats], tables: Tables) -> list[str]:
    """A note if runs have the head in different places."""
    if len(transforms) < 2:
        return []
    from opmlive.geometry.head_coils import distance_between  # SciPy loads slowly

    furthest = max(distance_between(to_head, transforms[0]) for to_head in transforms)
    note = f"The runs have the head in places up to {furthest * 1e3:.0f} mm apart. One place stands for all of them."
    return [note] if furthest > tables.coils.distance else []

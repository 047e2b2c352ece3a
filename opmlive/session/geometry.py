"""The geometry that a session describes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opmlive.core.arrays import Floats, transform
from opmlive.core.chunk import SourceInfo
from opmlive.core.helmet import POINT_COIL, QUSPIN_COIL, Helmet
from opmlive.files.helmets import read_helmet
from opmlive.files.landmarks import has_digitisation, is_sensor_transform, with_head_coils, with_landmarks
from opmlive.files.scan import read_scan
from opmlive.files.transforms import read_transform
from opmlive.geometry import regions
from opmlive.geometry.geometry import Geometry
from opmlive.geometry.head import Anatomy
from opmlive.geometry.info import helmet_from_info
from opmlive.geometry.places import is_part_of
from opmlive.geometry.template import builtin_helmet
from opmlive.session.geometry_tables import BallTable, HelmetTable, Region
from opmlive.session.places import adjusted
from opmlive.session.schema import Session, Tables
from opmlive.session.sensors import stated_slots

_SAME_PLACE = 0.003  # m


def geometry_of(
    session: Session,
    source: SourceInfo | None,
    *,
    helmet: Helmet | None = None,
    forward: Any = None,
    rois: Mapping[str, Sequence[regions.Part]] | None = None,
    sources_first: bool | None = None,
) -> Geometry:
    """`source` lends its own geometry if the session names no helmet.

    `helmet`, `forward` (an `mne.Forward`) and `rois` stand in for helmet.file, head.forward and [rois].
    `sources_first` is as for `adjusted`.
    """
    design = _design(session, source, helmet, forward, rois)
    return adjusted(design, session.tables, [source] if source else [], sources_first)


def _design(
    session: Session,
    source: SourceInfo | None,
    helmet: Helmet | None,
    forward: Any,
    rois: Mapping[str, Sequence[regions.Part]] | None,
) -> Geometry:
    """As the files describe it, before anything is known of where the sensors have slid."""
    tables, head = session.tables, session.tables.head
    is_forwards = helmet is None and not tables.helmet.file  # if there is a forward solution
    if is_forwards and forward is not None:
        helmet = helmet_from_info(forward["info"])
    helmet = _with_head(_helmet(session, source) if helmet is None else helmet, tables.helmet)
    if tables.coils.positions:
        helmet = with_head_coils(helmet, tables.coils.positions)
    elif helmet.digitisation and len(helmet.digitisation.coils):
        helmet = replace(helmet, head_coils=helmet.digitisation)
    if source and source.helmet and (forward is not None or head.forward):
        to_head = np.eye(4) if is_forwards and helmet.to_head is None else helmet.to_head
        helmet = replace(helmet, notes=(*helmet.notes, *_against_source(helmet, to_head, source.helmet)))
    if rois is None and tables.rois is not None:
        rois = {name: _parts(region, session.directory) for name, region in tables.rois.items()}
    if forward is not None:
        from opmlive.geometry.forward import head_from_forward  # MNE and SciPy load slowly

        return Geometry(helmet, head_from_forward(helmet, forward, "The forward solution"), rois, head.atlas)
    anatomy = Anatomy(head.forward, head.bem, head.source_space, head.trans, tables.helmet.front, tables.helmet.up)
    return Geometry(helmet, anatomy, rois, head.atlas)


def _helmet(session: Session, source: SourceInfo | None) -> Helmet:
    tables = session.tables
    file = tables.helmet.file or tables.head.forward
    if file:
        return _with_coils(read_helmet(file), session)
    builtin = builtin_helmet(tables.helmet.axes)
    own, whose = source.helmet if source else None, "source"
    if not own and tables.sensors.scan:
        own, whose = read_scan(tables.sensors.scan).helmet(), "scan"
    if not own or not _stands_in(own, builtin, tables):
        return builtin
    note = f"There is no helmet.file, so the helmet is the {whose}'s own {len(own.rows)} slots."
    return replace(own, notes=(*own.notes, note))


def _with_coils(helmet: Helmet, session: Session) -> Helmet:
    """A plain table does not say whose sensors it holds, but QuSpin's drivers do."""
    if session.driver.__name__.lower() not in ("neuro1", "qzfm"):
        return helmet
    return replace(helmet, coils=np.where(helmet.coils == POINT_COIL, QUSPIN_COIL, helmet.coils))


def _with_head(helmet: Helmet, table: HelmetTable) -> Helmet:
    """The helmet with the head where the session puts it, in place of where the helmet's own file does."""
    if table.landmarks:
        return with_landmarks(helmet, table.landmarks, table.transform)
    if table.transform is None:
        return helmet
    if is_sensor_transform(table.transform) and has_digitisation(table.transform):
        return with_landmarks(helmet, table.transform)
    to_head, note = read_transform(table.transform, helmet.slot_positions)
    if is_sensor_transform(table.transform):
        note += " Cerca's transform leads to the digitiser's frame: unless that is the head's, add helmet.landmarks."
    return replace(helmet, to_head=to_head, placed_by="transform", digitisation=None, notes=(*helmet.notes, note))


def _against_source(helmet: Helmet, to_head: Floats | None, own: Helmet) -> list[str]:
    """A note if the source's own geometry has slots elsewhere than the helmet of a forward solution does."""
    ours, theirs = helmet.shared_slots(own)
    if to_head is not None and own.to_head is not None:
        ours, theirs = transform(to_head, ours), transform(own.to_head, theirs)
    distance = np.linalg.norm(ours - theirs, axis=1).max(initial=0)
    if distance < _SAME_PLACE:
        return []
    return [
        f"The source has its sensors up to {distance * 1e3:.0f} mm from where the forward solution has them. "
        "Check that it was computed for this helmet and head position."
    ]


def _stands_in(own: Helmet, builtin: Helmet, tables: Tables) -> bool:
    """Whether the source's geometry should stand in for the built-in helmet."""
    if is_part_of(builtin, own) and not _is_larger(own, builtin):
        return False  # it is a part of the built-in one
    names = [slot for _, slot in stated_slots(tables.sensors)]
    in_own = sum(own.find(name) is not None for name in names)
    in_builtin = sum(builtin.find(name) is not None for name in names)
    return in_own >= in_builtin


def _is_larger(own: Helmet, builtin: Helmet) -> bool:
    """Whether sensors of other names all lie outside the built-in slots, where no sliding takes them."""
    if any(map(builtin.find, own.rows)) or all(map(builtin.slot_at, own.slot_positions)):
        return False
    slots, centre = builtin.slot_positions, builtin.slot_positions.mean(axis=0)
    nearest = slots[np.linalg.norm(own.slot_positions[:, None] - slots, axis=2).argmin(axis=1)]
    return bool((np.linalg.norm(own.slot_positions - centre, axis=1) > np.linalg.norm(nearest - centre, axis=1)).all())


def _parts(region: Region, directory: Path) -> list[regions.Part]:
    if isinstance(region, BallTable):
        return [regions.Ball(region.centre, region.radius, region.frame)]
    return [directory / name.replace("\\", "/") if name.lower().endswith(".label") else name for name in region]

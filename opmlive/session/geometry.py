"""The geometry that a session describes."""

from dataclasses import replace
from pathlib import Path

from opmlive.core.chunk import SourceInfo
from opmlive.core.helmet import Helmet
from opmlive.files.helmets import read_helmet, read_transform
from opmlive.geometry import regions
from opmlive.geometry.geometry import Geometry
from opmlive.geometry.head import Anatomy
from opmlive.geometry.template import builtin_helmet
from opmlive.session.geometry_tables import Ball, Region
from opmlive.session.schema import Session, Tables
from opmlive.session.sensors import stated_slots


def geometry_of(session: Session, source: SourceInfo | None) -> Geometry:
    """`source` lends its own geometry if the session names no helmet."""
    tables = session.tables
    head, helmet = tables.head, tables.helmet
    anatomy = Anatomy(head.forward, head.bem, head.source_space, head.trans, helmet.front, helmet.up)
    rois = None
    if tables.rois is not None:
        rois = {name: _parts(region, session.directory) for name, region in tables.rois.items()}
    return Geometry(_helmet(tables, source), anatomy, rois, head.atlas)


def _helmet(tables: Tables, source: SourceInfo | None) -> Helmet:
    file = tables.helmet.file or tables.head.forward
    helmet = read_helmet(file) if file else builtin_helmet(tables.helmet.axes)
    own = source.helmet if source and not file else None
    if own and _stands_in(own, helmet, tables):
        note = f"There is no helmet.file, so the helmet is the source's own {len(own.rows)} slots."
        helmet = replace(own, notes=(*own.notes, note))
    return replace(helmet, to_head=read_transform(tables.helmet.transform)) if tables.helmet.transform else helmet


def _stands_in(own: Helmet, builtin: Helmet, tables: Tables) -> bool:
    """Whether the source's geometry should stand in for the built-in helmet."""
    if all(map(builtin.slot_at, own.slot_positions)):
        return False  # it is a part of the built-in one
    names = [slot for _, slot in stated_slots(tables.sensors)]
    return sum(map(bool, map(own.find, names))) >= sum(map(bool, map(builtin.find, names)))


def _parts(region: Region, directory: Path) -> list[regions.Part]:
    if isinstance(region, Ball):
        return [regions.Ball(region.centre, region.radius, region.frame)]
    return [directory / name.replace("\\", "/") if name.lower().endswith(".label") else name for name in region]

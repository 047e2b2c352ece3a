"""Everything that a session describes, loaded on first use: helmet, head, regions, array and priors."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from opmlive.arrays import Bools, Floats, Ints
from opmlive.driver import Context
from opmlive.errors import OpmliveError, suggest
from opmlive.files.helmets import read_helmet, read_transform
from opmlive.files.slotmap import read_slot_map
from opmlive.geometry import regions
from opmlive.geometry.array import Array, bind, check_slots, own_slots
from opmlive.geometry.head import ASK_FRONT, Anatomy, Head, load_head
from opmlive.geometry.helmet import Helmet
from opmlive.geometry.info import interference_basis
from opmlive.geometry.template import builtin_helmet
from opmlive.live.chunk import SourceInfo
from opmlive.names import key, split_axis
from opmlive.operators.hfc import affordable_order, hfc_cost
from opmlive.operators.prior import Prior, focused, source_prior
from opmlive.session import Ball, Region, Session

DEFAULT_REGIONS: dict[str, Region] = {"left_motor": ["precentral-lh"], "right_motor": ["precentral-rh"]}
_UNFILTERED_BANDWIDTH = 100.0  # Hz over which sensor noise is counted when there is no band


class Rig:
    """`source` lends its geometry if the session names no helmet, and its projectors to the lead field."""

    def __init__(self, session: Session, source: SourceInfo | None = None) -> None:
        self.session, self.tables, self.source = session, session.tables, source

    @classmethod
    def offline(cls, session: Session) -> Self:
        """The rig as far as it can be known without connecting to a device."""
        return cls(session, session.driver(session.source, Context(lambda: cls(session))).preview())

    def rearranged(self, session: Session, source: SourceInfo | None) -> Self:
        """This rig with another [sensors] table or source. All that is slow to compute is shared."""
        rig = type(self)(session, source)
        shared = ("helmet", "head", "regions", "gain", "basis", "prior", "covariance")
        vars(rig).update({name: value for name, value in vars(self).items() if name in shared})
        return rig

    @cached_property
    def helmet(self) -> Helmet:
        table = self.tables.helmet
        if file := table.file or self.tables.head.forward:
            helmet = read_helmet(file)
        else:
            helmet = builtin_helmet(table.axes)
            if self.source and (own := self.source.helmet) and self._prefers(own, helmet):
                note = f"There is no helmet.file, so the helmet is the source's own {len(own.rows)} slots."
                helmet = replace(own, notes=(*own.notes, note))
        return replace(helmet, to_head=read_transform(table.transform)) if table.transform else helmet

    def _prefers(self, own: Helmet, builtin: Helmet) -> bool:
        """Whether the source's geometry should stand in for the built-in helmet."""
        if all(map(builtin.slot_at, own.slot_positions)):
            return False  # it is a part of the built-in one
        names = [slot for _, slot in self._stated()]
        return sum(map(bool, map(own.find, names))) >= sum(map(bool, map(builtin.find, names)))

    def _stated(self) -> list[tuple[str, str]]:
        """Sensors and slots as the session writes them."""
        table = self.tables.sensors
        if table.map is None:
            return [(name, name) for name in table.slots or []]
        return list((table.map if isinstance(table.map, dict) else read_slot_map(table.map)).items())

    @property
    def anatomy(self) -> Anatomy:
        head, helmet = self.tables.head, self.tables.helmet
        return Anatomy(head.forward, head.bem, head.source_space, head.trans, helmet.front, helmet.up)

    @cached_property
    def head(self) -> Head:
        return load_head(self.helmet, self.anatomy)

    @cached_property
    def basis(self) -> Floats:
        return interference_basis(self.helmet)

    @cached_property
    def labels(self) -> dict[str, Bools]:
        return regions.atlas(self.head, self.tables.head.atlas)

    @cached_property
    def regions(self) -> regions.Regions:
        wanted = self.tables.rois
        if wanted is None:
            wanted = DEFAULT_REGIONS if self.head.front_known and "precentral-lh" in self.labels else {}
        elif wanted and not self.head.front_known:
            raise OpmliveError(f"helmet.front: {ASK_FRONT}")
        members = {name: self._members(region, f"rois.{name}") for name, region in wanted.items()}
        return regions.make_regions(self.head, members)

    def _members(self, region: Region, where: str) -> Bools:
        if isinstance(region, Ball):
            return regions.ball(self.head, np.array(region.centre), region.radius, region.frame, where)
        parts = [
            regions.label_file(self.head, self.session.directory / name.replace("\\", "/"))
            if name.lower().endswith(".label")
            else regions.atlas_label(self.labels, name, where)
            for name in region
        ]
        return np.any(parts, axis=0)

    @property
    def notes(self) -> list[str]:
        """What the user should know about how the geometry was understood."""
        return [*self.helmet.notes, *self.head.notes, *([] if self.head.front_known else [ASK_FRONT])]

    @cached_property
    def gain(self) -> Floats:
        """The lead field, less what projectors have already taken from the source's data."""
        gain = self.head.gain.astype(float)
        if not (self.source and (projectors := self.source.projectors)):
            return gain
        vectors, strengths, _ = np.linalg.svd(projectors.vectors.T, full_matrices=False)
        patterns = np.zeros((len(gain), int((strengths > 1e-6 * strengths[0]).sum())))
        slots = {key(sensor): slot for sensor, slot in self.slots.items()}
        for name, vector in zip(projectors.names, vectors, strict=True):
            sensor, axis = split_axis(name)
            slot = slots.get(key(sensor)) or self.helmet.find(sensor)
            if slot and (row := self.helmet.row(slot, axis)) is not None:
                patterns[row] = vector[: patterns.shape[1]]
        return gain - patterns @ (patterns.T @ gain)

    @cached_property
    def prior(self) -> Prior:
        return source_prior(self.gain, self.regions.weights)

    @cached_property
    def covariance(self) -> Floats:
        """The prior of the field's reconstruction: from the lead field, or trained and scaled to its power."""
        table = self.tables.reconstruct
        covariance = focused(self.prior, self.gain, self.regions.dipoles, table.focus)
        if not table.training:
            return covariance
        from opmlive.offline.train import trained_covariance

        trained = trained_covariance(self, table.training)
        return trained * np.trace(covariance) / np.trace(trained)

    @property
    def array_is_stated(self) -> bool:
        return self.tables.sensors.slots is not None or self.tables.sensors.map is not None

    @cached_property
    def slots(self) -> dict[str, str]:
        """Slots by sensor: as the session says, else as the source does."""
        table, helmet = self.tables.sensors, self.helmet
        known = own_slots(self.source, helmet) if self.source else {}
        if table.slots is not None:
            sensors = {slot: sensor for sensor, slot in known.items()}
            filled = check_slots(helmet, self._stated(), "sensors.slots").values()
            slots = {sensors.get(slot, slot): slot for slot in filled}
        elif table.map is not None:
            slots = check_slots(helmet, self._stated(), "sensors.map")
        else:
            slots = known
        if both := [slot for slot in slots.values() if slot in self.blocked]:
            raise OpmliveError(
                f"sensors.blocked: slot {both[0]} is blocked, yet holds a sensor. Correct one of the two."
            )
        return slots

    @cached_property
    def blocked(self) -> set[str]:
        return {self.helmet.require(name, "sensors.blocked") for name in self.tables.sensors.blocked}

    def sensor(self, name: str, where: str) -> str:
        """The sensor that is called `name`, or sits in the slot of that name."""
        for names in (self.slots.keys(), self.slots.values()):
            for sensor, candidate in zip(self.slots, names, strict=True):
                if key(candidate) == key(name):
                    return sensor
        raise OpmliveError(f"{where}: the array has no sensor {name!r}. {suggest(name, self.slots)}")

    @property
    def failed(self) -> set[str]:
        return {self.sensor(name, "sensors.failed") for name in self.tables.sensors.failed}

    @property
    def pinned(self) -> set[str]:
        return {self.sensor(name, "sensors.pinned") for name in self.tables.sensors.pinned}

    @cached_property
    def own_noise(self) -> dict[str, float]:
        """fT/√Hz by sensor, for those that have their own."""
        return {self.sensor(name, "sensors.own_noise"): x for name, x in self.tables.sensors.own_noise.items()}

    def variance(self, density: float | None = None) -> float:
        """Sensor noise in the session's band, T², from a density in fT/√Hz."""
        band = self.tables.clean.band
        bandwidth = band[1] - band[0] if band else _UNFILTERED_BANDWIDTH
        return ((density or self.tables.sensors.noise) * 1e-15) ** 2 * bandwidth

    def sensor_rows(self, slot: str) -> Ints:
        """The helmet channels that a sensor would measure in a slot."""
        axes = self.tables.sensors.axes
        if axes is None and self.source:
            axes = "".join({self.source.channels[c].axis or "z" for c in self.source.columns("mag")})
        rows = self.helmet.rows[slot]
        return np.array([row for row in rows if axes is None or (self.helmet.axes[row] or "z") in axes], dtype=int)

    def bind(self, source: SourceInfo, slots: dict[str, str] | None = None) -> Array:
        """The source's channels in their slots, with those of failed sensors marked bad."""
        if slots is None:
            slots = self.slots if self.array_is_stated else own_slots(source, self.helmet)
        failed, axes = set(map(key, self.failed)), self.tables.sensors.axes or "xyz"
        channels = tuple(
            replace(c, bad=True) if c.kind == "mag" and (key(c.sensor) in failed or (c.axis or "z") not in axes) else c
            for c in source.channels
        )
        return bind(replace(source, channels=channels), self.helmet, slots, self.tables.sensors.gain)

    def check_order(self, channels: int) -> None:
        order = self.tables.clean.hfc_order
        if channels and (lower := affordable_order(order, channels)) < order:
            raise OpmliveError(
                f"clean.hfc_order: order {order} removes {hfc_cost(order)} channels' worth of signal, and the array "
                f"has {channels}, which leaves none. Set hfc_order = {lower}, or add sensors."
            )

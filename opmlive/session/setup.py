"""A session and its source, with the geometry, sensors and priors that follow from them."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from opmlive.chain.saved import SavedOperators
from opmlive.core.chunk import SourceInfo
from opmlive.core.events import Report, log_event
from opmlive.driver import Driver
from opmlive.files.operators import read_operators
from opmlive.geometry.geometry import Geometry
from opmlive.geometry.priors import Following, Priors, make_priors
from opmlive.session.drivers import make_context
from opmlive.session.geometry import geometry_of
from opmlive.session.places import adjusted
from opmlive.session.schema import Session
from opmlive.session.sensors import Sensors


class Setup:
    """Each part is built on first use, unless it is given. Code below the commands takes only the parts it needs."""

    def __init__(
        self,
        session: Session,
        source: SourceInfo | None = None,
        geometry: Geometry | None = None,
        priors: Priors | None = None,
    ) -> None:
        self.session, self.tables, self.source = session, session.tables, source
        self._geometry, self._priors = geometry, priors

    @classmethod
    def offline(cls, session: Session) -> Self:
        """The setup as far as it can be known without connecting to a device."""
        return cls(session, cls(session).make_driver().preview())

    def rearranged(self, session: Session, source: SourceInfo | None) -> Self:
        """This setup with another [sensors] or [coils] table, or source. All that has not changed is shared."""
        return self._with(session, source, adjusted(self.geometry, session.tables, [source] if source else []))

    def with_places_of(self, runs: Sequence[SourceInfo]) -> Self:
        """This setup with the sensors and the head where some runs of one visit had them, as far as they tell."""
        return self._with(self.session, self.source, adjusted(self.geometry, self.tables, runs, sources_first=True))

    def _with(self, session: Session, source: SourceInfo | None, geometry: Geometry) -> Self:
        projected = any(info and info.projectors for info in (source, self.source))  # those priors follow the slots
        unchanged = geometry is self.geometry and not projected
        return type(self)(session, source, geometry, self._priors if unchanged else None)

    def make_driver(self, report: Report = log_event, stopping: threading.Event | None = None) -> Driver:
        return self.session.driver(self.session.source, make_context(lambda: self, report, stopping))

    @property
    def geometry(self) -> Geometry:
        if self._geometry is None:
            self._geometry = geometry_of(self.session, self.source)
        return self._geometry

    @property
    def place_notes(self) -> list[str]:
        """What is odd about the places that sources, scans and depths give to the sensors."""
        return [note for note in self.geometry.helmet.notes if note not in self.geometry.design.helmet.notes]

    @cached_property
    def sensors(self) -> Sensors:
        return Sensors(self.tables.sensors, self.geometry.helmet, self.source)

    @cached_property
    def operators(self) -> SavedOperators | None:
        """Those that the session begins with."""
        path = self.tables.learn.operators
        return read_operators(path) if path else None

    @property
    def priors(self) -> Priors:
        if self._priors is None:
            self._priors = self._make_priors()
        return self._priors

    def _make_priors(self) -> Priors:
        table, projectors = self.tables.reconstruct, self.source.projectors if self.source else None
        make = partial(
            make_priors, projectors=projectors, slots=self.sensors.slots if projectors else {}, focus=table.focus
        )
        priors = make(self.geometry)
        if lines := self.geometry.helmet.coil_lines:
            priors = replace(priors, following=Following(lines, self.tables.coils.distance, self.geometry, make))
        if self.tables.learn.enabled and self.tables.learn.noise:
            from opmlive.session.empty_room import read_empty_room

            priors = replace(priors, empty_room=read_empty_room(self.tables, self.sensors, priors))
        if not table.training:
            return priors
        from opmlive.session.training import Trainer

        trained = Trainer(self.tables, self.geometry, self.sensors, priors).covariance(table.training)
        trained = trained * np.trace(priors.covariance) / np.trace(trained)
        return replace(priors, covariance=trained, untrained=priors.covariance)

"""`opmlive train`: the field's covariance, learnt from full-head recordings."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from opmlive.chain.settings import ChainSettings, CleanTable, LearnTable
from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError
from opmlive.core.events import log
from opmlive.files.model import model_for
from opmlive.files.recordings import Recording, open_recording
from opmlive.geometry.array import own_slots
from opmlive.geometry.cache import cached
from opmlive.geometry.geometry import Geometry
from opmlive.geometry.head import Anatomy
from opmlive.geometry.priors import Priors, make_priors
from opmlive.session.geometry_tables import SensorsTable
from opmlive.session.sensors import Sensors

_COVERAGE = 0.75  # of the helmet's slots that make a recording full-head
_LAMBDA2 = 1 / 9  # of the minimum-norm estimate that maps another system to the helmet, as in Marhl's A.3
_LEAD_FIELD_SHARE = 0.01  # keeps fields that the training never showed from being impossible


class Trainer:
    """Learns from recordings for one helmet and head. `priors` are those of the lead field."""

    def __init__(self, settings: ChainSettings, geometry: Geometry, sensors: Sensors, priors: Priors) -> None:
        self._settings, self._geometry, self._priors = settings, geometry, priors
        self._gains = sensors.table.gain
        self._map = sensors.slots if sensors.table.map else {}

    def covariance(self, paths: Sequence[Path]) -> Floats:
        """The mean over models and recordings, each scaled to the same power, so that no one outweighs the rest."""
        helmet = self._geometry.helmet
        parts = [model_for(path, helmet) if path.suffix.lower() == ".npz" else self._learnt(path) for path in paths]
        return np.mean([part / np.trace(part) for part in parts], axis=0)

    def _learnt(self, path: Path) -> Floats:
        helmet, settings = self._geometry.helmet, self._settings
        if not path.is_file():
            raise OpmliveError(f"{path}: no such file. Check reconstruct.training.")
        first = open_recording(path)

        def compute() -> dict[str, np.ndarray]:
            others = (open_recording(path, condition) for condition in first.conditions[1:])
            products, sums, count = np.zeros((len(helmet),) * 2), np.zeros(len(helmet)), 0
            for recording in (first, *others):
                for maps in self._maps(recording):
                    products, sums, count = products + maps.T @ maps, sums + maps.sum(axis=0), count + len(maps)
            covariance = products / count - np.outer(sums, sums) / count**2
            if not np.trace(covariance) > 0:
                raise OpmliveError(f"{path} holds no changing field to learn from. Check it with `opmlive inspect`.")
            lead = self._priors.sources.channels
            return {"covariance": covariance + _LEAD_FIELD_SHARE * lead * np.trace(covariance) / np.trace(lead)}

        inputs = [self._priors.gain, helmet.names, settings.clean, settings.health, self._gains, self._map]
        return cached("trained", [*first.files, *inputs], compute)["covariance"]

    def _maps(self, recording: Recording) -> Iterator[Floats]:
        """Blocks of field maps on the whole helmet, (samples, helmet channels)."""
        for note in recording.notes:
            log.warning(note)
        helmet = self._geometry.helmet
        slots = own_slots(recording.info, helmet) or self._map
        if len(slots) >= _COVERAGE * len(helmet.rows):
            geometry = Geometry(helmet, self._geometry.head, rois={})
            return self._fields(recording, geometry, slots, self._gains if slots is self._map else {})[1]
        if slots or not recording.info.helmet:
            raise OpmliveError(
                f"{recording.path} has {len(slots)} of the helmet's {len(helmet.rows)} slots, which is not the full "
                "head. Join several runs with `opmlive merge`, or train on a whole-head system's FIF."
            )
        return self._mapped(recording)

    def _fields(
        self, recording: Recording, geometry: Geometry, slots: dict[str, str] | None, gains: dict[str, float]
    ) -> tuple[Priors, Iterator[Floats]]:
        """The chain's field output: it puts back what HFC took, and fills in for bad and missing channels."""
        from opmlive.chain.chain import Chain  # scipy.signal loads slowly, and a cached model needs none of it

        # An average is clean already.
        clean = CleanTable(hfc_order=0, band=[]) if recording.is_average else self._settings.clean
        sensors = Sensors(SensorsTable(gain=gains), geometry.helmet, recording.info)
        # `merge` has put the brain's part of its projectors' patterns back, and the model must not lack that.
        is_merged = recording.own_facts().get("opmlive") == "merged"
        priors = make_priors(geometry, None if is_merged else recording.info.projectors, sensors.slots)
        settings = ChainSettings(clean=clean, health=self._settings.health, learn=LearnTable(enabled=False))
        chain = Chain(sensors.bind(recording.info, slots), priors, settings)
        fields = (
            result.data[:, : len(geometry.helmet)].astype(float)
            for chunk in recording.chunks()
            for _, result in chain.process(chunk, lambda output: output == "field")
        )
        return priors, fields

    def _mapped(self, recording: Recording) -> Iterator[Floats]:
        """Another system's fields, moved to the helmet through a minimum-norm estimate in the same head."""
        anatomy, helmet = self._geometry.anatomy, recording.info.helmet
        if not isinstance(anatomy, Anatomy) or anatomy.forward:
            raise OpmliveError(
                f"{recording.path} comes from another system, and head.forward holds no lead field for it. "
                "Give bem, source_space and trans under [head] instead."
            )
        log.warning(
            f"{recording.path.name} has other sensors than the helmet; it is mapped by a minimum-norm estimate."
        )
        assert helmet
        same_head = replace(anatomy, front=None, up=None, scale=self._geometry.head.scale)
        other, fields = self._fields(recording, Geometry(helmet, same_head, rois={}), None, {})
        if other.gain.shape[1] != self._priors.gain.shape[1]:
            raise OpmliveError(
                f"The head does not fit inside the sensors of {recording.path}. Check its coregistration."
            )
        gram = other.gain @ other.gain.T
        loading = _LAMBDA2 * np.trace(gram) / len(gram) * np.eye(len(gram))
        mapping = self._priors.gain @ other.gain.T @ np.linalg.inv(gram + loading)
        return (block @ mapping.T for block in fields)

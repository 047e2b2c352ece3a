"""`opmlive train`: the field's covariance, learnt from full-head recordings."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from opmlive.arrays import Floats
from opmlive.errors import OpmliveError
from opmlive.files.model import model_for
from opmlive.files.recordings import Recording, open_recording
from opmlive.geometry.array import own_slots
from opmlive.geometry.cache import cached
from opmlive.geometry.head import load_head
from opmlive.live.events import log
from opmlive.rig import Rig
from opmlive.session import CleanTable, CurrentsTable, ReconstructTable, SensorsTable

_COVERAGE = 0.75  # of the helmet's slots that make a recording full-head
_LAMBDA2 = 1 / 9  # of the minimum-norm estimate that maps another system to the helmet, as in Marhl's A.3
_LEAD_FIELD_SHARE = 0.01  # keeps fields that the training never showed from being impossible


def trained_covariance(rig: Rig, paths: Sequence[Path]) -> Floats:
    """The mean over models and recordings, each scaled to the same power, so that no one outweighs the rest."""
    parts = [model_for(path, rig.helmet) if path.suffix.lower() == ".npz" else _learnt(rig, path) for path in paths]
    return np.mean([part / np.trace(part) for part in parts], axis=0)


def _learnt(rig: Rig, path: Path) -> Floats:
    def compute() -> dict[str, np.ndarray]:
        first = open_recording(path)
        others = (open_recording(path, condition) for condition in first.conditions[1:])
        products, sums, count = np.zeros((len(rig.helmet),) * 2), np.zeros(len(rig.helmet)), 0
        for recording in (first, *others):
            for maps in _maps(rig, recording):
                products, sums, count = products + maps.T @ maps, sums + maps.sum(axis=0), count + len(maps)
        covariance = products / count - np.outer(sums, sums) / count**2
        if not np.trace(covariance) > 0:
            raise OpmliveError(f"{path} holds no changing field to learn from. Check it with `opmlive inspect`.")
        lead = rig.prior.channels
        return {"covariance": covariance + _LEAD_FIELD_SHARE * lead * np.trace(covariance) / np.trace(lead)}

    if not path.is_file():
        raise OpmliveError(f"{path}: no such file. Check reconstruct.training.")
    tables = rig.tables
    inputs = [path, rig.gain, rig.helmet.names, tables.clean, tables.health, tables.sensors.gain]
    return cached("trained", [*inputs, rig.slots if tables.sensors.map else None], compute)["covariance"]


def _maps(rig: Rig, recording: Recording) -> Iterator[Floats]:
    """Blocks of field maps on the whole helmet."""
    for note in recording.notes:
        log.warning(note)
    helmet, mapped = rig.helmet, rig.slots if rig.tables.sensors.map else {}
    slots = own_slots(recording.info, helmet) or mapped
    if len(slots) >= _COVERAGE * len(helmet.rows):
        plain = _plain(rig, recording, rig.tables.sensors.gain if slots is mapped else {})
        plain.helmet, plain.head = helmet, rig.head
        return _fields(plain, recording, slots)
    if slots or not recording.info.helmet:
        raise OpmliveError(
            f"{recording.path} has {len(slots)} of the helmet's {len(helmet.rows)} slots, which is not the full head. "
            "Join several runs with `opmlive merge`, or train on a whole-head system's FIF."
        )
    return _mapped(rig, recording)


def _plain(rig: Rig, recording: Recording, gains: dict[str, float]) -> Rig:
    """A rig that cleans as the session does, with the lead field's prior. An average is clean already."""
    clean = rig.tables.clean if recording.tmin is None else CleanTable(hfc_order=0, band=[])
    plain = {"clean": clean, "reconstruct": ReconstructTable(), "currents": CurrentsTable(), "rois": {}}
    changed = rig.tables.model_copy(update={**plain, "sensors": SensorsTable(gain=gains)})
    return Rig(replace(rig.session, tables=changed), recording.info)


def _fields(rig: Rig, recording: Recording, slots: dict[str, str] | None) -> Iterator[Floats]:
    """The chain's field output: it puts back what HFC took, and fills in for bad and missing channels."""
    from opmlive.live.chain import Chain  # scipy.signal loads slowly, and a cached model needs none of it

    chain = Chain(rig, rig.bind(recording.info, slots))
    for chunk in recording.chunks():
        for _, result in chain.process(chunk, lambda output: output == "field"):
            yield result.data[:, : len(rig.helmet)].astype(float)


def _mapped(rig: Rig, recording: Recording) -> Iterator[Floats]:
    """Another system's fields, moved to the helmet through a minimum-norm estimate in the same head."""
    if rig.tables.head.forward:
        raise OpmliveError(
            f"{recording.path} comes from another system, and head.forward holds no lead field for it. "
            "Give bem, source_space and trans under [head] instead."
        )
    log.warning(f"{recording.path.name} has other sensors than the helmet; it is mapped by a minimum-norm estimate.")
    other = _plain(rig, recording, {})
    assert recording.info.helmet
    other.helmet = recording.info.helmet
    other.head = load_head(other.helmet, replace(rig.anatomy, front=None, up=None, scale=rig.head.scale))
    if other.gain.shape[1] != rig.gain.shape[1]:
        raise OpmliveError(f"The head does not fit inside the sensors of {recording.path}. Check its coregistration.")
    gram = other.gain @ other.gain.T
    mapping = rig.gain @ other.gain.T @ np.linalg.inv(gram + _LAMBDA2 * np.trace(gram) / len(gram) * np.eye(len(gram)))
    return (block @ mapping.T for block in _fields(other, recording, None))

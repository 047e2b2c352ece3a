"""FieldTrip's averages: the structure that ft_timelockanalysis returns, saved as .mat."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel, Projectors
from opmlive.core.errors import OpmliveError, listing, suggest
from opmlive.core.helmet import Helmet
from opmlive.core.units import tesla_per
from opmlive.files.reader import Recording
from opmlive.geometry.helmet import make_helmet

_MOST_BYTES = 500e6
_NOT_MAGNETOMETERS = ("ref", "megref", "megplanar")  # how FieldTrip's other types of MEG channel begin


def read_structures(path: Path, remedy: str) -> dict[str, Any]:
    from pymatreader import read_mat

    if path.stat().st_size > _MOST_BYTES:
        raise OpmliveError(f"{path} is over the limit of {_MOST_BYTES / 1e6:.0f} MB. {remedy}")
    return dict(read_mat(path))


def helmet_of(grad: dict[str, Any]) -> Helmet:
    """The magnetometers of a sensor structure."""
    names = _texts(grad["label"])
    prefix = "chan" if "chanpos" in grad and "chanori" in grad else "coil"
    positions, normals = (np.reshape(grad[prefix + part], (-1, 3))[: len(names)] for part in ("pos", "ori"))
    types = _texts(grad.get("chantype", ["megmag"] * len(names)))
    rows = [row for row, kind in enumerate(types) if not kind.startswith(_NOT_MAGNETOMETERS)]
    to_head = np.eye(4) if str(grad.get("coordsys")).lower() == "neuromag" else None
    return make_helmet([names[row] for row in rows], positions[rows], normals[rows], to_head=to_head)


class FieldTripRecording(Recording):
    format = "FieldTrip"

    def __init__(self, path: Path, condition: str | None = None) -> None:
        super().__init__(path)
        found = dict(_timelocks(read_structures(path, "Save the average alone."), ""))
        if not found:
            raise OpmliveError(f"{path} holds no FieldTrip average. Save the result of ft_timelockanalysis.")
        if condition is not None and condition not in found:
            raise OpmliveError(f"{path} has no condition {condition!r}. {suggest(condition, found)}")
        if condition is None and len(found) > 1:
            self.notes.append(f"{path.name} holds {listing(found)}; the first is used.")
        self.conditions = tuple(found)
        timelock = found[self.conditions[0] if condition is None else condition]

        names, times = _texts(timelock["label"]), np.ravel(timelock["time"]).astype(float)
        data, self.trials = _average(timelock, len(names), len(times))
        grad = timelock["grad"] if isinstance(timelock.get("grad"), dict) else {"label": []}
        described = [_channel(name, grad) for name in names]
        self._data = data.T * [scale for _, scale in described]
        self.samples, self.tmin, self.is_average = len(times), float(times[0]), True
        helmet = helmet_of(grad) if "chanori" in grad or "coilori" in grad else None
        sfreq = round((len(times) - 1) / float(times[-1] - times[0]), 6)
        self._describe([channel for channel, _ in described], sfreq, helmet)
        self.info = replace(self.info, projectors=_projectors(grad))

    def _read(self) -> Iterator[tuple[Floats, None]]:
        yield self._data.copy(), None


def _texts(cells: Any) -> list[str]:
    return [str(cell) for cell in np.ravel(cells)]


def _timelocks(node: Any, name: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Every average among the variables, and in their structures and cells, by its name in MATLAB."""
    if isinstance(node, list):
        for number, cell in enumerate(node, 1):
            yield from _timelocks(cell, f"{name}{{{number}}}")
    elif isinstance(node, dict) and {"label", "time"} <= node.keys():
        if "avg" in node or str(node.get("dimord")) == "rpt_chan_time":
            yield name, node
    elif isinstance(node, dict):
        for key, value in node.items():
            yield from _timelocks(value, f"{name}.{key}".lstrip("."))


def _average(timelock: dict[str, Any], channels: int, samples: int) -> tuple[Floats, int | None]:
    """The average, (channels, samples), and its number of trials if the structure tells."""
    if "avg" not in timelock:  # cfg.keeptrials
        trials = np.reshape(timelock["trial"], (-1, channels, samples))
        return trials.mean(axis=0, dtype=float), len(trials)
    average = np.array(timelock["avg"], dtype=float, ndmin=2)
    if str(timelock.get("dimord")) == "time_chan":
        average = average.T
    if average.shape != (channels, samples):
        raise ValueError(f"avg is {average.shape}, for {channels} labels and {samples} times")
    counts = np.nan_to_num(np.ravel(timelock.get("dof", 0)))
    return average, int(counts.max(initial=0)) or None


def _channel(name: str, grad: dict[str, Any]) -> tuple[Channel, float]:
    """A channel, and the factor that takes it to SI units. Without a sensor structure all are taken for MEG."""
    labels = _texts(grad["label"])
    if not labels:
        return Channel(name), 1.0
    if name not in labels:
        return Channel(name, "misc", ""), 1.0
    kind, unit = (_texts(grad.get(key, [""] * len(labels)))[labels.index(name)] for key in ("chantype", "chanunit"))
    if kind.startswith(_NOT_MAGNETOMETERS):
        return Channel(name, "misc", ""), 1.0
    return Channel(name), tesla_per(unit) or 1.0


def _projectors(grad: dict[str, Any]) -> Projectors | None:
    """FieldTrip multiplies what it does to the data, such as HFC, into `tra`. With one coil a channel, it shows."""
    names, mixing = _texts(grad["label"]), grad.get("tra", ())
    mixing = np.asarray(mixing.toarray() if hasattr(mixing, "toarray") else mixing)
    if mixing.shape != (len(names), len(names)) or not np.isfinite(mixing).all():
        return None
    vectors, strengths, _ = np.linalg.svd(mixing)
    removed = vectors[:, strengths < 1e-5 * strengths[0]].T
    return Projectors(tuple(names), removed) if len(removed) else None

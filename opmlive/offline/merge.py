"""`opmlive merge`: several runs, averaged on their triggers and joined into one full-head response."""

from dataclasses import dataclass, replace
from pathlib import Path

import mne
import numpy as np

from opmlive.chain.chain import Chain
from opmlive.chain.outputs import output_streams
from opmlive.core.arrays import Floats, Ints
from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError, listing, suggest
from opmlive.core.events import log
from opmlive.core.triggers import Onsets
from opmlive.files.fif_writer import to_mne_info
from opmlive.files.recordings import Recording
from opmlive.geometry.array import Array, own_slots
from opmlive.operators.averaging import Averager
from opmlive.operators.hfc import hfc_cost, make_hfc
from opmlive.session.setup import Setup

_MOVED = 0.2  # the anchors' relative difference, beyond noise, from which the head is said to have moved
_FLOOR = 1e-4  # the least noise of an average, as a share of the prior's variance


@dataclass(frozen=True)
class Epochs:
    trigger: str | None
    code: int | None
    tmin: float
    tmax: float


@dataclass(frozen=True, eq=False)
class Average:
    """One run's response after its own HFC, on the channels that were good throughout."""

    name: str
    rows: Ints
    mean: Floats  # (samples, channels)
    noise: Floats
    trials: int
    info: SourceInfo  # of the whole helmet


def average(setup: Setup, recording: Recording, array: Array, epochs: Epochs) -> Average:
    source, name = array.source, recording.path.name
    triggers = [source.names[column] for column in source.columns("stim")]
    if not triggers or epochs.trigger not in (None, *triggers) or (epochs.trigger is None and len(triggers) > 1):
        raise OpmliveError(
            f"{name}: say which trigger channel to use with --trigger. {suggest(epochs.trigger or '', triggers)}"
        )
    which = triggers.index(epochs.trigger or triggers[0])
    onsets = Onsets(source.channels[source.columns("stim")[which]].unit == "V")
    before, after = round(-epochs.tmin * source.sfreq), round(epochs.tmax * source.sfreq) + 1
    averager, chain = Averager(before, after, len(array)), Chain(array, setup.priors, setup.tables)
    good, seen = chain.operators.good.copy(), set[int]()
    for chunk in recording.chunks():
        for _, clean in chain.process(chunk, lambda output: output == "clean"):
            indices, codes = onsets.find(clean.data[:, len(array) + which])
            seen.update(codes.tolist())
            wanted = indices if epochs.code is None else indices[codes == epochs.code]
            averager.add(clean.data[:, : len(array)], wanted.tolist(), gap=clean.lost > 0)
            good &= chain.operators.good
    if epochs.code is None and len(seen) > 1:
        raise OpmliveError(f"{name} has the trigger codes {listing(sorted(seen))}. Choose one with --event.")
    if not averager.count:
        raise OpmliveError(
            f"{name} has no whole epoch to average. Its trigger codes are: {listing(sorted(seen)) or 'none'}."
        )
    setup.tables.clean.check_order(int(good.sum()) or 1)
    field = output_streams(chain)["field"].info
    helmet = replace(field, channels=field.channels[: len(setup.geometry.helmet)])
    return Average(name, array.rows[good], averager.mean[:, good], averager.noise[:, good], averager.count, helmet)


def array_of(setup: Setup, recording: Recording, stated: bool) -> Array:
    """A run's own array: as its session states it, or else as its recording tells it."""
    for note in recording.notes:
        log.warning(note)
    if stated:
        return setup.sensors.bind(recording.info)
    if not (slots := own_slots(recording.info, setup.geometry.helmet)):
        raise OpmliveError(
            f"{recording.path} does not say where its sensors sat. Give each run's session with --array."
        )
    return setup.sensors.bind(recording.info, slots)


def head_movements(setup: Setup, runs: list[Average]) -> list[str]:
    """Warnings for the runs in which the anchors saw another response than in the first."""
    anchors = sorted(set.intersection(*(set(run.rows.tolist()) for run in runs)))
    order = setup.tables.clean.hfc_order
    if len(anchors) < hfc_cost(order) + 2:
        return [f"The runs share {len(anchors)} channels, too few to tell whether the head moved."] * (len(runs) > 1)
    # HFC over the anchors alone also removes what each run's own HFC added to them.
    kept = make_hfc(setup.geometry.basis[anchors], order).kept.T

    def seen(run: Average) -> tuple[Floats, float]:
        columns = [run.rows.tolist().index(row) for row in anchors]
        return run.mean[:, columns] @ kept, float(((run.noise[:, columns] @ kept) ** 2).sum())

    warnings = []
    first, first_noise = seen(runs[0])
    for run in runs[1:]:
        other, other_noise = seen(run)
        noise, difference = first_noise + other_noise, float(((other - first) ** 2).sum())
        response = float((first**2).sum() + (other**2).sum() - noise) / 2
        if response < noise / 2:
            warnings.append(f"The anchors see too little response in {run.name} to tell whether the head moved.")
        elif difference > 2 * noise and (excess := np.sqrt((difference - noise) / response)) > _MOVED:
            warnings.append(
                f"The head may have moved: the anchors in {run.name} differ from {runs[0].name} by {excess:.0%}."
            )
    return warnings


def join(setup: Setup, runs: list[Average]) -> Floats:
    """The field (helmet channels, samples) that explains every run through that run's own HFC.

    Each run has lost its own few patterns. The anchors tie the runs together, and the prior settles the rest.
    A white part in the prior lets measured channels keep what the head model cannot explain.
    """
    covariance = setup.priors.sources.channels + 0.05 * np.diag(np.diag(setup.priors.sources.channels))
    precision, evidence = np.linalg.inv(covariance), np.zeros((len(covariance), len(runs[0].mean)))
    for run in runs:
        # Only the runs' relative noise matters; its level is kept low, so that the data decide.
        variance = _FLOOR * np.diag(covariance).mean() * max(other.trials for other in runs) / run.trials
        projector = make_hfc(setup.geometry.basis[run.rows], setup.tables.clean.hfc_order).projector / variance
        precision[np.ix_(run.rows, run.rows)] += projector
        evidence[run.rows] += projector @ run.mean.T
    return np.linalg.solve(precision, evidence)


def merge(setup: Setup, runs: list[Average], epochs: Epochs, out: Path) -> None:
    sfreq = runs[0].info.sfreq
    if odd := [run.name for run in runs if abs(run.info.sfreq / sfreq - 1) > 1e-6]:
        raise OpmliveError(f"{listing(odd)} and {runs[0].name} have different rates. Resample them to one.")
    for warning in head_movements(setup, runs):
        log.warning(warning)
    info, measured = to_mne_info(runs[0].info), np.concatenate([run.rows for run in runs])
    info["bads"] = [name for row, name in enumerate(setup.geometry.helmet.names) if row not in measured]
    if info["bads"]:
        log.warning(f"No run measured {listing(info['bads'])}: these are estimates, and marked bad.")
    trials, tmin = min(run.trials for run in runs), -round(-epochs.tmin * sfreq) / sfreq
    evoked = mne.EvokedArray(join(setup, runs), info, tmin, f"{len(runs)} runs merged", trials, verbose="error")
    evoked.save(out, overwrite=True, verbose="error")

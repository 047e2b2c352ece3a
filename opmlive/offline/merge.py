"""`opmlive merge`: several runs' responses, joined into one over the whole head."""

import json
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
from scipy.linalg import null_space, orth

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel, Projectors, SourceInfo
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.events import log
from opmlive.core.helmet import Helmet
from opmlive.core.names import split_axis
from opmlive.core.version import VERSION
from opmlive.files.fif_tags import saved_bytes
from opmlive.files.mne_info import measurement_info, to_mne_info
from opmlive.files.output import replacing
from opmlive.files.reader import Recording
from opmlive.offline.head_position import with_best_head
from opmlive.offline.runs import Epochs, RunAverage
from opmlive.operators.hfc import hfc_cost
from opmlive.session.setup import Setup

WINDOW = (-0.1, 0.4)  # s around the trigger, unless the user or the runs' own averages say otherwise
_MOVED = 0.2  # the anchors' relative difference, beyond noise, from which the head is said to have moved
_LOUDER = 3.0  # times another run's noise in one trial, which another array alone does not explain
_FLOOR = 1e-4  # the least noise of an average, as a share of the prior's variance
_GONE = 1e-3  # a pattern of length one that projectors have left shorter is no longer in the data


def window(recordings: Sequence[Recording], tmin: float | None, tmax: float | None) -> tuple[int, int]:
    """The first and the last sample of the response, from the trigger: by default, all that the runs share."""
    sfreq, first_name = recordings[0].info.sfreq, recordings[0].path.name
    if odd := [other.path.name for other in recordings if abs(other.info.sfreq / sfreq - 1) > 1e-6]:
        raise OpmliveError(f"{listing(odd)} and {first_name} have different rates. Resample them to one.")
    spans = []
    for recording in recordings:
        if recording.tmin is None:
            spans.append((round(WINDOW[0] * sfreq), round(WINDOW[1] * sfreq)))
        else:
            start = round(recording.tmin * sfreq)
            spans.append((start, start + recording.samples - 1))
    first = max(start for start, _ in spans) if tmin is None else round(tmin * sfreq)
    last = min(stop for _, stop in spans) if tmax is None else round(tmax * sfreq)
    if first > last or (first > 0 and any(not recording.is_average for recording in recordings)):
        raise OpmliveError("The runs cover different times around the trigger. Average them over the same times.")
    return first, last


class _Losses:
    """The patterns on the helmet of which the runs say nothing, through HFC and their files' own projectors."""

    def __init__(self, runs: list[RunAverage], helmet: Helmet, basis: Floats, order: int) -> None:
        applied = [_applied_patterns(run, helmet) for run in runs]
        first = applied[0]
        alike = all(p.shape == first.shape and np.allclose(p, first @ (first.T @ p), atol=_GONE) for p in applied)
        # Projectors that all runs share act on the joined field as a whole. Others cost each run its own part.
        self.shared = first if alike else first[:, :0]
        fields = basis[:, : hfc_cost(order)]
        fields = fields / np.maximum(np.linalg.norm(fields, axis=0), 1e-30)
        fields = fields - self.shared @ (self.shared.T @ fields)
        self._patterns = [fields if alike else np.c_[fields, own] for own in applied]

    def kept(self, runs: Sequence[int], rows: Sequence[int] | np.ndarray) -> Floats:
        """An orthonormal basis, (rows, patterns), of what all of these runs have kept on those helmet channels."""
        lost = np.concatenate([self._patterns[run][rows] for run in runs], axis=1)
        if not lost.size:
            return np.eye(len(rows))
        vectors, strengths, _ = np.linalg.svd(lost)
        return vectors[:, np.count_nonzero(strengths > _GONE) :]


def _applied_patterns(run: RunAverage, helmet: Helmet) -> Floats:
    """An orthonormal basis, (helmet channels, patterns), of the projectors that a run's file has had applied."""
    projectors = run.array.source.projectors
    if projectors is None:
        return np.zeros((len(helmet), 0))
    own_rows = {channel.name: int(row) for channel, row in zip(run.array.channels, run.array.rows, strict=True)}
    patterns = np.zeros((len(helmet), len(projectors.vectors)))
    for name, weights in zip(projectors.names, projectors.vectors.T, strict=True):
        slot = helmet.find(name)
        row = own_rows.get(name, helmet.row(slot, split_axis(name)[1]) if slot else None)
        if row is not None:
            patterns[row] = weights
    return orth(patterns, rcond=1e-6)


def _head_movements(runs: list[RunAverage], losses: _Losses) -> list[str]:
    """Warnings for the runs in which the anchors saw another response than in the first."""
    anchors = sorted(set.intersection(*(set(run.rows.tolist()) for run in runs)))
    # HFC over the anchors alone also removes what each run's own HFC added to them.
    kept = losses.kept(range(len(runs)), anchors)
    if len(runs) > 1 and kept.shape[1] < 2:
        return [f"The runs share {len(anchors)} channels, too few to tell whether the head moved."]

    def seen(run: RunAverage) -> tuple[Floats, float]:
        columns = [run.rows.tolist().index(row) for row in anchors]
        return run.mean[:, columns] @ kept, float(((run.noise[:, columns] @ kept) ** 2).sum())

    warnings = []
    first, first_noise = seen(runs[0])
    for run in runs[1:]:
        other, other_noise = seen(run)
        noise, difference = first_noise + other_noise, float(((other - first) ** 2).sum())
        response = float((first**2).sum() + (other**2).sum() - noise) / 2
        if response <= noise / 2:
            warnings.append(f"The anchors see too little response in {run.name} to tell whether the head moved.")
            continue
        excess = np.sqrt(max(difference - noise, 0) / response)
        if difference > 2 * noise and excess > _MOVED:
            warnings.append(
                f"The head may have moved: the anchors in {run.name} differ from {runs[0].name} by {excess:.0%}."
            )
    return warnings


def _mismatches(runs: list[RunAverage]) -> list[str]:
    """Warnings of runs that may not belong together. Only trials within a run are compared for loudness."""
    warnings, averaged = [], [run for run in runs if run.event is not None]
    if len({run.event for run in averaged}) > 1:
        events = listing(f"{run.event!r:.40} in {run.name}" for run in averaged)
        warnings.append(
            f"The runs were averaged around different events: {events}. If they differ, choose with --event."
        )
    noise = {run.name: float(np.sqrt(np.mean(run.noise**2) * run.trials)) for run in averaged if run.trials > 3}
    for name, level in noise.items():
        if level > _LOUDER * (least := min(noise.values())) > 0:
            warnings.append(
                f"The trials of {name} are {level / least:.0f} times as loud as the quietest run's, and count as much. "
                "Set a threshold with --reject, or leave that run out."
            )
    return warnings


def _join(runs: list[RunAverage], losses: _Losses, prior: Floats) -> tuple[Floats, Floats]:
    """The field (helmet channels, samples) that explains every run, and the patterns that no run has measured.

    Each run has lost its own few patterns. The anchors tie the runs together, and the prior settles the rest.
    A white part in the prior lets measured channels keep what the head model cannot explain.
    """
    covariance = prior + 0.05 * np.diag(np.diag(prior))
    precision, seen = np.linalg.inv(covariance), np.zeros_like(covariance)
    evidence = np.zeros((len(covariance), len(runs[0].mean)))
    # Only the runs' relative noise matters; its level is kept low, so that the data decide.
    one_trial = _FLOOR * np.diag(covariance).mean() * max(run.trials for run in runs)
    for index, run in enumerate(runs):
        kept = losses.kept([index], run.rows)
        projector, own = kept @ kept.T, np.ix_(run.rows, run.rows)
        seen[own] += projector
        precision[own] += projector * run.trials / one_trial
        evidence[run.rows] += projector @ run.mean.T * run.trials / one_trial

    measured = np.unique(np.concatenate([run.rows for run in runs]))
    unseen = null_space(seen[np.ix_(measured, measured)], rcond=1e-8)
    patterns = np.zeros((len(covariance), unseen.shape[1]))
    patterns[measured] = unseen
    return np.linalg.solve(precision, evidence), patterns


def merge(setup: Setup, runs: list[RunAverage], epochs: Epochs, out: Path) -> None:
    helmet, clean = setup.priors.helmet, setup.tables.clean
    for run in runs:
        clean.check_order(len(run.rows))
    losses = _Losses(runs, helmet, setup.geometry.basis, clean.hfc_order)
    for warning in [*_mismatches(runs), *_head_movements(runs, losses)]:
        log.warning(warning)
    field, unseen = _join(runs, losses, setup.priors.sources.channels)

    trials = np.zeros(len(helmet), dtype=int)
    for run in runs:
        trials[run.rows] += run.trials
    places = zip(helmet.names, helmet.slots, helmet.axes, trials, strict=True)
    channels = tuple(Channel(name, sensor=slot, axis=axis, slot=slot, bad=not n) for name, slot, axis, n in places)
    if not trials.all():
        estimated = listing(channel.name for channel in channels if channel.bad)
        log.warning(f"No run measured {estimated}: these are estimates, and marked bad.")

    # What the field has of these patterns comes from the prior. As projectors, MNE's source analysis ignores them.
    vectors = np.c_[losses.shared, unseen].T
    sfreq = runs[0].array.source.sfreq
    source = SourceInfo(channels, sfreq, helmet, Projectors(helmet.names, vectors) if len(vectors) else None)
    infos = [measurement_info(run.recording) for run in runs]
    low, high = max(info["highpass"] for info in infos), min(info["lowpass"] for info in infos)
    if clean.band and any(not run.recording.is_average for run in runs):
        low, high = max(low, clean.band[0]), min(high, clean.band[1])
    info = to_mne_info(with_best_head(source, setup, runs[0].recording), infos[0], (low, high), "HFC")
    facts = {"opmlive": "merged", "release": VERSION, "runs": len(runs), "hfc_order": clean.hfc_order}
    info["description"] = json.dumps(
        facts | ({"input_description": info["description"]} if info["description"] else {})
    )
    comment, nave = f"{len(runs)} runs merged", int(trials[trials > 0].min())
    evoked = mne.EvokedArray(field, info, epochs.first / sfreq, comment, nave, verbose="error")
    with replacing(out) as partial:
        partial.write_bytes(saved_bytes(evoked))

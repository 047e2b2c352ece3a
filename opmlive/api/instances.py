"""The chain on MNE's Raw, Epochs and Evoked."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeVar

import mne

from opmlive.api.arguments import (
    FileName,
    ForwardLike,
    HelmetLike,
    NoiseLike,
    Rois,
    Tables,
    band_edges,
    make_setup,
    noise_like,
    with_bands,
    with_operators,
)
from opmlive.api.results import ResultBuilder
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.events import log
from opmlive.files.fif import recording_of
from opmlive.files.mne_info import unused_facts
from opmlive.files.reader import Recording
from opmlive.offline.binding import bind_recording
from opmlive.offline.processing import Mode, OfflineChain
from opmlive.session.setup import Setup

Instance = TypeVar("Instance", bound="mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked")


def reconstruct(
    inst: Instance,
    helmet: HelmetLike = None,
    *,
    forward: ForwardLike = None,
    band: Sequence[float | None] | None = None,
    hfc_order: int | None = None,
    method: Literal["ssa", "qr"] | None = None,
    noise: NoiseLike = None,
    settings: Tables | None = None,
    zero_phase: bool = False,
    live: bool = False,
) -> Instance:
    """Estimate the brain's field in every slot of a helmet from the slots that were measured.

    Parameters
    ----------
    inst : Raw | Epochs | Evoked
        Magnetometers in tesla. A channel finds its slot by its name or its position. Bad channels are not used.
    helmet : Info | Forward | path-like | None
        All the slots. None takes those of `forward`, else those of `inst`, whose bad channels are then the ones to
        estimate, else the built-in helmet.
    forward : Forward | path-like | None
        The participant's forward solution for the whole helmet. None uses the template head.
    band : (float | None, float) | None
        The edges of a band-pass in Hz, causal unless `zero_phase` is set. None does not filter.
    hfc_order : int | None
        Of the homogeneous field correction, 0 to 3. None is 1.
    method : "ssa" | "qr" | None
        None is "ssa".
    noise : Covariance | Raw | path-like | None
        An empty-room measurement. None learns the noise from `inst` alone.
    settings : dict | None
        Any other tables of a session file, such as ``{"sensors": {"map": {"LJ": "L305"}}}``.
    zero_phase : bool
        Whether to undo the delay of the filter and of the bands. The filter then runs forwards and backwards.
    live : bool
        For a Raw: whether to repeat the live chain, which learns as it goes and has a start-up. Otherwise all of
        `inst` is learnt from first, but for spans that are annotated as bad.

    Returns
    -------
    field : Raw | Epochs | Evoked
        Of the type of `inst`, which is unchanged: the helmet's channels in tesla, then the trigger channels.
        Spans that cannot be trusted are annotated as ``BAD_`` and their cause.

    Raises
    ------
    OpmliveError
        If the data, the geometry or a setting cannot be used. The message says what to do.
    """
    recording, mode = _recording(inst), _mode(inst, zero_phase, live)
    keys = {"clean.band": band_edges(band), "clean.hfc_order": hfc_order, "reconstruct.method": method}
    setup = make_setup(recording.info, helmet, forward, None, settings, keys, noise_like(noise, inst.info))
    result: Instance = _process(inst, recording, setup, ["field"], mode)
    return result


def currents(
    inst: Instance,
    rois: Rois,
    *,
    helmet: HelmetLike = None,
    forward: ForwardLike = None,
    band: Sequence[float | None] | None = None,
    hfc_order: int | None = None,
    method: Literal["mne", "lcmv", "hvb"] | None = None,
    bands: Mapping[str, Any] | None = None,
    noise: NoiseLike = None,
    settings: Tables | None = None,
    zero_phase: bool = False,
    live: bool = False,
    operators: "FileName | None" = None,
) -> Instance:
    """Estimate the net current of brain regions.

    Parameters
    ----------
    inst : Raw | Epochs | Evoked
        As for `reconstruct`.
    rois : str | Label | list | dict
        Atlas names such as "precentral-lh", or labels, each of which is a region. A dict names its regions, and
        each of its values may be a list of parts, or a ball: ``{"centre": (x, y, z), "radius": r}`` in metres.
        Labels are on fsaverage, or on the source space of `forward`.
    helmet : Info | Forward | path-like | None
        All the slots, as for `reconstruct`.
    forward : Forward | path-like | None
        The participant's forward solution for the whole helmet. None uses the template head.
    band : (float | None, float) | None
        The edges of a band-pass in Hz, causal unless `zero_phase` is set. None does not filter.
    hfc_order : int | None
        Of the homogeneous field correction, 0 to 3. None is 1.
    method : "mne" | "lcmv" | "hvb" | None
        Minimum norm, a beamformer, or hierarchical variational Bayes. None is "mne".
    bands : dict | None
        Frequency bands whose envelopes to add, as a session's [bands]: ``{"mu": (8, 13)}``, in Hz.
    noise : Covariance | Raw | path-like | None
        An empty-room measurement. None learns the noise from `inst` alone.
    settings : dict | None
        Any other tables of a session file.
    zero_phase : bool
        Whether to undo the delay of the filter and of the bands. The filter then runs forwards and backwards.
    live : bool
        For a Raw: whether to repeat the live chain, which learns as it goes and has a start-up. Otherwise all of
        `inst` is learnt from first, but for spans that are annotated as bad.
    operators : path-like | None
        A file from ``opmlive tune`` or ``opmlive ctl save``, to use in place of learning. `rois` must be its regions,
        and `band` and `bands` default to its own.

    Returns
    -------
    currents : Raw | Epochs | Evoked
        Of the type of `inst`: one misc channel per region in A·m, then each REGION_BAND, then the triggers.
    """
    recording, mode = _recording(inst), _mode(inst, zero_phase, live)
    keys = {"clean.band": band_edges(band), "clean.hfc_order": hfc_order, "currents.method": method}
    tables = with_operators(with_bands(settings, bands), operators)
    setup = make_setup(recording.info, helmet, forward, rois, tables, keys, noise_like(noise, inst.info))
    if not len(setup.priors.regions):
        raise OpmliveError('rois is empty. Name a region, such as "precentral-lh".')
    result: Instance = _process(inst, recording, setup, ["roi", "bands"] if setup.tables.bands else ["roi"], mode)
    return result


def _recording(inst: Any) -> Recording:
    if not isinstance(inst, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
        raise TypeError(f"inst should be an MNE Raw, Epochs or Evoked, not {type(inst).__name__}.")
    return recording_of(inst)


def _mode(inst: Any, zero_phase: bool, live: bool) -> Mode:
    if live and zero_phase:
        raise OpmliveError("The live chain cannot look ahead, as zero_phase needs. Give only one of the two.")
    if live and not isinstance(inst, mne.io.BaseRaw):
        raise OpmliveError("live=True needs continuous data. Process the Raw, and cut the result into epochs.")
    return "live" if live else "zero_phase" if zero_phase else "offline"


def _process(inst: Any, recording: Recording, setup: Setup, outputs: list[str], mode: Mode) -> Any:
    """The outputs side by side, in an object like `inst`."""
    array = bind_recording(setup, recording)
    if all(channel.bad for channel in array.channels):
        raise OpmliveError('Every magnetometer is marked as bad. Take the good ones out of info["bads"].')
    for note in dict.fromkeys([*recording.warnings(), *array.notes, *setup.geometry.notes, *_notes(recording, setup)]):
        log.warning(note)
    processing = OfflineChain(setup, recording, array=array, mode=mode)
    result = ResultBuilder(inst, processing, outputs)
    for first, output, chunk in processing.run(outputs.__contains__):
        result.add(first, output, chunk)
    if processing.chain.calibrating:
        log.warning("The data are shorter than currents.calibration, so the currents are minimum-norm.")
    return result.finish()


def _notes(recording: Recording, setup: Setup) -> list[str]:
    notes, tables = unused_facts(recording.mne_info), setup.tables
    others = [c.name for c in recording.info.channels if c.kind == "misc" and c.unit not in ("T", "T/m")]
    if others:
        notes.append(f"The result lacks {listing(others)}. MNE's add_channels can put them back.")
    if recording.tmin is not None and (tables.clean.band or tables.clean.notch or tables.bands):
        notes.append(
            "Near the edges of each epoch or average, filters and bands rest on predicted samples. "
            "For exact values there, process the Raw and cut the result."
        )
    return notes

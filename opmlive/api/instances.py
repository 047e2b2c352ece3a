"""The chain on MNE's Raw, Epochs and Evoked."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeVar

import mne
import numpy as np

from opmlive.api.arguments import ForwardLike, HelmetLike, NoiseLike, Rois, Tables, band_edges, make_setup, with_bands
from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError
from opmlive.core.events import log
from opmlive.files.fif import recording_of
from opmlive.files.fif_writer import annotation_fields
from opmlive.files.reader import Recording
from opmlive.offline.processing import OfflineChain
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
        The edges of a causal band-pass, in Hz. None does not filter.
    hfc_order : int | None
        Of the homogeneous field correction, 0 to 3. None is 1.
    method : "ssa" | "qr" | None
        None is "ssa".
    noise : Covariance | Raw | path-like | None
        An empty-room measurement. None learns the noise from `inst` alone.
    settings : dict | None
        Any other tables of a session file, such as ``{"sensors": {"map": {"LJ": "L305"}}}``.

    Returns
    -------
    field : Raw | Epochs | Evoked
        Of the type of `inst`, which is unchanged: the helmet's channels in tesla, then the trigger channels.

    Raises
    ------
    OpmliveError
        If the data, the geometry or a setting cannot be used. The message says what to do.
    """
    recording = _recording(inst)
    keys = {"clean.band": band_edges(band), "clean.hfc_order": hfc_order, "reconstruct.method": method}
    setup = make_setup(recording.info, helmet, forward, None, settings, keys, noise)
    result: Instance = _process(inst, recording, setup, ["field"])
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
        The edges of a causal band-pass, in Hz. None does not filter.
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

    Returns
    -------
    currents : Raw | Epochs | Evoked
        Of the type of `inst`: one misc channel per region in A·m, then each REGION_BAND, then the triggers.
    """
    recording = _recording(inst)
    keys = {"clean.band": band_edges(band), "clean.hfc_order": hfc_order, "currents.method": method}
    setup = make_setup(recording.info, helmet, forward, rois, with_bands(settings, bands), keys, noise)
    if not len(setup.priors.regions):
        raise OpmliveError('rois is empty. Name a region, such as "precentral-lh".')
    result: Instance = _process(inst, recording, setup, ["roi", "bands"] if setup.tables.bands else ["roi"])
    return result


def _recording(inst: Any) -> Recording:
    if not isinstance(inst, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
        raise TypeError(f"inst should be an MNE Raw, Epochs or Evoked, not {type(inst).__name__}.")
    return recording_of(inst)


def _process(inst: Any, recording: Recording, setup: Setup, outputs: list[str]) -> Any:
    """The outputs side by side, in an object like `inst`."""
    processing = OfflineChain(setup, recording)
    for note in dict.fromkeys([*recording.warnings(), *processing.chain.array.notes, *setup.geometry.notes]):
        log.warning(note)
    data = {output: np.zeros((processing.info(output)["nchan"], recording.samples)) for output in outputs}
    for first, output, chunk in processing.run(data.__contains__):
        data[output][:, first : first + len(chunk)] = chunk.data.T
    if processing.chain.calibrating:
        log.warning("The data are shorter than currents.calibration, so the currents are minimum-norm.")

    results = [_like(inst, data[output], processing.info(output)) for output in outputs]
    result = results[0]
    if len(results) > 1:
        triggers = [recording.info.names[column] for column in recording.info.columns("stim")]
        result.drop_channels(triggers).add_channels(results[1:], force_update_info=True)
    annotations = processing.annotations(outputs[0])
    if isinstance(inst, mne.io.BaseRaw) and annotations:
        result.annotations.append(**annotation_fields(annotations, result.first_time))
    return result


def _like(inst: Any, data: Floats, info: Any) -> Any:
    """`data` is (channels, samples), with epochs one after another."""
    if isinstance(inst, mne.io.BaseRaw):
        return mne.io.RawArray(data, info, inst.first_samp, verbose="error")
    if isinstance(inst, mne.Evoked):
        result = mne.EvokedArray(data, info, inst.times[0], inst.comment, inst.nave, inst.kind, verbose="error")
    else:
        result = mne.EpochsArray(
            data.reshape(len(data), -1, len(inst.times)).transpose(1, 0, 2),
            info,
            inst.events,
            inst.times[0],
            inst.event_id,
            proj=False,
            on_missing="ignore",
            metadata=inst.metadata,
            selection=inst.selection,
            drop_log=inst.drop_log,
            verbose="error",
        )
    result.baseline = inst.baseline  # the correction is in the data already
    return result

"""The one converter between opmlive's description of a source and `mne.Info`."""

import re
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from opmlive.core.chunk import Channel, Projectors, SourceInfo
from opmlive.core.errors import listing
from opmlive.core.helmet import POINT_COIL, Digitisation, Helmet
from opmlive.files.reader import Recording, place_channels
from opmlive.geometry.info import helmet_from_info, is_magnetometer, set_geometry

_UNITS = {
    "V": FIFF.FIFF_UNIT_V,
    "Am": FIFF.FIFF_UNIT_AM,
    "T": FIFF.FIFF_UNIT_T,
    "T/m": FIFF.FIFF_UNIT_T_M,
    "rad": FIFF.FIFF_UNIT_RAD,
}
_OPM_COILS = range(8000, 9000)
_SAME_PLACE, _DEEPEST = 0.003, 0.02  # m: across a slot, and along it
# What an Info says of its own channels or file. All else describes the measurement, and is carried over.
_NOT_CARRIED = ("chs", "ch_names", "nchan", "sfreq", "bads", "projs", "comps", "file_id", "temp")


def is_fieldline_adc(name: str) -> bool:
    return re.fullmatch(r"\d+:00:0+", name) is not None


def from_mne_info(info: Any, notes: list[str] | None = None) -> SourceInfo:
    """Channels, geometry, bad channels and applied projectors. What is odd about them is added to `notes`."""
    channels = [_channel(channel, channel["ch_name"] in info["bads"]) for channel in info["chs"]]
    mags = [channel.name for channel in channels if channel.kind == "mag"]
    helmet = helmet_from_info(info, mags)
    # A file that states no position at all has lost nothing: its channels find their slots by name.
    has_positions = any(np.nan_to_num(channel["loc"][:3]).any() for channel in filter(is_magnetometer, info["chs"]))
    if notes is not None and has_positions:
        notes += helmet.notes
    return SourceInfo(place_channels(channels, helmet), float(info["sfreq"]), helmet or None, _applied(info, mags))


def _channel(channel: dict[str, Any], bad: bool) -> Channel:
    name = channel["ch_name"]
    if is_fieldline_adc(name) or re.fullmatch(r"Input-\d+", name):  # early files type the ADC as a magnetometer
        return Channel(name, "stim", "V", bad=bad)
    if channel["kind"] == FIFF.FIFFV_STIM_CH or re.fullmatch(r"di\d+", name):
        return Channel(name, "stim", "", bad=bad)  # MNE says volts of digital lines too
    if is_magnetometer(channel) and not re.fullmatch(r"ai\d+|.*hpiin.*", name):
        return Channel(name, bad=bad)
    if channel["kind"] == FIFF.FIFFV_REF_MEG_CH and channel["unit"] == FIFF.FIFF_UNIT_T:
        return Channel(name, "misc", "T", bad=bad)
    units = {code: unit for unit, code in _UNITS.items() if unit != "T"}
    return Channel(name, "misc", units.get(channel["unit"], ""), bad=bad)


def _applied(info: Any, mags: list[str]) -> Projectors | None:
    """The active projectors that touch the magnetometers, over all the channels that they name."""
    active = [p["data"] for p in info["projs"] if p["active"] and set(p["data"]["col_names"]) & set(mags)]
    names = list(dict.fromkeys(name for data in active for name in data["col_names"]))
    columns = {name: column for column, name in enumerate(names)}
    blocks = []
    for data in active:
        block = np.zeros((len(data["data"]), len(names)))
        block[:, [columns[name] for name in data["col_names"]]] = data["data"]
        blocks.append(block)
    if not blocks:
        return None
    vectors = np.concatenate(blocks)
    return Projectors(tuple(names), vectors, confined=not vectors[:, ~np.isin(names, info["ch_names"])].any())


def unused_facts(info: Any) -> list[str]:
    """Notes on what an Info says of its magnetometers, and processing cannot follow."""
    mags, notes = {channel["ch_name"] for channel in info["chs"] if is_magnetometer(channel)}, []
    if waiting := [p["desc"] for p in info["projs"] if not p["active"] and mags.intersection(p["data"]["col_names"])]:
        notes.append(
            f"These projectors have not been applied, and the field and the currents do without them: "
            f"{listing(waiting)}. To have them count, call MNE's apply_proj() first."
        )
    if mags and info["comps"] and info.compensation_grade:
        notes.append(
            f"The data have gradient compensation of grade {info.compensation_grade}, which the head model does not "
            "allow for. Undo it with MNE's apply_gradient_compensation(0)."
        )
    return notes


def to_mne_info(
    source: SourceInfo, like: Any = None, band: Sequence[float] = (), projected: str = "projected", mixed: bool = False
) -> Any:
    """An `mne.Info` for samples of `source`, with its projectors active.

    `like` is the Info of the measurement that the samples come from. It lends all that `source` cannot say: date,
    digitisation, line frequency, participant, filter band, unapplied projectors, and the types of other channels.
    `band` is [low, high] in Hz of a filter that has been applied since. `projected` names the projectors.
    `mixed` says that the magnetometers are estimates, which the measurement's unapplied projectors do not fit.
    """
    info = mne.create_info(source.names, source.sfreq, [channel.kind for channel in source.channels])
    originals = {channel["ch_name"]: channel for channel in like["chs"]} if like else {}
    for channel, described in zip(source.channels, info["chs"], strict=True):
        _describe(described, channel, source, originals.get(channel.name))
    info["bads"] = [channel.name for channel in source.channels if channel.bad]
    sensors = {int(channel["coil_type"]) for channel in originals.values() if is_magnetometer(channel)}
    if len(sensors) == 1 and min(sensors) in _OPM_COILS:  # a helmet says where the sensors sit, not whose they are
        _set_coils(info, min(sensors))

    # The band, the digitisation and projectors have no public setter, but an Info can be made from its fields.
    fields = info.to_json_dict()
    if like:
        fields |= {key: value for key, value in like.to_json_dict().items() if key not in _NOT_CARRIED}
    if band:
        fields["highpass"] = max(fields["highpass"] or 0.0, band[0])
        fields["lowpass"] = min(fields["lowpass"] or np.inf, band[1])
    fields["projs"] = _projectors(source, like["projs"] if like else [], projected, mixed)
    info = mne.Info.from_json_dict(fields)
    if source.helmet:
        _place_head(info, source.helmet, list(originals.values()))
    return info


def measurement_info(recording: Recording) -> Any:
    """The `mne.Info` of a recording in any format, to be passed as `like`."""
    if recording.mne_info is not None:
        return recording.mne_info
    info = to_mne_info(recording.info, band=recording.band)
    info.set_meas_date(recording.date)
    info["line_freq"], info["description"] = recording.line_frequency, recording.session
    if recording.participant:
        info["subject_info"] = {"his_id": recording.participant}
    if recording.digitisation:
        _digitise(info, recording.digitisation)
    if recording.coil != POINT_COIL:
        _set_coils(info, recording.coil)
    return info


def _set_coils(info: Any, coil: int) -> None:
    for channel in filter(is_magnetometer, info["chs"]):
        channel["coil_type"] = coil


def _place_head(info: Any, helmet: Helmet, originals: list[dict[str, Any]]) -> None:
    if helmet.to_head is not None:
        info["dev_head_t"] = mne.Transform("meg", "head", helmet.to_head)
    elif not shares_frame(helmet, originals):
        info["dev_head_t"] = None  # the measurement's own starts from another frame than this helmet's
    if digitisation := helmet.digitisation or helmet.head_coils:
        _digitise(info, digitisation)


def _digitise(info: Any, digitisation: Digitisation) -> None:
    """Points that the Info has from the same landmarks stay: they may include head coils and electrodes."""
    own = {point["ident"]: point["r"] for point in info["dig"] or () if point["kind"] == FIFF.FIFFV_POINT_CARDINAL}
    order = (FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_RPA)
    if len(own) == 3 and np.allclose([own[ident] for ident in order], digitisation.landmarks, atol=1e-3):
        return
    nasion, left, right = digitisation.landmarks
    shape = digitisation.shape if len(digitisation.shape) else None
    coils = digitisation.coils if len(digitisation.coils) else None
    montage = mne.channels.make_dig_montage(
        nasion=nasion, lpa=left, rpa=right, hsp=shape, hpi=coils, coord_frame="head"
    )
    info.set_montage(montage, on_missing="ignore", verbose="error")


def shares_frame(helmet: Helmet, originals: list[dict[str, Any]]) -> bool:
    """Whether the measurement's sensors lie in the helmet's slots, at whatever depth. True if it cannot tell."""
    sideways = []
    for channel in filter(is_magnetometer, originals):
        position, normal = channel["loc"][:3], channel["loc"][9:]
        if np.isfinite(channel["loc"]).all() and position.any():
            nearest = min(helmet.positions - position, key=np.linalg.norm)
            depth = abs(float(nearest @ normal))
            sideways.append(np.sqrt(max(nearest @ nearest - min(depth, _DEEPEST) ** 2, 0.0)))
    return not sideways or bool(np.median(sideways) < _SAME_PLACE)


def _describe(described: dict[str, Any], channel: Channel, source: SourceInfo, original: dict[str, Any] | None) -> None:
    """Fill in one of MNE's channels. Calibration stays 1, as the samples are in SI units."""
    row = source.helmet_row(channel)
    if source.helmet and row is not None:
        set_geometry(described, source.helmet, row)
    elif original and channel.kind != "stim" and is_magnetometer(original) == (channel.kind == "mag"):
        described.update({key: original[key] for key in ("kind", "coil_type", "unit", "coord_frame")})
        described["loc"][:] = original["loc"]
    elif channel.kind == "mag":
        described["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    elif channel.kind == "misc":
        described["unit"] = _UNITS.get(channel.unit, FIFF.FIFF_UNIT_NONE)


def _projectors(source: SourceInfo, originals: list[Any], label: str, mixed: bool) -> list[Any]:
    """The source's projectors, then those of the original that are unapplied or concern other kinds of channel."""
    present = set(source.names)
    mags = {channel.name for channel in source.channels if channel.kind == "mag"}
    projectors = []
    if source.projectors:
        names, vectors = source.projectors.names, source.projectors.vectors
        for number, vector in enumerate(vectors, 1):
            description = _description(dict(zip(names, vector, strict=True)), originals) or f"{label} {number}"
            projectors.append(_projector(names, vector[None], present, description, active=True))
    for original in originals:
        names, vectors = original["data"]["col_names"], original["data"]["data"]
        if not ((original["active"] or mixed) and mags.intersection(names)):
            projectors.append(
                _projector(names, vectors, present, original["desc"], original["active"], original["kind"])
            )
    return [projector for projector in projectors if projector["data"]["data"].any()]


def _description(weights: dict[str, float], originals: list[Any]) -> str | None:
    """What the original called the applied projector that has these weights by channel."""
    for original in originals:
        vector = np.array([weights.get(name, 0.0) for name in original["data"]["col_names"]])
        if original["active"] and any(np.allclose(vector, row) for row in original["data"]["data"]):
            return str(original["desc"])
    return None


def _projector(
    names: Sequence[str], vectors: Any, present: set[str], description: str, active: bool, kind: int = 1
) -> Any:
    """An `mne.Projection` over the channels that are present. MNE warns of vectors that are not of length one."""
    columns = [column for column, name in enumerate(names) if name in present]
    vectors = np.array(vectors[:, columns], dtype=float)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    vectors /= np.where(lengths > 0, lengths, 1)
    kept = [names[column] for column in columns]
    data = {"nrow": len(vectors), "ncol": len(kept), "row_names": None, "col_names": kept, "data": vectors}
    return mne.Projection(data=data, desc=description, kind=kind, active=bool(active))

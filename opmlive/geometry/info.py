"""Helmets to and from MNE's `Info`, and the interference basis that MNE computes from it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from opmlive.core.arrays import Floats, thinned
from opmlive.core.helmet import MAX_SHAPE_POINTS, Digitisation, Helmet, PlacedBy
from opmlive.geometry.cache import cached
from opmlive.geometry.helmet import make_helmet
from opmlive.operators.hfc import MAX_ORDER, hfc_cost

_MEG_KIND, _TESLA, _HEAD_FRAME = 1, 112, 4  # FIFF constants; importing MNE for them would slow every start
_CARDINAL, _HPI, _EXTRA = 1, 2, 4  # kinds of digitised point
_LANDMARKS = (2, 1, 3)  # the numbers of the nasion, the left and the right ear point


def is_magnetometer(channel: dict[str, Any]) -> bool:
    """Whether an MNE channel measures tesla at the head: axial gradiometers do, planar ones do not."""
    return bool(channel["kind"] == _MEG_KIND and channel["unit"] == _TESLA)


def helmet_from_info(info: Any, names: Sequence[str] | None = None) -> Helmet:
    """The geometry of the magnetometers in an `mne.Info`, or of those that are named."""
    channels = [c for c in info["chs"] if is_magnetometer(c) and (names is None or c["ch_name"] in names)]
    loc = np.array([channel["loc"] for channel in channels]).reshape(-1, 4, 3)
    to_head = None if info["dev_head_t"] is None else np.array(info["dev_head_t"]["trans"], dtype=float)
    if channels and all(channel["coord_frame"] == _HEAD_FRAME for channel in channels):
        to_head = np.eye(4)
    elif to_head is not None and np.allclose(to_head, np.eye(4)) and not info.get("dig"):
        to_head = None  # the placeholder of a file that was never coregistered
    labels = [channel["ch_name"] for channel in channels]
    helmet = make_helmet(
        labels,
        loc[:, 0],
        loc[:, 1:],
        coils=[int(channel["coil_type"]) & 0xFFFF for channel in channels],  # CTF keeps its grade above
        to_head=to_head,
        bads=info.get("bads", ()),
    )
    is_output = str(info.get("description")).startswith('{"opmlive"')  # whose transform may have been fitted
    placed_by: PlacedBy = "assumed" if is_output and not info.get("dig") else "transform"
    return replace(helmet, placed_by=placed_by, head_coils=_head_coils(info))


def _head_coils(info: Any) -> Digitisation | None:
    """The digitised points, if they are in the head's frame and include three coils."""
    points = [point for point in info.get("dig") or () if point["coord_frame"] == _HEAD_FRAME]
    cardinal = {point["ident"]: point["r"] for point in points if point["kind"] == _CARDINAL}
    coils, shape = (np.reshape([p["r"] for p in points if p["kind"] == kind], (-1, 3)) for kind in (_HPI, _EXTRA))
    if len(coils) < 3 or not cardinal.keys() >= set(_LANDMARKS):
        return None
    landmarks = np.array([cardinal[ident] for ident in _LANDMARKS], dtype=float)
    return Digitisation(landmarks, thinned(shape, MAX_SHAPE_POINTS).astype(float), coils=coils.astype(float))


def set_geometry(channel: dict[str, Any], helmet: Helmet, row: int) -> None:
    """Give an MNE channel the place of one of the helmet's."""
    channel["loc"][:] = np.r_[helmet.positions[row], helmet.frames[row].ravel()]
    channel["coil_type"] = int(helmet.coils[row])


def info_from_helmet(helmet: Helmet, to_head: Floats) -> Any:
    import mne

    info = mne.create_info(list(helmet.names), 1000.0, "mag")
    for row, channel in enumerate(info["chs"]):
        set_geometry(channel, helmet, row)
    info["dev_head_t"] = mne.Transform("meg", "head", to_head)
    return info


def interference_basis(helmet: Helmet) -> Floats:
    """Fields of distant sources at every channel, (channels, 15): 3 homogeneous, then 5 and 7 gradients."""

    def compute() -> dict[str, np.ndarray]:
        from mne.preprocessing import compute_proj_hfc

        # MNE scales each column to length one, which is 0/0 for a field that no channel of a small helmet
        # sees. A few probes in general position keep every column finite, and are dropped again.
        rng = np.random.default_rng(0)
        probes = make_helmet([f"probe{i}" for i in range(4)], 0.06 * rng.normal(size=(4, 3)), rng.normal(size=(4, 3)))
        names = tuple(str(i) for i in range(len(helmet) + len(probes)))
        positions, frames = np.r_[helmet.positions, probes.positions], np.r_[helmet.frames, probes.frames]
        padded = Helmet(names, names, names, positions, frames, np.r_[helmet.coils, probes.coils])
        info = info_from_helmet(padded, np.eye(4))
        projectors = compute_proj_hfc(info, order=MAX_ORDER, verbose="error")
        return {"basis": np.concatenate([p["data"]["data"] for p in projectors]).T[: len(helmet)]}

    basis = cached("hfc", [helmet.positions, helmet.frames, helmet.coils], compute)["basis"]
    assert basis.shape == (len(helmet), hfc_cost(MAX_ORDER))
    return basis

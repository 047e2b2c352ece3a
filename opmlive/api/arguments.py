"""The arguments that the Python API's functions share, turned into the setup that a session file would give."""

import tempfile
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np
import tomlkit

from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.helmet import Helmet
from opmlive.files.operators import read_operators
from opmlive.geometry.info import helmet_from_info
from opmlive.geometry.regions import Ball, Part, Vertices
from opmlive.session.geometry import geometry_of
from opmlive.session.schema import Session, parse_session
from opmlive.session.setup import Setup

FileName: TypeAlias = str | PathLike[str]
HelmetLike: TypeAlias = "mne.Info | mne.Forward | FileName | None"
ForwardLike: TypeAlias = "mne.Forward | FileName | None"
NoiseLike: TypeAlias = "mne.Covariance | mne.io.BaseRaw | FileName | None"
Region: TypeAlias = "str | mne.Label | mne.BiHemiLabel"
Rois: TypeAlias = "Region | Sequence[Region] | Mapping[str, Region | Sequence[Region] | Mapping[str, Any]]"
Tables: TypeAlias = Mapping[str, Mapping[str, Any]]

_NOISE_SECONDS = 120.0  # s of an empty-room Raw that are copied: the 30 s that are used, and room for bad spans
_NO_SOURCE = {"driver": "lsl", "stream": "none"}  # a session needs one; it is never opened


def make_setup(
    source: SourceInfo | None,
    helmet: HelmetLike,
    forward: ForwardLike,
    rois: "Rois | None",
    settings: Tables | None,
    keys: Mapping[str, Any],
    noise: NoiseLike = None,
) -> Setup:
    """`keys` are session keys such as "clean.band". Those that are not None override `settings`."""
    if isinstance(helmet, mne.Forward):
        helmet, forward = (None, helmet) if forward is None else (helmet["info"], forward)
    if not (forward is None or _is_path(forward) or isinstance(forward, mne.Forward)):
        raise TypeError(f"forward should be an mne.Forward or a file name, not {type(forward).__name__}.")
    parts = None if rois is None else _named(rois)
    keys = {
        **keys,
        "helmet.file": helmet if _is_path(helmet) else None,
        "head.forward": forward if _is_path(forward) else None,
    }
    # Regions given as text or tables go through the session's own checks; labels stand in for themselves later.
    written = parts and {name: _written(region) for name, region in parts.items()}
    with tempfile.TemporaryDirectory() as folder:
        keys["learn.noise"] = _as_file(noise, Path(folder))
        session = _session({**(settings or {}), **({} if written is None else {"rois": written})}, keys)
        geometry = geometry_of(
            session,
            source,
            helmet=None if helmet is None or _is_path(helmet) else _helmet_of(helmet),
            forward=forward if isinstance(forward, mne.Forward) else None,
            rois=None if parts is None else {name: _parts(region) for name, region in parts.items()},
        )
        setup = Setup(session, source, geometry)
        return Setup(session, source, geometry, setup.priors)  # which reads the noise while its file is there


def _is_path(value: object) -> bool:
    return isinstance(value, str | PathLike)


def _helmet_of(info: Any) -> Helmet:
    if not isinstance(info, mne.Info):
        raise TypeError(f"helmet should be an mne.Info, an mne.Forward or a file name, not {type(info).__name__}.")
    helmet = helmet_from_info(info)
    if not len(helmet):
        raise OpmliveError("helmet: this Info has no magnetometer with a position. Give one that has the whole helmet.")
    return helmet


def _as_file(noise: NoiseLike, folder: Path) -> Any:
    if noise is None or _is_path(noise):
        return noise
    if not isinstance(noise, mne.Covariance | mne.io.BaseRaw):
        raise TypeError(f"noise should be an mne.Covariance, a Raw or a file name, not {type(noise).__name__}.")
    path = folder / ("noise-cov.fif" if isinstance(noise, mne.Covariance) else "noise_raw.fif")
    noise.save(path, verbose="error")
    return path


def _session(settings: Mapping[str, Any], keys: Mapping[str, Any]) -> Session:
    document = {"source": _NO_SOURCE, **_plain(settings)}
    for key, value in keys.items():
        table, name = key.split(".")
        if value is not None:
            document[table] = {**document.get(table, {}), name: _plain(value)}
    document["clean"] = {"band": [], **document.get("clean", {})}
    return parse_session(tomlkit.dumps(document), Path.cwd())


def _plain(value: Any) -> Any:
    """A value as TOML can hold it."""
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, PathLike):
        return str(value)
    plain = value.item() if isinstance(value, np.generic) else value
    if not isinstance(plain, str | int | float):
        raise TypeError(f"Settings are text, numbers, lists and dicts, as in a session file, not {value!r:.60}.")
    return plain


def _named(rois: Rois) -> dict[str, Any]:
    """Each region under its name: a list of atlas names and labels, or a ball's table."""
    if isinstance(rois, Mapping):
        return {name: region if isinstance(region, Mapping) else _listed(region) for name, region in rois.items()}
    named: dict[str, Any] = {}
    for number, region in enumerate(_listed(rois), 1):
        name = region if isinstance(region, str) else region.name or f"region {number}"
        if name in named:
            raise OpmliveError(f"rois: two regions are named {name!r}. Give a dict, with a name for each.")
        named[name] = [region]
    return named


def _listed(regions: Any) -> list[Any]:
    listed = list(regions) if isinstance(regions, list | tuple) else [regions]
    for region in listed:
        if not isinstance(region, str | mne.Label | mne.BiHemiLabel):
            raise TypeError(f"A region is an atlas name or an mne.Label, not {type(region).__name__}.")
    return listed


def _written(region: Any) -> Any:
    return region if isinstance(region, Mapping) else [part if isinstance(part, str) else "label" for part in region]


def _parts(region: Any) -> list[Part]:
    if isinstance(region, Mapping):
        return [Ball(tuple(region["centre"]), region["radius"], region.get("frame", "head"))]
    parts: list[Part] = []
    for part in region:
        if isinstance(part, str):
            parts.append(Path(part) if part.lower().endswith(".label") else part)
        else:
            labels = [part.lh, part.rh] if isinstance(part, mne.BiHemiLabel) else [part]
            parts += [Vertices.of_label(label) for label in labels]
    return parts


def noise_like(noise: NoiseLike, info: Any) -> NoiseLike:
    """An empty-room Raw is filtered as the data of `info` have been, or its noise would be that of another band."""
    if not isinstance(noise, mne.io.BaseRaw):
        return noise
    own = noise.info
    low = info["highpass"] if info["highpass"] > own["highpass"] else None
    high = info["lowpass"] if info["lowpass"] < min(own["lowpass"], info["sfreq"] / 2) else None
    room: Any = noise.copy().crop(tmax=min(_NOISE_SECONDS, noise.times[-1]), verbose="error")
    if low or high:
        room.load_data(verbose="error").filter(low, high, picks="meg", method="iir", verbose="error")
    return room


def band_edges(band: Sequence[float | None] | None) -> list[float] | None:
    """MNE users write None for a missing low edge."""
    if band is None:
        return None
    if len(band) != 2 or band[1] is None:
        raise OpmliveError("band should be (low, high) in Hz, such as (1, 40). Only low may be None.")
    return [band[0] or 0.0, band[1]]


def with_bands(settings: Tables | None, bands: Mapping[str, Any] | None) -> Tables | None:
    return settings if bands is None else {**(settings or {}), "bands": bands}


def with_operators(settings: Tables | None, operators: "FileName | None") -> Tables | None:
    """The filter and the bands that are not given are those that the operators were made for."""
    if operators is None:
        return settings
    purpose, tables = read_operators(Path(operators)).purpose, dict(settings or {})
    bands = zip(purpose.bands, purpose.band_edges, purpose.band_delays, strict=True)
    tables.setdefault("bands", {name: {"edges": edges, "delay": delay} for name, edges, delay in bands})
    tables["clean"] = {"band": purpose.band, "notch": purpose.notch, **tables.get("clean", {})}
    return tables | {"learn": {**tables.get("learn", {}), "operators": str(operators)}}

"""Operators as a file: NumPy's .npz with plain arrays, each named by its path, such as ``bands/spatial/0/weights``."""

import io
import json
import types
import typing
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from opmlive.chain.chain import Chain
from opmlive.chain.checkpoint import Checkpoint, Decoder, Encoder, take
from opmlive.chain.saved import SavedOperators
from opmlive.chain.settings import ChainSettings
from opmlive.core.errors import OpmliveError, reading
from opmlive.core.version import VERSION as RELEASE
from opmlive.files.output import replacing

VERSION = 1
_MARK = "opmlive_operators"  # holds the version
_RUNNING = "running/"
_LARGEST = 2e9  # bytes of arrays; 2048 channels with eight bands take a quarter of that


def write_operators(path: Path, operators: SavedOperators) -> None:
    """The file is whole or absent, whatever happens."""
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, **_arrays_of(replace(operators, name="")))


def read_operators(path: Path) -> SavedOperators:
    with reading(path, "operators from `opmlive tune` or `opmlive ctl save`"), path.open("rb") as file:
        return replace(_operators_of(_read_arrays(file, str(path))), name=path.name)


def settings_text(settings: ChainSettings) -> str:
    """The chain's own tables, as JSON."""
    return settings.model_dump_json(include=set(ChainSettings.model_fields))


@dataclass(frozen=True, eq=False)
class ChainRecord:
    """What a run holds of its chain, at its first sample and wherever operators were loaded."""

    time: float  # of the first sample that the chain took after it
    operators: SavedOperators
    settings: str  # the chain's, as JSON
    checkpoint: Checkpoint | None  # None in a record of another release
    frozen: bool

    @classmethod
    def of(cls, chain: Chain, time: float) -> "ChainRecord":
        """Call between two chunks, after `flush`."""
        return cls(time, chain.save(), settings_text(chain.settings), take(chain), chain.status()["frozen"])

    def as_bytes(self) -> bytes:
        encoder, content = Encoder(), io.BytesIO()
        facts = {"time": self.time, "settings": self.settings, "frozen": self.frozen, "release": RELEASE}
        text = json.dumps(facts | {"tree": encoder(self.checkpoint)}).encode()
        running: dict[str, Any] = {_RUNNING + name: array for name, array in encoder.arrays.items()}
        np.savez(content, **_arrays_of(self.operators), **running, record=np.frombuffer(text, "u1"))
        return content.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes, name: str) -> "ChainRecord":
        arrays = _read_arrays(io.BytesIO(content), name)
        facts = json.loads(arrays["record"].tobytes())
        running = {key.removeprefix(_RUNNING): array for key, array in arrays.items() if key.startswith(_RUNNING)}
        checkpoint = Decoder(running)(facts["tree"]) if facts["release"] == RELEASE else None
        return cls(facts["time"], _operators_of(arrays), facts["settings"], checkpoint, facts["frozen"])


def _arrays_of(operators: SavedOperators) -> dict[str, Any]:
    return {_MARK: VERSION, "release": RELEASE, **dict(_flatten(operators, ""))}


def _read_arrays(file: IO[bytes], name: str) -> dict[str, np.ndarray]:
    if not zipfile.is_zipfile(file):
        raise ValueError("it is not a whole .npz archive")
    file.seek(0)
    with np.load(file, allow_pickle=False) as stored:
        if _MARK not in stored:
            raise ValueError("it is a model for reconstruct.training" if "opmlive_model" in stored else "it holds none")
        if sum(member.file_size for member in stored.zip.infolist()) > _LARGEST:
            raise ValueError(f"it holds more than {_LARGEST / 1e9:g} GB")
        if stored[_MARK] > VERSION:
            raise OpmliveError(f"{name} holds operators of a newer opmlive. Upgrade this one.")
        return dict(stored)


def _operators_of(arrays: Mapping[str, np.ndarray]) -> SavedOperators:
    operators: SavedOperators = _assemble(SavedOperators, "", arrays)
    purpose, bands = operators.purpose, operators.bands
    channels, regions = len(purpose.channels), len(purpose.regions)
    shapes = {
        (each.known.shape, each.weights.shape, each.covariance.shape)
        for each in (operators.currents, *(bands.spatial if bands else ()))
    }
    if shapes != {((channels,), (channels, regions), (channels, channels))} or len(purpose.slots) != channels:
        raise ValueError("its weights do not match its channels and regions")
    if len(purpose.bands) != (len(bands.spatial) if bands else 0):
        raise ValueError("its weights do not match its bands")
    return operators


def _flatten(value: Any, key: str) -> Iterator[tuple[str, np.ndarray]]:
    if is_dataclass(value):
        for field in fields(value):
            yield from _flatten(getattr(value, field.name), f"{key}/{field.name}".lstrip("/"))
    elif isinstance(value, tuple) and not all(isinstance(item, str) for item in value):
        for index, item in enumerate(value):
            yield from _flatten(item, f"{key}/{index}")
    elif value is not None:
        yield key, np.asarray(value)


def _assemble(kind: Any, key: str, arrays: Mapping[str, np.ndarray]) -> Any:
    """A value of this type. A field that the file lacks takes its default, as in files of earlier releases."""
    options = typing.get_args(kind)
    if typing.get_origin(kind) in (types.UnionType, typing.Union):
        return _assemble(options[0], key, arrays) if _holds(arrays, key) else None
    if isinstance(kind, type) and is_dataclass(kind):
        hints, values = typing.get_type_hints(kind), {}
        for field in fields(kind):
            inner = f"{key}/{field.name}".lstrip("/")
            if _holds(arrays, inner) or field.default is field.default_factory is MISSING:
                values[field.name] = _assemble(hints[field.name], inner, arrays)
        return kind(**values)
    if typing.get_origin(kind) is tuple and key not in arrays:
        count = next(index for index in range(len(arrays)) if not _holds(arrays, f"{key}/{index}"))
        return tuple(_assemble(options[0], f"{key}/{index}", arrays) for index in range(count))
    if key not in arrays:
        raise ValueError(f"it lacks {key}")
    array = arrays[key]
    if array.dtype.kind in "fc" and np.isnan(array).any():
        raise ValueError(f"its {key} is damaged")
    if typing.get_origin(kind) is tuple:
        return tuple(array.tolist())
    return kind(array) if kind in (float, int, str, bool) else array


def _holds(arrays: Mapping[str, np.ndarray], key: str) -> bool:
    return key in arrays or any(name.startswith(key + "/") for name in arrays)

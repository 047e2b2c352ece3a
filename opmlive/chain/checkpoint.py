"""The running state of a chain between two samples, from which another chain goes on exactly alike.

Every attribute of the chain's parts is kept, so a new stage needs no code here. Left out are functions, settings and
geometry, which the other chain has already, and the names in a part's `NOT_SAVED`: buffers that share memory, and
whatever follows from the rest. Properties in its `ALSO_SAVED` are set after its attributes, and last its `resumed` is
called.

A checkpoint mirrors the code, so only the release that took it can use it. `chain/saved.py` has what lasts.
"""

import sys
from collections import deque
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np

from opmlive.chain.settings import ChainSettings
from opmlive.core.stream import Stream
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors

Tree = Any  # plain values for JSON, in which arrays are named
_PACKAGES = ("opmlive.chain.", "opmlive.operators.", "opmlive.core.")  # whose classes may be named in a tree
_SEQUENCES = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_GIVEN = (Array, Priors, ChainSettings, Stream)


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """One part of a chain. Its values never change, so any thread may read them."""

    kind: type
    attributes: dict[str, Any]


class _NotStateError(Exception):
    """The value is one that every chain is built with."""


def take(part: Any) -> Checkpoint:
    """This is quick: what cannot change is not copied."""
    attributes = {}
    for name in (*vars(part), *getattr(part, "ALSO_SAVED", ())):
        if name not in getattr(part, "NOT_SAVED", ()):
            with suppress(_NotStateError):
                attributes[name] = _copy(getattr(part, name))
    return Checkpoint(type(part), attributes)


def _copy(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, _GIVEN):
        raise _NotStateError
    if value is None or isinstance(value, int | float | str | bytes | np.generic | Future) or _is_record(type(value)):
        return value
    if isinstance(value, dict):
        return {key: _copy(item) for key, item in value.items()}
    if isinstance(value, deque):
        return deque(map(_copy, value), value.maxlen)
    if type(value) in _SEQUENCES.values():
        return type(value)(map(_copy, value))
    if type(value).__module__.startswith(_PACKAGES[0]) and not hasattr(value, "model_fields_set"):
        return take(value)
    raise _NotStateError


def _is_record(kind: Any) -> bool:
    return (is_dataclass(kind) and kind.__dataclass_params__.frozen) or hasattr(kind, "_fields")  # type: ignore[union-attr]


def restore(part: Any, checkpoint: Checkpoint) -> None:
    """`part` must have been built as the one was of which the checkpoint was taken."""
    for name, value in checkpoint.attributes.items():
        if isinstance(value, Checkpoint):
            own = getattr(part, name, None) or object.__new__(value.kind)
            restore(own, value)
            value = own
        setattr(part, name, value)
    if hasattr(part, "resumed"):
        part.resumed()


class Encoder:
    """Turns a checkpoint into a tree and `arrays`. It waits for any work that was under way."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._seen: dict[int, tuple[int, Any]] = {}  # records are compared by identity, so each is encoded once

    def __call__(self, value: Any) -> Tree:
        if isinstance(value, np.ndarray):
            name = str(len(self.arrays))
            self.arrays[name] = value
            return {"array": name}
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, bytes):
            return {"bytes": value.hex()}
        if isinstance(value, Future):
            return {"future": self(_result(value))}
        if isinstance(value, dict):
            return {"dict": [[self(key), self(item)] for key, item in value.items()]}
        if isinstance(value, deque):
            return {"deque": list(map(self, value)), "most": value.maxlen}
        if type(value) in _SEQUENCES.values():
            return {"sequence": type(value).__name__, "items": list(map(self, value))}
        if isinstance(value, Checkpoint):
            return {"part": _name(value.kind), "attributes": self(value.attributes)}
        return self._record(value)

    def _record(self, value: Any) -> Tree:
        if id(value) in self._seen:
            return {"again": self._seen[id(value)][0]}
        self._seen[id(value)] = number, _ = len(self._seen), value
        attributes = value._asdict() if hasattr(value, "_asdict") else vars(value)
        return {"record": _name(type(value)), "number": number, "attributes": self(dict(attributes))}


class Decoder:
    """The reverse. It runs no code that a file could choose: it only fills the attributes of opmlive's own classes."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self._arrays, self._records = arrays, dict[int, Any]()

    def __call__(self, tree: Tree) -> Any:
        match tree:
            case {"array": name}:
                return self._arrays[name]
            case {"bytes": digits}:
                return bytes.fromhex(digits)
            case {"future": result}:
                future: Future[Any] = Future()
                future.set_result(self(result))
                return future
            case {"dict": pairs}:
                return {self(key): self(item) for key, item in pairs}
            case {"deque": items, "most": most}:
                return deque(map(self, items), most)
            case {"sequence": kind, "items": items}:
                return _SEQUENCES[kind](map(self, items))
            case {"part": name, "attributes": attributes}:
                return Checkpoint(_class(name), self(attributes))
            case {"again": number}:
                return self._records[number]
            case {"record": name, "number": number, "attributes": attributes}:
                self._records[number] = _record(_class(name), self(attributes))
                return self._records[number]
        return tree


def _record(kind: type, attributes: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return tuple.__new__(kind, attributes.values())
    record: Any = object.__new__(kind)
    vars(record).update(attributes)
    return record


def _result(future: Future[Any]) -> Any:
    try:
        return None if future.exception() else future.result()
    except CancelledError:  # by an action that the run holds too
        return None


def _name(kind: type) -> str:
    return f"{kind.__module__}:{kind.__name__}"


def _class(name: str) -> type:
    module, _, own = name.partition(":")
    kind = getattr(sys.modules.get(module), own, None) if module.startswith(_PACKAGES) else None
    if not isinstance(kind, type) or kind.__module__ != module:
        raise ValueError(f"{name:.80} is no part of the chain")
    return kind

"""What a source of samples implements. docs/writing-a-driver.md has a worked example."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NoReturn, Protocol

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Channel, Chunk, SourceInfo
from opmlive.core.clock import SampleClock
from opmlive.core.errors import OpmliveError, SourceEnded, SourceLost, listing, suggest
from opmlive.core.events import Report, log_event
from opmlive.core.names import key as name_key
from opmlive.core.settings import SessionPath, Settings
from opmlive.core.units import tesla_per

__all__ = [
    "Channel",
    "Chunk",
    "Context",
    "Driver",
    "FileSource",
    "Floats",
    "OpmliveError",
    "SampleClock",
    "SessionPath",
    "Settings",
    "SourceEnded",
    "SourceInfo",
    "SourceLost",
    "StreamSink",
    "StreamSource",
    "listing",
    "name_key",
    "suggest",
    "tesla_per",
]


class FileSource(Protocol):
    """A recording in any format that opmlive reads."""

    info: SourceInfo

    def warnings(self) -> list[str]: ...

    def chunks(self) -> Iterator[Chunk]: ...


class StreamSource(Protocol):
    """An LSL stream of samples, in SI units and on this machine's clock."""

    def open(self) -> SourceInfo: ...

    def read(self, timeout: float) -> Chunk | None: ...

    def close(self) -> None: ...


class StreamSink(Protocol):
    """An LSL stream that a driver sends beside its samples. It ends when it is dropped."""

    has_consumers: Callable[[], bool]

    def push(self, data: Floats, times: Floats) -> None: ...


def _not_lent(*arguments: Any, **keys: Any) -> NoReturn:
    raise OpmliveError("This driver needs files or streams, which only a session lends. Start it with `opmlive run`.")


@dataclass
class Context:
    """What the service lends a driver, as `self.context`. `Context()` serves to test a device's driver alone."""

    setup: Callable[[], Any] = _not_lent  # the session's geometry and sensors; for the simulator, and not stable
    report: Report = log_event
    stopping: threading.Event = field(default_factory=threading.Event)  # set when the service ends
    open_file: Callable[[Path, str | None], FileSource] = _not_lent  # a path, and which average of an evoked file
    stream_source: Callable[..., StreamSource] = _not_lent  # takes the keys of the lsl driver
    stream_sink: Callable[[str, SourceInfo, str], StreamSink] = _not_lent  # a name, channels and LSL's content type
    # Set by `doctor --device --save`: it takes what the device sent, before any decoding, and the name of its line.
    capture: Callable[[str, bytes], None] | None = None


class Driver(ABC):
    """A source of samples. Creating one touches no hardware, and `open` may follow `close`."""

    Settings: ClassVar[type[Settings]] = Settings  # the keys of [source], less `driver`
    follows_array: ClassVar[bool] = False  # whether it must be opened anew when a sensor moves

    def __init__(self, settings: Any, context: Context) -> None:
        self.settings = settings
        self.context = context

    @abstractmethod
    def open(self) -> SourceInfo:
        """Connect and describe the channels. Raise `SourceLost` if the device is not there."""

    @abstractmethod
    def read(self, timeout: float) -> Chunk | None:
        """All that has arrived, waiting up to `timeout` seconds for the first sample. None if none came."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the device. Safe to call twice, and after `open` failed."""

    def preview(self) -> SourceInfo | None:
        """What `open` would return, if that can be told without a connection."""
        return None

    def zero(self) -> None:
        """Zero the sensors' fields and return when done. Called from another thread than `read`."""
        raise OpmliveError("This driver cannot zero sensors. Use the vendor's software.")

    @classmethod
    def check(cls) -> None:
        """Raise `OpmliveError`, saying how to get it, if a package that the driver needs is missing."""
        return

    def report(self, message: str, level: str = "info", *, progress: float | None = None) -> None:
        """Tell the operator something, with how far zeroing has come, from 0 to 1. Safe from any thread."""
        details = {} if progress is None else {"progress": round(progress, 3)}
        self.context.report("device", message, level=level, **details)

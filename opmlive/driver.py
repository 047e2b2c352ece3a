"""What a source of samples implements. docs/writing-a-driver.md has a worked example."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any, ClassVar

from opmlive.errors import OpmliveError, suggest
from opmlive.live.chunk import Channel, Chunk, SourceInfo
from opmlive.live.clock import SampleClock
from opmlive.live.events import Report, log_event
from opmlive.settings import SessionPath, Settings

if TYPE_CHECKING:
    from opmlive.rig import Rig

__all__ = [
    "Channel",
    "Chunk",
    "Driver",
    "OpmliveError",
    "SampleClock",
    "SessionPath",
    "Settings",
    "SourceEnded",
    "SourceInfo",
    "SourceLost",
]


class SourceLost(OpmliveError):
    """The device or stream cannot be reached. The service closes the driver and opens it again."""


class SourceEnded(Exception):
    """A finite source has delivered its last sample."""


@dataclass
class Context:
    """What the service lends a driver."""

    rig: "Callable[[], Rig]"
    report: Report = log_event
    stopping: threading.Event = field(default_factory=threading.Event)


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

    def report(self, message: str, level: str = "info") -> None:
        """Tell the operator something. Safe from any thread."""
        self.context.report("device", message, level=level)


def find_driver(name: str) -> type[Driver]:
    points = entry_points(group="opmlive.drivers")
    if name not in points.names:
        raise OpmliveError(f"source.driver: there is no driver {name!r}. {suggest(name, sorted(points.names))}")
    try:
        driver: type[Driver] = points[name].load()
    except ImportError as error:
        raise OpmliveError(f"source.driver: {name!r} cannot be loaded ({error}). Install it again.") from error
    return driver


def raw_stream_driver(name: str, context: Context) -> Driver:
    """A driver for the raw stream of the running session `name`."""
    driver = find_driver("lsl")
    return driver(driver.Settings.model_validate({"stream": f"{name}-raw", "timeout": 1}), context)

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
from opmlive.core.processes import ChildProcess as ChildProcess  # for the fieldline driver, and not stable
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
    """A recording in any format that opmlive reads.

    Attributes
    ----------
    info : SourceInfo
        Its channels and rate.
    """

    info: SourceInfo

    def warnings(self) -> list[str]:
        """Say what was assumed or left out in reading the file.

        Returns
        -------
        warnings : list of str
            Sentences for the user.
        """

    def chunks(self) -> Iterator[Chunk]:
        """Read the recording from its start.

        Returns
        -------
        chunks : iterator of Chunk
            Each is (samples, channels), in SI units.
        """


class StreamSource(Protocol):
    """An LSL stream of samples, in SI units and on this machine's clock."""

    def open(self) -> SourceInfo:
        """Find the stream and connect.

        Returns
        -------
        info : SourceInfo
            The channels and the sampling rate.

        Raises
        ------
        SourceLost
            If the stream is not there.
        """

    def read(self, timeout: float) -> Chunk | None:
        """Take all samples that have arrived.

        Parameters
        ----------
        timeout : float
            Seconds to wait for the first sample.

        Returns
        -------
        chunk : Chunk | None
            (samples, channels), in SI units. None if no sample came.

        Raises
        ------
        SourceLost
            If the stream has gone.
        """

    def close(self) -> None:
        """Disconnect."""


class StreamSink(Protocol):
    """An LSL stream that a driver sends beside its samples. It ends when it is dropped.

    Attributes
    ----------
    has_consumers : callable
        Takes nothing, and returns whether an inlet is connected.
    """

    has_consumers: Callable[[], bool]

    def push(self, data: Floats, times: Floats) -> None:
        """Send samples.

        Parameters
        ----------
        data : ndarray, shape (samples, channels)
            In the units of the stream's channels.
        times : ndarray, shape (samples,)
            Seconds on the LSL clock.
        """


def _not_lent(*arguments: Any, **keys: Any) -> NoReturn:
    raise OpmliveError("This driver needs files or streams, which only a session lends. Start it with `opmlive run`.")


@dataclass
class Context:
    """What the service gives a driver, as `self.context`. ``Context()`` serves to test a device's driver alone.

    Attributes
    ----------
    setup : callable
        Returns the session's geometry and sensors. It is for the simulator, and is not stable.
    report : callable
        Takes an event's kind and message. `Driver.report` is the short way to call it.
    stopping : threading.Event
        Set when the service ends. Long waits should watch it.
    open_file : callable
        Takes a path, and which average of an evoked file or None. Returns a `FileSource`.
    stream_source : callable
        Takes the keys of the lsl driver. Returns a `StreamSource`.
    stream_sink : callable
        Takes a name, a `SourceInfo` and LSL's content type. Returns a `StreamSink`.
    capture : callable | None
        Set by ``doctor --device --save``. Takes the name of a line, and the bytes that the device sent on it.
    """

    setup: Callable[[], Any] = _not_lent
    report: Report = log_event
    stopping: threading.Event = field(default_factory=threading.Event)
    open_file: Callable[[Path, str | None], FileSource] = _not_lent
    stream_source: Callable[..., StreamSource] = _not_lent
    stream_sink: Callable[[str, SourceInfo, str], StreamSink] = _not_lent
    capture: Callable[[str, bytes], None] | None = None


class Driver(ABC):
    """A source of samples. Creating one touches no hardware, and `open` may follow `close`.

    Parameters
    ----------
    settings : Settings
        The session's [source] table, as an instance of this driver's `Settings`.
    context : Context
        What the service offers the driver.

    Attributes
    ----------
    Settings : type
        The model of the keys of [source], less `driver`.
    follows_array : bool
        Whether the driver must be opened anew when a sensor moves.
    """

    Settings: ClassVar[type[Settings]] = Settings
    follows_array: ClassVar[bool] = False

    def __init__(self, settings: Any, context: Context) -> None:
        self.settings = settings
        self.context = context

    @abstractmethod
    def open(self) -> SourceInfo:
        """Connect and describe the channels.

        Returns
        -------
        info : SourceInfo
            The channels and the sampling rate.

        Raises
        ------
        SourceLost
            If the device is not there.
        """

    @abstractmethod
    def read(self, timeout: float) -> Chunk | None:
        """Take all samples that have arrived.

        Parameters
        ----------
        timeout : float
            Seconds to wait for the first sample.

        Returns
        -------
        chunk : Chunk | None
            (samples, channels), in SI units. None if no sample came.

        Raises
        ------
        SourceLost
            If the device has gone.
        SourceEnded
            If a finite source has delivered its last sample.
        """

    @abstractmethod
    def close(self) -> None:
        """Let go of the device. Safe to call twice, and after `open` failed."""

    def preview(self) -> SourceInfo | None:
        """Describe the channels without a connection.

        Returns
        -------
        info : SourceInfo | None
            What `open` would return, or None if that cannot be told.
        """
        return None

    def zero(self) -> None:
        """Zero the sensors' fields and return when done. Called from another thread than `read`."""
        raise OpmliveError("This driver cannot zero sensors. Use the vendor's software.")

    @classmethod
    def check(cls) -> None:
        """Raise `OpmliveError`, saying how to get it, if a package that the driver needs is missing."""
        return

    def report(self, message: str, level: str = "info", *, progress: float | None = None) -> None:
        """Tell the operator something. Safe from any thread.

        Parameters
        ----------
        message : str
            A sentence.
        level : "info" | "warning" | "error"
            How it is shown.
        progress : float | None
            How far zeroing has come, from 0 to 1.
        """
        details = {} if progress is None else {"progress": round(progress, 3)}
        self.context.report("device", message, level=level, **details)

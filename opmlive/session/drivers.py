"""Finds drivers by name, and lends them what they may use."""

import threading
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError, suggest
from opmlive.core.events import Report, log_event
from opmlive.driver import Context, Driver, FileSource, StreamSink, StreamSource


def find_driver(name: str) -> type[Driver]:
    points = entry_points(group="opmlive.drivers")
    if name not in points.names:
        raise OpmliveError(f"source.driver: there is no driver {name!r}. {suggest(name, sorted(points.names))}")
    try:
        driver: type[Driver] = points[name].load()
    except ImportError as error:
        raise OpmliveError(f"source.driver: {name!r} cannot be loaded ({error}). Install it again.") from error
    return driver


def make_context(
    setup: Callable[[], Any], report: Report = log_event, stopping: threading.Event | None = None
) -> Context:
    """Each of the services is imported on first use, because most drivers need none of them."""
    stop = stopping or threading.Event()

    def open_file(path: Path, condition: str | None) -> FileSource:
        from opmlive.files.recordings import open_recording

        return open_recording(path, condition)

    def stream_source(**keys: Any) -> StreamSource:
        from opmlive.transport.reader import StreamReader

        return StreamReader(report, stop, **keys)

    def stream_sink(name: str, info: SourceInfo, content: str) -> StreamSink:
        from opmlive.core.stream import Stream
        from opmlive.transport.lsl import Outlet

        return Outlet(name, Stream(info), content)

    return Context(setup, report, stop, open_file, stream_source, stream_sink)


def raw_stream_driver(name: str, context: Context) -> Driver:
    """A driver for the raw stream of the running session `name`."""
    driver = find_driver("lsl")
    return driver(driver.Settings.model_validate({"stream": f"{name}-raw", "timeout": 1}), context)

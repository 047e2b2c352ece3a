"""A working `mne_realtime.LSLClient`, for code that still uses that package. New code should use mne-lsl."""

import threading
import time
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import pylsl

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError
from opmlive.files.mne_info import to_mne_info
from opmlive.transport import lsl
from opmlive.transport.description import parse

__all__ = ["lsl_client"]


def lsl_client(
    name: str,
    stream: Literal["raw", "clean", "field", "roi", "bands"] = "clean",
    *,
    timeout: float = 10.0,
    scope: Literal["machine", "lab"] = "machine",
) -> Any:
    """Make an `LSLClient` for one of a running session's streams, with positions and coil types.

    When sensors move, the raw and clean streams' positions no longer hold. The client then stops, with an error.

    Parameters
    ----------
    name : str
        The session's name.
    stream : "raw" | "clean" | "field" | "roi" | "bands"
        Which stream. The first three are in T, the others in A·m.
    timeout : float
        Seconds to wait for the stream.
    scope : "machine" | "lab"
        Whether to look on this machine or on the whole network.

    Returns
    -------
    client : mne_realtime.LSLClient
        Not yet started.

    Raises
    ------
    TimeoutError
        If there is no such stream.
    """
    try:
        from mne_realtime import LSLClient
    except ImportError as error:
        raise OpmliveError("This needs mne-realtime. Get it with `pip install mne-realtime`.") from error

    vars(pylsl).setdefault("pylsl", pylsl.lib)  # where mne-realtime looks for pylsl's type table
    lsl.configure(scope)
    found = lsl.resolve(f"{name}-{stream}", timeout)
    if found is None:
        raise TimeoutError(f"There is no stream {name}-{stream}. Start the session with `opmlive run`.")
    content = found.type()

    def check_geometry() -> None:
        """liblsl would wait for the old stream for ever."""
        present = lsl.resolve(f"{name}-{stream}", timeout=0.05)
        if present is not None and present.type() != content:
            raise OpmliveError(f"The sensors of {name} have been rearranged. Make a new client, for their positions.")

    class Client(LSLClient):
        _receiving = True

        def start_receive_thread(self, nchan: int) -> None:
            self._receiving = True
            super().start_receive_thread(nchan)

        def stop_receive_thread(self, stop_measurement: bool = False) -> None:
            """The original calls a method that threads do not have."""
            self._receiving = False
            time.sleep(0.2)  # longer than a pull

        def stop(self) -> Any:
            self.stop_receive_thread()
            return super().stop()

        def __exit__(self, *error: object) -> None:
            self.stop()

        def get_data_as_epoch(self, *arguments: Any, **keys: Any) -> Any:
            epoch = super().get_data_as_epoch(*arguments, **keys)
            if epoch is None:
                check_geometry()
            return epoch

        def iter_raw_buffers(self) -> Iterator[Floats]:
            """The original spins, and yields empty buffers that RtEpochs fails on."""
            while self._receiving:
                data, times = self.client.pull_chunk(0.1, self.buffer_size, min_samples=1, as_numpy=True)
                if len(times):
                    yield np.array(data.T, dtype=float)
                else:
                    check_geometry()
            if threading.current_thread() is not threading.main_thread():
                raise RuntimeError("as asked")  # how mne-realtime's receiving thread learns that it may start again

    info = to_mne_info(parse(lsl.read_header(found))[0])
    return Client(info=info, host=found.source_id(), wait_max=timeout)  # it takes `host` for the source_id

"""Child processes that Ctrl-C does not reach, and that are ended together with their own children."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from typing import Any

import psutil

if sys.platform == "win32":
    from opmlive.core.windows import JobObject

_CREATE_SUSPENDED = 0x4  # of the Windows API
_TIDYING_TIME = 2.0  # s that a family has between SIGTERM and SIGKILL


class ChildProcess(subprocess.Popen[Any]):
    """`python -m module`, with pipes to its standard input and output. The other options are those of `Popen`.

    It shares neither our console nor our process group, so Ctrl-C and a closing terminal reach us alone, and we can
    finish a file first. On Windows it ends with us, however we end. Elsewhere it must end when its input does.
    """

    def __init__(self, module: str, **options: Any) -> None:
        command = [sys.executable, "-P", "-m", module]
        options |= {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        if sys.platform == "win32":
            if sys.stderr is None or sys.stderr.isatty():  # it cannot write to a console that is not its own
                options.setdefault("stderr", subprocess.DEVNULL)
            flags = subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP | _CREATE_SUSPENDED
            super().__init__(command, creationflags=flags, **options)
            try:
                self._job = JobObject(self.pid)  # before it can start any process outside the job
                psutil.Process(self.pid).resume()
            except (OSError, psutil.Error):
                self.kill()
                raise
        else:
            super().__init__(command, process_group=0, **options)
        self._ended = False

    def end(self) -> None:
        """End it and all that it has started, orphans too. Safe to call twice."""
        if self._ended:  # its number may be another process's by now
            return
        self._ended = True
        if sys.platform == "win32":
            self._job.close()
        else:
            _end_group(self.pid)
        self.wait()

    def __exit__(self, *exception: Any) -> None:
        self.end()
        with suppress(OSError):  # of input that it never read
            super().__exit__(*exception)


if sys.platform != "win32":

    def _end_group(group: int) -> None:
        """SIGTERM comes first, since multiprocessing's resource tracker survives it and frees the shared memory."""
        with suppress(ProcessLookupError, PermissionError):  # macOS refuses a group of zombies
            os.killpg(group, signal.SIGTERM)
            deadline = time.monotonic() + _TIDYING_TIME
            while any(_runs_in(group, pid) for pid in psutil.pids()):
                if time.monotonic() > deadline:
                    os.killpg(group, signal.SIGKILL)
                    return
                time.sleep(0.01)

    def _runs_in(group: int, pid: int) -> bool:
        try:
            return os.getpgid(pid) == group and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except (OSError, psutil.Error):
            return False

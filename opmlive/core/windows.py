"""What a service asks of Windows: jobs for its children, a fine timer, no sleep, and notice of a closing console.

Only Windows can import this module.
"""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from ctypes import wintypes

import psutil

assert sys.platform == "win32"

_TIMER_PERIOD = 1  # ms; by default every wait is rounded up to 15.6 ms
_CLOSING_TIME = 20.0  # s that a closing console is held up at most; Windows itself usually allows 5

# Of the Windows API.
_SET_QUOTA_AND_TERMINATE = 0x0101
_EXTENDED_LIMITS, _KILL_ON_JOB_CLOSE = 9, 0x2000
_POWER_THROTTLING, _EXECUTION_SPEED, _IGNORE_TIMER_RESOLUTION = 4, 0x1, 0x4
_CONTINUOUS, _SYSTEM_REQUIRED = 0x80000000, 0x1
_CLOSE, _LOG_OFF, _SHUT_DOWN = 2, 5, 6

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel.CreateJobObjectW.restype = _kernel.OpenProcess.restype = _kernel.GetCurrentProcess.restype = wintypes.HANDLE
_ConsoleHandler = ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)


class _JobLimits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION."""

    _fields_ = (
        ("time_limits", ctypes.c_int64 * 2),
        ("flags", wintypes.DWORD),
        ("working_set", ctypes.c_size_t * 2),
        ("process_limit", wintypes.DWORD),
        ("affinity", ctypes.c_size_t),
        ("priority_and_scheduling", wintypes.DWORD * 2),
        ("io_counters", ctypes.c_uint64 * 6),
        ("memory", ctypes.c_size_t * 4),
    )


class JobObject:
    """Holds a process and all that it starts. Windows ends them when the job is closed, or when its owner ends."""

    def __init__(self, pid: int) -> None:
        self._handle = wintypes.HANDLE(_kernel.CreateJobObjectW(None, None))
        process = wintypes.HANDLE(_kernel.OpenProcess(_SET_QUOTA_AND_TERMINATE, False, pid))
        limits = _JobLimits(flags=_KILL_ON_JOB_CLOSE)
        size = ctypes.sizeof(limits)
        try:
            is_limited = _kernel.SetInformationJobObject(self._handle, _EXTENDED_LIMITS, ctypes.byref(limits), size)
            if not (is_limited and _kernel.AssignProcessToJobObject(self._handle, process)):
                error = ctypes.WinError(ctypes.get_last_error())
                self.close()
                raise error
        finally:
            _kernel.CloseHandle(process)

    def close(self) -> None:
        handle, self._handle = self._handle, wintypes.HANDLE()
        if handle:
            _kernel.CloseHandle(handle)


@contextmanager
def prompt_and_awake() -> Iterator[None]:
    """A fine timer, a priority above ordinary programs', full speed behind other windows, and no sleep.

    The priority stays below "high", which a stimulus program may need. Child processes do not inherit it.
    """
    with ExitStack() as restore:
        timers = ctypes.WinDLL("winmm")
        timers.timeBeginPeriod(_TIMER_PERIOD)
        restore.callback(timers.timeEndPeriod, _TIMER_PERIOD)

        # Windows 11 otherwise slows a program whose window is hidden, and ignores its timer period.
        _opt_out_of_throttling(_EXECUTION_SPEED)  # Windows 10 refuses a request that names the timer
        _opt_out_of_throttling(_EXECUTION_SPEED | _IGNORE_TIMER_RESOLUTION)
        restore.callback(_opt_out_of_throttling, 0)

        process = psutil.Process()
        with suppress(OSError, psutil.Error):
            if (before := process.nice()) not in (psutil.HIGH_PRIORITY_CLASS, psutil.REALTIME_PRIORITY_CLASS):
                process.nice(psutil.ABOVE_NORMAL_PRIORITY_CLASS)
                restore.callback(process.nice, before)

        _kernel.SetThreadExecutionState(wintypes.DWORD(_CONTINUOUS | _SYSTEM_REQUIRED))
        restore.callback(_kernel.SetThreadExecutionState, wintypes.DWORD(_CONTINUOUS))
        yield


def _opt_out_of_throttling(kinds: int) -> None:
    state = (wintypes.ULONG * 3)(1, kinds, 0)  # its version, the kinds that we decide on, and those that are on
    with suppress(AttributeError):  # Wine 8 lacks the function
        process = wintypes.HANDLE(_kernel.GetCurrentProcess())
        _kernel.SetProcessInformation(process, _POWER_THROTTLING, state, ctypes.sizeof(state))


@contextmanager
def finishing_before_the_console_closes(stop: Callable[[], None]) -> Iterator[None]:
    """If the console is closed, call `stop`, and keep the process alive until this block has ended.

    Windows ends the process as soon as its handler returns, so a signal handler would come too late.
    """
    finished = threading.Event()

    def handle(event: int) -> bool:
        if event not in (_CLOSE, _LOG_OFF, _SHUT_DOWN):
            return False  # Ctrl-C and Ctrl-Break go on to Python's signal handlers
        stop()
        finished.wait(_CLOSING_TIME)
        return True

    handler = _ConsoleHandler(handle)
    _kernel.SetConsoleCtrlHandler(handler, True)
    try:
        yield
    finally:
        finished.set()
        _kernel.SetConsoleCtrlHandler(handler, False)

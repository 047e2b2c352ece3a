"""Does to a process what Windows does at Ctrl-C, or when its console is closed. Only Windows can import this."""

import ctypes
import subprocess
import sys
from ctypes import wintypes

import psutil

CTRL_C, CTRL_BREAK, CLOSE = 0, 1, 2
_ALL_ACCESS, _FOR_EVER = 0x1FFFFF, 0xFFFFFFFF
_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel.OpenProcess.restype = _kernel.CreateRemoteThread.restype = wintypes.HANDLE
_PRESS = """
import ctypes, signal, sys
kernel = ctypes.WinDLL("kernel32")
signal.signal(signal.SIGINT, signal.SIG_IGN)
kernel.FreeConsole()
sys.exit(not (kernel.AttachConsole(int(sys.argv[1])) and kernel.GenerateConsoleCtrlEvent(0, 0)))
"""


def interpreter(pid):
    """In a virtual environment, the process that was started is only a launcher, and Python is its child."""
    process = psutil.Process(pid)
    return process if sys.prefix == sys.base_prefix else max(process.children(), key=psutil.Process.num_threads)


def deliver(pid, event):
    """Run a process's console handlers in a new thread of its own, and return when they have."""
    process = wintypes.HANDLE(_kernel.OpenProcess(_ALL_ACCESS, False, interpreter(pid).pid))
    routine = ctypes.WinDLL("kernelbase").CtrlRoutine  # it has the same address in every process
    thread = wintypes.HANDLE(_kernel.CreateRemoteThread(process, None, 0, routine, ctypes.c_void_p(event), 0, None))
    assert thread, ctypes.WinError(ctypes.get_last_error())
    _kernel.WaitForSingleObject(thread, wintypes.DWORD(_FOR_EVER))
    for handle in (thread, process):
        _kernel.CloseHandle(handle)


def close_console(process):
    deliver(process.pid, CLOSE)
    process.kill()  # as soon as the handlers have returned


def press_ctrl_c(process):
    """It reaches every process in that one's console."""
    subprocess.run([sys.executable, "-c", _PRESS, str(process.pid)], check=True)

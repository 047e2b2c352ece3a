"""Lets work that can wait give way to the sample path. Whatever the system refuses is left as it is."""

import contextlib
import ctypes
import os
import platform
import sys
from collections.abc import Iterator

import psutil

_M_ARENA_MAX = -8  # of glibc's malloc.h


def give_way() -> None:
    """Lower this process's priority, and keep it off one core. Call it before NumPy loads, to get one BLAS thread."""
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    process = psutil.Process()
    with contextlib.suppress(OSError, psutil.Error):
        if sys.platform == "linux":  # a service with real-time priority would otherwise pass that on
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
        process.nice(psutil.BELOW_NORMAL_PRIORITY_CLASS if sys.platform == "win32" else 10)
    with contextlib.suppress(OSError, psutil.Error):
        if sys.platform != "darwin" and (others := process.cpu_affinity()[1:]):
            process.cpu_affinity(others)


@contextlib.contextmanager
def patient_threads() -> Iterator[None]:
    """Threads that start in this block, and the threads that those start, do not preempt others when they wake.

    liblsl wakes its sending thread for every sample of a chunk. If that thread took the core each time, the two
    would swap once per sample. Only Linux has such a policy, and a real-time policy is kept.
    """
    with contextlib.ExitStack() as restore:
        with contextlib.suppress(OSError):
            if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                restore.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


def share_one_heap() -> None:
    """Let each thread reuse the memory that the others have freed. Call it before any thread starts.

    glibc gives threads heaps of their own, and each stays as large as it ever was: 70 MB in all at 432 channels.
    """
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)

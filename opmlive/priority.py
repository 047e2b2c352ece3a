"""Lets work that can wait give way to the sample path."""

import contextlib
import os
import sys

import psutil


def give_way() -> None:
    """Lower this process's priority. Call it before NumPy loads, to get one BLAS thread."""
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    with contextlib.suppress(OSError, psutil.Error):
        psutil.Process().nice(psutil.BELOW_NORMAL_PRIORITY_CLASS if sys.platform == "win32" else 10)

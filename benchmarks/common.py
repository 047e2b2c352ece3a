"""What every benchmark needs: a scratch folder, LSL kept on this machine, and tables in Markdown."""

import atexit
import math
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from opmlive.session.schema import load_session
from opmlive.session.setup import Setup
from opmlive.transport.lsl import machine_config

SCRATCH = Path(tempfile.mkdtemp(prefix="opmlive-benchmark-"))
atexit.register(shutil.rmtree, SCRATCH, ignore_errors=True)
(SCRATCH / "lsl_api.cfg").write_text(machine_config())
os.environ.update(LSLAPICFG=str(SCRATCH / "lsl_api.cfg"), OPMLIVE_CACHE=str(SCRATCH / "cache"))
OPMLIVE = [sys.executable, "-P", "-m", "opmlive"]
EIGHT_REGIONS = "[rois]\n" + "".join(
    f'{label}_{side} = ["{label}-{side}"]\n'
    for label in ("precentral", "postcentral", "superiortemporal", "lateraloccipital")
    for side in ("lh", "rh")
)


def session(text, name="session"):
    path = SCRATCH / f"{name}.toml"
    path.write_text(text)
    return path


def setup_of(text):
    return Setup.offline(load_session(session(text)))


def timed(command, **options):
    """The wall time, CPU time and peak memory of a whole process."""
    start, peak, cpu = time.perf_counter(), 0, sum(os.times()[2:4])
    with psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, **options) as process:
        while process.poll() is None:
            peak = max(peak, memory(process))
            time.sleep(0.005)
        if process.returncode:
            sys.exit(process.stderr.read().decode())
    return time.perf_counter() - start, sum(os.times()[2:4]) - cpu, peak


def memory(process):
    """Resident megabytes."""
    try:
        return process.memory_info().rss / 1e6
    except psutil.Error:
        return 0


def table(headings, rows):
    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(map(_cell, row)) + " |")
    print(flush=True)


def _cell(value):
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.3g}"
    return str(value)


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = model[1] if model else platform.processor()
    print(f"{name}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}\n", flush=True)

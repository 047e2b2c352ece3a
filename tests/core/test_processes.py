"""Child processes end with their family, and on Windows with their parent."""

import os
import subprocess
import sys

import psutil
import pytest
from chassis_tools import alive
from live_tools import until

from opmlive.core.processes import ChildProcess

SLEEPER = "import signal, time; signal.signal(signal.SIGTERM, signal.SIG_IGN); print(flush=True); time.sleep(100)"
FAMILY = f"""
import os, subprocess, sys, time
child = subprocess.Popen([sys.executable, "-c", {SLEEPER!r}], stdout=subprocess.PIPE)
child.stdout.readline()
print(os.getpid(), child.pid, flush=True)
time.sleep(100)
"""
PARENT = """
import time
from opmlive.core.processes import ChildProcess
child = ChildProcess("family", text=True)
print(child.stdout.readline(), flush=True)
time.sleep(100)
"""


@pytest.fixture(autouse=True)
def family(tmp_path, monkeypatch):
    (tmp_path / "family.py").write_text(FAMILY)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr("opmlive.core.processes._TIDYING_TIME", 0.2)


def named_by(process):
    return [psutil.Process(int(pid)) for pid in process.stdout.readline().split()]


def test_an_orphan_that_ignores_sigterm_is_ended_too():
    with ChildProcess("family") as child:
        members = named_by(child)
        child.kill()
    assert len(members) == 2
    until(lambda: not alive(members), 10)


@pytest.mark.skipif(sys.platform != "win32", reason="needs a job object")
def test_the_family_ends_with_a_parent_that_is_killed():
    with subprocess.Popen([sys.executable, "-c", PARENT], stdout=subprocess.PIPE) as parent:
        members = named_by(parent)
        assert len(alive(members)) == 2
        parent.kill()
    until(lambda: not alive(members), 10)

"""What the kernel says of each thread's scheduling."""

import json
import os
import platform
import subprocess
import sys

import psutil
import pytest
from live_tools import unique_name

from opmlive.core.stream import Stream
from opmlive.driver import Channel, SourceInfo
from opmlive.transport.lsl import Outlet

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="asks Linux's scheduler")
HELPER = """
import json, os
from opmlive.core.priority import give_way
give_way()
print(json.dumps([os.sched_getscheduler(0), os.nice(0) >= 10, sorted(os.sched_getaffinity(0))]))
"""


def helper(*prefix):
    return json.loads(subprocess.check_output([*prefix, sys.executable, "-c", HELPER]))


def test_an_outlets_threads_do_not_preempt_the_thread_that_pushes():
    before = {thread.id for thread in psutil.Process().threads()}
    outlet = Outlet(unique_name(), Stream(SourceInfo((Channel("A"),), 1000.0)))
    started = {thread.id for thread in psutil.Process().threads()} - before
    assert outlet.port and os.SCHED_BATCH in map(os.sched_getscheduler, started)
    assert os.sched_getscheduler(0) == os.SCHED_OTHER


def test_a_helper_leaves_one_core_free_unless_it_is_the_only_one():
    cores = sorted(os.sched_getaffinity(0))
    assert helper() == [os.SCHED_OTHER, True, cores[1:] or cores]
    assert helper("taskset", "--cpu-list", str(cores[0]))[2] == cores[:1]


def test_a_helper_does_not_inherit_real_time_priority():
    if subprocess.run(["chrt", "--fifo", "10", "true"], capture_output=True).returncode:
        pytest.skip("real-time priority is not allowed here")
    assert helper("chrt", "--fifo", "10")[:2] == [os.SCHED_OTHER, True]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="asks glibc's allocator")
def test_threads_share_one_heap():
    code = """
import ctypes, threading
from opmlive.core.priority import share_one_heap
share_one_heap()
thread = threading.Thread(target=bytearray, args=(10_000,))
thread.start()
thread.join()
ctypes.CDLL(None).malloc_stats()"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr.count("Arena") == 1

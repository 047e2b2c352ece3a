"""Puts emulated FieldLine chassis through zeroing, pauses, drops and reconnects, and looks for what is left behind."""

import contextlib
import random
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from driver_tools import make_driver, steps
from live_tools import until

from opmlive.core.errors import OpmliveError
from opmlive.service.streaming.acquisition import Acquisition


class Outcome(NamedTuple):
    samples: int
    out_of_step: int  # samples whose chassis took them at different times
    gaps: int
    unreported: int  # gaps of which no chunk told


def judge(chunks, sensors):
    """Every emulated sensor measures the sample's number, which is as good as a pulse on each sample."""
    data = np.concatenate([chunk.data[:, :sensors] for chunk in chunks])
    told = np.concatenate([np.r_[chunk.lost, np.zeros(len(chunk) - 1)] for chunk in chunks])
    numbers = np.round(data / 0.1e-12) - 100 * np.arange(sensors)
    is_gap = steps(data[:, 0]) != 1
    apart = np.ptp(numbers, axis=1) != 0  # as is a sample that lacks a chassis
    return Outcome(len(data), int(apart.sum()), int(is_gap.sum()), int((is_gap & (told[1:] == 0)).sum()))


def chassis_sequence(chassis, seed, happenings):
    """Read as the service does, while each of `happenings` comes once, in a seeded order and with seeded sizes."""
    rng, chunks, done = random.Random(seed), [], threading.Event()
    with make_driver(chassis.settings) as driver:
        acquisition = Acquisition(driver, driver.open(), driver.context.report, lambda source: None)

        def read():
            while not done.is_set():
                if chunk := acquisition.read(0.05):
                    acquisition.count(chunk, time.monotonic())
                    chunks.append(chunk)

        def catch_up():
            """Wait for samples that were taken after whatever has just been set going."""
            taken = max(chassis.ticks, *(lost.stop for lost in chassis.skipped.values())) + 50
            until(lambda: chassis.ticks > taken)
            until(lambda: chunks and (np.round(chunks[-1].data[-1, 0] / 0.1e-12) - taken) % 4000 < 2000)

        reader = threading.Thread(target=read)
        reader.start()
        try:
            for happening in rng.sample(happenings, len(happenings)):
                catch_up()
                happening(chassis, driver, rng)
            catch_up()
        finally:
            done.set()
            reader.join()
            driver.context.stopping.set()
            acquisition.close()
    return judge(chunks, len(chassis.states))


def zero(chassis, driver, rng):
    try:
        driver.zero()
    except OpmliveError:  # it came while the SDK was being opened anew
        assert not chassis.shows_queues


def pause(chassis, driver, rng):
    chassis.lose(rng.randint(300, 600), [rng.choice(list(chassis.sensors))])


def drop(chassis, driver, rng):
    chassis.lose(rng.randint(1, 30), rng.sample(list(chassis.sensors), rng.randint(1, len(chassis.sensors))))


def reset_clock(chassis, driver, rng):
    chassis.resync()


def reconnect(chassis, driver, rng):
    connection = chassis.callback
    driver._link._process.kill()  # its children live on
    until(lambda: chassis.callback not in (None, connection))


def shared_memory(chassis):
    """The SDK's buffers that still have a name. Windows frees them with the last process that has them open."""
    return list(Path("/dev/shm").glob(f"Fieldline-*-{chassis.port}-*"))


def alive(processes):
    def runs(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and (sys.platform == "win32" or process.status() != psutil.STATUS_ZOMBIE)

    return list(filter(runs, processes))


def left_after_reconnects(chassis, times):
    """How many processes, handles and buffers are left. Handles are counted from the end of the first connection."""
    own, started, handles = psutil.Process(), set(), []
    others = set(own.children(recursive=True))
    with make_driver(chassis.settings) as driver:
        for number in range(times + 1):
            driver.open()
            started |= set(own.children(recursive=True)) - others
            if number % 2:
                driver._link._process.kill()
                until(lambda: driver.failure)
            driver.close()
            until(lambda: not chassis.connections)
            handles.append(own.num_handles() if sys.platform == "win32" else own.num_fds())
    assert len(started) > times * len(chassis.sensors)
    return len(alive(started)), max(handles[-1] - handles[0], 0), len(shared_memory(chassis))

"""Opens drivers on emulators, and reads from them."""

import contextlib
import time

import numpy as np
from tools import Log, setup_of


@contextlib.contextmanager
def running(device):
    try:
        yield device
    finally:
        device.stop()


def make_driver(settings, **more):
    """The driver, to be closed by `with`. Its events are in `driver.context.report`."""
    setup = setup_of(source=settings | more)
    return contextlib.closing(setup.make_driver(Log()))


def collect(driver, samples, timeout=20):
    """Data, times and the count of lost samples."""
    chunks, deadline = [], time.monotonic() + timeout
    while sum(map(len, chunks)) < samples:
        assert time.monotonic() < deadline, "timed out"
        if (chunk := driver.read(0.05)) is not None:
            chunks.append(chunk)
    return (
        np.concatenate([c.data for c in chunks]),
        np.concatenate([c.times for c in chunks]),
        sum(c.lost for c in chunks),
    )


def read_until(driver, condition, timeout=20):
    """The first sample for which `condition` holds."""
    deadline = time.monotonic() + timeout
    while not condition(sample := collect(driver, 1)[0][-1]):
        assert time.monotonic() < deadline, "timed out"
    return sample


def steps(values):
    """How many samples the emulators' ramp advanced from each value to the next."""
    return np.diff(np.round(values / 0.1e-12)) % 4000


def offsets(sample):
    """Each emulated channel lies 10 pT above the one before."""
    return np.round((sample - sample[0]) * 1e11, 2).tolist()

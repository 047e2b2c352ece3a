"""Stand-ins for hardware that follow the vendors' documented behaviour, awkward parts included."""

import threading
import time

import numpy as np


def field(count, channel=0):
    """What every emulator measures at a sample number, T: a slow ramp that tells the number, plus an offset."""
    return (np.asarray(count) % 4000 + 1 + 100 * channel) * 0.1e-12


class Device:
    """Calls `tick` every `interval` seconds of an exact clock, in bursts when it is late."""

    def start(self, interval):
        self._closing, self.ticks = threading.Event(), 0

        def work():
            start = time.monotonic()
            while not self._closing.wait(0.004):
                while (self.ticks + 1) * interval <= time.monotonic() - start:
                    self.tick(self.ticks)
                    self.ticks += 1

        self._thread = threading.Thread(target=work, daemon=True)
        self._thread.start()

    def stop(self):
        self._closing.set()
        self._thread.join()

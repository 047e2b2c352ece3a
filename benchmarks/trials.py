"""How soon a trial reaches the client.

    python benchmarks/trials.py [--seconds 20] [--channels 32]

A source plays on LSL at 1 kHz in chunks of 10 samples, a stimulus program sends ten text markers a second, and a real
service runs between them and the client. Delay runs from the source's push of the chunk with a trial's last sample to
the client's giving the trial. Beside it stands that of a plain chunk, from the same service.
"""

import argparse
import subprocess
import threading
import time

import numpy as np
import pylsl
from common import EIGHT_REGIONS, OPMLIVE, machine, session, setup_of, table

from opmlive.client import connect
from opmlive.placement.methods import spread

SFREQ, CHUNK, BETWEEN_MARKERS = 1000, 10, 0.1  # Hz, samples, s
WINDOW = (0.5, 2.5)  # s
LEARNING = 8.0  # s that the service has for its first fits


def simulated(channels):
    """The names and some seconds of samples, there and back, so that they loop without a jump."""
    helmet = setup_of('[source]\ndriver = "simulator"').geometry.helmet
    slots = [helmet.names[row] for row in spread(helmet.positions, [], range(len(helmet)), channels)]
    driver = setup_of(f'[source]\ndriver = "simulator"\nsfreq = {SFREQ}\n[sensors]\nslots = {slots}').make_driver()
    names = driver.open().names[:channels]
    samples = next(driver.blocks(5.0)).data[:, :channels].astype("f4")
    return names, np.concatenate([samples, samples[::-1]])


class Source(threading.Thread):
    def __init__(self, names, samples):
        super().__init__(daemon=True)
        info = pylsl.StreamInfo("trials-source", "MEG", len(names), SFREQ, "float32", "trials-source")
        info.set_channel_labels(names)
        info.set_channel_types("mag")
        info.set_channel_units("T")
        self._samples, self._outlet = samples, pylsl.StreamOutlet(info)
        self._markers = pylsl.StreamOutlet(pylsl.StreamInfo("trials-task", "Markers", 1, 0, "string", "trials-task"))
        self._origin, self._pushed = pylsl.local_clock(), []

    def run(self):
        while True:
            numbers = len(self._pushed) * CHUNK + np.arange(CHUNK)
            times = self._origin + numbers / SFREQ
            time.sleep(max(times[-1] - pylsl.local_clock(), 0))
            if len(self._pushed) % round(BETWEEN_MARKERS * SFREQ / CHUNK) == 0:
                self._markers.push_sample(["left"])
            self._pushed.append(pylsl.local_clock())
            self._outlet.push_chunk(self._samples[numbers % len(self._samples)], times.tolist())

    def delays(self, pieces, seconds):
        """In ms, for each chunk or trial that comes in so many seconds. The first two seconds are not counted."""
        found, start = [], pylsl.local_clock()
        for piece in pieces:
            now = pylsl.local_clock()
            if now > start + 2 + seconds:
                break
            if now > start + 2:
                found.append(1e3 * (now - self._pushed[round((piece.times[-1] - self._origin) * SFREQ) // CHUNK]))
        return found


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--channels", type=int, default=32)
    options = parser.parse_args()
    machine()
    source = Source(*simulated(options.channels))
    source.start()
    path = session(
        'name = "trials"\n[source]\ndriver = "lsl"\nstream = "trials-source"\n[record]\nmarkers = ["trials-task"]\n'
        f"[dashboard]\nenabled = false\n{EIGHT_REGIONS}"
    )
    rows = []
    with subprocess.Popen([*OPMLIVE, "run", path], stderr=subprocess.DEVNULL) as service:
        try:
            connect("trials", timeout=120).close()
            time.sleep(LEARNING)
            for transport in ("zeromq", "lsl"):
                with connect("trials", transport) as client:
                    chunks = source.delays(client, options.seconds / 4)
                    trials = source.delays(client.trials("left", *WINDOW), options.seconds + WINDOW[1])
                figures = [np.median(chunks), np.median(trials), np.percentile(trials, 99), max(trials)]
                rows.append([transport, len(trials), *map(float, figures)])
        finally:
            service.terminate()
    table(["Transport", "Trials", "Chunk p50, ms", "Trial p50, ms", "Trial p99, ms", "Trial most, ms"], rows)


if __name__ == "__main__":
    main()

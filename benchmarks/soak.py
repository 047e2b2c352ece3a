"""A recording day in the lab world, with a participant, everything on, and a consumer on every stream.

python benchmarks/soak.py [--minutes 60] [--sensors 64] [--axes 3] [--sfreq 1200]

Twenty times in all, and so every three minutes of an hour, there is a fault or a move. The defaults write 3.4 GB to
the temporary folder. `--sensors 140 --sfreq 5000` is the largest size, at 0.5 GB a minute.
"""

import argparse
import json
import resource
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from itertools import cycle

import numpy as np
import psutil
import pylsl
import pyxdf
from common import EIGHT_REGIONS, OPMLIVE, SCRATCH, machine, memory, session, table

from opmlive.files.recordings import open_recording
from opmlive.geometry.template import builtin_helmet
from opmlive.placement.methods import spread
from opmlive.service.commands import request
from opmlive.transport import lsl
from opmlive.transport.endpoints import Endpoints

STREAMS = ("raw", "clean", "field", "roi", "bands", "quality")
RECORDED = ("roi", "bands", "quality")


def ask(command, **arguments):
    return request(Endpoints.of("soak"), command, 200, **arguments)


class Day:
    """What happens to the service, by turns."""

    def __init__(self, process):
        self._process, self._rng = process, np.random.default_rng(0)
        self.happenings = [self.move, self.stall, self.mark, self.full_disk, self.swap, self.advise]

    def _sensors(self, count):
        return self._rng.choice(list(ask("status")["sensors"]), count, replace=False).tolist()

    def move(self):
        empty = sorted(set(builtin_helmet().rows) - set(ask("status")["sensors"].values()))
        ask("hands", inside=True)
        ask("move", sensor=self._sensors(1)[0], slot=str(self._rng.choice(empty)))
        ask("hands", inside=False)

    def swap(self):
        sensor, other = self._sensors(2)
        ask("swap", sensor=sensor, other=other)

    def stall(self):
        self._process.send_signal(signal.SIGSTOP)
        time.sleep(2)
        self._process.send_signal(signal.SIGCONT)

    def mark(self):
        (sensor,) = self._sensors(1)
        ask("mark", channel=sensor)
        time.sleep(3)
        ask("mark", channel=sensor, bad=False)

    def full_disk(self):
        resource.prlimit(self._process.pid, resource.RLIMIT_FSIZE, (1000, -1))
        time.sleep(3)
        resource.prlimit(self._process.pid, resource.RLIMIT_FSIZE, (-1, -1))

    def advise(self):
        ask("advise", move=1)


def consume(part, counts, reconnections, received, done):
    """`received` keeps the times and the first channel of the outputs that a run should hold too."""
    while not done.is_set():
        try:
            found = lsl.resolve(f"soak-{part}", 1)
            if found is None:
                continue
            inlet = pylsl.StreamInlet(found, max_buflen=10, recover=False, as_numpy=True)
            inlet.open_stream(10)
            while not done.wait(0.1):
                data, times = inlet.pull_chunk(0.0, inlet.samples_available() + 1)
                counts[part] += len(times)
                if part in RECORDED and len(times):
                    received[part].append(np.c_[times, data[:, 0]])
        except lsl.LOST:
            reconnections[part] += 1


def session_text(sensors, axes, sfreq):
    helmet = builtin_helmet()
    slots = [helmet.names[row] for row in spread(helmet.positions, [], range(len(helmet)), sensors)]
    text = f'name = "soak"\n[source]\ndriver = "simulator"\nworld = "lab"\nparticipant = "ordinary"\nsfreq = {sfreq}\n'
    text += f"[helmet]\naxes = {axes}\n"
    text += '[record]\ndirectory = "runs"\n[dashboard]\nenabled = false\n[bands]\nmu = [8, 13]\nbeta = [15, 29]\n'
    return text + EIGHT_REGIONS + "[sensors.map]\n" + "".join(f'S{n} = "{slot}"\n' for n, slot in enumerate(slots))


def soak(minutes, text):
    counts, reconnections, done = Counter(), Counter(), threading.Event()
    received = {part: [] for part in RECORDED}
    consumers = [threading.Thread(target=consume, args=(p, counts, reconnections, received, done)) for p in STREAMS]
    seconds, megabytes = 60 * minutes, []
    with psutil.Popen(
        [*OPMLIVE, "run", session(text)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as service:
        try:
            for consumer in consumers:
                consumer.start()
            while not counts["roi"]:
                if service.poll() is not None:
                    sys.exit("The service did not start.")
                time.sleep(0.2)
            happenings, happened = cycle(Day(service).happenings), Counter()
            period = max(seconds / 20, 10)
            start, cpu = time.monotonic(), sum(service.cpu_times()[:2])
            while (elapsed := time.monotonic() - start) < seconds:
                megabytes.append((elapsed, memory(service)))
                if elapsed > period * (happened.total() + 0.5):
                    happening = next(happenings)
                    happening()
                    happened[happening.__name__] += 1
                time.sleep(1)
            share = (sum(service.cpu_times()[:2]) - cpu) / elapsed
            status = ask("status")
        finally:
            done.set()
            service.terminate()
    for consumer in consumers:
        consumer.join()

    print(f"{minutes:g} minutes; {', '.join(f'{name}: {times}' for name, times in happened.items())}.\n")
    lost = report_files(status["source"]["sfreq"]) + report_outputs(received, status["source"]["sfreq"])
    table(["Stream", "Samples consumed", "Reconnections"], [[p, counts[p], reconnections[p]] for p in STREAMS])
    print(f"The source counted {status['source']['lost']} samples as lost, and {status['source']['paused']} as paused.")
    print(f"Processing skipped {status['processing']['skipped']} samples, in {happened['stall']} stalls of 2 s.")
    print(f"CPU, with the simulator: {share:.0%} of a core.\n")
    report_memory(np.array(megabytes), seconds)
    return lost + status["source"]["lost"] + bool(service.returncode)


def report_files(sfreq):
    """The simulator starts anew at each move, so the time between two files is no loss."""
    files = sorted((SCRATCH / "runs").glob("*.xdf"))
    recorded = gaps = 0
    for file in files:
        times = np.concatenate([chunk.times for chunk in open_recording(file).chunks()])
        recorded += len(times)
        gaps += round((times[-1] - times[0]) * sfreq) + 1 - len(times)
    (events,), _ = pyxdf.load_xdf(files[-1], select_streams=[{"name": "soak-events"}])
    received = next(
        e["samples"] for e in (json.loads(text) for (text,) in events["time_series"]) if e["kind"] == "stopped"
    )
    table(
        ["Files", "Samples received", "In the files", "Lost", "Gaps within files"],
        [[len(files), received, recorded, received - recorded, gaps]],
    )
    return received - recorded + gaps


def report_outputs(received, sfreq):
    """Every sample that a consumer got must be in a file, with the same value."""
    rows, files = [], sorted((SCRATCH / "runs").glob("*.xdf"))
    for part in RECORDED:
        chosen = {"select_streams": [{"name": f"soak-{part}"}], "dejitter_timestamps": False}
        streams = [pyxdf.load_xdf(file, **chosen)[0][0] for file in files]
        times = np.concatenate([stream["time_stamps"] for stream in streams])
        values = np.concatenate([stream["time_series"][:, 0] for stream in streams])
        got_times, got_values = np.concatenate(received[part]).T
        nearest = np.minimum(times.searchsorted(got_times - 0.5 / sfreq), len(times) - 1)
        is_there = np.abs(times[nearest] - got_times) < 0.5 / sfreq
        is_same = np.isclose(values[nearest], got_values, rtol=0, atol=0, equal_nan=True)
        rows.append([part, len(got_times), len(times), (~is_there).sum(), (is_there & ~is_same).sum()])
    table(["Output", "Samples consumed", "In the files", "Consumed but missing", "Changed"], rows)
    return sum(row[-2] + row[-1] for row in rows)


def report_memory(megabytes, seconds):
    sixths = np.array_split(megabytes, 6)
    rows = [[f"{part[-1, 0] / 60:.1f}", round(np.median(part[:, 1])), round(part[:, 1].max())] for part in sixths]
    table(["Until minute", "Median MB", "Most MB"], rows)
    late = megabytes[megabytes[:, 0] > seconds / 3]
    print(f"Growth over the last two thirds: {np.polyfit(*late.T, 1)[0] * 3600:+.0f} MB an hour.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--sensors", type=int, default=64)
    parser.add_argument("--axes", type=int, default=3)
    parser.add_argument("--sfreq", type=float, default=1200)
    arguments = parser.parse_args()
    machine()
    sys.exit(bool(soak(arguments.minutes, session_text(arguments.sensors, arguments.axes, arguments.sfreq))))

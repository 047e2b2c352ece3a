"""What the live benchmarks share: their sizes, and starting the source, the contenders and their consumers."""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
from common import EIGHT_REGIONS, OPMLIVE, SCRATCH, session, setup_of
from pylsl import local_clock

from opmlive.placement.methods import spread

CASES = [(32, 1000, 1), (32, 1000, 10), (192, 1000, 10), (432, 5000, 50)]  # channels, Hz, samples per chunk
CONTENDERS = ["relay", "plumbing", "by_hand", "with_mne_lsl", "opmlive"]
OUTPUTS = ["roi", "bands", "clean", "field"]
BANDS = "[bands]\nmu = [8, 13]\nbeta = { edges = [15, 29], phase = true }\n"
LOG = SCRATCH / "stderr.txt"


class Stage:
    """Chunks are numbered from the source's start. A contender NAME reads NAME-source, and sends NAME-roi and so on."""

    def __init__(self, channels, sfreq, chunk, realtime=False):
        self.channels, self.sfreq, self.chunk = channels, sfreq, chunk
        self._prefix = ["chrt", "--fifo", 10] if realtime else []
        self._rows = round(1800 * sfreq / chunk)  # half an hour of chunks
        axes = 1 if channels <= 144 else 3
        self._tables = f"[helmet]\naxes = {axes}\n{EIGHT_REGIONS}"
        helmet = setup_of(self._tables + '[source]\ndriver = "simulator"').geometry.helmet
        slots = [list(helmet.rows)[i] for i in spread(helmet.slot_positions, [], range(144), channels // axes)]
        setup = setup_of(f'{self._tables}[source]\ndriver = "simulator"\nsfreq = {sfreq}\n[sensors]\nslots = {slots}')
        driver = setup.make_driver()
        names = driver.open().names[:channels]
        seconds = 5.0 if sfreq <= 5000 else 1.0
        samples = next(driver.blocks(seconds)).data[:, :channels].astype("f4")
        there_and_back = np.concatenate([samples, samples[::-1]])  # so that it loops without a jump
        batch = setup.tables.lsl.batch
        np.savez(SCRATCH / "job.npz", names=names, samples=there_and_back, helmet=len(helmet), batch=batch)

    def __str__(self):
        return f"{self.channels}, {self.sfreq} Hz, {self.chunk}"

    def _shared(self, name, columns):
        return np.memmap(SCRATCH / name, "f8", "w+", shape=(self._rows, columns))

    @contextlib.contextmanager
    def _started(self, *command):
        with LOG.open("a") as log, psutil.Popen(list(map(str, [*self._prefix, *command])), stderr=log) as process:
            try:
                yield process
            finally:
                for member in family(process):
                    with contextlib.suppress(psutil.Error):
                        member.kill()

    def _actor(self, role, *names):
        script = Path(__file__).with_name("actors.py")
        return self._started(sys.executable, script, role, SCRATCH, self.channels, self.sfreq, self.chunk, *names)

    @contextlib.contextmanager
    def source(self, names):
        """It has a stream for each of these contenders, and feeds one at a time."""
        self._names, self._pushed = names, self._shared("pushed", 1)
        self._turn = np.memmap(SCRATCH / "turn", int, "w+", shape=1)
        with self._actor("source", *names):
            while not self._pushed[0, 0]:
                time.sleep(0.1)
            yield

    def feed(self, name):
        self._turn[0] = self._names.index(name)

    @contextlib.contextmanager
    def contender(self, name):
        """Feeds it, and yields once all its outputs flow: its process, and each consumer's log.

        A log has a row for each chunk: when its last sample came, and how many of its samples did.
        """
        LOG.write_text("")
        self.feed(name)
        if name.startswith("opmlive"):
            extras = '[record]\ndirectory = "runs"' if name.endswith("_busy") else "[dashboard]\nenabled = false"
            source = f'[source]\ndriver = "lsl"\nstream = "{name}-source"\n'
            started = self._started(
                *OPMLIVE, "run", session(f'name = "{name}"\n{self._tables}{BANDS}{source}{extras}', name)
            )
        else:
            started = self._actor(name.removesuffix("_busy"), name)
        with contextlib.ExitStack() as running:
            process = running.enter_context(started)
            outputs = ["roi"] if name.startswith("relay") else OUTPUTS
            logs = {output: self._shared(f"{name}-{output}", 2) for output in outputs}
            for output in outputs:
                running.enter_context(self._actor("consumer", f"{name}-{output}"))
            deadline = time.monotonic() + 90
            while silent := [output for output, log in logs.items() if not log[: self.now()][-3000:].any()]:
                if time.monotonic() > deadline:
                    sys.exit(f"{name} delivers no {' or '.join(silent)}. Its processes said:\n{LOG.read_text()}")
                time.sleep(0.1)
            yield process, logs

    def now(self):
        return max(int((local_clock() - self._pushed[0, 0]) * self.sfreq / self.chunk), 0)

    def delays(self, log, chunks):
        """From the source's push to the consumer's receipt, ms, of those of a slice of `chunks` that came."""
        arrivals = log[chunks, 0]
        return 1e3 * np.asarray(arrivals - self._pushed[chunks, 0])[arrivals > 0]


def family(process):
    try:
        return [process, *process.children(recursive=True)]
    except psutil.Error:
        return []


@contextlib.contextmanager
def watched_machine(awake):
    """Tells at the end how much time a virtual machine's host took. `awake` fills the cores at Linux's idle priority.

    A virtual core that sleeps can take milliseconds to come back.
    """
    psutil.cpu_times_percent()
    with contextlib.ExitStack() as running:
        for core in os.sched_getaffinity(0) if awake else ():
            command = ["taskset", "-c", str(core), "chrt", "--idle", "0", sys.executable, "-c", "while True: pass"]
            running.callback(running.enter_context(subprocess.Popen(command)).kill)
        yield
    print(f"A virtual machine's host took {getattr(psutil.cpu_times_percent(), 'steal', 0):.0f} % of the time.")

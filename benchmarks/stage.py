"""What the live benchmarks share: their sizes, and starting the source, the contenders and their consumers."""

import contextlib
import os
import subprocess
import sys
import time
from itertools import islice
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
OURS = ["opmlive", "other"]  # the second is another checkout's
LOG = SCRATCH / "stderr.txt"


def add_options(parser):
    """Those that every live benchmark has, and that `Stage` takes."""
    parser.add_argument("--cases", type=int, nargs="+", choices=range(len(CASES)), help=f"of {CASES}")
    parser.add_argument("--other", metavar="PYTHON", help="also measure the opmlive that this Python has installed")
    parser.add_argument("--participant", default="ordinary", help="of the simulated lab, whose artefacts make work")
    parser.add_argument("--realtime", action="store_true", help="start through chrt --fifo; needs Linux and root")


class Stage:
    """Chunks are numbered from the source's start. A contender NAME reads NAME-source, and sends NAME-roi and so on."""

    def __init__(self, channels, sfreq, chunk, options):
        self.channels, self.sfreq, self.chunk = channels, sfreq, chunk
        self._prefix = ["chrt", "--fifo", 10] if options.realtime else []
        self._other = options.other
        self._rows = round(1800 * sfreq / chunk)  # half an hour of chunks
        axes = 1 if channels <= 144 else 3
        self._tables = f"[helmet]\naxes = {axes}\n{EIGHT_REGIONS}"
        helmet = setup_of(self._tables + '[source]\ndriver = "simulator"').geometry.helmet
        slots = [list(helmet.rows)[i] for i in spread(helmet.slot_positions, [], range(144), channels // axes)]
        source = f'driver = "simulator"\nworld = "lab"\nparticipant = "{options.participant}"\nsfreq = {sfreq}'
        setup = setup_of(f"{self._tables}[source]\n{source}\n[sensors]\nslots = {slots}")
        driver = setup.make_driver()
        names = driver.open().names[:channels]
        seconds = np.clip(round(1e7 / (channels * sfreq)), 1, 30)  # at most 40 MB, if that is over a second
        blocks = islice(driver.blocks(1.0), seconds)
        samples = np.concatenate([block.data[:, :channels].astype("f4") for block in blocks])
        there_and_back = np.concatenate([samples, samples[::-1]])  # so that it loops without a jump
        batch = setup.tables.lsl.batch
        np.savez(SCRATCH / "job.npz", names=names, samples=there_and_back, helmet=len(helmet), batch=batch)

    def __str__(self):
        return f"{self.channels}, {self.sfreq} Hz, {self.chunk}"

    def _shared(self, name, columns):
        return np.memmap(SCRATCH / name, "f8", "w+", shape=(self._rows, columns))

    @contextlib.contextmanager
    def _started(self, *command, **options):
        words = list(map(str, [*self._prefix, *command]))
        with LOG.open("a") as log, psutil.Popen(words, stderr=log, **options) as process:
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
        """It has a stream for each of these contenders, and sends to those that `feed` names."""
        self._names, self._pushed = names, self._shared("pushed", len(names))
        self._fed = np.memmap(SCRATCH / "fed", bool, "w+", shape=len(names))
        with self._actor("source", *names):
            while not self._pushed[0, 0]:
                time.sleep(0.1)
            yield

    def feed(self, *names):
        self._fed[:] = [name in names for name in self._names]

    def _service(self, name, busy):
        """No tuning key is set, so learning, suppression and channel health are on."""
        extras = '[record]\ndirectory = "runs"' if busy else "[dashboard]\nenabled = false"
        source = f'[source]\ndriver = "lsl"\nstream = "{name}-source"\n'
        path = session(f'name = "{name}"\n{self._tables}{BANDS}{source}{extras}', name)
        if name == "opmlive":
            return self._started(*OPMLIVE, "run", path)
        environment = os.environ | {"OPMLIVE_CACHE": str(SCRATCH / "other-cache")}
        return self._started(self._other, "-P", "-m", "opmlive", "run", path, env=environment)

    @contextlib.contextmanager
    def contender(self, name, busy=False):
        """It must be fed. Yields once all its outputs flow: its process, and each consumer's log.

        A log has a row for each chunk: when its last sample came, and how many of its samples did. A `busy` opmlive
        records, and has its dashboard.
        """
        LOG.write_text("")
        started = self._service(name, busy) if name in OURS else self._actor(name, name)
        with contextlib.ExitStack() as running:
            process = running.enter_context(started)
            outputs = ["roi"] if name == "relay" else OUTPUTS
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

    def push_times(self, name, log, chunks):
        """Of those of a slice of `chunks` that came to the log's consumer, on the LSL clock."""
        return np.asarray(self._pushed[chunks, self._names.index(name)])[log[chunks, 0] > 0]

    def delays(self, name, log, chunks):
        """From the source's push of each of those to the consumer's receipt, ms."""
        arrivals = np.asarray(log[chunks, 0])
        return 1e3 * (arrivals[arrivals > 0] - self.push_times(name, log, chunks))

    def lost(self, logs, chunks):
        """Samples that did not come, on the output that lost most."""
        return max(round((self.chunk - log[chunks, 1]).sum()) for log in logs.values())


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

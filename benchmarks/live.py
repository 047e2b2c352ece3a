"""Latency, CPU, memory and loss of opmlive beside a bare relay, a hand-written loop and mne-lsl.

    python benchmarks/live.py [--cases 0 1 2 3] [--only NAME ...] [--rounds 1] [--seconds 60] [--realtime] [--awake]
    python benchmarks/live.py --busy
    python benchmarks/live.py --limit

One source feeds each contender in turn. opmlive is measured once its first, frequent fits are over, and for long
enough to include a whole round of later ones. The peers take short turns before and after it, so that all meet the
same machine. The relay takes the most and the nearest, because every delay is divided by its own.
Latency runs from the source's push of a chunk to a consumer's receipt of that chunk's last sample. CPU and memory
include a contender's child processes. Figures are medians over the turns.

--busy has opmlive also record, serve an open dashboard and give advice without a pause, beside a relay that has only
that advice running. --realtime starts all but the browser through `chrt --fifo`, and needs Linux and root.
--awake keeps every core busy at Linux's idle priority. A virtual core that sleeps can take milliseconds to come back.
"""

import argparse
import contextlib
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from common import EIGHT_REGIONS, OPMLIVE, SCRATCH, machine, memory, session, setup_of, table
from pylsl import local_clock

from opmlive.placement.methods import spread
from opmlive.transport.control import request
from opmlive.transport.endpoints import Endpoints, Port

CASES = [(32, 1000, 1), (32, 1000, 10), (192, 1000, 10), (432, 5000, 50)]  # channels, Hz, samples per chunk
CONTENDERS = ["relay", "plumbing", "by_hand", "with_mne_lsl", "opmlive"]
BUSY = ["relay_busy", "opmlive_busy"]
OUTPUTS = ["roi", "bands", "clean", "field"]
BANDS = "[bands]\nmu = [8, 13]\nbeta = { edges = [15, 29], phase = true }\n"
ENDPOINTS = Endpoints.of("bench")
LOG = SCRATCH / "stderr.txt"


class Figures(NamedTuple):
    currents: float  # ms, p50
    currents_p99: float
    bands: float
    field: float
    cpu: float  # % of a core
    early_cpu: float  # the same, while it settles
    megabytes: int
    lost: int  # samples, on the output that lost most


HEADINGS = ["Currents, ms", "p99", "Bands, ms", "Field, ms", "CPU, %", "At first", "MB", "Lost"]


class Case:
    def __init__(self, channels, sfreq, chunk, realtime=False):
        self.channels, self.sfreq, self.chunk = channels, sfreq, chunk
        self._prefix = ["chrt", "--fifo", 10] if realtime else []
        self._rows = round(1800 * sfreq / chunk)  # half an hour of chunks
        axes = 1 if channels <= 144 else 3
        self._tables = f'name = "bench"\n[helmet]\naxes = {axes}\n{EIGHT_REGIONS}'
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

    def shared(self, name, columns):
        return np.memmap(SCRATCH / name, "f8", "w+", shape=(self._rows, columns))

    @contextlib.contextmanager
    def start(self, role, *more):
        if role.startswith("opmlive"):
            extras = '[record]\ndirectory = "runs"' if role in BUSY else "[dashboard]\nenabled = false"
            source = '[source]\ndriver = "lsl"\nstream = "bench-source"\n'
            command = [*OPMLIVE, "run", session(self._tables + BANDS + source + extras, "bench")]
        else:
            actor = [Path(__file__).with_name("actors.py"), role.removesuffix("_busy")]
            command = [sys.executable, *actor, SCRATCH, self.channels, self.sfreq, self.chunk, *more]
        with LOG.open("a") as log, psutil.Popen(list(map(str, self._prefix + command)), stderr=log) as process:
            try:
                yield process
            finally:
                for member in family(process):
                    with contextlib.suppress(psutil.Error):
                        member.kill()

    def measure(self, contender, pushed, settling, seconds, browser):
        LOG.write_text("")
        with contextlib.ExitStack() as running:
            process = running.enter_context(self.start(contender))
            outputs = ["roi"] if contender.startswith("relay") else OUTPUTS
            received = {output: self.shared(f"bench-{output}", 2) for output in outputs}
            for output in outputs:
                running.enter_context(self.start("consumer", f"bench-{output}"))
            self.await_outputs(contender, received, pushed)
            if contender in BUSY:
                running.enter_context(advice_beside() if contender == "relay_busy" else operator_at_work(browser))
            early_cpu = cpu_seconds(process)
            time.sleep(settling)
            first, began, cpu = self.now(pushed), time.monotonic(), cpu_seconds(process)
            early_share, megabytes = (cpu - early_cpu) / settling if contender.startswith("opmlive") else np.nan, 0
            while time.monotonic() < began + seconds:
                time.sleep(1)
                megabytes = max(megabytes, sum(map(memory, family(process))))
            share = (cpu_seconds(process) - cpu) / (time.monotonic() - began)
            window = slice(first, self.now(pushed))
            time.sleep(0.3)

        def delay(output, percentile=50):
            if output not in received:
                return np.nan
            arrivals = received[output][window, 0]
            return 1e3 * float(np.percentile((arrivals - pushed[window, 0])[arrivals > 0], percentile))

        shutil.rmtree(SCRATCH / "runs", ignore_errors=True)
        lost = max(round((self.chunk - log[window, 1]).sum()) for log in received.values())
        delays = delay("roi"), delay("roi", 99), delay("bands"), delay("field")
        return Figures(*delays, 100 * share, 100 * early_share, round(megabytes), lost)

    def await_outputs(self, contender, received, pushed):
        deadline = time.monotonic() + 90
        while silent := [name for name, log in received.items() if not log[: self.now(pushed)][-3000:].any()]:
            if time.monotonic() > deadline:
                sys.exit(f"{contender} delivers no {' or '.join(silent)}. Its processes said:\n{LOG.read_text()}")
            time.sleep(0.1)

    def now(self, pushed):
        return max(int((local_clock() - pushed[0, 0]) * self.sfreq / self.chunk), 0)

    def run(self, contenders, rounds, seconds, browser=None):
        ours = [name for name in contenders if name.startswith("opmlive")]
        peers = [name for name in contenders if name not in ours]
        peers = [name for name in peers if name != "relay"] + 3 * ["relay"] * ("relay" in peers)
        pushed, turns = self.shared("pushed", 1), {name: [] for name in contenders}
        with self.start("source"):
            while not pushed[0, 0]:
                time.sleep(0.1)
            for name in peers + rounds * (ours + peers[::-1]):
                settling, measured = (seconds, seconds) if name in ours else (0.5, max(seconds / 15, 2))
                turns[name].append(self.measure(name, pushed, settling, measured, browser))
        figures = {}
        for name, rows in turns.items():
            medians = Figures(*np.median(rows, axis=0).tolist())
            figures[name] = medians._replace(megabytes=round(medians.megabytes), lost=sum(row.lost for row in rows))
        return figures


def family(process):
    try:
        return [process, *process.children(recursive=True)]
    except psutil.Error:
        return []


def cpu_seconds(process):
    """Its own and its descendants', with those that have ended."""
    total = 0.0
    for member in family(process):
        with contextlib.suppress(psutil.Error):
            total += sum(member.cpu_times()[:4])
    return total


@contextlib.contextmanager
def operator_at_work(browser):
    """The dashboard open in Chromium, and advice asked for without a pause."""
    page = browser.new_page(viewport={"width": 1440, "height": 860})
    for _ in range(50):
        with contextlib.suppress(Exception):
            page.goto(f"http://127.0.0.1:{ENDPOINTS.first_port + Port.DASHBOARD}/#record")
            break
        time.sleep(0.2)
    page.wait_for_selector("#traces .strip[data-column]")
    with contextlib.closing(page), repeating(lambda: request(ENDPOINTS, "advise", timeout=60, move=2)):
        yield


def advice_beside():
    path = session('[source]\ndriver = "simulator"\n[sensors]\nslots = []', "beside")
    code = "from opmlive.core.priority import give_way; give_way(); from opmlive.cli import main; main()"
    return repeating(lambda: subprocess.run([sys.executable, "-c", code, "advise", path], capture_output=True))


@contextlib.contextmanager
def repeating(job):
    def work():
        while not done.is_set():
            job()

    done, thread = threading.Event(), threading.Thread(target=work)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-gpu", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)


@contextlib.contextmanager
def cores_awake():
    with contextlib.ExitStack() as running:
        for core in os.sched_getaffinity(0):
            command = ["taskset", "-c", str(core), "chrt", "--idle", "0", sys.executable, "-c", "while True: pass"]
            running.callback(running.enter_context(subprocess.Popen(command)).kill)
        yield


def compare(options):
    contenders = options.only or (BUSY if options.busy else CONTENDERS)
    unknown, rows = Figures(*[np.nan] * 8), []
    with chromium() if "opmlive_busy" in contenders else contextlib.nullcontext() as browser:
        for index in options.cases or ([2] if options.busy else range(len(CASES))):
            figures = Case(*CASES[index], options.realtime).run(contenders, options.rounds, options.seconds, browser)
            relay = figures.get("relay") or figures.get("relay_busy", unknown)
            mne_lsl = figures.get("with_mne_lsl", unknown)
            for name, own in figures.items():
                ratios = own.currents / relay.currents, own.bands / relay.currents, own.cpu / mne_lsl.cpu
                rows.append(["{}, {} Hz, {}".format(*CASES[index]), name, *own, *ratios])
    ratios = ["Currents / relay", "Bands / relay", "CPU / mne-lsl"]
    table(["Channels, rate, chunk", "Contender", *HEADINGS, *ratios], rows)


def find_limit(options):
    """Raise the rate at 432 channels until samples are lost or the currents lag."""
    rows = []
    for sfreq in (10_000, 20_000, 30_000, 40_000, 60_000, 80_000, 100_000):
        figures = Case(432, sfreq, sfreq // 100).run(["opmlive"], 1, options.seconds)["opmlive"]
        rows.append([sfreq, *figures])
        if figures.lost or figures.currents_p99 > 100:
            break
    table(["Hz", *HEADINGS], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=60.0, help="for opmlive to settle, and then to be measured")
    parser.add_argument("--cases", type=int, nargs="+", choices=range(len(CASES)))
    parser.add_argument("--only", nargs="+", choices=CONTENDERS + BUSY)
    parser.add_argument("--busy", action="store_true")
    parser.add_argument("--realtime", action="store_true")
    parser.add_argument("--awake", action="store_true")
    parser.add_argument("--limit", action="store_true", help="find the largest rate instead")
    arguments = parser.parse_args()
    machine()
    psutil.cpu_times_percent()
    with cores_awake() if arguments.awake else contextlib.nullcontext():
        (find_limit if arguments.limit else compare)(arguments)
    print(f"A virtual machine's host took {getattr(psutil.cpu_times_percent(), 'steal', 0):.0f} % of the time.")

"""Latency, CPU, memory and loss of opmlive beside a bare relay, a hand-written loop and mne-lsl.

    python benchmarks/live.py [--rounds 5] [--seconds 4] [--cases 0 1 2 3] [--only NAME ...]
                              [--realtime] [--limit]

One source feeds each contender in turn, round after round, so that all meet the same machine. Latency runs
from the source's push of a chunk to a consumer's receipt of that chunk's last sample of currents. Figures
are medians over the rounds.

opmlive_busy also records, has its dashboard open and computes advice without a pause. relay_busy is the relay
beside that advice alone. opmlive_plain, on request, is not told the chunk size and gathers nothing.

--realtime starts the source, every contender and the consumers through `chrt --fifo`. It needs Linux and root.
"""

import argparse
import contextlib
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
from common import EIGHT_REGIONS, OPMLIVE, SCRATCH, machine, memory, session, setup_of, table
from pylsl import local_clock

from opmlive.chain.chain import Chain
from opmlive.placement.methods import spread
from opmlive.transport.control import request
from opmlive.transport.endpoints import Endpoints, Port

CASES = [(32, 1000, 1), (32, 1000, 10), (192, 1000, 10), (432, 5000, 50)]  # channels, Hz, samples per chunk
CONTENDERS = ["relay", "by_hand", "with_mne_lsl", "opmlive", "relay_busy", "opmlive_busy"]
ENDPOINTS = Endpoints.of("bench")
LOG = SCRATCH / "stderr.txt"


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
        chain = Chain(setup.sensors.bind(driver.open()), setup.priors, setup.tables)
        samples = next(driver.blocks(1.0)).data[:, :channels]
        removed = chain.operators.removed
        np.savez(
            SCRATCH / "job.npz",
            names=[channel.name for channel in chain.array.channels],
            samples=np.concatenate([samples, samples[::-1]]),  # there and back, so that it loops without a jump
            roi=chain.operators.roi,
            clean=np.eye(channels) - removed @ removed.T,
            field=chain.operators.field(np.eye(channels) - removed @ removed.T),
        )

    def shared(self, name, columns):
        return np.memmap(SCRATCH / name, "f8", "w+", shape=(self._rows, columns))

    @contextlib.contextmanager
    def start(self, role, *more):
        if role.startswith("opmlive"):
            extras = '[record]\ndirectory = "runs"' if role.endswith("busy") else "[dashboard]\nenabled = false"
            source = '[source]\ndriver = "lsl"\nstream = "bench-source"\n'
            source += "[lsl]\nbatch = 0\n" if role.endswith("plain") else f"chunk = {self.chunk}\n"
            command = [*OPMLIVE, "run", session(self._tables + source + extras, "bench")]
        else:
            actors = Path(__file__).with_name("actors.py")
            command = [
                sys.executable,
                actors,
                role.removesuffix("_busy"),
                SCRATCH,
                self.channels,
                self.sfreq,
                self.chunk,
                *more,
            ]
        with LOG.open("a") as log, psutil.Popen(list(map(str, self._prefix + command)), stderr=log) as process:
            try:
                yield process
            finally:
                process.kill()

    def measure(self, contender, pushed, seconds, browser):
        """The currents' p50 and p99, share of a core, the field's p50, megabytes, and samples lost on any output."""
        LOG.write_text("")
        with contextlib.ExitStack() as running:
            process = running.enter_context(self.start(contender))
            outputs = ["roi"] if contender.startswith("relay") else ["roi", "clean", "field"]
            received = [self.shared(f"bench-{output}", 2) for output in outputs]
            for output in outputs:
                running.enter_context(self.start("consumer", f"bench-{output}"))
            self.await_outputs(contender, dict(zip(outputs, received, strict=True)), pushed)
            if contender.endswith("busy"):
                running.enter_context(advice_beside() if contender == "relay_busy" else operator_at_work(browser))
            time.sleep(1.5)
            first, began, cpu = self.now(pushed), time.monotonic(), sum(process.cpu_times()[:2])
            time.sleep(seconds)
            share = (sum(process.cpu_times()[:2]) - cpu) / (time.monotonic() - began)
            window, megabytes = slice(first, self.now(pushed)), memory(process)
            time.sleep(0.5)
            roi, field = (
                1e3 * (log[window, 0] - pushed[window, 0])[log[window, 0] > 0] for log in (received[0], received[-1])
            )
            lost = max(round((self.chunk - log[window, 1]).sum()) for log in received)
        shutil.rmtree(SCRATCH / "runs", ignore_errors=True)
        return *np.percentile(roi, [50, 99]), 100 * share, np.median(field), megabytes, lost

    def await_outputs(self, contender, received, pushed):
        deadline = time.monotonic() + 60
        while silent := [name for name, log in received.items() if not log[: self.now(pushed)][-3000:].any()]:
            if time.monotonic() > deadline:
                sys.exit(f"{contender} delivers no {' or '.join(silent)}. Its processes said:\n{LOG.read_text()}")
            time.sleep(0.2)

    def now(self, pushed):
        return max(int((local_clock() - pushed[0, 0]) * self.sfreq / self.chunk), 0)

    def run(self, contenders, rounds, seconds, browser=None):
        pushed, results = self.shared("pushed", 1), {contender: [] for contender in contenders}
        with self.start("source"):
            while not pushed[0, 0]:
                time.sleep(0.1)
            for _ in range(rounds):
                for contender in contenders:
                    results[contender].append(self.measure(contender, pushed, seconds, browser))
        figures = {}
        for contender, rows in results.items():
            *medians, megabytes, _ = np.median(rows, axis=0).tolist()
            figures[contender] = *medians, round(megabytes), sum(row[-1] for row in rows)
        return figures


@contextlib.contextmanager
def operator_at_work(browser):
    """The dashboard open in Chromium, and advice asked for without a pause."""
    page = browser.new_page(viewport={"width": 1440, "height": 860})
    for _ in range(50):
        with contextlib.suppress(Exception):
            page.goto(f"http://127.0.0.1:{ENDPOINTS.first_port + Port.DASHBOARD}/")
            break
        time.sleep(0.2)
    page.wait_for_selector("body:not(.stale) .slot.good")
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


def compare(options):
    busy = "opmlive_busy" in options.only
    with chromium() if busy else contextlib.nullcontext() as browser:
        for index in options.cases:
            print("{} channels at {} Hz, chunks of {}\n".format(*CASES[index]))
            case = Case(*CASES[index], options.realtime)
            figures = case.run(options.only, options.rounds, options.seconds, browser)
            relay, peer = figures.get("relay", [np.nan] * 3), figures.get("with_mne_lsl", [np.nan] * 3)
            rows = [[name, *x, x[0] / relay[0], x[1] / relay[1], x[2] / peer[2]] for name, x in figures.items()]
            table(
                [
                    "",
                    "p50, ms",
                    "p99, ms",
                    "CPU, %",
                    "Field p50, ms",
                    "MB",
                    "Lost",
                    "p50 / relay",
                    "p99 / relay",
                    "CPU / mne-lsl",
                ],
                rows,
            )


def find_limit(options):
    """Raise the rate at 432 channels until samples are lost or the currents lag."""
    rows = []
    for sfreq in (5000, 10_000, 20_000, 30_000, 40_000, 50_000, 60_000, 80_000, 100_000):
        figures = Case(432, sfreq, sfreq // 100).run(["opmlive"], 1, 20)["opmlive"]
        rows.append([sfreq, *figures])
        if figures[-1] or figures[1] > 100:
            break
    table(["Hz", "p50, ms", "p99, ms", "CPU, %", "Field p50, ms", "MB", "Lost"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=4.0)
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)))
    parser.add_argument("--only", nargs="+", choices=[*CONTENDERS, "opmlive_plain"], default=CONTENDERS)
    parser.add_argument("--realtime", action="store_true", help="give all but the browser real-time priority")
    parser.add_argument("--limit", action="store_true", help="find the largest rate instead")
    arguments = parser.parse_args()
    machine()
    (find_limit if arguments.limit else compare)(arguments)

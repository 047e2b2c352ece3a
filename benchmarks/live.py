"""CPU, memory and loss of opmlive beside a bare relay, a hand-written loop and mne-lsl.

    python benchmarks/live.py [--cases 0 1 2 3] [--only NAME ...] [--rounds 1] [--seconds 60] [--realtime] [--awake]
    python benchmarks/live.py --busy
    python benchmarks/live.py --limit

One source feeds each contender in turn. opmlive is measured once its first, frequent fits are over, and for long
enough to include a whole round of later ones. The peers take short turns before and after it. CPU and memory include
a contender's child processes. Figures are medians over the turns. Small differences of delay take delay.py to tell.

--busy has opmlive also record, serve an open dashboard and give advice without a pause, beside a relay that has only
that advice running. --realtime starts all but the browser through `chrt --fifo`, and needs Linux and root. --awake
keeps the cores from sleeping.
"""

import argparse
import contextlib
import shutil
import subprocess
import sys
import threading
import time
from typing import NamedTuple

import numpy as np
import psutil
from common import SCRATCH, machine, memory, session, table
from stage import CASES, CONTENDERS, Stage, family, watched_machine

from opmlive.service.commands import request
from opmlive.transport.endpoints import Endpoints, Port

BUSY = ["relay_busy", "opmlive_busy"]
ENDPOINTS = Endpoints.of("opmlive_busy")


class Figures(NamedTuple):
    currents: float  # ms, p50
    currents_p99: float
    bands: float
    field: float
    cpu: float  # % of a core
    early_cpu: float  # the same, while it settles
    megabytes: int
    lost: int  # samples, on the output that lost most


DELAYS, COSTS = ["Currents, ms", "p99", "Bands, ms", "Field, ms"], ["CPU, %", "At first", "MB", "Lost"]


def measure(stage, name, settling, seconds, browser):
    with stage.contender(name) as (process, logs), contextlib.ExitStack() as beside:
        if name in BUSY:
            beside.enter_context(advice_beside() if name == "relay_busy" else operator_at_work(browser))
        early_cpu = cpu_seconds(process)
        time.sleep(settling)
        first, began, cpu = stage.now(), time.monotonic(), cpu_seconds(process)
        early_share, megabytes = (cpu - early_cpu) / settling if name.startswith("opmlive") else np.nan, 0
        while time.monotonic() < began + seconds:
            time.sleep(1)
            megabytes = max(megabytes, sum(map(memory, family(process))))
        share = (cpu_seconds(process) - cpu) / (time.monotonic() - began)
        chunks = slice(first, stage.now())
        time.sleep(0.3)

    def delay(output, percentile=50):
        return float(np.percentile(stage.delays(logs[output], chunks), percentile)) if output in logs else np.nan

    shutil.rmtree(SCRATCH / "runs", ignore_errors=True)
    lost = max(round((stage.chunk - log[chunks, 1]).sum()) for log in logs.values())
    delays = delay("roi"), delay("roi", 99), delay("bands"), delay("field")
    return Figures(*delays, 100 * share, 100 * early_share, round(megabytes), lost)


def run(stage, contenders, rounds, seconds, browser=None):
    ours = [name for name in contenders if name.startswith("opmlive")]
    peers = [name for name in contenders if name not in ours]
    turns = {name: [] for name in contenders}
    with stage.source(contenders):
        for name in peers + rounds * (ours + peers[::-1]):
            settling, measured = (seconds, seconds) if name in ours else (0.5, max(seconds / 15, 2))
            turns[name].append(measure(stage, name, settling, measured, browser))
    figures = {}
    for name, rows in turns.items():
        medians = Figures(*np.median(rows, axis=0).tolist())
        figures[name] = medians._replace(megabytes=round(medians.megabytes), lost=sum(row.lost for row in rows))
    return figures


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


def compare(options):
    rows = []
    for index in options.cases or range(len(CASES)):
        stage = Stage(*CASES[index], options.realtime)
        figures = run(stage, options.only or CONTENDERS, options.rounds, options.seconds)
        baseline = figures["with_mne_lsl"].cpu if "with_mne_lsl" in figures else np.nan
        rows += [[stage, name, *own[len(DELAYS) :], own.cpu / baseline] for name, own in figures.items()]
    table(["Channels, rate, chunk", "Contender", *COSTS, "CPU / mne-lsl"], rows)


def compare_busy(options):
    rows = []
    with chromium() as browser:
        for index in options.cases or [2]:
            stage = Stage(*CASES[index], options.realtime)
            figures = run(stage, BUSY, options.rounds, options.seconds, browser)
            rows += [
                [stage, name, *own, own.currents / figures["relay_busy"].currents] for name, own in figures.items()
            ]
    table(["Channels, rate, chunk", "Contender", *DELAYS, *COSTS, "Currents / relay"], rows)


def find_limit(options):
    """Raise the rate at 432 channels until samples are lost or the currents lag."""
    rows = []
    for sfreq in (10_000, 20_000, 30_000, 40_000, 60_000, 80_000, 100_000):
        figures = run(Stage(432, sfreq, sfreq // 100), ["opmlive"], 1, options.seconds)["opmlive"]
        rows.append([sfreq, *figures])
        if figures.lost or figures.currents_p99 > 100:
            break
    table(["Hz", *DELAYS, *COSTS], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=60.0, help="for opmlive to settle, and then to be measured")
    parser.add_argument("--cases", type=int, nargs="+", choices=range(len(CASES)))
    parser.add_argument("--only", nargs="+", choices=CONTENDERS)
    parser.add_argument("--busy", action="store_true")
    parser.add_argument("--realtime", action="store_true")
    parser.add_argument("--awake", action="store_true")
    parser.add_argument("--limit", action="store_true", help="find the largest rate instead")
    arguments = parser.parse_args()
    machine()
    with watched_machine(arguments.awake):
        (find_limit if arguments.limit else compare_busy if arguments.busy else compare)(arguments)

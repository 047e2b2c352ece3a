"""The currents' delay on a busy machine, beside a bare relay that runs at the same time under the same load.

    python benchmarks/busy.py [--cases 1 2] [--runs 3] [--seconds 12] [--other PYTHON] [--realtime] [--save FILE.npz]

The load is an endless loop at ordinary priority for every core. opmlive also records, serves its dashboard to
Chromium, and gives advice without a pause. The source feeds both, the relay half a chunk later, so that neither wakes
into the other's work. Each run starts every process anew. --save keeps each chunk's time and delay, and the times of
opmlive's events, to see what the slow chunks have in common.
"""

import argparse
import contextlib
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import NamedTuple

import numpy as np
import psutil
from common import SCRATCH, machine, table
from stage import CASES, Stage, add_options, watched_machine

from opmlive.service.commands import request
from opmlive.transport.endpoints import Endpoints, Port

LEARNING = 8.0  # s that opmlive has for its first fit, while the browser opens


class Run(NamedTuple):
    ours: np.ndarray  # each chunk's delay, ms
    relays: np.ndarray
    missing: int  # samples that were skipped, lost, or never came to a consumer
    advice: int  # answers that came meanwhile
    idle: float  # % of the machine's time
    details: dict


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-gpu", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)


@contextlib.contextmanager
def dashboard_open(browser, endpoints):
    with contextlib.closing(browser.new_page(viewport={"width": 1440, "height": 860})) as page:
        for _ in range(100):
            with contextlib.suppress(Exception):  # until the dashboard's process listens
                page.goto(f"http://127.0.0.1:{endpoints.first_port + Port.DASHBOARD}/#record")
                break
            time.sleep(0.2)
        page.wait_for_selector("#traces .strip[data-column]")
        yield


@contextlib.contextmanager
def advising(endpoints):
    """Yields the list of answers."""
    answers, done = [], Event()

    def ask():
        while not done.is_set():
            answers.append(request(endpoints, "advise", timeout=120, move=2))

    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(ask)
        try:
            yield answers
        finally:
            done.set()
    asking.result()


@contextlib.contextmanager
def every_core_busy():
    with contextlib.ExitStack() as running:
        for _ in range(psutil.cpu_count()):
            running.callback(running.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
        yield


def measure(stage, name, seconds, browser):
    endpoints = Endpoints.of(name)
    with contextlib.ExitStack() as running:
        running.enter_context(stage.source([name, "relay"]))
        stage.feed(name, "relay")
        _, logs = running.enter_context(stage.contender(name, busy=True))
        learnt = time.monotonic() + LEARNING
        _, relay_logs = running.enter_context(stage.contender("relay"))
        running.enter_context(dashboard_open(browser, endpoints))
        time.sleep(max(learnt - time.monotonic(), 0))
        with advising(endpoints) as answers, every_core_busy():
            time.sleep(1)
            before, first = request(endpoints, "status", 30), stage.now()
            psutil.cpu_times_percent()
            time.sleep(seconds)
            chunks, idle = slice(first, stage.now()), psutil.cpu_times_percent().idle
            after = request(endpoints, "status", 30)
    shutil.rmtree(SCRATCH / "runs")
    assert after["recording"]["samples"] > before["recording"]["samples"], "It was not recording."

    counts = (("processing", "skipped"), ("source", "lost"))
    missing = max(sum(after[part][key] - before[part][key] for part, key in counts), stage.lost(logs, chunks))
    ours, relays = stage.delays(name, logs["roi"], chunks), stage.delays("relay", relay_logs["roi"], chunks)
    details = {
        "times": stage.push_times(name, logs["roi"], chunks),
        "delays": ours,
        "relay_times": stage.push_times("relay", relay_logs["roi"], chunks),
        "relay_delays": relays,
        "event_times": [event["time"] for event in after["events"]],
        "event_kinds": [event["kind"] for event in after["events"]],
    }
    return Run(ours, relays, missing, len(answers), idle, details)


def percentiles(ours, relays):
    """The medians, the 99th percentiles, and the ratio of those."""
    (median, tail), (relay_median, relay_tail) = (np.percentile(each, (50, 99)).tolist() for each in (ours, relays))
    return [median, relay_median, tail, relay_tail, tail / relay_tail]


def main(options):
    names, each_run, summary, saved = ["opmlive", *(["other"] if options.other else [])], [], [], {}
    with chromium() as browser:
        for index in options.cases or [1, 2]:
            stage, runs = Stage(*CASES[index], options), {name: [] for name in names}
            for number in range(1, options.runs + 1):
                for name in names if number % 2 else names[::-1]:
                    runs[name].append(run := measure(stage, name, options.seconds, browser))
                    figures = percentiles(run.ours, run.relays)
                    each_run.append([stage, name, number, *figures, run.missing, run.advice, run.idle])
                    saved |= {f"{name}_{index}_{number}_{key}": value for key, value in run.details.items()}
            for name, own in runs.items():
                ratios = [percentiles(run.ours, run.relays)[-1] for run in own]
                pooled = percentiles(*(np.concatenate([run[side] for run in own]) for side in (0, 1)))
                spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
                summary.append([stage, name, *pooled, spread, sum(run.missing for run in own)])
    if options.save:
        np.savez(options.save, **saved)
    case, delays = (
        ["Channels, rate, chunk", "Contender"],
        ["Median, ms", "Relay's", "p99, ms", "Relay's", "p99 / relay's"],
    )
    table([*case, "Run", *delays, "Samples missing", "Advice given", "Idle, %"], each_run)
    table([*case, *delays, "Single runs", "Samples missing"], summary)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=12.0, help="that each run is measured for")
    parser.add_argument("--save", metavar="FILE.npz")
    add_options(parser)
    arguments = parser.parse_args()
    machine()
    with watched_machine(awake=False):
        main(arguments)

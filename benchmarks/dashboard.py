"""Frames a second of the Record view with every channel drawn, and what the open page costs the currents.

    python benchmarks/dashboard.py [--rounds 5] [--seconds 6] [--size 1920 1080]

A process of its own plays the lab world, with triggers, on LSL: 192 channels at 1.2 kHz in chunks of 12. A service
records and processes it, by turns without a dashboard and with the page open in Chromium, which paints in software
on the same machine. Delay runs from the source's push of a chunk to a consumer's receipt of its currents. A frame
counts when the browser paints after the traces have moved. Figures are medians over the rounds.
"""

import argparse
import contextlib
import multiprocessing
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pylsl
from common import EIGHT_REGIONS, OPMLIVE, SCRATCH, machine, session, setup_of, table
from playwright.sync_api import sync_playwright

from opmlive.placement.methods import spread
from opmlive.transport.endpoints import Endpoints, Port

SENSORS, SFREQ, CHUNK = 64, 1200, 12
CHUNKS = 3600 * SFREQ // CHUNK
TABLES = f'name = "screen"\n[helmet]\naxes = 3\n{EIGHT_REGIONS}'
ADDRESS = f"http://127.0.0.1:{Endpoints.of('screen').first_port + Port.DASHBOARD}/#record"
LOG = SCRATCH / "stderr.txt"
COUNT_FRAMES = """() => {
    window.painted = [];
    let waiting = false;
    const count = () => { waiting = false; window.painted.push(Date.now() / 1000); };
    const moved = () => { if (!waiting) requestAnimationFrame(count); waiting = true; };
    new MutationObserver(moved).observe(document.querySelector("#traces .strip"), { attributeFilter: ["data-column"] });
}"""


def simulate():
    """The source's channels, and samples that loop without a jump."""
    helmet = setup_of(TABLES + '[source]\ndriver = "simulator"').geometry.helmet
    slots = [list(helmet.rows)[i] for i in spread(helmet.slot_positions, [], range(144), SENSORS)]
    source = f'[source]\ndriver = "simulator"\nworld = "lab"\nsfreq = {SFREQ}\n[sensors]\nslots = {slots}'
    driver = setup_of(TABLES + source).make_driver()
    channels = driver.open().channels
    samples = next(driver.blocks(6.0)).data[:, : len(channels)].astype("f4")
    return channels, np.concatenate([samples, samples[::-1]])


def play(channels, samples, pushed):
    info = pylsl.StreamInfo("screen-source", "MEG", len(channels), SFREQ, "float32", "screen-source")
    info.set_channel_labels([channel.name for channel in channels])
    info.set_channel_types([channel.kind for channel in channels])
    info.set_channel_units([channel.unit or "none" for channel in channels])
    outlet, chunks = pylsl.StreamOutlet(info, max_buffered=5), samples.reshape(-1, CHUNK, len(channels))
    pushed[0] = start = pylsl.local_clock()
    for number in range(1, CHUNKS):
        due = start + number * CHUNK / SFREQ
        time.sleep(max(due - pylsl.local_clock(), 0))
        pushed[number] = pylsl.local_clock()
        outlet.push_chunk(chunks[number % len(chunks)], due)


def consume(pushed, received):
    """Notes when the last sample of each chunk of currents came."""
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "screen-roi", timeout=120)[0], as_numpy=True)
    wanted = CHUNK
    while True:
        _, times = inlet.pull_chunk(1.0, wanted)
        now = pylsl.local_clock()
        if len(times):
            number, missing = divmod(-round((times[-1] - pushed[0]) * SFREQ), CHUNK)
            received[-number], wanted = now, missing or CHUNK


@contextlib.contextmanager
def running(job, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=job, args=arguments)
    process.start()
    try:
        yield
    finally:
        process.kill()


@contextlib.contextmanager
def service(dashboard):
    text = f'{TABLES}[source]\ndriver = "lsl"\nstream = "screen-source"\n[record]\ndirectory = "runs"\n'
    path = session(f"{text}[dashboard]\nenabled = {str(dashboard).lower()}", "screen")
    with LOG.open("w") as log, psutil.Popen([*OPMLIVE, "run", str(path)], stderr=log) as process:
        try:
            while ("Dashboard: " if dashboard else "is streaming") not in LOG.read_text():
                if process.poll() is not None:
                    sys.exit(LOG.read_text())
                time.sleep(0.2)
            yield process
        finally:
            process.terminate()
    shutil.rmtree(SCRATCH / "runs")


class Browser:
    """Chromium with one page. It is driven only for moments: a driver that stayed would be told of every request."""

    def __init__(self, playwright, size):
        self._playwright, self._profile = playwright, Path(tempfile.mkdtemp(dir=SCRATCH))
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-gpu", "--disable-quic"]
        window = ["--headless", "--no-sandbox", "--no-first-run", "--window-size={},{}".format(*size)]
        command = [shutil.which("chromium"), *quiet, *window, "--remote-debugging-port=0"]
        self.process = psutil.Popen([*command, f"--user-data-dir={self._profile}", ADDRESS], stderr=subprocess.DEVNULL)

    @contextlib.contextmanager
    def page(self):
        port = self._profile / "DevToolsActivePort"
        while not (port.is_file() and port.read_text()):
            if self.process.poll() is not None:
                sys.exit("Chromium did not start.")
            time.sleep(0.1)
        browser = self._playwright.chromium.connect_over_cdp(f"http://127.0.0.1:{port.read_text().split()[0]}")
        with contextlib.closing(browser):  # which only disconnects
            context = browser.contexts[0]
            yield context.pages[0] if context.pages else context.wait_for_event("page")

    def close(self):
        self.process.terminate()
        self.process.wait()


def cpu_seconds(processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes if process.is_running())


def measure(pushed, received, seconds, process, browser=None):
    """Frames a second, the currents' p50 and p99 in ms, and percent of a core: service, dashboard, browser."""
    time.sleep(2)
    groups = [[process], process.children(), [browser.process, *browser.process.children(True)] if browser else []]
    cpu, began, on_the_wall = list(map(cpu_seconds, groups)), pylsl.local_clock(), time.time()
    time.sleep(seconds)
    elapsed = pylsl.local_clock() - began
    shares = [100 * (cpu_seconds(group) - before) / elapsed for group, before in zip(groups, cpu, strict=True)]
    sent, came = np.frombuffer(pushed), np.frombuffer(received)
    delays = 1e3 * (came - sent)[(sent > began) & (sent < began + seconds) & (came > 0)]
    frames = np.nan
    if browser:
        with browser.page() as page:
            frames = sum(0 <= painted - on_the_wall < seconds for painted in page.evaluate("painted"))
    return frames / seconds, *np.percentile(delays, [50, 99]), *shares


def one_round(playwright, pushed, received, options):
    figures = {}
    with service(dashboard=False) as process, running(consume, pushed, received):
        time.sleep(8)  # as long as the page takes to open, so that learning is as far along
        figures["No dashboard"] = measure(pushed, received, options.seconds, process)
    with (
        service(dashboard=True) as process,
        running(consume, pushed, received),
        contextlib.closing(Browser(playwright, options.size)) as browser,
    ):
        with browser.page() as page:
            page.wait_for_selector("#traces .strip[data-column]")
            page.wait_for_selector("#events :text('wiring check')", state="attached", timeout=120_000)  # a passing cost
            page.evaluate(COUNT_FRAMES)
        for style in ("Stacked", "Butterfly"):
            with browser.page() as page:
                page.click(f"text={style}")
            figures[style] = measure(pushed, received, options.seconds, process, browser)
    return figures


def compare(options):
    pushed, received = (multiprocessing.RawArray("d", CHUNKS) for _ in range(2))
    with running(play, *simulate(), pushed), sync_playwright() as playwright:
        rounds = [one_round(playwright, pushed, received, options) for _ in range(options.rounds)]
    medians = {name: np.median([figures[name] for figures in rounds], axis=0).tolist() for name in rounds[0]}
    rows = [[name, *row[:3], row[1] / medians["No dashboard"][1], *row[3:]] for name, row in medians.items()]
    print("{} channels at {} Hz, in a window of {} x {}\n".format(3 * SENSORS, SFREQ, *options.size))
    delays = ["p50, ms", "p99, ms", "p50 / no dashboard"]
    table(["", "Frames/s", *delays, "Service CPU, %", "Dashboard CPU, %", "Browser CPU, %"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=6.0)
    parser.add_argument("--size", type=int, nargs=2, default=[1920, 1080], metavar=("WIDTH", "HEIGHT"))
    machine()
    compare(parser.parse_args())

"""CPU, memory and loss of opmlive beside a bare relay, a hand-written loop and mne-lsl.

    python benchmarks/live.py [--cases 0 1 2 3] [--only NAME ...] [--rounds 1] [--seconds 60] [--other PYTHON] [--awake]
    python benchmarks/live.py --limit

One source feeds each contender in turn. opmlive settles for --seconds, and is then measured for as long. With the
default, its first, frequent fits are over by then, and a whole round of later ones is included. The peers take short
turns before and after it. CPU and memory include a contender's child processes. Figures are medians over the turns.
Small differences of delay take delay.py to tell, and busy.py measures a busy machine.
"""

import argparse
import contextlib
import time
from typing import NamedTuple

import numpy as np
import psutil
from common import machine, memory, table
from stage import CASES, CONTENDERS, OURS, Stage, add_options, family, watched_machine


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


def measure(stage, name, settling, seconds):
    stage.feed(name)
    with stage.contender(name) as (process, logs):
        early_cpu = cpu_seconds(process)
        time.sleep(settling)
        first, began, cpu = stage.now(), time.monotonic(), cpu_seconds(process)
        early_share, megabytes = (cpu - early_cpu) / settling if name in OURS else np.nan, 0
        while time.monotonic() < began + seconds:
            time.sleep(1)
            megabytes = max(megabytes, sum(map(memory, family(process))))
        share = (cpu_seconds(process) - cpu) / (time.monotonic() - began)
        chunks = slice(first, stage.now())
        time.sleep(0.3)

    def delay(output, percentile=50):
        return float(np.percentile(stage.delays(name, logs[output], chunks), percentile)) if output in logs else np.nan

    delays = delay("roi"), delay("roi", 99), delay("bands"), delay("field")
    return Figures(*delays, 100 * share, 100 * early_share, round(megabytes), stage.lost(logs, chunks))


def take_turns(stage, contenders, rounds, seconds):
    """Each contender's figures in each of its turns."""
    ours = [name for name in contenders if name in OURS]
    peers = [name for name in contenders if name not in OURS]
    order = peers + [name for number in range(rounds) for name in ours[:: (-1) ** number] + peers[::-1]]
    turns = {name: [] for name in contenders}
    with stage.source(contenders):
        for name in order:
            settling, measured = (seconds, seconds) if name in OURS else (0.5, max(seconds / 15, 2))
            turns[name].append(measure(stage, name, settling, measured))
    return turns


def typical(turns):
    medians = Figures(*np.median(turns, axis=0).tolist())
    return medians._replace(megabytes=round(medians.megabytes), lost=sum(turn.lost for turn in turns))


def cpu_seconds(process):
    """Its own and its descendants', with those that have ended."""
    total = 0.0
    for member in family(process):
        with contextlib.suppress(psutil.Error):
            total += sum(member.cpu_times()[:4])
    return total


def compare(options):
    names, rows = [*(options.only or CONTENDERS), *(["other"] if options.other else [])], []
    for index in options.cases or range(len(CASES)):
        stage = Stage(*CASES[index], options)
        turns = take_turns(stage, names, options.rounds, options.seconds)
        baseline = typical(turns["with_mne_lsl"]).cpu if "with_mne_lsl" in turns else np.nan
        for name, own in turns.items():
            figures, shares = typical(own), [turn.cpu for turn in own]
            spread = f"{min(shares):.3g} to {max(shares):.3g}" if len(own) > 1 else ""
            rows.append([stage, name, *figures[len(DELAYS) :], figures.cpu / baseline, spread])
    table(["Channels, rate, chunk", "Contender", *COSTS, "CPU / mne-lsl", "CPU of single turns"], rows)


def find_limit(options):
    """Raise the rate at 432 channels until samples are lost or the currents lag."""
    rows = []
    for sfreq in (10_000, 20_000, 30_000, 40_000, 60_000, 80_000, 100_000):
        (figures,) = take_turns(Stage(432, sfreq, sfreq // 100, options), ["opmlive"], 1, options.seconds)["opmlive"]
        rows.append([sfreq, *figures])
        if figures.lost or figures.currents_p99 > 100:
            break
    table(["Hz", *DELAYS, *COSTS], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=60.0, help="for opmlive to settle, and then to be measured")
    parser.add_argument("--only", nargs="+", choices=CONTENDERS)
    parser.add_argument("--awake", action="store_true", help="keep the cores from sleeping")
    parser.add_argument("--limit", action="store_true", help="find the largest rate instead")
    add_options(parser)
    arguments = parser.parse_args()
    machine()
    with watched_machine(arguments.awake):
        (find_limit if arguments.limit else compare)(arguments)

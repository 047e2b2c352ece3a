"""The delay of opmlive beside a bare relay, a hand-written loop and mne-lsl.

    python benchmarks/delay.py [--cases 0 1 2 3] [--rounds 20] [--realtime] [--awake]

A shared machine's delays change from second to second, by more than the contenders differ. So all are started, and
then take many short turns in random order. Between its turns a contender is suspended, and the source sends it nothing.
Delay runs from the source's push of a chunk to a consumer's receipt of that chunk's last sample.

--realtime starts every process through `chrt --fifo`, and needs Linux and root. --awake keeps the cores from sleeping.
"""

import argparse
import contextlib
import time

import numpy as np
from common import machine, table
from stage import CASES, CONTENDERS, Stage, watched_machine

LEARNING = 20.0  # s that opmlive has to itself, for its first fits
SETTLING, TURN = 0.4, 0.8  # s


def take_turns(stage, rounds):
    """By contender and output, the delays of each turn, ms."""
    rng, processes, logs = np.random.default_rng(0), {}, {}
    turns = {name: [] for name in CONTENDERS}
    with stage.source(CONTENDERS), contextlib.ExitStack() as running:
        for name in CONTENDERS:
            processes[name], logs[name] = running.enter_context(stage.contender(name))
            time.sleep(LEARNING if name == "opmlive" else SETTLING)
            processes[name].suspend()
        for name in np.concatenate([rng.permutation(CONTENDERS) for _ in range(rounds)]):
            processes[name].resume()
            stage.feed(name)
            time.sleep(SETTLING)
            first = stage.now()
            time.sleep(TURN)
            turns[name].append(slice(first, stage.now()))
            time.sleep(0.05)  # for the last chunks to arrive
            processes[name].suspend()
    return {
        name: {output: [stage.delays(log, turn) for turn in turns[name]] for output, log in logs[name].items()}
        for name in CONTENDERS
    }


def percentile(turns, share=50):
    return float(np.percentile(np.concatenate(turns), share)) if turns else np.nan


def ratio(turns, baseline):
    """Of the medians, with its standard error from drawing the rounds anew."""
    if not turns:
        return ""
    draws = np.random.default_rng(0).integers(len(turns), size=(200, len(turns)))
    drawn = [percentile([turns[i] for i in draw]) / percentile([baseline[i] for i in draw]) for draw in draws]
    return f"{percentile(turns) / percentile(baseline):.2f} ± {np.std(drawn):.2f}"


def main(options):
    rows = []
    for index in options.cases:
        stage = Stage(*CASES[index], options.realtime)
        delays = take_turns(stage, options.rounds)
        for name, own in delays.items():
            currents, bands, field = (own.get(output) for output in ("roi", "bands", "field"))
            figures = percentile(currents), percentile(currents, 99), percentile(bands), percentile(field)
            ratios = ["" if name == "relay" else ratio(turns, delays["relay"]["roi"]) for turns in (currents, bands)]
            rows.append([stage, name, *figures, *ratios])
    headings = ["Currents, ms", "p99", "Bands, ms", "Field, ms", "Currents / relay", "Bands / relay"]
    table(["Channels, rate, chunk", "Contender", *headings], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, nargs="+", choices=range(len(CASES)), default=range(len(CASES)))
    parser.add_argument("--rounds", type=int, default=20)
    parser.add_argument("--realtime", action="store_true")
    parser.add_argument("--awake", action="store_true")
    arguments = parser.parse_args()
    machine()
    with watched_machine(arguments.awake):
        main(arguments)

"""The delay of opmlive beside a bare relay, a hand-written loop and mne-lsl.

    python benchmarks/delay.py [--cases 0 1 2 3] [--only NAME ...] [--rounds 8] [--other PYTHON] [--awake]

A shared machine's delays change from second to second, by more than the contenders differ. So all are started, and
then take many short turns in random order. Between its turns a contender is suspended, and the source sends it nothing.
Delay runs from the source's push of a chunk to a consumer's receipt of that chunk's last sample.

The ratios are of the currents' median delay. "plumbing" is the outlets alone.
"""

import argparse
import contextlib
import time

import numpy as np
from common import machine, table
from stage import CASES, CONTENDERS, OURS, Stage, add_options, watched_machine

LEARNING = 10.0  # s that opmlive has for its first fits, while the peers start
SETTLING, TURN = 0.25, 0.5  # s
BASELINES = ["relay", "plumbing", "by_hand", "other"]


def take_turns(stage, names, rounds):
    """By contender and output, the delays of each turn, ms."""
    rng, processes, logs = np.random.default_rng(0), {}, {}
    turns, ours = {name: [] for name in names}, [name for name in names if name in OURS]
    with stage.source(names), contextlib.ExitStack() as running:
        learnt = 0.0
        for name in sorted(names, key=lambda name: name not in OURS):
            stage.feed(name, *ours)
            processes[name], logs[name] = running.enter_context(stage.contender(name))
            if name in OURS:
                learnt = time.monotonic() + LEARNING
            else:
                processes[name].suspend()
        stage.feed(*ours)
        time.sleep(max(learnt - time.monotonic(), 0))
        for name in ours:
            processes[name].suspend()
        for name in np.concatenate([rng.permutation(names) for _ in range(rounds)]):
            processes[name].resume()
            stage.feed(name)
            time.sleep(SETTLING)
            first = stage.now()
            time.sleep(TURN)
            turns[name].append(slice(first, stage.now()))
            time.sleep(0.03)  # for the last chunks to arrive
            processes[name].suspend()
    return {
        name: {output: [stage.delays(name, log, turn) for turn in turns[name]] for output, log in logs[name].items()}
        for name in names
    }


def percentile(turns, share=50):
    return float(np.percentile(np.concatenate(turns), share)) if turns else np.nan


def ratio(turns, baseline):
    """Of the medians, with its standard error from drawing the rounds anew."""
    draws = np.random.default_rng(0).integers(len(turns), size=(200, len(turns)))
    drawn = [percentile([turns[i] for i in draw]) / percentile([baseline[i] for i in draw]) for draw in draws]
    return f"{percentile(turns) / percentile(baseline):.2f} ± {np.std(drawn):.2f}"


def main(options):
    names, rows = [*(options.only or CONTENDERS), *(["other"] if options.other else [])], []
    baselines = [name for name in BASELINES if name in names]
    for index in options.cases or range(len(CASES)):
        stage = Stage(*CASES[index], options)
        delays = take_turns(stage, names, options.rounds)
        for name, own in delays.items():
            currents, bands, field = (own.get(output) for output in ("roi", "bands", "field"))
            figures = percentile(currents), percentile(currents, 99), percentile(bands), percentile(field)
            ratios = ["" if name == baseline else ratio(currents, delays[baseline]["roi"]) for baseline in baselines]
            rows.append([stage, name, *figures, *ratios])
    headings = ["Currents, ms", "p99", "Bands, ms", "Field, ms", *(f"/ {baseline}" for baseline in baselines)]
    table(["Channels, rate, chunk", "Contender", *headings], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=CONTENDERS)
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--awake", action="store_true", help="keep the cores from sleeping")
    add_options(parser)
    arguments = parser.parse_args()
    machine()
    with watched_machine(arguments.awake):
        main(arguments)

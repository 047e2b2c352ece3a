"""How right the field and the currents are in the simulated lab, beside the best that a spatial filter can do.

    python benchmarks/accuracy.py [--tuning] [--seeds N] [--sensors 8 16 32]

Every figure comes from the chain's own output, without suppression: person.py measures that.
Constants were chosen on the seeds of --tuning alone.
"""

import argparse
from collections import defaultdict

import numpy as np
from common import machine, setup_of, table
from scipy import signal

from opmlive.chain.chain import Chain
from opmlive.chain.settings import ChainSettings
from opmlive.core.chunk import Chunk
from opmlive.operators.filters import design
from opmlive.placement.methods import spread
from opmlive.simulation.lab import LabWorld

RATE = 200.0  # Hz
LEARNING, SCORED = 35, 30  # s before the score begins, and of the score
TUNING, SCORING = range(100), range(1000, 1100)
MOVEMENTS = {"still": 0.0, "moving": 1.0, "moving x 3": 3.0}
VARIANTS = {
    "fixed": {"learn": {"enabled": False}},
    "fixed qr lcmv": {"learn": {"enabled": False}, "reconstruct": {"method": "qr"}, "currents": {"method": "lcmv"}},
    "learnt": {},
    "learnt qr lcmv": {"reconstruct": {"method": "qr"}, "currents": {"method": "lcmv"}},
    "learnt hvb": {"currents": {"method": "hvb"}},
}


def through(chain, samples):
    """The field and the currents of the scored stretch, side by side as in the simulator's truth."""
    outputs = defaultdict(list)
    times, start = np.arange(len(samples)) / RATE, round(LEARNING * RATE)
    list(chain.process(Chunk(samples[:start], times[:start]), lambda output: False))
    for output, chunk in chain.process(Chunk(samples[start:], times[start:]), ("field", "roi").__contains__):
        outputs[output].append(chunk.data[:, :-1])
    return np.hstack([np.concatenate(outputs["field"]), np.concatenate(outputs["roi"])])


def scores(estimate, truth, empty, regions):
    """The share of the field's variance explained on the empty slots, its error, and the currents' correlation."""
    error = np.sqrt(np.mean((estimate[:, empty] - truth[:, empty]) ** 2))
    pairs = zip(estimate[:, -regions:].T, truth[:, -regions:].T, strict=True)
    return {
        "field": 1 - error**2 / np.mean(truth[:, empty] ** 2),
        "error": error,
        "currents": np.mean([np.corrcoef(*pair)[0, 1] for pair in pairs]),
    }


def one_run(setup, world, slots, movement):
    """Scores by variant, and the limit's."""
    run, sos = world.run(slots, RATE, movement=movement), design([1.0, 40.0], [], RATE)
    block, start = run.next(round((LEARNING + SCORED) * RATE)), round(LEARNING * RATE)
    truth = signal.sosfilt(sos, block.truth, axis=0)[start:]
    filtered = signal.sosfilt(sos, block.measured, axis=0)[start:]
    array = setup.sensors.bind(run.info, {slot: slot for slot in slots})
    empty, regions = np.setdiff1d(np.arange(len(setup.priors.helmet)), array.rows), len(setup.priors.regions)

    exact = run.covariances(sos)  # the limit is the least-squares filter, fitted to the truth of an endless run
    results = {"limit": scores(filtered @ np.linalg.solve(exact.measured, exact.cross.T), truth, empty, regions)}
    for name, tables in VARIANTS.items():
        settings = ChainSettings(**tables, suppress={"enabled": False})
        chain = Chain(array, setup.priors, settings, lambda *event, **details: None)
        results[name] = scores(through(chain, np.c_[block.measured, block.triggers]), truth, empty, regions)
        results[name]["stated"] = np.sqrt(np.mean(chain.operators.errors[empty] ** 2)) / results[name]["error"]
    return results


def report(cases):
    """`cases` holds the results of each seed, by the number of sensors and the movement."""

    def values(runs, variant, score):
        return np.array([run[variant][score] for run in runs])

    def mean(runs, variant, score):
        return f"{values(runs, variant, score).mean():.2f}"

    def share(runs, score):
        return f"{values(runs, 'learnt', score).mean() / values(runs, 'limit', score).mean():.2f}"

    print("The share of the field's variance that is explained on the empty slots, and stated over real error:\n")
    rows = [
        [*case, *(mean(runs, v, "field") for v in ("fixed", "learnt", "limit")), share(runs, "field")]
        + [mean(runs, v, "field") for v in ("fixed qr lcmv", "learnt qr lcmv")]
        + [mean(runs, v, "stated") for v in ("fixed", "learnt")]
        for case, runs in cases.items()
    ]
    headings = ["SSA, fixed", "SSA, learnt", "Limit", "Share of limit", "QR, fixed", "QR, learnt"]
    table(["Sensors", "Head", *headings, "Stated error, fixed", "Stated error, learnt"], rows)

    print("The currents' correlation with the regions' true currents:\n")
    rows = [
        [*case, *(mean(runs, v, "currents") for v in ("fixed", "learnt", "limit")), share(runs, "currents")]
        + [mean(runs, v, "currents") for v in ("fixed qr lcmv", "learnt qr lcmv", "learnt hvb")]
        for case, runs in cases.items()
    ]
    headings = ["Minimum norm, fixed", "Minimum norm, learnt", "Limit", "Share of limit", "LCMV, fixed", "LCMV, learnt"]
    table(["Sensors", "Head", *headings, "hVB, learnt"], rows)

    print("Differences, as the least mean over a row's seeds and as the least of any one run:\n")
    comparisons = {
        "SSA, learnt less fixed": ("learnt", "fixed", "field"),
        "QR, learnt less fixed": ("learnt qr lcmv", "fixed qr lcmv", "field"),
        "Minimum norm, learnt less fixed": ("learnt", "fixed", "currents"),
        "LCMV, learnt less fixed": ("learnt qr lcmv", "fixed qr lcmv", "currents"),
        "LCMV less minimum norm": ("learnt qr lcmv", "learnt", "currents"),
        "hVB less minimum norm": ("learnt hvb", "learnt", "currents"),
    }
    rows = []
    for name, (first, second, score) in comparisons.items():
        gains = np.array([values(runs, first, score) - values(runs, second, score) for runs in cases.values()])
        rows.append([name, f"{gains.mean(axis=1).min():+.3f}", f"{gains.min():+.3f}"])
    table(["Difference", "Worst row", "Worst run"], rows)
    stated = np.array([values(runs, "learnt", "stated") for runs in cases.values()])
    within = np.count_nonzero(np.abs(stated - 1) <= 0.3)
    print(
        f"Stated over real error: {stated.min():.2f} to {stated.max():.2f}; within 30 % in {within} of {stated.size}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="use the seeds on which constants may be chosen")
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--sensors", type=int, nargs="+", default=[8, 16, 32])
    options = parser.parse_args()
    machine()
    setup = setup_of('[source]\ndriver = "simulator"\n')
    helmet, cases = setup.geometry.helmet, defaultdict(list)
    for seed in (TUNING if options.tuning else SCORING)[: options.seeds]:
        world = LabWorld(setup.geometry, seed)
        for count in options.sensors:
            slots = [helmet.names[index] for index in spread(helmet.positions, [], range(len(helmet)), count)]
            for name, movement in MOVEMENTS.items():
                cases[count, name].append(one_run(setup, world, slots, movement))
    report(cases)


if __name__ == "__main__":
    main()

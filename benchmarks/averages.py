"""How right the field of an average is, from few sensors, in the simulated lab.

    python benchmarks/averages.py [--tuning] [--seeds N] [--data FOLDER]

Two of the helmets are those of the real averages in FOLDER. Their geometry and projectors are used, not their data.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
from common import machine, setup_of, table
from scipy import signal

from opmlive.chain.chain import Chain
from opmlive.chain.settings import ChainSettings
from opmlive.core.chunk import Chunk
from opmlive.operators.filters import design
from opmlive.session.geometry_tables import SensorsTable
from opmlive.session.sensors import Sensors
from opmlive.simulation.lab import LabWorld
from opmlive.simulation.sensors import mount

RATE = 400.0  # Hz
TIMES = np.arange(-40, 160) / RATE  # s
PEAK, RESPONSE = (0.082, 0.106), (0.042, 0.240)  # s
TUNING, SCORING = range(100), range(1000, 1100)
HELMETS = {  # the file, and how many sensors are kept
    "Dual-axis OPM, order-2 HFC applied": ("opm_auditory/opm-evoked-ave.fif", (8, 16)),
    "SQUID, 3 projectors applied": ("evoked/left_auditory-ave.fif", (18,)),
    "Radial OPM": (None, (12, 24)),
}
MAIN = ("transversetemporal", "superiortemporal", "transversetemporal", "postcentral", "lateraloccipital")
OTHERS = ("superiortemporal", "supramarginal", "insula", "middletemporal", "precentral", "inferiorparietal", "cuneus")


def helmet_of(file):
    """The setup, and its projectors (patterns, helmet channels) or None."""
    if file is None:
        return setup_of('[source]\ndriver = "simulator"\n'), None
    path = file.as_posix()
    setup = setup_of(f'[source]\ndriver = "replay"\nfile = "{path}"\n[helmet]\nfile = "{path}"\n')
    projectors = setup.source.projectors
    vectors = projectors.vectors[:, [projectors.names.index(name) for name in setup.geometry.helmet.names]]
    return setup, np.linalg.qr(vectors[vectors.any(axis=1)].T)[0].T


def average(geometry, applied, seed):
    """An average (samples, helmet channels) and its trials. A pair of sources peaks at 95 ms, among weaker ones.

    The head is 5-20 mm and 4-25 degrees off, as a template without coregistration is, and gains are up to 10 % off.
    """
    rng = np.random.default_rng([seed, 4])
    labels = [MAIN[seed % len(MAIN)], *rng.choice(OTHERS, rng.integers(1, 6))]
    regions = [f"{label}-{side}" for label in labels for side in ("lh", "rh")]
    world = LabWorld(geometry, seed, evoked_regions=regions, shift=rng.uniform(0.005, 0.02), turn=rng.uniform(4, 25))
    run = world.run(list(geometry.helmet.rows), RATE, movement=rng.uniform(0, 0.3), evoked=0.0)

    def bump(peak, width):
        return np.exp(-(((TIMES - peak) / width) ** 2) / 2)

    def wave():
        return rng.normal(0, 0.25) * bump(rng.uniform(0.05, 0.3), rng.uniform(0.012, 0.04))

    courses = np.array([wave() + wave() + wave() for _ in regions])
    courses[:2] += [rng.uniform(0.5, 1.2) * bump(rng.uniform(0.09, 0.1), 0.016) for _ in range(2)]
    trials, sos = int(rng.choice([50, 100, 200])), design([1.0, 40.0], [], RATE)
    rest = signal.sosfilt(sos, run.next(1200).measured, axis=0)[-len(TIMES) :] / np.sqrt(trials)
    data = np.zeros((len(TIMES), len(geometry.helmet)))
    data[:, run.rows] = rest + rng.uniform(30e-9, 90e-9) * courses.T @ run.patterns[:, : len(regions)].T
    data *= 1 + rng.uniform(0, 0.1) * rng.standard_normal(data.shape[1])
    # Real sensors differ more than the lab's, and are noisier at low frequencies.
    levels = rng.uniform(0, 5e-13) * np.exp(0.5 * rng.standard_normal(data.shape[1])) / np.sqrt(trials)
    data += levels * signal.sosfilt(sos, rng.standard_normal((1200, data.shape[1])), axis=0)[-len(TIMES) :]
    return data if applied is None else data - data @ applied.T @ applied, trials


def good_slots(priors, count, rng):
    """Chosen greedily as SSA does, among a random two thirds of the slots."""
    free = [slot for slot in priors.helmet.rows if rng.random() < 2 / 3]
    left = priors.covariance + 0.1 * np.diag(priors.covariance).mean() * np.eye(len(priors.helmet))
    chosen = []
    for _ in range(count):
        gains = np.sum(left**2, axis=0) / np.maximum(np.diag(left), 1e-40)
        chosen.append(max(free, key=lambda slot: gains[list(priors.helmet.rows[slot])].max()))
        free.remove(chosen[-1])
        for row in priors.helmet.rows[chosen[-1]]:
            left = left - np.outer(left[row], left[row]) / left[row, row]
    return chosen


def unseen(setup, slots, data, times, trials, learn):
    """The chain's field and the average `data` on the channels that the slots lack, (2, samples, channels)."""
    helmet = setup.geometry.helmet
    source = mount(helmet, slots).info(round(1 / (times[1] - times[0])))
    array = Sensors(SensorsTable(), helmet, None).bind(source, {slot: slot for slot in slots})
    settings = ChainSettings(clean={"band": []}, learn={"enabled": learn})
    chain = Chain(array, setup.priors, settings, lambda *event, **details: None)
    chunk = Chunk(np.c_[data[:, array.rows], np.zeros(len(data))], times)
    chain.learn_from([chunk], trials)
    field = np.concatenate([output.data[:, :-1] for _, output in chain.process(chunk, "field".__eq__)])
    return np.delete([field, data], array.rows, axis=2)


def pooled(both, times, window):
    """Their correlation over all channels and all samples of the window."""
    return np.corrcoef(both[:, (window[0] <= times) & (times <= window[1])].reshape(2, -1))[0, 1]


def correlations(setup, slots, data, trials, learn):
    """At the peak and over the response."""
    both = unseen(setup, slots, data, TIMES, trials, learn)
    return [pooled(both, TIMES, window) for window in (PEAK, RESPONSE)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="use the seeds on which constants may be chosen")
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared/data")
    options = parser.parse_args()
    machine()
    cases = defaultdict(list)
    for name, (file, counts) in HELMETS.items():
        setup, applied = helmet_of(file and options.data.resolve() / file)
        for seed in (TUNING if options.tuning else SCORING)[: options.seeds]:
            data, trials = average(setup.geometry, applied, seed)
            rng = np.random.default_rng([seed, 5])
            for count in counts:
                slots = good_slots(setup.priors, count, rng)
                cases[name, count].append([correlations(setup, slots, data, trials, learn) for learn in (False, True)])
    rows = []
    for case, runs in cases.items():
        means, gains = np.mean(runs, axis=0).T.ravel(), np.diff(runs, axis=1)[:, 0, 0]
        rows.append([*case, *(f"{mean:.3f}" for mean in means), f"{gains.min():+.3f}"])
    headings = ["Peak, fixed", "Peak, learnt", "42-240 ms, fixed", "42-240 ms, learnt", "Least gain at the peak"]
    table(["Helmet", "Sensors", *headings], rows)


if __name__ == "__main__":
    main()

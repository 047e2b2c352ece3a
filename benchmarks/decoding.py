"""What tuning gains a decoder of left against right hand, and how often it claims what is not there.

    python benchmarks/decoding.py [accuracy] [claims] [restart] [speed] [latency] [--tuning] [--seeds N] [--misplaced]

Decoders are trained on one run and scored on a later one. opmlive's features come from the chain itself, with the
operators loaded as a user would. Constants were chosen on the seeds of --tuning alone.
"""

import argparse
import subprocess
import time
from collections import Counter, defaultdict
from dataclasses import replace

import mne
import numpy as np
from common import OPMLIVE, SCRATCH, machine, session, setup_of, table, timed
from mne.decoding import CSP
from pylsl import local_clock
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

from opmlive.chain.chain import Chain
from opmlive.client import connect
from opmlive.core.arrays import transform
from opmlive.core.chunk import Chunk
from opmlive.core.events import ignore_event
from opmlive.files.fif import recording_of
from opmlive.files.mne_info import to_mne_info
from opmlive.files.operators import read_operators, write_operators
from opmlive.offline.processing import OfflineChain
from opmlive.offline.tune import tune
from opmlive.placement.methods import spread
from opmlive.simulation.behaviour import behaviour_of
from opmlive.simulation.lab import LabWorld
from opmlive.simulation.task import LEFT_HAND, MOTOR, RIGHT_HAND

RATE, WINDOW, EVENTS = 200.0, (0.5, 2.5), [str(LEFT_HAND), str(RIGHT_HAND)]
TUNING, SCORING = range(100), range(1000, 1200)
TRAINING, SCORED = (40, 20), 80  # trials
SESSION = '[source]\ndriver = "simulator"\n[bands]\nmu = [8, 13]\n'
BETA = "beta = [15, 29]\n"


def over_the_hands(geometry, count=16):
    """The slots nearest to the two hand areas."""
    positions, slots = transform(geometry.head.to_head, geometry.helmet.positions), []
    for place in MOTOR.values():
        nearest = [geometry.helmet.names[row] for row in np.argsort(np.linalg.norm(positions - place, axis=1))]
        slots += [slot for slot in nearest if slot not in slots][: count // 2]
    return slots


class Run:
    """The samples of so many trials."""

    def __init__(self, setup, world, slots, trials, number=0, **behaviour):
        person = behaviour_of("ordinary", **behaviour)
        self.setup, self.made = setup, world.run(slots, RATE, number=number, person=person)
        block = self.made.next(round((2 + trials * person.trial) * RATE))
        self.samples, self.array = np.c_[block.measured, block.triggers], setup.sensors.bind(self.made.info)
        self.cues = np.flatnonzero(np.diff(block.triggers) > 1.5) + 1
        self.hands = block.triggers[self.cues]

    def recording(self, trials):
        samples = self.samples[: self.cues[trials - 1] + round(4 * RATE)]
        return recording_of(mne.io.RawArray(samples.T, to_mne_info(self.array.source)))

    def epochs(self, values):
        """(trials, columns, samples)"""
        return np.array([values[cue + round(WINDOW[0] * RATE) : cue + round(WINDOW[1] * RATE)].T for cue in self.cues])

    def chain(self, operators=None):
        chain = Chain(self.array, self.setup.priors, self.setup.tables, ignore_event)
        if operators:
            chain.load(operators)
        return chain

    def features(self, chain, start, stop, outputs=("roi", "bands")):
        """(samples, channels), from `start` to `stop` in s."""
        numbers, parts = np.arange(len(self.samples))[round(start * RATE) : round(stop * RATE)], defaultdict(list)
        for output, chunk in chain.process(Chunk(self.samples[numbers], numbers / RATE), outputs.__contains__):
            parts[output].append(chunk.data[:, :-1])
        return np.hstack([np.concatenate(parts[output]) for output in outputs])

    def log_powers(self, operators):
        envelopes = self.features(self.chain(operators), 0, len(self.samples) / RATE, ["bands"])
        return np.log(np.mean(self.epochs(envelopes) ** 2, axis=2))

    def mu_epochs(self):
        return self.epochs(1e12 * mne.filter.filter_data(self.samples[:, :-1].T, RATE, 8, 13, method="iir").T)


def one_participant(setup, world, slots):
    """Accuracies by the number of trials and the method."""
    first, later = Run(setup, world, slots, max(TRAINING)), Run(setup, world, slots, SCORED, number=1)
    sensors, results = (first.mu_epochs(), later.mu_epochs()), {}
    for trials in TRAINING:

        def score(model, train, test, trials=trials):
            return model.fit(train[:trials], first.hands[:trials]).score(test, later.hands)

        processing = OfflineChain(setup, first.recording(trials), ignore_event)
        list(processing.run(lambda output: False))
        untuned, tuned = processing.chain.save(), tune(setup, [first.recording(trials)], EVENTS, WINDOW).operators
        mu, patterns = tuned.bands.spatial[0], first.made.patterns[:, -2:]
        beamformers = replace(mu, weights=np.linalg.solve(mu.covariance, patterns))
        known = replace(tuned, bands=tuned.bands.with_spatial(0, beamformers))
        for name, operators in {"Tuned": tuned, "Untuned": untuned, "Known source": known}.items():
            features = first.log_powers(operators), later.log_powers(operators)
            results[trials, name] = score(LinearDiscriminantAnalysis(), *features)
        models = {
            "MNE's CSP": make_pipeline(CSP(), LinearDiscriminantAnalysis()),
            "CSP, 2 components": make_pipeline(CSP(2, component_order="alternate"), LinearDiscriminantAnalysis()),
            "Tangent space": make_pipeline(Covariances(), TangentSpace(), LogisticRegression()),
        }
        results |= {(trials, name): score(model, *sensors) for name, model in models.items()}
    return results


def worlds(setup, seeds, misplaced):
    return (LabWorld(setup.geometry, seed, **({"shift": 0.01, "turn": 8.0} if misplaced else {})) for seed in seeds)


def accuracy(seeds, misplaced):
    setup, results = setup_of(SESSION), defaultdict(list)
    for world in worlds(setup, seeds, misplaced):
        for key, value in one_participant(setup, world, over_the_hands(setup.geometry)).items():
            results[key].append(value)
    print(f"Accuracy on {SCORED} trials of a later run, as the mean of {len(seeds)} participants, and tuning's lead:\n")
    rows = []
    for name in dict.fromkeys(name for _, name in results):
        rows.append([name])
        for trials in TRAINING:
            lead = np.subtract(results[trials, "Tuned"], results[trials, name])
            error = lead.std(ddof=1) / np.sqrt(len(lead))
            rows[-1] += [
                f"{np.mean(results[trials, name]):.3f}",
                f"{lead.mean():+.3f} ± {error:.3f}" * (name != "Tuned"),
            ]
    table(["Features", *(heading for trials in TRAINING for heading in (f"{trials} trials", "Lead"))], rows)


def claims(seeds, misplaced):
    cases = {
        "No effect": {"mu_fall": 0},
        "No effect; eyes and jaw follow every cue": {"mu_fall": 0, "eyes_follow_cue": 1, "jaw_follows_cue": 1},
        "No effect; eyes and jaw follow half": {"mu_fall": 0, "eyes_follow_cue": 0.5, "jaw_follows_cue": 0.5},
        "Mu falls": {},
    }
    setup, verdicts = setup_of(SESSION + BETA), defaultdict(Counter)
    for world in worlds(setup, seeds, misplaced):
        in_first_half = world.seed < seeds[len(seeds) // 2]  # the first case is the one that needs many runs
        for number, (name, behaviour) in enumerate(list(cases.items())[: None if in_first_half else 1]):
            run = Run(setup, world, over_the_hands(setup.geometry), 40, number, **behaviour)
            summary = tune(setup, [run.recording(40)], EVENTS, WINDOW).summary()
            verdicts[name][summary["verdict"]] += 1
            verdicts[name]["follows"] += any(artefact["follows"] for artefact in summary["artefacts"])
    print("Of how many participants `tune` says what, after 40 trials, with a mu and a beta band:\n")
    rows = [
        [name, *(count[key] for key in ("separates", "artefact", "none", "follows"))]
        for name, count in verdicts.items()
    ]
    table(["Truth", "Separates", "May not be the brain", "No separation", "Artefacts follow the cue"], rows)


def restart(seeds, misplaced):
    """A chain is frozen and saved at 60 s. Another begins with the file at 65 s, or a little later."""
    setup, errors, path = setup_of(SESSION + BETA), defaultdict(list), SCRATCH / "restart.npz"
    for world in worlds(setup, seeds, misplaced):
        run = Run(setup, world, over_the_hands(setup.geometry), 20)
        chain = run.chain()
        run.features(chain, 0, 60)
        chain.set_controls(chain.controls.with_frozen(True))
        write_operators(path, chain.save())
        expected = run.features(chain, 60, 120)[-round(40 * RATE) :]
        for start in (65.0, 65.035):
            found = run.features(run.chain(read_operators(path)), start, 120)[-len(expected) :]
            errors[start].append(np.max(np.abs(found - expected) / expected.std(axis=0), axis=1))
    print("The largest error of any current or band after a restart, over its standard deviation, from 80 to 120 s:\n")
    rows = [[f"{start:g} s", *map(float, np.percentile(each, (50, 99, 100)))] for start, each in errors.items()]
    table(["Restart at", "Median sample", "99th percentile", "Worst"], rows)


def lab_session(count, name):
    helmet = setup_of(SESSION).geometry.helmet
    slots = [helmet.names[index] for index in spread(helmet.positions, [], range(len(helmet)), count)]
    text = SESSION.replace("[bands]", 'world = "lab"\nparticipant = "ordinary"\n[bands]') + BETA
    return session(f'name = "{name}"\n{text}[sensors]\nslots = {slots}\n[dashboard]\nenabled = false\n', name)


def speed(seeds, misplaced):
    path, run = lab_session(32, "tune-speed"), SCRATCH / "five_raw.fif"
    timed([*OPMLIVE, "simulate", path, "--seconds", 300, "--out", run])
    task = ["--event", EVENTS[0], "--event", EVENTS[1], "--window", *WINDOW]
    commands = {
        "tune": ["tune", path, run, *task, "--out", SCRATCH / "five.npz"],
        "apply": ["apply", path, run, "--out", SCRATCH / "applied"],
    }
    print("Five minutes of 32 channels at 1 kHz with two bands, as a whole process:\n")
    rows = [[name, *timed([*OPMLIVE, *command])] for name, command in commands.items()]
    table(["Command", "Wall time, s", "CPU time, s", "Peak memory, MB"], rows)


def latency(seeds, misplaced):
    delays = []
    with subprocess.Popen([*OPMLIVE, "run", lab_session(16, "tune-latency")], stderr=subprocess.DEVNULL) as service:
        try:
            for transport in ("lsl", "zeromq"):
                with connect("tune-latency", stream="bands", transport=transport, timeout=120) as client:
                    end, late = time.monotonic() + 45, []
                    for trial in client.trials(["1"], 0.0, 0.5):
                        late.append(1e3 * (local_clock() - trial.times[-1]))
                        if time.monotonic() > end:
                            break
                delays.append([transport, len(late), float(np.median(late)), float(np.max(late))])
        finally:
            service.terminate()
    print("From a trial's last sample to the client, with a source that delivers every 10 ms:\n")
    table(["Transport", "Trials", "Median, ms", "Longest, ms"], delays)


def main():
    parts = {
        "accuracy": (accuracy, 16),
        "claims": (claims, 20),
        "restart": (restart, 3),
        "speed": (speed, 0),
        "latency": (latency, 0),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[[], *parts])
    parser.add_argument("--tuning", action="store_true", help="use the seeds on which constants may be chosen")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--misplaced", action="store_true", help="the head sits 10 mm and 8 degrees off, not 5 and 4")
    options = parser.parse_args()
    machine()
    mne.set_log_level("error")
    with threadpool_limits(1):
        for part, seeds in (parts[name] for name in options.parts or parts):
            part((TUNING if options.tuning else SCORING)[: options.seeds or seeds], options.misplaced)


if __name__ == "__main__":
    main()

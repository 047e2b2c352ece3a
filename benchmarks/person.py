"""Suppression and quality, on simulated participants and on a real one.

    python benchmarks/person.py [field] [brain] [bands] [heart] [--sensors 8 16 32] [--seeds 1000 1004]

Seeds below 100 were used to choose the constants. "Off" is `suppress.enabled = false`, which is release 0.2.0's chain.
"""

import argparse
import logging
from functools import cache
from pathlib import Path

import mne
import numpy as np
from common import machine, setup_of, table
from scipy import signal

import opmlive
from opmlive.chain.chain import Chain
from opmlive.chain.settings import ChainSettings
from opmlive.core.chunk import Chunk
from opmlive.core.events import ignore_event
from opmlive.core.quality import BadSpans
from opmlive.geometry.template import builtin_helmet
from opmlive.operators.filters import design
from opmlive.placement.methods import spread
from opmlive.simulation.behaviour import PARTICIPANTS, behaviour_of
from opmlive.simulation.lab import LabWorld
from opmlive.simulation.task import spike

RATE, SECONDS, SCORED_FROM = 200, 160, 30
SOS = design([1, 40], [], RATE)
SCORED = slice(SCORED_FROM * RATE, None)
REAL = Path(__file__).parents[2] / "shared/data/continuous/sample_24s_raw.fif"


def filtered(samples):
    return signal.sosfilt(SOS, samples - samples[0], axis=0)


@cache
def lab(count):
    helmet = builtin_helmet()
    slots = [helmet.names[row] for row in spread(helmet.positions, [], range(144), count)]
    return slots, setup_of(f'[source]\ndriver = "simulator"\n[sensors]\nslots = {slots}\n')


@cache
def world(seed):
    return LabWorld(lab(16)[1].geometry, seed)


class Visit:
    def __init__(self, count, seed, person):
        slots, self.setup = lab(count)
        self.run = world(seed).run(slots, RATE, person=person)
        self.block = self.run.next(SECONDS * RATE)
        self.array = self.setup.sensors.bind(self.run.info, {slot: slot for slot in slots})
        self.empty = np.setdiff1d(np.arange(144), self.array.rows)

    def outputs(self, suppress, measured=None, **tables):
        """The chain's, as they would be live."""
        settings = ChainSettings(suppress={"enabled": suppress}, **tables)
        chain, parts = Chain(self.array, self.setup.priors, settings, ignore_event), {}
        samples = np.c_[self.block.measured if measured is None else measured, self.block.triggers]
        for name, chunk in chain.process(Chunk(samples, np.arange(len(samples)) / RATE), "clean".__ne__):
            parts.setdefault(name, []).append(chunk.data)
        return {name: np.concatenate(each).astype(float) for name, each in parts.items()}


def marked(quality):
    spans, bad = BadSpans(RATE), np.zeros(len(quality), dtype=bool)
    spans.add(0, quality)
    for span in spans.spans:
        bad[span.start : span.stop] = True
    return bad


def half_seconds(values):
    return values[SCORED].reshape(-1, RATE // 2)


def correlation(a, b):
    return np.mean([np.corrcoef(x, y)[0, 1] for x, y in zip(a[SCORED].T, b[SCORED].T, strict=True)])


def score_field(visit):
    truth, measured = filtered(visit.block.truth), filtered(visit.block.measured)
    field, currents = truth[:, visit.empty], truth[:, 144:]
    best = measured @ np.linalg.lstsq(measured[SCORED], field[SCORED])[0]
    off, on = visit.outputs(False), visit.outputs(True)
    errors = [
        np.sum((each - field) ** 2, axis=1)
        for each in (off["field"][:, visit.empty], on["field"][:, visit.empty], best)
    ]
    explained = [1 - error[SCORED].sum() / np.sum(field[SCORED] ** 2) for error in errors]
    real = half_seconds(errors[1]).mean(axis=1)
    real, flagged = real / np.median(real), half_seconds(marked(on["quality"])).any(axis=1)
    counts = [count for among in (real > 3, real < 1.5) for count in (flagged[among].sum(), among.sum())]
    return [*explained, *(correlation(each["roi"][:, :-1], currents) for each in (off, on)), *counts]


def field_table(counts, seeds):
    rows = []
    for count in counts:
        for person in PARTICIPANTS:
            scores = np.mean([score_field(Visit(count, seed, person)) for seed in seeds], axis=0)
            off, on, limit, *currents, found, bad, false, ordinary = scores
            marks = f"{found * len(seeds):.0f} of {bad * len(seeds):.0f}"
            rows.append(
                [
                    count,
                    person,
                    *(f"{x:.2f}" for x in (off, on, limit, on / limit, *currents)),
                    marks,
                    f"{false / ordinary:.2f}",
                ]
            )
    headings = ["Sensors", "Participant", "Off", "On", "Limit", "On over limit", "Currents, off", "Currents, on"]
    table([*headings, "Bad half-seconds marked", "Ordinary ones marked"], rows)


def kept(with_it, without):
    """The share of what comes out without suppression that also does with it."""
    return np.sum(with_it * without) / np.sum(without**2)


def score_brain(visit, seed):
    """Sources are added to a frozen chain's input, and the difference that they make to the field is compared."""
    rng, times = np.random.default_rng(seed), np.arange(3 * RATE) / RATE - 1
    waves = {  # the course in A·m, and the number of dipoles
        "spike": (300e-9 * spike(times), 1),
        "response": (
            100e-9 * (np.exp(-0.5 * (times / 0.025) ** 2) - 0.5 * np.exp(-0.5 * ((times - 0.09) / 0.04) ** 2)),
            2,
        ),
        "alpha": (80e-9 * np.sin(2 * np.pi * 10 * times) * np.exp(-(((times - 0.3) / 0.4) ** 2)), 2),
    }
    gain, first, shares = visit.run.gain, 40 * RATE, {}
    events = (SECONDS * RATE - first) // len(times)
    still = {"learn": {"follow": False}}
    plain = {suppress: visit.outputs(suppress, **still) for suppress in (False, True)}
    for name, (wave, dipoles) in waves.items():
        measured = visit.block.measured.copy()
        patterns = gain[:, rng.integers(gain.shape[1], size=(events, dipoles))].sum(axis=2)
        measured[first:] += np.concatenate([np.outer(wave, pattern) for pattern in patterns.T])
        off, on = (
            (visit.outputs(s, measured, **still)["field"] - plain[s]["field"])[first:, visit.empty] for s in plain
        )
        shares[name] = [kept(*pair) for pair in zip(np.split(on, events), np.split(off, events), strict=True)]

    # The lab's own response and mu rhythm, with a chain that follows.
    silent = visit.block.measured - visit.block.sources[:, :2] @ visit.run.patterns[:, :2].T
    tones, cues = (onsets(visit, codes) for codes in ((1,), (2, 3)))
    mu = {"bands": {"mu": [8, 13]}}
    averages, contrasts = [], []
    for suppress in (True, False):
        outputs = visit.outputs(suppress, **mu)
        field = (outputs["field"] - visit.outputs(suppress, silent)["field"])[:, visit.empty]
        averages.append(np.mean([field[tone : tone + RATE // 2] for tone in tones], axis=0))
        contrasts.append(mu_contrast(visit, outputs["bands"], cues))
    return shares | {"average": [kept(*averages)], "mu": [contrasts]}


def onsets(visit, codes):
    line = visit.block.triggers.ravel()
    found = np.flatnonzero(np.isin(line[1:], codes) & (line[1:] != line[:-1])) + 1
    return found[(found > SCORED.start) & (found < len(line) - 4 * RATE)]


def mu_contrast(visit, bands, cues):
    """How much lower the log envelope is opposite the cued hand than on its side."""
    sides = np.where(visit.block.triggers.ravel()[cues] == 2, 1, -1)
    levels = np.log([bands[cue + RATE // 2 : cue + 5 * RATE // 2, :2].mean(axis=0) for cue in cues]) @ [1, -1]
    return (levels[sides > 0].mean() - levels[sides < 0].mean()) / 2


def brain_table(counts, seeds):
    rows = []
    for count in counts:
        scores = [score_brain(Visit(count, seed, "ordinary"), seed) for seed in seeds]
        shares = {name: np.concatenate([each[name] for each in scores]) for name in scores[0]}
        bursts = [x for name in ("spike", "response", "alpha") for x in np.quantile(shares[name], [0.5, 0.1])]
        on, off = shares["mu"].mean(axis=0)
        rows.append([count, *(f"{x:.2f}" for x in (*bursts, shares["average"].mean(), on / off))])
    names = ["Spike, 300 nAm", "Two sources, 100 nAm", "Alpha burst"]
    table(
        ["Sensors", *(x for name in names for x in (name, "Tenth percentile")), "Evoked average", "Mu contrast"], rows
    )


def bands_table(counts, seeds):
    """The envelopes against those of the same chain on the same brain, without the participant's artefacts."""
    rows, bands = [], {"bands": {"theta": [4, 8], "mu": [8, 13], "beta": [15, 29], "gamma": [35, 45]}}
    people = {name: behaviour_of(name) for name in list(PARTICIPANTS)[1:]}
    people["knocks"] = behaviour_of("ordinary", knocks=4)
    for count in counts:
        for name, person in people.items():
            scores, knocks = [], []
            for seed in seeds:
                visit = Visit(count, seed, person)
                alone = visit.outputs(False, visit.block.measured - sum(visit.block.artefacts.values()), **bands)
                both = [visit.outputs(suppress, **bands) for suppress in (False, True)]
                envelopes = [np.hsplit(each["bands"][:, :-1], 4) for each in (alone, *both)]
                scores.append(
                    [correlation(each[band], envelopes[0][band]) for band in range(4) for each in envelopes[1:]]
                )
                loud = np.abs(visit.block.artefacts["knocks"]).max(axis=1)
                peaks = signal.find_peaks(loud, 1e-12, distance=RATE)[0]
                knocks += marked(both[1]["quality"])[peaks + RATE // 100].tolist()  # the filter delays it
            rows.append(
                [count, name, *(f"{x:.2f}" for x in np.mean(scores, axis=0)), f"{sum(knocks)} of {len(knocks)}"]
            )
    headings = [f"{band.title()}, {way}" for band in bands["bands"] for way in ("off", "on")]
    table(["Sensors", "Participant", *headings, "Knocks marked"], rows)


def heart_table():
    raw = mne.io.read_raw_fif(REAL, preload=True, verbose="error")
    beats = mne.preprocessing.find_ecg_events(raw, verbose="error")[0][:, 0] - raw.first_samp
    raw.pick("mag")
    sos = design([1, 40], [], raw.info["sfreq"])
    truth = signal.sosfilt(sos, (raw.get_data() - raw.get_data()[:, :1]).T, axis=0)
    around = beats[(beats > 60) & (beats < len(truth) - 120), None] + np.arange(-60, 120)
    heart = np.zeros_like(truth)
    patterns = np.linalg.svd(truth[around].mean(axis=0), full_matrices=False)[2][:3]
    np.add.at(heart, around, truth[around].mean(axis=0) @ patterns.T @ patterns)
    rows = []
    for every in (4, 6):
        for live, first in ((False, 0), (True, 12)):
            scores, late = [], np.arange(len(truth)) >= first * raw.info["sfreq"]
            for offset in range(every):
                seen = raw.ch_names[offset::every]
                unseen = [index for index, name in enumerate(raw.ch_names) if name not in seen]
                brain, scored = (truth - heart)[late][:, unseen], around[late[around[:, 0]]]
                for suppress in (False, True):
                    settings = {"suppress": {"enabled": suppress}}
                    field = opmlive.reconstruct(
                        raw.copy().pick(seen), raw.info, band=(1, 40), live=live, settings=settings
                    )
                    field = field.get_data(raw.ch_names).T
                    left, whole = (np.linalg.norm(each[scored].mean(axis=0), axis=1) for each in (field, truth))
                    scores += [left[whole.argmax()] / whole.max()]
                    scores += [1 - np.sum((field[late][:, unseen] - brain) ** 2) / np.sum(brain**2)]
            scores = np.reshape(scores, (every, 4))
            way = f"Live, from {first} s on" if live else "Offline"
            rows.append(
                [
                    len(seen),
                    way,
                    *(
                        f"{x:.2f}"
                        for x in (
                            *scores.mean(axis=0)[[0, 2]],
                            scores[:, 2].max(),
                            *scores.mean(axis=0)[[1, 3]],
                            scores[:, 3].min(),
                        )
                    ),
                ]
            )
    table(
        ["Sensors", "Way", "Heart left, off", "On", "Worst array", "The rest explained, off", "On", "Worst array"], rows
    )


def main():
    logging.getLogger("opmlive").setLevel(logging.ERROR)
    parser = argparse.ArgumentParser()
    parser.add_argument("tables", nargs="*", default=["field", "brain", "bands", "heart"])
    parser.add_argument("--sensors", nargs="+", type=int, default=[8, 16, 32])
    parser.add_argument("--seeds", nargs=2, type=int, default=[1000, 1004], metavar=("FIRST", "STOP"))
    options = parser.parse_args()
    machine()
    for name, make in (("field", field_table), ("brain", brain_table), ("bands", bands_table)):
        if name in options.tables:
            make(options.sensors, range(*options.seeds))
    if "heart" in options.tables:
        heart_table()


if __name__ == "__main__":
    main()

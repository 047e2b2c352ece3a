"""Left hand or right, decoded live from the mu rhythm of a simulated participant.

    python motor_decoder.py [SENSORS] [--trials 60] [--seed 0]

It asks where the sensors should go, starts opmlive on the simulated lab, and reads the stream of bands. Moving a
hand damps the rhythm over the other hemisphere. A linear discriminant on the regions' envelopes learns that from
the first third of the trials, and from each later one after it has been scored. A trial takes 3 s.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from opmlive.client import connect

SFREQ = 200
LEFT_HAND, RIGHT_HAND = 2, 3  # the simulator's trigger codes
BEFORE, AFTER = round(0.3 * SFREQ), round(2.6 * SFREQ)  # samples of a trial, around its cue
MOVING = slice(BEFORE + round(0.5 * SFREQ), BEFORE + 2 * SFREQ)  # the part of it to learn from
SESSION = """
name = "{name}"
source = {{ driver = "simulator", world = "lab", sfreq = {sfreq}, seed = {seed} }}
sensors.slots = []
bands.mu = {{ edges = [8, 13], delay = 0.05 }}
learn.follow = false  # a trained decoder needs operators that stay put
dashboard.enabled = false

[rois]
left_motor = ["precentral-lh"]
right_motor = ["precentral-rh"]
left_sensory = ["postcentral-lh"]
right_sensory = ["postcentral-rh"]
"""


def trials_in(chunks):
    """Yield each trial's hand and its log envelopes (samples, channels), as soon as the trial has ended."""
    held = None  # envelopes, then the trigger
    for chunk in chunks:
        samples = np.c_[chunk.data, chunk.triggers[:, 0]]
        held = samples if held is None or chunk.lost else np.concatenate([held, samples])
        while len(held) >= BEFORE + AFTER:
            codes = held[: len(held) - AFTER + 1, -1]
            onsets = np.isin(codes[BEFORE:], (LEFT_HAND, RIGHT_HAND)) & (codes[BEFORE - 1 : -1] == 0)
            if not onsets.any():
                held = held[len(onsets) :]
                break
            start = onsets.argmax()
            yield held[start + BEFORE, -1], np.log(held[start : start + BEFORE + AFTER, :-1])
            held = held[start + 1 :]


def evidence_for_left(examples, features):
    """Fisher's discriminant, for each sample of `features`. `examples` holds each hand's earlier trials."""
    left, right = (np.concatenate(examples[hand]) for hand in (LEFT_HAND, RIGHT_HAND))
    weights = np.linalg.solve(np.cov(left.T) + np.cov(right.T), left.mean(axis=0) - right.mean(axis=0))
    return (features - (left.mean(axis=0) + right.mean(axis=0)) / 2) @ weights


def decode(chunks, trials):
    """Each sample's evidence for the hand that really moved, (scored trials, samples)."""
    examples = {LEFT_HAND: [], RIGHT_HAND: []}
    scored = []
    for number, (hand, features) in enumerate(trials_in(chunks), 1):
        if number > trials / 3 and all(examples.values()):
            scored.append(evidence_for_left(examples, features) * (1 if hand == LEFT_HAND else -1))
            print(f"Trial {number}: {'right' if scored[-1][MOVING].sum() > 0 else 'wrong'}", flush=True)
        else:
            print(f"Trial {number}: learning", flush=True)
        examples[hand].append(features[MOVING])
        if number >= trials and scored:
            break
    return np.array(scored)


def report(evidence):
    print(f"\nAccuracy in {len(evidence)} trials. The rhythm falls from 0.2 to 0.4 s, and returns from 2 s.")
    print("Time from the cue   That sample alone   All samples since the cue")
    for index in range(0, BEFORE + AFTER, SFREQ // 10):
        alone = np.mean(evidence[:, index] > 0)
        summed = f"{np.mean(evidence[:, BEFORE:index].sum(axis=1) > 0):.0%}" if index > BEFORE else ""
        print(f"{(index - BEFORE) / SFREQ:15.1f} s {alone:19.0%} {summed:>27}")


def main(sensors, trials, seed):
    name = f"decoder-{os.getpid()}"
    opmlive = [sys.executable, "-m", "opmlive"]
    with tempfile.TemporaryDirectory() as folder:
        session = Path(folder) / "session.toml"
        session.write_text(SESSION.format(name=name, sfreq=SFREQ, seed=seed))
        subprocess.run([*opmlive, "advise", session, "--add", str(sensors), "--apply"], check=True)
        with subprocess.Popen([*opmlive, "run", session]) as service:
            try:
                with connect(name, stream="bands", timeout=120) as client:
                    evidence = decode(client, trials)
            finally:
                service.terminate()
    report(evidence)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sensors", type=int, nargs="?", default=16)
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))

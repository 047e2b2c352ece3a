"""Left hand or right, from the simulator's motor currents: advised placement against uniform.

    python motor_decoder.py [SENSORS]

Moving a hand damps the 10 Hz rhythm over the other hemisphere. A linear discriminant on the two regions' band
power learns that from the first half of the trials, and is scored on the second half. `features` takes live
windows from `opmlive.client` just as well; this runs offline only to be quick.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np

SFREQ, TRIALS = 200, 300
LEFT_HAND, RIGHT_HAND = 2, 3  # the simulator's trigger codes
SESSION = f"""
[source]
driver = "simulator"
sfreq = {SFREQ}
[sensors]
slots = []
[rois]
left_hand_area = {{ centre = [-0.037, 0.014, 0.096], radius = 0.015 }}
right_hand_area = {{ centre = [0.037, 0.016, 0.096], radius = 0.015 }}
[clean]
band = [8.0, 13.0]
"""


def opmlive(*arguments):
    subprocess.run([sys.executable, "-m", "opmlive", *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)


def features(window):
    """Log power of each region in a window (samples, regions)."""
    return np.log(window.var(axis=0))


def held_out_accuracy(examples, labels):
    half = len(labels) // 2
    left, right = (examples[:half][labels[:half] == hand] for hand in (LEFT_HAND, RIGHT_HAND))
    weights = np.linalg.solve(np.cov(left.T) + np.cov(right.T), left.mean(axis=0) - right.mean(axis=0))
    says_left = (examples[half:] - (left.mean(axis=0) + right.mean(axis=0)) / 2) @ weights > 0
    return np.mean(says_left == (labels[half:] == LEFT_HAND))


def accuracy_with(folder, *advice):
    session = folder / "session.toml"
    session.write_text(SESSION)
    opmlive("advise", session, *advice, "--apply")
    opmlive("simulate", session, "--seconds", 3 * TRIALS + 3, "--out", folder / "sim_raw.fif", "--overwrite")
    opmlive("apply", session, folder / "sim_raw.fif", "--out", folder, "--overwrite")
    raw = mne.io.read_raw_fif(folder / "roi_raw.fif", verbose="error")
    cues = mne.pick_events(mne.find_events(raw, "STI", verbose="error"), [LEFT_HAND, RIGHT_HAND])
    currents = raw.get_data("misc").T
    examples = [features(currents[onset + SFREQ // 2 : onset + 2 * SFREQ]) for onset in cues[:, 0]]
    return held_out_accuracy(np.array(examples), cues[:, 2])


if __name__ == "__main__":
    sensors = sys.argv[1] if len(sys.argv) > 1 else "8"
    with tempfile.TemporaryDirectory() as scratch:
        for name, advice in (("advised", ["--refine"]), ("uniform", ["--method", "uniform"])):
            accuracy = accuracy_with(Path(scratch), "--add", sensors, *advice)
            print(f"{name}: {accuracy:.1%} of {TRIALS // 2} held-out trials, with {sensors} sensors")

"""Left hand or right, decoded live.  python motor_decoder.py SESSION_NAME bands_raw.fif START STOP"""

import sys

import mne
import numpy as np
import pylsl
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from opmlive.client import connect

HANDS = {"left": 0, "right": 1}
name, calibration, tmin, tmax = sys.argv[1], sys.argv[2], float(sys.argv[3]), float(sys.argv[4])


def log_power(envelopes):
    """From (trials, channels, samples) to (trials, channels)."""
    return np.log(np.mean(envelopes**2, axis=2))


raw = mne.io.read_raw_fif(calibration, verbose="error").pick("misc")
events, _ = mne.events_from_annotations(raw, HANDS, verbose="error")
epochs = mne.Epochs(raw, events, HANDS, tmin, tmax, None, reject_by_annotation=False, preload=True, verbose="error")
model = LinearDiscriminantAnalysis("lsqr", "auto").fit(log_power(epochs.get_data()), epochs.events[:, 2])

feedback = pylsl.StreamOutlet(pylsl.StreamInfo(f"{name}-feedback", "Markers", 1, 0, "string", f"{name}-feedback"))
with connect(name, stream="bands", timeout=120) as client:
    print(f"Trained on {len(epochs)} trials, and waiting for cues.", flush=True)
    for trial in client.trials(list(HANDS), tmin, tmax):
        if np.isnan(trial.data).any():
            print(f"Cue {trial.name}: samples are missing.", flush=True)
            continue
        guess = list(HANDS)[model.predict(log_power(trial.data.T[None]))[0]]
        feedback.push_sample([guess])
        print(f"Cue {trial.name}: decoded {guess}.", *(f"Mind: {cause}." for cause in trial.bad), flush=True)

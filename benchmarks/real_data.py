"""Learning on real recordings.

    python benchmarks/real_data.py [FOLDER]

FOLDER is the folder of real files that the tests use, ../shared/data by default.
"""

import json
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
from averages import RESPONSE, good_slots, helmet_of, pooled, unseen
from common import OPMLIVE, SCRATCH, machine, session, table

from opmlive.chain.chain import Chain
from opmlive.core.chunk import Chunk
from opmlive.files.recordings import open_recording
from opmlive.session.schema import load_session
from opmlive.session.setup import Setup

RESPONSES = {  # the file, how many sensors are kept, and the M100's window in s
    "OPM, 8 of 43 sensors": ("opm_auditory/opm-evoked-ave.fif", 8, (0.082, 0.106)),
    "SQUID, 18 of 102": ("evoked/left_auditory-ave.fif", 18, (0.080, 0.104)),
}
FIXED = "[learn]\nenabled = false\n"


def opmlive(*arguments):
    return subprocess.run([*OPMLIVE, *map(str, arguments)], capture_output=True, text=True, check=True).stdout


def replaying(file, more):
    return session(f'[source]\ndriver = "replay"\nfile = "{file.as_posix()}"\n{more}')


def mains_left(folder, tables):
    """The clean output's amplitude at 50 Hz in the second half of the Cerca file, fT, after learning from the first."""
    file, helmet, slots = (
        folder / name for name in ("cerca/20220623_095714.cMEG", "helmets/M1p5_adult_S_info.tsv", "cerca/slots.tsv")
    )
    path = replaying(file, f'[helmet]\nfile = "{helmet.as_posix()}"\n[sensors]\nmap = "{slots.as_posix()}"\n{tables}')
    recording = open_recording(file)
    setup = Setup(load_session(path), recording.info)
    chain = Chain(setup.sensors.bind(recording.info), setup.priors, setup.tables, lambda *event, **details: None)
    samples = np.concatenate([chunk.data for chunk in recording.chunks()])
    whole, half = Chunk(samples, np.arange(len(samples)) / recording.info.sfreq), len(samples) // 2
    chain.learn_from([whole.part(0, half)])
    clean = np.concatenate([chunk.data for _, chunk in chain.process(whole, "clean".__eq__)])[half:, : len(chain.array)]
    taper = np.hanning(len(clean))
    line = (taper * np.exp(-2j * np.pi * 50 * whole.times[half:])) @ (clean - clean.mean(axis=0)) * 2 / taper.sum()
    return np.sqrt(np.mean(np.abs(line) ** 2)) * 1e15


def correlations(file, count, peak):
    """On the unseen channels: over each window as a whole, then the mean of its samples' own."""
    evoked = mne.read_evokeds(file, verbose="error")[0].pick("mag")
    tables = f'[helmet]\nfile = "{file.as_posix()}"\n[clean]\nband = []\n[sensors]\n'
    advice = opmlive("advise", replaying(file, tables + "slots = []\n"), "--add", count, "--method", "ssa", "--json")
    slots = [step["slot"] for step in json.loads(advice)["add"]]
    for operators, more in (("fixed", FIXED), ("learnt", "")):
        path = replaying(file, f"{tables}slots = {json.dumps(slots)}\n{more}")
        opmlive("apply", path, file, "--out", SCRATCH / "out", "--overwrite")
        field = mne.io.read_raw_fif(SCRATCH / "out/field_raw.fif", verbose="error")
        measured = json.loads(field.info["description"])["measured"]
        names = [name for name in evoked.ch_names if name not in measured + evoked.info["bads"]]
        both = np.array([field.get_data(names), evoked.get_data(names)])
        windows = [both[:, :, (evoked.times >= start) & (evoked.times <= stop)] for start, stop in (peak, RESPONSE)]
        whole = [np.corrcoef(window.reshape(2, -1))[0, 1] for window in windows]
        by_sample = [np.mean([np.corrcoef(maps)[0, 1] for maps in window.transpose(2, 0, 1)]) for window in windows]
        yield [operators, *(f"{value:.3f}" for value in whole + by_sample)]


def other_arrays(file, count, peak):
    """The same with 40 other good arrays: the means, and the least that learning gains at the peak."""
    evoked, setup = mne.read_evokeds(file, verbose="error")[0], helmet_of(file)[0]
    data = evoked.get_data(setup.geometry.helmet.names).T
    rng, scores = np.random.default_rng(0), []
    for _ in range(40):
        slots = good_slots(setup.priors, count, rng)
        fields = [unseen(setup, slots, data, evoked.times, evoked.nave, learn) for learn in (False, True)]
        scores.append([pooled(both, evoked.times, window) for window in (peak, RESPONSE) for both in fields])
    return summary(scores)


def summary(scores):
    return [*(f"{mean:.3f}" for mean in np.mean(scores, axis=0)), f"{np.diff(scores)[:, 0].min():+.3f}"]


def few_trials(folder, trials, count):
    """Averages of the continuous file's four stimuli at 1-40 Hz, with the projectors of the SQUID average."""
    raw = mne.io.read_raw_fif(folder / "continuous/sample_24s_raw.fif", preload=True, verbose="error")
    setup, applied = helmet_of(folder / RESPONSES["SQUID, 18 of 102"][0])
    events, rng, scores = mne.find_events(raw, verbose="error"), np.random.default_rng(1), []
    raw.filter(1, 40, verbose="error")
    for code in range(1, 5):
        epochs = mne.Epochs(raw, events, code, -0.2, 0.5, preload=True, verbose="error")
        evoked = epochs[-trials:].average()
        data = evoked.get_data(list(setup.geometry.helmet.names)).T
        data -= data @ applied.T @ applied
        for _ in range(5):
            slots = good_slots(setup.priors, count, rng)
            fields = [unseen(setup, slots, data, evoked.times, evoked.nave, learn) for learn in (False, True)]
            scores.append([pooled(both, evoked.times, span) for span in ((0.08, 0.11), RESPONSE) for both in fields])
    return summary(scores)


def main():
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parents[2] / "shared/data").resolve()
    machine()
    rows = []
    for band in ("[1.0, 40.0]", "[1.0, 100.0]", "[]"):
        plain = mains_left(folder, f"[clean]\nband = {band}\n")
        learnt = mains_left(folder, f"[clean]\nband = {band}\nlearnt = true\n")
        rows.append([band, round(plain), round(learnt), learnt / plain])
    table(["Cerca, clean.band", "50 Hz left by HFC order 1, fT", "With clean.learnt, fT", "Ratio"], rows)
    rows = [[name, *row] for name, (file, *more) in RESPONSES.items() for row in correlations(folder / file, *more)]
    table(["Response", "Operators", "M100", "42-240 ms", "M100, by sample", "42-240 ms, by sample"], rows)
    rows = [[name, *other_arrays(folder / file, *more)] for name, (file, *more) in RESPONSES.items()]
    headings = ["M100, fixed", "M100, learnt", "42-240 ms, fixed", "42-240 ms, learnt", "Least gain at the M100"]
    table(["Response, 40 other arrays", *headings], rows)
    rows = [
        [f"{trials} trials, {count} of 102", *few_trials(folder, trials, count)]
        for trials in (3, 6)
        for count in (12, 18)
    ]
    table(["Few trials, 20 cases", *headings], rows)


if __name__ == "__main__":
    main()

"""The offline mode: accuracy on a real recording and after MNE's HFC, and how time and memory grow.

    python benchmarks/offline.py [--data FOLDER] [--only accuracy|projectors|edges|growth]

FOLDER is the folder of real files that the tests use, ../shared/data by default.
"""

import argparse
import logging
import subprocess
import time
import tracemalloc
from pathlib import Path

import mne
import numpy as np
from common import OPMLIVE, SCRATCH, machine, session, table, timed

import opmlive

LAB = '[source]\ndriver = "simulator"\nworld = "lab"\nsfreq = {}\nseed = {}\n'


def explained(estimate, true):
    return 1 - np.sum((estimate - true) ** 2) / np.sum(true**2)


def end_to_end(inst, names):
    data = inst.get_data(names)
    return np.hstack(data) if data.ndim == 3 else data


def in_epochs(raw, seconds, step=None):
    """One after the other, or one every `step` samples."""
    length = round(seconds * raw.info["sfreq"])
    starts = raw.first_samp + np.arange(0, raw.n_times - length + 1, step or length)
    events = np.c_[starts, np.zeros_like(starts), np.ones_like(starts)]
    return mne.Epochs(raw, events, tmin=0, tmax=(length - 1) / raw.info["sfreq"], baseline=None, preload=True)


def real_recording(folder):
    raw = mne.io.read_raw_fif(folder / "continuous/sample_24s_raw.fif", preload=True).pick("mag").filter(1, 40)
    return raw.crop(0, 7199 / raw.info["sfreq"])


def apart(epochs):
    """So that none follows on from another, as with trials."""
    epochs.events[:, 0] *= 2
    return epochs


def accuracy(folder):
    """The sensors are given as recorded. Scores are with and without the distant fields, which all 102 can tell."""
    raw, rows = real_recording(folder), {"without distant fields": [], "as recorded": []}
    distant = np.concatenate([proj["data"]["data"] for proj in mne.preprocessing.compute_proj_hfc(raw.info, 2)])
    views = dict(zip(rows, (np.eye(102) - np.linalg.pinv(distant) @ distant, np.eye(102)), strict=True))
    first = round(3 * raw.info["sfreq"])
    for count in (12, 18, 32):
        seen = np.linspace(0, 101, count).round().astype(int)
        few, interpolated = raw.copy().pick(seen), raw.copy()
        interpolated.info["bads"] = np.delete(raw.ch_names, seen).tolist()
        inputs = [few, *(apart(in_epochs(few, seconds)) for seconds in (0.5, 2.0))]
        fields = [end_to_end(opmlive.reconstruct(inst, raw.info), "mag") for inst in inputs]
        fields += [interpolated.interpolate_bads().get_data(), opmlive.reconstruct(few, raw.info, live=True).get_data()]
        parts = [(field, slice(field.shape[1])) for field in fields[:4]]
        parts += [(fields[0], slice(first)), (fields[0], slice(first, None)), (fields[4], slice(first))]
        for name, view in views.items():
            unseen = np.delete(view, seen, axis=0)
            shares = [explained(unseen @ field[:, part], unseen @ raw.get_data()[:, part]) for field, part in parts]
            rows[name].append([count, *(f"{share:.2f}" for share in shares)])
    headings = ["Raw", "Epochs, 0.5 s", "Epochs, 2 s", "`interpolate_bads`"]
    for name, cells in rows.items():
        table([f"Sensors; {name}", *headings, "Raw, first 3 s", "Raw, the rest", "Live, first 3 s"], cells)


def simulated(seconds, sfreq, seed, truth=False):
    """The session, and the files of the recording and of its truth."""
    paths = session(LAB.format(sfreq, seed)), SCRATCH / f"{seconds}_raw.fif", SCRATCH / "truth_raw.fif"
    arguments = ["simulate", paths[0], "--seconds", seconds, "--out", paths[1], "--overwrite"]
    subprocess.run([*OPMLIVE, *map(str, arguments + ["--truth", paths[2]] * truth)], check=True, capture_output=True)
    return paths


def projectors(folder):
    runs = []
    for seed in range(1000, 1004):
        raw, truth = (
            mne.io.read_raw_fif(path, preload=True).filter(1, 40) for path in simulated(40, 200, seed, truth=True)[1:]
        )
        empty = [name for name in truth.copy().pick("mag").ch_names if name not in raw.ch_names]
        true = truth.get_data(empty)
        runs.append([])
        for order in range(4):
            inst = (
                raw.copy().add_proj(mne.preprocessing.compute_proj_hfc(raw.info, order)).apply_proj() if order else raw
            )
            seen, wanted = np.hsplit(inst.get_data("mag"), 2), np.hsplit(true, 2)
            limit = np.hstack([wanted[1 - i] @ np.linalg.pinv(seen[1 - i], 1e-5) @ seen[i] for i in (0, 1)])
            runs[-1].append([explained(opmlive.reconstruct(inst).get_data(empty), true), explained(limit, true)])
    rows = [
        [order or "none", *(f"{share:.2f}" for share in means)] for order, means in enumerate(np.mean(runs, axis=0))
    ]
    table(["Order of MNE's HFC", "Explained", "Limit"], rows)


def edges(folder):
    raw = real_recording(folder)
    few, rows = raw.copy().pick(raw.ch_names[::4]), []
    for zero_phase in (False, True):
        keys = {"helmet": raw.info, "bands": {"mu": (8, 13)}, "band": (2, 30), "zero_phase": zero_phase}
        keys["settings"] = {"learn": {"enabled": False}}
        whole = opmlive.currents(few, {"hand": "precentral-lh"}, **keys)
        for seconds in (0.5, 2.0):
            true = in_epochs(whole.copy().set_annotations(None), seconds, 47).get_data()
            cut = opmlive.currents(in_epochs(few, seconds, 47), {"hand": "precentral-lh"}, **keys).get_data()
            errors = np.sqrt(np.sum((cut - true) ** 2, axis=(0, 2)) / np.sum(true**2, axis=(0, 2)))
            level = cut[:, 1].mean(axis=0) / true[:, 1].mean(axis=0)
            rows.append(
                ["zero" if zero_phase else "causal", seconds, *errors, f"{level.min():.2f} to {level.max():.2f}"]
            )
    table(["Phase", "Epochs, s", "Error of the current", "Error of the envelope", "Mean envelope over the Raw's"], rows)


def growth(folder):
    """At 1 kHz, with 24 sensors."""
    lengths, rows = (30, 300), {}
    for seconds in lengths:
        path, file, _ = simulated(seconds, 1000, 1000)
        raw = mne.io.read_raw_fif(file, preload=True)
        opmlive.reconstruct(raw.copy().crop(0, 1))  # fills the cache
        for name, inst in (("`reconstruct`, Raw", raw), ("`reconstruct`, Epochs of 1 s", apart(in_epochs(raw, 1.0)))):
            start = time.process_time()
            opmlive.reconstruct(inst, band=(1, 40))
            cpu = time.process_time() - start
            tracemalloc.start()
            field = opmlive.reconstruct(inst, band=(1, 40))
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            rows.setdefault(name, []).append((cpu, f"{peak / (8 * field.info['nchan'] * raw.n_times):.2f} outputs"))
            del field
        for flags in ([], ["--offline"], ["--zero-phase"]):
            _, cpu, peak = timed([*OPMLIVE, "apply", path, file, "--out", SCRATCH / "out", "--overwrite", *flags])
            rows.setdefault(f"`{' '.join(['apply', *flags])}`", []).append((cpu, f"{peak:.0f} MB"))
    headings = [f"{what}, {seconds} s" for what in ("CPU s", "Peak memory") for seconds in lengths]
    cells = [[name, short[0], long[0], short[1], long[1], long[0] / short[0]] for name, (short, long) in rows.items()]
    table(["", *headings, "Ratio of CPU"], cells)


def main():
    parts = {part.__name__: part for part in (accuracy, projectors, edges, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared/data")
    parser.add_argument("--only", choices=list(parts))
    options = parser.parse_args()
    mne.set_log_level("error")
    logging.getLogger("opmlive").setLevel(logging.ERROR)
    machine()
    for name, part in parts.items():
        if options.only in (None, name):
            part(options.data.resolve())


if __name__ == "__main__":
    main()

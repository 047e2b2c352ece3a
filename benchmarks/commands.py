"""Whole commands against their baselines: python benchmarks/commands.py

It writes about 17 GB to the temporary folder for the long recording; --short leaves that out.
"""

import os
import shutil
import subprocess
import sys
import time

import numpy as np
import psutil
from common import EIGHT_REGIONS, OPMLIVE, SCRATCH, machine, memory, session, table, timed

from opmlive.geometry.template import builtin_helmet
from opmlive.placement import sorm
from opmlive.placement.methods import spread

# The same steps in MNE, with the matrices made beforehand.
OFFLINE_MNE = """
import sys, mne, numpy as np
mne.set_log_level("error")
folder, job = sys.argv[1], np.load(sys.argv[1] + "/job.npz")
raw = mne.io.read_raw_fif(folder + "/in_raw.fif", preload=True).pick("mag")
raw.filter(1, 40, method="iir", phase="forward")
raw.add_proj(mne.preprocessing.compute_proj_hfc(raw.info, 1)).apply_proj()
raw.save(folder + "/out/clean_raw.fif", overwrite=True)
data = raw.get_data()
for name, kind in (("field", "mag"), ("roi", "misc")):
    info = mne.create_info(job[name].shape[1], raw.info["sfreq"], kind)
    mne.io.RawArray(job[name].T @ data, info).save(f"{folder}/out/{name}_raw.fif", overwrite=True)
"""


def median_time(command, repeats=7):
    def once():
        start = time.perf_counter()
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        return time.perf_counter() - start

    return float(np.median([once() for _ in range(repeats)]))


def slots(count):
    helmet = builtin_helmet()
    return [helmet.names[i] for i in spread(helmet.positions, [], range(144), count)]


def demo_start():
    """Seconds until a client gets currents, and megabytes of the service and its dashboard together."""
    from opmlive.client import connect

    start, peak = time.perf_counter(), 0
    with psutil.Popen(
        [*OPMLIVE, "demo", "--duration", "8"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as demo:
        connect("demo", timeout=60).close()
        seconds = time.perf_counter() - start
        while demo.poll() is None:
            peak = max(peak, sum(map(memory, [demo, *demo.children()])))
            time.sleep(0.1)
    return seconds, round(peak)


def starts():
    python, imports = median_time([sys.executable, "-c", ""]), median_time([sys.executable, "-c", "import numpy, mne"])
    rows = [["`demo` to first currents, " + when, *demo_start()] for when in ("empty cache", "afterwards")]
    rows = [[what + f" ({megabytes} MB)", seconds, seconds / imports] for what, seconds, megabytes in rows]
    path = session(f'[source]\ndriver = "simulator"\n[sensors]\nslots = {slots(16)}')
    empty = session('[source]\ndriver = "simulator"\n[helmet]\naxes = 3\n[sensors]\nslots = []', "empty")
    commands = {
        "`--help`": ["--help"],
        "`advise --add 1`": ["advise", path, "--add", 1],
        "`advise --add 32 --refine`": ["advise", path, "--fresh", "--add", 32, "--refine"],
        "the same with `--method ssa` and triaxial sensors": [
            "advise",
            empty,
            "--add",
            32,
            "--refine",
            "--method",
            "ssa",
        ],
    }
    rows += [[what, seconds := median_time([*OPMLIVE, *words]), seconds / imports] for what, words in commands.items()]
    print(f"Baseline: Python importing NumPy and MNE, {imports:.3f} s; Python alone, {python:.3f} s\n")
    table(["Whole process", "s", "/ baseline"], rows)


def sorm_speed():
    """Against the paper's algorithm, with one sources x sources solve per sensor."""
    gain, roi = np.random.default_rng(0).normal(size=(144, 3000)), np.arange(500)
    times = []
    for _ in range(5):
        start = time.perf_counter()
        chosen = sorm(gain, roi, 10)
        times.append(time.perf_counter() - start)
    start, literal = time.perf_counter(), []
    for _ in range(10):
        matrix = gain[literal].T @ gain[literal]
        matrix[np.diag_indices(3000)] += 0.1 * np.vdot(gain, gain) / 3000
        powers = (np.linalg.solve(matrix, gain.T)[roi] ** 2).sum(axis=0)
        powers[literal] = 0
        literal.append(int(powers.argmax()))
    ours, theirs = float(np.median(times)), time.perf_counter() - start
    table(
        ["SORM, 10 of 144, 3,000 sources", "Literal, s", "Ratio", "Same rows"],
        [[ours, theirs, ours / theirs, chosen == literal]],
    )


def apply_speed(minutes):
    text = f'[source]\ndriver = "simulator"\n[helmet]\naxes = 3\n[sensors]\nslots = {slots(64)}\n{EIGHT_REGIONS}'
    path, recording, rows = session(text, "apply"), SCRATCH / "in_raw.fif", []
    for length in minutes:
        timed([*OPMLIVE, "simulate", path, "--seconds", 60 * length, "--out", recording, "--overwrite"])
        commands = {"opmlive": [*OPMLIVE, "apply", path, recording, "--out", SCRATCH / "out", "--overwrite"]}
        if length == minutes[0]:
            rng = np.random.default_rng(0)  # only the matrices' shapes bear on the time
            np.savez(SCRATCH / "job.npz", roi=rng.normal(size=(192, 8)), field=rng.normal(size=(192, 432)))
            commands["MNE"] = [sys.executable, "-c", OFFLINE_MNE, SCRATCH]
        runs = {name: [] for name in commands}
        for _ in range(3 if length == minutes[0] else 1):
            for name, command in commands.items():
                shutil.rmtree(SCRATCH / "out", ignore_errors=True)
                (SCRATCH / "out").mkdir()
                getattr(os, "sync", int)()  # so that nobody waits for the writes of the one before
                runs[name].append(timed(command))
        rows += [[f"{name}, {length} min", *np.median(results, axis=0)] for name, results in runs.items()]
    table(
        ["192 channels at 1 kHz", "s", "CPU, s", "MB", "Time / MNE's"],
        [[*row[:3], round(row[3]), row[1] / rows[1][1]] for row in rows],
    )


if __name__ == "__main__":
    machine()
    starts()
    sorm_speed()
    apply_speed([10] if "--short" in sys.argv else [10, 100])

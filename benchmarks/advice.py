"""What advice gains in the lab world: python benchmarks/advice.py [--tuning] [--only PART...]

Each seed is another participant, room, set of sensors and source. The advisor knows only the template head and what a
run shows. Its array is scored on the truth, as the signal-to-noise ratio of the best spatial filter, sqrt(g' C⁻¹ g),
over that of SORM's array. The advisor's constants were chosen on the seeds of --tuning, and on no others.
"""

import argparse
import sys
from dataclasses import replace
from functools import cache

import numpy as np
from common import OPMLIVE, SCRATCH, machine, session, setup_of, table, timed

from opmlive.advisor.activity import band_of, study
from opmlive.advisor.advice import Advisor
from opmlive.advisor.request import Request
from opmlive.advisor.runs import make_run
from opmlive.advisor.site import Sensor, Site, layout_of
from opmlive.core.chunk import Chunk
from opmlive.core.stream import Stream
from opmlive.files.xdf_writer import XdfWriter
from opmlive.operators.filters import design
from opmlive.placement import swaps
from opmlive.placement.goals import Detectability
from opmlive.simulation import waveforms
from opmlive.simulation.lab import EVOKED, MU, LabWorld
from opmlive.simulation.task import RIGHT_HAND, TONE, TONE_EVERY, TRIAL, patch, task_at
from opmlive.transport.description import header

TUNING, SCORING = range(64), range(1000, 1040)
SESSION = '[source]\ndriver = "simulator"\n[rois]\npre = "precentral-lh"\npost = "postcentral-lh"\n'
SFREQ, TRIALS, COUNTS = 200.0, 60, (8, 16)
EVOKED_TASK = Request(move=3, runs=("run",), event=TONE)
MU_TASK = Request(move=3, runs=("run",), event=RIGHT_HAND, band=(8.0, 13.0))
HEADINGS = ["Sensors", "Advice", "Geometric mean", "In power", "Worst", "Sources seen worse"]


@cache
def site():
    return Site(setup_of(SESSION))


@cache
def world(seed):
    return LabWorld(site().setup.geometry, seed, evoked_regions=[("pre", "post")[seed % 2]])


def sorm_array(count):
    slots = site().choose("sorm", {}, count)
    return [Sensor(f"S{number}", slot, site().problem.noise) for number, slot in enumerate(slots)]


def true_snrs_anywhere(seed, sensors):
    """Of 20 patches of this participant's cortex, drawn from anywhere in the regions."""
    head, rng = world(seed).participant, np.random.default_rng(seed)
    centres = [(mask, centre) for mask in site().regions.members for centre in rng.choice(np.flatnonzero(mask), 10)]
    moments = np.array([patch(head.positions, head.normals, mask, centre) for mask, centre in centres])
    run = world(seed).run(site().array_of(sensors), SFREQ, evoked=0.0)
    covariance, fields = run.covariances(design(site().clean.band, [], SFREQ)).measured, run.gain @ moments.T
    return np.sqrt((fields * np.linalg.solve(covariance, fields)).sum(axis=0))


def true_snr(seed, sensors, request):
    """Of the source that the request's task activates, amid everything else in its band."""
    run = world(seed).run(site().array_of(sensors), SFREQ, evoked=0.0)
    sos = design(band_of(site(), request), [], SFREQ)
    covariance, field = run.covariances(sos).measured, run.patterns[:, 1 if request.band else 0]
    if request.band:  # the rhythm is the signal, so it is no part of the noise
        rhythm = np.concatenate([waveforms.rhythm_filter(world(seed).mu_frequency, SFREQ), sos])
        remaining = np.mean(task_at(np.arange(0, 8 * TRIAL, 1 / SFREQ), 0).rhythm ** 2)
        covariance -= MU**2 * waveforms.noise_power(rhythm, SFREQ) * remaining * np.outer(field, field)
    return np.sqrt(field @ np.linalg.solve(covariance, field))


def record(seed, sensors, request, number=0, evoked=EVOKED):
    """A run with 60 trials of the request's event. Half of the cues are for the other hand."""
    seconds = 2 * TRIALS * TRIAL if request.event == RIGHT_HAND else (TRIALS + 0.25) * TONE_EVERY
    slots = site().array_of(sensors)
    run = world(seed).run(slots, SFREQ, number=number, evoked=evoked)
    block = run.next(round(seconds * SFREQ))
    chunk = Chunk(np.c_[block.measured, block.triggers], np.arange(len(block.triggers)) / SFREQ)
    return make_run("run", site().setup.sensors.bind(run.info, slots), [chunk], band_of(site(), request))


def row(count, name, ratios):
    """`ratios` has one entry, or one row, for each participant. The mean comes with its standard error."""
    logs = np.log(ratios).reshape(len(ratios), -1)
    mean, error = np.exp(logs.mean()), logs.mean(axis=1).std(ddof=1) / np.sqrt(len(logs))
    worst, worse = f"{np.exp(logs.min()):.2f}", f"{np.mean(logs < 0):.0%}"
    return [count, name, f"{mean:.3f} ± {mean * error:.3f}", f"{mean**2:.2f}", worst, worse]


def without_a_run(seeds):
    print("Without a run\n")
    questions = {
        "`--fresh --refine`": Request(fresh=True, refine=True),
        "`--move 3`": Request(move=3),
        "`--fresh --no-hfc`, SORM as published": Request(fresh=True, hfc=False),
        "`--fresh --refine --goal net`": Request(fresh=True, refine=True, goal="net"),
        "`--move 3 --goal net`": Request(move=3, goal="net"),
    }
    rows = []
    for count in COUNTS:
        start = sorm_array(count)
        before = np.array([true_snrs_anywhere(seed, start) for seed in seeds])
        for name, request in questions.items():
            advised = Advisor(site(), start, request).arrange()
            rows.append(row(count, name, [true_snrs_anywhere(seed, advised) for seed in seeds] / before))
    table(HEADINGS, rows)


def knowing_the_source(seed, sensors, request, aim):
    """Three moves for the source's true field, amid the noise that the advisor assumes, with or without an `aim`."""
    source = world(seed).brain.mu[0] if request.band else world(seed).brain.evoked[0]
    problem, brain, room = (aim.problem, aim.brain, aim.room) if aim else (site().problem, site().resting_brain, 0.0)
    goal = Detectability(problem, brain, source.pattern[None], np.ones(1), room)
    layout = layout_of(aim.as_measured(sensors) if aim else sensors)
    moves = dict(swaps.best_moves(goal, layout, list(layout), site().allowed, 3))
    return [replace(sensor, slot=moves.get(sensor.slot, sensor.slot)) for sensor in sensors]


def after_a_run(seeds, request):
    print(f"Three moves after {TRIALS} trials of {'a mu-rhythm task' if request.band else 'an evoked response'}\n")
    rows = []
    for count in COUNTS:
        start, promised, located = sorm_array(count), [], []
        ratios = {"one run": [], "one run, the source known": [], "two runs, three moves after each": []}
        for seed in seeds:
            first = record(seed, start, request)
            finding = study(site(), [first], request)
            advisor = Advisor(site(), start, request, finding)
            advice = advisor.advise()
            before = true_snr(seed, start, request)
            arrays = [advisor.sensors, knowing_the_source(seed, start, request, finding.aim)]
            if not request.band:  # the rhythm's runs take eight times as long to simulate
                both = study(site(), [first, record(seed, advisor.sensors, request, number=1)], request)
                arrays.append(Advisor(site(), advisor.sensors, request, both).arrange())
            for found, array in zip(ratios.values(), arrays, strict=False):
                found.append(true_snr(seed, array, request) / before)
            promised.append(advice["benefit"]["snr"])
            source = world(seed).brain.mu[0] if request.band else world(seed).brain.evoked[0]
            for stated in advice["activity"]["sources"][:1]:
                located.append(
                    [np.linalg.norm(site().head.positions[source.dipole] - stated["position"]), stated["spread"]]
                )
        rows += [row(count, name, found) for name, found in ratios.items() if found]
        errors, spreads = np.transpose(located)
        print(
            f"{count} sensors: located in {len(located)} of {len(seeds)}, "
            f"{np.median(errors) * 1e3:.0f} mm off (median), within the stated spread in {sum(errors <= spreads)}; "
            f"promised {np.exp(np.log(promised).mean()):.2f}\n"
        )
    table(HEADINGS, rows)


def without_a_response(seeds):
    print("Runs without a response that are taken to show one\n")
    # Nothing in the lab world changes the power at 15 to 29 Hz with the tone, once that evokes nothing.
    tasks = {"evoked": EVOKED_TASK, "15 to 29 Hz": replace(EVOKED_TASK, band=(15.0, 29.0), window=(0.0, 0.35))}
    rows = []
    for count in COUNTS:
        for name, request in tasks.items():
            runs = (record(seed, sorm_array(count), request, evoked=0.0) for seed in seeds)
            confident = sum(study(site(), [run], request).aim is not None for run in runs)
            rows.append([count, name, f"{confident} of {len(seeds)}"])
    table(["Sensors", "Sought", "Confident advice"], rows)


def write_run(path, seed, slots):
    """Five minutes at 1 kHz, as XDF in chunks of 0.1 s."""
    run, writer = world(seed).run(slots, 1000.0), XdfWriter(path)
    stream = writer.add_stream(header("speed-raw", Stream(run.info)))
    for start in range(0, 300_000, 10_000):
        block = run.next(10_000)
        samples, times = np.c_[block.measured, block.triggers], (start + np.arange(10_000)) / 1000
        for part in np.split(np.arange(10_000), 100):
            writer.write_samples(stream, samples[part], times[part])
    writer.close()


def speed(seeds):
    print("Advice from five minutes of 32 sensors at 1 kHz, as a whole process\n")
    slots = [site().slots[sensor.slot] for sensor in sorm_array(32)]
    source = f'driver = "simulator"\nworld = "lab"\nseed = {seeds[0]}\nevoked_regions = ["pre"]'
    path = session(SESSION.replace('driver = "simulator"', source) + f"[sensors]\nslots = {slots}\n", "speed")
    write_run(SCRATCH / "run.xdf", seeds[0], slots)
    baseline = np.median([timed([sys.executable, "-c", "import numpy, mne"])[0] for _ in range(5)])
    rows = []
    for options in (["--event", TONE], ["--event", RIGHT_HAND, "--band", 8, 13], []):
        command = [*OPMLIVE, "advise", path, "--from", SCRATCH / "run.xdf", *options]
        seconds, cpu, memory = np.median([timed(command) for _ in range(5)], axis=0).tolist()
        rows.append([" ".join(map(str, options)) or "all three codes", seconds, cpu, seconds / baseline, round(memory)])
    table(["Options", "s", "CPU, s", f"/ importing NumPy and MNE, {baseline:.2f} s", "MB"], rows)


PARTS = {
    "prior": without_a_run,
    "evoked": lambda seeds: after_a_run(seeds, EVOKED_TASK),
    "mu": lambda seeds: after_a_run(seeds[:24], MU_TASK),  # its runs are long
    "null": without_a_response,
    "speed": speed,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="use the seeds on which the constants were chosen")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    machine()
    for part in arguments.only:
        PARTS[part](TUNING if arguments.tuning else SCORING)

"""Sliding sensors and head coils in the lab world: what true places gain, and how well the head is found and followed.

python benchmarks/head_position.py [places] [coils] [slip] [dipole] [--heads N] [--first-seed 1000] [--helmet FILE]
"""

import argparse
import io
import time
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from functools import partial

import mne
import numpy as np
from common import SCRATCH, machine, setup_of, table
from scipy import signal

from opmlive.chain.chain import Chain
from opmlive.cli import opmlive
from opmlive.core.arrays import transform, unit
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.files.fif_writer import FifWriter
from opmlive.files.mne_info import to_mne_info
from opmlive.geometry.coil_search import CoilSearch
from opmlive.geometry.template import builtin_helmet
from opmlive.operators.filters import design
from opmlive.placement.methods import spread
from opmlive.session.setup import Setup
from opmlive.simulation.lab import LabWorld
from opmlive.simulation.seated_run import SeatedRun

ROOM = 0.012  # m by which the helmet is wider than the built-in one, so that sensors slide by about that much
TOGETHER, IN_TURN, SLOW = [73.0, 79.0, 83.0, 89.0], [33.0], [8.0, 11.0, 14.0, 17.0]  # Hz
IN_BAND = [23.0, 29.0, 33.0, 37.0]
SLIP_AT, SLIP = 45.0, 0.01  # s, m


def write_helmet(helmet, name):
    rows = np.c_[helmet.positions, helmet.orientations].tolist()
    lines = ["\t".join([channel, *map(repr, row)]) for channel, row in zip(helmet.names, rows, strict=True)]
    (SCRATCH / name).write_text("\n".join(["name\tPx\tPy\tPz\tOx\tOy\tOz", *lines]))
    return SCRATCH / name


def session_with(helmet, more=""):
    return setup_of(f'[source]\ndriver = "simulator"\n[helmet]\nfile = "{helmet.as_posix()}"\n{more}').session


def seated(world, sensors, rate, frequencies=(), slip=None, **how):
    """`sensors` are slots, or how many to spread evenly."""
    helmet = world.geometry.helmet
    if isinstance(sensors, int):
        sensors = [list(helmet.rows)[i] for i in spread(helmet.slot_positions, [], range(len(helmet.rows)), sensors)]
    return SeatedRun(world, partial(LabWorld.run, slots=sensors, sfreq=rate, **how), frequencies, slip)


def samples_of(block):
    return np.c_[block.measured, block.triggers]


def through_chain(session, source, block, wanted=("roi",)):
    """The outputs, and the events, each with the second at which it came."""
    setup, events, outputs, start = Setup(session, source), [], {name: [] for name in wanted}, 0
    array, rate = setup.sensors.bind(source), source.sfreq
    chain = Chain(array, setup.priors, setup.tables, lambda kind, *_, **__: events.append((kind, (start + 25) / rate)))
    whole = Chunk(samples_of(block), np.arange(len(block.measured)) / rate)
    for start in range(0, len(whole), 25):
        for name, chunk in chain.process(whole.part(start, start + 25), outputs.__contains__):
            outputs[name].append(chunk.data[:, :-1])
    return {name: np.concatenate(parts) for name, parts in outputs.items()}, events


def in_band(values, rate):
    return signal.sosfilt(design([1, 40], [], rate), values, axis=0)


def regions_of(world):
    """The two precentral gyri, and a ball of 10 mm around the mu source in each."""
    head, lines = world.geometry.head, ["[rois]", 'left = ["precentral-lh"]', 'right = ["precentral-rh"]']
    for number, source in enumerate(world.brain.mu):
        centre = transform(head.head_to_mri, head.positions[source.dipole]).tolist()
        lines.append(f'patch_{number} = {{ centre = {centre}, radius = 0.01, frame = "mri" }}')
    return "\n".join([*lines, ""])


def correlations(currents, block, rate, span):
    """Of the gyri's currents with the true ones, and of the patches' with the mu sources."""
    truth = in_band(np.c_[block.truth[:, -2:], block.sources[:, -2:]], rate)
    each = [abs(np.corrcoef(a, b)[0, 1]) for a, b in zip(currents[span].T, truth[span].T, strict=True)]
    return [np.mean(each[:2]), np.mean(each[2:])]


def mean_and_error(values):
    return f"{np.mean(values):+.3f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}"


def places(helmet_file, worlds):
    rate, scored, rows, depths = 200.0, slice(30 * 200, None), {}, []
    for world in worlds:
        session = session_with(helmet_file, regions_of(world))
        exact = session_with(write_helmet(world.participant.helmet, "true.tsv"), regions_of(world))
        depths += np.linalg.norm(world.participant.helmet.positions - world.geometry.helmet.positions, axis=1).tolist()
        for sensors in (16, 48):
            run = seated(world, sensors, rate)
            block, bare = run.next(round(90 * rate)), replace(run.info, helmet=None)
            empty = np.setdiff1d(np.arange(len(run.true_helmet)), run.rows)
            truth = in_band(block.truth[:, empty], rate)[scored]
            routes = {"True helmet": (exact, bare), "Positions given": (session, run.info), "Slots": (session, bare)}
            results = {name: through_chain(*route, block, ("roi", "field"))[0] for name, route in routes.items()}
            right = results["True helmet"]["roi"][scored, :2]
            for name, outputs in results.items():
                explained = 1 - np.sum((outputs["field"][scored, empty] - truth) ** 2) / np.sum(truth**2)
                differing = np.linalg.norm(outputs["roi"][scored, :2] - right) / np.linalg.norm(right)
                row = [explained, *correlations(outputs["roi"], block, rate, scored), differing]
                rows.setdefault((sensors, name), []).append(row)
    low, high = np.quantile(depths, [0.1, 0.9]) * 1e3
    print(f"Sensors slide by {low:.0f} to {high:.0f} mm (10th to 90th percentile). {len(worlds)} heads.\n")
    cells = []
    for (sensors, name), found in rows.items():
        *changes, differing = np.transpose(found) - np.transpose(rows[sensors, "True helmet"])
        if name == "True helmet":
            cells.append([sensors, name, *(f"{x:.3f}" for x in np.mean(found, axis=0)[:3]), ""])
        else:
            cells.append([sensors, name, *map(mean_and_error, changes), f"{differing.mean():.2f}"])
    table(["Sensors", "Lead field from", "Field explained", "Gyrus", "Patch", "Currents differ by"], cells)


def with_loose_coil(run, world, distance):
    """The first, second and so on coil of each head hangs `distance` m lower than where it was digitised."""
    places, coil = run.coils.places.copy(), world.seed % 4
    outward = unit(places[coil] - world.participant.centre) * [1, 1, 0]
    places[coil] += distance * unit(np.array([0, 0, -1.0]) + 0.3 * outward)
    run.coils = replace(run.coils, places=places)
    run.coil_fields = [run.fields_of_coils(world.participant)]


def coils(helmet_file, worlds):
    helmet = session_with(helmet_file)
    cases = {
        "Together, 73 to 89 Hz, 1 s": (TOGETHER, 1.0, None, 0),
        "... 5 s": (TOGETHER, 5.0, None, 0),
        "... and a person who fidgets": (TOGETHER, 5.0, "fidgets", 0),
        "In turn, 33 Hz, 12 s": (IN_TURN, 12.0, None, 0),
        "Together, 8 to 17 Hz, 5 s": (SLOW, 5.0, None, 0),
        "One coil 80 mm off": (TOGETHER, 5.0, None, 0.08),
        "One coil 30 mm off": (TOGETHER, 5.0, None, 0.03),
    }
    rows, unaided = {}, []
    for world in worlds:
        centre = transform(np.linalg.inv(world.participant.to_head), world.participant.positions.mean(axis=0))
        for sensors in (16, 8):
            array = None
            for name, (frequencies, seconds, person, loose) in cases.items():
                run = seated(world, sensors, 1000.0, frequencies, person=person)
                if loose:
                    with_loose_coil(run, world, loose)
                array = array or Setup(helmet, run.info).sensors.bind(run.info)
                samples, began = samples_of(run.next(round(seconds * 1000))), time.process_time()
                try:
                    found = CoilSearch.of(array, frequencies).locate(samples)
                    error = np.linalg.norm(
                        transform(found.to_head, centre) - transform(run.true_helmet.to_head, centre)
                    )
                    row = [error, found.fit.uncertainty, bool(found.unused)]
                except OpmliveError:
                    row = [np.inf, np.nan, False]
                rows.setdefault((sensors, name), []).append([*row, time.process_time() - began])
            unaided.append(
                np.linalg.norm(
                    transform(array.source.helmet.to_head, centre) - transform(run.true_helmet.to_head, centre)
                )
            )
    print(f"The brain's centre, in mm, over {len(worlds)} heads. A refusal counts as an infinite error.")
    print(f"From the depths alone, the median error is {1e3 * np.median(unaided[::2]):.1f} with 16 sensors.\n")
    cells = []
    for (sensors, name), found in sorted(rows.items(), key=lambda item: -item[0][0]):
        error, stated, left_out, seconds = np.transpose(found)
        placed = np.isfinite(error)
        shares = [f"{np.mean(x):.0%}" for x in ((error < stated)[placed], ~placed, left_out)]
        sizes = [f"{1e3 * x:.1f}" for x in (np.median(error), np.nanmedian(stated))]
        cells.append([sensors, name, *sizes, *shares, f"{np.median(seconds):.1f} ({seconds.max():.1f})"])
    headings = ["Sensors", "Coils", "Median error", "Stated", "Covered", "Refused", "A coil left out", "CPU s (most)"]
    table(headings, cells)


def slip(helmet_file, worlds, person):
    rate, rows, warnings = 250.0, {}, {}
    scored = slice(round((SLIP_AT + 15) * rate), None)
    for world in worlds:
        for sensors, frequencies in ((16, TOGETHER), (48, TOGETHER), (16, IN_BAND)):
            keys = f"{regions_of(world)}[coils]\nfrequencies = {frequencies}\ncontinuous = true\n"
            followed, fixed = session_with(helmet_file, keys), session_with(helmet_file, keys + "distance = 0.1")
            still, moving = (
                seated(world, sensors, rate, frequencies, x, person=person) for x in (None, (SLIP_AT, SLIP))
            )
            without, block = (run.next(round((SLIP_AT + 35) * rate)) for run in (still, moving))
            scores, moved = [], []
            for session, samples in ((followed, without), (followed, block), (fixed, block)):
                outputs, events = through_chain(session, still.info, samples)
                scores.append(correlations(outputs["roi"], samples, rate, scored))
                moved.append([second - SLIP_AT for kind, second in events if kind == "head_moved"])
            case = sensors, f"{frequencies[0]:.0f} to {frequencies[-1]:.0f}"
            rows.setdefault(case, []).append(scores)
            false = len(moved[0]) + sum(second < 0 for second in moved[1])
            warnings.setdefault(case, []).append([min((x for x in moved[1] if x > 0), default=np.inf), false])
    print(
        f"A slip of {SLIP * 1e3:.0f} mm, in {len(worlds)} heads: 15 to 35 s after it, against the same without one.\n"
    )
    cells = []
    for case, found in rows.items():
        (warned, false), (still, *others) = np.transpose(warnings[case]), np.transpose(found, (1, 2, 0))
        for region, name in enumerate(("Gyrus", "Patch")):
            told = [f"{np.median(warned):.1f} ({warned.max():.1f})", int(false.sum())] if not region else ["", ""]
            changes = (mean_and_error(other[region] - still[region]) for other in others)
            cells.append([*(["", ""] if region else case), *told, name, f"{still[region].mean():.3f}", *changes])
    headings = ["Sensors", "Coils, Hz", "Warning, s (most)", "False", "Current", "No slip", "Followed", "Not followed"]
    table(headings, cells)


def fitted_dipole(raw, to_head, start, stop):
    """What an MNE user does: filter, HFC, average, and fit one dipole at the peak in a sphere."""
    raw = raw.copy().crop(start, stop)
    raw.info["dev_head_t"] = mne.Transform("meg", "head", to_head)
    raw.add_proj(mne.preprocessing.compute_proj_hfc(raw.info, order=1))
    events = mne.find_events(raw, shortest_event=1)
    epochs = mne.Epochs(raw, events, 1, -0.3, 0.3, baseline=None, picks="mag", preload=True)
    sphere = mne.make_sphere_model(head_radius=None, info=raw.info, r0="auto")
    noise = mne.compute_covariance(epochs, tmax=0.0, method="shrunk", rank="info")
    return mne.fit_dipole(epochs.average().crop(0.1, 0.1), noise, sphere, rank="info")[0].pos[0]


def dipole(helmet_file, worlds):
    rate, half, rows = 250.0, 150.0, {}
    session = SCRATCH / "export.toml"
    session.write_text(session_with(helmet_file, f"[coils]\nfrequencies = {TOGETHER}\ncontinuous = true\n").text)
    for world in worlds:
        world = LabWorld(world.geometry, world.seed, evoked_regions=["transversetemporal-lh"], sliding=True)
        moments = world.brain.evoked[0].moments
        helmet, there = world.participant.helmet, world.brain.evoked[0].position
        nearest = np.argsort(np.linalg.norm(transform(helmet.to_head, helmet.slot_positions) - there, axis=1))[:24]
        arrays = {"16": 16, "32": 32, "64": 64, "24, around the source": [list(helmet.rows)[i] for i in nearest]}
        for name, sensors in arrays.items():
            run = seated(world, sensors, rate, TOGETHER, (half, SLIP))
            with FifWriter(SCRATCH / "run_raw.fif", to_mne_info(run.info)) as writer:
                writer.write(samples_of(run.next(round(2 * half * rate))))
            out = SCRATCH / "export_raw.fif"
            command = ["export", SCRATCH / "run_raw.fif", "--geometry", session, "--out", out, "--overwrite"]
            with redirect_stdout(None), redirect_stderr(io.StringIO()):
                opmlive.main(list(map(str, command)), standalone_mode=False)
            raw = mne.io.read_raw_fif(out, preload=True).filter(2, 40)
            shifts, turns, times = mne.chpi.head_pos_to_trans_rot_t(mne.chpi.read_head_pos(out.with_suffix(".pos")))
            later, row = np.eye(4), np.searchsorted(times, 1.5 * half)
            later[:3, :3], later[:3, 3] = turns[row], shifts[row]
            source = transform(run.coils.to_digitised, moments @ world.participant.positions / moments.sum())
            first = raw.info["dev_head_t"]["trans"]
            found = [fitted_dipole(raw, first, 0, half), fitted_dipole(raw, later, half + 3, None)]
            found += [fitted_dipole(raw, run.true_helmet.to_head, 0, half), fitted_dipole(raw, first, half + 3, None)]
            for channel, position in zip(raw.info["chs"], world.geometry.helmet.positions[run.rows], strict=False):
                channel["loc"][:3] = position
            found.append(fitted_dipole(raw, world.geometry.head.to_head, 0, half))
            rows.setdefault(name, []).append(1e3 * np.linalg.norm(np.array(found) - source, axis=1))
    print(f"MNE's dipole from the source, in mm: the median and the most, over {len(worlds)} heads. 200 trials each.\n")
    headings = [
        "As exported",
        "After the slip, by the .pos",
        "By the true pose",
        "After it, by dev_head_t",
        "Slots, no coils",
    ]
    table(
        ["Sensors", *headings],
        [[n, *(f"{np.median(x):.1f} ({max(x):.1f})" for x in np.transpose(found))] for n, found in rows.items()],
    )


def main():
    parts = {"places": 8, "coils": 30, "slip": 8, "dipole": 3}  # and how many heads each takes
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--heads", type=int)
    parser.add_argument("--first-seed", type=int, default=1000, help="seeds below 100 were used for tuning")
    parser.add_argument("--helmet", type=type(SCRATCH), help="a helmet file, in place of the widened built-in one")
    parser.add_argument("--participant", help="one of the simulator's, for the slip")
    options = parser.parse_args()
    mne.set_log_level("error")
    machine()
    builtin = builtin_helmet()
    wide = replace(builtin, positions=builtin.positions + ROOM * builtin.orientations)
    file = options.helmet.resolve() if options.helmet else write_helmet(wide, "helmet.tsv")
    geometry = Setup(session_with(file)).geometry
    for part in options.parts or parts:
        seeds = range(options.first_seed, options.first_seed + (options.heads or parts[part]))
        worlds = [LabWorld(geometry, seed, sliding=True) for seed in seeds]
        if part == "slip":
            slip(file, worlds, options.participant)
        else:
            {"places": places, "coils": coils, "dipole": dipole}[part](file, worlds)


if __name__ == "__main__":
    main()

"""The advisor beside its papers: python benchmarks/papers.py

Each part reproduces a paper's own set-up, and so does not use the lab world; advice.py does. Arrays are chosen from
the lead field or from training data, and scored on simulated sources and noise that played no part in the choice.
"""

import json
import subprocess
import time
from dataclasses import replace

import mne
import numpy as np
from common import OPMLIVE, SCRATCH, machine, setup_of, table

from opmlive.advisor.evaluation import Evaluation
from opmlive.advisor.request import Request
from opmlive.advisor.site import Site
from opmlive.core.arrays import transform, unit
from opmlive.geometry.fit import Surface, fit_head
from opmlive.geometry.geometry import Geometry
from opmlive.geometry.info import helmet_from_info
from opmlive.geometry.regions import Vertices
from opmlive.geometry.template import builtin_helmet, template
from opmlive.operators.field import qr_transform, ssa_transform
from opmlive.operators.hfc import make_hfc
from opmlive.operators.inverse import lcmv, minimum_norm
from opmlive.placement import methods, qr
from opmlive.placement.dipoles import Coils, fit_dipoles, sensitivities, uncertainties
from opmlive.placement.merit import map_errors
from opmlive.session.setup import Setup

TASKS = {"motor": "precentral", "auditory": "transversetemporal"}
PAPER_SNR = {"motor": -8.4, "auditory": -14.08}  # dB over the whole helmet, in Takeda's simple simulation
CENTRE = np.array([0.0, 0.008, 0.05])


def site_of(label, hfc_order, more=""):
    rois = f'[rois]\nleft = "{label}-lh"\nright = "{label}-rh"\n'
    return Site(setup_of(f'[source]\ndriver = "simulator"\n[clean]\nhfc_order = {hfc_order}\n{rois}{more}'))


def correlations(a, b):
    return np.array([np.corrcoef(x, y)[0, 1] for x, y in zip(a, b, strict=True)])


def patches(site, rng):
    """One random vertex in each region, and unit currents smoothed over 6 mm around it."""
    positions, normals = site.head.positions, site.head.normals
    centres = [rng.choice(np.flatnonzero(members)) for members in site.regions.members]
    distances = np.linalg.norm(positions - positions[centres, None], axis=2)
    same_wall = normals[centres] @ normals.T > 0  # along the cortex, not across to a fold's other wall
    moments = same_wall * np.exp(-(distances**2) / (2 * 0.006**2))
    return centres, moments / moments.sum(axis=1, keepdims=True)


def sorm_against_baselines():
    """Takeda's simple simulation: two patches, white noise of 200 fT, 100 trials, the estimate at the vertex."""
    print("1. Correlation at the source, mean of 200 source pairs, no HFC\n")
    rows = []
    sites = {task: site_of(label, 0) for task, label in TASKS.items()}
    # The paper's motor region is area 4, which lies in the precentral gyrus's rear wall.
    setup = sites["motor"].setup
    rear = {
        side: setup.geometry.labels[f"precentral-{side}"] & (setup.geometry.head.normals[:, 1] < 0)
        for side in ("lh", "rh")
    }
    rois = {side: [Vertices(side, setup.geometry.head.vertices[mask])] for side, mask in rear.items()}
    setup = Setup(setup.session, geometry=Geometry(setup.geometry.helmet, setup.geometry.head, rois))
    for task, site in {"motor, rear wall": Site(setup), **sites}.items():
        rng = np.random.default_rng(1)
        gain, orders = site.priors.gain, {m: site.choose(m, {}, 15) for m in ("sorm", "uniform", "norm")}
        scores = np.zeros((2, 3, 11))
        for _ in range(200):
            centres, moments = patches(site, rng)
            waves = np.sin(2 * np.pi * np.outer([3, 5], np.arange(200) / 200))
            signal = gain @ moments.T @ waves
            signal *= 2e-13 * 10 ** (PAPER_SNR[task.split(",")[0]] / 20) / signal.std()
            trials = signal[:, None] + 2e-13 * rng.normal(size=(144, 100, 200))
            covariance, average = np.cov(trials.reshape(144, -1)), trials.mean(axis=1)
            for m, order in enumerate(orders.values()):
                for n, count in enumerate(range(5, 16)):
                    chosen, none = order[:count], make_hfc(np.zeros((count, 0)), 0)
                    gram, patterns = site.problem.gram[np.ix_(chosen, chosen)], gain[np.ix_(chosen, centres)].T
                    regularised = gram + 0.1 * np.trace(gram) / gain.shape[1] * np.eye(count)
                    filters = (
                        minimum_norm(patterns, regularised, none),
                        lcmv(patterns, covariance[np.ix_(chosen, chosen)], none),
                    )
                    scores[:, m, n] += [correlations(f @ average[chosen], waves).mean() / 200 for f in filters]
        for name, by_method in zip(("minimum norm", "LCMV"), scores, strict=True):
            won = by_method[0] > by_method[1:].max(axis=0)
            rows.append(
                [
                    task,
                    name,
                    *(" / ".join(f"{x:.3f}" for x in by_method[:, n]) for n in (0, 5, 10)),
                    " / ".join(f"{x:.3f}" for x in by_method.mean(axis=1)),
                    f"{won.sum()} of 11",
                ]
            )
    table(["Task", "Estimate", "5: SORM / uniform / norm", "10", "15", "Mean of 5 to 15", "SORM best"], rows)


def ssa_on_left_out_subjects():
    """16 subjects, each with its own auditory patches, latencies, head position and residual noise."""
    print("2. SSA, protocol III, 18 of 80 dual-axis slots, each subject left out in turn\n")
    full, rng = builtin_helmet(), np.random.default_rng(3)
    kept = sorted(methods.spread(full.positions, [], range(144), 80))
    helmet, time_ms = full.take(kept).with_axes("zy"), np.arange(42, 241, 2)
    site = site_of(
        "transversetemporal",
        0,
        f"[helmet]\naxes = 2\n[sensors]\nblocked = {[s for s in full.names if s not in helmet.rows]}",
    )
    head, subjects = site.head, []
    belt = [
        site.setup.geometry.labels[f"transversetemporal-{h}"] | site.setup.geometry.labels[f"superiortemporal-{h}"]
        for h in ("lh", "rh")
    ]
    for _ in range(16):
        coils = Coils.of(helmet.positions - CENTRE + rng.normal(0, 0.003, 3), helmet.orientations, helmet.coils)

        def field(dipoles, coils=coils):
            return np.einsum("dck,dk->cd", coils.gain(head.positions[dipoles] - CENTRE), head.normals[dipoles])

        maps, starts = np.zeros((160, 100)), []
        for side, core in zip(belt, site.regions.members, strict=True):
            near = side & (np.linalg.norm(head.positions - head.positions[core].mean(axis=0), axis=1) < 0.015)
            facing = np.flatnonzero(near & (head.normals[:, 2] > 0.5))  # the supratemporal plane
            for latency, width, size in ((55, 10, 10e-9), (100, 20, -30e-9), (190, 30, 15e-9)):
                dipoles = rng.choice(facing, 3, replace=False)
                wave = np.exp(-(((time_ms - rng.normal(latency, 6)) / width) ** 2) / 2) * size * rng.uniform(0.6, 1.4)
                maps += np.outer(field(dipoles).mean(axis=1), wave)
            starts.append(head.positions[facing].mean(axis=0) - CENTRE)
        residue = field(rng.choice(len(head.positions), 300)) @ rng.normal(size=(300, 100)) * 1e-7 / np.sqrt(300 * 500)
        subjects.append((maps + residue + rng.normal(size=(160, 100)) * 1e-13 / np.sqrt(500), coils, np.array(starts)))

    rows_of = np.c_[np.arange(160).reshape(80, 2), np.full(80, -1)]
    whole, peak, errors = [], [], []
    for index, (maps, coils, starts) in enumerate(subjects):
        covariance = np.cov(np.hstack([other[0] for i, other in enumerate(subjects) if i != index]))
        problem = replace(site.problem, rows=rows_of, covariance=covariance, interference=np.zeros((160, 0)))
        problem = replace(problem, noise=np.array([1e-30, 1e-30, np.inf]))  # the training maps hold their own
        rows = rows_of[methods.ssa(problem, {}, range(80), 18), :2].ravel()
        estimate = ssa_transform(covariance, np.zeros(36), rows, make_hfc(np.zeros((36, 0)), 0)) @ maps[rows]
        unseen, at = np.setdiff1d(np.arange(160), rows), int(np.linalg.norm(maps[:, 15:45], axis=0).argmax()) + 15
        whole.append(map_errors(maps[unseen], estimate[unseen])[2])
        peak.append(map_errors(maps[unseen, at - 6 : at + 7], estimate[unseen, at - 6 : at + 7])[2])
        fits = [fit_dipoles(coils, values[:, at], starts) for values in (maps, estimate)]
        errors.append(np.linalg.norm(fits[0] - fits[1], axis=1).mean() * 1e3)
    table(
        ["CC, 42-240 ms", "CC, M100 ± 12 ms", "Two-dipole error, mm"],
        [[np.mean(whole), np.mean(peak), np.mean(errors)]],
    )


def qr_from_two_sensors():
    """A phantom's dipoles at 2000 nAm give the basis; the same at 200 nAm are measured by 2 sensors."""
    print("3. QR, 2 modes, 2 sensors, mean of 8 dipoles at each distance from the centre\n")
    helmet, rng, rows = builtin_helmet(), np.random.default_rng(4), []
    coils = Coils.of(helmet.positions - CENTRE, helmet.orientations, helmet.coils)
    wave = np.sin(2 * np.pi * np.arange(100) / 50)
    for radius in (0.064, 0.054, 0.044, 0.034):
        results = []
        for _ in range(8):
            position = radius * unit(rng.normal(size=3) * [1, 1, 0.5] + [0, 0, 1.2])[None]
            pattern = coils.gain(position)[0] @ unit(np.cross(position[0], rng.normal(size=3)))
            strong, weak = (np.outer(pattern, wave) * q + 1e-13 * rng.normal(size=(144, 100)) for q in (2e-6, 2e-7))
            chosen = np.array(qr(strong, 2))
            estimate = (
                qr_transform(strong @ strong.T, np.zeros(2), chosen, make_hfc(np.zeros((2, 0)), 0), 2) @ weak[chosen]
            )
            misses = [
                np.linalg.norm(fit_dipoles(coils, x[:, 12], position + 0.004) - position) * 1e3
                for x in (estimate, weak)
            ]
            truth = np.outer(pattern, wave) * 2e-7
            results.append([100 * np.linalg.norm(estimate - truth) / np.linalg.norm(truth), *misses])
        rows.append([round(radius * 1e3), *np.mean(results, axis=0)])
    table(["Distance, mm", "Field error, %", "Position error, mm", "With all 144, mm"], rows)


def stacked_sensors():
    """Tsilimparis's thought experiment: several sensors with noise of their own at each of 16 places."""
    print("4. Stacked sensors: the scatter of 300 dipole fits, and its ratio to what `evaluate` predicts\n")
    helmet, rng, rows = builtin_helmet(), np.random.default_rng(5), []
    places = methods.spread(helmet.positions, [], range(144), 16)
    dipole, direction, moment, noise = np.array([[0.03, 0.01, 0.055]]), np.array([[0.0, 1.0, 0.0]]), 2e-8, 1e-14
    for stack in (1, 2, 4, 8):
        stacked = helmet.take(np.tile(places, stack))
        coils = Coils.of(stacked.positions - CENTRE, stacked.orientations, stacked.coils)
        derivatives = sensitivities(coils, dipole, direction)
        field = derivatives[0, :, 0]
        maps = moment * field + noise * rng.normal(size=(300, len(field)))
        positions = np.array([fit_dipoles(coils, values, dipole + 0.003)[0] for values in maps])
        of_moment, of_position = np.std(maps @ field / (field @ field)), np.sqrt(positions.var(axis=0).mean())
        predicted = np.ravel(uncertainties(derivatives / noise, moment))
        rows.append([len(field), of_moment * 1e9, of_position * 1e3, *([of_moment, of_position] / predicted)])
    table(["Sensors", "Moment, nAm", "Position, mm", "Moment / predicted", "Position / predicted"], rows)
    logs = np.log(rows)
    exponents = np.polyfit(logs[:, 0], logs[:, 1:3], 1)[0]
    print("The moment's scatter falls as N^{:.2f}, the position's as N^{:.2f}\n".format(*exponents))


def sensor_count():
    print("5. Dipoles in the right postcentral gyrus; OPMs 3 times as noisy as a CTF 275 system\n")
    site = Site(setup_of('[source]\ndriver = "simulator"\n[clean]\nhfc_order = 0\n[rois]\ns1 = "postcentral-rh"'))
    evaluation = Evaluation(site)
    squids, scalp = helmet_from_info(mne.channels.read_meg_canonical_info("ctf275")), Surface(template()["scalp"])
    squids = replace(squids, to_head=fit_head(squids.positions, np.eye(3), scalp, 0.022, scalable=False)[0])
    gaps = scalp.gaps(transform(squids.to_head, squids.positions)) * 1e3
    print(f"{len(squids)} CTF gradiometers, {gaps.min():.0f} to {gaps.max():.0f} mm from the scalp\n")
    reference, rows = evaluation.reference(squids, 5.0), []
    for standoff in (0.0065, 0.0):
        positions = evaluation.coils.positions - (0.0065 - standoff) * evaluation.coils.orientations
        moved = Evaluation(site)
        moved.coils = replace(evaluation.coils, positions=positions)
        for method in ("uniform", "sorm"):
            curve, counts = moved.curve(Request(method=method), [], reference), []
            for name in ("moment_uncertainty", "position_uncertainty"):
                extrapolated = 144 * (curve["points"][-1][name] / reference[name]) ** 2
                counts.append(curve["needed"][name] or f"about {extrapolated:.0f}, extrapolated")
            rows.append([f"{standoff * 1e3:g}", method, *counts])
    table(["Scalp to OPM, mm", "Placement", "OPMs to match moment", "OPMs to match position"], rows)


def free_design():
    start = time.perf_counter()
    output = subprocess.check_output([*OPMLIVE, "design", "--sensors", "240", "--out", SCRATCH / "d.tsv", "--json"])
    print(f"6. 240 free sensors: noise amplification {json.loads(output)['noise_amplification']:.3f}", end="")
    print(f" in {time.perf_counter() - start:.0f} s\n")


if __name__ == "__main__":
    machine()
    for part in (
        sorm_against_baselines,
        ssa_on_left_out_subjects,
        qr_from_two_sensors,
        stacked_sensors,
        sensor_count,
        free_design,
    ):
        part()

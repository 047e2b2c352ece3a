"""How well landmarks place the head in the lab world, and what that gains for the currents.

python benchmarks/coregistration.py [--heads 50] [--runs 6] [--first-seed 100]
"""

import argparse

import numpy as np
from common import SCRATCH, setup_of, table
from scipy import signal

from opmlive.chain.chain import Chain
from opmlive.core.arrays import thinned, transform
from opmlive.core.chunk import Chunk
from opmlive.files.landmarks import with_landmarks
from opmlive.geometry.coregistration import fit_template
from opmlive.geometry.geometry import DEFAULT_REGIONS, Geometry
from opmlive.geometry.head import Anatomy
from opmlive.geometry.regions import Vertices
from opmlive.geometry.template import template
from opmlive.operators.filters import design
from opmlive.placement.methods import spread
from opmlive.session.setup import Setup
from opmlive.simulation.lab import LabWorld

RATE, SECONDS, SETTLING = 200.0, 90, 30  # Hz, s, s
SHAPE_POINTS = 200
ERROR = 0.002  # m
PATCH = 0.01  # m, the radius of a small region
# What is measured: the standard deviation of each coordinate, and the number of head-shape points.
MEASUREMENTS = {
    "Landmarks, 2 mm off": (ERROR / np.sqrt(3), 0),
    "... and head shape": (ERROR / np.sqrt(3), SHAPE_POINTS),
    "Landmarks, 2 mm off on each axis": (ERROR, 0),
    "... and head shape, likewise": (ERROR, SHAPE_POINTS),
}
POSES = {"5 mm and 4° off": (0.005, 4.0), "15 mm and 10° off": (0.015, 10.0)}


def digitised(world, deviation, points):
    """The helmet as a table of noisy points on the true head places it."""
    participant, rng = world.participant, np.random.default_rng([world.seed, 2])
    skin = template()["head_points"]
    shape = participant.warp(thinned(rng.permutation(skin[skin[:, 2] > 0]), points))
    names = [*participant.landmarks, *[""] * len(shape)]
    positions = transform(np.linalg.inv(participant.to_head), np.r_[list(participant.landmarks.values()), shape])
    positions += rng.normal(0, deviation, positions.shape)
    rows = ("\t".join([name, *map(str, position)]) for name, position in zip(names, positions, strict=True))
    path = SCRATCH / "landmarks.tsv"
    path.write_text("\n".join(["name\tx\ty\tz", *rows]))
    return with_landmarks(world.geometry.helmet, path)


def errors(world, helmet):
    """In mm: the head frame's mean error over the cortex, that of the brain's centre, and that of the dipoles."""
    participant, dipoles = world.participant, world.geometry.head.positions
    truth = transform(np.linalg.inv(participant.to_head), participant.positions)
    if helmet.digitisation:
        dipoles = transform(
            fit_template(helmet.digitisation, transform(helmet.to_head, helmet.slot_positions)), dipoles
        )
    seen = transform(helmet.to_head, truth)
    offsets = seen - participant.positions, (seen - dipoles).mean(axis=0), seen - dipoles
    return [1e3 * np.linalg.norm(offset, axis=-1).mean() for offset in offsets]


def placement(geometry, seeds):
    rows = {}
    for seed in seeds:
        world = LabWorld(geometry, seed)
        rows.setdefault("Nothing", []).append(errors(world, geometry.helmet))
        for name, measurement in MEASUREMENTS.items():
            rows.setdefault(name, []).append(errors(world, digitised(world, *measurement)))
    print(f"Placement of {len(seeds)} heads, in mm: the mean and, in brackets, the 90th percentile\n")
    table(
        ["Measured", "Head frame", "Centre of the brain", "Each dipole"],
        [
            [name, *(f"{column.mean():.1f} ({np.quantile(column, 0.9):.1f})" for column in np.transpose(found))]
            for name, found in rows.items()
        ],
    )


def regions_of(world):
    """The two precentral gyri, and the cortex around each of their mu sources."""
    head, regions = world.geometry.head, dict(DEFAULT_REGIONS)
    for side, (hemi, source) in enumerate(zip(("lh", "rh"), world.brain.mu, strict=True)):
        near = np.linalg.norm(head.positions - head.positions[source.dipole], axis=1) < PATCH
        members = near & world.geometry.labels[source.region] & (head.hemis == side)
        regions[f"patch_{hemi}"] = [Vertices(hemi, head.vertices[members])]
    return regions


def correlation(setup, run, block):
    """Of the gyri's currents with the true ones, and of the patches' with the mu sources."""
    array = setup.sensors.bind(run.info)
    chain = Chain(array, setup.priors, setup.tables, report=lambda *_, **__: None)
    samples = np.c_[block.measured, block.triggers]
    whole = Chunk(samples, np.arange(len(samples)) / RATE)
    parts = (whole.part(start, start + 100) for start in range(0, len(whole), 100))
    currents = np.concatenate([out.data for part in parts for _, out in chain.process(part, "roi".__eq__)])
    sos, start = design(setup.tables.clean.band, [], RATE), round(SETTLING * RATE)
    truth = signal.sosfilt(sos, np.c_[block.truth[:, -2:], block.sources[:, -2:]], axis=0)
    scores = [abs(np.corrcoef(currents[start:, region], truth[start:, region])[0, 1]) for region in range(4)]
    return np.mean(scores[:2]), np.mean(scores[2:])


def currents(assumed, seeds, shift, turn):
    helmet, rows = assumed.geometry.helmet, {}
    arrays = [[helmet.names[i] for i in spread(helmet.positions, [], range(len(helmet)), n)] for n in (16, 64)]
    for seed in seeds:
        world = LabWorld(assumed.geometry, seed, shift=shift, turn=turn)
        runs = [world.run(slots, RATE) for slots in arrays]
        blocks = [run.next(round(SECONDS * RATE)) for run in runs]
        helmets = {name: digitised(world, *MEASUREMENTS[name]) for name in list(MEASUREMENTS)[:2]}
        for name, placed in {"Nothing": helmet, **helmets}.items():
            geometry = Geometry(placed, Anatomy(), regions_of(world))
            setups = [Setup(assumed.session, run.info, geometry) for run in runs]
            rows.setdefault(name, []).append(np.ravel(list(map(correlation, setups, runs, blocks))))
    nothing = np.array(rows["Nothing"])
    cells = {"Nothing": [f"{x:.2f}" for x in nothing.mean(axis=0)]}
    for name in list(rows)[1:]:
        gains = np.array(rows[name]) - nothing
        standard_errors = gains.std(axis=0, ddof=1) / np.sqrt(len(gains))
        cells[name] = [f"{x:+.3f} ± {e:.3f}" for x, e in zip(gains.mean(axis=0), standard_errors, strict=True)]
    headings = ["Measured", "Gyrus, 16 sensors", "Patch, 16", "Gyrus, 64", "Patch, 64"]
    table(headings, [[name, *row] for name, row in cells.items()])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--heads", type=int, default=50, help="for the placement")
    parser.add_argument("--runs", type=int, default=6, help="heads for the currents; each takes two lead fields")
    parser.add_argument("--first-seed", type=int, default=100)
    options = parser.parse_args()
    assumed = setup_of('[source]\ndriver = "simulator"\n')
    if options.heads:
        placement(assumed.geometry, range(options.first_seed, options.first_seed + options.heads))
    for name, pose in POSES.items() if options.runs else ():
        print(f"Correlation of the currents, and its change with the standard error; {options.runs} heads, {name}\n")
        currents(assumed, range(options.first_seed, options.first_seed + options.runs), *pose)


if __name__ == "__main__":
    main()

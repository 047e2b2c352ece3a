"""Sensors that have slid in to a smaller head, and the files that say so."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from tools import even_slots, setup_of

from opmlive.core.arrays import transform
from opmlive.geometry.fit import Surface
from opmlive.geometry.template import builtin_helmet, template
from opmlive.simulation.lab import LabWorld
from opmlive.simulation.seated_run import SeatedRun

SCALE, SHIFT = 0.9, np.array([0.003, -0.002, 0.004])  # of the template in the built-in helmet
FREQUENCIES = [73.0, 79.0, 83.0, 89.0]


@cache
def slid_helmet():
    """Every slot's sensor 6.5 mm from that head, and its depth by slot."""
    helmet, scalp = builtin_helmet(), Surface(template()["scalp"] * SCALE + SHIFT)
    depths = np.zeros(len(helmet))
    for _ in range(10):
        depths += scalp.gaps(helmet.positions - depths[:, None] * helmet.orientations) - 0.0065
    positions = helmet.positions - depths[:, None] * helmet.orientations
    return replace(helmet, positions=positions, to_head=None), dict(zip(helmet.names, depths.tolist(), strict=True))


def filled(count=16):
    helmet = slid_helmet()[0]
    return helmet.take([helmet.names.index(slot) for slot in even_slots(count)])


def write_scan(path, helmet, sensors=None):
    """As HEDscan writes it. Its sensors are s1, s2 and so on."""
    vectors = [f"e{vector}_{part}" for vector in "xyz" for part in "ijk"]
    lines = [",".join(["Channel", "Sensor", "Coil Name", "sensor_x", "sensor_y", "sensor_z", *vectors])]
    for row, slot in enumerate(helmet.slots):
        numbers = np.r_[helmet.positions[row], helmet.frames[row].ravel()]
        sensor = sensors[row] if sensors else f"s{row + 1}"
        lines.append(",".join([f"{sensor}_bz", str(row + 1), slot, *(f"{x:.7f}" for x in numbers)]))
    path.write_text("\n".join(lines) + "\n")
    return path


@cache
def sliding_world(seed=200):
    return LabWorld(setup_of().geometry, seed, sliding=True)


def seated_run(sensors=16, frequencies=FREQUENCIES, slip=None, sfreq=250.0):
    run_in = partial(LabWorld.run, slots=even_slots(sensors), sfreq=sfreq)
    return SeatedRun(sliding_world(), run_in, frequencies, slip)


def samples_of(run, seconds):
    block = run.next(round(seconds * run.info.sfreq))
    return np.c_[block.measured, block.triggers]


def error_of(to_head, run, slipped=False):
    """How far a helmet-to-head transform misplaces the brain's centre, m."""
    participant = run.participants[slipped]
    centre = participant.positions.mean(axis=0)
    seen = transform(np.array(to_head) @ np.linalg.inv(participant.to_head), centre)
    return np.linalg.norm(seen - transform(run.coils.to_digitised, centre))

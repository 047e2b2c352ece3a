"""The simulated person: the stated levels, the physics of turning, and samples that do not depend on the blocks."""

import numpy as np
import pytest
from scipy import signal
from tools import even_slots, relative, setup_of, simulated

from opmlive.core.errors import OpmliveError
from opmlive.simulation.behaviour import behaviour_of
from opmlive.simulation.lab import LabWorld
from opmlive.simulation.task import LEFT_HAND, RIGHT_HAND, spike

SFREQ = 200.0
LAB = {"driver": "simulator", "world": "lab", "sfreq": SFREQ}


@pytest.fixture(scope="module")
def world():
    return LabWorld(setup_of().geometry, seed=1)


def trials(block, values, code, start=0.6, stop=2.7):
    cues = np.flatnonzero((block.triggers == code) & (np.roll(block.triggers, 1) == 0))
    return np.array([values[cue + round(start * SFREQ) : cue + round(stop * SFREQ)] for cue in cues[:-1]])


def test_samples_do_not_depend_on_the_blocks(world):
    everything = {"knocks": 20, "eyes_follow_cue": 1, "jaw_follows_cue": 1, "head_follows_cue": 1}
    first, second = (world.run(even_slots(6), SFREQ, person=behaviour_of("moves a limb", **everything)) for _ in "ab")
    whole, parts = first.next(4000), [second.next(size) for size in (1, 7, 592, *[34] * 100)]
    assert np.array_equal(np.concatenate([part.triggers for part in parts]), whole.triggers)
    assert relative(np.concatenate([part.measured for part in parts]), whole.measured) < 1e-9
    for name, field in whole.artefacts.items():
        assert relative(np.concatenate([part.artefacts[name] for part in parts]), field) < 1e-9


def test_each_part_has_its_stated_level(world):
    run = world.run(list(world.geometry.helmet.rows), SFREQ, person=behaviour_of("moves a limb", sway=0, turns=0))
    block = run.next(12_000)
    peaks = {name: np.abs(field).max() * 1e12 for name, field in block.artefacts.items()}
    assert (peaks["heart"], peaks["eyes"], peaks["knocks"]) == pytest.approx((2, 2.6, 0), rel=0.25)
    assert np.sqrt(np.mean(block.truth[:, :144] ** 2)) == pytest.approx(np.hypot(450e-15, 300e-15), rel=0.15)

    movement, basis = block.artefacts["movement"], world.geometry.basis[:, :8]
    left = movement - movement @ basis @ np.linalg.pinv(basis)
    assert 20 * np.log10(movement.std() / left.std()) == pytest.approx(14, abs=2)
    bursts = trials(block, movement, LEFT_HAND, 0.5, 3.5)
    assert 50e-12 < np.median(np.abs(bursts).max(axis=1)) < 130e-12
    frequencies, densities = signal.welch(bursts, SFREQ, nperseg=400, axis=1)
    found = np.interp([1.3, 3, 5, 10], frequencies, np.sqrt(densities.mean(axis=(0, 2))))
    assert np.abs(np.log(found / [23e-12, 8e-12, 1.6e-12, 0.4e-12])).max() < np.log(2)


def test_a_turn_gives_the_remnant_fields_change_and_a_cross_axis_error(world):
    block = world.run(list(world.geometry.helmet.rows), SFREQ, person=behaviour_of("fidgets", sway=0)).next(8000)
    angles = np.linalg.norm(block.body["rotation"], axis=1)
    assert 9 < np.degrees(angles.max()) < 21
    field = block.artefacts["movement"]
    assert not field[angles == 0].any()
    assert 0.1 < np.abs(field[angles.argmax()]).max() / (1e-9 * angles.max()) < 1.2


@pytest.mark.parametrize("fall", [0.0, 0.35])
def test_the_cue_damps_the_other_hemisphere_by_the_stated_share(world, fall):
    person = behaviour_of("still", mu_fall=fall, jaw=1e-12, jaw_follows_cue=1)
    block = world.run(["L304"], SFREQ, person=person).next(48_000)
    left, right = (trials(block, block.sources[:, -2:], code).std(axis=(0, 1)) for code in (LEFT_HAND, RIGHT_HAND))
    assert [*left, *right] == pytest.approx(15e-9 * np.array([1, 1 - fall, 1 - fall, 1]), rel=0.15, abs=0)
    jaw = [trials(block, block.artefacts["jaw"], code).std() for code in (LEFT_HAND, RIGHT_HAND)]
    assert jaw[0] > 1.3 * jaw[1]


def test_a_spike_is_added_to_the_samples_and_the_truth(world):
    run = world.run(even_slots(6), SFREQ, person="still")
    block = run.next(200)
    spiking = run.with_dipole(block, 500, 300e-9 * spike(np.arange(200) / SFREQ - 0.5))
    assert relative((spiking.measured - block.measured)[100], 300e-9 * run.gain[:, 500]) < 0.01
    assert relative((spiking.truth - block.truth)[100, :144], 300e-9 * world.participant.gain[:, 500]) < 0.01


def test_a_session_names_a_participant_and_changes_them():
    sensors = {"slots": even_slots(4)}
    calm, knocked = (
        simulated(4, source=LAB | {"participant": "still", "behaviour": {"knocks": knocks}}, sensors=sensors)[2]
        for knocks in (0, 60)
    )
    assert np.abs(knocked - calm).max() > 5e-12
    assert np.median(np.abs(knocked - calm)) < 1e-15
    with pytest.raises(OpmliveError, match="blinks"):
        simulated(1, source=LAB | {"behaviour": {"blink": 1e-12}})

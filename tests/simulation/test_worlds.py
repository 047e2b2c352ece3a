"""The simulated worlds: the ideal one as it was released, and the lab against MNE and its stated figures."""

from pathlib import Path

import mne
import numpy as np
import pytest
from scipy import signal
from scipy.spatial.transform import Rotation
from tools import even_slots, relative, setup_of, simulated, write_forward

from opmlive.core.arrays import transform
from opmlive.core.errors import OpmliveError
from opmlive.geometry.fit import Surface
from opmlive.geometry.info import info_from_helmet
from opmlive.simulation.lab import LabWorld

SFREQ = 200.0
LAB = {"driver": "simulator", "world": "lab", "sfreq": SFREQ}


@pytest.fixture(scope="module")
def geometry():
    return setup_of().geometry


@pytest.fixture(scope="module")
def world(geometry):
    return LabWorld(geometry, seed=1)


def test_the_default_world_gives_the_released_samples():
    """The file holds every 25th sample of some columns, as the first release made them."""
    source, sensors = {"driver": "simulator", "seed": 7}, {"slots": ["L304", "R305", "L107", "R501"]}
    _, _, samples, truth = simulated(4, source=source, sensors=sensors)
    released = np.load(Path(__file__).with_name("released_samples.npy"))
    made = np.c_[samples, truth][::25, [0, 1, 2, 3, 4, 5, 80, -2, -1]]
    assert (np.abs(made - released) <= 1e-4 * released.std(axis=0)).all()


def test_the_true_lead_field_is_mnes_for_the_true_head(world):
    head, some = world.participant, slice(None, None, 100)
    space = mne.setup_volume_source_space(pos={"rr": head.positions[some], "nn": head.normals[some]}, verbose="error")
    sphere = mne.make_sphere_model(head.centre, None, verbose="error")
    info = info_from_helmet(head.helmet, head.to_head)
    forward = mne.make_forward_solution(info, None, space, sphere, eeg=False, verbose="error")
    theirs = np.einsum("cdk,dk->cd", forward["sol"]["data"].reshape(144, -1, 3), head.normals[some])
    assert relative(head.gain[:, some], theirs) < 0.01
    assert 0.2 < relative(head.gain, world.geometry.head.gain) < 0.8


def test_the_head_is_misplaced_but_inside_the_helmet(geometry, world):
    head, placed = world.participant, LabWorld(geometry, seed=1, shift=0.0, turn=0.0).participant
    centres = [transform(np.linalg.inv(each.to_head), each.centre) for each in (head, placed)]
    assert np.linalg.norm(centres[0] - centres[1]) == pytest.approx(0.005)
    turn = Rotation.from_matrix(np.linalg.solve(head.to_head, placed.to_head)[:3, :3])
    assert np.degrees(turn.magnitude()) == pytest.approx(4)
    assert Surface(head.scalp).gaps(transform(head.to_head, head.helmet.positions)).min() > 0.0019
    nasion, lpa, rpa = (head.landmarks[name] for name in ("nasion", "lpa", "rpa"))
    assert np.allclose([*nasion[[0, 2]], *lpa[1:], *rpa[1:]], 0)
    assert lpa[0] < -0.06 < 0.06 < min(rpa[0], nasion[1])


def test_the_lab_has_its_stated_figures(world):
    run = world.run(list(world.geometry.helmet.rows), SFREQ)
    block = run.next(24_000)
    assert np.sqrt(np.mean(block.truth[:, :144] ** 2)) == pytest.approx(450e-15, rel=0.15)
    frequencies, densities = signal.welch(block.measured - block.brain, SFREQ, nperseg=1600, axis=0)
    at_1, at_3, at_80 = np.interp([1, 3, 80], frequencies, np.sqrt(densities.mean(axis=1)))
    assert (at_1 / 7e-12, at_3 / 0.5e-12, at_80 / 18e-15) == pytest.approx((1, 1, 1), rel=0.2)
    assert run.gains.std() == pytest.approx(0.03, rel=0.2)
    tilts = np.arccos(np.sum(run.orientations * world.geometry.helmet.orientations, axis=1))
    assert np.degrees(np.sqrt(np.mean(tilts**2))) == pytest.approx(2, rel=0.2)

    for code, hemisphere in ((2, -1), (3, -2)):  # the left hand damps the right rhythm
        cues = np.flatnonzero((block.triggers == code) & (np.roll(block.triggers, 1) == 0))
        moving = (cues[:, None] + np.arange(100, 400)).ravel()
        assert block.sources[moving, hemisphere].std() == pytest.approx(3e-9, rel=0.25)
        assert block.sources[moving, -3 - hemisphere].std() == pytest.approx(12e-9, rel=0.25)


def test_the_covariances_are_what_the_samples_converge_to(world):
    run = world.run(even_slots(12), SFREQ, movement=3.0)
    sos = signal.butter(4, (2, 60), "bandpass", fs=SFREQ, output="sos")
    block, expected = run.next(40_000), run.covariances(sos)
    brain, measured, truth = (signal.sosfilt(sos, x, axis=0) for x in (block.brain, block.measured, block.truth))
    assert relative(np.cov(brain.T), expected.brain) < 0.1
    assert relative(truth[:, :144].T @ brain / len(brain), expected.cross[:144]) < 0.1
    whitened = np.linalg.eigvals(np.linalg.solve(expected.measured, np.cov(measured.T))).real
    assert 0.8 < whitened.min() < whitened.max() < 1.2


def test_brain_and_room_stay_when_sensors_move_and_errors_follow_the_sensor(world):
    before = world.run({"A": "L304", "B": "R305", "C": "L107"}, SFREQ)
    after = world.run({"A": "L304", "C": "R501"}, SFREQ)
    assert np.array_equal(after.gains, before.gains[[0, 2]])
    assert np.array_equal(after.noise, before.noise[[0, 2]])
    whole, parts = before.next(600), [after.next(size) for size in (1, 299, 300)]
    assert relative(np.concatenate([part.truth for part in parts]), whole.truth) < 1e-9
    difference = np.concatenate([part.measured[:, 0] for part in parts]) - whole.measured[:, 0]
    assert difference.std() < 1.2 * np.sqrt(2) * before.noise[0] * np.sqrt(SFREQ / 2)  # sensor noise alone

    another = world.run({"A": "L304"}, SFREQ, number=1)
    assert np.allclose(another.patterns[0], before.patterns[0], rtol=1e-9, atol=0)
    assert relative(another.next(600).truth[:, :144], whole.truth[:, :144]) > 1


def test_task_sources_lie_in_their_region_at_a_place_that_varies_with_the_seed(geometry, world):
    other = LabWorld(geometry, seed=2, evoked_regions=["left_motor"])
    assert [source.region for source in other.brain.evoked] == ["left_motor"]
    for source in (*other.brain.evoked, other.brain.mu[0], world.brain.mu[0]):
        assert not source.moments[~geometry.labels["precentral-lh"]].any()
    assert other.brain.mu[0].dipole != world.brain.mu[0].dipole
    for strength in (0.0, 50e-9):
        evoked = other.run(["L304"], SFREQ, evoked=strength).next(200).sources[:, 0]
        assert evoked.max() == pytest.approx(strength, rel=0.02, abs=0)


def test_the_lab_works_on_a_head_without_an_atlas(tmp_path):
    write_forward(tmp_path / "own-fwd.fif")
    tables = {"head": {"forward": tmp_path / "own-fwd.fif"}, "sensors": {"slots": even_slots(6)}}
    _, _, samples, truth = simulated(2, source=LAB | {"movement": 0}, **tables)
    assert 2e-13 < samples[:, :6].std() < 3e-12
    assert 1e-13 < truth.std() < 2e-12


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ({"driver": "simulator", "movement": 2}, 'world = "lab"'),
        (LAB | {"interference": 0}, 'world = "ideal"'),
        (LAB | {"evoked_regions": ["precentrl-lh"]}, "precentral-lh"),
    ],
)
def test_a_wrong_key_is_explained(source, words):
    with pytest.raises(OpmliveError, match=words):
        simulated(1, source=source)

"""Figures of merit and free-form design, against MNE and Monte Carlo."""

import mne
import numpy as np
import pytest
from scipy.spatial.distance import pdist
from tools import even_slots, relative, write_helmet, write_session

from opmlive.core.arrays import unit
from opmlive.files.helmets import read_helmet
from opmlive.geometry.fit import Surface
from opmlive.geometry.helmet import make_helmet
from opmlive.geometry.info import info_from_helmet
from opmlive.geometry.template import builtin_helmet, template
from opmlive.placement import merit
from opmlive.placement.dipoles import Coils, fit_dipoles, sensitivities, uncertainties
from opmlive.placement.harmonics import field_basis, noise_amplification, sensor_basis

HELMET, CENTRE = builtin_helmet(), np.array([0, 0.01, 0.04])
COILS = Coils.of(HELMET.positions - CENTRE, HELMET.orientations, HELMET.coils)
DIPOLE, NORMAL = np.array([[0.03, 0.01, 0.055]]), np.array([[0.0, 1.0, 0.0]])


def mnes_basis(positions, orientations, orders):
    helmet = make_helmet([f"c{i}" for i in range(len(positions))], positions, orientations)
    info = info_from_helmet(helmet, np.eye(4))
    options = {
        "origin": (0, 0, 0),
        "coord_frame": "meg",
        "regularize": None,
        "bad_condition": "ignore",
        "verbose": "error",
    }
    return mne.preprocessing.compute_maxwell_basis(info, int_order=orders[0], ext_order=orders[1], **options)[0]


def test_noise_amplification_is_equation_12_on_mnes_harmonics():
    rng = np.random.default_rng(0)
    positions, normals = (
        unit(rng.normal(size=(80, 3))) * rng.uniform(0.1, 0.15, (80, 1)),
        unit(rng.normal(size=(80, 3))),
    )
    points = 0.12 * unit(rng.normal(size=(20, 3)))
    both = mnes_basis(np.r_[positions, points.repeat(3, axis=0)], np.r_[normals, np.tile(np.eye(3), (20, 1))], (4, 2))
    interpolation = (both / np.linalg.norm(both, axis=0))[80:, :24] @ np.linalg.pinv(
        both[:80] / np.linalg.norm(both, axis=0)
    )[:24]
    literal = np.linalg.norm(interpolation.reshape(20, 3, 80), ord=2, axis=(1, 2))
    ours = noise_amplification(sensor_basis(positions, normals, (4, 2)), field_basis(points, (4, 2)), 4)
    np.testing.assert_allclose(ours, literal, rtol=1e-5)


@pytest.mark.parametrize(("coil", "tolerance"), [(2000, 1e-5), (5001, 0.02)])
def test_the_sphere_model_is_mnes(coil, tolerance):
    helmet = make_helmet(HELMET.names, 1.2 * COILS.positions, HELMET.orientations, coils=coil)
    space = mne.setup_volume_source_space(pos={"rr": DIPOLE, "nn": NORMAL}, verbose="error")
    sphere = mne.make_sphere_model((0, 0, 0), None, verbose="error")
    forward = mne.make_forward_solution(
        info_from_helmet(helmet, np.eye(4)), None, space, sphere, eeg=False, verbose="error"
    )
    assert (
        relative(Coils.of(helmet.positions, helmet.orientations, helmet.coils).gain(DIPOLE)[0], forward["sol"]["data"])
        < tolerance
    )


def test_dipole_uncertainties_match_monte_carlo():
    rng, noise, derivatives = np.random.default_rng(0), 3e-14, sensitivities(COILS, DIPOLE, NORMAL)
    field = derivatives[0, :, 0]
    maps = 2e-8 * field + noise * rng.normal(size=(300, 144))
    positions = np.array([fit_dipoles(COILS, values, DIPOLE + 0.003)[0] for values in maps])
    of_moment, of_position = uncertainties(derivatives / noise, 2e-8)
    assert of_moment[0] / (maps @ field / (field @ field)).std() == pytest.approx(1, abs=0.1)
    assert of_position[0] / np.sqrt(positions.var(axis=0).mean()) == pytest.approx(1, abs=0.1)
    assert np.abs(positions.mean(axis=0) - DIPOLE).max() < 1e-4


def test_the_simple_figures_on_cases_worked_by_hand():
    assert merit.effective_rank(np.diag([2.0, 2.0, 0.0])) == pytest.approx(2)
    assert merit.information_capacity(np.diag([3.0, 15.0])) == pytest.approx(1 + 2)
    assert merit.map_errors(np.array([[3.0], [4.0]]), np.array([[3.0], [0.0]])) == pytest.approx((8**0.5, 0.8, 0.6))
    shares = merit.contributions(np.eye(2), np.array([[2.0, 0.0], [1.0, 1.0]]), np.array([5.0, 1.0]))
    np.testing.assert_allclose(shares, [[0.4, 0.1, 0.5], [0.5, 0, 0.5]])
    assert merit.cross_talk(np.eye(1), np.array([[1.0, 2.0]]), np.array([[True, False]])) == pytest.approx(0.8)


def test_more_sensors_score_better_on_every_measure(cli):
    few, many = (write_session(f"{count}.toml", sensors={"slots": even_slots(count)}) for count in (12, 60))
    few, many = cli.json("evaluate", few, many, "--orders", 4, 1)["arrays"]
    for name in ("roi_sensitivity", "effective_rank", "resolution", "statistical_power", "cc", "information_capacity"):
        assert few[name] < many[name]
    for name in (
        "cross_talk",
        "rms",
        "rd",
        "one_dipole_error",
        "two_dipole_error",
        "moment_uncertainty",
        "position_uncertainty",
    ):
        assert few[name] > many[name] > 0
    assert many["target_share"] + many["leakage_share"] + many["noise_share"] == pytest.approx(1, abs=1e-3)
    assert (few["noise_amplification"], many["noise_amplification"] > 0) == (None, True)
    assert "12 are too few" in few["note"]


def test_the_curve_finds_the_count_that_matches_a_reference(cli):
    reference = write_helmet(
        "far.tsv", make_helmet(HELMET.names, HELMET.positions + 0.025 * HELMET.orientations, HELMET.orientations)
    )
    arguments = ["evaluate", write_session("s.toml"), "--reference", reference, "--reference-noise", 10]
    found = cli.json(*arguments, "--compare", "uniform", "--sensors", 10)
    uncertainty = {point["sensors"]: point["moment_uncertainty"] for point in found["curve"]["points"]}
    needed = found["curve"]["needed"]["moment_uncertainty"]
    assert uncertainty[needed] <= found["reference"]["moment_uncertainty"] < uncertainty[needed - 1]
    assert found["arrays"][0]["sensors"] == 10
    assert f"matched by {needed} sensors" in cli(*arguments)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_a_design_keeps_to_its_volume_and_spacing_and_loads_as_a_helmet(cli, tmp_path, axes):
    arguments = ["--sensors", 48 // axes, "--axes", axes, "--orders", 4, 1, "--spacing", 0.04, "--out", "d.tsv"]
    result, helmet = cli.json("design", *arguments), read_helmet(tmp_path / "d.tsv")
    x, y, z = helmet.positions.T
    radius = np.sqrt(x**2 + y**2 + np.maximum(z, 0) ** 2)
    assert (len(helmet), len(helmet.rows)) == (48, 48 // axes)
    assert ((radius >= 0.15) & (radius <= 0.25) & (z >= -0.15) & ((z >= 0) | (y <= np.abs(x)))).all()
    assert pdist(helmet.slot_positions).min() >= 0.04
    assert result["noise_amplification"] < 1.3


def test_designs_on_a_shell_and_on_the_scalp(cli, tmp_path):
    cli("design", "--sensors", 30, "--orders", 3, 1, "--volume", "2d", "--out", "shell.csv")
    x, y, z = read_helmet(tmp_path / "shell.csv").positions.T
    np.testing.assert_allclose(np.sqrt(x**2 + y**2 + np.maximum(z, 0) ** 2), 0.15, atol=1e-8)
    cli("design", "--sensors", 30, "--orders", 3, 1, "--volume", "scalp", "--out", "scalp.tsv")
    assert Surface(template()["scalp"]).gaps(read_helmet(tmp_path / "scalp.tsv").positions).min() > 0.0065
    np.testing.assert_array_equal(read_helmet(tmp_path / "scalp.tsv").to_head, np.eye(4))
    assert read_helmet(tmp_path / "shell.csv").to_head is None
    session = write_session("s.toml", helmet={"file": "scalp.tsv"})
    assert cli.json("evaluate", session, "--orders", 3, 1)["arrays"][0]["noise_amplification"] < 1.5
    assert "135 components" in cli.error("design", "--sensors", 30, "--out", "x.tsv")
    assert "do not fit" in cli.error("design", "--sensors", 200, "--spacing", 0.15, "--out", "x.tsv")

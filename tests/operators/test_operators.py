"""The operators against MNE, the textbook formulas and Monte Carlo."""

import mne
import numpy as np
import pytest
from tools import correlation, even_slots, relative, setup_of, simulated, through_chain

from opmlive.geometry.info import info_from_helmet
from opmlive.operators.field import expected_error, qr_transform, ssa_transform
from opmlive.operators.hfc import affordable_order, make_hfc
from opmlive.operators.inverse import lcmv, minimum_norm
from opmlive.operators.noise import noise_floor

ROWS = np.arange(1, 144, 6)
NOISE = np.full(len(ROWS), 1e-26)


@pytest.fixture(scope="module")
def setup():
    return setup_of()


@pytest.mark.parametrize("order", [1, 2, 3])
def test_hfc_equals_mnes_projectors(order):
    tables = {"sensors": {"slots": even_slots(30)}, "clean": {"hfc_order": order, "band": []}}
    setup, array, samples, _ = simulated(0.3, **tables)
    info = info_from_helmet(setup.geometry.helmet.take(array.rows), np.eye(4))
    raw = mne.io.RawArray(samples[:, :30].T, info, verbose="error")
    raw.add_proj(mne.preprocessing.compute_proj_hfc(info, order, verbose="error"), verbose="error")
    assert (
        relative(through_chain(setup, array, samples)["clean"][:, :30], raw.apply_proj(verbose="error").get_data().T)
        < 1e-6
    )


def test_each_order_removes_its_own_fields_and_no_others(setup):
    (x, y, z), normals = setup.geometry.helmet.positions.T, setup.geometry.helmet.orientations
    # Gradients of the harmonic potentials z, xy and xyz.
    fields = [
        (normals * np.c_[b]).sum(axis=1) for b in ((0 * x, 0 * x, 1 + 0 * x), (y, x, 0 * x), (y * z, x * z, x * y))
    ]
    for order in range(4):
        left = [
            np.linalg.norm(make_hfc(setup.geometry.basis, order).kept @ field) / np.linalg.norm(field)
            for field in fields
        ]
        assert [share < 1e-3 for share in left] == [order > 0, order > 1, order > 2]


def test_parallel_sensors_lose_one_channel_not_three():
    assert len(make_hfc(np.tile([0.0, 0.0, 1.0], (6, 1)), 1).kept) == 5


def test_the_order_that_an_array_can_afford():
    assert [affordable_order(3, channels) for channels in (0, 3, 4, 8, 9, 15, 16)] == [0, 0, 1, 1, 2, 2, 3]


def test_without_hfc_ssa_is_equation_6(setup):
    covariance, unseen = setup.priors.covariance, np.setdiff1d(np.arange(144), ROWS)
    matrix = ssa_transform(covariance, NOISE, ROWS, make_hfc(setup.geometry.basis[ROWS], 0))
    literal = covariance[np.ix_(unseen, ROWS)] @ np.linalg.inv(covariance[np.ix_(ROWS, ROWS)] + np.diag(NOISE))
    assert relative(matrix[unseen], literal) < 1e-9
    assert relative(matrix[ROWS], np.eye(len(ROWS))) < 1e-9


def test_ssa_under_hfc_is_the_limit_of_huge_interference(setup):
    fields = setup.geometry.basis[ROWS, :8]
    seen = setup.priors.covariance[np.ix_(ROWS, ROWS)] + np.diag(NOISE) + 1e-15 * fields @ fields.T
    matrix = ssa_transform(setup.priors.covariance, NOISE, ROWS, make_hfc(setup.geometry.basis[ROWS], 2))
    assert relative(matrix[0], setup.priors.covariance[0, ROWS] @ np.linalg.inv(seen)) < 1e-5


@pytest.mark.parametrize("rank", [5, 21])
def test_qr_recovers_its_modes_through_hfc(setup, rank):
    field = np.linalg.eigh(setup.priors.covariance)[1][:, -rank:] @ np.random.default_rng(0).normal(size=rank)
    matrix = qr_transform(setup.priors.covariance, NOISE, ROWS, make_hfc(setup.geometry.basis[ROWS], 1), rank)
    assert relative(matrix @ (field[ROWS] + 100 * setup.geometry.basis[ROWS, 0]), field) < 1e-8


@pytest.mark.parametrize("transform", [ssa_transform, qr_transform])
def test_expected_errors_match_monte_carlo(setup, transform):
    rng = np.random.default_rng(0)
    true = np.linalg.cholesky(setup.priors.covariance) @ rng.normal(size=(144, 20_000))
    matrix = transform(setup.priors.covariance, NOISE, ROWS, make_hfc(setup.geometry.basis[ROWS], 1))
    errors = matrix @ (true[ROWS] + 1e-13 * rng.normal(size=(len(ROWS), 20_000))) - true
    np.testing.assert_allclose(
        expected_error(matrix, setup.priors.covariance, NOISE, ROWS), errors.std(axis=1), rtol=0.03
    )


def test_minimum_norm_is_takedas_equation_3(setup):
    hfc, gain, weights = (
        make_hfc(setup.geometry.basis[ROWS], 1),
        setup.priors.gain[ROWS][:, ::10],
        setup.geometry.regions.weights[:, ::10],
    )
    seen, regularisation = hfc.projector @ gain, 1e-10
    literal = np.linalg.inv(seen.T @ seen + regularisation * np.eye(gain.shape[1])) @ seen.T
    ours = minimum_norm(weights @ gain.T, gain @ gain.T + regularisation * np.eye(len(ROWS)), hfc)
    assert relative(ours, weights @ literal) < 1e-8


def test_lcmv_is_takedas_equation_10_and_passes_its_region_through_hfc(setup):
    pattern, covariance = setup.priors.gain[ROWS, 500], setup.priors.covariance[np.ix_(ROWS, ROWS)]
    inverse = np.linalg.inv(covariance + 0.1 * np.trace(covariance) / len(ROWS) * np.eye(len(ROWS)))
    plain = lcmv(pattern[None], covariance, make_hfc(setup.geometry.basis[ROWS], 0))[0]
    assert relative(plain, pattern @ inverse / (pattern @ inverse @ pattern)) < 1e-9
    corrected = lcmv(pattern[None], covariance, make_hfc(setup.geometry.basis[ROWS], 1))[0]
    assert corrected @ (pattern + 1e-3 * setup.geometry.basis[ROWS, 1]) == pytest.approx(1)


@pytest.mark.parametrize(("field", "currents", "least"), [("ssa", "mne", 0.85), ("qr", "lcmv", 0.75)])
def test_the_chain_finds_the_simulators_truth(field, currents, least):
    setup, array, samples, truth = simulated(
        12,
        source={"driver": "simulator", "sfreq": 200, "gradient": 0},
        sensors={"slots": even_slots(40), "noise": 5},
        clean={"band": []},
        reconstruct={"method": field},
        currents={"method": currents, "calibration": 4},
    )
    outputs = {name: values[1000:] for name, values in through_chain(setup, array, samples).items()}
    assert correlation(outputs["field"][:, :144], truth[1000:, :144]).mean() > least
    assert correlation(outputs["roi"][:, :2], truth[1000:, 144:]).min() > 0.4


def test_noise_floors_are_each_channels_own():
    slots = even_slots(24)
    setup, array, samples, _ = simulated(8, sensors={"slots": slots, "own_noise": {slots[3]: 120}})
    floors = noise_floor(samples[:, :24], make_hfc(setup.geometry.basis[array.rows], 1).removed.T, 1000.0) * 1e15
    assert floors[3] == pytest.approx(120, rel=0.15)
    assert np.median(floors) == pytest.approx(15, rel=0.25)

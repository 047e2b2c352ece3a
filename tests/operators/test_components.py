"""The fit of brain, noise and interference on covariances whose parts are known, and hVB against its paper."""

import numpy as np
import pytest
from scipy.fft import dct
from tools import relative, setup_of

from opmlive.chain.learning.history import Statistics, WindowBuffer
from opmlive.operators.components import fit_components, split_empty_room
from opmlive.operators.inverse import HVB_PRIOR_WEIGHT, hvb_variances
from opmlive.operators.out_of_band import out_of_band_covariances

ROWS = np.arange(1, 144, 3)
STATED = np.full(len(ROWS), 1e-26)


@pytest.fixture(scope="module")
def priors():
    return setup_of().priors


def fitted(priors, covariance, **more):
    return fit_components(covariance, 5000, [priors.covariance[np.ix_(ROWS, ROWS)]], priors.basis[ROWS], STATED, **more)


def test_known_parts_are_found(priors):
    noise, room = 2 * STATED, 3e-11 * priors.basis[ROWS][:, [0, 2, 5]]
    noise[7] *= 30
    parts = fitted(priors, 2.5 * priors.covariance[np.ix_(ROWS, ROWS)] + np.diag(noise) + room @ room.T)
    assert parts.scales[0] == pytest.approx(2.5, rel=0.15)
    assert relative(parts.interference @ parts.interference.T, room @ room.T) < 0.05
    assert np.median(parts.noise) == pytest.approx(2e-26, rel=0.25)
    assert parts.noise[7] > 10 * np.median(parts.noise)


def test_a_source_with_ten_times_the_brains_power_is_not_called_interference(priors):
    brain, source = priors.covariance[np.ix_(ROWS, ROWS)], priors.gain[ROWS, np.abs(priors.gain[40]).argmax()]
    rhythm = 10 * np.trace(brain) * np.outer(source, source) / (source @ source)
    parts = fitted(priors, brain + rhythm + np.diag(STATED), sources=priors.sample.fields[ROWS])
    assert np.sum(parts.interference**2) < 0.01 * np.trace(rhythm)


def test_the_sampled_sources_add_up_to_the_prior(priors):
    sampled = priors.sample.prior(np.ones(priors.sample.fields.shape[1]))
    assert relative(sampled.channels, priors.sources.channels) < 0.15
    assert relative(sampled.currents, priors.sources.currents) < 0.25


def test_the_mains_shows_its_pattern_beside_large_offsets():
    rng = np.random.default_rng(0)
    pattern, time = 1e-12 * rng.normal(size=6), np.arange(4000) / 1000
    data = np.outer(np.sqrt(2) * np.sin(2 * np.pi * 60 * time), pattern) + 1e-9 * np.outer(1 + time, rng.normal(size=6))
    assert relative(out_of_band_covariances(data, 1000.0)[1].covariance, np.outer(pattern, pattern)) < 0.01


def test_an_empty_room_is_split_into_own_and_shared():
    rng = np.random.default_rng(0)
    noise, shared = 1e-26 * rng.uniform(0.7, 1.4, 30), 1e-12 * rng.normal(size=(30, 3))
    parts = split_empty_room(np.diag(noise) + shared @ shared.T)
    assert relative(parts.interference @ parts.interference.T, shared @ shared.T) < 0.01
    np.testing.assert_allclose(parts.noise, noise, rtol=0.5)


def test_the_parts_of_the_spectrum_are_those_of_scipys_cosine_transform():
    samples, good = 1e-12 * np.random.default_rng(0).normal(size=(600, 3)), np.ones(3, dtype=bool)
    gatherer = WindowBuffer(3, 50, 200.0, 137.0)
    windows = [gatherer.feed(part, part, good) for part in np.split(samples, 12)]
    parts = Statistics(windows, good, ongoing=False).spectrum([1.0, 40.0], 200.0).covariances
    alpha = dct(samples, axis=0, norm="ortho")[48:84]  # 8 to 14 Hz
    assert relative(parts[2], alpha.T @ alpha / 600) < 1e-5
    assert relative(parts.sum(axis=0), samples.T @ samples / 600) < 1e-5


def test_hvb_ends_where_the_alternating_updates_of_currents_and_variances_stand_still():
    rng = np.random.default_rng(0)
    fields = rng.normal(size=(8, 20))
    data = fields[:, [3, 11]] @ (5 * rng.normal(size=(2, 400))) + rng.normal(size=(8, 400))
    variances = hvb_variances(fields, np.ones(20), data @ data.T / 400, np.eye(8), steps=500)

    posterior = np.linalg.inv(fields.T @ fields + np.diag(1 / variances))
    second_moment = np.mean((posterior @ fields.T @ data) ** 2, axis=1) + np.diag(posterior)
    np.testing.assert_allclose(HVB_PRIOR_WEIGHT + (1 - HVB_PRIOR_WEIGHT) * second_moment, variances, rtol=1e-4)
    assert set(np.argsort(variances)[-2:]) == {3, 11}


def test_a_sensor_above_a_response_is_not_taken_for_a_noisy_one(priors):
    sources = priors.sample.fields[ROWS]
    response = priors.gain[ROWS][:, np.abs(priors.gain[ROWS[0]]).argmax()]
    response = 3e-13 * response / np.abs(response).max()
    noise, brain = STATED / 100, priors.covariance[np.ix_(ROWS, ROWS)]
    covariance = np.outer(response, response) + brain / 100 + np.diag(noise)
    arguments = covariance, 100, [brain], priors.basis[ROWS], noise, (), sources
    ongoing, evoked = fit_components(*arguments), fit_components(*arguments, response_sensors=len(ROWS))
    assert np.trace(evoked.disturbance) < np.trace(ongoing.disturbance)
    assert evoked.disturbance[0, 0] < 0.03 * response[0] ** 2

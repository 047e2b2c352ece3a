"""Linear prediction beyond the end of the data."""

import numpy as np
from tools import relative

from opmlive.operators.prediction import predict


def test_a_rhythm_on_an_offset_goes_on():
    times = np.arange(1100) / 500
    data = np.c_[np.sin(2 * np.pi * 10.3 * times) + 300, np.cos(2 * np.pi * 10.3 * times)]
    assert np.abs(predict(data[:1000], 100, 500.0) - data[1000:]).max() < 0.05


def test_a_pattern_that_a_spatial_filter_removes_stays_removed():
    rng = np.random.default_rng(0)
    pattern = np.array([3.0, 4.0])
    data = np.outer(rng.normal(size=400).cumsum(), pattern)
    for keep_power in (False, True):
        future = predict(data, 200, 200.0, keep_power)
        assert relative(future[:, 0] / 3, future[:, 1] / 4) < 1e-9


def test_noise_dies_away_unless_its_power_is_kept():
    noise = np.random.default_rng(0).normal(size=(400, 200))
    assert predict(noise, 20, 200.0).std() < 0.3
    assert 0.9 < predict(noise, 20, 200.0, keep_power=True).std() < 1.2


def test_constant_or_very_short_data_stay_as_they_are():
    assert (predict(np.ones((50, 2)), 3, 100.0) == 1).all()
    assert (predict(np.array([[1.0], [2.0]]), 3, 100.0) == 2).all()

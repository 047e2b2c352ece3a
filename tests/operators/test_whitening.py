import numpy as np
import pytest
from scipy.linalg import cho_factor, cho_solve

from opmlive.operators.whitening import precision_of, whitener


@pytest.mark.parametrize("channels", [1, 64, 65, 301])
def test_inverses_agree_with_scipys_amid_strong_interference(channels):
    rng = np.random.default_rng(channels)
    fields = 1e-9 * rng.normal(size=(2, channels, 8))
    covariances = fields @ fields.mT + np.diag(rng.uniform(5e-14, 2e-13, channels) ** 2)
    for covariance, white, precision in zip(covariances, whitener(covariances), precision_of(covariances), strict=True):
        expected = cho_solve(cho_factor(covariance), np.eye(channels))
        np.testing.assert_allclose(precision, expected, atol=1e-5 * expected.max())
        np.testing.assert_allclose(white @ covariance @ white.T, np.eye(channels), atol=1e-5)

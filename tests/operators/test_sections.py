"""The filters' design and running, against SciPy's."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import signal

from opmlive.operators.filters import BlockFilter, design
from opmlive.operators.sections import response


@pytest.mark.parametrize(
    ("band", "notch", "sfreq"),
    [([1, 40], [], 1000), ([0, 40], [50], 375), ([8, 13], [], 5000), ([0.1, 490], [60, 120], 1000), ([], [50], 1200)],
)
def test_the_filter_is_scipys(band, notch, sfreq):
    edges, kind = (band, "bandpass") if band and band[0] else (band[1:], "lowpass")
    theirs = [signal.butter(4, np.squeeze(edges), kind, fs=sfreq, output="sos")] if band else []
    theirs = np.concatenate(theirs + [np.concatenate(signal.iirnotch(f, f / 2, fs=sfreq))[None] for f in notch])
    ours, frequencies = design(band, notch, sfreq), np.geomspace(0.05, sfreq / 2.01, 300)
    expected = signal.sosfreqz(theirs, frequencies, fs=sfreq)[1]
    np.testing.assert_allclose(response(ours, frequencies, sfreq), expected, atol=1e-8)

    data, block = 5 + np.random.default_rng(0).normal(size=(3000, 1)), BlockFilter(ours)
    expected = signal.sosfilt(theirs, data, axis=0, zi=5 * signal.sosfilt_zi(theirs)[:, :, None])[0]
    np.testing.assert_allclose(block.run(data, 5 * block.steady)[0], expected, atol=1e-8)


def test_the_service_does_without_scipy():
    code = "import sys, opmlive.cli.serve; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0

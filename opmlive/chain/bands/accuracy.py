"""What accuracy each delay buys, for `opmlive inspect`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from opmlive.chain.band_settings import Band
from opmlive.operators.analytic import Resonators

DELAYS = (0.0, 0.025, 0.05, 0.1, 0.2)  # s


def band_accuracy(bands: Mapping[str, Band], sfreq: float | None) -> dict[str, dict[str, Any]]:
    """For each band, how well its output follows the ideal one, on Gaussian activity with a typical spectrum."""
    accuracies = {}
    for name, band in bands.items():
        rate = sfreq or max(1000.0, 4 * band.edges[1])
        band.check(name, rate)
        accuracies[name] = {
            "edges": band.edges,
            "delay": band.delay,
            "expected_correlation": _accuracy(band, band.delay, rate)["correlation"],
            "by_delay": [_accuracy(band, delay, rate) for delay in DELAYS],
        }
    return accuracies


def _accuracy(band: Band, delay: float, sfreq: float) -> dict[str, float]:
    resonators = Resonators(band.edges[0], band.edges[1], min(delay, band.longest_delay), sfreq)
    coherence = float(resonators.fit(resonators.typical)[1][0])
    return {
        "delay": delay,
        "correlation": round(envelope_correlation(coherence), 2),
        "phase_error": round(np.degrees(phase_error(coherence))),
    }


def envelope_correlation(coherence: float) -> float:
    """The correlation of the magnitudes of two circular Gaussian signals."""
    from scipy.special import hyp2f1

    return float((hyp2f1(-0.5, -0.5, 1, coherence**2) - 1) / (4 / np.pi - 1))


def phase_error(coherence: float) -> float:
    """The mean absolute difference of their phases, in radians."""
    return float(np.arccos(coherence))

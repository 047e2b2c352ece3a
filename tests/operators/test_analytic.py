"""The bands' filters against the paper's literal formula, and the accuracy that `inspect` promises."""

import numpy as np
import pytest
from scipy import linalg, signal

from opmlive.chain.band_settings import Band
from opmlive.chain.bands.accuracy import band_accuracy
from opmlive.operators.analytic import Resonators

SFREQ = 250.0


def impulse_response(bank, weights, samples):
    state, response = bank.drive, []
    for _ in range(samples):
        response.append(weights @ state)
        state = bank.transition @ state
    return np.array(response)


@pytest.mark.parametrize(("low", "high", "delay"), [(8, 13, 0.0), (8, 13, 0.2), (15, 29, 0.05), (60, 90, 0.02)])
def test_the_resonators_do_as_well_as_a_tap_for_every_sample(low, high, delay):
    bank = Resonators(low, high, delay, SFREQ)
    frequencies = np.fft.fftfreq(4000, 1 / SFREQ)
    densities = bank.typical.at(np.abs(frequencies))[0]
    ideal = 2 * ((frequencies > low) & (frequencies <= high)) * np.exp(-2j * np.pi * frequencies * delay)

    def coherence(taps):
        response = np.fft.fft(taps, len(frequencies))
        powers = (densities @ np.abs(response) ** 2) * (densities @ np.abs(ideal) ** 2)
        return (densities @ (response * ideal.conj())).real / np.sqrt(powers)

    # Smetanin et al.'s weighted least squares, as its normal equations.
    literal = linalg.solve_toeplitz(np.fft.ifft(densities).real[:500], np.fft.ifft(densities * ideal)[:500])
    weights, stated = bank.fit(bank.typical)
    ours = impulse_response(bank, weights[0], 2000)
    assert coherence(ours) > coherence(literal) - 0.015
    assert stated[0] == pytest.approx(coherence(ours), abs=0.01)
    assert abs(ours.sum()) < 1e-4  # offsets do not pass


def test_a_notch_takes_the_mains_out_of_a_band():
    gains = []
    for notches in ([], [50.0, 100.0]):
        bank = Resonators(35, 70, 0.05, SFREQ, notches)
        taps = impulse_response(bank, bank.fit(bank.typical)[0][0], 2000)
        gains.append(np.abs(signal.freqz(taps, worN=[42.0, 50.0], fs=SFREQ)[1]) / 2)
    assert gains[0] == pytest.approx([1, 1], abs=0.2)
    assert gains[1][0] == pytest.approx(1, abs=0.2)
    assert gains[1][1] < 0.03


def test_the_stated_accuracy_is_that_of_filtered_noise():
    frequencies = np.fft.rfftfreq(200_000, 1 / SFREQ)
    white = np.fft.rfft(np.random.default_rng(0).standard_normal(200_000))
    spectrum = white * np.sqrt(Resonators(8, 13, 0, SFREQ).typical.at(frequencies)[0])
    ideal = signal.hilbert(np.fft.irfft(spectrum * ((frequencies >= 8) & (frequencies <= 13))))
    stated = band_accuracy({"mu": Band(edges=[8, 13])}, SFREQ)["mu"]["by_delay"]
    assert [point["correlation"] for point in stated] == sorted(point["correlation"] for point in stated)
    for point in (stated[0], stated[3]):
        bank = Resonators(8, 13, point["delay"], SFREQ)
        taps = impulse_response(bank, bank.fit(bank.typical)[0][0], 2000)
        output = signal.fftconvolve(np.fft.irfft(spectrum), taps)[: len(ideal)]
        late = np.roll(ideal, round(point["delay"] * SFREQ))
        assert np.corrcoef(np.abs(output), np.abs(late))[0, 1] == pytest.approx(point["correlation"], abs=0.03)
        assert np.degrees(np.abs(np.angle(output * late.conj())).mean()) == pytest.approx(point["phase_error"], abs=2)
        assert np.abs(output).mean() == pytest.approx(np.abs(ideal).mean(), rel=0.03)

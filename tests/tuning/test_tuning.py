"""The mathematics of tuning, against SciPy, MNE, scikit-learn, and sources that are known."""

import mne
import numpy as np
import pytest
from scipy import linalg, signal, stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from tools import even_slots, relative, setup_of

from opmlive.tuning.assessment import LEVEL, RegionTuner, assess, judge
from opmlive.tuning.contrasts import EvokedContrast, PowerContrast
from opmlive.tuning.separation import Separation, discriminate, make_folds
from opmlive.tuning.sources import RegionFields
from opmlive.tuning.spectra import Spectra


@pytest.fixture(scope="module")
def head():
    """The lead field of 24 sensors, its regions' fields, and a dipole of the left motor cortex that they see well."""
    priors = setup_of().priors
    rows = np.array([priors.helmet.names.index(slot) for slot in even_slots(24)])
    gain = priors.gain[rows]
    return gain, RegionFields.of(priors, rows), int((np.linalg.norm(gain, axis=0) * priors.regions.members[0]).argmax())


def resting(rng, gain, trials, samples):
    shape = np.linalg.cholesky(gain @ gain.T * (1.5e-9) ** 2 + (5e-14) ** 2 * np.eye(len(gain)))
    return rng.standard_normal((trials, samples, len(gain))) @ shape.T


def power_tuner(data, fields):
    covariances = data.mT @ data / data.shape[1]
    return RegionTuner(PowerContrast(covariances, covariances.mean(axis=0)), fields, np.eye(data.shape[2], 2))


def test_a_covariance_is_that_of_the_filtered_samples_whatever_drifts():
    rng, spectra = np.random.default_rng(0), Spectra(40_000, 200.0)
    data = rng.standard_normal((40_000, 3)) @ rng.standard_normal((3, 3))
    sos = signal.butter(3, (8, 13), "bandpass", fs=200, output="sos")
    response = np.abs(signal.sosfreqz(sos, spectra.frequencies, fs=200)[1]) ** 2
    found = spectra.covariances(data + np.linspace(0, 1e4, len(data))[:, None], [response])[0]
    assert relative(found, np.cov(signal.sosfilt(sos, data, axis=0).T)) < 0.03


def test_with_many_trials_the_filter_is_mnes_csp_and_its_unit_is_the_dipoles(head):
    gain, fields, dipole = head
    rng, labels = np.random.default_rng(1), np.arange(2000) % 2
    current = rng.standard_normal((2000, 20, 1)) * np.where(labels, 20e-9, 40e-9)[:, None, None]
    data = resting(rng, gain, 2000, 20) + current * gain[:, dipole]
    left, right = power_tuner(data, fields).sources(labels, labels >= 0)
    with mne.use_log_level("error"):
        csp = mne.decoding.CSP(1).fit(1e12 * data.mT, labels).filters_[0]
    found = (data @ left.weights).ravel()
    assert abs(np.corrcoef(found, (data @ csp).ravel())[0, 1]) > 0.995
    assert abs(found @ current.ravel()) / np.sum(current**2) == pytest.approx(1, rel=0.45)
    assert right is None or abs(np.corrcoef((data @ right.weights).ravel(), current.ravel())[0, 1]) < 0.2


def test_an_evoked_source_is_found_in_its_own_region_only(head):
    gain, fields, dipole = head
    rng, labels = np.random.default_rng(2), np.arange(120) % 2
    data = resting(rng, gain, 120, 20) + (labels[:, None] * 30e-9 * np.hanning(20))[:, :, None] * gain[:, dipole]
    found = assess(RegionTuner(EvokedContrast(data), fields, np.eye(24, 2)), labels, make_folds(labels))
    best = linalg.solve(np.cov(data[::2].reshape(-1, 24).T), gain[:, dipole])
    assert abs(np.corrcoef((data @ found.sources[0].weights).ravel(), (data @ best).ravel())[0, 1]) > 0.95
    assert found.regions[0].accuracy > 0.9 > found.untuned.accuracy
    assert found.regions[1].accuracy < 0.75


def separation_by(features, labels):
    folds = make_folds(labels)
    return Separation.of([features] * len(folds), labels, folds)


@pytest.mark.parametrize(("features", "conditions"), [(1, 2), (8, 2), (4, 3)])
def test_without_an_effect_p_values_are_no_smaller_than_they_should_be(features, conditions):
    rng = np.random.default_rng(3)
    found = [separation_by(rng.standard_normal((30, features)), rng.permutation(30) % conditions) for _ in range(150)]
    assert np.mean([each.p_value() < LEVEL for each in found]) <= LEVEL
    assert np.mean([each.accuracy for each in found]) == pytest.approx(1 / conditions, abs=0.03)


def test_the_discriminant_is_scikit_learns_and_the_interval_scipys():
    rng, labels = np.random.default_rng(4), np.arange(4000) % 2
    features = rng.standard_normal((4000, 3)) @ rng.standard_normal((3, 3)) + labels[:, None] * [0.5, 0.1, 0]
    train = np.arange(4000) < 3900
    theirs = LinearDiscriminantAnalysis().fit(features[train], labels[train]).decision_function(features[~train])
    assert relative(np.diff(discriminate(features, labels, train))[:, 0], theirs) < 0.05
    found = separation_by(features[:40], labels[:40])
    assert found.interval == pytest.approx(
        stats.binomtest(round(40 * found.accuracy), 40).proportion_ci(method="wilson"), abs=1e-3
    )


def test_a_separation_that_an_artefact_explains_is_not_called_the_brains():
    rng, labels = np.random.default_rng(5), np.arange(80) % 2
    jaw, brain, noise = (rng.standard_normal((80, 1)) + size * labels[:, None] for size in (2.0, 2.5, 0.0))
    artefacts = {"muscle": separation_by(jaw, labels)}
    verdicts = [judge(separation_by(each, labels), artefacts, 1) for each in (jaw + 0.5 * noise, brain, noise)]
    assert verdicts == ["artefact", "separates", "none"]

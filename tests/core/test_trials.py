"""The one trial cutter, against MNE and plain indexing."""

import mne
import numpy as np
import pytest
from tools import chunks_of

from opmlive.core.chunk import Chunk
from opmlive.core.trials import TrialCutter, TrialWindow, cut_trials

SFREQ = 100.0


@pytest.mark.parametrize(("tmin", "tmax"), [(-0.2, 0.5), (0.5, 2.5), (-1.0, -0.25), (0.0, 0.0)])
@pytest.mark.parametrize("sizes", [[1], [7, 130, 2], [3000]])
def test_trials_are_mnes_epochs_however_the_data_are_chunked(tmin, tmax, sizes):
    rng = np.random.default_rng(0)
    data, onsets = rng.normal(size=(3000, 2)), np.unique(np.r_[3, 2990, rng.integers(0, 3000, 40)])
    raw = mne.io.RawArray(data.T, mne.create_info(2, SFREQ, "mag"), verbose="error")
    raw.set_annotations(mne.Annotations([10.005], [1.0], "BAD_cough"))
    events = np.c_[onsets, 0 * onsets, 1 + 0 * onsets]
    epochs = mne.Epochs(raw, events, 1, tmin, tmax, None, preload=True, verbose="error")

    window = TrialWindow.between(tmin, tmax, SFREQ)
    trials = list(cut_trials(chunks_of(data, SFREQ, sizes), {"a": onsets}, window, [(1000, 1101)]))
    assert [trial.time for trial in trials] == onsets.tolist()
    good = [trial for trial in trials if not trial.bad]
    assert [trial.time for trial in good] == epochs.events[:, 0].tolist()
    np.testing.assert_array_equal([trial.data.T for trial in good], epochs.get_data())


def test_a_gap_keeps_its_place_in_the_trial_and_is_said():
    cutter, numbers = TrialCutter(TrialWindow(-2, 5), SFREQ), np.arange(40.0)
    for name, sample in ("before", 8), ("inside", 11.2), ("after", 15):
        cutter.expect(name, sample / SFREQ)
    cutter.add(Chunk(numbers[:10, None], numbers[:10] / SFREQ))
    assert not list(cutter.completed())
    cutter.add(Chunk(numbers[13:, None], numbers[13:] / SFREQ, lost=3))
    before, inside, after = cutter.completed()
    assert (before.bad, inside.bad, after.bad) == (("gap",), ("gap",), ())
    np.testing.assert_array_equal(before.data[:, 0], [6, 7, 8, 9, np.nan, np.nan, np.nan, 13])
    np.testing.assert_array_equal(inside.data[:, 0], [9, np.nan, np.nan, np.nan, 13, 14, 15, 16])


def test_a_late_event_gets_its_trial_and_one_that_is_too_late_a_gap():
    cutter, numbers = TrialCutter(TrialWindow(0, 9), SFREQ, patience=1.0), np.arange(500.0)[:, None]
    for chunk in chunks_of(numbers, SFREQ, [5]):
        cutter.add(chunk)
    cutter.expect("late", 3.9)
    cutter.expect("too late", 1.0)
    too_late, late = cutter.completed()
    assert too_late.bad == ("gap",) and np.isnan(too_late.data).all()
    assert not late.bad and late.data[:, 0].tolist() == list(range(390, 400))

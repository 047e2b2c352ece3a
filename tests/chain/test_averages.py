"""On real averages, learning is no worse than the fixed operators."""

import mne
import numpy as np
import pytest

import opmlive


def at_the_m100(whole, seen, learn):
    """The correlation on the unseen channels."""
    field = opmlive.reconstruct(whole.copy().pick(seen), whole.info, settings={"learn": {"enabled": learn}})
    unseen = [name for name in field.ch_names if name not in seen + whole.info["bads"]]
    return np.corrcoef([one.get_data(unseen, tmin=0.082, tmax=0.106).ravel() for one in (field, whole)])[0, 1]


@pytest.mark.parametrize(
    ("file", "sensors", "least_gain"),
    [("opm_auditory/opm-evoked-ave.fif", 16, -1e-4), ("evoked/left_auditory-ave.fif", 18, 0.02)],
)
def test_a_fit_counts_as_far_as_it_predicts_unseen_sensors(data, file, sensors, least_gain):
    whole = mne.read_evokeds(data / file, verbose="error")[0].pick("mag")
    slots = opmlive.advise(whole.info, [], add=sensors, method="ssa").slots
    seen = [name for name in whole.ch_names if name in slots or name.rpartition("-")[0] in slots]
    assert at_the_m100(whole, seen, learn=True) - at_the_m100(whole, seen, learn=False) > least_gain

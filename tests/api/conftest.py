"""A simulated recording with its truth, made once, and the messages that the API logs."""

import logging
from typing import NamedTuple

import mne
import numpy as np
import pytest
from tools import even_slots, simulated

from opmlive.files.mne_info import to_mne_info
from opmlive.geometry.info import info_from_helmet


class Lab(NamedTuple):
    unfiltered: mne.io.BaseRaw  # 24 sensors, then STI; 16 s at 200 Hz
    raw: mne.io.BaseRaw  # at 1-40 Hz
    truth: mne.io.BaseRaw  # all 144 slots, likewise

    def explained(self, field, start=0, stop=None):
        """The share of the true variance on the empty slots. Epochs are put end to end."""
        empty = [name for name in self.truth.ch_names if name not in self.raw.ch_names]
        estimate, true = field.get_data(empty), self.truth.get_data(empty)[:, start:stop]
        estimate = (np.hstack(estimate) if estimate.ndim == 3 else estimate)[:, start:stop]
        return 1 - np.sum((estimate - true) ** 2) / np.sum(true**2)


@pytest.fixture(scope="package")
def lab():
    source = {"driver": "simulator", "world": "lab", "sfreq": 200}
    setup, array, samples, truth = simulated(16, source=source, sensors={"slots": even_slots(24)})
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(samples.T.astype(float), to_mne_info(array.source))
        helmet = info_from_helmet(setup.geometry.helmet, np.eye(4))
        true = mne.io.RawArray(truth[:, :144].T.astype(float), mne.create_info(helmet.ch_names, 200, "mag"))
        return Lab(raw, raw.copy().filter(1, 40), true.filter(1, 40))


@pytest.fixture
def said(caplog, monkeypatch):
    """Collects opmlive's warnings, and keeps MNE quiet."""
    monkeypatch.setattr(logging.getLogger("opmlive"), "handlers", [caplog.handler])
    with mne.use_log_level("error"):
        yield caplog

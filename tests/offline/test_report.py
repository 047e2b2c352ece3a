"""`opmlive report`: its numbers against the simulator's and MNE's, and its page."""

import html
import re
from pathlib import Path

import mne
import numpy as np
import pytest
from tools import ROOT, even_slots, simulated

from opmlive.core.trials import TrialWindow
from opmlive.files.events import read_events
from opmlive.files.fif import recording_of
from opmlive.files.mne_info import to_mne_info
from opmlive.offline.run_summary import setup_for, summarise

MARKUP = "<img src=x onerror=alert(1)> $\\frac{$"


@pytest.fixture(scope="module")
def raw():
    """Sixteen sensors at 15 fT/√Hz, of which one is made four times as noisy and one flat; and a cough."""
    _, array, samples, _ = simulated(
        20, source={"driver": "simulator", "sfreq": 250}, sensors={"slots": even_slots(16)}
    )
    samples[:, 3] += np.random.default_rng(0).normal(size=len(samples)) * np.sqrt((60**2 - 15**2) * 125) * 1e-15
    samples[:, 5] = 0
    made = mne.io.RawArray(samples.T, to_mne_info(array.source), verbose="error")
    return made.set_annotations(mne.Annotations([10, 6, 14], [2, 0, 0], ["BAD_cough", MARKUP, MARKUP]))


def test_the_summary_has_each_sensors_noise_the_spectrum_and_the_trials_that_mne_keeps(raw):
    recording = recording_of(raw)
    tones = [series for series in read_events(recording) if series.name == "1"]
    window, setup = TrialWindow.between(-0.1, 0.5, 250), setup_for(recording, [])
    summary = summarise(setup, recording, tones, tones, window, "off", [], lambda samples: None)
    assert summary.noise[3] == pytest.approx(60e-15, rel=0.15, abs=0)
    assert np.median(summary.noise) == pytest.approx(15e-15, rel=0.2, abs=0)
    assert raw.ch_names[5] in summary.bads
    spectrum = raw.compute_psd(
        "welch", 1, 122, picks=[0], n_fft=250, window="hann", reject_by_annotation=False, verbose="error"
    )
    assert np.median(summary.before[:, 0] / np.sqrt(spectrum.get_data()[0])) == pytest.approx(1, abs=0.1)

    spans = [mark for mark in summary.marks if mark.is_bad and not mark.channels]
    assert {"BAD_cough", "BAD_startup"} <= {mark.text for mark in spans}
    marked = raw.copy().set_annotations(
        mne.Annotations(*zip(*[(m.onset, m.duration, m.text) for m in spans], strict=True))
    )
    assert summary.usable == pytest.approx(marked.get_data(0, reject_by_annotation="omit", verbose="error").size / 5000)
    epochs = mne.Epochs(marked, mne.find_events(raw, verbose="error"), 1, -0.1, 0.5, preload=True, verbose="error")
    assert sorted(summary.events[0].selection.kept()) == epochs.events[:, 0].tolist()


def test_the_page_keeps_names_as_text_and_bad_input_is_told(cli, raw):
    raw.save("run_raw.fif", verbose="error")
    said = cli("report", "run_raw.fif", "--event", MARKUP)
    page = Path("run_raw_report.html").read_text(encoding="utf-8")
    assert re.search(r"2 of '<img.* on annotations: 2 usable", said)
    assert MARKUP not in page and html.escape(MARKUP) in page
    assert page.count('src="data:image/png') >= 4 and "cough" in page
    assert "trigger codes are: 1, 2, 3" in cli.error("report", "run_raw.fif", "--event", 9)
    assert "should end in .html" in cli.error("report", "run_raw.fif", "--out", "run_raw.fif")


def test_a_run_whose_sessions_files_are_gone_is_reported_all_the_same(cli):
    Path("run.xdf").write_bytes((ROOT / "tests/release/v1/run.xdf").read_bytes())
    assert "of the time is usable" in cli("report", "run.xdf", "--event", 1)
    assert "The template head stands in" in cli.err

"""`opmlive tune` and the scikit-learn transformer on a simulated participant, and what takes their operators."""

import shutil
from pathlib import Path

import mne
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks
from tools import read_fif, relative, setup_of, write_session

import opmlive
from opmlive.decoding import Tuner
from opmlive.files.mne_info import to_mne_info
from opmlive.files.operators import read_operators
from opmlive.simulation.behaviour import behaviour_of
from opmlive.simulation.lab import LabWorld

SFREQ = 125.0
SLOTS = [side + place for side in "LR" for place in ("205", "206", "304", "305", "306", "405")]
TABLES = {"sensors": {"slots": SLOTS}, "bands": {"mu": [8, 13]}}
HANDS = ("--event", "left", "--event", "right", "--window", 0.5, 2.5)


def record(path, **behaviour):
    """Writes 30 trials, whose cues are annotations as well. Returns the samples' truth."""
    setup, person = setup_of(**TABLES), behaviour_of("ordinary", trial=4.5, **behaviour)
    run = LabWorld(setup.geometry, 4, evoked_regions=["left_motor"]).run(SLOTS, SFREQ, person=person)
    block = run.next(round(138 * SFREQ))
    info = to_mne_info(setup.sensors.bind(run.info).source)
    raw = mne.io.RawArray(np.c_[block.measured, block.triggers].T, info, verbose="error")
    cues = np.flatnonzero(np.diff(block.triggers) > 1.5) + 1
    raw.set_annotations(mne.Annotations(cues / SFREQ, 0, np.where(block.triggers[cues] == 2, "left", "right")))
    raw.save(path, verbose="error")
    return block


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    folder = tmp_path_factory.mktemp("task")
    block = record(folder / "run_raw.fif", mu=25e-9, mu_fall=0.6)
    return write_session(folder / "s.toml", **TABLES), folder / "run_raw.fif", block


def test_tuned_bands_follow_the_true_rhythms_wherever_the_file_is_used(cli, task):
    session, run, block = task
    result = cli.json("tune", session, run, *HANDS, "--out", "p01.npz")
    mu, currents = result["measures"]
    assert (result["verdict"], mu["verdict"], currents["verdict"]) == ("separates", "separates", "none")
    assert mu["interval"][0] < mu["accuracy"] > 0.85
    assert read_operators(Path("p01.npz")).tuned == ("left_motor_mu", "right_motor_mu")

    cli("apply", session, run, "--operators", "p01.npz", "--out", "tuned")
    tuned = read_fif("tuned/bands_raw.fif")
    assert tuned.ch_names == ["left_motor_mu", "right_motor_mu", "STI"]
    truth = np.abs(mne.filter.filter_data(block.sources[:, -2:].T, SFREQ, 8, 13, verbose="error"))
    smooth = [
        values[:2, 500:17000].reshape(2, -1, 125).mean(axis=2) for values in (tuned.get_data(), truth * np.pi / 2)
    ]
    for found, true in zip(*smooth, strict=True):
        assert np.corrcoef(found, true)[0, 1] > 0.75
        assert 0.4 < found.mean() / true.mean() < 2.5

    raw = read_fif(run)
    processor = opmlive.Processor(session, info=raw.info, operators="p01.npz")
    assert relative(processor.process(raw.get_data(stop=2000)).bands, tuned.get_data("misc", stop=2000)) < 1e-4
    rois = {"left_motor": "precentral-lh", "right_motor": "precentral-rh"}
    currents = opmlive.currents(raw.crop(0, 20), rois, operators="p01.npz", live=True)
    assert relative(currents.get_data(tuned.ch_names[:2], 1000, 2000), tuned.get_data("misc", 1000, 2000)) < 1e-3


def test_one_event_is_compared_with_the_time_before_it_and_tunes_an_evoked_response(cli, task):
    session, run, block = task
    printed = cli("tune", session, run, "--event", 1, "--window", 0.05, 0.15, "--out", "tone.npz")
    assert "separate in currents" in printed
    assert "artefacts follow" not in printed
    assert "too short to measure the power of mu" in printed
    assert "right_motor (left untuned)" in printed
    errors = []
    for name, more in (("tuned", ["--operators", "tone.npz"]), ("untuned", [])):
        cli("apply", session, run, *more, "--out", name)
        current = read_fif(f"{name}/roi_raw.fif").get_data()[0]
        trials = np.array([current[tone : tone + 30] for tone in np.flatnonzero(np.diff(block.triggers) == 1)[8:-1]])
        errors.append(trials.std(axis=0).mean() / np.abs(trials.mean(axis=0)).max())
    assert errors[0] < 0.9 * errors[1]
    assert Path("tone.png").read_bytes().startswith(b"\x89PNG")


def test_eyes_and_jaw_that_follow_the_cue_are_not_taken_for_the_brain(cli, task, tmp_path):
    record(tmp_path / "run_raw.fif", mu_fall=0, eyes_follow_cue=1, jaw_follows_cue=1, jaw=3e-12, gaze=6e-12)
    result = cli.json("tune", task[0], "run_raw.fif", *HANDS, "--out", "p01.npz")
    assert result["verdict"] != "separates"
    following = {artefact["name"] for artefact in result["artefacts"] if artefact["follows"]}
    assert following > {"muscle"}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--event", "lefft", "--event", "right", "--window", 0.5, 2.5), "Did you mean"),
        (("--event", "left", "--event", "left", "--window", 0.5, 2.5), "different events"),
        (("--event", "left", "--event", "2", "--window", 0.5, 2.5), "the same events"),
        (("--event", "left", "--window", 2.5, 0.5), "start and then the stop"),
        (("copy_raw.fif", *HANDS), "the same samples"),
    ],
)
def test_a_wrong_request_is_explained(cli, task, arguments, words):
    shutil.copy(task[1], "copy_raw.fif")
    assert words in cli.error("tune", *task[:2], *arguments, "--out", "p01.npz")


@pytest.fixture(scope="module")
def epochs(task):
    raw = read_fif(task[1])
    return mne.Epochs(raw, tmin=0.5, tmax=2.5, baseline=None, preload=True, verbose="error")


def test_the_transformer_cross_validates_without_a_leak(epochs):
    labels, lda = epochs.events[:, 2], LinearDiscriminantAnalysis()
    assert cross_val_score(make_pipeline(Tuner(), lda), epochs, labels, cv=3).mean() > 0.85
    unrelated = np.random.default_rng(0).permutation(labels)
    assert cross_val_score(make_pipeline(Tuner(epochs.info), lda), epochs.get_data(), unrelated, cv=3).mean() < 0.7


def test_the_transformer_passes_the_estimator_checks_that_apply(epochs):
    """The others feed it tables of random numbers, which no array of sensors has measured."""
    tuner, data, labels = (
        Tuner(epochs.info, bands={"mu": (8, 13), "beta": (15, 29)}),
        epochs.get_data(),
        epochs.events[:, 2],
    )
    for name in (
        "estimator_cloneable",
        "estimator_repr",
        "estimator_tags_renamed",
        "valid_tag_types",
        "mixin_order",
        "no_attributes_set_in_init",
        "do_not_raise_errors_in_init_or_set_params",
        "parameters_default_constructible",
        "get_params_invariance",
        "set_params",
        "transformers_unfitted",
    ):
        getattr(estimator_checks, f"check_{name}")("Tuner", Tuner())
    features = tuner.fit_transform(data, labels)
    assert list(tuner.get_feature_names_out()) == [
        "left_motor_mu",
        "right_motor_mu",
        "left_motor_beta",
        "right_motor_beta",
    ]
    assert np.allclose(clone(tuner).fit(epochs, labels.astype(str)).transform(data[3:5]), features[3:5])
    assert np.allclose(np.sum(tuner.filters_ * tuner.patterns_, axis=1), 1)
    assert Tuner(evoked=True).fit_transform(epochs, labels).shape == (len(data), 2, data.shape[2])
    for given, words in (
        ((data[:, :3], labels), "shape"),
        ((data, labels * 0), "two classes"),
        ((data[..., :20], labels), "too short"),
    ):
        with pytest.raises(ValueError, match=words):
            tuner.fit(*given)


def test_a_real_persons_visual_response_tells_pictures_from_tones(cli, data):
    run = data / "continuous" / "sample_24s_raw.fif"
    visual = [f"{label}-{side}" for label in ("pericalcarine", "lateraloccipital") for side in ("lh", "rh")]
    tables = {"helmet": {"file": run}, "rois": {"visual": visual, "motor": ["precentral-lh"]}}
    tone_or_picture = ("--event", 1, "--event", 3, "--window", 0.06, 0.2)
    result = cli.json("tune", write_session(Path("s.toml"), **tables), run, *tone_or_picture, "--out", "p01.npz")
    assert result["verdict"] == "separates"
    visual, motor = result["measures"][0]["channels"]
    assert visual["accuracy"] > max(motor["accuracy"], 0.7)
    assert not motor["tuned"]

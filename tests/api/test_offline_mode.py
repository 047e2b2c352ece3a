"""A recording is all there: it is learnt from as a whole, and no filter's start-up passes for signal."""

import tracemalloc

import mne
import numpy as np
import pytest
from tools import correlation, relative

import opmlive

pytestmark = pytest.mark.usefixtures("said")
FIXED = {"learn": {"enabled": False}}
HAND = {"hand": "precentral-lh"}


def in_epochs(raw, seconds):
    """Far apart in time, so that each stands alone."""
    epochs = mne.make_fixed_length_epochs(raw, seconds, preload=True, reject_by_annotation=False)
    if not raw.annotations:
        epochs.events[:, 0] *= 2
    return epochs


def test_adjacent_epochs_are_their_raw_unless_a_baseline_has_parted_them(lab):
    keys = {"band": (1, 40), "bands": {"mu": (8, 13)}}
    whole = opmlive.currents(lab.unfiltered, HAND, **keys).get_data()
    epochs = mne.make_fixed_length_epochs(lab.unfiltered, 0.4, preload=True)
    assert relative(np.hstack(opmlive.currents(epochs, HAND, **keys).get_data())[:2], whole[:2]) < 1e-4
    shifted = epochs.apply_function(lambda trials: trials + 1e-10 * np.arange(40)[:, None, None], channel_wise=False)
    assert np.abs(opmlive.currents(shifted, HAND, **keys).get_data("hand")).max() < 3 * np.abs(whole[0]).max()


def test_real_data_are_explained_alike_as_raw_and_as_epochs_and_better_than_by_interpolation(data):
    raw = mne.io.read_raw_fif(data / "continuous" / "sample_24s_raw.fif", preload=True).pick("mag").filter(1, 40)
    raw.crop(0, 7199 / raw.info["sfreq"])
    room = np.concatenate([projector["data"]["data"] for projector in mne.preprocessing.compute_proj_hfc(raw.info, 2)])
    raw.apply_function(lambda fields: fields - np.linalg.pinv(room) @ room @ fields, channel_wise=False)
    seen, unseen = raw.ch_names[::6], [name for index, name in enumerate(raw.ch_names) if index % 6]

    def explained(field):
        estimate = field.get_data(unseen)
        return 1 - relative(np.hstack(estimate) if estimate.ndim == 3 else estimate, raw.get_data(unseen)) ** 2

    few = raw.copy().pick(seen)
    inputs = [few, *(in_epochs(few, samples / raw.info["sfreq"] + 1e-9) for samples in (150, 600))]
    shares = [explained(opmlive.reconstruct(inst, raw.info)) for inst in inputs]
    interpolated = raw.copy()
    interpolated.info["bads"] = unseen
    assert np.ptp(shares) < 0.03
    assert min(shares) > explained(interpolated.interpolate_bads(origin=(0, 0, 0.04)))


def test_epochs_of_a_quarter_of_a_second_from_a_file_still_show_the_movement(lab, tmp_path):
    in_epochs(lab.raw, 0.25).save(tmp_path / "short-epo.fif")
    field = opmlive.reconstruct(mne.read_epochs(tmp_path / "short-epo.fif", preload=False))
    assert lab.explained(field) > 0.8 * lab.explained(opmlive.reconstruct(lab.raw))


def test_a_baseline_that_is_at_zero_stays_there(lab):
    epochs = in_epochs(lab.raw.copy().crop(0, 6), 0.5).apply_baseline((0, 0.1))
    current, envelope = (
        opmlive.currents(epochs, HAND, band=(1, 40), bands={"mu": (8, 13)}).get_data()[:, :2].swapaxes(0, 1)
    )
    assert np.abs(current[:, :21].mean(axis=1)).max() < 1e-9 * current.std()
    assert envelope.min() > 0


def test_the_first_seconds_are_as_good_as_the_rest_and_live_they_are_marked(lab):
    offline, live = opmlive.reconstruct(lab.raw), opmlive.reconstruct(lab.raw, live=True)
    assert lab.explained(offline, 0, 500) > lab.explained(offline, 500) - 0.1 > lab.explained(live, 0, 500)
    assert "BAD_startup" not in offline.annotations.description
    assert (live.annotations[0]["description"], live.annotations[0]["onset"]) == ("BAD_startup", 0)
    assert live.annotations[0]["duration"] >= 2.75


@pytest.mark.parametrize("how", ["offline", "live", "epochs"])
def test_a_span_that_is_annotated_as_bad_is_not_learnt_from(lab, how):
    rng, spoilt = np.random.default_rng(0), lab.raw.copy()
    spoilt[:24, 800:1800] = spoilt[:24, 800:1800][0] + 5e-12 * rng.normal(size=(24, 8)) @ rng.normal(size=(8, 1000))
    spoilt.annotations.append(4, 5, "BAD_muscle")
    inputs = [in_epochs(raw, 1.0) if how == "epochs" else raw for raw in (lab.raw, spoilt)]
    clean, got = (lab.explained(opmlive.reconstruct(inst, live=how == "live"), 2200) for inst in inputs)
    assert got > clean - 0.1 > 0.25


def test_data_that_are_all_annotated_as_bad_are_said_to_teach_nothing(lab, said):
    raw = lab.raw.copy().crop(0, 2).set_annotations(mne.Annotations(0, 2.005, "BAD"))
    assert (
        relative(opmlive.reconstruct(raw).get_data("mag"), opmlive.reconstruct(raw, settings=FIXED).get_data("mag"))
        < 1e-6
    )
    assert "Nothing could be learnt" in said.text


@pytest.mark.parametrize("as_epochs", [False, True])
def test_a_railing_sensor_becomes_an_annotation_at_its_time(lab, as_epochs):
    raw = lab.raw.copy().crop(1, 7)
    raw[0, 604:609] = 2e-6  # near the beginning of the fourth epoch
    currents = opmlive.currents(in_epochs(raw, 1.0) if as_epochs else raw, HAND)
    (railing,) = [found for found in currents.annotations if found["description"] == "BAD_railing"]
    onset = railing["onset"] - (8 if as_epochs else 4)  # `in_epochs` doubles the events' times
    assert (-1e-9 if as_epochs else -0.1) < onset <= 0.02 < 0.04 < onset + railing["duration"] < 1


def test_the_causal_filter_begins_more_as_if_it_had_always_run_than_from_rest(lab):
    brain = lab.truth.copy().pick(lab.raw.ch_names[:24])
    keys, later = {"band": (1, 40), "settings": FIXED}, brain.copy().crop(4)
    running = opmlive.reconstruct(brain, **keys).crop(4).get_data("mag")
    cut = opmlive.reconstruct(in_epochs(later, 2.0), **keys).get_data("mag")
    for second in range(2, 12, 2):
        later.annotations.append(later.first_time + second, 0, "EDGE boundary")
    from_rest = opmlive.reconstruct(later, live=True, **keys).get_data("mag")
    assert relative(np.hstack(cut), running) < 0.85 * relative(from_rest, running)


def test_the_zero_phase_filter_is_mnes(lab):
    raw = lab.unfiltered
    ours = opmlive.reconstruct(raw, band=(2, 40), zero_phase=True, settings=FIXED)
    alike = FIXED | {"sensors": {"noise": 15 * np.sqrt(38 / 100)}}  # without a band, noise is counted over 100 Hz
    theirs = opmlive.reconstruct(raw, settings=alike).filter(2, 40, method="iir")
    assert relative(ours.get_data("mag")[:, 900:-900], theirs.get_data("mag")[:, 900:-900]) < 1e-3
    assert (ours.get_data("stim") == raw.get_data("stim")).all()


def test_zero_phase_bands_are_the_hilbert_transforms(lab):
    bands = {"mu": {"edges": (8, 13), "phase": True}, "beta": (15, 30)}
    currents = opmlive.currents(lab.raw, HAND, bands=bands, zero_phase=True, settings=FIXED)
    exact = {}
    spectrum, frequencies = np.fft.fft(currents.get_data("hand")[0]), np.fft.fftfreq(currents.n_times, 1 / 200)
    for name, (low, high) in {"mu": (8, 13), "beta": (15, 30)}.items():
        exact[name] = np.fft.ifft(2 * spectrum * ((low <= frequencies) & (frequencies <= high)))[200:-200]
        assert correlation(currents.get_data(f"hand_{name}")[0, 200:-200], np.abs(exact[name])) > 0.95
    lag = np.angle(np.sum(exact["mu"] * np.exp(-1j * currents.get_data("hand_mu_phase")[0, 200:-200])))
    assert abs(lag) < 0.05


@pytest.mark.parametrize("zero_phase", [False, True])
def test_the_mean_envelope_of_steady_activity_is_flat_across_epochs(lab, zero_phase):
    rng = np.random.default_rng(0)
    rhythm = 1e-12 * rng.normal(size=(24, 1)) * rng.normal(size=(60, 1, 100))
    epochs = mne.EpochsArray(rhythm + 1e-14 * rng.normal(size=rhythm.shape), lab.raw.copy().pick("mag").info)
    bands = {"beta": {"edges": (15, 30), "relative": True}}
    currents = opmlive.currents(epochs, HAND, bands=bands, zero_phase=zero_phase, settings=FIXED)
    relatives = currents.get_data("hand_beta_relative")[:, 0]
    assert np.abs(relatives.mean(axis=0) - 1).max() < 0.2
    assert relatives[0].min() > 0


def test_short_epochs_have_the_bands_of_their_raw(lab):
    keys = {"bands": {"mu": (8, 13)}}
    whole = opmlive.currents(lab.raw, HAND, **keys).get_data("hand_mu")[0]
    cut = opmlive.currents(in_epochs(lab.raw, 0.8), HAND, **keys).get_data("hand_mu")[:, 0]
    assert relative(cut[:, 60:], whole.reshape(cut.shape)[:, 60:]) < 0.2


@pytest.mark.parametrize("as_epochs", [False, True])
def test_the_result_is_made_in_place(lab, as_epochs):
    raw = mne.concatenate_raws([lab.raw.copy() for _ in range(6)]).set_annotations(None)
    peaks, sizes = [], []
    for inst in (raw.copy().crop(0, 48), raw):  # the difference leaves out the head model
        inst = in_epochs(inst, 8.0) if as_epochs else inst
        tracemalloc.start()
        field = opmlive.reconstruct(inst, settings=FIXED)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        sizes.append(field.get_data().nbytes)
    assert np.diff(peaks) < 1.3 * np.diff(sizes)

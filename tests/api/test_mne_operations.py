"""An MNE operation before opmlive and the same one after it agree, wherever they should."""

import datetime

import mne
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from tools import relative

import opmlive

pytestmark = pytest.mark.usefixtures("said")
LINEAR = {"learn": {"enabled": False}, "health": {"enabled": False}}


def annotate(raw, rng):
    onsets = raw.first_time + rng.uniform(0, raw.times[-1] - 0.3, 2)
    raw.annotations.append(onsets, [0.2, 0], ["blink", "tone/左"], extras=[{"size": 2}, {}])
    return raw


def cut(raw, rng):
    samples = raw.first_samp + np.sort(rng.choice(np.arange(60, raw.n_times - 120), 5, replace=False))
    events = np.c_[samples, np.zeros(5, int), [1, 2, 1, 2, 1]]
    baseline = [None, (None, 0)][rng.integers(2)]
    return mne.Epochs(raw, events, {"a/x": 1, "b/x": 2}, -0.2, 0.4, baseline, preload=bool(rng.integers(2)))


def dated(raw, rng):
    return raw.set_meas_date(datetime.datetime(2020, 1, int(rng.integers(1, 28)), tzinfo=datetime.UTC))


ON_RAW = {
    "crop": lambda raw, rng: raw.crop(rng.uniform(0, 0.3)),
    "annotate": annotate,
    "date": dated,
    "anonymize": lambda raw, rng: dated(raw, rng).anonymize(daysback=400),
    "filter": lambda raw, rng: raw.filter(None, rng.uniform(15, 30)),
    "resample": lambda raw, rng: raw.resample(250),
    "join": lambda raw, rng: mne.concatenate_raws([raw, raw.copy().crop(0, 1)]),
}
ON_EPOCHS = {
    "drop": lambda epochs, rng: epochs.drop_bad().drop([0], reason="mine") if len(epochs.events) > 1 else epochs,
    "bootstrap": lambda epochs, rng: epochs.drop_bad()[rng.integers(len(epochs), size=4)],
    "resample": lambda epochs, rng: epochs.load_data().resample(100),
    "shift": lambda epochs, rng: epochs.load_data().shift_time(rng.uniform(-0.02, 0.02)),
    "crop": lambda epochs, rng: epochs.load_data().crop(-0.1, 0.25),
    "baseline": lambda epochs, rng: epochs.apply_baseline((None, 0.02)),
}
ON_EVOKED = {
    "shift": lambda evoked, rng: evoked.shift_time(rng.uniform(-0.02, 0.02)),
    "negate": lambda evoked, rng: mne.combine_evoked([evoked, evoked], [1, -0.3]),
    "detrend": lambda evoked, rng: evoked.apply_function(lambda row: row - row.mean(), picks="all"),
}


@st.composite
def pipelines(draw):
    """Operations in an order that MNE allows, each with its name."""

    def some(operations):
        return [(name, operations[name]) for name in draw(st.lists(st.sampled_from(list(operations)), max_size=3))]

    steps, depth = some(ON_RAW), draw(st.integers(0, 2))
    if depth > 0:
        steps += [("cut", cut), *some(ON_EPOCHS)]
    if depth > 1:
        steps += [("average", lambda epochs, rng: epochs.average(picks="all")), *some(ON_EVOKED)]
    return steps


def through(steps, inst, seed):
    rng = np.random.default_rng(seed)
    for _, step in steps:
        inst = step(inst, rng)
    return inst


def facts(inst):
    found = {key: inst.info[key] for key in ("sfreq", "meas_date", "highpass", "lowpass", "ch_names", "projs")}
    found |= {"type": type(inst).__name__[:3], "times": inst.times.round(9).tolist()}
    if isinstance(inst, mne.Evoked):
        return found | {"nave": inst.nave, "comment": inst.comment, "baseline": inst.baseline}
    if isinstance(inst, mne.io.BaseRaw):
        marks = [(round(a["onset"], 6), a["duration"], a["description"], a["extras"]) for a in inst.annotations]
        return found | {"first": inst.first_samp, "marks": marks, "origin": inst.annotations.orig_time}
    marks = [[(round(onset, 6), text) for onset, _, text in own] for own in inst.get_annotations_per_epoch()]
    kept = {"events": inst.events.tolist(), "selection": inst.selection.tolist(), "drop_log": inst.drop_log}
    return found | kept | {"marks": marks, "event_id": inst.event_id, "baseline": inst.baseline}


@settings(max_examples=15, phases=[Phase.generate])
@given(steps=pipelines(), seed=st.integers(0, 1000))
def test_fixed_operators_commute_with_mnes_operations(lab, steps, seed):
    raw = lab.raw.copy().crop(0.5, 3.5)
    before = opmlive.reconstruct(through(steps, raw.copy(), seed), settings=LINEAR)
    after = through(steps, opmlive.reconstruct(raw, settings=LINEAR), seed)
    assert relative(before.get_data("mag"), after.get_data("mag")) < 1e-4
    assert np.allclose(before.get_data("stim"), after.get_data("stim"), atol=1e-5)
    assert facts(before) == facts(after)


def reordered(raw):
    return raw.reorder_channels(raw.ch_names[::-1])


def in_picotesla(raw):
    raw.apply_function(lambda row: 1e12 * row, picks="mag")
    return with_a_multiple(raw)


def with_a_multiple(raw):
    for channel in raw.info["chs"][:24]:
        channel["unit_mul"] = mne.io.constants.FIFF.FIFF_UNITM_P
    return raw


def with_eeg(raw):
    eeg = mne.io.RawArray(np.ones((1, raw.n_times)), mne.create_info(["Cz"], 200, "eeg"))
    raw.add_channels([eeg], force_update_info=True).annotations.append(0, 9, "BAD_loose", ch_names=[["Cz"]])
    return raw


def with_unapplied_projectors(raw):
    return raw.add_proj(mne.preprocessing.compute_proj_hfc(raw.info))


@pytest.mark.parametrize(
    ("operation", "words"),
    [
        (reordered, ""),
        (in_picotesla, ""),
        (with_a_multiple, ""),
        (with_eeg, "The result lacks Cz"),
        (with_unapplied_projectors, "call MNE's apply_proj() first"),
    ],
)
def test_what_leaves_the_measurement_as_it_is_leaves_what_is_learnt_too(lab, said, operation, words):
    raw = lab.raw.copy().crop(0, 4)
    field = opmlive.reconstruct(operation(raw.copy()))
    assert relative(field.get_data("mag"), opmlive.reconstruct(raw).get_data("mag")) < 1e-3
    assert words in said.text
    assert not field.info["projs"]


@pytest.mark.parametrize("how", ["marked", "flat", "annotated"])
def test_a_channel_that_is_bad_throughout_is_as_good_as_absent_from_the_first_sample(lab, how):
    raw, name = lab.raw.copy().crop(0, 6), lab.raw.ch_names[3]
    absent = opmlive.reconstruct(raw.copy().drop_channels(name))
    raw.apply_function(lambda row: row * (0 if how == "flat" else -5), picks=[name])
    raw.info["bads"] = [name] if how == "marked" else []
    if how == "annotated":
        raw.annotations.append(0, 7, "BAD_cable", ch_names=[[name]])
    assert relative(opmlive.reconstruct(raw).get_data("mag")[:, :100], absent.get_data("mag")[:, :100]) < 0.02

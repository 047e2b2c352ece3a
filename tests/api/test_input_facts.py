"""Projectors, labels, units and the like are used, kept, or named as ignored."""

import json

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from tools import even_slots, relative, setup_of, write_forward

import opmlive

pytestmark = pytest.mark.usefixtures("said")


def with_hfc(raw, order):
    return raw.copy().add_proj(mne.preprocessing.compute_proj_hfc(raw.info, order=order)).apply_proj()


def limit(lab, raw):
    """What a spatial filter explains that is fitted to the truth on each half, and used on the other."""
    halves, true = np.hsplit(raw.get_data("mag"), 2), np.hsplit(lab.truth.get_data(), 2)
    estimate = np.hstack([true[1 - i] @ np.linalg.pinv(halves[1 - i], 1e-5) @ halves[i] for i in (0, 1)])
    return lab.explained(mne.io.RawArray(estimate, lab.truth.info))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("stated", [True, False])
def test_data_after_mnes_hfc_give_nearly_all_that_they_allow(lab, order, stated):
    raw = with_hfc(lab.raw, order)
    field = opmlive.reconstruct(raw if stated else mne.io.RawArray(raw.get_data(), lab.raw.info))
    assert lab.explained(field) > 0.8 * limit(lab, raw) > 0.2
    assert not field.info["projs"]


def test_projectors_that_mne_applied_to_the_good_channels_alone_are_found_out(lab):
    raw = lab.raw.copy().add_proj(mne.preprocessing.compute_proj_hfc(lab.raw.info, order=2))
    fewer = raw.copy().pick(raw.ch_names[4:]).apply_proj()
    alike = with_hfc(lab.raw.copy().pick(raw.ch_names[4:]), 2)
    assert relative(opmlive.reconstruct(fewer).get_data("mag"), opmlive.reconstruct(alike).get_data("mag")) < 0.01


def test_projectors_of_the_whole_helmet_stay_and_mne_may_apply_them_again(data):
    whole = mne.read_evokeds(data / "evoked" / "left_auditory-ave.fif")[0].pick("mag")
    field = opmlive.reconstruct(whole.copy().pick(whole.ch_names[::6]), whole.info)
    again = mne.EvokedArray(field.data, mne.create_info(field.ch_names, 100, "mag")).add_proj(whole.info["projs"][:3])
    assert [projector["active"] for projector in field.info["projs"]] == [True] * 3
    assert relative(again.apply_proj().data, field.data) < 1e-4


def test_the_field_survives_what_users_do_next(lab, tmp_path):
    forward = write_forward(tmp_path / "x-fwd.fif")
    source = np.linalg.norm(forward["sol"]["data"][np.isin(forward.ch_names, even_slots(24))], axis=0).argmax()
    pattern = forward["sol"]["data"][[forward.ch_names.index(name) for name in lab.raw.ch_names[:24]], source]
    raw = lab.raw.copy()
    raw[:24, :] = raw[:24, :][0] + np.outer(3e-8 * pattern, np.exp(-((raw.times % 0.5 - 0.4) ** 2) / 2e-3))
    field = opmlive.reconstruct(with_hfc(raw, 1), forward)

    some = field.copy().pick(field.ch_names[:40])
    assert relative(np.hstack(mne.make_fixed_length_epochs(some, 0.5).get_data()), some.get_data()) < 1e-9
    epochs = mne.make_fixed_length_epochs(field, 0.5, preload=True, reject_by_annotation=False)
    evoked, covariance = epochs.average(), mne.compute_covariance(epochs, tmax=0.25)
    plt.close(evoked.plot_topomap(0.4, show=False))
    rank = mne.compute_rank(covariance, info=evoked.info)
    assert rank == {"mag": json.loads(field.info["description"])["rank"]} == {"mag": 21}
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, forward, covariance, loose=1, depth=None)
    peak = mne.minimum_norm.apply_inverse(evoked, inverse, method="sLORETA").get_peak(tmin=0.39, vert_as_index=True)[0]
    assert np.linalg.norm(forward["source_rr"][peak] - forward["source_rr"][source // 3]) < 0.02


def test_a_label_must_be_on_the_heads_subject(lab, said):
    geometry, raw = setup_of().geometry, lab.raw.copy().crop(0, 1)
    vertices = np.sort(geometry.head.vertices[geometry.labels["precentral-lh"]])
    with pytest.raises(opmlive.OpmliveError, match=r"on subject 'sub-07'.*morph\(subject_to='fsaverage'\)"):
        opmlive.currents(raw, mne.Label(vertices, hemi="lh", subject="sub-07"))
    opmlive.currents(raw, mne.Label(vertices, hemi="lh", subject="fsaverage"))
    assert "abel" not in said.text
    opmlive.currents(raw, mne.Label(vertices, np.full((len(vertices), 3), 0.03), 1.0 * vertices, hemi="lh"))
    assert "mm from where the head has them" in said.text
    assert "are ignored: all of its vertices count alike" in said.text


def test_advice_counts_the_axes_that_the_channels_name():
    slots = even_slots(6)
    dual = opmlive.advise(None, [f"{slot}_b{axis}" for slot in slots for axis in "zy"])
    assert dual == opmlive.advise(None, slots, settings={"helmet": {"axes": 2}})
    assert dual.field_explained[0] > opmlive.advise(None, slots).field_explained[0] + 0.02


def test_an_empty_room_is_filtered_as_the_data_were(lab):
    room = lab.unfiltered.copy()
    room[:24, :] = 1e-10 * np.random.default_rng(0).normal(size=(24, 1)) + 1e-12 * np.sin(
        np.outer(range(24), room.times / 20)
    )
    room[:24, :] = room[:24, :][0] + 1.5e-13 * np.random.default_rng(1).normal(size=(24, room.n_times))
    raw = lab.raw.copy().crop(0, 4)
    fields = [opmlive.reconstruct(raw, noise=one) for one in (room, room.copy().filter(1, 40, method="iir"))]
    assert relative(*(field.get_data("mag") for field in fields)) < 1e-3


@pytest.mark.parametrize(
    ("make", "keys", "words"),
    [
        (lambda raw: raw.apply_hilbert(), {}, "complex"),
        (lambda raw: mne.make_fixed_length_epochs(raw).standard_error(), {}, "standard errors"),
        (lambda raw: mne.make_fixed_length_epochs(raw).drop_bad({"mag": 1e-20}), {}, "are empty"),
        (lambda raw: mne.make_fixed_length_epochs(raw), {"live": True}, "needs continuous data"),
        (lambda raw: raw, {"live": True, "zero_phase": True}, "cannot look ahead"),
    ],
)
def test_what_cannot_be_processed_is_refused(lab, make, keys, words):
    with pytest.raises(opmlive.OpmliveError, match=words):
        opmlive.reconstruct(make(lab.raw.copy().crop(0, 3)), **keys)


def currents_of(info, *calls):
    processor = opmlive.Processor(info, band=(1, 40), outputs=["currents"], settings={"learn": {"enabled": False}})
    return [processor.process(block, lost).currents for block, lost in calls][-1]


def test_a_processor_remembers_a_gap_that_came_with_an_empty_block(lab):
    info, data = lab.unfiltered.info, lab.unfiltered.get_data()
    before, after = (data[:, :200], 0), data[:, 600:800]
    told = currents_of(info, before, (data[:, :0], 398), (data[:, :0], 0), (after, 2))
    assert (told == currents_of(info, before, (after, 400))).all()
    with pytest.raises(opmlive.OpmliveError, match="number of samples"):
        currents_of(info, (after, 0.5))


def test_a_processor_follows_its_streams_unit_or_names_it(lab, said):
    info, data = lab.unfiltered.info.copy(), lab.unfiltered.get_data()[:, :200]
    true, picotesla = currents_of(info, (data, 0)), np.r_[1e12 * data[:24], data[24:]]
    currents_of(info, (picotesla, 0))
    assert "cannot be tesla" in said.text
    for channel in info["chs"][:24]:
        channel["unit_mul"] = mne.io.constants.FIFF.FIFF_UNITM_P
    assert relative(currents_of(info, (picotesla, 0)), true) < 1e-6

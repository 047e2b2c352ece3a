"""The Python API, against `apply`, `advise` and MNE itself."""

import json
import logging
import re
import subprocess
import sys
from functools import partial

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from live_tools import until
from tools import ROOT, correlation, even_slots, read_fif, relative, setup_of, write_forward, write_session

import opmlive
from opmlive.geometry.info import info_from_helmet
from opmlive.geometry.template import builtin_helmet

SLOTS = even_slots(16)
TABLES = {"source": {"driver": "simulator", "world": "lab", "sfreq": 200}, "sensors": {"slots": SLOTS}}
MOTOR = {"left_motor": "precentral-lh", "right_motor": "precentral-rh"}


@pytest.fixture
def helmet():
    info = info_from_helmet(builtin_helmet(), np.eye(4))
    info.set_montage(mne.channels.make_dig_montage(hsp=[[0, 0, 0.1]], coord_frame="head"), verbose="error")
    return info


@pytest.fixture
def raw(cli):
    cli(
        "simulate",
        write_session("s.toml", **TABLES),
        "--seconds",
        12,
        "--out",
        "sub-01_raw.fif",
        "--truth",
        "truth_raw.fif",
    )
    return read_fif("sub-01_raw.fif")


def test_importing_opmlive_loads_neither_mne_nor_numpy():
    code = "import opmlive, sys; assert 'advise' in dir(opmlive); print({'mne', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("flags", "mode"), [([], {"live": True}), (["--offline"], {}), (["--zero-phase"], {"zero_phase": True})]
)
def test_a_raw_gives_what_apply_writes(cli, raw, helmet, flags, mode):
    cli("apply", write_session("s.toml", bands={"mu": [8, 13]}, **TABLES), "sub-01_raw.fif", "--out", "out", *flags)
    raw.annotations.append(1.0, 0.5, "blink")
    before = raw.get_data()
    field = opmlive.reconstruct(raw, helmet, band=(1, 40), **mode)
    assert field.ch_names == [*helmet.ch_names, "STI"]
    assert relative(field.get_data("mag"), read_fif("out/field_raw.fif").get_data("mag")) < 1e-5
    assert sorted(field.annotations.description) == sorted(
        ["blink", *read_fif("out/field_raw.fif").annotations.description]
    )
    assert ("BAD_startup" in field.annotations.description, field.info["lowpass"]) == (not flags, 40)
    assert (raw.get_data() == before).all()

    currents = opmlive.currents(raw, MOTOR, band=(1, 40), bands={"mu": (8, 13)}, **mode)
    assert currents.ch_names == [*MOTOR, "left_motor_mu", "right_motor_mu", "STI"]
    assert relative(currents.get_data()[:2], read_fif("out/roi_raw.fif").get_data()[:2]) < 1e-5
    assert relative(currents.get_data()[2:4], read_fif("out/bands_raw.fif").get_data()[:2]) < 1e-5


def explained(field, truth):
    """The share of the true variance on the empty slots."""
    empty = [name for name in field.copy().pick("mag").ch_names if name not in SLOTS]
    return 1 - relative(field.get_data(empty), truth.get_data(empty)) ** 2


def with_truth(raw):
    """The recording and the simulator's true field and currents, both at 2-40 Hz."""
    return [
        one.copy().filter(2, 40, picks=["mag", "misc"], verbose="error") for one in (raw, read_fif("truth_raw.fif"))
    ]


def test_a_raw_gives_the_true_field_and_currents(raw):
    raw, truth = with_truth(raw)
    field, currents = opmlive.reconstruct(raw).crop(4), opmlive.currents(raw, MOTOR).crop(4)
    truth.crop(4)
    assert explained(field, truth) > 0.25  # zeros explain nothing, and the fixed operators less than that
    assert correlation(currents.get_data(list(MOTOR)), truth.get_data(list(MOTOR)), axis=1).mean() > 0.25


def test_fixed_operators_give_marhls_equation_6(raw):
    gain = setup_of(**TABLES).priors.gain.astype(float)
    prior = (100e-9) ** 2 / gain.shape[1] * gain @ gain.T
    measured = np.isin(builtin_helmet().names, SLOTS)
    among = prior[np.ix_(measured, measured)]
    noise = np.diag((15e-15) ** 2 * 100 + 0.01 * np.diag(among))  # 15 fT/√Hz over 100 Hz, and the head model's error
    names = np.array(builtin_helmet().names)
    expected = prior[np.ix_(~measured, measured)] @ np.linalg.solve(among + noise, raw.get_data(names[measured]))
    field = opmlive.reconstruct(raw, hfc_order=0, settings={"learn": {"enabled": False}})
    assert relative(field.get_data(names[~measured]), expected) < 1e-4


def test_epochs_give_the_true_field_as_well_as_their_raw_does(raw):
    raw, truth = with_truth(raw)
    cut = partial(mne.make_fixed_length_epochs, duration=0.5, preload=True, verbose="error")
    as_raw = explained(cut(opmlive.reconstruct(raw))[8:], cut(truth)[8:])
    assert explained(opmlive.reconstruct(cut(raw))[8:], cut(truth)[8:]) > as_raw - 0.03 > 0.22


def test_a_real_response_from_8_sensors_equals_apply(cli, data):
    path = data / "opm_auditory" / "opm-evoked-ave.fif"
    whole = mne.read_evokeds(path, verbose="error")[0]
    advice = opmlive.advise(whole.info, [], add=8, method="ssa")
    few = whole.copy().pick([name for name in whole.ch_names if name.rpartition("-")[0] in advice.slots])
    few.save("few-ave.fif", verbose="error")
    write_session("s.toml", helmet={"file": path}, clean={"band": []})
    cli("apply", "s.toml", "few-ave.fif", "--out", "out")
    field, applied = opmlive.reconstruct(few, whole.info), read_fif("out/field_raw.fif")
    assert (len(few.ch_names), field.nave, field.ch_names) == (16, whole.nave, applied.ch_names)
    np.testing.assert_allclose(field.times, whole.times, atol=1e-7)
    assert relative(field.get_data("mag"), applied.get_data("mag")) < 1e-4


@pytest.mark.parametrize("offset", [0, 1e-9])
def test_a_slow_wave_passes_in_an_average_that_does_not_state_its_trials(helmet, offset):
    pattern = setup_of(**TABLES).priors.gain[mne.pick_channels(helmet.ch_names, SLOTS), 3922]
    wave = np.exp(-(((np.arange(200) / 200 - 0.6) / 0.1) ** 2) / 2)
    response = np.outer(4e-12 * pattern / np.abs(pattern).max(), wave)
    rng = np.random.default_rng(0)
    noise = 1e-14 * rng.standard_normal(response.shape) + offset * rng.standard_normal((len(SLOTS), 1))
    evoked = mne.EvokedArray(response + noise, mne.create_info(SLOTS, 200, "mag"))
    expected = response - response.mean(axis=1, keepdims=True) if offset else response  # offsets take its mean along
    assert relative(opmlive.reconstruct(evoked).get_data(SLOTS), expected) < 0.15


def test_epochs_keep_their_events_and_are_not_filtered_unasked(raw):
    raw.filter(2, 40, verbose="error")
    events = mne.find_events(raw, shortest_event=1, verbose="error")
    epochs = mne.Epochs(raw, events, {"tone": 1}, -0.1, 0.3, verbose="error")
    field = opmlive.reconstruct(epochs, hfc_order=0, settings={"learn": {"enabled": False}})
    assert (field.event_id, field.baseline, field.drop_log) == (epochs.event_id, epochs.baseline, epochs.drop_log)
    assert (field.events == epochs.events).all()
    assert relative(field.get_data(SLOTS), epochs.get_data(SLOTS)) < 1e-5
    assert opmlive.currents(epochs, "precentral-lh").get_data().shape == (len(epochs), 2, len(epochs.times))


def test_channels_without_positions_find_their_slots_by_name_and_none_is_said_to_be_left_out(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("opmlive"), "handlers", [caplog.handler])
    noise = 1e-12 * np.random.default_rng(0).normal(size=(16, 400))
    field = opmlive.reconstruct(mne.io.RawArray(noise, mne.create_info(SLOTS, 200.0, "mag"), verbose="error"))
    assert json.loads(field.info["description"])["rank"] == 16
    assert "Left out" not in caplog.text


def test_labels_are_regions_on_the_template_and_a_forward_is_a_helmet(raw, tmp_path):
    geometry = setup_of().geometry
    label = mne.Label(np.sort(geometry.head.vertices[geometry.labels["precentral-lh"]]), hemi="lh", name="mine")
    both = opmlive.currents(raw, [label, "precentral-lh"], band=(1, 40))
    assert both.ch_names[:2] == ["mine", "precentral-lh"]
    assert relative(*both.get_data()[:2]) < 1e-9

    forward = write_forward(tmp_path / "x-fwd.fif")
    dipole = mne.convert_forward_solution(forward, force_fixed=True, verbose="error")
    index = np.linalg.norm(dipole["sol"]["data"][np.isin(dipole.ch_names, SLOTS)], axis=0).argmax()
    wave = np.sin(np.arange(200) / 5)
    evoked = mne.EvokedArray(
        np.outer(dipole["sol"]["data"][:, index], 2e-8 * wave), info_from_helmet(builtin_helmet(), np.eye(4))
    )
    few = evoked.copy().pick(SLOTS)
    assert opmlive.reconstruct(few, forward).ch_names == forward.ch_names
    ball = {"here": {"centre": dipole["source_rr"][index], "radius": 0.002}}
    assert abs(correlation(opmlive.currents(few, ball, forward=forward).data[0], wave)) > 0.999


def test_an_empty_room_covariance_removes_a_hum_that_would_pass_for_brain(raw):
    raw = with_truth(raw)[0].pick(SLOTS)
    gain = setup_of(**TABLES).priors.gain[mne.pick_channels(builtin_helmet().names, SLOTS)]
    pattern = gain[:, np.abs(gain[3]).argmax()] / np.abs(gain[3]).max()
    wave = 3e-12 * np.sin(2 * np.pi * 23 * raw.times)
    humming = mne.io.RawArray(raw.get_data() + np.outer(pattern, wave), raw.info, verbose="error")
    empty_room = np.outer(pattern, pattern) * wave.var() + (1e-13) ** 2 * np.eye(len(SLOTS))

    def share_left(noise):
        field = opmlive.reconstruct(humming, noise=noise).get_data(SLOTS)
        return pattern @ field @ wave / (pattern @ pattern) / (wave @ wave)

    assert share_left(None) > 0.7
    assert abs(share_left(mne.Covariance(empty_room, SLOTS, [], [], 2000))) < 0.1


def test_a_processor_gives_the_same_in_any_blocks_from_an_info_or_a_session(raw):
    data = raw.get_data()
    from_info, from_session = opmlive.Processor(raw.info, band=(1, 40)), opmlive.Processor("s.toml")
    whole = from_info.process(data)
    blocks = [from_session.process(block) for block in np.array_split(data, [0, 1, 8, 700, 701, 2000], axis=1)]
    for name, rows in {"currents": 2, "clean": 16, "field": 144}.items():
        assert from_info.infos[name]["nchan"] == rows
        assert relative(np.hstack([getattr(block, name) for block in blocks]), getattr(whole, name)) < 1e-4
    assert whole.bands.shape == (0, 2400)
    assert from_info.status()["learning"]["state"] == "following"
    with pytest.raises(opmlive.OpmliveError, match="Transpose"):
        from_info.process(data[:, :5].T)


def test_advice_is_the_commands_and_draws_itself(cli):
    expected = cli.json("advise", write_session("s.toml", **TABLES), "--add", 2, "--move", 1)
    advice = opmlive.advise(None, SLOTS, MOTOR, add=2, move=1)
    assert (advice.after, advice.snr) == (expected["array"], expected["benefit"]["snr"])
    assert all(step in repr(advice) for step in expected["instructions"])
    figure = advice.plot(show=False)
    colours = {patch.get_gid(): patch.get_facecolor() for patch in figure.axes[0].patches}
    plt.close(figure)
    assert {slot for slot, colour in colours.items() if colour == colours[advice.added[0]]} == {*advice.slots} - {
        *SLOTS
    }


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"rois": "precentral"}, opmlive.OpmliveError, "Did you mean 'precentral-"),
        ({"rois": []}, opmlive.OpmliveError, "rois is empty"),
        ({"rois": [3]}, TypeError, "atlas name or an mne.Label"),
        ({"helmet": 3}, TypeError, "helmet should be"),
        ({"band": (1, None)}, opmlive.OpmliveError, "Only low may be None"),
        ({"hfc_order": 9}, opmlive.OpmliveError, "clean.hfc_order"),
        ({"settings": {"lern": {}}}, opmlive.OpmliveError, "Did you mean 'learn'"),
    ],
)
def test_wrong_arguments_name_the_remedy(helmet, arguments, error, words):
    evoked = mne.EvokedArray(np.zeros((144, 10)), helmet)
    with pytest.raises(error, match=words):
        opmlive.currents(evoked, **{"rois": MOTOR, **arguments})


def test_the_manual_runs_as_written(raw, helmet, services):
    mne.io.write_info("helmet-info.fif", helmet)
    sender = services.sender(raw.ch_names, raw.get_data().T.astype("f4"), 200.0)
    text = (ROOT / "README.md").read_text(encoding="utf-8").partition("## With MNE")[2]
    text += (ROOT / "docs/python.md").read_text(encoding="utf-8").replace('"opm"', repr(sender.name))
    space = {}
    with mne.use_log_level("error"):
        for code in re.findall(r"```python\n(.*?)```", text, re.S):
            exec(code, space)
    try:
        assert len(until(lambda: space["latest"])) == 2
    finally:
        space["stream"].disconnect()
        plt.close("all")
    assert (len(space["field"].ch_names), len(space["motor"].ch_names), len(space["advice"].slots)) == (145, 5, 18)

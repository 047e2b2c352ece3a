"""apply, train, merge, check and export."""

import json
from dataclasses import replace
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pytest
from tools import Log, correlation, even_slots, read_fif, relative, setup_of, simulated, through_chain, write_session

from opmlive.core.chunk import Chunk
from opmlive.geometry.helmet import make_helmet
from opmlive.geometry.info import info_from_helmet
from opmlive.geometry.template import builtin_helmet
from opmlive.offline.check import check_wiring
from opmlive.service.recording.writer import RunWriter

SLOTS = even_slots(24)
HELMET = builtin_helmet()


def save_raw(path, helmet, data, triggers=None):
    raw = mne.io.RawArray(data.T, info_from_helmet(helmet, np.eye(4)), verbose="error")
    if triggers is not None:
        stim = mne.io.RawArray(triggers[None], mne.create_info(["STI"], 1000.0, "stim"), verbose="error")
        raw.add_channels([stim], force_update_info=True)
    raw.save(path, overwrite=True, verbose="error")
    return path


def test_another_helmet_just_outside_the_built_in_slots_is_not_taken_for_that_one(cli):
    part = HELMET.take([HELMET.names.index(slot) for slot in even_slots(24)])
    names = tuple(f"A{number}" for number in range(24))
    other = replace(part, names=names, slots=names, positions=1.02 * part.positions)
    path = save_raw("other_raw.fif", other, 1e-13 * np.random.default_rng(0).normal(size=(1000, 24)))
    cli("apply", write_session("s.toml", source={"driver": "replay", "file": path}), path, "--out", "out")
    assert read_fif("out/field_raw.fif").ch_names == list(names)


def test_apply_writes_what_the_chain_gives(cli):
    tables = {"sensors": {"slots": SLOTS}, "rois": {"a region with a long name, é": "precentral-lh"}}
    tables["learn"] = {"enabled": False}  # `apply` would learn from the whole of so short a file
    cli("simulate", session := write_session("s.toml", **tables), "--seconds", 1, "--out", "in_raw.fif")
    cli("apply", session, "in_raw.fif", "--out", "out")
    setup, array, samples, _ = simulated(1, **tables)
    for name, expected in through_chain(setup, array, samples).items():
        written = read_fif(f"out/{name}_raw.fif")
        assert relative(written.get_data().T[:, :-1], expected[:, :-1]) < 1e-6
        assert (written.get_data("stim")[0] == samples[:, -1]).all()
    field = read_fif("out/field_raw.fif")
    assert read_fif("out/roi_raw.fif").ch_names == [*tables["rois"], "STI"]
    assert set(json.loads(field.info["description"])["measured"]) == set(SLOTS)
    np.testing.assert_allclose([channel["loc"][:3] for channel in field.info["chs"][:144]], HELMET.positions, atol=1e-7)
    assert Path("out/field_channels.tsv").read_text().count("estimated") == 120
    assert "--overwrite" in cli.error("apply", session, "in_raw.fif", "--out", "out")
    assert "is an input" in cli.error("apply", session, "out/clean_raw.fif", "--out", "out", "--overwrite")


def patch_maps(gain, seed):
    """Activity of six dipoles, with its own time courses for each seed."""
    return 2e-8 * np.random.default_rng(seed).normal(size=(1500, 6)) @ gain[:, 300::750].T


def unseen_correlation(cli, learn=False, **reconstruct):
    true = patch_maps(setup_of().priors.gain, seed=1)
    tables = {"sensors": {"slots": SLOTS}, "clean": {"band": []}, "reconstruct": reconstruct}
    tables["learn"] = {"enabled": learn}
    cli("apply", write_session("s.toml", **tables), save_raw("test_raw.fif", HELMET, true), "--out", ".", "--overwrite")
    unseen = ~np.isin(HELMET.names, SLOTS)
    return correlation(read_fif("field_raw.fif").get_data().T[:, unseen], true[:, unseen], axis=1).mean()


@pytest.mark.parametrize("method", ["ssa", "qr"])
def test_training_on_full_head_recordings_beats_the_lead_field(cli, method):
    save_raw("train_raw.fif", HELMET, patch_maps(setup_of().priors.gain, seed=0))
    cli("train", write_session("t.toml", clean={"band": []}), "train_raw.fif", "--out", "model.npz")
    trained = unseen_correlation(cli, method=method, training=["model.npz"])
    assert trained > max(0.9, unseen_correlation(cli, method=method) + 0.1)
    assert unseen_correlation(cli, method=method, training=["train_raw.fif"]) == pytest.approx(trained)
    assert unseen_correlation(cli, learn=True, method=method, training=["model.npz"]) > 0.99


def test_another_systems_recording_trains_through_a_minimum_norm_estimate(cli):
    some = HELMET.take(range(0, 144, 2))
    squids = make_helmet(
        [f"MEG {i}" for i in range(72)], some.positions + 0.015 * some.orientations, some.orientations, coils=5001
    )
    path = save_raw(Path("squid_raw.fif").resolve(), squids, np.zeros((2, 72)))
    mne.transforms.write_trans("t-trans.fif", mne.Transform("meg", "head"))
    gain = setup_of(helmet={"file": path, "transform": "t-trans.fif"}).priors.gain
    save_raw(path, squids, patch_maps(gain, seed=0))
    assert unseen_correlation(cli) + 0.05 < unseen_correlation(cli, training=[path])
    assert "minimum-norm" in cli.err


def test_training_refuses_what_is_not_full_head_and_newer_models(cli):
    part = save_raw("part_raw.fif", HELMET.take(range(20)), np.ones((5, 20)))
    assert "opmlive merge" in cli.error("train", write_session("s.toml"), part, "--out", "m.npz")
    np.savez("m.npz", opmlive_model=2)
    assert "Upgrade" in cli.error("inspect", "m.npz")


def planned_runs(cli, moved=0.0):
    """Three runs in a loud room, and the response that they hold."""
    session = write_session("s.toml", sensors={"slots": []}, clean={"band": []})
    plan, rng = cli.json("plan", session, "--sensors", 56, "--anchors", 12), np.random.default_rng(0)
    setup, wave = setup_of(), np.exp(-(((np.arange(500) - 100) / 30.0) ** 2))
    pattern = (
        4e-8
        * setup.priors.gain[
            :, setup.geometry.labels["transversetemporal-lh"] | setup.geometry.labels["precentral-rh"]
        ].mean(axis=1)
        * 4
    )
    paths = []
    for number, run in enumerate(plan["runs"]):
        rows = [HELMET.names.index(slot) for slot in run["sensors"].values()]
        seen = (1 - moved) * pattern + moved * np.roll(pattern, 2) if number == 2 else pattern
        data = np.outer(np.tile(np.roll(wave, 200), 21), seen[rows]) + 3e-14 * rng.normal(size=(10_500, 56))
        data += 2e-11 * rng.normal(size=(10_500, 3)) @ HELMET.orientations[rows].T
        paths.append(save_raw(f"run{number}_raw.fif", HELMET.take(rows), data, np.arange(10_500) % 500 == 200))
    return session, paths, pattern


def test_merge_undoes_each_runs_hfc_and_the_result_trains(cli):
    session, paths, pattern = planned_runs(cli)
    assert "20 trials" in cli("merge", session, *paths, "--out", "all-ave.fif")
    assert "moved" not in cli.err
    evoked = mne.read_evokeds("all-ave.fif", verbose="error")[0]
    assert (
        relative(evoked.data[:, evoked.time_as_index(0.1, use_rounding=True)[0]], pattern) < 0.1
    )  # the sensors' noise alone is 0.07
    cli("train", session, "all-ave.fif", "--out", "m.npz")
    assert abs(correlation(np.linalg.eigh(np.load("m.npz")["covariance"])[1][:, -1], pattern)) > 0.99


def test_merge_warns_when_the_anchors_see_another_head(cli):
    session, paths, _ = planned_runs(cli, moved=0.5)
    cli("merge", session, *paths, "--out", "all-ave.fif")
    assert cli.err.count("The head may have moved") == cli.err.count("run2_raw.fif") == 1
    assert "trigger codes are: 1" in cli.error("merge", session, *paths, "--event", 4, "--out", "x-ave.fif")


def faults_of(result):
    return {channel["name"]: channel["fault"] for channel in result["channels"] if channel["fault"]}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("count", "axes"), [(12, 1), (24, 1), (32, 2)])
def test_check_is_quiet_on_sound_wiring(seed, count, axes):
    tables = {"helmet": {"axes": axes}, "sensors": {"slots": even_slots(count)}}
    setup, array, samples, _ = simulated(4, source={"driver": "simulator", "seed": seed}, **tables)
    assert check_wiring(array, setup.geometry.basis, samples, 1e-6)["verdict"] == "ok"


@pytest.mark.parametrize("seed", range(4))
def test_check_finds_planted_faults_and_its_lines_mend_them(cli, seed):
    faults = [{"channel": f"S{n}_bz", "kind": "gain", "factor": factor} for n, factor in ((1, -1), (2, 0.33), (3, 1.5))]
    true = {f"S{number}": slot for number, slot in enumerate(SLOTS)}
    session = write_session(
        "s.toml", source={"driver": "simulator", "seed": seed, "faults": faults}, sensors={"map": true}
    )
    cli("simulate", session, "--seconds", 5, "--out", "x_raw.fif")
    believed = true | {"S5": true["S6"], "S6": true["S5"], "S7": "L305"}
    result = cli.json("check", write_session("s.toml", sensors={"map": believed}), "x_raw.fif")
    assert faults_of(result) == {
        "S1_bz": "reversed",
        "S2_bz": "gain",
        "S3_bz": "gain",
        **{f"S{n}_bz": "slot" for n in (5, 6, 7)},
    }
    write_session("s.toml").write_text(write_session("s.toml").read_text() + "\n".join(result["lines"]))
    assert "No wiring fault" in cli("check", "s.toml", "x_raw.fif")


def test_check_says_when_the_room_is_too_quiet_and_can_listen_by_itself(cli):
    session = write_session(
        "s.toml", name="quiet-room", source={"driver": "simulator", "interference": 0, "gradient": 0}
    )
    result = cli.json("check", session, "--seconds", 1.5)
    assert (result["verdict"], faults_of(result)) == ("undecided", {})
    assert "too weak" in result["notes"][0]
    assert np.median([channel["noise"] for channel in result["channels"]]) == pytest.approx(15, rel=0.3)


@pytest.fixture
def recorded(tmp_path):
    """40 s with a gap at 10 s, a marker at 20 s, one channel out for a moment and one for good."""
    _, array, samples, _ = simulated(40, source={"driver": "simulator", "sfreq": 100}, sensors={"slots": SLOTS})
    run, times = RunWriter(tmp_path, "x", "", array.source, "# the session", Log()), 50 + np.arange(4000) / 100
    run.add(Chunk(samples[:1000], times[:1000]))
    run.add(Chunk(samples[1200:], times[1200:], 200))
    run.mark("task", ["<go>; left: 1"], 70.0)
    for time, kind, channels in (
        (55.75, "bad", {SLOTS[0]: "noisy"}),
        (57.0, "good", [SLOTS[0]]),
        (75.75, "bad", {SLOTS[1]: "flat"}),
    ):
        run.note({"time": time, "kind": f"channel_{kind}", "level": "info", "channels": channels})
    run.close()
    return run.path, np.delete(samples, range(1000, 1200), axis=0)


def test_export_to_fif(cli, recorded):
    cli("export", recorded[0], "--out", "x_raw.fif")
    raw = read_fif("x_raw.fif")
    assert (recorded[1] == raw.get_data().T).all()
    assert (raw.info["bads"], raw.info["description"]) == ([SLOTS[1]], "# the session")
    np.testing.assert_allclose(raw.info["chs"][0]["loc"][:3], HELMET.positions[HELMET.names.index(SLOTS[0])], atol=1e-7)
    assert {a["description"]: (round(a["onset"], 2), round(a["duration"], 2)) for a in raw.annotations} == {
        "BAD_noisy": (5, 2),
        "BAD_gap 200 samples": (9.99, 0.01),
        "EDGE boundary": (10, 0),
        "<go>; left: 1": (18, 0),
        "channel_flat": (23, 15),
    }


def test_export_to_bids(cli, recorded):
    arguments = ["export", recorded[0], "--bids", "--out", "bids", "--subject", "01", "--task", "motor"]
    cli(*arguments)
    raw = mne_bids.read_raw_bids(mne_bids.BIDSPath("01", task="motor", root="bids", datatype="meg"), verbose="error")
    assert (recorded[1] == raw.get_data().T).all()
    assert raw.info["bads"] == [SLOTS[1]]
    assert "<go>; left: 1" in raw.annotations.description
    assert "--overwrite" in cli.error(*arguments)
    assert "letters and digits" in cli.error(*arguments, "--session", "../x")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["inspect", "empty.fif"], "it is empty"),
        (["inspect", "text.npz"], "not a whole .npz archive"),
        (["design", "--sensors", 150, "--out", "d.tsv", "--spacing", "nan"], "not a number"),
        (["design", "--sensors", 150, "--out", "d.tsv", "--radii", 0.3, 0.1], "inner radius first"),
        (["design", "--sensors", 1000, "--out", "d.tsv", "--axes", 3], "3000 channels are over the limit"),
    ],
)
def test_errors_name_their_cause(cli, words, message):
    Path("empty.fif").touch()
    Path("text.npz").write_text("not a model")
    assert message in cli.error(*words)

"""Real recordings and real helmets."""

import json

import mne
import numpy as np
import pytest
from pymatreader import read_mat
from tools import correlation, read_fif, relative, write_session

from opmlive.files.recordings import open_recording

FIL = "fil/sub-noise_ses-001_task-noise220622_run-001"


def everything(path):
    return np.concatenate([chunk.data for chunk in open_recording(path).chunks()])


@pytest.mark.parametrize(
    ("file", "sfreq", "samples", "channels", "placed", "peak"),
    [
        ("evoked/left_auditory-ave.fif", 600.615, 421, 102, 102, (1e-13, 1e-12)),
        ("cerca/20220623_095714.cMEG", 1200, 1200, 136, 0, (1e-10, 1e-9)),
        (f"{FIL}_meg.bin", 6000, 3000, 82, 68, (1e-10, 1e-9)),
        ("fieldline/sample_flrecorder_sin1hz.fif", 1000, 59999, 2, 0, (1e-10, 1e-9)),
        ("neuro1/quspin_N1_test_data.lvm", 375, 39, 224, 0, (1e-11, 1e-10)),
    ],
)
def test_recordings(cli, data, file, sfreq, samples, channels, placed, peak):
    found = cli.json("inspect", data / file)
    assert (found["sfreq"], found["samples"], len(found["channels"])) == (pytest.approx(sfreq), samples, channels)
    assert sum("position" in channel for channel in found["channels"]) == placed
    assert peak[0] < max(channel["peak"] for channel in found["channels"] if channel["type"] == "mag") < peak[1]
    assert found["channels"][0]["name"] in cli("inspect", data / file)


@pytest.mark.parametrize(
    ("file", "slots", "channels", "first"),
    [
        ("helmets/fieldlinebeta2.mat", 144, 144, [0.013768, 0.130534, 0.004767]),
        ("helmets/M1p5_adult_S_info.tsv", 64, 192, [-0.03937, 0.097015, -0.017355]),
        (f"{FIL}_positions.tsv", 34, 68, [0.0508765, -0.0428435, 0.0434506]),
    ],
)
def test_helmets_are_read_and_advised_on(cli, data, file, slots, channels, first):
    found = cli.json("inspect", data / file)
    assert (found["slots"], len(found["channels"])) == (slots, channels)
    np.testing.assert_allclose(found["channels"][0]["position"], first, atol=1e-6)
    session = write_session("s.toml", helmet={"file": data / file}, rois={"left": ["precentral-lh"]})
    advice = cli.json("advise", session, "--add", 6)
    positions = {channel["slot"]: channel["position"] for channel in found["channels"]}
    assert np.mean([positions[step["slot"]][0] for step in advice["add"]]) < -0.01
    assert "approximate" in " ".join(advice["notes"])


def test_fieldlines_adc_is_a_trigger_in_volts_and_its_positions_are_dummies(cli, data):
    found = cli.json("inspect", path := data / "fieldline/sample_flrecorder_sin1hz.fif")
    assert [channel["type"] for channel in found["channels"]] == ["stim", "mag"]
    assert "dummy" in found["warnings"][0]
    assert 4.5 < everything(path)[:, 0].max() < 5.1


def test_dates_are_read(data):
    files = ["cerca/20220623_095714.cMEG", "neuro1/quspin_N1_test_data.lvm"]
    dates = [f"{open_recording(data / file).date:%F %T}" for file in files]
    assert dates == ["2022-06-23 08:57:14", "2024-10-31 12:57:48"]  # the first is named by British summer time


def test_fil_is_read_as_mne_reads_it(data):
    raw = mne.io.read_raw_fil(data / f"{FIL}_meg.bin", verbose="error")
    assert relative(everything(data / f"{FIL}_meg.bin")[:, :74], raw.get_data("mag").T) < 1e-6


def test_hfc_order_2_matches_the_published_result(cli, data):
    cli("apply", write_session("s.toml", clean={"hfc_order": 2, "band": []}), data / f"{FIL}_meg.bin", "--out", ".")
    clean, published = read_fif("clean_raw.fif").pick("mag"), read_mat(data / f"{FIL}_hfc_l2.mat")["data"]
    rows = [list(published["label"]).index(name) for name in clean.ch_names]
    assert len(rows) == 68
    assert relative(clean.get_data() * 1e15, published["trial"][rows]) < 1e-4


def cerca(data):
    return {
        "source": {"driver": "replay", "file": data / "cerca/20220623_095714.cMEG", "loop": True},
        "helmet": {"file": data / "helmets/M1p5_adult_S_info.tsv"},
        "sensors": {"map": data / "cerca/slots.tsv"},
    }


def test_cerca_runs_live(services, data):
    running = services.start(**cerca(data))
    field, clean = (services.reader(f"{running.name}-{part}") for part in ("field", "clean"))
    assert (field.info.channel_count(), clean.info.channel_count(), clean.info.nominal_srate()) == (200, 136, 1200)
    assert 1e-13 < field.wait(1500)[0][:, :192].std() < 1e-10


def test_check_mends_cercas_reversed_channels(cli, data):
    tables = cerca(data)
    found = cli.json("check", session := write_session("s.toml", **tables), tables["source"]["file"])
    assert found["fit"] == {
        "frequency": 50,
        "r2_before": pytest.approx(0.81, abs=0.01),
        "r2_after": pytest.approx(0.95, abs=0.01),
    }
    assert {channel["name"][-3:] for channel in found["channels"] if channel["fault"] == "reversed"} == {"[Y]"}
    session.write_text(session.read_text() + "\n" + "\n".join(found["lines"]))
    assert cli.json("check", session, tables["source"]["file"])["fit"]["r2_before"] == found["fit"]["r2_after"]


def test_check_says_nothing_of_data_whose_interference_is_gone(cli, data):
    assert cli.json("check", write_session("s.toml"), data / f"{FIL}_meg.bin")["verdict"] == "undecided"


@pytest.mark.parametrize("projected", [True, False])
def test_the_main_job_on_a_real_response_offline_and_live(cli, services, data, projected):
    """18 of 102 sensors, the template head, no training on this file, and 10 pT of interference.

    That either went through the file's projectors, as all else in it did, or came after them.
    """
    file = data / "evoked/left_auditory-ave.fif"
    evoked = mne.read_evokeds(file, verbose="error")[0]
    tables = {"helmet": {"file": file}, "clean": {"hfc_order": 1, "band": []}}
    session = write_session("s.toml", source={"driver": "replay", "file": file}, sensors={"slots": []}, **tables)
    slots = [step["slot"] for step in cli.json("advise", session, "--add", 18, "--method", "ssa")["add"]]

    spoilt = evoked.copy()
    room = 10e-12 * np.sin(2 * np.pi * np.outer([3, 7, 11], evoked.times) + [[0], [1], [2]])
    fields = np.array([channel["loc"][9:] for channel in spoilt.info["chs"]]) @ room
    applied = np.linalg.qr(np.concatenate([proj["data"]["data"] for proj in evoked.info["projs"][:3]]).T)[0]
    spoilt.data += fields - applied @ (applied.T @ fields) if projected else fields
    spoilt.pick(slots).save(path := services.folder / "spoilt-ave.fif", verbose="error")
    tables |= {"source": {"driver": "replay", "file": path, "loop": True}, "sensors": {"slots": slots}}
    unseen = np.ix_(~np.isin(evoked.ch_names, slots), (evoked.times >= 0.08) & (evoked.times <= 0.104))

    cli("apply", write_session("s.toml", **tables), path, "--out", "learnt")
    assert correlation(read_fif("learnt/field_raw.fif").get_data()[unseen], evoked.data[unseen]).mean() >= 0.95

    tables["learn"] = {"enabled": False}  # live, nothing can be learnt from the whole of an average beforehand
    cli("apply", write_session("s.toml", **tables), path, "--out", ".")
    offline = read_fif("field_raw.fif").get_data()
    assert correlation(offline[unseen], evoked.data[unseen]).mean() >= 0.95
    assert read_fif("clean_raw.fif").get_data().std() < 2 * evoked.data.std()

    # Live, it takes half a second to find out that the projectors were not applied.
    live = services.reader(f"{services.start(**tables).name}-field").wait(1300)[0].T.astype(float)[:, 400:]
    start = np.linalg.norm(live[:, :421] - offline[:, :1], axis=0).argmin()
    assert correlation(live[:, start : start + 421][unseen], evoked.data[unseen]).mean() >= 0.95
    assert relative(live[:, start : start + 421], offline) < 1e-5


def test_eight_sensors_give_a_real_opm_response(cli, data):
    file = data / "opm_auditory/opm-evoked-ave.fif"
    evoked = mne.read_evokeds(file, verbose="error")[0].pick("mag")
    tables = {"source": {"driver": "replay", "file": file}, "helmet": {"file": file}, "clean": {"band": []}}
    advice = cli.json("advise", write_session("s.toml", sensors={"slots": []}, **tables), "--add", 8, "--method", "ssa")
    slots = [step["slot"] for step in advice["add"]]
    cli("apply", write_session("s.toml", sensors={"slots": slots}, **tables), file, "--out", ".")
    field = read_fif("field_raw.fif")
    unseen = [name for name in evoked.ch_names if name not in json.loads(field.info["description"])["measured"]]
    both = np.array([field.get_data(unseen), evoked.get_data(unseen)])
    for start, stop, least in [(0.082, 0.106, 0.907), (0.042, 0.240, 0.80)]:
        window = both[:, :, (evoked.times >= start) & (evoked.times <= stop)]
        assert np.corrcoef(window.reshape(2, -1))[0, 1] >= least

"""What MNE and mne-bids make of the files that apply, merge and export write."""

import datetime
import json
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pytest
import scipy.io
from mne.io.constants import FIFF
from tools import Log, even_slots, read_fif, relative, simulated, write_helmet, write_session

from opmlive.core.annotations import Annotation
from opmlive.core.chunk import Chunk
from opmlive.files import fif_writer
from opmlive.files.recordings import open_recording
from opmlive.geometry.info import info_from_helmet
from opmlive.geometry.template import builtin_helmet, template
from opmlive.service.recording.writer import RunWriter

HELMET = builtin_helmet()
DIPOLE, CENTRE = np.array([-0.04, 0.01, 0.08]), (0.0, 0.01, 0.045)
WAVE = np.exp(-(((np.arange(-100, 401) - 100) / 20.0) ** 2))
DATE = datetime.datetime(2024, 5, 6, 7, 8, 9, tzinfo=datetime.UTC)


@pytest.fixture(autouse=True)
def quiet_mne():
    with mne.use_log_level("warning"):
        yield


@pytest.fixture(scope="module")
def sphere():
    return mne.make_sphere_model(CENTRE, None, verbose="error")


@pytest.fixture(scope="module")
def response(sphere):
    """A dipole's response on the whole helmet, from MNE's forward model."""
    info = info_from_helmet(HELMET, HELMET.to_head if HELMET.to_head is not None else np.eye(4))
    dipole = mne.Dipole([0], [DIPOLE], [1], [[0, 1, 0]], [1])
    gain = mne.make_forward_dipole(dipole, sphere, info, verbose="error")[0]["sol"]["data"]
    return mne.EvokedArray(3e-8 * gain * WAVE, info, -0.1, nave=50, verbose="error")


def in_a_room(evoked, names, seed=0):
    """Some channels, with homogeneous interference far above the response."""
    part = evoked.copy().pick(list(names))
    normals = np.array([channel["loc"][9:] for channel in part.info["chs"]])
    part.data += 5e-12 * normals @ np.random.default_rng(seed).normal(size=(3, len(part.times)))
    return part


def dipole_error(evoked, sphere):
    """In mm, of MNE's fit at the peak."""
    peak = evoked.copy().crop(0.1, 0.1)
    dipole = mne.fit_dipole(peak, mne.make_ad_hoc_cov(peak.info), sphere, verbose="error")[0]
    return 1000 * np.linalg.norm(dipole.pos[0] - DIPOLE)


@pytest.mark.parametrize("order", [1, 2])
def test_mnes_dipole_fit_of_the_clean_file_is_within_2_mm(cli, response, sphere, order):
    measured = in_a_room(response, even_slots(32))
    mne.io.RawArray(measured.data, measured.info).save("in_raw.fif")
    cli("apply", write_session("s.toml", clean={"hfc_order": order, "band": []}), "in_raw.fif", "--out", ".")
    clean = read_fif("clean_raw.fif")
    assert [projector["active"] for projector in clean.info["projs"]] == [True] * order * (order + 2)
    assert dipole_error(mne.EvokedArray(clean.get_data(), clean.info, -0.1), sphere) < 2

    field = read_fif("field_raw.fif")
    assert json.loads(field.info["description"])["rank"] <= 32


def runs_that_cover(anchors=12):
    fixed = even_slots(anchors)
    others = [name for name in HELMET.names if name not in fixed]
    return [[*fixed, *others[start::3]] for start in range(3)]


def test_merge_takes_averages_and_mnes_dipole_fit_of_it_is_within_2_mm(cli, response, sphere):
    for number, names in enumerate(runs_that_cover()):
        in_a_room(response, names, number).save(f"run{number}-ave.fif")
    cli("merge", write_session("s.toml"), *sorted(Path().glob("run*")), "--out", "all-ave.fif")
    (merged,) = mne.read_evokeds("all-ave.fif")
    assert (merged.nave, len(merged.info["projs"]), merged.info["lowpass"]) == (50, 3, 500)
    np.testing.assert_allclose(merged.times, response.times, atol=1e-6)
    assert dipole_error(merged, sphere) < 2


def save_timelock(path, evoked):
    """As ft_timelockanalysis leaves it, in femtotesla and millimetres."""
    loc, count = np.array([channel["loc"] for channel in evoked.info["chs"]]), len(evoked.ch_names)
    label = np.array(evoked.ch_names, dtype=object)[:, None]
    grad = {"label": label, "chanpos": 1000 * loc[:, :3], "chanori": loc[:, 9:], "tra": np.eye(count)}
    grad |= {"chantype": np.full((count, 1), "megmag", object), "chanunit": np.full((count, 1), "fT", object)}
    fields = {"label": label, "time": evoked.times, "avg": evoked.data * 1e15, "dimord": "chan_time", "grad": grad}
    scipy.io.savemat(path, {"timelock": {**fields, "dof": np.full(evoked.data.shape, evoked.nave)}})


def test_averages_from_mne_and_fieldtrip_are_weighted_by_their_trials(cli, response):
    small, large = response.copy(), response.copy().crop(-0.05, 0.3)
    small.nave, large.nave, large.data = 10, 30, 2 * large.data
    small.save("small-ave.fif")
    save_timelock("large.mat", large)
    words = ["merge", write_session("s.toml", clean={"hfc_order": 0}), "small-ave.fif", "large.mat", "--out"]
    assert "30 trials on 144 channels" in cli(*words, "all-ave.fif")
    (merged,) = mne.read_evokeds("all-ave.fif")
    assert merged.nave == 40
    assert relative(merged.data, (10 * 0.5 + 30) / 40 * large.data) < 1e-3
    assert "holds only -0.050 to 0.300 s" in cli.error(*words, "x-ave.fif", "--tmax", 0.4)


def test_a_real_response_whose_runs_share_projectors_is_put_together_again(cli, data):
    (evoked,) = mne.read_evokeds(file := data / "opm_auditory/opm-evoked-ave.fif", verbose="error")
    evoked.pick("mag", exclude="bads").pick(mne.pick_types(evoked.info, meg="mag", ref_meg=False)).crop(0, 0.15)
    evoked.copy().pick(evoked.ch_names[:50]).save("a-ave.fif")
    evoked.copy().pick(evoked.ch_names[40:]).save("b-ave.fif")
    session = write_session("s.toml", source={"driver": "replay", "file": file}, helmet={"file": file})
    cli("merge", session, "a-ave.fif", "b-ave.fif", "--out", "all-ave.fif")
    (merged,) = mne.read_evokeds("all-ave.fif")
    assert relative(merged.get_data(evoked.ch_names), evoked.data) < 0.01
    assert mne.compute_rank(merged, rank="info")["mag"] == 86 - 8


@pytest.fixture
def rich(cli, response):
    """A raw file that knows all that a FIF can."""
    info = response.copy().pick(even_slots(24)).info
    info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(0.002, 0, -0.004))
    data = 1e-13 * np.random.default_rng(0).normal(size=(24, 6000))
    raw = mne.io.RawArray(data, info, first_samp=12_345).set_meas_date(DATE).filter(2, 100)
    others = np.array([np.arange(6000) % 1000 // 900 * 4, np.zeros(6000)])
    others = mne.io.RawArray(others, mne.create_info(["STI", "EOG"], 1000.0, ["stim", "eog"]), first_samp=12_345)
    raw.add_channels([others], force_update_info=True)
    points = {"nasion": [0, 0.1, 0], "lpa": [-0.07, 0, 0], "rpa": [0.07, 0, 0], "hsp": template()["scalp"][::100]}
    raw.set_montage(mne.channels.make_dig_montage(**points, coord_frame="head"))
    raw.add_proj(mne.compute_proj_raw(raw, n_mag=1))
    raw.info["line_freq"], raw.info["subject_info"], raw.info["bads"] = 60, {"his_id": "P7"}, [raw.ch_names[3]]
    raw.set_annotations(mne.Annotations([1.5, 3], [0, 0.25], ["tone: left", "BAD_cough"]))
    raw.save("in_raw.fif")
    return read_fif("in_raw.fif")


def assert_same_measurement(info, original):
    for key in ("meas_date", "line_freq", "subject_info", "dig", "dev_head_t"):
        assert info[key] == original[key]


def test_apply_merge_and_export_carry_all_that_the_input_knew(cli, rich):
    session = write_session("s.toml", rois={"hörrinde": "transversetemporal-lh", "=μ & 手": "precentral-lh"})
    cli("apply", session, "in_raw.fif", "--out", ".")
    cli("export", "in_raw.fif", "--out", "export_raw.fif")
    cli("merge", session, "in_raw.fif", "--out", "m-ave.fif")
    written = {name: read_fif(f"{name}_raw.fif") for name in ("clean", "field", "roi", "export")}
    for name, raw in written.items():
        assert_same_measurement(raw.info, rich.info)
        assert (raw.first_samp, raw.info["highpass"]) == (12_345, 2)
        assert raw.info["lowpass"] == (100 if name == "export" else 40)
        own = raw.annotations[raw.annotations.description != "BAD_startup"]
        assert list(own.description) == ["tone: left", "BAD_cough"]
        np.testing.assert_allclose(own.onset, rich.annotations.onset, atol=1e-5)
    assert written["roi"].ch_names == ["hörrinde", "=μ & 手", "STI"]
    assert written["clean"].info["bads"] == written["export"].info["bads"] == rich.info["bads"]
    assert [projector["active"] for projector in written["clean"].info["projs"]] == [True, True, True, False]
    assert written["export"].get_channel_types() == rich.get_channel_types()
    assert written["export"].info["projs"][0]["desc"] == rich.info["projs"][0]["desc"]
    field = written["field"].pick("mag")
    assert not field.info["projs"]
    assert json.loads(field.info["description"])["rank"] == np.linalg.matrix_rank(field.get_data(), rtol=1e-5)
    assert Path("field_channels.tsv").read_text().split("\n")[0].endswith("\tfinal_error")

    (merged,) = mne.read_evokeds("m-ave.fif")
    assert_same_measurement(merged.info, rich.info)
    assert (merged.info["highpass"], merged.info["lowpass"]) == (2, 40)
    assert merged.nave == 4  # of six triggers, one is at the cough and one too near the end


def test_the_filter_does_not_ring_across_pauses_and_joins(cli, response):
    info = response.copy().pick(even_slots(24)).info
    offsets = np.random.default_rng(0).uniform(-3e-10, 3e-10, size=(2, 24, 1))
    noise = 1e-13 * np.random.default_rng(1).normal(size=(24, 4000))
    raw = mne.concatenate_raws([mne.io.RawArray(noise + offset, info, first_samp=1000) for offset in offsets])
    raw.annotations.append(2, 1, "BAD_ACQ_SKIP")
    raw.save("in_raw.fif", buffer_size_sec=1)
    cli("apply", write_session("s.toml"), "in_raw.fif", "--out", ".")
    clean = read_fif("clean_raw.fif")
    assert clean.n_times == 8000
    assert np.abs(clean.get_data()).max() < 1e-12
    assert (clean.get_data().any(axis=0) == (np.arange(8000) // 1000 != 1))[1::10].all()
    assert list(zip(clean.annotations.onset, clean.annotations.description, strict=True)) == [
        (1, "BAD_startup"),
        (2, "BAD_ACQ_SKIP"),
        (3, "BAD_startup"),
        (5, "BAD boundary"),
        (5, "EDGE boundary"),
        (5, "BAD_startup"),
    ]


def test_split_files_keep_their_annotations_and_a_missing_part_is_named(cli, rich, monkeypatch):
    monkeypatch.setattr(fif_writer, "SPLIT_BYTES", 250_000)
    monkeypatch.setattr("opmlive.files.reader.BLOCK_VALUES", 10_000)
    rich.annotations.append(13 + np.arange(1000) / 200, np.zeros(1000), [f"word {n}" for n in range(1000)])
    rich.save("many_raw.fif")
    cli("export", "many_raw.fif", "--out", "long_raw.fif")
    split = read_fif("long_raw.fif")
    assert (split.get_data() == rich.get_data()).all()
    np.testing.assert_allclose(split.annotations.onset, rich.annotations.onset, atol=1e-5)
    assert len(open_recording(Path("long_raw.fif")).files) == len(list(Path().glob("long*"))) > 2
    Path("long_raw-2.fif").unlink()
    cli("export", "long_raw.fif", "--out", "short_raw.fif")
    assert "long_raw-2.fif, which is missing" in " ".join(cli.err.split())


def test_a_header_may_outgrow_its_room(tmp_path):
    data = np.random.default_rng(0).normal(size=(5000, 2)).astype("f4")
    with fif_writer.FifWriter(tmp_path / "x_raw.fif", mne.create_info(2, 100.0)) as writer:
        writer.write(data)
        writer.annotations = [Annotation(n / 100, 0.0, f"word number {n}") for n in range(5000)]
    raw = read_fif(tmp_path / "x_raw.fif")
    assert (data == raw.get_data().T).all()
    assert (len(raw.annotations), raw.annotations.description[-1]) == (5000, "word number 4999")


def test_an_export_goes_through_mnes_coregistration(cli, data):
    """A real digitised head. MNE finds the same fit from the export as from the original."""
    (evoked,) = mne.read_evokeds(data / "evoked/left_auditory-ave.fif", verbose="error")
    mne.io.RawArray(evoked.data, evoked.info).save("in_raw.fif")
    cli("export", "in_raw.fif", "--out", "out_raw.fif")
    fits = [coregistered(info) for info in (evoked.info, mne.io.read_info("out_raw.fif"))]
    np.testing.assert_allclose(fits[1].trans["trans"], fits[0].trans["trans"], atol=1e-5)
    assert np.median(fits[1].compute_dig_mri_distances()) < 0.01
    assert mne.io.read_info("out_raw.fif")["dev_head_t"] == evoked.info["dev_head_t"]


@pytest.mark.parametrize("given", ["landmarks", "coordsystem"])
def test_landmarks_in_the_helmets_frame_reach_mnes_coregistration(cli, given):
    """fsaverage's head sits askew in the helmet. From the export, MNE finds where each sensor is on its MRI."""
    fsaverage = Path(mne.__file__).parent / "data/fsaverage"
    lpa, nasion, rpa = (point["r"] for point in mne.io.read_fiducials(fsaverage / "fsaverage-fiducials.fif")[0])
    head_to_mri = mne.read_trans(fsaverage / "fsaverage-trans.fif")
    askew = mne.transforms.translation(0.003, -0.004, 0.002) @ mne.transforms.rotation(0.05, 0, -0.08)
    to_mri = head_to_mri["trans"] @ askew
    landmarks = 1000 * mne.transforms.apply_trans(np.linalg.inv(to_mri), [nasion, lpa, rpa])
    points = dict(zip(("nas", "lpa", "rpa"), landmarks.tolist(), strict=True))

    helmet = HELMET.take(range(0, 144, 6))
    write_helmet("x_positions.tsv", helmet, scale=1000)
    Path("x_channels.tsv").write_text("name\ttype\tunits\n" + "".join(f"{n}\tMEGMAG\tfT\n" for n in helmet.names))
    Path("x_meg.json").write_text('{"SamplingFrequency": 1000}')
    np.ones((100, 24), ">f4").tofile("x_meg.bin")
    if given == "coordsystem":
        Path("x_coordsystem.json").write_text(json.dumps({"HeadCoilCoordinates": points}))
        cli("export", "x_meg.bin", "--out", "x_raw.fif")
    else:
        Path("points.csv").write_text("name,x,y,z\n" + "".join(f"{n},{x},{y},{z}\n" for n, (x, y, z) in points.items()))
        session = write_session("s.toml", helmet={"file": "x_positions.tsv", "landmarks": "points.csv"})
        cli("export", "x_meg.bin", "--geometry", session, "--out", "x_raw.fif")

    info = mne.io.read_info("x_raw.fif")
    found = coregistered(info, shape=False).trans["trans"] @ info["dev_head_t"]["trans"]
    sensors = mne.transforms.apply_trans(found, [channel["loc"][:3] for channel in info["chs"]])
    np.testing.assert_allclose(sensors, mne.transforms.apply_trans(to_mri, helmet.positions), atol=1e-4)


def coregistered(info, shape=True):
    """MNE's fit to the fsaverage head that it carries."""
    bem = Path("subjects/fsaverage/bem")
    bem.mkdir(parents=True, exist_ok=True)
    for name in ("fsaverage-head.fif", "fsaverage-fiducials.fif"):
        (bem / name).write_bytes((Path(mne.__file__).parent / "data/fsaverage" / name).read_bytes())
    with mne.use_log_level("error"):
        fit = mne.coreg.Coregistration(info, "fsaverage", "subjects").fit_fiducials()
        return fit.fit_icp(10) if shape else fit


def live_run(folder, events, samples, source, other_clock=0.0):
    """A run at 200 Hz from the time 50. `events` are the sample before each, its kind and its details."""
    run, times = RunWriter(folder, "x", "", source, "", Log()), 50 + np.arange(len(samples)) / 200
    run.add(Chunk(samples, times))
    for sample, kind, details in events:
        time = times[sample] + other_clock
        event = {"time": time + 0.3, "kind": kind, "level": "info", "message": "", "sample_time": time, **details}
        run.mark("x-events", [json.dumps(event)], times[sample] + 0.3)
    run.close()
    return run.path


def test_our_own_run_is_repeated_as_it_was_live(cli, tmp_path):
    slots = even_slots(24)
    source = {"driver": "simulator", "sfreq": 200}
    _, array, samples, _ = simulated(20, source=source, sensors={"map": {f"S{n}": s for n, s in enumerate(slots)}})
    samples[:, -1] = np.arange(4000) % 200 == 100
    samples[2000:2400, :24] += 1e-11 * np.random.default_rng(0).normal(size=(400, 24))
    events = [
        (0, "run_started", {"channels": {"S0_bz": "marked"}}),
        (1000, "marked", {"channels": ["S1_bz"], "bad": True, "marked": ["S0_bz", "S1_bz"]}),
        (1999, "hands", {"inside": True}),
        (2399, "hands", {"inside": False}),
        (3000, "annotation", {"text": "blinked; très fort"}),
    ]
    path = live_run(tmp_path, events, samples, array.source, other_clock=7777.0)
    moved_on = {"map": {f"S{n}": slot for n, slot in enumerate(reversed(slots))}, "failed": ["S5"]}
    moved_on |= {"map": moved_on["map"] | {"S99": "L101"}, "gain": {"S99": -1}}
    session = write_session("s.toml", source=source, sensors=moved_on)

    cli("apply", session, path, "--out", "live")
    assert "own slots are used" in " ".join(cli.err.split())
    cli("export", path, "--out", "x_raw.fif")
    clean = read_fif("live/clean_raw.fif")
    assert not clean.get_data("S0_bz").any()
    assert 1000 < np.flatnonzero(clean.get_data("S1_bz")[0])[-1] < 1110
    for raw in (clean, read_fif("x_raw.fif")):
        assert raw.info["bads"] == ["S0_bz", "S1_bz"]
        np.testing.assert_allclose(raw.info["chs"][2]["loc"][:3], HELMET.positions[array.rows[2]], atol=1e-7)
        spans = {a["description"]: (round(a["onset"], 3), round(a["duration"], 3)) for a in raw.annotations}
        assert (spans["BAD_hands"], spans["blinked; très fort"]) == ((10, 2), (15, 0))
    assert spans["channel_marked"] == (5, 15)
    assert "18 trials on 22 channels" in cli("merge", session, path, "--out", "m-ave.fif")

    cli("apply", session, path, "--out", "mended", "--session-slots")
    position = read_fif("mended/clean_raw.fif").info["chs"][2]["loc"][:3]
    np.testing.assert_allclose(position, HELMET.positions[array.rows[-3]], atol=1e-7)


def test_bids_of_a_ucl_recording_with_odd_channels(cli):
    """Repeated and formula-like names, an unknown unit, a reference sensor, and an inverted analogue trigger."""
    rng, rows = np.random.default_rng(0), np.arange(0, 144, 12)
    names = ["=1+1", "hörrinde", *(f"G2-A{n}-Z" for n in range(2, 11)), "G2-A2-Z", "REF", "NI-TRIG-1"]
    types = [*["MEGMAG\tfT"] * 10, "MEGMAG\tcounts", "MEGMAG\tfT", "MEGREFMAG\tfT", "TRIG\tV"]
    Path("x_channels.tsv").write_text("\n".join(["name\ttype\tunits", *map("{}\t{}".format, names, types)]), "utf-8")
    places = [*np.c_[1000 * HELMET.positions[rows[:11]], HELMET.orientations[rows[:11]]], [0, -500, 0, 0, 0, 1]]
    lines = ["\t".join([name, *map(str, row)]) for name, row in zip([*names[:11], "REF"], places, strict=True)]
    Path("x_positions.tsv").write_text("\n".join(["name\tPx\tPy\tPz\tOx\tOy\tOz", *lines]), "utf-8")
    Path("x_meg.json").write_text('{"SamplingFrequency": 1000}')
    fields = 100 * rng.normal(size=(3000, 13)) + 1000 * np.sin(2 * np.pi * 60 * np.arange(3000) / 1000)[:, None]
    trigger = 3.3 * (np.arange(3000) % 1000 // 100 != 5) + 0.01 * rng.normal(size=3000)
    np.c_[fields, trigger].astype(">f4").tofile("x_meg.bin")

    cli("export", "x_meg.bin", "--bids", "--out", "bids", "--subject", "01", "--task", "tones")
    for told in ("G2-A2-Z #2", "'counts'", "=1+1 to '=1+1"):
        assert told in " ".join(cli.err.split())
    path = mne_bids.BIDSPath("01", task="tones", root="bids", datatype="meg")
    sidecar = json.loads(path.copy().update(suffix="meg", extension=".json").fpath.read_text())
    assert (sidecar["Manufacturer"], sidecar["PowerLineFrequency"]) == ("QuSpin", 60)
    assert "\n=" not in path.copy().update(suffix="channels", extension=".tsv").fpath.read_text()
    raw, values = mne_bids.read_raw_bids(path, return_event_dict=True, verbose="error")
    assert (values, list(raw.annotations.onset)) == ({"NI-TRIG-1/1": 1}, [0.5, 1.5, 2.5])
    assert raw.info["chs"][0]["coil_type"] == FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
    assert len(open_recording(Path("x_meg.bin")).info.helmet) == 10


def test_fieldlines_adc_is_still_in_volts_after_export(cli, data):
    cli("export", data / "fieldline/sample_flrecorder_sin1hz.fif", "--out", "x_raw.fif")
    assert 4.5 < next(open_recording(Path("x_raw.fif")).chunks()).data[:, 0].max() < 5.1


def test_cercas_sensors_are_quspins_whatever_the_helmet_table_says(cli, data):
    tables = {"helmet": {"file": data / "helmets/M1p5_adult_S_info.tsv"}, "sensors": {"map": data / "cerca/slots.tsv"}}
    session = write_session("s.toml", **tables)
    cli("export", data / "cerca/20220623_095714.cMEG", "--geometry", session, "--out", "x_raw.fif")
    assert {channel["coil_type"] for channel in read_fif("x_raw.fif").pick("mag").info["chs"]} == {8002}

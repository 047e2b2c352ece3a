"""Each recording format, written here from its fact sheet, whole and truncated."""

import json
import struct

import mne
import numpy as np
import pytest
from live_tools import load_xdf
from tools import Log, read_fif

from opmlive.core.chunk import Channel, Chunk, SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.files import fif_writer
from opmlive.files.recordings import implausible_values, open_recording
from opmlive.geometry.info import info_from_helmet
from opmlive.geometry.template import builtin_helmet
from opmlive.service.recording.writer import RunWriter

FIELD = np.random.default_rng(0).normal(size=(3000, 2)) * 1e-12
EXPECTED = np.c_[FIELD, np.arange(3000) % 2 * 5.0]


def fif(folder):
    info = mne.create_info(["L101_bz-s32", "L102_by-s33", "di32"], 750.0, ["mag", "mag", "stim"])
    mne.io.RawArray(EXPECTED.T, info, verbose="error").save(folder / "x_raw.fif", verbose="error")
    return folder / "x_raw.fif"


def fil(folder, dtype=">f4"):
    (folder / "x_channels.tsv").write_text(
        "name\ttype\tunits\tstatus\nG2-A-Y\tMEGMAG\tfT\tgood\nG2-A-Z\tMEGMAG\tfT\tbad\nT\tTRIG\tV\tgood\n"
    )
    (folder / "x_meg.json").write_text(json.dumps({"SamplingFrequency": 750}))
    (EXPECTED * [1e15, 1e15, 1]).astype(dtype).tofile(folder / "x_meg.bin")
    return folder / "x_meg.bin"


def cmeg(path, volts, start=0):
    with path.open("wb") as file:
        for first in range(0, len(volts), 500):
            block = np.c_[3.7e9 + (start + first + np.arange(500)) / 750, volts[first : first + 500]].T
            file.write(struct.pack(">II", *block.shape) + block.astype(">f8").tobytes())
    return path


def old_cerca(folder):
    (folder / "x_SessionInfo.txt").write_text("OPM Gain: 3,00x\r\nSensor Names:  LJ [Y], LJ [Z], Trigger 1 [Z]\r\n")
    return cmeg(folder / "x.cMEG", EXPECTED * [8.1e9, 8.1e9, 1])


def new_cerca(folder):
    rows = ["name\ttype\tunits\tstatus\tnT0x2FV", "LJ [Y]\tMEGMAG\tV\tgood\t2,7", "LJ [Z]\tMEGMAG\tV\tgood\t0,9"]
    (folder / "x_channels.tsv").write_text("\n".join([*rows, "Trigger 1 [Z]\tTRIG\tV\tgood\t1"]))
    (folder / "x_meg.json").write_text(json.dumps({"SamplingFrequency": 750, "PowerLineFrequency": 0}))
    rows = ["Name\tPx\tPy\tPz\tOx\tOy\tOz\tLayx\tLayy\tSensor", "FL1 X\t0\t0.1\t0\t1\t0\t0\t0\t0\tnone"]
    rows += ["FL1 Y\t0\t0.1\t0\t0\t0\t1.25\t0\t0\tLJ Y", "FL1 Z\t0\t0.1\t0\t0\t-1\t0\t0\t0\tLJ Z", "Helmet: adult S"]
    (folder / "x_HelmConfig.tsv").write_text("\n".join(rows))
    volts = EXPECTED * [2.7e9 * 1.25, 0.9e9, 1]
    cmeg(folder / "x_meg_001.cMEG", volts[:1500])
    return cmeg(folder / "x_meg_002.cMEG", volts[1500:], start=1500)


def lvm(folder, decimal="."):
    head = "LabVIEW Measurement\t\n***End_of_Header***\t\n\t\nY_Unit_Label\tpT\tpT\t1|0\t\nDelta_X\t0.001333\n"
    rows = ["\t".join(f"{x:.6f}" for x in row) for row in np.c_[np.arange(3000) / 750, EXPECTED * [1e12, 1e12, 1]]]
    body = "\r\n".join(rows).replace(".", decimal)
    (folder / "x.lvm").write_bytes(f"{head}***End_of_Header***\nX_Value\tX1\tB9_Z\tT1\tComment\n{body}\r\n".encode())
    return folder / "x.lvm"


def own_xdf(folder):
    info = SourceInfo((Channel("A"), Channel("<B> & 'é'"), Channel("STI", "stim", "")), 750.0)
    run = RunWriter(folder, "x", "../odd label", info, "name = '<x>'", Log())
    run.add(Chunk(EXPECTED, 100 + np.arange(3000) / 750))
    run.close()
    return run.path


def labrecorder_xdf(folder):
    """Femtotesla in doubles, with a timestamp only on each chunk's first sample, after a stream of markers."""

    def chunk(tag, content):
        return b"\x04" + struct.pack("<IH", len(content) + 2, tag) + content

    def header(stream, count, rate, kind, desc=""):
        fields = f"<channel_count>{count}</channel_count><nominal_srate>{rate}</nominal_srate>"
        xml = f"<info><name>s{stream}</name>{fields}<channel_format>{kind}</channel_format>{desc}</info>"
        return chunk(2, struct.pack("<I", stream) + xml.encode())

    channels = [("00:01:50", "mag", "fT"), ("00:02:50", "mag", "fT"), ("00:00:0", "misc", "V")]
    desc = "".join(f"<channel><label>{a}</label><type>{b}</type><unit>{c}</unit></channel>" for a, b, c in channels)
    content = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>") + header(1, 1, 0, "string")
    content += header(2, 3, 750, "double64", f"<desc><channels>{desc}</channels></desc>")
    for first in range(0, 3000, 100):
        rows = b"\0".join(row.tobytes() for row in EXPECTED[first : first + 100] * [1e15, 1e15, 1])
        content += chunk(3, struct.pack("<IBBBd", 2, 1, 100, 8, first / 750) + rows)
    (folder / "x.xdf").write_bytes(content)
    return folder / "x.xdf"


def fil_doubles(folder):
    return fil(folder, ">f8")


def lvm_decimal_commas(folder):
    return lvm(folder, ",")


WRITERS = [fif, fil, fil_doubles, old_cerca, new_cerca, lvm, lvm_decimal_commas, own_xdf, labrecorder_xdf]


def samples_of(recording):
    chunks = list(recording.chunks())
    assert not any(chunk.lost for chunk in chunks)
    return np.concatenate([chunk.data for chunk in chunks])


@pytest.mark.parametrize("write", WRITERS)
def test_units_rate_and_kinds(tmp_path, write, monkeypatch):
    monkeypatch.setattr("opmlive.files.reader.BLOCK_VALUES", 999)
    recording = open_recording(write(tmp_path))
    assert (recording.info.sfreq, recording.samples) == (750, 3000)
    assert [channel.kind for channel in recording.info.channels] == ["mag", "mag", "stim"]
    np.testing.assert_allclose(samples_of(recording), EXPECTED, rtol=1e-6, atol=1e-18)
    assert "truncated" not in " ".join(recording.notes + implausible_values(recording))


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("cut", [503, 1001])
def test_a_truncated_file_gives_its_whole_samples_and_a_warning(tmp_path, write, cut):
    path = write(tmp_path)
    path.write_bytes(path.read_bytes()[:-cut])
    recording = open_recording(path)
    assert 2850 < recording.samples < 3000
    np.testing.assert_allclose(samples_of(recording), EXPECTED[: recording.samples], rtol=1e-6, atol=1e-18)
    assert "truncated" in " ".join(recording.notes)


def test_a_fif_may_be_cut_anywhere_in_its_samples(tmp_path):
    path, counts = fif(tmp_path), []
    whole = path.read_bytes()
    for cut in range(9030, 9100, 3):  # across the header of the last buffer
        path.write_bytes(whole[:-cut])
        counts.append(len(samples_of(open_recording(path))))
    assert counts == sorted(counts, reverse=True)
    assert counts[0] > 2250 > counts[-1] > 2240


@pytest.mark.parametrize("write", WRITERS)
def test_garbage_is_refused_in_words(tmp_path, write):
    for path in write(tmp_path), *tmp_path.glob("*.cMEG"):
        path.write_bytes(b"\x93junk")
    with pytest.raises(OpmliveError, match=r"x"):
        samples_of(open_recording(path))


def test_cerca_takes_its_slots_from_its_helmet_table(tmp_path):
    info = open_recording(new_cerca(tmp_path)).info
    assert [(channel.slot, info.helmet_row(channel)) for channel in info.channels] == [
        ("FL1", 1),
        ("FL1", 2),
        ("", None),
    ]


def test_pyxdf_reads_our_recordings_and_names_stay_text(tmp_path):
    path = own_xdf(tmp_path)
    stream = load_xdf(path)["x-raw"]
    assert path.parent == tmp_path
    assert (stream["time_series"] == EXPECTED.astype("f4")).all()
    assert stream["info"]["desc"][0]["channels"][0]["channel"][1]["label"] == ["<B> & 'é'"]
    assert open_recording(path).session == "name = '<x>'"
    assert own_xdf(tmp_path) != path


def test_a_fif_in_millimetres_and_volts_is_noticed(cli, tmp_path):
    helmet = builtin_helmet()
    info = info_from_helmet(helmet, np.eye(4))
    for channel in info["chs"]:
        channel["loc"][:3] *= 1000
    mne.io.RawArray(np.ones((144, 10)), info, verbose="error").save(tmp_path / "x_raw.fif", verbose="error")
    found = cli.json("inspect", "x_raw.fif")
    np.testing.assert_allclose([channel["position"] for channel in found["channels"]], helmet.positions, atol=1e-7)
    assert "too large to be tesla" in " ".join(found["warnings"])


def test_long_output_is_split_as_mne_expects(tmp_path, monkeypatch):
    monkeypatch.setattr(fif_writer, "SPLIT_BYTES", 15_000)
    with fif_writer.FifWriter(tmp_path / "x_raw.fif", mne.create_info(3, 750.0, "mag")) as writer:
        for block in np.split(EXPECTED, 10):
            writer.write(block)
    assert len(list(tmp_path.iterdir())) == 4
    assert (EXPECTED.astype("f4") == read_fif(tmp_path / "x_raw.fif").get_data().T).all()

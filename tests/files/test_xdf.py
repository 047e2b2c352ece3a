"""Time in XDF files, against pyxdf."""

import gzip
import struct
import subprocess
import sys

import numpy as np
import pytest
import pyxdf
from tools import read_fif

from opmlive.core.chunk import Channel, SourceInfo
from opmlive.core.stream import Stream
from opmlive.files import xdf_writer
from opmlive.files.recordings import open_recording
from opmlive.transport.description import header


def chunk(tag, stream, content):
    return struct.pack("<BIHI", 4, len(content) + 6, tag, stream) + content


def stream_header(stream, rate, kind):
    fields = f"<channel_count>1</channel_count><nominal_srate>{rate}</nominal_srate>"
    desc = "<desc><channels><channel><label>A</label><type>mag</type><unit>fT</unit></channel></channels></desc>"
    xml = f"<info><name>s{stream}</name>{fields}<channel_format>{kind}</channel_format>{desc * bool(rate)}</info>"
    return chunk(2, stream, xml.encode())


def two_machines(path, markers, seconds=600, drift=1e-4, jitter=0.0, reset=None, lost=0):
    """200 Hz from one machine, stamped once a chunk, and markers at true times from another, whose clock drifts."""
    rng = np.random.default_rng(0)

    def its_clock(time):
        return 5000 + time * (1 + drift) - (4000 if reset and time > reset else 0)

    parts = [b"XDF:", stream_header(1, 200, "float32"), stream_header(2, 0, "string")]
    for second in range(seconds):
        stamp = 70 + second + rng.uniform(0, jitter) + (lost if second >= seconds // 2 else 0)
        rows = b"\0".join([struct.pack("<f", 1.0)] * 200)
        parts.append(chunk(3, 1, struct.pack("<BBBd", 1, 200, 8, stamp) + rows))
    for time in range(0, seconds, 5):
        late = 0.05 * (time % 100 == 95) + rng.normal(0, 5e-5)
        parts.append(chunk(4, 1, struct.pack("<dd", 70 + time, -70.0)))
        parts.append(chunk(4, 2, struct.pack("<dd", its_clock(time), time - its_clock(time) + late)))
    for time in markers:
        parts.append(chunk(3, 2, struct.pack("<BBBdBB", 1, 1, 8, its_clock(time), 1, 2) + b"go"))
    path.write_bytes(b"".join(parts))
    return path


def marker_samples(path):
    recording = open_recording(path)
    return np.array([round(annotation.onset * recording.info.sfreq) for annotation in recording.annotations])


def as_pyxdf(path):
    streams = pyxdf.load_xdf(path)[0]
    markers, samples = (next(s for s in streams if (s["info"]["channel_format"] == ["string"]) == x) for x in (1, 0))
    return np.array([np.abs(samples["time_stamps"] - time).argmin() for time in markers["time_stamps"]])


@pytest.mark.parametrize("more", [{}, {"reset": 302}, {"jitter": 0.03}])
def test_markers_fall_where_pyxdf_has_them_despite_drift_resets_and_jitter(tmp_path, more):
    times = np.arange(3, 600, 31)
    found = marker_samples(path := two_machines(tmp_path / "x.xdf", times, **more))
    assert np.abs(found - as_pyxdf(path)).max() <= 1
    assert np.abs(found - (times - more.get("jitter", 0) / 2) * 200).max() <= 1


def test_the_formats_own_examples(data):
    path = data / "xdf/clock_resets.xdf"
    assert len(found := marker_samples(path)) == 175
    assert np.abs(found - as_pyxdf(path)).max() <= 1
    assert sum(chunk.lost > 0 for chunk in open_recording(path).chunks()) == 1
    path = data / "xdf/minimal.xdf"
    (expected,) = (s for s in pyxdf.load_xdf(path)[0] if s["info"]["channel_format"] == ["int16"])
    (chunk,) = open_recording(path).chunks()
    np.testing.assert_allclose(chunk.times, expected["time_stamps"], atol=1e-6)
    assert (chunk.data == expected["time_series"]).all()
    assert open_recording(data / "xdf/empty_streams.xdf").samples == 10


def test_markers_outside_the_samples_are_named(cli, tmp_path):
    two_machines(tmp_path / "x.xdf", [-3, 2, 10.2, 12, 40], seconds=20, lost=0.5)
    cli("export", "x.xdf", "--out", "x_raw.fif")
    onsets = [a["onset"] for a in read_fif("x_raw.fif").annotations if a["description"] == "go"]
    assert onsets == [2, 10, 11.5]
    assert "are left out: 'go', 'go'." in " ".join(cli.err.split())
    assert "fall in gaps" in cli.err


@pytest.mark.parametrize("name", ["x.xdfz", "x.xdf.gz"])
def test_compressed_files_whole_and_cut(tmp_path, name):
    plain = two_machines(tmp_path / "x.xdf", [7], seconds=200, jitter=0.001)
    (path := tmp_path / name).write_bytes(gzip.compress(plain.read_bytes()))
    assert (open_recording(path).samples, marker_samples(path).tolist()) == (40_000, [1400])
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    cut = open_recording(path)
    assert 0 < cut.samples == sum(map(len, cut.chunks())) < 40_000
    assert "truncated" in cut.notes[0]


def test_pyxdf_keeps_the_times_of_our_runs_across_a_gap(tmp_path):
    times = np.delete(100 + np.arange(10_000) / 1000, range(5000, 5500))
    writer = xdf_writer.XdfWriter(tmp_path / "x.xdf")
    stream = writer.add_stream(header("x-raw", Stream(SourceInfo((Channel("A"),), 1000.0))))
    writer.write_samples(stream, np.zeros((9500, 1)), times)
    writer.close()
    np.testing.assert_allclose(pyxdf.load_xdf(tmp_path / "x.xdf")[0][0]["time_stamps"], times, atol=1e-9)


def test_on_macos_a_sync_reaches_the_drive(tmp_path, monkeypatch):
    fcntl, calls = pytest.importorskip("fcntl"), []
    writer = xdf_writer.XdfWriter(tmp_path / "x.xdf")
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: calls.append(command))
    writer.close()
    assert calls == [51]


def test_reading_needs_neither_mne_nor_scipy_signal(tmp_path):
    code = (
        "import pathlib, sys; import opmlive.offline.binding, opmlive.files.triggers;"
        "from opmlive.files.recordings import open_recording;"
        "assert open_recording(pathlib.Path(sys.argv[1])).annotations;"
        "assert not {'mne', 'scipy.signal'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code, two_machines(tmp_path / "x.xdf", [1], seconds=5)], check=True)

"""The streams as others read them: opmlive.client, mne-lsl, mne-realtime and the examples."""

import itertools
import re
import subprocess
import sys
import time

import matplotlib.pyplot as plt
import mne
import numpy as np
import psutil
import pytest
from live_tools import Services, unique_name, until
from mne_lsl.stream import EpochsStream, StreamLSL
from pylsl import local_clock
from tools import ROOT, even_slots, write_forward

from opmlive.client import connect
from opmlive.geometry.template import builtin_helmet
from opmlive.realtime import lsl_client

SLOTS = even_slots(20)


@pytest.fixture(scope="module")
def name(tmp_path_factory):
    with Services(tmp_path_factory.mktemp("session")) as services:
        yield services.start(sensors={"slots": SLOTS}).name


@pytest.mark.parametrize("transport", ["zeromq", "lsl"])
def test_the_client_gives_chunks_and_windows(name, transport):
    with connect(name, transport) as client:
        assert (client.regions, client.triggers, client.sfreq) == (["left_motor", "right_motor"], ["STI"], 1000)
        times = np.concatenate([chunk.times for chunk, _ in zip(client, range(30), strict=False)])
        first, second = client.latest(1.0), client.latest(1.0)
    for stamps in (times, first.times):
        np.testing.assert_allclose(np.diff(stamps), 0.001, atol=1e-6)
    assert (first.data.shape, first.triggers.shape, client.lost) == ((1000, 2), (1000, 1), 0)
    assert first.times[-1] < second.times[-1] <= local_clock()
    assert 1e-10 < first.data.std() < 1e-7
    assert first.triggers.any()


def test_the_client_outlives_a_restart_and_reports_the_gap(services):
    running = services.start(sensors={"slots": SLOTS})
    clients = [services.enter_context(connect(running.name, transport)) for transport in ("zeromq", "lsl")]
    running.process.kill()
    running.process.wait()
    for client in clients:
        with pytest.raises(TimeoutError):
            client.latest(60.0, timeout=-59.8)  # more than it can have buffered
    services.launch(running.path).ready()
    for client in clients:
        window = client.latest(0.2)
        assert window.lost == client.lost > 500
        assert np.diff(window.times).max() < 0.0011


def test_the_client_says_when_nobody_is_there():
    with pytest.raises(TimeoutError, match="opmlive run"):
        connect(unique_name(), timeout=0.2)


def test_a_consumer_that_waits_for_its_stream_leaves_lsls_ports_to_the_service():
    code = f"import pylsl; print(flush=True); pylsl.resolve_byprop('name', '{unique_name()}', timeout=60)"
    with psutil.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as waiting:
        waiting.stdout.readline()
        time.sleep(3)
        ports = {socket.laddr.port for socket in waiting.net_connections("udp")} & set(range(16572, 16636))
        waiting.kill()
    assert 1 <= len(ports) <= 6


@pytest.mark.parametrize(("part", "count"), [("raw", 20), ("clean", 20), ("field", 144)])
def test_mne_lsl_gets_magnetometers_a_topomap_and_epochs(name, part, count):
    stream = StreamLSL(4, name=f"{name}-{part}").connect(acquisition_delay=0.05, timeout=20)
    try:
        helmet, first = builtin_helmet(), stream.info["chs"][0]
        assert stream.get_channel_types() == ["mag"] * count + ["stim"]
        assert (first["unit"], first["unit_mul"], first["coil_type"]) == (mne.io.constants.FIFF.FIFF_UNIT_T, 0, 8101)
        row = helmet.names.index(first["ch_name"])
        np.testing.assert_allclose(first["loc"], np.r_[helmet.positions[row], helmet.frames[row].ravel()])
        epochs = EpochsStream(stream, 5, event_id=1, event_channels="STI", tmin=-0.1, tmax=0.3, picks="mag")
        epochs.connect(acquisition_delay=0.05)
        until(lambda: epochs.n_new_epochs)
        latest = epochs.get_data(1)[0]
        epochs.disconnect()
        assert latest.shape[0] == count
        assert 1e-14 < latest.std() < 1e-10
        image = mne.viz.plot_topomap(latest[:, 200], mne.pick_info(stream.info, range(count)), show=False)[0]
        assert image.get_array().compressed().std() > 1e-14
        plt.close("all")
    finally:
        stream.disconnect()


@pytest.mark.filterwarnings("ignore:MNE-realtime is discontinued")
def test_mne_realtime_fills_rt_epochs(name):
    from mne_realtime import RtEpochs

    with lsl_client(name) as client:
        assert client.get_data_as_epoch(100).get_data().shape == (1, 21, 100)
        epochs = RtEpochs(client, 1, -0.1, 0.3, stim_channel="STI", isi_max=10, verbose="error")
        epochs.start()
        data = np.array(list(itertools.islice(epochs, 2)))
        epochs.stop(stop_receive_thread=True)
    assert data.shape == (2, 21, 401)
    assert (data[:, -1, 100] == 1).all()


def example(script, *arguments):
    return subprocess.check_output([sys.executable, ROOT / "examples" / script, *map(str, arguments)], text=True)


@pytest.mark.parametrize("script", ["read_lsl.py", "read_zeromq.py"])
def test_the_plain_readers(name, script):
    assert len(re.findall(r"left_motor = [-+]\d+\.\d\d nAm", example(script, name))) >= 15


def test_advice_from_a_forward(tmp_path):
    write_forward(tmp_path / "x-fwd.fif")
    slots = example("advise_from_forward.py", tmp_path / "x-fwd.fif").split()
    assert len(set(slots)) == 8
    assert slots[0].startswith("L")

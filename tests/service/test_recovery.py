"""What goes wrong with a participant in the room, with real processes."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from driver_tools import running as emulating
from emulators.neuro1 import Neuro1
from live_tools import load_xdf, unique_name, until
from tools import ROOT, Log, even_slots, relative, setup_of, simulated, through_chain

from opmlive.files.recordings import open_recording
from opmlive.service.recording.recorder import Recorder
from opmlive.transport.stalls import StallWatch

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals, limits and sockets")
SLOTS = even_slots(32)
NAMES = [*SLOTS, "STI"]


@pytest.fixture(scope="module")
def samples():
    forth = simulated(2, sensors={"slots": SLOTS})[2]
    return np.concatenate([forth, forth[::-1]])


def recording_of(services, running):
    return load_xdf(next(services.folder.glob("*.xdf")))[f"{running.name}-raw"]


def test_kill_9_costs_at_most_half_a_second(services, samples):
    sender = services.sender(NAMES, samples)
    running = services.start(source=sender.source, record={"directory": "."})
    running.advances(1500)
    sent = sender.sent
    running.process.kill()
    running.process.wait()
    stream = recording_of(services, running)
    indices = sender.index(stream["time_stamps"])
    assert (np.diff(indices) == 1).all()
    assert (stream["time_series"] == sender.at(stream["time_stamps"])).all()
    assert sent - indices[-1] <= 500
    assert open_recording(next(services.folder.glob("*.xdf"))).samples == len(indices)


def test_a_quarter_of_the_sensors_fail_one_after_another(services):
    kinds, starts = ["nan", "flat", "saturated", "noisy"] * 2, 0.6 + 2.2 * np.arange(8)
    faults = [{"channel": s, "kind": k, "start": float(t)} for s, k, t in zip(SLOTS, kinds, starts, strict=False)]
    source = {"driver": "simulator", "sfreq": 500, "faults": faults}
    _, array, data, _ = simulated(18.2, source=source, sensors={"slots": SLOTS})
    sender = services.sender(NAMES, data, sfreq=500, loop=False, go=False)
    fixed = {"learn": {"enabled": False}}  # learnt operators depend on the past, and a fresh chain has another
    running = services.start(source=sender.source, **fixed)
    readers = {part: services.reader(f"{running.name}-{part}") for part in ("clean", "field", "roi")}
    sender.go.set()
    outputs = {part: reader.wait(len(data)) for part, reader in readers.items()}
    for values, times in outputs.values():
        assert np.isfinite(values).all()
        assert (sender.index(times) == np.arange(len(data))).all()
    for failed, start in enumerate(starts, 1):
        setup = setup_of(sensors={"slots": SLOTS[failed:]}, **fixed)
        window = slice(round(500 * (start + 2)), round(500 * (start + 2.2)))
        fresh = through_chain(setup, setup.sensors.bind(array.source), data[: window.stop])
        for part in ("field", "roi"):
            assert relative(outputs[part][0][window, :-1], fresh[part][window, :-1]) < 1e-5
    assert list(running.status()["processing"]["bad"]) == SLOTS[:8]


def test_a_device_that_goes_and_comes_back_leaves_a_marked_gap(cli, services):
    with emulating(Neuro1()) as device:
        tables = {"helmet": {"axes": 3}, "sensors": {"map": {str(n): SLOTS[n] for n in range(1, 5)}}}
        running = services.start(source=device.settings, record={"directory": "."}, **tables)
        roi = services.reader(f"{running.name}-roi")
        roi.wait(100)
        device.unplug()
        assert running.event("source_lost")
        time.sleep(0.5)
        device.plug_in()
        assert running.event("source_back")
        lost = running.event("gap")["samples"]
        times = roi.wait(roi.count + 100)[1]
        running.stop()
    assert lost == pytest.approx(np.diff(times).max() * 375 - 1, abs=1)
    assert lost > 150
    (path,) = services.folder.glob("*.xdf")
    assert [chunk.lost for chunk in open_recording(path).chunks() if chunk.lost] == [lost]


def test_an_upstream_stream_may_come_back_with_other_channels(services, samples):
    sender = services.sender(NAMES, samples)
    running = services.start(source=sender.source, record={"directory": "."})
    field = services.reader(f"{running.name}-field")
    field.wait(100)
    sender.close()
    services.sender(NAMES[4:], samples[:, 4:], name=sender.name)
    until(lambda: running.status()["processing"]["channels"] == 28)
    field.wait(field.count + 100)
    running.stop()
    assert [len(open_recording(path).info.channels) for path in sorted(services.folder.glob("*.xdf"))] == [33, 29]


def test_a_frozen_consumer_costs_the_others_nothing(services):
    running = services.start(sensors={"slots": SLOTS}, source={"driver": "simulator", "sfreq": 5000})
    code = f"""
import pylsl, time
inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "{running.name}-field", timeout=30)[0])
inlet.open_stream(30)
print(flush=True)
time.sleep(100)"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as consumer:
        try:
            consumer.stdout.readline()
            consumer.send_signal(signal.SIGSTOP)
            other = services.reader(f"{running.name}-field")
            assert running.event("consumer_stalled")["stream"] == f"{running.name}-field"
            assert np.diff(other.wait(other.count + 10_000)[1]).max() < 1.5 / 5000
            running.stop()
        finally:
            consumer.kill()


def test_a_slow_consumer_is_not_called_stalled_until_it_stops():
    told = []
    watch = StallWatch(lambda kind, *_, stream: told.append((kind, stream)))
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as consumer,
        server.accept()[0] as sender,
    ):
        sender.setblocking(False)

        def send_and_check(read):
            while read > 0:
                read -= len(consumer.recv(read))
            with contextlib.suppress(BlockingIOError):
                while True:
                    sender.send(bytes(100_000))
            watch.check({server.getsockname()[1]: "wide"})
            return watch.stalled

        send_and_check(0)
        assert not any(send_and_check(1_000_000) for _ in range(10))
        assert not told
        until(lambda: send_and_check(0) == ["wide"])
        assert told == [("consumer_stalled", "wide")]
        until(lambda: not send_and_check(1_000_000))


def test_a_full_disk_stops_the_recording_loudly_and_nothing_else(services, samples):
    import resource

    sender = services.sender(NAMES, samples)
    running = services.start(source=sender.source, record={"directory": "."})
    roi, (path,) = services.reader(f"{running.name}-roi"), services.folder.glob("*.xdf")
    resource.prlimit(running.process.pid, resource.RLIMIT_FSIZE, (path.stat().st_size + 100_000, -1))
    assert running.event("recording_failed")["level"] == "error"
    status = running.status()["recording"]
    assert status["state"] == "failed"
    assert "RECORDING STOPPED" in running.log
    assert (np.diff(sender.index(roi.wait(roi.count + 500)[1])) == 1).all()
    stream = recording_of(services, running)
    assert len(stream["time_stamps"]) == status["samples"]
    assert (stream["time_series"] == sender.at(stream["time_stamps"])).all()

    resource.prlimit(running.process.pid, resource.RLIMIT_FSIZE, (-1, -1))
    assert running.ask("start")["file"].endswith("run-002.xdf")
    running.stop()


def test_a_disk_that_is_full_from_the_start_keeps_no_stream_from_starting(services):
    path = services.session(sensors={"slots": SLOTS}, record={"directory": "."})
    running = services.launch(path, prefix=["prlimit", "--fsize=2000"]).ready()
    assert running.status()["recording"]["state"] == "failed"
    assert "RECORDING STOPPED" in running.log
    running.advances()


def test_low_disk_space_is_told_early_and_once(tmp_path, monkeypatch):
    setup, array, *_ = simulated(0.1, record={"directory": tmp_path})
    recorder = Recorder(setup.session, log := Log())
    for free in (50e9, 0.4e9, 0.3e9):
        monkeypatch.setattr("shutil.disk_usage", lambda _, free=free: SimpleNamespace(free=free))
        recorder.check_disk(array.source)
    assert [event["message"][:26] for event in log] == ["Disk space is low: 0.40 GB"]


def test_after_a_stall_processing_skips_and_the_recording_has_everything(services, samples):
    sender = services.sender(NAMES, samples)
    running = services.start(source=sender.source, record={"directory": "."})
    roi = services.reader(f"{running.name}-roi")
    roi.wait(300)
    running.process.send_signal(signal.SIGSTOP)
    time.sleep(2)
    running.process.send_signal(signal.SIGCONT)
    skipped = running.event("skipped")["samples"]
    assert skipped > 1800
    assert (np.diff(sender.index(roi.wait(roi.count + 300)[1])) - 1).sum() == skipped
    assert running.status()["processing"]["skipped"] == skipped
    running.stop()
    assert (np.diff(sender.index(recording_of(services, running)["time_stamps"])) == 1).all()


def test_a_killed_processor_costs_the_recording_nothing(services):
    path = services.session(sensors={"slots": SLOTS}, record={"directory": "."})
    processor = services.launch(path, "process")
    acquirer = services.launch(path, "acquire").ready()
    assert processor.ready().status()["role"] == "acquire+process"
    until(lambda: "is connected" in acquirer.log)
    processor.process.kill()
    until(lambda: acquirer.status()["role"] == "acquire")
    until(lambda: "is gone" in acquirer.log)

    again = services.launch(path, "process").ready()
    roi = services.reader(f"{again.name}-roi")
    again.ask("move", sensor=SLOTS[0], slot="L305")
    until(lambda: again.status()["processing"]["sensors"].get("L305"))
    roi.wait(roi.count + 100)
    again.stop()
    acquirer.stop()
    first = load_xdf(min(services.folder.glob("*.xdf")))
    assert np.diff(first[f"{again.name}-raw"]["time_stamps"]).max() < 0.0011


def test_the_loop_itself_feeds_systemds_watchdog(services):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{(address := unique_name())}")
        manager.settimeout(60)
        environment = os.environ | {"NOTIFY_SOCKET": f"@{address}", "WATCHDOG_USEC": "600000"}
        running = services.launch(services.session(sensors={"slots": SLOTS}), env=environment)
        assert manager.recv(99).startswith(b"READY=1")
        assert running.status()["streams"]
        assert [manager.recv(99) for _ in range(4)] == [b"WATCHDOG=1"] * 4
        running.process.terminate()
        until(lambda: manager.recv(99) == b"STOPPING=1")


def test_the_systemd_units_verify():
    units = sorted((ROOT / "systemd").glob("*.service"))
    try:
        done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    except FileNotFoundError:
        pytest.skip("systemd is not installed")
    assert (len(units), done.returncode, [line for line in done.stderr.splitlines() if "opmlive" in line]) == (3, 0, [])

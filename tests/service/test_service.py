"""The service in a real process: its streams, its control socket and its runs."""

import json
import os
import signal
import subprocess
import time
import tomllib
from xml.etree.ElementTree import fromstring

import numpy as np
import psutil
import pylsl
import pytest
import zmq
from live_tools import OPMLIVE, interrupt, load_xdf, unique_name, until
from tools import even_slots, read_fif, relative, simulated, write_session

from opmlive.core.errors import OpmliveError
from opmlive.service.commands import request
from opmlive.transport.endpoints import Endpoints, Port

SLOTS = even_slots(16)
SENSORS = {"slots": SLOTS}
MAP = {f"S{number}": slot for number, slot in enumerate(SLOTS)}


def socket_to(services, running, kind, port):
    socket = services.enter_context(zmq.Context.instance().socket(kind))
    socket.rcvtimeo = 10_000
    running.endpoints.connect(socket, port)
    return socket


def described(reader):
    return {node.findtext("label"): node for node in fromstring(reader.info.as_xml()).iter("channel")}


def test_live_output_equals_apply_whatever_the_chunks(cli, services):
    cli("simulate", write_session("sim.toml", sensors=SENSORS), "--seconds", 5, "--out", "x_raw.fif")
    samples = read_fif("x_raw.fif").get_data().T.astype("f4")
    sender = services.sender([*SLOTS, "STI"], samples, sizes=(1, 2, 7, 10, 90), loop=False, go=False)
    running = services.start(source=sender.source, clean={"notch": [50]}, record={"directory": "."})
    readers = {part: services.reader(f"{running.name}-{part}") for part in ("raw", "clean", "field", "roi")}
    subscriber = socket_to(services, running, zmq.SUB, Port.DATA)
    subscriber.subscribe(b"roi")
    time.sleep(0.5)
    sender.go.set()
    readers["roi"].wait(3500)  # the room has been learnt
    running.ask("mark", channel=SLOTS[2])
    running.ask("hands", inside=True)
    running.ask("hands", inside=False, zero=False, check=False)
    readers["raw"].wait(5000)
    cli("apply", running.path, running.ask("stop")["file"], "--out", ".")

    for part, reader in readers.items():
        data, times = reader.wait(5000)
        expected = samples if part == "raw" else read_fif(f"{part}_raw.fif").get_data().T
        assert (times == sender.start + np.arange(5000) / 1000).all()
        assert relative(data[:, :-1], expected[:, :-1]) < 1e-6
        assert (data[:, -1] == samples[:, -1]).all()

    count, messages = 0, []
    while count < 5000:
        _, header, stamps, values = subscriber.recv_multipart()
        header = json.loads(header)
        assert (header["version"], header["seq"], header["sample"]) == (1, len(messages), count)
        messages.append(np.frombuffer(values, "<f4").reshape(header["samples"], 3))
        count += len(np.frombuffer(stamps, "<f8"))
    assert header["channels"] == ["left_motor", "right_motor", "STI"]
    assert (np.concatenate(messages) == readers["roi"].wait(5000)[0]).all()

    field = described(readers["field"])
    assert {name for name, node in field.items() if node.findtext("origin") == "measured"} == set(SLOTS)
    assert (
        0 < float(field[SLOTS[0]].findtext("expected_error")) < float(field["L305"].findtext("expected_error")) < 1e-12
    )
    assert 0.015 < float(fromstring(readers["roi"].info.as_xml()).findtext("desc/opmlive/group_delay/seconds")) < 0.03
    running.stop()


def test_the_demo_ends_with_a_summary(tmp_path):
    name, pipes = unique_name(), {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*OPMLIVE, "demo", "--name", name], text=True, cwd=tmp_path, **pipes) as demo:
        try:
            assert any(line.startswith("Dashboard: http://127.0.0.1:") for line in demo.stderr)
            until(lambda: request(Endpoints.of(name), "status")["advice"], timeout=90)
            scored_from = request(Endpoints.of(name), "status")["processing"]["samples"]
            until(lambda: request(Endpoints.of(name), "status")["processing"]["samples"] > scored_from + 4000)
        finally:
            interrupt(demo)
        summary, errors = demo.communicate()
    assert demo.returncode == 0, errors
    for words in ("Rate", "Latency", "dB", "Accuracy of the field", "Accuracy of left_motor", "Next slot to fill"):
        assert words in summary
    assert not list(tmp_path.iterdir())


def test_a_day_of_runs_through_ctl(cli, services):
    marker = pylsl.StreamOutlet(pylsl.StreamInfo(task := unique_name(), "Markers", 1, 0, "string", task))

    sensors = {"map": MAP, "own_noise": {"S9": 45}}
    tables = {"record": {"directory": "data", "markers": [task]}, "currents": {"method": "lcmv", "calibration": 0.5}}
    running = services.start(sensors=sensors, **tables)
    roi, field, events = (services.reader(f"{running.name}-{part}") for part in ("roi", "field", "events"))

    until(marker.have_consumers)
    marker.push_sample(["left <hand>"])
    assert "Stop it first" in cli.error("ctl", running.name, "start")
    assert "Stop it first" in cli.error("ctl", running.name, "zero")
    cli("ctl", running.name, "mark", "s3")
    until(lambda: running.status()["processing"]["bad"] == {"S3_bz": "marked"})
    assert "S3_bz (marked)" in cli("ctl", running.path, "status")
    until(lambda: running.status()["recording"]["seconds"] > 3)
    first = cli.json("ctl", running.name, "stop")
    recorded = load_xdf(first["file"])
    assert len(recorded[f"{running.name}-raw"]["time_stamps"]) == first["samples"]
    assert recorded[task]["time_series"] == [["left <hand>"]]
    assert "channel_bad" in [json.loads(text)["kind"] for (text,) in recorded[f"{running.name}-events"]["time_series"]]

    cli("ctl", running.name, "zero")
    reply = cli.json("ctl", running.name, "advise", "--last", "--move", 1)
    assert reply["runs"] == [first["file"]]
    assert reply["advice"]["activity"]["message"]
    assert cli.json("ctl", running.name, "arrange", "--dry-run")["sensors"] == reply["slots"]
    reply = cli.json("ctl", running.name, "advise", "--move", 1)
    assert (reply["noise"]["S3"], reply["noise"]["S9"]) == (None, pytest.approx(45, rel=0.35))
    (move,) = reply["advice"]["move"]
    assert "taken" in cli.error("ctl", running.name, "move", move["sensor"], SLOTS[3])
    cli("ctl", running.name, "move", move["sensor"], move["to"])
    assert tomllib.loads(running.path.read_text())["sensors"]["map"] == MAP | {move["sensor"]: move["to"]}
    second = cli.json("ctl", running.name, "start", "--label", "after move")["file"]
    assert second.endswith("_run-002_after-move.xdf")

    until(lambda: running.status()["processing"]["currents"] == "lcmv")
    assert running.status()["processing"]["bad"] == {"S3_bz": "marked"}
    cli("ctl", running.name, "mark", "S3_bz", "--good")
    cli("ctl", running.name, "recalibrate")
    assert "No wiring fault" in cli("check", running.path, "--seconds", 2)
    until(lambda: not running.status()["processing"]["calibrating"])
    for reader in (roi, field):
        reader.wait(reader.count + 100)
        assert not reader.broken
    assert "moved" in [json.loads(text)["kind"] for (text,) in events.wait(5)[0]]
    running.stop()
    slots = {channel["name"]: channel.get("slot") for channel in cli.json("inspect", second)["channels"]}
    assert slots[f"{move['sensor']}_bz"] == move["to"]


def test_a_move_during_a_run_goes_on_in_a_new_file_without_losing_a_sample(services):
    sender = services.sender([*SLOTS, "STI"], simulated(2, sensors=SENSORS)[2])
    running = services.start(source=sender.source, sensors=SENSORS, record={"directory": "."})
    running.advances()
    running.ask("move", sensor=SLOTS[0], slot="L305")

    def origin():
        reader = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"{running.name}-field", timeout=5)[0], recover=False)
        return fromstring(reader.info(5).as_xml()).findtext("desc/channels/channel[label='L305']/origin")

    time.sleep(1.5)
    assert origin() == "measured"
    assert running.status()["processing"]["sensors"][SLOTS[0]] == "L305"
    running.stop()
    runs = [load_xdf(path)[f"{running.name}-raw"]["time_stamps"] for path in sorted(services.folder.glob("*.xdf"))]
    assert len(runs) == 2
    assert (np.diff(sender.index(np.concatenate(runs))) == 1).all()


def test_garbage_on_the_control_socket_is_refused_and_reported(services):
    running = services.start(sensors=SENSORS)
    socket = socket_to(services, running, zmq.REQ, Port.CONTROL)
    messages = [b"", b"\xff\xfe\x00", b"\x80\x04K\x01.", b"[]", b"[" * 9000, b" " * 20_000, b'{"command": "explode"}']
    messages += [
        b'{"command": "mark", "channel": 5}',
        b'{"command": "status", "x": 1}',
        b'{"command": "advise", "add": -1}',
    ]
    for message in messages:
        socket.send(message)
        reply = socket.recv_json()
        assert not reply["ok"]
        assert 10 < len(reply["error"]) < 400
    socket_to(services, running, zmq.DEALER, Port.CONTROL).send(b"x" * 5_000_000)
    assert running.event("refused")
    running.advances()
    running.stop()


def test_two_sessions_share_a_machine_but_not_a_name(cli, services):
    first, second = (services.launch(services.session(sensors=SENSORS)) for _ in range(2))
    assert first.ready().status()["name"] != second.ready().status()["name"]
    for role in ("run", "process"):
        assert "already running" in cli.error(role, first.path)
    other_user = services.launch(first.path, env=os.environ | {"OPMLIVE_CACHE": str(services.folder)})
    assert other_user.process.wait(60) == 1
    assert "already running" in other_user.log
    assert "already running" in cli.error("doctor", first.path) + cli.out
    first.advances()


def test_beyond_loopback_needs_keys_and_keys_keep_others_out(cli, services):
    assert "CURVE" in cli.error("run", services.session(zeromq={"host": "0.0.0.0"}))
    assert "token" in cli.error("run", services.session(dashboard={"host": "0.0.0.0"}))
    cli("keys", ours := services.folder / "keys")
    cli("keys", theirs := services.folder / "theirs")
    assert "never overwritten" in cli.error("keys", ours)
    assert (ours / "server.key_secret").stat().st_mode & 0o077 == 0
    (theirs / "server.key").write_bytes((ours / "server.key").read_bytes())
    running = services.launch(services.session(sensors=SENSORS, zeromq={"keys": "keys"})).ready()
    assert cli.json("ctl", running.path, "status")["name"] == running.name
    for keys in (None, theirs):
        with pytest.raises(OpmliveError):
            request(Endpoints.of(running.name, keys=keys), "stop", timeout=0.5)
    assert "No run" not in running.log


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_signals_close_the_recording_whole(services, number):
    running = services.start(sensors=SENSORS, record={"directory": "."})
    running.advances()
    interrupt(running.process, number)
    assert running.process.wait(30) == 0
    stream = load_xdf(next(services.folder.glob("*.xdf")))[f"{running.name}-raw"]
    count = len(stream["time_stamps"])
    assert stream["footer"]["info"]["sample_count"] == [str(count)]
    assert f"after {count} samples" in running.log
    assert stream["info"]["desc"][0]["opmlive"][0]["session"] == [running.path.read_text()]


def test_lsl_stays_on_this_machine_unless_the_users_own_settings_say_otherwise(services):
    environment = {name: value for name, value in os.environ.items() if name != "LSLAPICFG"}
    running = services.launch(services.session(sensors=SENSORS), env=environment).ready()
    assert services.reader(f"{running.name}-roi").wait(10)
    udp = psutil.Process(running.process.pid).net_connections("udp")
    assert {socket.laddr.ip for socket in udp if socket.laddr.port == 16571} <= {"127.0.0.1"}
    broken = services.launch(services.session(), env=environment | {"LSLAPICFG": "missing.cfg"})
    assert broken.process.wait(60) == 1
    assert "LSLAPICFG points to missing.cfg" in broken.log


def test_doctor(cli, services):
    findings = cli.json("doctor", services.session(record={"directory": "new/folder"}))["findings"]
    levels = {finding["check"]: finding["level"] for finding in findings}
    assert [levels[name] for name in ("session", "liblsl", "ports", "disk", "driver fieldline")] == ["ok"] * 4 + [
        "info"
    ]
    cli.error("doctor", services.session(source={"driver": "fieldline", "addresses": ["127.0.0.1"]}))
    assert "ERROR driver fieldline" in cli.out

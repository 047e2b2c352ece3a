"""Today's code opens what each release stored, and answers as it did. pin.py wrote the files in v1/ and v2/."""

import json
import shutil
import threading
from pathlib import Path
from xml.etree.ElementTree import fromstring

import numpy as np
import pytest
import tomlkit
import zmq
from driver_tools import collect
from live_tools import load_xdf, unique_name
from release import surface
from tools import read_fif, relative, write_session

from opmlive.advisor.plan_file import read_runs
from opmlive.client import connect
from opmlive.driver import Context
from opmlive.files.model import read_model
from opmlive.files.recordings import open_recording
from opmlive.session.schema import Tables, load_session
from opmlive.transport.endpoints import Endpoints, Port

V1, V2 = RELEASES = [Path(__file__).with_name(name) for name in ("v1", "v2")]
SHAPE_ALONE = {
    # The advised moves and the wiring check's R² were wrong and have been corrected; the machine's state is its own.
    V1: {"advise move", "evaluate", "plan", "design", "check", "doctor"},
    # Advice from a run now leaves out the trials that the quality marks, which that release kept.
    V2: {"advise from", "design", "doctor", "doctor device"},
}
WORDS = {"warnings", "notes", "instructions", "message", "events", "findings", "error"}  # for people, not programs


def pinned(release, name):
    return json.loads((release / f"{name}.json").read_text(encoding="utf-8"))


def each(name):
    """Every release with every key of one of its files."""
    pairs = [(release, key) for release in RELEASES for key in pinned(release, name)]
    return pytest.mark.parametrize(("release", "name"), pairs, ids=lambda value: getattr(value, "name", value))


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


def assert_holds(now, then, values=True, where=""):
    """`now` has every key of `then`, with the same type and, if asked, the same value."""
    if not values and (now is None or then is None):
        return  # what is not yet known is null
    if isinstance(then, dict):
        for name, value in then.items():
            assert name in now, f"{where}.{name} has gone"
            if name not in WORDS and (values or name != "sensors"):
                assert_holds(now[name], value, values, f"{where}.{name}")
    elif isinstance(then, list):
        assert isinstance(now, list), where
        assert len(now) == len(then) or not values, where
        for index, pair in enumerate(zip(now, then, strict=False)):
            assert_holds(*pair, values, f"{where}[{index}]")
    elif values:
        assert now == (pytest.approx(then, rel=1e-3, abs=0) if isinstance(then, float) else then), where
    else:
        assert isinstance(now, (int, float) if type(then) in (int, float) else type(then)), where


@pytest.fixture
def visit(release, tmp_path):
    """A copy of the released files, as the working folder of `cli`."""
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    return tmp_path


def test_every_command_and_option_is_still_there(release):
    now = surface.command_line()

    def check(now, then, where):
        for name, inner in then.pop("commands", {}).items():
            check(now["commands"][name], inner, f"{where} {name}")
        for name, option in then.items():
            assert option["choices"].keys() <= now[name]["choices"].keys(), f"{where} {name}"
            assert now[name]["required"] <= option["required"], f"{where} {name}"
        assert not [name for name in now.keys() - then.keys() - {"commands"} if now[name]["required"]], where

    check(now, pinned(release, "command_line"), "opmlive")


def test_every_python_name_takes_its_old_arguments(release):
    now = surface.python_names()
    for name, parameters in pinned(release, "python").items():
        positional = [parameter for parameter in parameters if parameter[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert all(parameter in now[name] for parameter in parameters), name
        assert all(new[2] != "required" for new in now[name] if new not in parameters), name


@each("sessions")
def test_a_released_session_means_the_same(release, name):
    session = load_session(release / name)
    tables = {**session.tables.model_dump(mode="json"), "source": session.source.model_dump(mode="json")}
    text = json.dumps(tables).replace(f"{release.resolve()}/", "")
    then = pinned(release, "sessions")[name]
    if release == V1 and "batch" not in session.text:
        del then["lsl"]["batch"]  # its default trades delay for CPU, and changes no sample
    assert_holds(json.loads(text), then)


@each("commands")
def test_a_command_prints_the_same_json(cli, visit, release, name):
    old_goal = ["--goal", "net"] if release == V1 and name.startswith("advise") else []  # its gains are in that unit
    now = cli.json(*surface.COMMANDS[name], *old_goal)
    assert_holds(now, pinned(release, "commands")[name], values=name not in SHAPE_ALONE[release])


def test_a_released_recording_opens_whole(cli, visit):
    stored = load_xdf(visit / "run.xdf")["pinned-raw"]
    chunks = list(open_recording(visit / "run.xdf").chunks())
    assert (np.concatenate([chunk.data for chunk in chunks]) == stored["time_series"]).all()
    np.testing.assert_allclose(np.concatenate([chunk.times for chunk in chunks]), stored["time_stamps"], atol=1e-6)
    cli("export", "run.xdf", "--out", "run_raw.fif")
    assert relative(read_fif("run_raw.fif").get_data("mag").T, stored["time_series"][:, :-1]) < 1e-6


@pytest.mark.parametrize("release", [V1])
def test_apply_gives_the_released_numbers_without_learning(cli, visit):
    session = visit / surface.SESSION
    session.write_text(session.read_text() + "\n[learn]\nenabled = false\n")
    cli("apply", session, "run.xdf", "--out", "out")
    with np.load(V1 / "applied.npz") as applied:
        for name, then in applied.items():
            # Later on the operator marked a channel, which the release's `apply` wrongly went on using.
            now = read_fif(f"out/{name}_raw.fif").get_data()[:-1, :500:10]
            assert relative(now, then[:-1, :50]) < 1e-5, name


@pytest.mark.parametrize("release", [V2])
def test_apply_gives_the_released_numbers_with_learning_bands_and_the_operators_actions(cli, visit):
    session = visit / surface.SESSION
    if "suppress" in Tables.model_fields:
        session.write_text(session.read_text() + "\n[suppress]\nenabled = false\n")  # the release had none
    cli("apply", session, "run.xdf", "--out", "out")
    with np.load(visit / "applied.npz") as applied:
        for name, then in applied.items():
            raw = read_fif(f"out/{name}_raw.fif")
            for channel, now, released in zip(raw.ch_names, raw.get_data()[:, ::20], then, strict=True):
                assert np.linalg.norm(now - released) <= 1e-3 * np.linalg.norm(released), channel


@pytest.mark.parametrize("release", [V2])
def test_a_released_run_keeps_its_participant_notes_and_markers(cli, visit):
    cli("export", "run.xdf", "--out", "run_raw.fif")
    raw = read_fif("run_raw.fif")
    assert (raw.info["subject_info"]["his_id"], raw.info["bads"]) == ("P07", ["D_bz", "J_bz"])
    assert {"Coughed", "before mark", "BAD_hands"} <= set(raw.annotations.description)


@pytest.mark.parametrize("release", [V2])
def test_a_released_plan_and_first_contact_open_whole(visit):
    runs = [run["sensors"] for run in pinned(visit, "every_key_plan")["runs"]]
    assert read_runs(visit / "every_key_plan.json") == runs
    chunks = open_recording(visit / "contact.xdf").chunks()
    stored = load_xdf(visit / "contact.xdf")["pinned-raw"]["time_series"]
    assert np.array_equal(np.concatenate([chunk.data for chunk in chunks]), stored)


def test_a_released_model_opens_and_serves(cli, visit):
    with np.load(visit / "model.npz") as stored:
        names, covariance = read_model(visit / "model.npz")[:2]
        assert names == stored["channels"].tolist()
        assert (covariance == stored["covariance"]).all()
    tables = tomlkit.parse((visit / surface.SESSION).read_text()).unwrap()
    tables = {name: tables[name] for name in ("helmet", "sensors", "rois")} | {"learn": {"enabled": False}}
    fields = {}
    # The model was stored from a session with this focus, so both must give the same field.
    for name, table in {"model": {"training": ["model.npz"]}, "focus": {"focus": 0.2}, "plain": {}}.items():
        cli("apply", write_session("s.toml", reconstruct=table, **tables), "run.xdf", "--out", name)
        fields[name] = read_fif(f"{name}/field_raw.fif").get_data("mag")
    assert relative(fields["model"], fields["focus"]) < 1e-3 < 0.02 < relative(fields["model"], fields["plain"])


def test_the_client_reads_released_messages(release):
    messages = [[bytes.fromhex(frame) for frame in message] for message in pinned(release, "zeromq")["roi"]]
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        port = socket.bind_to_random_port("tcp://127.0.0.1")

        def serve():
            socket.recv()  # the subscription
            for message in messages:
                socket.send_multipart(message)

        server = threading.Thread(target=serve)
        server.start()
        with connect("pinned", port=port) as client:
            chunks = [client.read(10)]
            while chunks[-1].times[-1:].tobytes() != messages[-1][2][-8:]:
                chunks.append(client.read(10))
            assert (client.regions, client.triggers, client.sfreq) == (["motor", "hand"], ["STI"], 200)
        server.join()
    values = np.concatenate([np.c_[chunk.data, chunk.triggers] for chunk in chunks])
    assert values.astype("<f4").tobytes() == b"".join(message[3] for message in messages)
    assert b"".join(chunk.times.tobytes() for chunk in chunks) == b"".join(message[2] for message in messages)
    assert not any(chunk.lost for chunk in chunks)


def paths(element, prefix=""):
    return {path for child in element for path in {f"{prefix}/{child.tag}", *paths(child, f"{prefix}/{child.tag}")}}


def test_the_service_speaks_as_it_did(services, release, visit):
    document, name = tomlkit.parse((release / surface.SESSION).read_text()), unique_name()
    document["name"] = name
    del document["zeromq"]["port"]
    (visit / f"{name}.toml").write_text(tomlkit.dumps(document))
    services.launch(visit / f"{name}.toml").ready()
    for stream, then in pinned(release, "streams").items():
        info = services.reader(f"{name}-{stream}").info
        now, released = fromstring(info.as_xml()).find("desc"), fromstring(then["desc"])
        assert info.type() == then["type"]
        assert paths(released) <= paths(now)
        for tag in ("label", "type", "unit", "slot"):
            texts = [[node.text for node in desc.findall(f"channels/channel/{tag}")] for desc in (now, released)]
            assert texts[0] == texts[1]

    with zmq.Context() as context, context.socket(zmq.SUB) as listener, context.socket(zmq.REQ) as control:
        listener.subscribe(b"")
        Endpoints.of(name).connect(listener, Port.DATA)
        Endpoints.of(name).connect(control, Port.CONTROL)

        def next_message(topic):
            return next(message for message in iter(listener.recv_multipart, None) if message[0] == topic)

        _, header, times, values = next_message(b"roi")[:4]
        then = json.loads(bytes.fromhex(pinned(release, "zeromq")["roi"][0][1]))
        assert_holds(json.loads(header), then, values=False)
        assert_holds(json.loads(header), {key: then[key] for key in ("version", "channels", "triggers", "sfreq")})
        assert (len(times), len(values)) == (8 * json.loads(header)["samples"], 12 * json.loads(header)["samples"])
        for exchange in pinned(release, "control"):
            control.send_json(exchange["request"])
            reply = control.recv_json()
            assert (reply["ok"], reply["version"]) == (exchange["reply"]["ok"], 1), reply
            if exchange["request"]["command"] == "move":
                assert_holds(reply, exchange["reply"])
            assert_holds(reply, exchange["reply"], values=False, where=exchange["request"]["command"])
        common = {
            key: pinned(release, "zeromq")["event"][key] for key in ("version", "start", "seq", "time", "kind", "level")
        }
        assert_holds(json.loads(next_message(b"event")[1]), common, values=False)


@pytest.mark.parametrize(
    "page", [V1 / "udp_driver.txt", V1.parents[2] / "docs/writing-a-driver.md"], ids=["then", "now"]
)
def test_the_driver_of_the_manual_works(page):
    text = page.read_text(encoding="utf-8")
    exec(text.partition("```python\n")[2].partition("```")[0] or text, space := {})
    driver = space["Udp"](space["Udp"].Settings(port=0, sensors=["L101", "L102"]), Context())
    assert driver.open().names == ["L101", "L102"]
    for count in (7, 9):
        packet = np.array([count], "<u4").tobytes() + np.array([1, 2], "<f4").tobytes()
        driver.socket.sendto(packet, driver.socket.getsockname())
    data, _, lost = collect(driver, 2)
    driver.close()
    assert (data[1].tolist(), lost) == (pytest.approx([1e-12, 2e-12], abs=1e-18), 1)

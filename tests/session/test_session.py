"""Session files: the examples load, mistakes are named, and Notepad changes nothing."""

import subprocess
import sys

import pytest
from tools import ROOT, write_session

from opmlive.session.schema import load_session


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_loads(cli, path):
    cli("init", "s.toml", "--example", path.stem)
    if path.stem == "replay":
        cli("simulate", write_session("sim.toml"), "--seconds", 1, "--out", "recording_raw.fif")
    found = cli.json("inspect", "s.toml")
    assert found["sensors"] >= 3
    assert 0.015 < found["group_delay"]["seconds"] < 0.03


def test_init_never_overwrites(cli):
    cli("init")
    assert "exists" in cli.error("init")
    assert "Group delay" in cli("inspect", "session.toml")


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"sensors": {"slots": ["L1O1"]}}, ["sensors.slots", "L1O1", "Did you mean 'L101'"]),
        ({"sensors": {"slots": ["L101", "l101"]}}, ["sensors.slots", "L101", "twice"]),
        ({"sensors": {"map": {"A": "L101", "B": "L101"}}}, ["sensors.map", "A and B"]),
        ({"sensors": {"slots": ["L101"], "blocked": ["L101"]}}, ["sensors.blocked", "L101"]),
        ({"sensors": {"slots": ["L101", "L102", "L103"]}}, ["clean.hfc_order", "hfc_order = 0"]),
        ({"sensors": {"slots": ["L101"], "pinned": ["L110"]}}, ["sensors.pinned", "'L101'"]),
        ({"sensors": {"map": "none.tsv"}}, ["none.tsv", "no such file"]),
        ({"rois": {"m": ["precentrl-lh"]}}, ["rois.m", "'precentral-lh'"]),
        ({"rois": {"m": {"center": [0, 0, 0.1], "radius": 0.01}}}, ["rois.m.center", "'centre'"]),
        ({"rois": {"m": {"centre": [-37, 14, 96], "radius": 15}}}, ["rois.m", "metres"]),
        ({"rois": {"m": {"centre": [0.2, 0.2, 0.2], "radius": 0.01}}}, ["rois.m", "nearest source"]),
        ({"clean": {"hfc_oder": 1}}, ["clean.hfc_oder", "'hfc_order'"]),
        ({"clean": {"hfc_order": 4}}, ["clean.hfc_order", "3"]),
        ({"clean": {"band": [1, 5, 40]}}, ["clean.band", "decimal points"]),
        ({"claen": {}}, ["claen", "'clean'"]),
        ({"reconstruct": {"method": "sas"}}, ["reconstruct.method", "'ssa'"]),
        ({"source": {"driver": "fieldlin"}}, ["source.driver", "'fieldline'"]),
        ({"source": {"driver": "replay"}}, ["source.file", "required"]),
        ({"source": {"driver": "simulator", "sfrq": 1}}, ["source.sfrq", "'sfreq'"]),
        ({"source": {"driver": "simulator", "sfreq": 1e9}}, ["source.sfreq", "100000"]),
        ({"helmet": {"file": "data\new.tsv"}}, ["helmet.file", "backslash"]),
        ({"head": {"bem": "x.fif"}}, ["head", "source_space"]),
        ({"name": "../up"}, ["name", "letters"]),
        ({"version": 2}, ["version", "Upgrade"]),
    ],
)
def test_mistakes_name_the_key_and_the_remedy(cli, tables, words):
    message = cli.error("inspect", write_session("s.toml", **tables))
    assert [word for word in words if word not in message] == []


CLEAN = 'name = "µ"\n[source]\ndriver = "simulator"\n[sensors]\nslots = ["L101"]\n[reconstruct]\nmethod = "qr"\n'


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("cp1252"),
        f"My motor study\n\n{CLEAN}\n\n".encode(),
        CLEAN.replace("[source]", " [Source] ").replace('"qr"', '" QR "').replace("method", "Method").encode(),
    ],
)
def test_notepad_changes_nothing(tmp_path, saved):
    (tmp_path / "a.toml").write_text(CLEAN, encoding="utf-8")
    (tmp_path / "b.toml").write_bytes(saved)
    assert load_session(tmp_path / "b.toml").tables == load_session(tmp_path / "a.toml").tables


@pytest.mark.parametrize(
    ("content", "word"),
    [(b"[source\n", "line 1"), (b"\0\1\2\3\4abcdefgh", "not text"), (b"#" * 10**7, "limit")],
    ids=range(3),
)
def test_what_is_no_session_is_refused(cli, tmp_path, content, word):
    (tmp_path / "s.toml").write_bytes(content)
    assert word in cli.error("run", "s.toml")


@pytest.mark.parametrize(
    ("statement", "absent"),
    [
        ("import opmlive.cli", ["numpy", "pydantic", "rich"]),
        ("import opmlive.client, opmlive.transport.lsl", ["mne", "scipy"]),
        ("import opmlive.advisor.advice", ["mne", "scipy", "pylsl"]),
        ("import opmlive.placement, opmlive.operators.field", ["zmq", "pydantic", "opmlive.files", "opmlive.geometry"]),
    ],
)
def test_light_things_import_nothing_heavy(statement, absent):
    code = f"{statement}; import sys; print([name for name in {absent} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.skipif(sys.platform == "win32", reason="imitates Windows")
def test_every_module_imports_without_posix():
    code = """
import importlib, os, pkgutil, signal, socket, sys
import filelock, mne, psutil, pylsl, rich.live, threadpoolctl, zmq.auth.thread  # they have their own ways on Windows
sys.modules.update(dict.fromkeys(["fcntl", "grp", "pty", "pwd", "resource", "termios", "tty"]))
del os.fork, os.nice, os.setsid, os.statvfs, signal.SIGHUP, signal.SIGKILL, socket.AF_UNIX
for package in map(importlib.import_module, ["opmlive", "opmlive_drivers"]):
    for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        if module.name != "opmlive.core.windows":
            print(importlib.import_module(module.name).__name__)
"""
    assert "opmlive.service.service" in subprocess.check_output([sys.executable, "-c", code], text=True)

"""Which lsl_api.cfg applies. No stream is opened."""

import subprocess
import sys

import pytest

from opmlive.core.errors import OpmliveError
from opmlive.transport.lsl_config import config_text, own_file, settings_in_force


@pytest.fixture(autouse=True)
def bare_home(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("LSLAPICFG")
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "lsl_api").mkdir()


def test_files_are_found_in_liblsls_order(monkeypatch, tmp_path):
    assert "on this machine only" in settings_in_force("machine")
    assert "whole network" in settings_in_force("lab")
    for place in ("lsl_api/lsl_api.cfg", "lsl_api.cfg", "named.cfg"):
        (tmp_path / place).write_text("; ours\r\n[lab]\r\nSessionID = a\r\n\r\n")
        if place == "named.cfg":
            monkeypatch.setenv("LSLAPICFG", place)
        assert str(tmp_path / place) in settings_in_force("lab")


def test_liblsl_runs_with_the_file_in_the_home_folder(tmp_path):
    text = config_text("machine").replace("[lab]\n", "[lab]\nSessionID = room-two\n")
    (tmp_path / "lsl_api" / "lsl_api.cfg").write_text(text)
    code = """
from opmlive.transport import lsl
lsl.configure("machine")
outlet = lsl.MarkerOutlet("own-file")
print(lsl.resolve("own-file", 30).session_id())"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "room-two"


@pytest.mark.parametrize(
    ("text", "line"),
    [("[lab]\n# a comment", 2), ("\ufeff[lab]", 1), ("[lab\n", 1), ("[a]\nb=1\nb = 2", 3), ("b =", 1), ("[a]\rb=1", 1)],
)
def test_a_file_that_liblsl_would_drop_is_refused(tmp_path, text, line):
    (tmp_path / "lsl_api.cfg").write_text(text, encoding="utf-8")
    with pytest.raises(OpmliveError, match=f"lsl_api.cfg, line {line}: "):
        own_file()


def test_a_missing_file_is_refused(monkeypatch):
    monkeypatch.setenv("LSLAPICFG", "absent.cfg")
    with pytest.raises(OpmliveError, match=r"absent\.cfg, which does not exist"):
        own_file()

"""A library's failure is our message, and leaves nothing half written."""

import gzip
import sys
from pathlib import Path

import mne
import numpy as np
import pytest
from tools import write_session

from opmlive.cli import main
from opmlive.core.errors import OpmliveError
from opmlive.files.output import replacing
from opmlive.geometry.info import info_from_helmet
from opmlive.geometry.template import builtin_helmet


@pytest.fixture(scope="module")
def wrong(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wrong")
    raw = mne.io.RawArray(np.zeros((12, 400)), info_from_helmet(builtin_helmet().take(range(12)), np.eye(4)))
    with mne.use_log_level("error"):
        raw.save(folder / "good_raw.fif")
        mne.make_fixed_length_epochs(raw, 0.1, preload=True).save(folder / "epochs_raw.fif")
        mne.make_ad_hoc_cov(raw.info).save(folder / "cov_raw.fif")
        mne.io.write_info(folder / "info_raw.fif", raw.info)
    good = (folder / "good_raw.fif").read_bytes()
    contents = {
        "cut_raw.fif": good[:900],
        "cut.fif.gz": gzip.compress(good)[:-300],
        "packed_raw.fif": gzip.compress(good),
        "plain.fif.gz": good,
        "text_raw.fif": b"hello",
        "pointer_raw.fif": b"version https://git-lfs.github.com/spec/v1\n",
        "page_raw.fif": b"\n<!DOCTYPE html>",
    }
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    (folder / "folder_raw.fif").mkdir()
    return folder


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("epochs_raw.fif", "it holds epochs. Give the recording that they were cut from"),
        ("cov_raw.fif", "it holds a covariance"),
        ("info_raw.fif", "it holds no samples"),
        ("cut_raw.fif", "cut short"),
        ("cut.fif.gz", "cut short"),
        ("packed_raw.fif", "compressed by gzip, whatever its name says. Unpack it"),
        ("plain.fif.gz", "a FIF file, whatever its name says. Name it .fif"),
        ("text_raw.fif", "not that of a .fif file"),
        ("pointer_raw.fif", "git lfs pull"),
        ("page_raw.fif", "a web page"),
        ("folder_raw.fif", "is a folder"),
    ],
)
def test_a_wrong_file_is_named_for_what_it_is(cli, wrong, name, words):
    assert words in cli.error("apply", write_session("s.toml"), wrong / name, "--out", "out")
    assert not Path("out").exists()


def test_other_uses_of_a_fif_name_its_content_too(cli, wrong):
    assert "it holds epochs" in cli.json("inspect", wrong / "epochs_raw.fif")["warnings"][-1]
    session = write_session("s.toml", head={"forward": wrong / "good_raw.fif"})
    assert "it holds a continuous recording" in cli.error("inspect", session)


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), ValueError("It refuses")])
def test_a_failed_write_leaves_the_old_file(tmp_path, error):
    (path := tmp_path / "a.tsv").write_text("old")
    with (
        pytest.raises(OpmliveError, match=r"a\.tsv cannot be written.*(No space|It refuses)"),
        replacing(path) as partial,
    ):
        partial.write_text("ne")
        raise error
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.tsv", "old")]


def test_an_unforeseen_failure_has_no_traceback(monkeypatch, tmp_path):
    monkeypatch.setenv("OPMLIVE_CACHE", str(tmp_path))
    monkeypatch.setattr("opmlive.offline.inspect.inspect", lambda *arguments: [][0])
    monkeypatch.setattr(sys, "argv", ["opmlive", "inspect", "x"])
    with pytest.raises(SystemExit, match=r"IndexError.*last-error"):
        main()
    assert "in inspect" in (tmp_path / "last-error.txt").read_text()

"""A run that the disk breaks up: its parts' names, what is said of them, and joining them."""

import errno
import json
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from fault_tools import Faulty, os_error, raising
from live_tools import load_xdf, until

from opmlive.core.errors import OpmliveError
from opmlive.files.recordings import open_recording


@pytest.fixture(scope="module")
def broken_run(tmp_path_factory):
    """Run 2's first file breaks, its second fills the disk, and its end is rescued."""
    folder, full = tmp_path_factory.mktemp("parts"), raising(os_error(errno.ENOSPC))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("opmlive.service.recording.writer.cache_directory", lambda: folder)
        with Faulty(folder) as rig:
            rig.runs_on(part="recording")
            rig.ask("stop")
            rig.ask("start", label="left hand")
            rig.runs_on(part="recording")
            tries = []
            rig.on_disk = lambda *_: tries.append(1) or raising(os_error(errno.EIO))()
            until(lambda: len(tries) > 3)
            rig.on_disk = lambda *_: None
            rig.runs_on(part="recording")
            rig.on_disk = lambda *_: None if (folder / "rescued").exists() else full()
            until(lambda: rig.status("recording")["state"] == "failed")
            rig.ask("note", text="in the last part")
            rig.runs_on()
    with pytest.raises(OpmliveError) as ending:
        rig.service.check_recordings()
    return rig, sorted(folder.glob("runs/*")), next(folder.glob("rescued/*")), str(ending.value)


def counts(path, rig):
    return load_xdf(path)[f"{rig.name}-raw"]["time_series"][:, -1]


def test_each_part_is_named_after_its_run_and_said_to_hold_what_it_does(broken_run):
    rig, (other, *parts), rescued, message = broken_run
    assert [path.name.removeprefix(rig.name) for path in (other, *parts)] == [
        "_run-001.xdf",
        "_run-002_left-hand.xdf",
        "_run-002_left-hand_part-2.xdf",
    ]
    assert re.fullmatch(rig.name + r"_run-002_left-hand_rescued_\d{8}-\d{6}\.xdf", rescued.name)
    before = 0
    for path in (*parts, rescued):
        after = before + len(counts(path, rig))
        assert f"{path} has samples {before + 1} to {after}" in message
        before = after
    assert "part 3 of a run" in " ".join(open_recording(rescued).notes)


def test_the_command_in_the_message_gives_the_whole_run(broken_run, cli):
    rig, (_, first, *_), _, message = broken_run
    cli(*shlex.split(message.partition("with: opmlive ")[2], posix=sys.platform != "win32"))
    whole = f"{first.stem}_whole.xdf"
    np.testing.assert_array_equal(counts(whole, rig), np.arange(counts(first, rig)[0], rig.device.count))
    events = [json.loads(text) for (text,) in load_xdf(whole)[f"{rig.name}-events"]["time_series"]]
    assert [event["kind"] for event in events].count("run_started") == 1
    cli("export", whole, "--out", "whole_raw.fif")
    assert "in the last part" in open_recording(Path("whole_raw.fif")).annotations[-1].text


def test_join_takes_any_order_and_refuses_what_is_not_one_run(broken_run, cli):
    rig, (other, first, second), rescued, _ = broken_run
    cli("join", rescued, first, "--out", "x.xdf")
    missing = len(counts(first, rig)) + np.array([1, len(counts(second, rig))])
    assert f"Samples {missing[0]} to {missing[1]} are in none" in cli.err
    assert (np.diff(counts("x.xdf", rig)) > 0).all()
    assert "not parts of one run" in cli.error("join", other, rescued, "--out", "y.xdf")
    assert "the same samples" in cli.error("join", first, first, "--out", "y.xdf")
    assert "is an input" in cli.error("join", first, second, "--out", first, "--overwrite")
    assert "not an XDF file" in cli.error("join", first, rig.path, "--out", "y.xdf")


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process's files")
def test_a_service_whose_run_is_not_whole_exits_with_an_error(services):
    import resource

    running = services.start(source={"driver": "simulator"}, record={"directory": "."})
    running.advances(part="recording")
    (path,) = services.folder.glob("*.xdf")
    resource.prlimit(running.process.pid, resource.RLIMIT_FSIZE, (3000, -1))  # too little for a header, anywhere
    running.event("recording_failed")
    running.process.terminate()
    assert running.process.wait(30) == 1
    assert re.search(rf"Error: \d+ samples of {path.stem} could not be written anywhere", running.log)

"""Changing the array, and looking after it, while the session runs."""

import json
import threading
import tomllib

import mne
import numpy as np
import pylsl
import pytest
from fault_tools import MAP, SLOTS, Device, Faulty
from live_tools import load_xdf, until
from tools import even_slots, simulated

from opmlive.core.errors import OpmliveError
from opmlive.files.recordings import open_recording
from opmlive.geometry.template import builtin_helmet


def sensors_table(path):
    return tomllib.loads(path.read_text())["sensors"]


def events_in(path, name):
    return [json.loads(text) for (text,) in load_xdf(path)[f"{name}-events"]["time_series"]]


def test_each_kind_of_change_reaches_the_chain_the_files_and_the_session(cli, tmp_path):
    with Faulty(tmp_path) as rig:
        rig.ask("mark", channel="S9")
        rig.path.write_text(rig.path.read_text().replace("[sensors.map]", '[sensors.map]\nS99 = "L305" # by hand'))
        arrays = [MAP]

        def change(*arguments, **expected):
            rig.runs_on(20)
            reply = cli.json("ctl", rig.name, *arguments)
            arrays.append({sensor: slot for sensor, slot in (arrays[-1] | expected).items() if slot})
            assert {change["sensor"]: change["to"] for change in reply["changes"]} == expected
            assert reply["sensors"] == rig.status("processing")["sensors"] == arrays[-1]
            assert sensors_table(rig.path)["map"] == arrays[-1] | {"S99": "L305"}

        change("swap", "s1", SLOTS[2], S1=SLOTS[2], S2=SLOTS[1])
        change("add", "S10", SLOTS[10], S10=SLOTS[10])
        change("remove", "S3", S3=None)
        change("replace", "S0", "S3", S0=None, S3=SLOTS[0])
        ring = {"S4": SLOTS[5], "S5": SLOTS[6], "S6": SLOTS[4]}
        (tmp_path / "advice.json").write_text(json.dumps({"array": arrays[-1] | ring}), encoding="utf-16")
        assert len(cli("ctl", rig.name, "arrange", "advice.json", "--dry-run").splitlines()) == 4
        change("arrange", "advice.json", **ring)
        assert rig.status("spare") == ["S0", "S11"]
        assert rig.status("processing")["marked"] == ["S9"]
        rig.runs_on(part="processing")
    assert "# by hand" in rig.path.read_text()
    assert rig.missing() == []
    files = sorted(tmp_path.glob("runs/*.xdf"))
    assert [{c.sensor: c.slot for c in open_recording(file).info.channels if c.slot} for file in files] == arrays
    assert events_in(files[-1], rig.name)[0]["marked"] == ["S9"]


def test_a_change_that_cannot_be_is_refused_whole(tmp_path):
    with Faulty(tmp_path, sensors={"map": MAP, "blocked": [SLOTS[15]]}) as rig:
        before = rig.path.read_text()
        for command, arguments, words in [
            ("swap", {"sensor": "S1", "other": SLOTS[1]}, "same sensor"),
            ("add", {"sensor": "S1", "slot": SLOTS[12]}, "already"),
            ("add", {"sensor": "S100", "slot": SLOTS[12]}, "Did you mean 'S10'"),
            ("add", {"sensor": "S10", "slot": SLOTS[15]}, "blocked"),
            ("replace", {"sensor": "S10", "spare": "S11"}, "no sensor 'S10'"),
            ("arrange", {"slots": MAP | {"S1": SLOTS[2]}}, "both S1 and S2"),
            ("arrange", {"slots": MAP | {"s1": SLOTS[12]}}, "twice"),
            ("arrange", {"slots": {"S1": SLOTS[1]}}, "hfc_order"),
            ("correct", {"gains": {"S1": 0.0}}, "silence"),
            ("correct", {}, "Run `check`"),
            ("hands", {"inside": False}, "No hands"),
            ("baseline", {}, r"\[bands\]"),
            ("advise", {"runs": 1}, "No run has ended"),
        ]:
            with pytest.raises(OpmliveError, match=words):
                rig.ask(command, **arguments)
        assert rig.status("sensors") == MAP
    assert rig.path.read_text() == before
    assert len(list(tmp_path.glob("runs/*.xdf"))) == 1


@pytest.mark.parametrize("delivered", [10, 16], ids=["only the filled slots", "a channel for every slot"])
def test_sensors_named_after_slots_keep_their_channels_unless_the_source_renames_them(tmp_path, delivered):
    device = Device()
    device.sensors = SLOTS[:delivered]
    with Faulty(tmp_path, device, sensors={"slots": SLOTS[:10]}) as rig:
        rig.ask("remove", sensor=SLOTS[0])
        name = SLOTS[1] if delivered == 10 else SLOTS[0]
        assert rig.ask("move", sensor=SLOTS[1], slot=SLOTS[0])["sensors"][name] == SLOTS[0]
        assert rig.ask("swap", sensor=SLOTS[2], other=SLOTS[3])["sensors"][SLOTS[2]] == SLOTS[3]


def test_a_consumer_of_raw_or_clean_does_not_carry_on_with_the_old_geometry(tmp_path, services):
    with Faulty(tmp_path) as rig:
        found = [pylsl.resolve_byprop("name", f"{rig.name}-{part}", timeout=30)[0] for part in ("raw", "clean")]
        connected = pylsl.local_clock()
        recovering = [pylsl.StreamInlet(info, recover=True) for info in found]
        for inlet in recovering:
            assert inlet.pull_sample(30)[0]
        rig.ask("swap", sensor="S1", other="S2")
        swapped = pylsl.local_clock()
        assert services.reader(f"{rig.name}-raw").wait(1500 + 1000 * (swapped - connected))
        for inlet in recovering:
            assert inlet.samples_available() < 1000 * (swapped - connected) + 100


def test_a_recording_holds_what_the_operator_did_and_when(cli, tmp_path):
    device, may_end = Device(), threading.Event()

    def zero(driver):
        driver.context.report("device", "Coarse zeroing.", progress=0.5)
        may_end.wait(60)

    device.zero = zero
    with Faulty(tmp_path, device, bands={"mu": {"edges": [8, 13], "relative": True}}) as rig:
        rig.callback(may_end.set)
        rig.ask("stop")
        assert "none is being recorded" in cli.error("ctl", rig.name, "note", "too early")
        cli("ctl", rig.name, "freeze")
        file = cli.json("ctl", rig.name, "start", "--label", "rest", "--participant", "<P07>")["file"]
        rig.runs_on(20)
        cli("ctl", rig.name, "note", "100% sneezed")
        cli("ctl", rig.name, "mark", "S1")
        assert "Learning: frozen" in cli("ctl", rig.name, "status")
        cli("ctl", rig.name, "freeze", "--off")
        cli("ctl", rig.name, "baseline", 2)
        cli("ctl", rig.name, "hands", "in")
        assert rig.status("processing")["held"]
        out = threading.Thread(target=rig.ask, args=["hands"], kwargs={"inside": False, "check": False})
        out.start()
        until(lambda: (rig.status("zeroing") or {}).get("progress") == 0.5)
        assert "Coarse zeroing." in cli("ctl", rig.name, "status")
        rig.runs_on(20)
        may_end.set()
        out.join()
        assert (rig.status("hands"), rig.status("processing")["held"]) == (None, False)
        assert f"{rig.name}-bands" in rig.status("streams")
        rig.ask("stop")
        assert rig.status("recording")["last"]["file"] == file

    raw = load_xdf(file)[f"{rig.name}-raw"]
    facts = raw["info"]["desc"][0]["opmlive"][0]
    assert (facts["label"], facts["participant"]) == (["rest"], ["<P07>"])
    events = events_in(file, rig.name)
    assert (events[0]["kind"], events[0]["frozen"], events[0]["hands"]) == ("run_started", True, False)
    assert [event["text"] for event in events if event["kind"] == "annotation"] == ["100% sneezed"]
    orders = [event for event in events if event["kind"] in ("marked", "frozen", "baseline", "hands", "zeroed")]
    assert [event["kind"] for event in orders] == ["marked", "frozen", "baseline", "hands", "zeroed", "hands"]
    assert all(event["sample_time"] in raw["time_stamps"] for event in orders if event["kind"] != "zeroed")


def test_the_check_after_hands_finds_a_reversed_sensor_and_one_command_mends_both_halves(cli, services):
    slots = even_slots(24)
    samples = simulated(4, sensors={"slots": slots})[2]
    samples[:, [3, 4]] *= -1
    sender = services.sender([*slots, "STI"], np.concatenate([samples, samples[::-1]]))
    path = services.session(source=sender.source, sensors={"gain": {slots[5]: -1}})
    processor, acquirer = services.launch(path, "process"), services.launch(path, "acquire").ready()
    processor.ready().ask("hands", inside=True)
    assert processor.status()["processing"]["held"]
    for _ in range(2):  # there and back
        acquirer.ask("swap", sensor=slots[3], other=slots[9])
    reply = acquirer.ask("hands", inside=False)
    assert (reply["zeroed"], set(reply["moved"])) == (False, {slots[3], slots[9]})
    assert "cannot zero" in reply["notes"][0]
    assert f"Look at {slots[3]} again" in reply["notes"][1]
    assert reply["check"]["corrections"] == {"gains": {slots[3]: -1, slots[4]: -1, slots[5]: 1}, "slots": {}}

    assert f"{slots[4]} has a gain of -1" in cli("ctl", path, "correct")
    assert sensors_table(path)["gain"] == {slots[3]: -1, slots[4]: -1}
    assert [entry["name"] for entry in processor.ask("layout")["array"] if entry["gain"] < 0] == slots[3:5]
    assert not processor.status()["processing"]["held"]
    assert "No wiring fault" in cli("ctl", path, "check", "--seconds", 2)


def test_one_service_records_a_plan_of_six_runs_that_merge(cli, services):
    source = {"driver": "simulator", "sfreq": 250}
    path = services.session(source=source, sensors={"slots": even_slots(32)}, record={"directory": "runs"})
    plan = cli.json("plan", path, "--anchors", 9, "--write")
    running = services.launch(path).ready()
    roi = services.reader(f"{running.name}-roi")
    running.ask("stop")
    files = []
    for number, run in enumerate(plan["runs"], 1):
        cli("ctl", running.name, "hands", "in")
        reply = cli.json("ctl", running.name, "arrange", "--run", number)
        assert reply["sensors"] == run["sensors"]
        assert len(reply["instructions"]) == len(run["instructions"])
        cli("ctl", running.name, "hands", "out", "--no-check")
        files.append(running.ask("start", label=f"plan {number}")["file"])
        roi.wait(roi.count + 500)
        running.ask("stop")
    assert len(files) == 6
    assert not roi.broken
    running.stop()
    cli("merge", path, *files, "--out", "merged-ave.fif")
    merged = mne.read_evokeds("merged-ave.fif", verbose="error")[0]
    assert set(merged.ch_names) == set(builtin_helmet().names)
    assert (merged.data.std(axis=1) > 0).all()

"""What the service keeps of a visit: through time, restarts and a session file that cannot be written."""

import dataclasses
import os
import random
import time
import tomllib
from pathlib import Path

import pytest
import pyxdf
from fault_tools import MAP, SLOTS, Faulty
from live_tools import until
from tools import Log, even_slots, setup_of
from visit_tools import contents

from opmlive.core.errors import OpmliveError
from opmlive.service.service import Service
from opmlive.service.visit.advice import AdviceKeeper
from opmlive.service.visit.checklist import Checklist
from opmlive.service.visit.journal import Journal, JournalEntry, PendingMoves
from opmlive.service.visit.visit import Visit
from opmlive.session.edit import Rearrangement
from opmlive.session.schema import load_session

HOUR = 3600


def started_again(rig):
    rig.service = Service(dataclasses.replace(load_session(rig.path), driver=rig.device.driver()))
    return rig


@pytest.mark.parametrize(
    ("ended", "away", "code", "marks"),
    [
        (False, 60, "P08", True),
        (False, 900, "", True),
        (False, 20 * HOUR, "", False),
        (False, -HOUR, "", False),
        (True, 5, "", True),
    ],
)
def test_only_a_crash_minutes_ago_passes_the_code_on(tmp_path, monkeypatch, ended, away, code, marks):
    session, before, target = setup_of().session, {"A": "L101"}, {"A": "L102"}
    monkeypatch.setenv("OPMLIVE_CACHE", str(tmp_path))
    moves = PendingMoves(before=before, target=target, made=[1])
    entry = JournalEntry(ended=ended, participant="P08", given=time.time() - away, marks={"A": True}, moves=moves)
    Journal(session, "run").write(entry)
    os.utime(file := next(tmp_path.glob("visits/*")), (time.time() - away,) * 2)
    journal, visit = Journal(session, "run"), Visit(Log())
    visit.resume(journal.earlier, journal.age)
    assert visit.participant == code
    assert visit.resume_marks(journal.earlier, journal.age, {"A"}) == ({"A": True} if marks else {})
    assert bool(visit.resume_moves(journal.earlier, journal.age, before)) == marks
    assert set(visit.notices) == {"marks", "moves"} | (set() if ended else {"code"})
    file.write_text('{"participant": ')
    assert Journal(session, "run").earlier.ended


def test_a_service_that_runs_overnight_drops_the_code():
    visit = Visit(Log())
    visit.change("P07", "tones")
    for hours, code in ((7, "P07"), (2, "")):
        visit.given -= hours * HOUR
        visit.expire()
        assert visit.participant == code
    assert "P07 was dropped" in visit.notices["code"]


@pytest.mark.parametrize("seed", range(40))
def test_any_ticks_that_a_checklist_takes_give_an_array_that_hands_could_have_made(seed):
    rng = random.Random(seed)
    before, target = (dict(zip(rng.sample("ABCDEF", 5), rng.sample("uvwxyz", 5), strict=True)) for _ in range(2))
    checklist = Checklist(before, target)
    steps = range(1, len(checklist.status()["steps"]) + 1)
    for count in range(len(steps) + 1):
        checklist.array_after(steps[:count])
    assert checklist.array_after(steps) == target
    for _ in range(20):
        ticks = checklist.made
        try:
            checklist.tick(rng.choice(steps), rng.random() < 0.7)
        except OpmliveError:
            assert checklist.made == ticks
        reached = checklist.array_after(checklist.made)
        assert len(set(reached.values())) == len(reached)
        assert all(slot in (before.get(sensor), target.get(sensor)) for sensor, slot in reached.items())


@pytest.mark.parametrize(
    ("reliable_before", "trials", "participant", "move", "stands"),
    [
        (True, 0, "A", 3, True),
        (True, 40, "A", 3, True),
        (False, 0, "A", 3, True),
        (False, 40, "A", 3, False),
        (True, 0, "B", 3, False),
        (True, 0, "A", 1, False),
    ],
)
def test_which_advice_stands(reliable_before, trials, participant, move, stands):
    def reply(slots, reliable, trials):
        return {"slots": slots, "runs": ["r.xdf"], "advice": {"activity": {"reliable": reliable, "trials": trials}}}

    keeper, question = AdviceKeeper(), {"add": 0, "move": 3, "remove": 0}
    keeper.keep(question, "A", {"L1": "L1"}, reply({"L1": "L2"}, reliable_before, 60))
    now = {"L2": "L2"}  # this source names a sensor after its slot
    assert (
        bool(keeper.keep(question | {"move": move}, participant, now, reply({"L2": "L1"}, False, trials))["stands"])
        == stands
    )
    assert keeper.status(now)["advice"]["slots"] == (now if stands else {"L2": "L1"})


def test_moves_that_the_file_lacks_are_saved_in_order_or_come_back_after_a_restart(cli, tmp_path):
    def saved():
        return tomllib.loads(rig.path.read_text())["sensors"]["map"]

    with Faulty(tmp_path) as rig:
        sound = rig.path.read_text()
        rig.path.write_text(sound + "= oops")
        stale = rig.status("array")
        assert not rig.ask("move", sensor="S1", slot=SLOTS[10], array=stale)["saved"]
        with pytest.raises(OpmliveError, match="has changed since you looked"):
            rig.ask("correct", gains={"S2": -1.0}, array=stale)
        assert f"Not yet in the session file: S1 is in {SLOTS[10]}" in cli("ctl", rig.name, "status")
        rig.path.write_text(sound)
        assert rig.ask("move", sensor="S2", slot=SLOTS[1])["saved"]
        assert saved() == (first := MAP | {"S1": SLOTS[10], "S2": SLOTS[1]})

        sound = rig.path.read_text()
        rig.path.write_text(sound + "= oops")
        rig.ask("move", sensor="S3", slot=SLOTS[11])
        rig.ask("mark", channel="S4")
        rig.ask("visit", participant="P07")
    rig.path.write_text(sound)
    with started_again(rig):
        assert rig.status("visit")["participant"] == ""
        assert f"[x] 1. Move sensor S3 from {SLOTS[3]} to {SLOTS[11]}." in cli("ctl", rig.name, "status")
        with pytest.raises(OpmliveError, match="ticked"):
            rig.ask("swap", sensor="S5", other="S6")
        assert "[ ] 1." in cli("ctl", rig.name, "tick", 1, "--not-made")
        assert "no move 2" in cli.error("ctl", rig.name, "hands", "out", "--made", "1,2")
        assert "Sensor S3 is now in" in cli("ctl", rig.name, "hands", "out", "--made", 1, "--no-check")
        assert saved() == rig.status("sensors") == first | {"S3": SLOTS[11]}
        until(lambda: rig.status("processing")["bad"] == {"S4": "marked"})


def test_a_run_is_amended_by_its_number_or_from_outside_and_other_readers_still_open_it(cli, tmp_path):
    with Faulty(tmp_path) as rig:
        rig.runs_on()
        first = Path(rig.status("recording")["file"])
        assert "being recorded" in cli.error("amend", first, "--participant", "P01")
        assert "No run was stopped" in cli.error("ctl", rig.name, "stop", "--run", 2)
        cli("ctl", rig.name, "stop", "--run", 1)
        cli("ctl", rig.name, "visit", "--participant", "P02", "--label", "tones")
        second = Path(cli.json("ctl", rig.name, "start")["file"])
        cli("ctl", rig.name, "amend", 1, "--participant", "<P01>", "--note", "Late")
        cli("ctl", rig.name, "visit", "--participant", "P03")
        assert [run["participant"] for run in rig.status("recording")["runs"]] == ["<P01>"]
        assert "no run '7'" in cli.error("ctl", rig.name, "amend", 7, "--participant", "P07")
        rig.runs_on()
    assert (contents(first).participant, contents(first).notes) == ("<P01>", ["Late"])
    assert (contents(second).participant, contents(second).label) == ("P02", "tones")
    assert b"P03" not in second.read_bytes()
    assert b"P01>" not in second.read_bytes()

    def samples():
        return next(s for s in pyxdf.load_xdf(first)[0] if s["info"]["name"][0].endswith("-raw"))["time_series"]

    before = samples()
    cli("amend", first, "--participant", "Zoë")
    assert contents(first).participant == "Zoë"
    assert (samples() == before).all()
    second.write_bytes(cut := second.read_bytes()[:-5])
    assert "ends within a chunk" in cli.error("amend", second, "--participant", "P09")
    assert "not an XDF" in cli.error("amend", rig.path, "--participant", "P09")
    assert second.read_bytes() == cut


def test_the_fault_of_a_sensor_that_is_named_after_its_slot_follows_it_out_of_the_helmet_and_back():
    slots = even_slots(10)
    faulty, source = slots[0], {"driver": "simulator", "faults": [{"channel": slots[0], "kind": "flat"}]}
    setup = setup_of(source=source, sensors={"slots": slots[:8]})
    others = {slot: slot for slot in slots[1:8]}
    for array in (others | {faulty: slots[8]}, others, others | {slots[1]: slots[0]}, others | {faulty: slots[9]}):
        setup = setup.rearranged(Rearrangement(setup, array).session(), None)
        driver = setup.make_driver()
        channels = driver.open().channels[:-1]
        data = next(driver.blocks(0.05)).data
        flat = [channel.sensor for column, channel in enumerate(channels) if not data[:, column].any()]
        assert flat == ([faulty] if faulty in array else [])


def test_both_halves_follow_a_checklist_and_the_visit(cli, services):
    path = services.session(source={"driver": "simulator", "sfreq": 200}, sensors={"map": MAP})
    processor, acquirer = services.launch(path, "process"), services.launch(path, "acquire").ready()
    processor.ready()
    cli("ctl", path, "visit", "--participant", "P07")
    cli("ctl", path, "hands", "in")
    acquirer.ask("arrange", slots=MAP | {"S1": SLOTS[10], "S2": SLOTS[11]}, as_checklist=True)
    cli("ctl", path, "tick", 2)
    assert "--made 2" in cli.error("ctl", path, "hands", "out")
    assert "Participant: P07" in cli("ctl", path, "status")
    assert processor.status()["processing"]["held"]
    cli("ctl", path, "hands", "out", "--made", 2, "--no-check")
    until(lambda: processor.status()["processing"]["sensors"] == MAP | {"S2": SLOTS[11]})
    assert not processor.status()["processing"]["held"]

"""A day with reloads, a second page and crashes, in real Chromium. The tests share one service."""

import contextlib
import re
import tomllib
from pathlib import Path

import mne
import pytest
from live_tools import Services, load_xdf, until
from playwright.sync_api import expect
from tools import read_fif
from visit_tools import MAP, SLOTS, SLOW_NETWORK, Lab, PageInBrowser, PageWithoutBrowser, Terminal, VisitModel, contents

from opmlive.core.errors import OpmliveError

SOURCE = {"driver": "simulator", "world": "lab", "sfreq": 200, "evoked": 300e-9, "evoked_regions": ["left_motor"]}
FLAT = [{"channel": f"S{number}_bz", "kind": "flat"} for number in (12, 13)]


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    with Services(tmp_path_factory.mktemp("visit")) as services:
        yield Lab(services, source=SOURCE | {"faults": FLAT, "spares": ["S12", "S13", "fresh"]})


@pytest.fixture
def lab(shared_lab):
    """Between runs, with hands out."""
    for command, arguments in [("stop", {}), ("hands", {"inside": False, "made": [], "zero": False, "check": False})]:
        with contextlib.suppress(OpmliveError):
            shared_lab.ask(command, **arguments)
    shared_lab.ask("visit", participant="", label="")
    return shared_lab


class Page:
    def __init__(self, page, lab, view, advises):
        self.page, self.lab = page, lab
        page.add_init_script(SLOW_NETWORK + ("window.advises = true;" if advises else ""))
        page.goto(f"{lab.address}#{view}")
        self.reads("run", "ecording")

    def __getitem__(self, element):
        return expect(self.page.locator(f"#{element}"))

    def reads(self, element, text):
        self[element].to_contain_text(text)

    def press(self, *buttons):
        for button in buttons:
            self.page.get_by_role("button", name=button, exact=isinstance(button, str)).click()

    def go(self, view):
        self.page.get_by_role("link", name=view, exact=True).click()

    def freeze(self):
        self.page.evaluate("window.frozen = true")
        self.page.wait_for_function("() => held")

    def start(self, participant=None):
        if participant:
            self.page.fill("#participant", participant)
        self.press("Start run")
        self.reads("run", "Recording")
        return self.lab.status()["recording"]["file"]

    def stop(self):
        self.press("Stop run", "Stop and save")
        self.reads("run", "Not recording")

    def note(self, text):
        self.page.fill("#note", text)
        self.page.press("#note", "Enter")

    def tick(self, *moves):
        for move in moves:
            self.page.locator("#checklist input").nth(move - 1).check()
        self.reads("hands", f"{len(moves)} of 3 moves ticked")

    def moves(self):
        """Slots by sensor, as the checklist has them."""
        self["checklist li"].to_have_count(3)
        texts = self.page.locator("#checklist li").all_inner_texts()
        return dict(re.fullmatch(r"Move sensor (\w+) from \w+ to (\w+)\.", text.strip()).groups() for text in texts)


@pytest.fixture
def open_page(new_page, lab):
    return lambda view="record", advises=False: Page(new_page(), lab, view, advises)


def saved_array(lab):
    return tomllib.loads(lab.path.read_text())["sensors"]["map"]


def test_advised_moves_are_taken_whatever_happens_to_the_page_the_file_and_the_next_run(cli, lab, open_page):
    lab.ask("start", participant="P07", label="tones")
    until(lambda: lab.status()["recording"]["seconds"] > 15)
    lab.ask("stop")
    page = open_page("between", advises=True)
    page.reads("advice-from", "Run 2 tones, of P07")
    page.reads("activity", "A reliable evoked response")
    moves = page.moves()
    page.page.select_option("#advice-moves", "5")
    page.reads("advice-menus", "not for what these menus show")

    # Two of three are ticked, and the page is reloaded.
    page.press("Hands in")
    page.tick(1, 2)
    page.page.reload()
    assert page.moves() == moves
    page["checklist input:checked"].to_have_count(2)
    assert "[x] 2. Move" in cli("ctl", lab.path, "status")
    assert "--made 1,2" in cli.error("ctl", lab.path, "hands", "out")
    page.press("Hands out")
    page.reads("question", "Which moves were made?")
    page["question input:checked"].to_have_count(2)
    page.press("Take these moves")
    page["hands"].to_be_hidden()
    assert lab.status()["sensors"] == saved_array(lab) == MAP | dict(list(moves.items())[:2])
    page["checklist li"].to_have_count(1)

    # All three are ticked, and the banner's Hands out is pressed.
    lab.ask("arrange", slots=MAP)
    assert page.moves() == moves
    page.press("Hands in")
    page.tick(1, 2, 3)
    page.press("Hands out")
    page["hands"].to_be_hidden()
    assert lab.status()["sensors"] == saved_array(lab) == MAP | moves

    # The session file has a typing error.
    lab.ask("arrange", slots=MAP)
    sound = lab.path.read_text()
    lab.path.write_text(sound + "\noops = = 1\n")
    assert page.moves() == moves
    page.press("All moves made")
    page.reads("unsaved", re.compile(r"Not yet in the session file: S\d+ is in"))
    page["hands"].to_be_hidden()
    page.reads("checklist-state", "the session file lacks them")
    page.page.reload()
    page["unsaved"].to_be_visible()
    lab.path.write_text(sound)
    page["unsaved"].to_be_hidden()
    assert saved_array(lab) == MAP | moves
    page.reads("checklist-state", "Every sensor is in its place")

    # The next run is stopped at once.
    file = page.start()
    until(lambda: lab.status()["recording"]["seconds"] > 5)
    page.stop()
    assert contents(file).array == MAP | moves
    page.reads("advice", "too little data, so the earlier advice stands")
    page.reads("advice-from", "tones")
    page["checklist li"].to_have_count(0)
    expect(page.page.locator("#advice-run option:checked")).to_contain_text("tones")


def test_a_reload_keeps_the_participant_and_a_second_page_is_shown_the_same(lab, open_page):
    one = open_page()
    first = one.start("P07")
    other = open_page()
    other.reads("whose", "P07")
    one.press("Reset")
    other.reads("toast", "The average was reset")
    one.stop()
    one.page.reload()
    one.reads("whose", "P07")
    second = one.start()
    other.go("Between runs")
    lab.ask("stop")
    one.reads("file", f"Last saved: {Path(second).name}")
    third = one.start("P08")
    lab.ask("stop")
    other.reads("runs", Path(third).name)
    other.reads("whose", "P08")
    fourth = other.start()
    lab.ask("stop")
    assert [contents(file).participant for file in (first, second, third, fourth)] == ["P07", "P07", "P08", "P08"]


def test_a_question_about_one_run_never_stops_another(lab, open_page):
    lab.ask("start")
    page = open_page()
    for hears_of_it in (True, False):
        page.reads("file", Path(lab.status()["recording"]["file"]).name)
        page.press("Stop run")
        if not hears_of_it:
            page.freeze()
        lab.ask("stop")
        file = lab.ask("start")["file"]
        if not hears_of_it:
            page.press("Stop and save")
        page.reads("toast", "no longer applies" if hears_of_it else "No run was stopped")
        page["question"].to_be_hidden()
        assert lab.status()["recording"]["file"] == file


def test_notes_are_text_and_a_wrong_code_is_corrected_during_the_run_and_after(cli, lab, open_page):
    page, notes = open_page(), ["Bad joke, laughed", "Edge of the cap adjusted"]
    file = page.start("P70")
    for text in notes:  # the second is typed while the first is being saved
        page.note(text)
    page.page.fill("#note", "Half a tho")
    page.reads("toast", notes[1])
    page.page.reload()
    page["note"].to_have_value("Half a tho")
    page["participant"].to_have_value("P70")
    page.page.fill("#participant", "P71")
    page.page.press("#participant", "Enter")
    page.press("Correct this run")
    page.reads("whose", "P71")
    lab.ask("stop")
    assert contents(file).participant == "P71"
    written = Path(file).read_bytes()

    later = lab.ask("start")["file"]
    page.reads("file", Path(later).name)
    page.press("Add note")
    page.reads("unsent", "Half a tho")
    page.press(f"Add to {Path(file).name}")
    page["unsent"].to_be_hidden()
    page.go("Between runs")
    page.page.locator("#runs li", has_text=Path(file).name).get_by_role("button").click()
    page.page.get_by_label("True code").fill("P07")
    page.page.keyboard.press("Enter")
    page.reads("runs li:first-child", "P07")
    lab.ask("stop")
    assert Path(file).read_bytes().startswith(written)
    assert (contents(later).participant, contents(later).notes) == ("P71", [])

    cli("export", file, "--out", "run_raw.fif")
    raw = read_fif("run_raw.fif")
    assert raw.info["subject_info"]["his_id"] == "P07"
    typed = [each for each in raw.annotations if each["description"].endswith((*notes, "Half a tho"))]
    assert len(typed) == 3
    assert not any(each["description"].lower().startswith(("bad", "edge")) for each in typed)
    raw.set_annotations(
        mne.Annotations(*([each[part] for each in typed] for part in ("onset", "duration", "description")))
    )
    whole = mne.Epochs(raw, [[raw.first_samp, 0, 1]], tmin=0, tmax=raw.times[-1], baseline=None, verbose="error")
    assert len(whole.drop_bad(verbose="error")) == 1


def test_a_crash_is_told_and_costs_no_code_mark_or_note(lab, open_page):
    page = open_page()
    lab.ask("mark", channel="S3")
    cut = page.start("P08")
    until(lambda: lab.status()["recording"]["seconds"] > 1)
    lab.kill()
    page.reads("alarm", "No connection")
    page.note("Typed in the dark")
    page.reads("unsent", "Typed in the dark")
    lab.start()

    samples = len(load_xdf(cut)[f"{lab.running.name}-raw"]["time_stamps"])
    page.reads("notices", f"The run {Path(cut).name} of P08 was cut")
    page.reads("notices", f"{samples / 200:.1f} s ({samples} samples)")
    page.reads("notices", "the participant is still P08")
    page.reads("notices", "Still marked bad: S3_bz")
    page.reads("whose", "P08")
    page["participant"].to_be_editable()
    page.press(f"Add to {Path(cut).name}")
    page["unsent"].to_be_hidden()
    until(lambda: lab.status()["processing"]["bad"].get("S3_bz") == "marked")
    new = contents(lab.ask("stop")["file"])
    assert (new.participant, new.notes, contents(cut).notes) == ("P08", [], ["Typed in the dark"])
    lab.ask("mark", channel="S3", bad=False)


def test_a_simulated_fault_follows_its_sensor_and_a_spare_replaces_it(lab, open_page):
    def bad():
        return lab.status()["processing"]["bad"]

    def by_hand(slot, *buttons, spare=None, to=None):
        page.page.keyboard.press("Escape")
        page.page.click(f'#helmet [data-slot="{slot}"]')
        if spare:
            page.page.select_option("#spare", spare)
        page.press(*buttons)
        if to:
            page.page.click(f'#helmet [data-slot="{to}"]')
        page.press("Done")
        page["hands"].to_be_hidden()

    before = lab.status()["sensors"]
    first, second, third = [slot for slot in SLOTS[::-1] if slot not in before.values()][:3]
    lab.ask("arrange", slots=before | {"S12": first, "S13": second})
    page = open_page("setup")
    by_hand(first, "Move or swap …", to=third)
    until(lambda: bad() == {"S12_bz": "flat", "S13_bz": "flat"})
    page.page.evaluate("window.checks = true")
    page.reads("verdict", "at fault")
    listed = "() => parseInt(verdict.innerText) === document.querySelectorAll('#findings button').length"
    page.page.wait_for_function(listed)
    page.page.evaluate("window.checks = false")
    by_hand(second, "Take out")
    by_hand(third, "Replace", spare="fresh")
    assert lab.status()["sensors"] == saved_array(lab) == before | {"fresh": third}
    assert (bad(), lab.status()["spare"]) == ({}, ["S12", "S13"])
    lab.ask("remove", sensor="fresh")


def test_two_pages_and_ctl_in_random_order_against_the_server(lab):
    operators = [PageWithoutBrowser(lab), PageWithoutBrowser(lab), Terminal(lab)]
    model = VisitModel(lab, operators, seed=0).play(steps=60, crashes=1)
    assert model.overtaken > 5
    assert len(model.files) > 5


@pytest.mark.parametrize("seed", [1, 2])
def test_two_pages_and_ctl_in_random_order_in_the_browser(lab, new_page, seed):
    operators = [PageInBrowser(lab, new_page()), PageInBrowser(lab, new_page()), Terminal(lab)]
    assert VisitModel(lab, operators, seed).play(steps=8, crashes=seed - 1).files

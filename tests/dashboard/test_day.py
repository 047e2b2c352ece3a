"""A whole day from the page alone, in real Chromium: on the lab world, and on Cerca's and FIL's recordings."""

import json
import re
import tomllib

from live_tools import load_xdf, until
from playwright.sync_api import expect
from tools import even_slots

MARKUP = "<img src=x onerror=window.ran=1>"
MOTOR = {"left_motor": ["precentral-lh", "postcentral-lh"]}
# How many pixel rows of an element's canvases have more than a few pixels that are lighter than the panel.
INKED_ROWS = """node => {
    const rows = new Map();
    for (const canvas of node.matches("canvas") ? [node] : node.querySelectorAll(".strip canvas")) {
        const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        for (let at = 0; at < data.length; at += 4) {
            const row = Math.floor(at / 4 / width);
            if (data[at] + data[at + 1] + data[at + 2] > 170) rows.set(row, (rows.get(row) ?? 0) + 1);
        }
    }
    return [...rows.values()].filter((count) => count > 3).length;
}"""


class Operator:
    """Works the page as a person would. The service is asked only to see that it has obeyed."""

    def __init__(self, page, running, port):
        self.page, self.running, self.address = page, running, f"http://127.0.0.1:{port}/"
        page.goto(self.address)
        expect(page.locator("#alarm")).to_be_hidden()
        self.stop_run()  # the one that began with the service

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=isinstance(name, str)).click()

    def choose(self, group, label):
        self.page.locator(f"#{group}").get_by_text(label, exact=True).click()

    def go(self, view):
        self.page.get_by_role("link", name=view).click()
        assert self.page.evaluate("document.documentElement.scrollHeight") <= 700

    def reads(self, element, text):
        expect(self.page.locator(f"#{element}")).to_contain_text(text)

    def sees(self, element, rows):
        until(lambda: self.page.locator(f"#{element}").evaluate(INKED_ROWS) >= rows)

    def slot(self, name):
        return self.page.locator(f'#helmet [data-slot="{name}"]')

    def sensors(self):
        return self.running.status()["sensors"]

    def stop_run(self):
        self.press("Stop run")
        self.press("Stop and save")
        self.reads("run", "Not recording")

    def survey(self, slots, filled):
        """Look at each measure on the helmet, and at the head."""
        coloured = self.page.locator('#helmet .slot circle[style*="fill"]')
        expect(self.page.locator("#helmet .slot")).to_have_count(slots)
        for measure, count in (("Distance", slots), ("Static field", filled), ("Noise", filled)):
            self.choose("measure", measure)
            self.reads("measure-name", measure)
            expect(coloured).to_have_count(count)
        expect(self.page.locator("#head .scalp")).to_have_count(3)
        self.sees("spectra", 20)

    def examine(self, slot, sensor):
        """Open a slot, and mark its first channel bad."""
        self.slot(slot).click()
        self.reads("slot-title", f"Slot {slot} · sensor {sensor}")
        self.sees("slot-traces", 10)
        self.sees("slot-spectra", 20)
        self.page.get_by_role("button", name="Mark bad").first.click()
        self.reads("slot-state-0", "marked")
        assert "marked" in self.running.status()["processing"]["bad"].values()

    def begin_run(self):
        self.go("Record")
        self.page.get_by_label("Participant").fill("P07")
        self.page.get_by_label("Run label").fill("tones")
        self.press("Start run")
        self.reads("file", "tones")
        assert self.running.status()["recording"]["participant"] == "P07"
        self.page.get_by_label("Note").fill(MARKUP)
        self.press("Add note")
        self.reads("toast", MARKUP)

    def watch(self, channels):
        """Use the traces' controls, with every channel on the screen."""
        self.sees("traces", 2 * channels)
        names, box = set(), self.page.locator("#traces").bounding_box()
        point = "(node, y) => (node.dispatchEvent(new PointerEvent('pointermove', {clientY: y})), pointed.innerText)"
        every = f"(node, ys) => ys.map((y) => ({point})(node, y))"
        names.update(self.page.locator("#traces").evaluate(every, [box["y"] + y for y in range(int(box["height"]))]))
        assert len(names) == channels
        self.sees("field", 100)
        self.choose("style", "Butterfly")
        self.page.get_by_label("Scale", exact=True).select_option(label="20 pT")
        self.reads("traces-scale", "±20 pT")
        self.page.get_by_label("Time span").select_option("2")
        self.reads("time", "−1.5 s")
        self.press("Pause")
        self.reads("time", "paused")
        strip = self.page.locator("#traces .strip")
        still = strip.get_attribute("data-column")
        self.page.wait_for_event("response", lambda response: "api/state" in response.url)
        assert strip.get_attribute("data-column") == still
        self.press("Resume")
        expect(strip).not_to_have_attribute("data-column", still)

    def end_run(self):
        """No move is offered in mid-run, stopping asks first, and the file has the note."""
        self.go("Set up")
        self.reads("slot-hint", "between runs")
        expect(self.page.locator("#slot-move")).to_be_hidden()
        self.go("Record")
        self.press("Stop run")
        self.press("Keep recording")
        recording = self.running.status()["recording"]
        assert recording["state"] == "recording"
        self.stop_run()
        self.reads("runs", "tones")
        events = [
            json.loads(row[0]) for row in load_xdf(recording["file"])[f"{self.running.name}-events"]["time_series"]
        ]
        assert [event["text"] for event in events if event["kind"] == "annotation"] == [MARKUP]

    def follow_checklist(self):
        before = self.sensors()
        self.page.locator("#checklist input").first.check()
        self.reads("hands", "Hands in the helmet")
        arriving = set(self.page.locator("#moves .arrives text").all_text_contents())
        self.press("All moves made")
        self.reads("checklist-state", "Every sensor is in its place")
        assert {slot for sensor, slot in self.sensors().items() if before[sensor] != slot} == arriving != set()
        expect(self.page.locator("#hands")).to_be_hidden()

    def swap(self, other):
        """Swap the open slot's sensor with the one in `other`."""
        self.go("Set up")
        before = self.sensors()
        self.press("Move or swap …")
        self.slot(other).click()
        self.press("Done")
        until(lambda: sum(before[sensor] != slot for sensor, slot in self.sensors().items()) == 2)
        expect(self.page.locator("#hands")).to_be_hidden()

    def go_on(self):
        self.press("Start run")
        self.reads("run", "Recording 0:")
        expect(self.page.locator("#alarm")).to_be_hidden()
        assert all(url.startswith((self.address, "data:")) for url in self.page.requested)


def test_a_day_in_the_lab_world(serve, page):
    slots = even_slots(16)
    sensors = {f"S{number}": slot for number, slot in enumerate(slots[:-1])} | {MARKUP: slots[-1]}
    faults = [{"channel": "S3_bz", "kind": "gain", "factor": -1}]
    source = {"driver": "simulator", "world": "lab", "sfreq": 400, "faults": faults}
    source |= {"evoked": 150e-9, "evoked_regions": ["left_motor"]}
    bands = {"mu": {"edges": [8, 13], "relative": True}}
    rois = MOTOR | {MARKUP: ["precentral-rh"]}
    running, port = serve(source=source, sensors={"map": sensors}, rois=rois, bands=bands)
    operator = Operator(page, running, port)

    operator.survey(slots=144, filled=16)
    operator.reads("findings", "Reversed: 1S3_bz")
    operator.reads("good", "15 / 16")
    operator.press("Apply 1 correction")
    operator.reads("good", "16 / 16")
    saved = until(lambda: tomllib.loads(running.path.read_text())["sensors"].get("gain"))  # after it is at work
    assert saved == {"S3_bz": -1}
    operator.press("Zero sensors")
    operator.reads("zeroing", "Zeroed")
    operator.reads("removed", "dB removed")
    operator.examine(slots[-1], MARKUP)
    operator.press("Unmark")
    operator.press("Freeze")
    operator.reads("learning", "Frozen")

    operator.begin_run()
    operator.watch(channels=16)
    operator.sees("trigger-trace", 5)
    operator.sees("regions", 30)
    operator.choose("region-stream", "mu amplitude")
    operator.press("Take baseline")
    operator.reads("baseline-state", "Taking")
    operator.press(re.compile("STI = 1"))
    operator.reads("average-latency", re.compile(r"^(8|9|10|11)\d ms"))  # the simulated response peaks at 100 ms
    operator.sees("average-map", 40)
    page.locator("#average").click(position={"x": page.locator("#average").bounding_box()["width"] - 2, "y": 30})
    operator.reads("average-latency", re.compile(r"^4\d\d ms"))
    hand = page.get_by_role("button", name=re.compile("STI = [23]")).last
    chosen = hand.locator("span").inner_text()
    hand.click()
    operator.press("Reset")
    operator.reads("trials", re.compile("^0 trials"))
    expect(page.locator('#codes [aria-pressed="true"] span')).to_have_text(chosen)
    operator.end_run()

    operator.reads("advice-from", "tones")
    operator.reads("advice", "signal-to-noise")
    operator.follow_checklist()
    planned = [operator.sensors(), operator.sensors() | {"S0": "R117"}]
    plan = {"version": 1, "runs": [{"sensors": sensors} for sensors in planned]}
    running.path.with_name(f"{running.name}_plan.json").write_text(json.dumps(plan))
    page.reload()
    expect(page.locator("#checklist-source option:checked")).to_have_text("Plan: run 2 of 2")
    operator.follow_checklist()
    assert operator.sensors() == planned[1]
    # Without a map, the sensor that was L101 is called L102 once it is there, and the move must count as made.
    assert page.evaluate("import('./advice.js').then(({ sameArray }) => sameArray({ L101: 'L102' }, { L102: 'L102' }))")
    operator.go_on()


def test_a_day_on_cercas_recording(serve, page, data):
    running, port = serve(
        source={"driver": "replay", "file": data / "cerca/20220623_095714.cMEG", "loop": True},
        helmet={"file": data / "helmets/M1p5_adult_S_info.tsv"},
        sensors={"map": data / "cerca/slots.tsv"},
        rois=MOTOR,
    )
    operator = Operator(page, running, port)
    operator.survey(slots=64, filled=64)
    operator.reads("findings", "Reversed: 9")
    assert 115 < int(page.inner_text("#good").split()[0]) <= 128 - 9
    assert "Noisy" not in page.inner_text("#findings")  # the step at the loop's seam is no sensor's noise
    operator.choose("measure", "Wiring")
    for axis, count in (("y", 9), ("z", 0)):
        page.get_by_label("Axis").select_option(axis)
        expect(page.locator("#helmet .tag", has_text="reversed")).to_have_count(count)
    operator.press(re.compile("Apply"))
    operator.reads("toast", "in the session file")
    assert sum(gain < 0 for gain in tomllib.loads(running.path.read_text())["sensors"]["gain"].values()) == 9
    operator.examine("FL1", "BB")
    operator.begin_run()
    operator.watch(channels=128)
    operator.end_run()
    operator.reads("advice-from", "tones")
    operator.swap("FL2")
    assert operator.sensors()["BB"] == "FL2"
    operator.go_on()


def test_a_day_on_fils_recording(serve, page, data):
    file = data / "fil/sub-noise_ses-001_task-noise220622_run-001_meg.bin"
    operator = Operator(page, *serve(source={"driver": "replay", "file": file, "loop": True}))
    operator.survey(slots=34, filled=34)
    operator.examine("G2-DU", "G2-DU")
    operator.begin_run()
    operator.watch(channels=68)
    operator.end_run()
    operator.reads("advice", "No move is worth making")
    operator.go("Set up")
    operator.reads("check-notes", "too weak")  # this recording's interference was removed before it was published
    operator.swap("G2-N2")
    operator.go_on()

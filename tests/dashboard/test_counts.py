"""The page's numbers are the file's, in real Chromium."""

import re

import mne
import pylsl
from live_tools import unique_name, until
from playwright.sync_api import expect
from tools import even_slots, read_fif

HAS_SHADE = """node => [...node.querySelectorAll(".strip canvas")].some((canvas) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return data.some((red, at) => at % 4 === 0 && red === 62 && data[at + 1] === 36 && data[at + 2] === 40);
})"""


def test_a_late_page_shows_the_runs_counts_and_trials_and_they_end_with_it(cli, page, serve):
    task = pylsl.StreamOutlet(pylsl.StreamInfo(stream := unique_name(), "Markers", 1, 0, "string", stream))
    tables = {"source": {"driver": "simulator", "sfreq": 200}, "sensors": {"slots": even_slots(12)}}
    running, port = serve(markers=[stream], rois={"motor": "precentral-lh"}, **tables)
    assert task.wait_for_consumers(30)
    until(lambda: running.status()["processing"]["samples"] > 800)  # the dashboard has its streams

    def tones():
        counts = running.status()["recording"]["events"]["counts"]
        return sum(entry["count"] for entry in counts if entry["name"] == "1")

    running.ask("stop")
    running.ask("start", label="tones")
    until(lambda: tones() >= 1)
    task.push_sample(["<b>left"])
    until(lambda: tones() >= 4)
    page.goto(f"http://127.0.0.1:{port}/")
    page.get_by_role("link", name="Record", exact=True).click()
    page.get_by_role("button", name=re.compile("STI = 1")).click()
    running.ask("hands", inside=True)
    until(lambda: page.locator("#traces").evaluate(HAS_SHADE))
    expect(page.locator("#average-notes")).to_contain_text(re.compile(r"Left out: .*\d hands.*filter's delay"))
    file = running.ask("stop")["file"]
    until(lambda: running.status()["recording"]["events"]["ended"])
    cli("export", file, "--out", "run_raw.fif")
    count = int((mne.find_events(read_fif("run_raw.fif"), verbose="error")[:, 2] == 1).sum())
    running.advances(400)  # in which more tones come

    for _ in ("as it stood", "and after a reload"):
        button = page.get_by_role("button", name=re.compile("STI = 1"))
        button.click()
        expect(button.locator("b")).to_have_text(str(count))
        judged = f"({count}|{count - 1})"  # on a busy machine the streams may skip a pulse, which the file has
        expect(page.locator("#trials")).to_have_text(re.compile(rf"^[1-9]\d* trials? of {judged}, \d+ %$"))
        expect(page.get_by_role("button", name=f"{stream} = <b>left").locator("> b")).to_have_text("1")
        expect(page.locator("#usable")).to_have_text(re.compile(r"^\d\d % of the time usable$"))
        page.locator("#averaged").get_by_text("Regions").click()
        expect(page.locator("#average-key")).to_contain_text("motor")
        page.reload()

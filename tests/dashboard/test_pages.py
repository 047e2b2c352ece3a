"""The dashboard and the advisor's report, in real Chromium."""

import http.client
import json
import shutil
import signal

import psutil
import pytest
from live_tools import until
from playwright.sync_api import expect, sync_playwright
from tools import even_slots, write_helmet, write_session

from opmlive.geometry.helmet import make_helmet
from opmlive.geometry.template import builtin_helmet
from opmlive.transport.endpoints import Port

SLOTS = even_slots(12)
MARKUP = "<img src=x onerror=window.ran=1>"
expect.set_options(timeout=60_000)


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-gpu", "--disable-quic"]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=quiet).new_page(
            viewport={"width": 1366, "height": 700}
        )
        errors, page.requested = [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: page.requested.append(request.url))
        yield page
        assert not errors
        assert page.evaluate("window.ran") is None


def serve(services, dashboard=(), **tables):
    running = services.start(dashboard={"enabled": True, **dict(dashboard)}, **tables)
    until(lambda: "Dashboard: " in running.log)
    return running, running.endpoints.first_port + Port.DASHBOARD


def test_the_operator_sees_the_session_and_works_it(services, page):
    sensors = {f"S{number}": slot for number, slot in enumerate(SLOTS[:-1])} | {MARKUP: SLOTS[-1]}
    source = {"driver": "simulator", "faults": [{"channel": f"{MARKUP}_bz", "kind": "flat"}]}
    tables = {"sensors": {"map": sensors}, "rois": {MARKUP: "precentral-lh"}, "record": {"directory": "."}}
    running, port = serve(services, source=source, **tables)
    page.goto(address := f"http://127.0.0.1:{port}/")

    expect(page.locator(".slot")).to_have_count(144)
    expect(page.locator(".slot.good")).to_have_count(11)
    expect(page.locator(".slot.bad text")).to_have_text(SLOTS[-1])
    expect(page.locator("#faults")).to_have_text(f"{MARKUP}_bz: flat")
    expect(page.locator("#alarm")).to_be_hidden()
    for reading, words in (
        ("latency", "ms"),
        ("disk", "GB"),
        ("lost", "0"),
        ("events", "Taken out"),
        ("field-scale", "T"),
    ):
        expect(page.locator(f"#{reading}")).to_contain_text(words)
    page.wait_for_function("() => parseInt(document.getElementById('trials').textContent) >= 2")
    inked = "c => c.getContext('2d').getImageData(0, 0, c.width, c.height).data.filter(Boolean).length"
    for plot in ("raw", "clean", "roi", "average", "spectra"):
        until(lambda plot=plot: page.locator(f"#{plot}").evaluate(inked) > 2000)
    spectra = page.request.get(f"{address}api/state").json()["spectra"]
    assert spectra["before"][49] > 20 * spectra["after"][49] > 100  # mains, in fT/√Hz
    assert page.evaluate("document.documentElement.scrollHeight") <= 700

    page.click("text=Stop run")
    expect(page.locator("#run")).to_have_text("stopped")
    expect(page.locator("#confirm")).to_be_visible()
    expect(page.locator("#gain")).to_contain_text("→")
    advised = page.locator(".slot.advised text").text_content()
    page.click("#confirm")
    expect(page.locator(".slot.good", has_text=advised)).to_have_count(1)
    assert advised in running.status()["processing"]["sensors"].values()
    page.click("text=Start run")
    until(lambda: running.status()["recording"]["state"] == "recording")

    running.process.send_signal(signal.SIGSTOP)
    expect(page.locator("#alarm")).to_contain_text("STALE")
    running.process.send_signal(signal.SIGCONT)
    expect(page.locator("#alarm")).to_be_hidden()
    children = psutil.Process(running.process.pid).children()
    running.process.kill()
    expect(page.locator("#alarm")).to_contain_text("No connection")
    until(lambda: all(not child.is_running() or child.status() == psutil.STATUS_ZOMBIE for child in children))
    assert all(url.startswith((address, "data:")) for url in page.requested)


def fetch(port, path="/", body=None, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    connection.request("POST" if body else "GET", path, body, {"Content-Type": "application/json", **headers})
    with connection.getresponse() as response:
        connection.close()
        return response.status


def test_other_sites_are_refused_and_the_streams_outlive_the_dashboard(services):
    running, port = serve(services, sensors={"slots": SLOTS}, record={"directory": "."})
    stop = json.dumps({"command": "stop"})
    assert fetch(port) == fetch(port, Host=f"localhost:{port}") == 200
    assert fetch(port, "/api/state", Host=f"rebound.example:{port}") == 403
    assert fetch(port, "/api/command", stop, Origin="http://other.example") == 403
    assert fetch(port, "/api/command", stop, Content_Type="text/plain") == 415
    assert fetch(port, "/api/command", stop + " " * 5000) == 413
    assert fetch(port, "/api/command", "{") == fetch(port, "/api/command", '{"command": "zero"}') == 400
    assert fetch(port, "/../server.py") == 404
    assert running.status()["recording"]["state"] == "recording"
    psutil.Process(running.process.pid).children()[0].kill()
    assert running.event("dashboard")
    running.advances()


def test_a_token_is_needed_once_set(services, page):
    _, port = serve(services, {"token": (token := "a" * 20)}, sensors={"slots": SLOTS}, record={"directory": "."})
    assert fetch(port) == fetch(port, "/api/state?token=wrong") == fetch(port, "/api/command", "{}") == 401
    page.goto(f"http://127.0.0.1:{port}/?token={token}")
    expect(page.locator(".slot.good")).to_have_count(12)
    assert token not in page.url
    assert token.encode() not in next(services.folder.glob("*.xdf")).read_bytes()


def test_the_report_stands_alone_and_names_its_slots(cli, tmp_path, page):
    full = builtin_helmet()
    helmet = make_helmet([MARKUP if name == "L102" else name for name in full.names], full.positions, full.orientations)
    tables = {"helmet": {"file": write_helmet("h.tsv", helmet)}, "rois": {MARKUP: "precentral-lh"}}
    session = write_session("s.toml", sensors={"slots": SLOTS}, **tables)
    advice = cli.json("advise", session, "--move", 1, "--add", 2, "--report", "r.html")
    page.goto((tmp_path / "r.html").as_uri())
    (move,) = advice["move"]
    assert set(page.locator(".advised text").all_text_contents()) == {
        move["to"],
        *(step["slot"] for step in advice["add"]),
    }
    assert page.locator(".vacated text").all_text_contents() == [move["from"]]
    assert page.locator(".filled text").count() == 11
    assert MARKUP in page.locator(".slot text").all_text_contents()
    assert (page.locator("svg").count(), page.locator("img").count(), len(page.requested)) == (3, 0, 1)

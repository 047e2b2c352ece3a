"""Who may reach the dashboard, what it does when the service fails, and the advisor's report."""

import http.client
import json
import signal
import socket
import sys

import psutil
import pytest
from live_tools import until
from playwright.sync_api import expect
from tools import even_slots, write_helmet, write_session

from opmlive.dashboard.server import Server
from opmlive.geometry.helmet import make_helmet
from opmlive.geometry.template import builtin_helmet

SLOTS = even_slots(12)
MARKUP = "<img src=x onerror=window.ran=1>"


def fetch(port, path="/", body=None, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    connection.request("POST" if body else "GET", path, body, {"Content-Type": "application/json", **headers})
    with connection.getresponse() as response:
        connection.close()
        return response.status


def test_other_sites_are_refused_and_the_streams_outlive_the_dashboard(serve):
    running, port = serve(sensors={"slots": SLOTS})
    stop = json.dumps({"command": "stop"})
    assert fetch(port) == fetch(port, Host=f"localhost:{port}") == 200
    assert fetch(port, "/api/state", Host=f"rebound.example:{port}") == 403
    assert fetch(port, "/api/command", stop, Origin="http://other.example") == 403
    assert fetch(port, "/api/command", stop, Content_Type="text/plain") == 415
    assert fetch(port, "/api/command", stop + " " * 5000) == 413
    assert fetch(port, "/api/command", "{") == fetch(port, "/api/command", '{"command": "zero"}') == 400
    assert fetch(port, "/../server.py") == 404
    assert fetch(port, "/api/frames?clean=5,800") == fetch(port, "/api/state") == 200
    assert fetch(port, "/api/frames?clean=5,800", Host=f"rebound.example:{port}") == 403
    assert {fetch(port, f"/api/frames?clean={window}") for window in ("5", "nan,8", "60,8", "5,99999", "5,x")} == {400}
    assert running.status()["recording"]["state"] == "recording"
    psutil.Process(running.process.pid).children()[0].kill()
    assert running.event("dashboard")
    running.advances()


def test_a_token_is_needed_once_set_and_the_page_says_when_it_is_stale(services, serve, page):
    running, port = serve({"token": (token := "a" * 20)}, sensors={"slots": SLOTS})
    assert fetch(port) == fetch(port, "/api/state?token=wrong") == fetch(port, "/api/command", "{}") == 401
    assert fetch(port, "/api/frames") == fetch(port, "/api/average") == 401
    page.goto(f"http://127.0.0.1:{port}/?token={token}")
    expect(page.locator(".slot.good")).to_have_count(12)
    assert token not in page.url
    assert token.encode() not in next(services.folder.glob("*.xdf")).read_bytes()

    expect(page.locator("#alarm")).to_be_hidden()
    running.process.send_signal(signal.SIGSTOP)
    expect(page.locator("#alarm")).to_contain_text("STALE")
    running.process.send_signal(signal.SIGCONT)
    expect(page.locator("#alarm")).to_be_hidden()
    children = psutil.Process(running.process.pid).children()
    running.process.kill()
    expect(page.locator("#alarm")).to_contain_text("No connection")
    until(lambda: all(not child.is_running() or child.status() == psutil.STATUS_ZOMBIE for child in children))


@pytest.mark.parametrize("platform", ["linux", "win32"])
def test_a_taken_port_is_refused(monkeypatch, platform):
    """Windows lets SO_REUSEADDR share a port. A harmless option stands in here for the one that forbids it."""
    windows = platform == "win32"
    monkeypatch.setattr(socket, "SO_EXCLUSIVEADDRUSE", socket.SO_KEEPALIVE, raising=False)
    monkeypatch.setattr(sys, "platform", platform)
    with Server(("127.0.0.1", 0), None, None) as first:
        assert bool(first.socket.getsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR)) != windows
        assert bool(first.socket.getsockopt(socket.SOL_SOCKET, socket.SO_EXCLUSIVEADDRUSE)) == windows
        with pytest.raises(OSError, match="in use"):
            Server(first.server_address, None, None)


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


def test_a_run_whose_file_is_not_there_yet_is_shown(serve, page):
    def without_the_file(route):
        state = route.fetch().json()
        if state["status"]:
            state["status"]["recording"]["file"] = None
        route.fulfill(json=state)

    _, port = serve(sensors={"slots": SLOTS})
    page.route("**/api/state*", without_the_file)
    page.goto(f"http://127.0.0.1:{port}/#record")
    expect(page.locator("#file")).to_have_text("Opening the file …")
    page.get_by_role("button", name="Stop run").click()
    expect(page.get_by_text("Its file will be closed")).to_be_visible()
    page.unroute_all(behavior="ignoreErrors")

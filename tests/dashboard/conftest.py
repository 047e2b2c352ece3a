"""Real Chromium, and services with their dashboards."""

import shutil

import pytest
from live_tools import until
from playwright.sync_api import expect, sync_playwright

from opmlive.transport.endpoints import Port

expect.set_options(timeout=60_000)


@pytest.fixture
def page():
    """It must end without an error in a script, and without having run any that a name brought."""
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-gpu", "--disable-quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=quiet)
        page = browser.new_page(viewport={"width": 1366, "height": 700})
        page.set_default_timeout(60_000)
        errors, page.requested = [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: page.requested.append(request.url))
        yield page
        assert not errors
        assert page.evaluate("window.ran") is None


@pytest.fixture
def serve(services):
    """Starts a service that records. Returns it and its dashboard's port."""

    def start(dashboard=(), markers=(), **tables):
        record = {"directory": ".", "markers": list(markers)}
        running = services.start(dashboard={"enabled": True, **dict(dashboard)}, record=record, **tables)
        until(lambda: "Dashboard: " in running.log)
        return running, running.endpoints.first_port + Port.DASHBOARD

    return start

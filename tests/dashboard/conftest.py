"""Real Chromium, and services with their dashboards."""

import shutil

import pytest
from live_tools import until
from playwright.sync_api import expect, sync_playwright

from opmlive.transport.endpoints import Port

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-gpu", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)


@pytest.fixture
def new_page(browser):
    """Each must end without an error in a script, and without having run any that a name brought."""
    pages, errors = [], []

    def open_one():
        page = browser.new_page(viewport={"width": 1366, "height": 700})
        page.set_default_timeout(60_000)
        page.requested = []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: page.requested.append(request.url))
        pages.append(page)
        return page

    yield open_one
    ran = [page.evaluate("window.ran") for page in pages if not page.is_closed()]
    for page in pages:
        page.close()
    assert not errors
    assert not any(ran)


@pytest.fixture
def page(new_page):
    return new_page()


@pytest.fixture
def serve(services):
    """Starts a service that records. Returns it and its dashboard's port."""

    def start(dashboard=(), markers=(), **tables):
        record = {"directory": ".", "markers": list(markers)}
        running = services.start(dashboard={"enabled": True, **dict(dashboard)}, record=record, **tables)
        until(lambda: "Dashboard: " in running.log)
        return running, running.endpoints.first_port + Port.DASHBOARD

    return start

import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.page.visitor import Visitor

# Without these, Chromium contacts Google's servers.
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]

expect.set_options(timeout=30_000)


# Not for the session: Playwright keeps an event loop running, and later tests start their own.
@pytest.fixture(scope="module")
def browser():
    setting = os.environ.get("TEST_CHROMIUM")
    found = next(
        filter(None, map(shutil.which, [setting] if setting else ["chromium", "chromium-browser"])), None
    )
    if not found:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(
            "Chromium was not found. Install it (apt-get install chromium), or set TEST_CHROMIUM to its path."
        )
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found, args=[*OFFLINE, "--disable-gpu"])


@pytest.fixture
def tab(browser):
    with browser.new_context(permissions=["clipboard-read", "clipboard-write"]) as context:
        yield context.new_page()


@pytest.fixture
def visitor(tab, server):
    """Someone who has opened the page. It must log no error and ask no other host."""
    visitor = Visitor(tab, server.url)
    expect(tab.locator("#solve")).to_be_enabled()
    yield visitor
    assert visitor.errors == []
    assert all(url.removeprefix("blob:").startswith(f"{server.url}/") for url in visitor.requests)

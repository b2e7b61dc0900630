import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        flags = ["--disable-quic", "--disable-gpu", "--no-proxy-server"]
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=flags)


@pytest.fixture
def page(browser):
    page = browser.new_page(viewport={"width": 1200, "height": 780}, timezone_id="Asia/Kolkata")
    page.errors, hosts = [], set()
    page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    page.on("request", lambda request: hosts.update(re.findall(r"^\w+://([^:/]+)", request.url)))
    yield page
    page.close()
    assert page.errors == []
    assert hosts == {"127.0.0.1"}

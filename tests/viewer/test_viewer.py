"""The viewer and the demo, in headless Chromium."""

import os
import re
import sys

import numpy as np
from playwright.sync_api import expect

from prokf.keys import file
from prokf_client import Client
from tests.servers import Process, Service
from tests.specs import readings, ship, walk
from tests.viewer.looking import PHONE, clipped, screenshot


class Demo(Process):
    def __init__(self, folder):
        super().__init__(folder)
        (scratch := self.folder / "tmp").mkdir()
        self.command = [sys.executable, "-m", "prokf", "demo", "--port", str(self.port)]
        self.env = os.environ | {"TMPDIR": str(scratch)}

    def is_ready(self):
        return "RMS error" in self.log()


def test_the_demo_makes_its_point_and_leaves_nothing(page, tmp_path):
    with Demo(tmp_path) as demo:
        page.goto(re.search(r"Open (\S+)", demo.log())[1])
        expect(page.locator("#summary thead")).to_contain_text("RMS error")
        cells = {
            m: page.locator(f"#summary tr:has-text('demo-{m}') td").nth(1)
            for m in ("kf", "pro", "auto")
        }
        for cell in cells.values():
            expect(cell).to_have_text(re.compile(r"\d"))
        kf, pro, auto = (float(cell.inner_text()) for cell in cells.values())
        assert auto < pro < 0.7 * kf
        screenshot(page, "viewer")
        page.emulate_media(color_scheme="dark")
        page.set_viewport_size(PHONE)
        screenshot(page, "phone")
        assert clipped(page) == []
        page.goto("about:blank")
    assert demo.process.returncode == 0
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["output.log", "tmp"]


def test_a_wild_reading_and_the_keyboard(page, server, client, name):
    session, rng = client.session(name, ship()), np.random.default_rng(0)
    session.observe_many(
        {"t": 1.8e9 + t, "y": np.array([50, 5e-5 * t]) + 4e-5 * rng.normal(size=2)}
        for t in range(60)
    )
    page.goto(f"{server.url}/?prefix={name}")
    canvas = page.locator("#plane canvas")
    expect(canvas).to_have_attribute("data-scale-bar", re.compile(r"^\d0 m"))
    fitted = canvas.get_attribute("data-scale-bar")
    session.observe([50, 54], 1.8e9 + 60)
    session.observe([50, 305e-5], 1.8e9 + 61)
    expect(page.locator("#summary")).to_contain_text("2%")
    screenshot(page, "ship")
    expect(canvas).to_have_attribute("data-scale-bar", fitted)
    for _ in range(3):
        canvas.press("-")
    expect(canvas).not_to_have_attribute("data-scale-bar", fitted)
    canvas.press("0")
    expect(canvas).to_have_attribute("data-scale-bar", fitted)


def test_overlaying_scalar_sessions(page, server, client, name):
    values = np.random.default_rng(0).normal(size=120) + 15 * (np.arange(120) > 70)
    values[30] = 1e6
    for method in ("kf", "pro"):
        spec = walk(method, motion={"type": "random_walk", "noise": 0.01})
        client.session(f"{name}-{method}", spec).observe_many(
            readings(*enumerate(values if method == "pro" else values.clip(-20, 20)))
        )
    page.goto(f"{server.url}/?prefix={name}")
    page.get_by_role("link", name=f"{name}-pro").press("Enter")
    page.get_by_label(f"Overlay {name}-kf").press("Space")
    expect(page.locator("#summary tbody td:nth-child(2)")).to_have_text(["pro", "kf"])
    expect(page.locator("#values")).to_be_visible()
    screenshot(page, "scalar")


def test_a_fleet_of_a_thousand(page, server, client, name):
    rng = np.random.default_rng(0)
    starts, velocities = 50 + 0.05 * rng.normal(size=(1000, 2)), 1e-4 * rng.normal(size=(1000, 2))
    page.goto(f"{server.url}/?prefix={name}")
    expect(page.locator("#empty")).to_contain_text("No sessions yet")
    screenshot(page, "empty")
    for t in range(0, 60, 10):
        batch = (
            {"session": f"{name}-{k}", "t": t, "y": y}
            for k, y in enumerate(starts + t * velocities)
        )
        client.observe_fleet(batch, spec=ship())
    expect(page.locator("#legend")).to_contain_text("1000 of 1000")
    screenshot(page, "fleet")
    page.get_by_label("Search sessions").fill("-99")
    expect(page.locator("#sessions li")).to_have_count(11)


def test_text_stays_text(page, server):
    reply = page.goto(f"{server.url}/#sessions=<img src=x onerror=alert(1)>")
    assert "default-src 'none'" in reply.headers["content-security-policy"]
    expect(page.locator("#summary")).to_contain_text("expected 1 to 128 letters")
    assert page.locator("#summary img").count() == 0
    page.goto("about:blank")
    page.errors[:] = [error for error in page.errors if "422" not in error]


def test_the_key_and_a_lost_connection(page, tmp_path):
    keys = tmp_path / "keys.json"
    customer = file.add(keys, "acme", prefix="acme:", read_only=True)
    flags = "--api-key", "writer", "--read-key", "re+ad/er?", "--keys", keys
    with Service(tmp_path, *flags) as service:
        sdk = Client(service.url, api_key="writer")
        sdk.session("oven", walk()).observe(1, t=1)
        page.goto(service.url)
        for key, hint in (("wrong", "read-only key"), ("re+ad/er?", "refused")):
            expect(page.locator("#key-note")).to_contain_text(hint)
            screenshot(page, "key")
            page.get_by_label("API key").fill(key)
            page.keyboard.press("Enter")
        expect(page.locator("#connection")).to_have_text("Live")
        service.stop()
        expect(page.locator("#connection")).to_contain_text("Reconnecting")
        service.start()
        sdk.session("oven").reset({"mean": [777], "cov": 1, "t": 5})
        expect(page.locator("#summary")).to_contain_text("777")

        sdk.session("acme:kiln", walk())
        page.evaluate("sessionStorage.clear()")
        page.goto(service.url)
        page.get_by_label("API key").fill(customer)
        page.keyboard.press("Enter")
        expect(page.locator("#connection")).to_have_text("Live")
        for session in ("oven", "acme:press"):
            sdk.session(session, walk()).observe(1, t=6)
        expect(page.locator("#sessions li")).to_contain_text(["acme:kiln", "acme:press"])
        expect(page.locator("#sessions li")).to_have_count(2)
        file.revoke(keys, "acme")
        expect(page.locator("#key-note")).to_contain_text("refused")
        page.goto("about:blank")
    # Chromium itself logs each refused or failed request.
    page.errors[:] = [error for error in page.errors if not re.search("401|net::ERR", error)]


def test_the_api_page_needs_no_other_host(page, server):
    page.goto(f"{server.url}/docs")
    page.get_by_text("Observe Fleet").click()
    expect(page.locator(".opblock-body")).to_contain_text("ship-2")


def test_a_series_shows_its_alarms_and_its_forecast(page, server, client, name):
    times = 1.8e9 + 1800 * np.arange(250)
    values = 20 + 3 * np.sin(times / 13751) + np.random.default_rng(0).normal(0, 0.2, 250)
    values[180] = 85
    client.session(name, {"motion": "series"}).observe_many(
        {"t": t, "y": y} for t, y in zip(times, values, strict=True)
    )
    with page.expect_response(re.compile(r"/forecast\?.*levels")) as forecast:
        page.goto(f"{server.url}/?prefix={name}#sessions={name}")
    assert forecast.value.json()[-1]["t"] > times[-1] + 86400
    expect(page.locator("#events li")).to_have_text([re.compile("alarm: unlikely")])
    screenshot(page, "series")

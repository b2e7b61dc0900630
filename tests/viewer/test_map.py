"""The map, times, ages and restarts, and the example page."""

import io
import math
import re
import threading
from contextlib import contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler, SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from prokf.api.pages import tile_origin
from prokf.errors import Invalid
from prokf_client import Client
from tests.servers import Service, wait_until
from tests.specs import ship, walk
from tests.viewer.looking import PHONE, clipped, screenshot

NOON = 1_767_268_800  # 2026-01-01 12:00 UTC, which is 17:30 in the browser's zone
DEEPEST = 14


class Tiles(BaseHTTPRequestHandler):
    """Green and white like a chessboard, down to a zoom of DEEPEST."""

    def do_GET(self):
        z, x, y = map(int, re.findall(r"\d+", self.path))
        self.server.asked.append((z, x, y))
        if z > DEEPEST:
            return self.send_error(404)
        self.send_response(200)
        self.end_headers()
        Image.new("RGB", (256, 256), "lime" if (x + y) % 2 else "white").save(self.wfile, "PNG")
        return None


@contextmanager
def serving(handler):
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.url, server.asked = f"http://127.0.0.1:{server.server_port}", []
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    examples = partial(SimpleHTTPRequestHandler, directory=Path(__file__).parents[2] / "examples")
    with serving(Tiles) as tiles, serving(examples) as pages:
        flags = ["--map-tiles", tiles.url + "/{z}/{x}/{y}.png", "--cors-origin", pages.url]
        flags += ["--map-attribution", "&copy; <a href='x'>Chessboard</a> makers"]
        with Service(tmp_path_factory.mktemp("mapped"), *flags) as service:
            service.tiles, service.pages = tiles, pages
            yield service


def pixels(canvas):
    return np.asarray(Image.open(io.BytesIO(canvas.screenshot())).convert("RGB")).astype(int)


def test_a_place_lies_on_its_tile(page, mapped, name):
    """It is at the corner of four tiles, which must therefore meet in the middle of the view."""
    x, y = 8142, 5498
    lat = math.degrees(math.atan(math.sinh(math.pi * (1 - 2 * y / 2**DEEPEST))))
    Client(mapped.url).session(name, ship()).observe([lat, 360 * x / 2**DEEPEST - 180], NOON)
    page.goto(f"{mapped.url}/#sessions={name}")
    expect(page.locator("#attribution")).to_have_text("© Chessboard makers")

    def greens():
        picture = pixels(page.locator("#plane canvas"))
        row, column = (length // 2 for length in picture.shape[:2])
        spots = [picture[row + down, column + right] for down in (-9, 9) for right in (-9, 9)]
        return [green > red + 80 for red, green, _ in spots]

    wait_until(lambda: greens() == [False, True, True, False], 30, "the tiles")
    screenshot(page, "tiles")
    assert (DEEPEST, x, y) in mapped.tiles.asked
    page.goto("about:blank")
    page.errors[:] = [error for error in page.errors if "404" not in error]


@pytest.mark.parametrize("url", ["tiles/{z}/{x}/{y}", "https://a/{z}", "http://a;b/{z}/{x}/{y}"])
def test_a_bad_tile_url_is_refused(url):
    with pytest.raises(Invalid, match="--map-tiles"):
        tile_origin(url)


@pytest.mark.parametrize(
    ("start", "step", "labels"),
    [([-17, 179.99], 1e-3, r"°S.*°E.* 180\.0+° .*°W"), ([89.99, 0], 9, r"89\.9\d+°N")],
    ids=["date line", "pole"],
)
def test_the_graticule(page, server, client, name, start, step, labels):
    places = [[start[0], (start[1] + k * step + 180) % 360 - 180] for k in range(21)]
    client.session(name, ship()).observe_many({"t": range(0, 1260, 60), "y": places})
    reply = page.goto(f"{server.url}/#sessions={name}")
    assert "img-src 'self' data:;" in reply.headers["content-security-policy"]
    canvas = page.locator("#plane canvas")
    expect(canvas).to_have_attribute("data-graticule", re.compile(labels))
    expect(canvas).to_have_attribute("data-scale-bar", re.compile(r"^[125]00 m"))
    screenshot(page, f"graticule-{start[0]}")


def test_no_line_crosses_a_restart(page, server, client, name):
    fixes = [{"t": NOON + t, "y": [50, 1 + 1e-4 * t + 0.1 * (t >= 55)]} for t in range(60)]
    assert sum(e.restarted for e in client.session(name, ship()).observe_many(fixes)) == 1
    page.goto(f"{server.url}/#sessions={name}")
    expect(page.locator("#legend")).to_contain_text("1 restart")
    red, _, blue = pixels(page.locator("#plane canvas")).transpose(2, 0, 1)
    thirds = np.array_split(blue > red + 100, 3, axis=1)
    screenshot(page, "restart")
    assert [third.any() for third in thirds] == [True, False, True]


def test_times_ages_and_sensors_on_a_phone(page, server, client, name):
    sensors = {sensor: {"type": "position", "std": 1} for sensor in ("stuck", "fine")}
    session = client.session(name + "-long" * 20, walk(sensors=sensors, initial=None))
    noise = np.random.default_rng(0).normal(size=100)
    session.observe_many(
        {"t": NOON - 99 + k, "sensor": "fine" if k % 2 else "stuck", "y": (k + noise[k]) * (k % 2)}
        for k in range(100)
    )
    page.set_viewport_size(PHONE)
    page.goto(f"{server.url}/?prefix={name}&silent=1")
    expect(page.locator("[data-title=Time]")).to_contain_text("2026-01-01 17:30:00")
    expect(page.locator(".sensor.fault").last).to_have_text("stuck: frozen")
    for row in ("#summary tr.silent", "#sessions li.silent"):
        expect(page.locator(row)).to_contain_text(re.compile(r"\d\ss"))
    screenshot(page, "phone-scalar")
    assert clipped(page) == []
    page.goto(f"{server.url}/?prefix={name}")
    expect(page.locator("#sessions li")).to_have_class("")


def test_the_example_page_follows_a_session(page, mapped, name):
    session = Client(mapped.url).session(name, ship())
    page.goto(f"{mapped.pages.url}/follow.html?url={mapped.url}&session={name}")
    expect(page.get_by_role("status")).to_have_text("Live")
    session.observe([50, 1], 7)
    expect(page.locator("tbody td")).to_have_text(["1", "7", "50.000000, 1.000000", ""])
    session.delete()
    expect(page.get_by_role("status")).to_have_text("The session is gone.")

"""Zones, totals and events in the viewer."""

from playwright.sync_api import expect

from tests.answers.test_watchers import gauge
from tests.specs import readings, ship
from tests.viewer.looking import PHONE, clipped, screenshot


def test_zones_are_drawn_and_events_listed(page, server, client, name):
    box = [[50.001, -0.001], [50.001, 0.001], [50.003, 0.001], [50.003, -0.001]]
    zones = {"port": {"at": [50, 0], "radius": 60}, "<b>lane": {"polygon": box}}
    session = client.session(name, ship(zones=zones, totals=["distance"]))
    fixes = [{"t": 1.8e9 + 10 * k, "y": [50 + k * 1e-4, 0]} for k in range(22)]
    session.observe_many(fixes[:10])
    page.goto(f"{server.url}/?prefix={name}")
    expect(page.locator("#plane canvas")).to_have_attribute("data-zones", "port,<b>lane")
    session.observe_many(fixes[10:])
    expect(page.locator("#events li")).to_contain_text(["enter <b>lane", "exit port"])
    expect(page.locator("#events h2")).to_contain_text("m · inside <b>lane")
    screenshot(page, "zones")
    page.set_viewport_size(PHONE)
    assert clipped(page) == []

    client.session(f"{name}-tank", gauge()).observe_many(readings(*enumerate([0] * 20 + [50] * 20)))
    page.get_by_role("link", name=f"{name}-tank").press("Enter")
    expect(page.locator("#events li")).to_contain_text(["enter high", "jump of +"])
    screenshot(page, "jump")

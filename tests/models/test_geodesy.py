"""Checked against PROJ's geodesics."""

import numpy as np
import pytest
from pyproj import Geod

from prokf.models.geodesy import Chart
from tests.specs import ship
from tests.tracks.support import Track

EARTH = Geod(ellps="WGS84")


def metres_between(place, other):
    return EARTH.inv(place[1], place[0], other[1], other[0])[2]


def place_of(estimate):
    return estimate.geo["lat"], estimate.geo["lon"]


def travel(start, course, metres):
    lon, lat, back = EARTH.fwd(start[1], start[0], course, metres)
    return np.array([lat, lon]), (back + 180) % 360


@pytest.mark.parametrize(("metres", "error"), [(0.01, 1e-6), (1e4, 1e-3), (1e5, 0.1), (5e6, 5e3)])
def test_charts_keep_distance_and_direction(metres, error):
    rng = np.random.default_rng(0)
    for lat in [90, -90, 89.9999, 0, *rng.uniform(-90, 90, 100)]:
        start, course = np.array([lat, rng.uniform(-180, 180)]), rng.uniform(0, 360)
        end, _ = travel(start, course, metres)
        chart = Chart(start, np)
        offset = chart.offset_of(Chart(end, np))
        exact = metres * np.array([np.sin(np.radians(course)), np.cos(np.radians(course))])
        assert np.linalg.norm(offset - exact) < error
        assert metres_between(chart.place_at(offset), end) < error / 100 + 1e-7


@pytest.mark.parametrize(
    ("start", "course"),
    [((51.5, -0.5), 290), ((-17, 179), 90), ((80, 30), 0), ((-89, 0), 179.9)],
    ids=["an ocean", "the date line", "over a pole", "past a pole"],
)
@pytest.mark.parametrize("method", ["pro", "kf"])
def test_a_flight_of_5000_km(method, start, course):
    times = np.arange(0, 20_001, 20.0)
    path = [travel(start, course, 250 * t) for t in times]
    track = Track(ship(method))
    fixes = [{"t": t, "y": place.tolist()} for t, (place, _) in zip(times, path, strict=True)]
    for estimate, (place, heading) in list(zip(track.observe_many(fixes), path, strict=True))[10:]:
        assert metres_between(place_of(estimate), place) < 0.01
        assert estimate.geo["speed"] == pytest.approx(250, abs=1e-3)
        assert abs((estimate.geo["course"] - heading + 180) % 360 - 180) < 1e-2
    assert metres_between(place_of(track.predict(600)), travel(start, course, 250 * 20_600)[0]) < 1


def test_smoothing_across_the_date_line_lowers_the_error():
    rng, track = np.random.default_rng(1), Track(ship())
    path = [travel((70, 179.99), 80, 5.0 * t)[0] for t in range(200)]
    for t, place in enumerate(path):
        track.observe(travel(place, rng.uniform(0, 360), 5 * np.hypot(*rng.normal(size=2)))[0], t)
    filtered, smoothed = (
        np.mean(
            [
                metres_between(place_of(e), p)
                for e, p in zip(track.history(smooth), path, strict=True)
            ]
        )
        for smooth in (False, True)
    )
    assert smoothed < 0.7 * filtered


def test_a_shore_radar_measures_bearings_in_its_own_axes():
    site = [75.0, 20.0]
    track = Track(
        ship("ekf", sensors={"shore": {"type": "range_bearing", "std": [1, 1e-5], "at": site}})
    )
    target, _ = travel(site, 70, 60_000)
    for t in range(2):
        assert metres_between(place_of(track.observe([60_000, np.radians(20)], t)), target) < 0.1


def test_a_missing_longitude_leaves_east_unread():
    track = Track(ship("kf", initial={"mean": [60, 10, 0, 0], "cov": 1e6}))
    estimate = track.observe_many([{"y": [60.001, None], "t": 0}])[0]
    assert estimate.innovation == [None, pytest.approx(111.4, abs=0.1)]
    assert place_of(estimate) == pytest.approx((60.001, 10), abs=1e-6)

"""Totals, zones and jumps over whole recordings, in this process."""

import numpy as np
import pytest
from pyproj import Geod

from prokf.answers.watchers import watchers_of
from prokf.errors import Invalid
from prokf.kernels.model import build_model
from prokf.tracks.offline.recording import filter_track
from tests.specs import ship, walk

EARTH = Geod(ellps="WGS84")


def answers(spec, times, values):
    values = np.array(values, float).reshape(len(times), -1)
    return filter_track(build_model(spec), np.array(times, float), values).answers


def events(found):
    return [event for parts in found for event in parts.get("events", ())]


def sail(start, course, metres):
    count = len(metres)
    lon, lat, _ = EARTH.fwd([start[1]] * count, [start[0]] * count, [course] * count, metres)
    return np.column_stack([lat, lon])


def test_zones_and_distance_across_the_date_line():
    times = np.arange(200) * 10.0
    fixes = sail((-17, 179.95), 90, 5 * times)
    box = [[-17.01, 179.99], [-17.01, -179.99], [-16.99, -179.99], [-16.99, 179.99]]
    zones = {
        "box": {"polygon": box},
        "ring": {"at": [-17, -180], "radius": 500, "dwell": 60},
        "antipode": {"at": [17, 0], "radius": 1e6},
        "fast": {"state": "vx", "min": 2},
    }
    found = answers(ship(zones=zones, totals=["distance", "moving_time"]), times, fixes)
    line = EARTH.inv(179.95, -17, 180, -17)[2] / 5
    expected = [("enter", "box", -213), ("enter", "ring", -100), ("exit", "ring", 100)]
    assert events(found) == [
        {"type": kind, "zone": zone, "t": pytest.approx(line + offset + 7, abs=7)}
        for kind, zone, offset in [*expected, ("exit", "box", 213)]
    ]
    assert found[0]["zones"]["fast"]["inside"] is None
    assert found[-1]["zones"]["fast"] == {"inside": True, "chance": 1}
    assert all(parts["zones"]["antipode"] == {"inside": False, "chance": 0} for parts in found)
    assert found[-1]["totals"] == pytest.approx({"distance": 9950, "moving_time": 1990}, rel=0.01)


def test_a_restart_adds_no_distance_and_a_blank_row_nothing():
    times = np.arange(60) * 10.0
    fixes = sail((50, 0), 0, 5 * times + 50_000 * (times >= 300))
    fixes[10:15] = np.nan
    spec = ship(zones={"far": {"at": [0, 0], "radius": 1}}, totals=["distance"])
    distances = [parts["totals"]["distance"] for parts in answers(spec, times, fixes)]
    assert distances[14] == distances[9] > 0
    assert distances[-1] == pytest.approx(5 * 590, abs=200)


def gauge(**changes):
    spec = walk(totals=["rise", "fall"], zones={"high": {"min": 30}})
    spec["motion"]["jumps"] = {"least": 10}
    return spec | changes


def test_a_level_that_steps_up_and_down():
    found = answers(gauge(), range(120), np.repeat([0, 50, 45, 5], 30))
    assert events(found) == [
        {"type": "enter", "zone": "high", "t": 31},
        {"type": "jump", "size": [pytest.approx(50, abs=1)], "t": 30},
        {"type": "exit", "zone": "high", "t": 90},
        {"type": "jump", "size": [pytest.approx(-40, abs=1)], "t": 90},
    ]
    assert found[-1]["totals"] == pytest.approx({"rise": 50, "fall": 45}, abs=0.01)


def test_a_retune_matches_zones_by_name():
    old, new = (
        watchers_of(build_model(walk(zones={name: {"min": 0} for name in names})))
        for names in ("ab", "vwxyb")
    )
    state = old.fresh.copy()
    state[1:3] = 1, -2
    assert new.carried(old, state)[1:6].tolist() == [0, 0, 0, 0, -2]
    assert watchers_of(build_model(walk())) is None


SQUARE = [[0, 0], [0, 1], [1, 1], [1, 0]]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (ship(totals=["rise"]), "totals: got 'rise', but that needs motion.axes"),
        (walk(totals=["moving_time"]), "needs a timed motion with a velocity"),
        (walk(zones={"a": {"polygon": SQUARE}}), "zones.a: an area needs a motion with 2 axes"),
        (walk(zones={"a": {"min": 2, "max": 1}}), "zones.a.min: got 2"),
        (walk(zones={"a": {"min": 2, "state": "z"}}), "zones.a.state: got 'z'"),
        (ship(zones={"a": {"min": 2}}), "zones.a: under wgs84"),
        (ship(zones={"a": {"at": [0, 0]}}), "zones.a: got at, expected at and radius"),
        (ship(zones={"a": {"at": [91, 0], "radius": 1}}), r"zones.a.at\[0\]: got 91"),
        (ship(zones={"a": {"polygon": [[80, 0], [80, 120], [80, -120]]}}), "round a pole"),
        (ship(zones={"a": {"polygon": [[0, 0], [1, 1], [2, 2]]}}), "on one line"),
        (ship(zones={name: {"polygon": SQUARE * 200} for name in "ab"}), "the limit is 1024"),
        (ship(zones={str(k): {"polygon": SQUARE} for k in range(65)}), "at most 64"),
    ],
)
def test_what_cannot_be_answered_is_refused(spec, message):
    with pytest.raises(Invalid, match=message):
        build_model(spec)

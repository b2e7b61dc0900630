"""Sensors as people have them: angles, courses, sites, and errors that are states."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from pyproj import Geod

from prokf.errors import Invalid
from prokf.kernels.model import build_model
from tests.specs import assert_same_state, readings, ship, walk
from tests.tracks.support import Track

ANCHORS = np.array([[0, 0], [20, 0], [20, 15], [0, 15.0]])
PLANE = {"type": "constant_velocity", "axes": 2, "noise": 0.05}
SPEED_COURSE = {"type": "speed_course", "std": [0.2, 2]}


def compass(method="kf"):
    motion = {"type": "random_walk", "noise": 1, "period": 360}
    return walk(method, motion=motion, initial=None)


def test_a_compass_averages_across_north():
    first, second = Track(compass()).observe_many(readings((0, -10), (0, 20)))
    assert (first.mean, second.mean) == ([350], pytest.approx([5]))
    assert second.innovation == pytest.approx([30])


def test_a_vane_that_keeps_turning_is_followed_and_smoothed():
    track, truth = Track(compass()), np.arange(300.0, 420, 0.5)
    filtered = track.observe_many(readings(*enumerate(truth % 360)))
    for estimates in (filtered, track.history(smooth=True)[-len(truth) :]):
        means = np.array([estimate.mean[0] for estimate in estimates])
        assert ((means >= 0) & (means < 360)).all()
        assert np.abs((means - truth + 180) % 360 - 180).max() < 1


def radar(**sensor):
    return {"method": "kf", "motion": PLANE, "sensors": {"eye": {"type": "range_bearing"} | sensor}}


def test_degrees_give_what_radians_do():
    bearings = [178, 179.5, -179, -177]
    ends = [
        Track(radar(std=[1, 2 * unit], **more)).observe_many(
            [{"t": t, "y": [50, bearing * unit]} for t, bearing in enumerate(bearings)]
        )[-1]
        for unit, more in ((1, {"degrees": True}), (np.pi / 180, {}))
    ]
    assert_same_state(*ends, 1e-7)
    assert ends[0].innovation[1] == pytest.approx(np.degrees(ends[1].innovation[1]))


@pytest.mark.parametrize(("formula", "mean"), [("x", 350), ("atan2(sin(x), cos(x))", -np.pi / 18)])
def test_a_formula_in_degrees(formula, mean):
    sensor = {"type": "expression", "outputs": [formula], "angles": [0], "std": 1, "degrees": True}
    spec = walk(sensors={"vane": sensor}, initial={"mean": [mean], "cov": 1, "t": 0})
    assert Track(spec).observe([20], 0).innovation == pytest.approx([30])


def test_a_sites_height_shortens_the_distance_over_the_ground():
    track = Track(radar(std=[0.01, 0.001], at=[1, 2, 12]))
    for t in range(3):
        assert track.observe([13, 0], t).mean[:2] == pytest.approx([6, 2], abs=1e-6)


def test_a_moving_observer_under_wgs84():
    geod, spec = Geod(ellps="WGS84"), radar(std=[1, 0.01], degrees=True) | {"frame": "wgs84"}
    track = Track(spec)
    for t in range(4):
        site = [50 + 0.001 * t, 0.01]
        azimuth, _, distance = geod.inv(site[1], site[0], 0, 50)
        estimate = track.observe([distance, 90 - azimuth], t, at=site)
        assert geod.inv(estimate.geo["lon"], estimate.geo["lat"], 0, 50)[2] < 0.01
    with pytest.raises(Invalid, match="at: this key is required"):
        track.observe([700, 180], 5)


def drive(speed, seed, count=120):
    """East from 48° N, 11° E: the longitudes, fixes, and a receiver's speeds and courses."""
    rng = np.random.default_rng(seed)
    lons = 11 + speed * np.arange(count) / 74_625
    fixes = np.c_[np.full(count, 48), lons] + rng.normal(0, 5, (count, 2)) / [111_190, 74_625]
    east, north = rng.normal([speed, 0], 0.2, (count, 2)).T
    return lons, fixes, np.c_[np.hypot(east, north), np.degrees(np.arctan2(east, north)) % 360]


@pytest.mark.parametrize("speed", [0, 12])
def test_speed_and_course_lower_the_error(speed):
    sensors = {"gps": {"type": "position", "std": 5}, "log": SPEED_COURSE}
    spec = ship(motion=PLANE | {"noise": 0.5}, sensors=sensors)
    lons, fixes, courses = drive(speed, 0)

    def error(with_course):
        track, errors = Track(spec), []
        for t, lon in enumerate(lons):
            if with_course:  # before the fix, so the first must wait for it
                track.observe(courses[t], t, sensor="log")
            geo = track.observe(fixes[t], t, sensor="gps").geo
            errors.append(np.hypot((geo["lat"] - 48) * 111_190, (geo["lon"] - lon) * 74_625))
            assert not with_course or geo["speed"] == pytest.approx(speed, abs=1.5)
        return np.mean(errors)

    assert error(True) < 0.7 * error(False)


@pytest.mark.parametrize("y", [[0, 0], [0, None], [None, 90], [3, None], [0, 360]])
def test_speed_and_course_at_rest_are_never_refused(y):
    track = Track(ship(sensors={"gps": {"type": "position", "std": 5}, "log": SPEED_COURSE}))
    track.observe([48, 11], 0, sensor="gps")
    estimates = track.observe_many([{"t": t, "y": y, "sensor": "log"} for t in (0, 1)])
    assert [estimate.geo["speed"] for estimate in estimates] == [0, 0]


def ranging(method, **sensor):
    anchors = {
        f"a{k}": {"type": "range", "std": 0.1, "at": at} for k, at in enumerate(ANCHORS.tolist())
    }
    return {
        "method": method,
        "motion": PLANE,
        "sensors": {k: v | sensor for k, v in anchors.items()},
    }


def ranges(seed, count=120, scale=1.0):
    rng, times = np.random.default_rng(seed), np.arange(count) / 4
    path = rng.uniform(-5, 25, 2) + times[:, None] * rng.normal(0, 0.7, 2)
    distances = np.linalg.norm(path - ANCHORS[np.arange(count) % 4], axis=1)
    read = scale * distances + rng.normal(0, 0.1, count)
    return path, [
        {"t": t, "y": [read[k]], "sensor": f"a{k % 4}"} for k, t in enumerate(times.tolist())
    ]


def settled_error(estimates, path):
    return np.linalg.norm([e.mean[:2] for e in estimates[-40:]] - path[-40:], axis=1).mean()


@pytest.mark.parametrize("seed", range(10))
def test_a_track_starts_from_ranges_alone(seed):
    path, observations = ranges(seed)
    estimates = Track(ranging("pro")).observe_many(observations)
    assert [getattr(e, "started", True) for e in estimates[:2]] == [False, False]
    assert np.linalg.norm(estimates[7].mean[:2] - path[7]) < 2
    told = ranging("kf") | {"initial": {"mean": [*path[0].tolist(), 0, 0], "cov": 1}}
    best = settled_error(Track(told).observe_many(observations), path)
    assert settled_error(estimates, path) < 1.5 * best


def test_one_sensor_with_a_site_per_reading_is_as_many_sensors():
    _, observations = ranges(0, 20)
    sited = [
        {"t": o["t"], "y": o["y"], "at": ANCHORS[int(o["sensor"][1])].tolist()}
        for o in observations
    ]
    one = ranging("kf") | {"sensors": {"tag": {"type": "range", "std": 0.1}}}
    ours, theirs = Track(one).observe_many(sited), Track(ranging("kf")).observe_many(observations)
    assert_same_state(ours[-1], theirs[-1])


def test_sites_on_a_line_leave_the_side_open_until_another_is_heard():
    track = Track(ranging("kf") | {"sensors": {"tag": {"type": "range", "std": 0.1}}})
    place = np.array([4, -7, 0])
    for t, site in enumerate([[0, 0, 2], [10, 0, 2], [20, 0, 2], [30, 0, 3], [5, 9, 2]]):
        estimate = track.observe([np.linalg.norm(place - site)], t / 10, at=site)
        assert getattr(estimate, "started", True) == (t == 4)
    assert estimate.mean[:2] == pytest.approx(place[:2], abs=0.01)


def test_a_scale_is_found():
    path, observations = ranges(0, 160, scale=1.07)
    estimates = Track(ranging("kf", calibrate=["scale"])).observe_many(observations)
    assert len(estimates[-1].mean) == 4
    assert settled_error(estimates, path) < 0.5
    assert estimates[-1].calibration["a0"]["scale"]["mean"] == pytest.approx([1.07], abs=0.02)


def test_drift_and_offset_are_the_augmented_kalman_filter():
    rough = {"type": "position", "std": 1, "drift": {"std": 2, "time": 5}, "calibrate": ["offset"]}
    track = Track(
        walk(initial=None, sensors={"fine": {"type": "position", "std": 0.5}, "rough": rough})
    )
    kf, kept = KalmanFilter(3, 1), np.exp(-1 / 5)
    kf.F, kf.Q, kf.P = (
        np.diag([1, kept, 1]),
        np.diag([1, 4 * (1 - kept**2), 0]),
        np.diag([1e9, 4, 100]),
    )
    for t, y in enumerate(np.random.default_rng(0).normal(3, 1, 12)):
        if t:
            kf.predict()
        name, R, H = ("fine", 0.25, [[1, 0, 0]]) if t % 3 == 2 else ("rough", 1, [[1, 1, 1]])
        kf.update(y, R, np.array(H))
        estimate = track.observe([y], t, sensor=name)
        found = estimate.calibration["rough"]
        means = [*estimate.mean, *found["drift"]["mean"], *found["offset"]["mean"]]
        assert means == pytest.approx(kf.x.ravel(), abs=1e-5)
        assert estimate.cov[0][0] == pytest.approx(kf.P[0, 0], rel=1e-5)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (ship(motion=PLANE | {"period": 360}), "motion.period"),
        (walk(sensors={"s": {"type": "position", "std": 1, "degrees": True}}), "reads no angle"),
        (walk(sensors={"s": SPEED_COURSE}), "needs 2 or 3 axes"),
        (ship(sensors={"s": {"type": "position", "std": 1, "calibrate": ["scale"]}}), "latitude"),
        (radar(std=1, drift={"std": -1, "time": 1}), "sensors.eye.drift.std"),
        (radar(std=1, at=[1, 2, 3, 4]), "3 with the site's height"),
        (walk({"type": "kf", "floor": False}), "only auto"),
    ],
)
def test_refusals(spec, message):
    with pytest.raises(Invalid, match=message):
        build_model(spec)

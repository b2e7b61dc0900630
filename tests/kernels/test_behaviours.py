"""Counters, reports on change, uncertain times, faults, bounds and tables, on whole tracks."""

import numpy as np
import pytest

from prokf.errors import Invalid
from prokf.kernels.model import build_model
from tests.accuracy.field_cases import bodies
from tests.accuracy.inputs import cruising, gauge, tilt_spec
from tests.specs import assert_same_state, ship, walk
from tests.tracks.support import Track


def means(estimates, index=0):
    return np.array([estimate.mean[index] for estimate in estimates])


def counting(kind=True):
    return Track(cruising("pro", 1e-3, 1, counter=kind))


def test_a_count_runs_on_through_a_restart_and_a_retune():
    track, times = counting(), np.arange(60)
    sent = bodies(times, np.where(times < 20, 5000 + 100 * times, 100 * (times - 19.5)))
    found = track.observe_many(sent[:40])
    assert [estimate.t for estimate in found if estimate.status == "missing"] == [20]
    track.retune({"method": "kf"})
    found += track.observe_many(sent[40:])
    np.testing.assert_allclose(means(found), 5000 + 100 * times, atol=1)
    np.testing.assert_allclose(means(track.history(smooth=True), 1)[1:], 100, atol=0.1)


@pytest.mark.parametrize("kind", [True, {"wraps": 2**16}])
def test_a_count_runs_on_when_the_track_restarts(kind):
    times = np.arange(60)
    counts = 63_000 + np.cumsum(np.where(times < 40, 100, 900))
    read = counts % 2**16 if kind is not True else np.where(times < 20, counts, counts - 65_050)
    found = counting(kind).observe_many(bodies(times, read))
    assert any(hasattr(estimate, "restarted") for estimate in found)
    assert found[-1].mean == pytest.approx([counts[-1], 900], abs=1)


def test_a_wild_high_count_is_no_restart():
    times = np.arange(40)
    counts = np.where(times == 20, 1e9, 5000 + 100 * times)
    np.testing.assert_allclose(
        means(counting().observe_many(bodies(times, counts)), 1)[3:], 100, atol=1
    )


def test_a_counter_may_wrap_between_any_two_readings():
    times = np.arange(40)
    found = counting({"wraps": 256}).observe_many(bodies(times, (7 + 200 * times) % 256))
    np.testing.assert_allclose(means(found), 7 + 200 * times, atol=1)


def test_a_late_reading_around_a_restart_gives_the_ordered_result():
    times = np.arange(40)
    sent = bodies(times, np.where(times < 20, 5000 + 100 * times, 100 * (times - 19.5)))
    late = counting()
    late.observe_many(sent[:20] + sent[21:])
    assert_same_state(late.observe_many([sent[20]])[0], counting().observe_many(sent)[-1])


def test_a_report_on_change_holds_until_the_next():
    track = Track(gauge("pro", 10, 15, on_change=True))
    track.observe_many(bodies([0, 5, 10, 15], [2000, 2000, 2000, 0]))
    held = track.predict(3600.0)
    assert (held.mean[0], held.nis) == (pytest.approx(0, abs=1), None)
    assert held.cov[0][0] <= 15**2
    assert track.observe([500], 4000).mean[0] == pytest.approx(500, abs=5)
    smoothed = means(track.history(smooth=True))
    np.testing.assert_allclose(smoothed, [2000, 2000, 2000, 0, 0, 500], atol=45)


def test_a_silence_counts_towards_a_zones_dwell():
    zones = {"off": {"max": 100, "dwell": 60}}
    track = Track(gauge("pro", 10, 15, on_change=True) | {"zones": zones})
    track.observe_many(bodies([0, 5, 10, 15], [2000, 2000, 2000, 0]))
    assert "events" not in track.forecast([100], None)[0]
    assert not hasattr(track.predict(30.0), "events")
    assert track.predict(30.0).events == [{"type": "enter", "zone": "off", "t": 15}]


def test_a_place_that_is_reported_on_change_stays_put():
    sensors = {"gps": {"type": "position", "std": 5, "on_change": True}}
    track = Track(ship("kf", sensors=sensors))
    track.observe_many(bodies(range(10), [[50 + k * 1e-4, 1] for k in range(10)]))
    geo = track.forecast([600], None)[0]["geo"]
    assert (geo["lat"], geo["speed"]) == (
        pytest.approx(50.0009, abs=1e-5),
        pytest.approx(0, abs=0.1),
    )


def test_a_fault_that_outlasts_the_longest_is_believed():
    track, times = Track(tilt_spec("pro", longest_fault=3)), np.arange(1, 101) / 10
    found = track.observe_many(bodies(times, 30 * (times > 5), u=[0.0]))
    np.testing.assert_allclose(means(found), 30 * (times > 8.05), atol=0.5)
    assert [estimate.t for estimate in found if estimate.surprising] == times[50:81].tolist()
    np.testing.assert_allclose(means(track.history(smooth=True)), means(found), atol=0.5)


def test_an_uncertain_time_is_noise_along_the_velocity():
    initial = {"mean": [0, 30], "cov": [4, 9], "t": 0}
    track = Track(cruising("kf", 1, 2, time_std=0.5) | {"initial": initial})
    assert track.observe([20], 0).nis == pytest.approx(20**2 / (4 + 4 + 0.25 * (30**2 + 9)))


def test_a_first_reading_is_bounded_too():
    assert Track(gauge("pro", 0.3, 2, {"min": 0})).observe([-3], 0).mean == [0]


@pytest.mark.parametrize(("x", "y", "slope"), [(1, 12, 2), (3, 13, -1), (-1, 8, 2), (7, 9, -1)])
def test_a_table_is_straight_lines_that_run_on(x, y, slope):
    sensor = {"type": "expression", "outputs": ["curve(x)"], "std": 1}
    sensor["tables"] = {"curve": [[2, 14], [0, 10], [4, 12]]}
    spec = walk(sensors={"gauge": sensor}, initial={"mean": [x], "cov": 1, "t": 0})
    estimate = Track(spec).observe([y + 1], 0)
    assert estimate.innovation == pytest.approx([1])
    assert estimate.mean == pytest.approx([x + slope / (slope**2 + 1)])


def formula(output, **tables):
    sensor = {"type": "expression", "outputs": [output], "std": 1, "tables": tables}
    return walk(sensors={"gauge": sensor})


LINE = [[0, 0], [1, 1]]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (formula("x", sin=LINE), "tables: got 'sin', expected a name that is not in use"),
        (formula("f(x)", f=[*LINE, [1, 2]]), "tables.f: got two points at 1"),
        (formula("f(x, 1)", f=LINE), "f got 2 arguments, expected 1"),
        (formula("curv(x)", curve=LINE), "did you mean 'curve'"),
        (gauge("kf", 1, 1, time_std=1), "gauge.time_std: expected a timed motion with a velocity"),
        (gauge("kf", 1, 1, counter={"wraps": 0}), "gauge.counter.wraps: got 0"),
        (gauge("kf", 1, 1, {"period": 360}, counter=True), "an angle or a place is not counted"),
        (gauge("kf", 1, 1, on_change=True, longest_fault=1), "on_change: each reading is believed"),
        (tilt_spec("kf", on_change=True), "on_change: expected a sensor of type position"),
        (gauge("kf", 1, 1, {"min": 2, "max": 1}), "motion.min: got 2.0, expected no more than max"),
        (gauge("kf", 1, 1, {"max": [1, None]}), "motion.max: got 2 components"),
        (ship(motion={"type": "random_walk", "noise": 1, "min": 0}), "min: under wgs84"),
    ],
)
def test_what_makes_no_sense_is_refused(spec, message):
    with pytest.raises(Invalid, match=message):
        build_model(spec)

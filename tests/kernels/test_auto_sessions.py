"""What `auto` adds in a session: the drift floor, rest, and a noise for each sensor."""

import numpy as np
import pytest

from prokf.kernels.model import build_model
from prokf.tracks.offline.recording import filter_track
from tests.specs import readings, ship, walk
from tests.tracks.support import Track

DEGREE = np.array([111_190, 74_625])
"""Metres north and east, at 48° N."""


def car(method="auto"):
    return ship(method, motion={"type": "constant_velocity", "noise": 0.5})


def filtered(metres, method="auto", smooth=False):
    """Fixes a second apart, as metres north and east, and the estimates' places likewise."""
    times, fixes = np.arange(float(len(metres))), [48, 11] + metres / DEGREE
    estimates = filter_track(build_model(car(method)), times, fixes, smooth=smooth)
    return (estimates.geo[:, :2] - [48, 11]) * DEGREE, estimates


def path_length(places):
    return np.linalg.norm(np.diff(places, axis=0), axis=1).sum()


@pytest.mark.parametrize("smooth", [False, True])
def test_fixes_that_barely_scatter_leave_the_stated_std(smooth):
    rng = np.random.default_rng(0)
    metres = np.outer(np.arange(300), [3, 12]) + rng.normal(0, 0.05, (300, 2))
    std = filtered(metres, smooth=smooth)[1].std[:, :2]
    assert std.min() > 3.5
    assert std[20:] == pytest.approx(5, rel=0.05)


def test_a_forecast_keeps_the_floor_and_a_spec_can_turn_it_off():
    steady = readings(*((10 * k, 21 + 0.01 * (-1) ** k) for k in range(60)))
    motion, variances = {"type": "random_walk", "noise": 1e-6}, []
    for method in ("auto", {"type": "auto", "floor": False}):
        track = Track(walk(method, motion=motion))
        track.observe_many(steady)
        variances.append(track.forecast([10])[0]["cov"][0][0])
        assert track.describe()["spec"]["method"] == method
    assert variances[0] > 0.9
    assert variances[1] < 0.01


@pytest.mark.parametrize("noise", [1e-3, 0.5])
def test_a_correct_model_is_covered_95_times_in_100(noise):
    rng, covered = np.random.default_rng(1), []
    model = build_model(car() | {"motion": {"type": "constant_velocity", "noise": noise}})
    for _ in range(10):
        steps, pushes = rng.multivariate_normal(
            [0, 0], noise * np.array([[1 / 3, 0.5], [0.5, 1]]), (500, 2)
        ).T
        truth = (steps + pushes.cumsum(1) - pushes + 2).cumsum(1).T
        fixes = [48, 11] + (truth + rng.normal(0, 5, truth.shape)) / DEGREE
        estimates = filter_track(model, np.arange(500.0), fixes)
        errors = (estimates.geo[:, :2] - [48, 11]) * DEGREE - truth
        covered.append(((errors / estimates.std[:, 1::-1]) ** 2).sum(1) < 5.991)
    assert 0.93 < np.mean(covered) < 0.98


@pytest.mark.parametrize("seed", range(5))
def test_a_parked_car_gathers_no_distance_and_is_followed_when_it_leaves(seed):
    times = np.arange(3760)
    speeds = np.where(times < 100, 12, np.clip(2 * (times - 3700), 0, 12))
    truth = np.c_[0 * times, speeds.cumsum()]
    fixes, parked = truth + np.random.default_rng(seed).normal(0, 5, truth.shape), slice(130, 3700)
    for smooth in (False, True):
        places, estimates = filtered(fixes, smooth=smooth)
        assert path_length(places[parked]) < 0.05 * path_length(fixes[parked])
        assert np.mean(estimates.geo[parked, 2] == 0) > 0.95
        assert np.linalg.norm(places - truth, axis=1)[3710:].max() < 15


def test_a_cruise_is_not_expected_to_stop_dead():
    track = Track(car())
    track.observe_many([{"t": t, "y": [48, 11 + 200 * t / DEGREE[1]]} for t in range(60)])
    (ahead,) = track.forecast([30])
    assert ahead["geo"]["speed"] == pytest.approx(200, abs=0.05)
    assert ahead["cov"][0][0] == pytest.approx(ahead["cov"][1][1], rel=0.05)


def test_rounded_readings_stay_covered():
    times = 10.0 * np.arange(2000)
    truth = 21 + 1.5 * np.sin(times / 3000)
    sensors = {"room": {"type": "position", "std": 0.2}}
    spec = walk(
        "auto", motion={"type": "random_walk", "noise": 0.001}, sensors=sensors, initial=None
    )
    estimates = filter_track(build_model(spec), times, np.round(2 * truth)[:, None] / 2)
    assert np.mean(np.abs(estimates.mean[:, 0] - truth) < 1.96 * estimates.std[:, 0]) > 0.95


def test_each_sensor_learns_its_own_noise():
    rng, gauge = np.random.default_rng(2), {"type": "position", "std": 1}
    truth = rng.normal(size=400).cumsum()
    observations = [
        {"t": t + 1, "y": [x + rng.normal(0, std)], "sensor": name}
        for t, x in enumerate(truth.tolist())
        for name, std in (("good", 0.2), ("poor", 5))
    ]
    estimates = Track(walk("auto", sensors={"good": gauge, "poor": gauge})).observe_many(
        observations
    )
    errors = [estimate.mean[0] for estimate in estimates[1::2]] - truth
    # With both taken at their word it would be 2, and with the good one alone 0.47.
    assert errors[100:].std() < 0.4

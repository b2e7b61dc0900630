"""Small seeded versions of the experiments."""

import numpy as np
import pytest

from tests.accuracy import nonlinear, recordings, scenarios, scoring, truth


def small(name):
    return scenarios.tracking(name, runs=40, steps=1000, seed=7)


@pytest.mark.parametrize(
    ("name", "pro_over_kf", "auto_over_pro"),
    [
        ("correct", (1, 1.15), 1),
        ("outlier", (0.2, 0.6), 0.85),
        ("systematic", (0.85, 1), 1.02),
        ("maneuver, position only", (0.2, 0.5), 0.4),
    ],
)
def test_tracking(name, pro_over_kf, auto_over_pro):
    kf, pro, auto = (scoring.run(small(name), method) for method in ("kf", "pro", "auto"))
    assert pro_over_kf[0] < pro.error() / kf.error() < pro_over_kf[1]
    assert auto.error() <= auto_over_pro * pro.error()
    assert auto.error() <= 1.05 * kf.error()
    assert pro.coverage(2) > 0.9
    assert 0.93 < auto.coverage(2) < (0.98 if name == "correct" else 0.995)


@pytest.mark.parametrize("name", scenarios.WRONG_STD)
def test_auto_comes_near_a_kalman_filter_that_knows_the_sensor(name):
    runs, factors = scenarios.wrong_std(name, runs=40, seed=7)
    auto = scoring.run(runs, "auto", floor=False)
    assert auto.error() < 1.5 * scoring.informed_kalman_error(runs, factors)
    assert 0.85 < auto.coverage(2) < 0.99


@pytest.mark.parametrize("method", ["pro", "auto"])
@pytest.mark.parametrize("name", scenarios.TRACKING[:4])
def test_smoothing_stays_positive_definite_and_lowers_the_error(name, method):
    smoothed = scoring.run(small(name), method, smooth=True)
    assert np.isfinite(smoothed.log_score).all()
    assert smoothed.error() < 0.8 * scoring.run(small(name), method).error()


def test_tuned_wolf_beats_pro_on_outliers_but_not_on_a_level_shift():
    runs = small("outlier")
    assert (
        scoring.run(runs, "wolf_imq", scoring.tuned(runs, "wolf_imq")).error()
        < scoring.run(runs, "pro").error()
    )
    shift = scenarios.location("level shift", 7)
    assert scoring.run(shift, "pro").error() < 0.3 * scoring.run(shift, "wolf_imq").error()


def test_lorenz96():
    runs, _ = scenarios.lorenz96(4000, seed=7, size=8)
    ekf, pro = (scoring.run(runs, method) for method in ("kf", "pro"))
    assert pro.error() < ekf.error()
    assert pro.coverage(8) > ekf.coverage(8)


@pytest.mark.parametrize("noise", [1e-6, 1])
def test_auto_on_ships(data, noise):
    ships = recordings.ships(data)
    tracks = list(ships.values())[1::2]
    best = np.median(recordings.one_step_errors(tracks, "kf", 1))
    assert np.median(recordings.one_step_errors(tracks, "auto", noise)) < 1.3 * best
    assert recordings.throw_of_the_bad_fix(ships[recordings.MOORED], "auto", noise) < 50


@pytest.mark.parametrize("noise", [1e-4, 100])
def test_auto_on_a_phone(data, noise):
    assert recordings.phone_error(data, "auto", noise) < 1.2 * recordings.phone_error(data, None, 0)


@pytest.mark.parametrize(("name", "released"), [("phone_elevated1", 9.54), ("spp_nagoya", 5.33)])
def test_auto_covers_the_truth_as_well_as_raw_fixes_do(data, name, released):
    recording = truth.Recording(data, name)
    raw, fitted = recording.raw(), recording.fitted("pro")
    for how in ({}, {"smooth": True}, {"spec": fitted}):
        auto = recording.run("auto", **how)
        assert auto.coverage >= min(raw.coverage, 0.9) - 0.05
        assert auto.radius <= 1.5 * raw.radius
        assert auto.rmse <= 1.05 * released


@pytest.mark.parametrize(("name", "released"), [("plaza1", 6.27), ("uwb_maze1", 0.228)])
def test_auto_covers_the_truth_on_ranges_as_well_as_pro(data, name, released):
    recording = truth.Recording(data, name)
    auto = recording.run("auto")
    assert auto.coverage >= recording.run("pro").coverage
    assert auto.rmse <= 1.05 * released


def test_sigma_points_help_where_the_model_bends_within_the_uncertainty():
    jacobian, unscented = (
        nonlinear.simulated("Radar, bearing ± 15°", "kf", linearization, runs=30, seed=7)
        for linearization in ("jacobian", "unscented")
    )
    assert unscented[0] < jacobian[0]
    assert unscented[1] > jacobian[1] + 0.1

"""`series` as a session runs it, on values whose truth is known."""

import numpy as np
import pytest

from prokf.errors import Invalid
from prokf.filters.series.changes import BY_FAR
from prokf.kernels.model import build_model
from prokf.spec.series import DAY, WEEK, YEAR, most_harmonics
from prokf.tracks.offline.forecast import forecast_from
from prokf.tracks.offline.recording import filter_track
from tests.tracks.support import Track

SPEC = {"motion": "series"}
SEEDS = range(100, 104)


def run(times, values, spec=SPEC, **options):
    times = times * np.arange(len(values), dtype=float) if np.isscalar(times) else times
    return filter_track(build_model(spec), times, np.reshape(values, (len(times), -1)), **options)


def cleaned(*arguments, **options):
    return run(*arguments, **options).mean[:, 0]


def ahead(times, values, seconds):
    return forecast_from(build_model(SPEC), run(times, values).last, np.array(seconds, float))


def noise(seed, count, std=0.2):
    return std * np.random.default_rng(seed).normal(size=count)


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def daily(times):
    return 20 + 3 * np.sin(2 * np.pi * times / DAY) + np.cos(4 * np.pi * times / DAY)


def bodies(times, values):
    return [
        {"t": float(t), "y": None if y != y else float(y)}
        for t, y in zip(times, values, strict=True)
    ]


@pytest.mark.parametrize(("factor", "offset"), [(1e-12, 0), (1e12, 0), (-1, 1e6)])
def test_no_unit_matters(factor, offset):
    values = daily(600 * np.arange(500)) + noise(0, 500)
    usual, other = run(600, values), run(600, factor * values + offset)
    np.testing.assert_allclose((other.mean - offset) / factor, usual.mean, rtol=1e-5)
    np.testing.assert_allclose(other.std[1:] / abs(factor), usual.std[1:], rtol=1e-4)


@pytest.mark.parametrize("is_regular", [True, False])
def test_it_cleans_a_daily_cycle_and_forecasts_it(is_regular):
    rng = np.random.default_rng(1)
    times = 900 * (np.arange(1000.0) if is_regular else rng.exponential(size=1000).cumsum())
    values, hours = daily(times) + noise(1, 1000), 3600 * np.arange(1, 25)
    assert rms((cleaned(times, values) - daily(times))[500:]) < 0.12
    future = ahead(times, values, hours)
    assert np.abs(future.mean[:, 0] - daily(times[-1] + hours)).max() < 0.4
    assert (np.ptp([future.bounds["low"], future.bounds["high"]], axis=0) < 2.5).all()


@pytest.mark.parametrize(("interval", "period"), [(WEEK, YEAR), (DAY, WEEK)])
def test_readings_too_far_apart_for_a_day_follow_the_calendar(interval, period):
    truth = 5 * np.sin(2 * np.pi * interval * np.arange(420) / period)
    future = ahead(interval, truth[:400] + noise(2, 400), interval * np.arange(1, 21))
    assert np.abs(future.mean[:, 0] - truth[400:]).max() < 0.6


def test_the_day_is_learned_once_sparse_readings_turn_dense():
    times = np.r_[DAY * np.arange(40), 40 * DAY + 3600 * np.arange(600)]
    future = ahead(times, daily(times) + noise(3, 640), [6 * 3600, 12 * 3600])
    assert np.abs(future.mean[:, 0] - daily(times[-1] + 3600 * np.array([6, 12]))).max() < 0.5


@pytest.mark.parametrize("interval", [1e-6, 0.01])
def test_fast_readings(interval):
    truth = 5 * np.sin(np.arange(2000) / 30)
    assert rms((cleaned(interval, truth + noise(4, 2000)) - truth)[500:]) < 0.14


@pytest.mark.parametrize("slope", [0.02, 1])
def test_a_trend_is_carried_on(slope):
    future = ahead(10, slope * np.arange(1500) + noise(5, 1500), [1000])
    assert future.mean[0, 0] == pytest.approx(slope * 1599, abs=slope * 20)


@pytest.mark.parametrize("value", [0, 21.5, -1e20])
def test_a_constant_stays_as_it_is(value):
    track = run(600, np.full(400, float(value)), smooth=True)
    assert (track.mean == value).all()
    assert ((track.std > 0) & (track.std <= 2e-3 * abs(value) + 1e-50)).all()
    assert not track.surprising.any()
    assert not any(track.answers)


def test_rounded_readings_are_no_surprise():
    truth = 21 + np.sin(np.arange(3000) / 200)
    values = np.round(truth + noise(6, 3000, 0.1))
    track = run(10, values)
    assert rms(track.mean[:, 0] - truth) < 0.85 * rms(values - truth)
    assert track.surprising.mean() < 0.005


def test_a_mostly_zero_series_rests_at_zero():
    rng = np.random.default_rng(7)
    values = (rng.random(2000) < 0.03) * rng.exponential(5, 2000)
    assert np.abs(cleaned(600, values)[values == 0]).mean() < 0.05


@pytest.mark.parametrize("std", [0, 0.2])
def test_steps_are_followed_and_smoothed_where_they_were(std):
    truth = np.repeat([20.0, 25, 18, 22, 30, 20], 200)
    values, is_settled = truth + noise(8, 1200, std), np.arange(1200) % 200 > 1
    assert np.abs(cleaned(10, values) - truth)[is_settled].max() < 0.3 + 2.5 * std
    assert np.abs(cleaned(10, values, smooth=True) - truth).max() < 0.3 + 2.5 * std


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("before", "jump"), [(30, 20), (50, 159), (50, 1e20), (600, 10)])
def test_a_real_jump_is_followed_and_stays(seed, before, jump):
    values = 21 + noise(seed, before + 30) + jump * (np.arange(before + 30) >= before)
    assert cleaned(10, values)[before + 2 :] == pytest.approx(21 + jump, abs=1, rel=1e-14)
    assert ahead(10, values, [600]).mean[0, 0] == pytest.approx(21 + jump, abs=1, rel=1e-14)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("wild", [85, 1e9, -1e30])
def test_a_lone_outlier_is_left_out_after_a_pause_too(seed, wild):
    in_bursts = (60 * np.arange(20)[:, None] + 0.1 * np.arange(5)).ravel()
    for times in (10 * np.arange(100.0), in_bursts, np.arange(100.0) + 25 * (np.arange(100) >= 50)):
        values = 21 + noise(seed, 100)
        values[50] = wild
        assert np.abs(cleaned(times, values) - 21).max() < 1


@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_wild_first_reading_is_forgotten(place):
    values = 21 + noise(9, 60)
    values[place] = 1e9
    track = run(10, values)
    assert np.abs(track.mean[4:] - 21).max() < 1
    assert track.std[-1] < 0.3


def test_an_error_code_is_missing_and_no_record():
    values = 21 + noise(10, 300)
    values[200:204] = 85
    spec = SPEC | {"sensors": {"probe": {"type": "position", "max": 60}}}
    estimates = Track(spec).observe_many(bodies(10 * np.arange(300), values))
    assert max(abs(estimate.mean[0] - 21) for estimate in estimates) < 1
    assert {(e.status, hasattr(e, "alarm")) for e in estimates[200:204]} == {("missing", False)}


@pytest.mark.parametrize("outage", [30 * DAY, 1e15])
def test_after_a_long_outage_it_takes_up_the_new_level(outage):
    times = 600 * np.arange(700) + outage * (np.arange(700) >= 600)
    truth = np.where(np.arange(700) < 600, daily(times), 40)
    track = run(times, truth + noise(11, 700))
    assert np.abs(track.mean[602:] - 40).max() < 1
    assert track.std[-1] < 0.5


def test_a_stated_std_is_taken_and_a_readings_own_too():
    values, std = 21 + noise(12, 600), np.where(np.arange(600) % 2, 0.2, 50)
    values[::2] += noise(13, 300, 50)
    track = run(10, values, std=std, smooth=True)
    assert rms(track.mean[100:, 0] - 21) < 0.2
    assert 0.01 < track.std[100:].mean() < 0.4


def test_intervals_hold_their_level():
    rng, model = np.random.default_rng(14), build_model(SPEC)
    values = np.convolve(rng.standard_t(3, 4020), 0.8 ** np.arange(21), "valid")
    track = run(3600, values)
    holds = np.abs(track.innovation[1000:, 0])
    bounds = forecast_from(model, track.last, np.array([3600.0, 16 * 3600])).bounds
    reach = (bounds["high"] - bounds["low"])[:, 0] / 2
    assert reach[0] == pytest.approx(np.quantile(holds, 0.95), rel=0.4)
    assert reach[1] == pytest.approx(np.quantile(np.abs(values), 0.95), rel=0.4)
    assert 0.9 < np.mean(~track.surprising) < 1


def test_blank_rows_change_nothing():
    values = daily(600 * np.arange(1200)) + noise(15, 1200)
    is_read = (np.arange(1200) % 100 < 30) & (np.arange(1200) % 3 != 2)
    for smooth in (False, True):
        whole = run(600, np.where(is_read, values, np.nan), smooth=smooth)
        read = run(600.0 * np.flatnonzero(is_read), values[is_read], smooth=smooth)
        np.testing.assert_allclose(whole.mean[is_read], read.mean, rtol=1e-7)
        np.testing.assert_allclose(whole.std[is_read], read.std, rtol=1e-6)


def test_a_session_with_late_readings_and_a_retune_smooths_as_a_file_does():
    times, spec = 600 * np.arange(1300.0), SPEC | {"history": 2000}
    values = daily(times) + noise(16, 1300)
    sent, track = bodies(times, values), Track(spec)
    track.observe_many(sent[:700] + sent[701:740] + sent[700:701])
    track.retune({"alarm": {"rate": 0.01}, "sensors": {"position": {"max": 60}}})
    track.observe_many(sent[740:])
    for smooth in (False, True):
        kept = [e for e in track.history(smooth) if hasattr(e, "y")]
        expected = run(times, values, smooth=smooth)
        np.testing.assert_allclose([e.mean for e in kept], expected.mean, rtol=1e-8)
        np.testing.assert_allclose([e.cov[0] for e in kept], expected.std**2, rtol=1e-6)


@pytest.mark.parametrize("initial", [{"mean": [0], "cov": 1e12}, {"mean": [21], "cov": 0.04}])
def test_it_starts_from_a_given_estimate(initial):
    values = 21 + noise(17, 50)
    assert np.abs(cleaned(10, values, SPEC | {"initial": initial}) - 21).max() < 0.7


@pytest.mark.parametrize("axes", [1, 20, 100])
def test_the_most_harmonics_fit_in_an_entry(axes):
    cycles = [{"period": DAY, "harmonics": most_harmonics(axes)}]
    model = build_model({"motion": {"type": "series", "axes": axes, "cycles": cycles}})
    assert most_harmonics(axes) >= 8
    assert model.shape.state_size < 2**16


@pytest.mark.parametrize(
    ("change", "start"),
    [
        ({"method": "pro"}, "method"),
        ({"frame": "wgs84"}, "frame"),
        ({"reacquire": True}, "reacquire"),
        ({"motion": {"type": "series", "noise": 1}}, "motion.noise"),
        ({"motion": {"type": "series", "cycles": [{"period": 0}]}}, "motion.cycles"),
        (
            {"motion": {"type": "series", "cycles": [{"period": 9, "harmonics": 20}] * 2}},
            "motion.cycles",
        ),
        ({"sensors": {"a": {"type": "linear", "H": [[1]], "std": 1}}}, "sensors.a.type"),
        ({"sensors": {"a": {"type": "position", "calibrate": ["offset"]}}}, "sensors.a.calibrate"),
        ({"alarm": {"rate": 0}}, "alarm.rate"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(change, start):
    with pytest.raises(Invalid, match=f"^{start}"):
        build_model(SPEC | change)


@pytest.mark.parametrize("seed", range(40))
def test_any_readings_give_finite_estimates(seed):
    rng = np.random.default_rng(seed)

    def spells(low, high):
        return np.repeat(10.0 ** rng.uniform(low, high, 400), rng.geometric(0.1, 400))[:400]

    times = np.cumsum(spells(-6, 7 * (seed % 3)) * (rng.random(400) < 0.9))
    values = spells(-40, 28) * rng.choice([-1, 0, 1], 400, p=[0.1, 0.2, 0.7])
    values += spells(-200 if seed % 2 else -3, 3) * rng.normal(size=400)
    values[rng.random(400) < 0.1] = np.nan
    std = None if seed % 4 else np.where(rng.random(400) < 0.5, np.nan, spells(-20, 20))
    for smooth in (False, True):
        track = run(times, values, std=std, smooth=smooth)
        assert np.isfinite([track.mean, track.std]).all()
    calm = run(np.r_[times, times[-1] + 1 + np.arange(600)], np.r_[values, 21 + noise(seed, 600)])
    # It starts afresh only if it is that far off. A smaller error has to fade.
    assert np.abs(calm.mean[-100:] - 21).max() < BY_FAR


@pytest.mark.parametrize("first", [5.1, 0.0])
def test_in_hindsight_the_first_value_is_no_surer_than_the_next(first):
    std = run(1, first + np.array([0, 0.2, -0.1, 0.1, 0.15]), smooth=True).std[:, 0]
    assert std[0] >= std[1] > 0.02

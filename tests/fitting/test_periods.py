import numpy as np
import pytest

from prokf.fitting import fit_tracks, search
from prokf.fitting.periods import with_waves
from prokf.fitting.spectrum import waves_in
from prokf.spec.series import DAY, WEEK

TIDE = 44_714.0
DAILY = [{"period": DAY, "harmonics": 8}]
HOURS = 3600.0 * np.arange(1000)


def noise(seed, count=1000):
    return np.random.default_rng(seed).normal(size=count)


def cycles_in(times, values):
    return with_waves(DAILY, waves_in(times, values), 24)


def test_a_fit_returns_the_tide(client):
    values = np.sin(2 * np.pi * HOURS / TIDE) + 0.1 * noise(0)
    sent = [{"t": t, "y": y} for t, y in zip(HOURS.tolist(), values.tolist(), strict=True)]
    fit = client.fit({"motion": "series"}, sent)
    assert fit.spec["motion"]["cycles"] == [
        *DAILY,
        {"period": pytest.approx(TIDE, rel=1e-3), "harmonics": 1},
    ]
    assert fit.score_after > fit.score_before
    assert fit_tracks({"motion": "series"}, [(HOURS, values[:, None])]).spec == fit.spec


def test_weekends_are_harmonics_of_a_week():
    values = np.sin(2 * np.pi * HOURS / DAY) + 2 * (HOURS // DAY % 7 > 4) + 0.3 * noise(1)
    day, week = cycles_in(HOURS, values)
    assert (day, week["period"]) == (DAILY[0], WEEK)
    assert week["harmonics"] >= 3


def test_irregular_readings_with_outliers_and_a_trend():
    times = np.random.default_rng(2).exponential(600, 2000).cumsum()
    values = np.sin(2 * np.pi * times / 25_000) + noise(3, 2000) + times / 1e5
    values[::500] = 1e6
    assert cycles_in(times, values)[1]["period"] == pytest.approx(25_000, rel=2e-3)


@pytest.mark.parametrize("seed", range(5))
def test_what_does_not_repeat_has_no_period(seed):
    white = noise(seed)
    passing = white + 5 * np.sin(HOURS / 5000) * np.sign(HOURS - HOURS[330])
    for values in (white, white.cumsum(), white.cumsum().cumsum(), 0 * white, HOURS**2):
        assert cycles_in(HOURS, values) == DAILY
    assert not any(abs(1 / f / np.pi - 1e4) < 30 for f in waves_in(HOURS, passing).frequencies)


def test_a_fit_is_bounded_by_work_and_says_when_it_stopped_short(monkeypatch):
    sensors = {"probe": {"type": "position", "std": 1}}
    spec = {"motion": {"type": "random_walk", "noise": 1}, "sensors": sensors}
    track = np.arange(200.0), (noise(4, 200).cumsum() + noise(5, 200))[:, None]
    assert fit_tracks(spec, [track]).notice is None
    monkeypatch.setattr(search, "MAX_WORK", 199 * 12)
    assert "stopped short after 12 tries" in fit_tracks(spec, [track]).notice

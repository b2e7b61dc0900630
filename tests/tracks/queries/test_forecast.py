import numpy as np
import pytest
from scipy.integrate import dblquad
from scipy.stats import multivariate_normal, norm

import prokf
from prokf.tracks.queries.intervals import radius
from tests.accuracy.field_cases import bodies, car, drive, room, temperatures
from tests.specs import cruise, readings, ship, walk
from tests.tracks.support import Track


def test_intervals_are_of_the_next_reading():
    track = Track(cruise("kf", mean=(3, 2)))
    track.observe_many(readings((1, 5), (2, 7)))
    for ahead in track.forecast([0, 4], levels=[0.5, 0.99]):
        for found, level in zip(ahead["intervals"], (0.5, 0.99), strict=True):
            low, high = norm.interval(level, ahead["mean"][0], np.sqrt(ahead["cov"][0][0] + 1))
            assert found == {
                "level": level,
                "low": pytest.approx([low]),
                "high": pytest.approx([high]),
            }
    assert "intervals" not in track.forecast([4])[0]


@pytest.mark.parametrize("cov", [[[4, 0], [0, 4]], [[9, 2], [2, 1]], [[1, 0], [0, 0.003]]])
@pytest.mark.parametrize("level", [0.5, 0.95])
def test_a_radius_holds_its_level(cov, level):
    reach, density = radius(np.array(cov, float), np.array(level)), multivariate_normal(cov=cov).pdf

    def half(x):
        return np.sqrt(reach**2 - x**2)

    inside = dblquad(lambda y, x: density([x, y]), -reach, reach, 0, half, epsabs=1e-4)[0]
    assert 2 * inside == pytest.approx(level, abs=1e-3)


def test_a_place_has_a_radius_whatever_its_sensor_screens_out():
    sensors = {"log": {"type": "speed_course", "std": [0.1, 2]}} | ship()["sensors"]
    sensors["ais"] |= {"ignore": [[0, 0]]}
    session = prokf.Session(ship("kf", sensors=sensors))
    session.observe([48, 11], t=0, sensor="ais")
    session.observe([5, 350], t=0, sensor="log")
    ahead = session.forecast(10, levels=[0.95])
    expected = np.sqrt(5.991 * (ahead.cov[0][0] + 25))
    assert ahead.intervals == [{"level": 0.95, "radius": pytest.approx(expected, rel=0.02)}]
    (course,) = session.forecast(0, levels=[0.95], sensor="log").intervals
    assert course["low"] == pytest.approx([5 - 0.277, 350 - 5.54], abs=0.02)


@pytest.mark.parametrize("method", ["auto", "moving"])
def test_a_bank_s_intervals_hold_the_next_fix(method):
    _, _, fixes = drive(1, times := np.arange(300))
    track, held = Track(car(method)), []
    for body in bodies(times, fixes):
        (ahead,) = track.forecast([1], levels=[0.5, 0.95])
        miss = track.change("observations", body)["innovation"]
        if body["t"] > 20:
            held.append([np.hypot(*miss) <= found["radius"] for found in ahead["intervals"]])
    assert np.mean(held, 0) == pytest.approx([0.52, 0.95], abs=0.08)


def test_intervals_keep_within_bounds_and_need_a_start():
    track = Track(walk(motion={"type": "random_walk", "noise": 1, "min": 0}, initial=None))
    assert "intervals" not in track.forecast([1], levels=[0.9])[0]
    track.observe([0.5], 0)
    assert track.forecast([1], levels=[0.9])[0]["intervals"][0]["low"] == [0]


@pytest.mark.parametrize("asked", [{"levels": [95]}, {"levels": [0]}, {"sensor": "other"}])
def test_a_wrong_question_is_refused(asked):
    with pytest.raises(Exception, match=f"{next(iter(asked))}: got"):
        prokf.Session(walk()).forecast(1, **asked)


def test_a_forecast_past_a_reading_that_was_set_aside_is_the_prediction():
    track, sent = Track(room("pro")), bodies(np.arange(20), temperatures(0, 20))
    replies = track.observe_many([*sent[:10], {"t": 5000, "y": [22]}, *sent[10:]])
    assert replies[11].set_aside == [11]
    before, after = track.forecast([100, 6000])
    predicted = track.predict(6000)
    assert (after["mean"], after["cov"]) == (predicted.mean, predicted.cov)
    assert after["mean"][0] - before["mean"][0] > 0.5

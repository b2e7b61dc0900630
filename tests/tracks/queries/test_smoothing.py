import numpy as np
import pytest

from prokf.tracks.offline import recording
from tests.accuracy.field_cases import bodies
from tests.specs import cruise, readings, walk
from tests.tracks.support import Track


@pytest.mark.parametrize("method", ["pro", "auto"])
def test_a_level_shift_is_not_carried_back_into_the_past(method):
    track = Track(walk(method, motion={"type": "random_walk", "noise": 1e-4}))
    track.observe_many(readings(*enumerate([0] * 50 + [100] * 50)))
    means = np.array([estimate.mean[0] for estimate in track.history(smooth=True)])
    assert np.abs(means[:48]).max() < 2
    assert np.abs(means[56:] - 100).max() < 2


def test_a_file_gets_the_services_numbers_across_chunks(monkeypatch):
    monkeypatch.setattr(recording, "CHUNK", 7)
    rng, track = np.random.default_rng(0), Track(cruise("pro", initial=None))
    times, values = rng.integers(0, 3, 40).cumsum() * 1.0, rng.standard_t(1, 40)
    values[[0, 11, 12, 20, 25, 32, 39]] = np.nan
    track.observe_many(
        readings(*((t, None if np.isnan(y) else y) for t, y in zip(times, values, strict=True)))
    )
    for smooth in (False, True):
        estimates = recording.filter_track(track.model, times, values[:, None], smooth=smooth)
        assert estimates.mean.tolist() == [list(e.mean) for e in track.history(smooth)]


def test_blank_rows_get_what_the_textbook_smoother_gives_them():
    rng, track = np.random.default_rng(0), Track(cruise("kf"))
    times, values = rng.uniform(0.2, 3, 30).cumsum(), rng.normal(size=30)
    values[[3, 9, 10, 11, 20, 28, 29]] = np.nan
    filtered = track.observe_many(
        readings(*((t, None if np.isnan(y) else y) for t, y in zip(times, values, strict=True)))
    )
    smoothed, noise = track.history(smooth=True)[-30:], track.model.spec["motion"]["noise"]
    mean, cov = np.array(filtered[-1].mean), np.array(filtered[-1].cov)
    for k in range(28, -1, -1):
        dt, m, P = times[k + 1] - times[k], np.array(filtered[k].mean), np.array(filtered[k].cov)
        F = np.array([[1, dt], [0, 1]])
        predicted = F @ P @ F.T + noise * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        gain = P @ F.T @ np.linalg.inv(predicted)
        mean, cov = m + gain @ (mean - F @ m), P + gain @ (cov - predicted) @ gain.T
        np.testing.assert_allclose(smoothed[k].mean, mean, atol=1e-9)
        np.testing.assert_allclose(smoothed[k].cov, cov, atol=1e-9)


@pytest.mark.parametrize("method", ["pro", "auto"])
def test_predictions_between_readings_change_no_smoothed_reading(method):
    times, values = 5.0 * np.arange(40), 50 * np.sin(np.arange(40) / 3)
    plain, busy = (Track(cruise(method, initial=None)) for _ in range(2))
    plain.observe_many(sent := bodies(times, values))
    for body in sent:
        busy.change("observations", body)
        busy.predict(2)
    ours = [estimate.mean for estimate in busy.history(smooth=True) if hasattr(estimate, "y")]
    np.testing.assert_allclose(ours, [e.mean for e in plain.history(smooth=True)], atol=1e-6)

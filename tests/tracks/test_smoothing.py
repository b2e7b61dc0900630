import numpy as np
import pytest

from prokf.tracks import offline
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
    monkeypatch.setattr(offline, "CHUNK", 7)
    rng, track = np.random.default_rng(0), Track(cruise("pro", initial=None))
    times, values = rng.integers(0, 3, 40).cumsum() * 1.0, rng.standard_t(1, 40)
    values[[0, 20]] = np.nan
    track.observe_many(
        readings(*((t, None if np.isnan(y) else y) for t, y in zip(times, values, strict=True)))
    )
    for smooth in (False, True):
        estimates = offline.filter_track(track.model, times, values[:, None], smooth=smooth)
        assert estimates.mean.tolist() == [list(e.mean) for e in track.history(smooth)]

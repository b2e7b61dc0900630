import numpy as np
import pytest

from tests.specs import ship
from tests.tracks.support import Track


@pytest.mark.parametrize("method", ["pro", "auto", "kf"])
@pytest.mark.parametrize("size", [1e6, 4294967295, 1e15, 1e29])
def test_a_track_comes_back_from_sentinel_values(method, size):
    rng, track = np.random.default_rng(0), Track(ship(method, frame="local"))
    values = 5 * rng.normal(size=(1500, 2))
    values[20:22] = [size, -size / 3]
    estimates = track.observe_many([{"t": t, "y": y} for t, y in enumerate(values.tolist())])
    assert min(np.diag(estimate.cov).min() for estimate in estimates) > 0
    assert np.abs(estimates[-1 if method == "kf" else 100].mean[:2]).max() < 30


@pytest.mark.parametrize("method", ["pro", "auto", "kf"])
def test_a_gap_of_decades(method):
    track = Track(ship(method, frame="local"))
    times = [*range(10), *range(1_800_000_000, 1_800_000_050)]
    estimates = track.observe_many([{"t": t, "y": [t % 100, 3.0]} for t in times])
    assert min(np.diag(estimate.cov).min() for estimate in estimates) > 0
    assert estimates[-1].mean == pytest.approx([49, 3, 1, 0], abs=0.5)

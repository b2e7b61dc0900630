import numpy as np
import pytest

from prokf.errors import Invalid
from prokf.fitting import fit_tracks
from prokf_client import InvalidError
from tests.api.test_recordings import BAD_LINE, MOORED, ais_reports
from tests.specs import readings, ship, walk

LEVEL = walk("pro", initial=None)


def noise_of(fit):
    (sensor,) = fit.spec["sensors"].values()
    return np.array([fit.spec["motion"]["noise"], np.square(sensor["std"])])


def simulated(count=3000, axes=1):
    """Process noise 1 and sensor variance 9."""
    rng = np.random.default_rng(0)
    return rng.normal(size=(count, axes)).cumsum(0) + 3 * rng.normal(size=(count, axes))


def test_the_nile_matches_durbin_and_koopman(client, data):
    flows = np.loadtxt(data / "nile.csv", delimiter=",", skiprows=1)
    fit = client.fit(LEVEL, readings(*flows), robust=False)
    assert noise_of(fit) == pytest.approx([1469.1, 15099], rel=0.02)
    assert fit.score_after > fit.score_before
    assert client.session(spec=fit.spec).observe(1120).seq == 1


def test_the_bad_ais_fix_changes_little(client, data):
    reports = ais_reports(data)
    fits = [
        client.fit(ship(), [report for report in part if report["session"] == MOORED])
        for part in (reports, reports[: BAD_LINE - 2] + reports[BAD_LINE - 1 :])
    ]
    assert noise_of(fits[0]) == pytest.approx(noise_of(fits[1]), rel=0.1)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e9])
def test_outliers_and_units_do_not_mislead_it(scale):
    values = simulated()
    values[::50] += 1e4
    fit = fit_tracks(LEVEL, [(np.arange(1.0, 3000), scale * values[1:])])
    assert noise_of(fit) / scale**2 == pytest.approx([1, 9], rel=0.3)


def test_columns_in_different_units_get_their_own_noise():
    spec = LEVEL | {"motion": {"type": "random_walk", "axes": 2, "noise": 1}}
    units = np.array([1e-3, 1e4])
    fit = fit_tracks(spec, [(np.arange(3000.0), simulated(axes=2) * units)])
    np.testing.assert_allclose(noise_of(fit) / units**2, [[1, 1], [9, 9]], rtol=0.3)


def test_a_long_recording_is_sampled():
    assert fit_tracks(LEVEL, [(np.arange(1e5), simulated(100_000))]).readings <= 8000


def test_too_little_or_constant_data(client):
    with pytest.raises(InvalidError, match="got 4 usable readings"):
        client.fit(LEVEL, readings(*enumerate(range(5))))
    with pytest.raises(InvalidError, match="item 1: t"):
        client.fit(LEVEL, [{"t": 0, "y": 1}, {"y": 2}])
    with pytest.raises(Invalid, match="never change"):
        fit_tracks(LEVEL, [(np.arange(50.0), np.ones((50, 1)))])

import numpy as np
import pytest

from prokf.errors import Invalid
from prokf.fitting import FitResult, fit_tracks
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


def stated(method, std):
    return walk(method, initial=None, sensors={"gauge": {"type": "position", "std": std}})


def test_a_stated_std_is_kept(http):
    body = {"spec": stated("pro", 5), "observations": readings(*enumerate(simulated()[:, 0]))}
    fit = FitResult(**http.post("/v1/fit", json=body).json())
    assert noise_of(fit) == pytest.approx([1, 25], rel=0.3)
    assert fit.spec["sensors"]["gauge"]["std"] == 5
    assert fit.sensors["gauge"] == {"std": "kept", "scatter": pytest.approx([3], rel=0.1)}
    assert "kept" in fit.notice
    assert http.post("/v1/fit", json=body | {"std": "guess"}).json()["notice"] is None


@pytest.mark.parametrize(("std", "meaning"), [(5, "guess"), (1, "stated"), (1e6, "stated")])
def test_any_other_std_becomes_the_scatter(std, meaning):
    fit = fit_tracks(stated("kf", std), [(np.arange(3000.0), simulated())], std=meaning)
    assert fit.spec["sensors"]["gauge"] == {"type": "position", "std": pytest.approx(3, rel=0.1)}
    assert fit.sensors["gauge"]["std"] == "fitted"


def test_a_pessimistic_accuracy_column_does_not_distort_the_process_noise():
    rng = np.random.default_rng(1)
    stds = rng.choice([0.5, 5], 3000)
    values = rng.normal(size=3000).cumsum() + stds * rng.normal(size=3000)
    fit = fit_tracks(LEVEL, [(np.arange(3000.0), values[:, None], 10 * stds)])
    assert fit.spec["motion"]["noise"] == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize(
    ("rows", "place"),
    [
        ([0], (0, 0)),
        ([0], (48.2, 11)),
        ([1], (48.2, 11)),
        (range(200, 210), (0, 0)),
        (range(200, 210), (48.03, 11)),
    ],
)
def test_a_bad_start_or_a_burst_does_not_mislead_it(rows, place):
    rng = np.random.default_rng(2)
    metres = (0.3 * rng.normal(size=(600, 2)).cumsum(0) + 5).cumsum(0) + rng.normal(0, 5, (600, 2))
    times, fixes = np.arange(600.0), [48, 11] + metres / [111_200, 74_600]
    clean = fit_tracks(ship(), [(times, fixes)])
    fixes[list(rows)] = place
    assert noise_of(fit_tracks(ship(), [(times, fixes)])) == pytest.approx(noise_of(clean), rel=0.3)

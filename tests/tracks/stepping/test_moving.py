"""`moving`, beyond the field cases that it shares with `auto`."""

import numpy as np
import pytest

import prokf
from prokf.errors import Invalid
from prokf.fitting import fit_tracks
from prokf.kernels.model import build_model
from prokf.limits import Limits
from prokf.tracks.offline.recording import filter_track
from prokf.tracks.offline.session import LocalSession
from prokf.tracks.state.config import Config
from tests.accuracy import forecasting
from tests.accuracy.field_cases import bodies, car, drive, metres, noisy
from tests.accuracy.forecasting import MOVING
from tests.accuracy.rule_cases import at_offsets
from tests.specs import assert_same_state
from tests.tracks.support import Track


def wandering(seed, count, interval, speed, memory):
    """Metres east and north of a thing whose velocity forgets itself in `memory` intervals."""
    rng, velocities, kept = np.random.default_rng(seed), [np.zeros(2)], np.exp(-0.1 / memory)
    for push in rng.normal(0, speed * np.sqrt(1 - kept**2), (10 * count - 1, 2)):
        velocities.append(kept * velocities[-1] + push)
    return rng, (0.1 * interval * np.cumsum(velocities, 0))[::10]


def test_the_whole_spec_is_two_keys(client, name):
    session = client.session(name, MOVING)
    spec = session.read().spec
    assert (spec["method"], spec["alarm"]["rate"]) == ("auto", 0.001)
    assert spec["sensors"] == {"position": {"type": "position", "std": 10}}
    _, truth, fixes = drive(0, times := 60 * np.arange(20))
    session.observe_many(bodies(times[:-1], fixes[:-1]))
    ahead = session.forecast(60, levels=[0.5, 0.95])
    miss = metres(np.array([ahead.geo[:2]]), truth[-1:])[0]
    assert ahead.intervals[0]["radius"] < ahead.intervals[1]["radius"] < 100
    assert miss < ahead.intervals[1]["radius"]
    assert Config(build_model(MOVING), Limits()).entry_bytes <= 600


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"motion": "moving"}, "sensors: this key is required"),
        (MOVING | {"method": "pro"}, "method: got 'pro', expected auto"),
        (MOVING | {"motion": {"type": "moving", "noise": 1}}, "motion.noise: unknown key"),
    ],
)
def test_what_it_cannot_take_is_refused(spec, message):
    with pytest.raises(Invalid, match=message):
        build_model(spec)


@pytest.mark.parametrize(("interval", "speed"), [(60, 10), (10_800, 0.2)])
@pytest.mark.parametrize(("memory", "most"), [(0.3, 0.95), (10, 1.05)])
def test_sparse_forecasts_match_dead_reckoning_with_honest_radii(interval, speed, memory, most):
    _, path = wandering(0, 600, interval / 2, speed, 2 * memory)
    everything = np.arange(600)
    piece = forecasting.Piece(
        interval / 2 * everything, at_offsets(*path.T), everything[::2], everything
    )
    score = forecasting.score(MOVING, [piece], interval)
    assert score.one < most
    assert score.gaps < 1.05
    assert 0.4 < score.held_50 < 0.7
    assert 0.9 < score.held_95 < 0.995
    assert score.radius < 2
    assert score.ellipse == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("interval", "noisier"), [(0.1, 1), (1, 1), (1, 5)])
def test_on_dense_noisy_fixes_it_is_as_good_as_auto(interval, noisier):
    rng, path = wandering(1, 600, interval, 5, 100 / interval)
    fixes = at_offsets(*(path + rng.normal(0, 5 * noisier, path.shape)).T)

    def error(method):
        found = filter_track(build_model(car(method)), interval * np.arange(600), fixes)
        return np.sqrt(np.mean(metres(found.geo[:, :2], at_offsets(*path.T))[20:] ** 2))

    assert error("moving") < 1.1 * error("auto")


def test_on_a_plane_its_units_do_not_matter():
    rng, path = wandering(2, 80, 30, 3, 5)
    readings = np.c_[path, 0.1 * path[:, 0]] + rng.normal(size=(80, 3))

    def innovations(unit):
        sensors = {"camera": {"type": "position", "std": unit}}
        model = build_model({"motion": {"type": "moving", "axes": 3}, "sensors": sensors})
        return filter_track(model, 30.0 * np.arange(80), unit * readings).innovation[2:] / unit

    np.testing.assert_allclose(innovations(1), innovations(1000), atol=1e-3)
    assert np.abs(innovations(1)).mean() < 0.8 * np.abs(np.diff(readings, axis=0)).mean()


def test_late_readings_a_retune_and_an_export_change_nothing():
    rng, path = wandering(3, 60, 120, 4, 3)
    sent = bodies(120 * np.arange(60), noisy(rng, at_offsets(*path.T)))
    prompt, late = Track(MOVING), Track(MOVING)
    for track, held in ((prompt, ()), (late, (7, 35))):
        track.observe_many([body for k, body in enumerate(sent[:30]) if k not in held])
        track.retune({"sensors": {"position": {"std": 5}}})
        track.observe_many([body for k, body in enumerate(sent[30:], 30) if k not in held])
        track.observe_many([sent[k] for k in held])
    for ours, theirs in zip(late.history(smooth=True), prompt.history(smooth=True), strict=True):
        assert_same_state(ours, theirs)
    resumed = LocalSession.restored(late.export())
    assert resumed.forecast([60], levels=[0.9]) == late.forecast([60], levels=[0.9])


def test_a_stated_model_can_be_retuned_to_it():
    _, truth, fixes = drive(4, times := 20 * np.arange(30))
    session, sent = prokf.Session(car("pro")), bodies(times, fixes)
    session.observe_many(sent[:15])
    session.retune(method="auto", motion={"type": "moving", "noise": None})
    places = np.array([estimate.geo[:2] for estimate in session.observe_many(sent[15:])])
    assert metres(places, truth[15:]).max() < 20


def test_it_has_nothing_to_fit():
    with pytest.raises(Invalid, match="no noise to fit"):
        fit_tracks(MOVING, [(np.arange(20.0), drive(0, np.arange(20))[2])])

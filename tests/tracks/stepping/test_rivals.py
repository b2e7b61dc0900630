import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prokf.errors import Invalid
from prokf.filters import Gaussian, linear_measurement, linear_transition, make_filter
from prokf.kernels.model import build_model
from prokf.tracks.offline import recording
from tests.accuracy.field_cases import bodies, car, drive, metres, moved, noisy, places_of, room
from tests.specs import assert_same_state, readings
from tests.tracks.support import Track

both_methods = pytest.mark.parametrize("method", ["pro", "auto"])


def restarts(estimates):
    return [index for index, estimate in enumerate(estimates) if hasattr(estimate, "restarted")]


def levels(spec, values):
    return Track(spec).observe_many(readings(*enumerate(values)))


@settings(max_examples=80)
@given(
    st.lists(
        st.tuples(st.sampled_from([21, 21, 180, 500]), st.integers(1, 5)), min_size=1, max_size=9
    ),
    st.randoms(use_true_random=True),
)
def test_order_and_grouping_change_nothing(stays, random):
    values = [value + random.gauss(0, 0.2) for value, count in stays for _ in range(count)]
    sent, whole, pieces = readings(*enumerate(values)), Track(room("pro")), Track(room("pro"))
    expected = whole.observe_many(sent)
    arrivals = sorted(sent, key=lambda body: body["t"] + random.choice([0, 0, 1.5, 4.5]))
    while arrivals:
        count = random.randint(1, 4)
        last, arrivals = pieces.observe_many(arrivals[:count])[-1], arrivals[count:]
    assert (last.mean, last.cov) == (expected[-1].mean, expected[-1].cov)
    for smooth in (False, True):
        ours, theirs = pieces.history(smooth), whole.history(smooth)
        assert [(e.mean, e.cov) for e in ours] == [(e.mean, e.cov) for e in theirs]
        assert restarts(ours) == restarts(expected)
        in_a_file = recording.filter_track(
            whole.model, np.arange(len(values), dtype=float), np.c_[values], smooth=smooth
        )
        assert in_a_file.mean.tolist() == [estimate.mean for estimate in theirs]


def test_without_reacquire_pro_is_the_papers_filter():
    values, pro = [21.0, 21.1, 500, 20.9, 180, 180, 180, 180], make_filter("pro")
    state, means = Gaussian(np.array([21.0]), np.array([[0.04]])), [21.0]
    for value in values[1:]:
        prior = pro.predict(state, linear_transition(np.eye(1), 0.001 * np.eye(1)))
        state, _ = pro.update(prior, linear_measurement([value], np.eye(1), 0.04 * np.eye(1)))
        means.append(float(state.mean[0]))
    estimates = levels(room("pro") | {"reacquire": False}, values)
    assert [estimate.mean[0] for estimate in estimates] == pytest.approx(means, rel=1e-9)


def test_other_methods_and_given_starts_reacquire_only_when_asked():
    values, given_start = [21] * 10 + [180] * 5, room("pro") | {"initial": {"mean": [21], "cov": 1}}
    for spec in (room("kf"), given_start):
        assert restarts(levels(spec, values)) == []
        assert restarts(levels(spec | {"reacquire": True}, values)) == [12]


def test_reacquire_needs_a_sensor_that_can_start_a_track():
    sensors = {"glow": {"type": "expression", "outputs": ["x**2"], "std": 1}}
    spec = room("pro") | {"sensors": sensors, "initial": {"mean": [1], "cov": 1}, "reacquire": True}
    with pytest.raises(Invalid, match="reacquire"):
        build_model(spec)


@both_methods
def test_the_first_good_fix_after_a_long_burst_returns_to_the_track(method):
    rng, truth, fixes = drive(1, times := np.arange(100))
    fixes[50:75] = noisy(rng, moved(truth[50], 3000, 0).repeat(25, 0))
    estimates = Track(car(method)).observe_many(bodies(times, fixes))
    assert restarts(estimates) == [52, 75]
    assert "restarted" in estimates[52].notice
    assert metres(places_of(estimates), truth)[75:].max() < 30
    # The mean goes on counting from where the session began.
    assert np.hypot(*estimates[-1].mean[:2]) == pytest.approx(metres(truth[:1], truth[-1:]), abs=40)


@both_methods
def test_a_jump_past_max_speed_takes_over_once_it_has_outlasted_any_burst(method):
    rng, truth, _ = drive(2, times := np.arange(200))
    truth[100:] = moved(truth[100:], 50_000, 0)
    estimates = Track(car(method, max_speed=50)).observe_many(bodies(times, noisy(rng, truth)))
    assert restarts(estimates) == [159]


@both_methods
@pytest.mark.parametrize("first", [[[0, 0]], [[0, 0]] * 20, [[48.003, 11]], [[48.2, 11]]])
def test_the_smoother_corrects_a_bad_start(method, first):
    _, truth, fixes = drive(3, times := np.arange(60))
    fixes[: len(first)] = first
    track = Track(car(method, max_speed=50))
    track.observe_many(bodies(times, fixes))
    assert metres(places_of(track.history(smooth=True)), truth).max() < 25 + 1.5 * len(first)


@both_methods
def test_the_smoother_does_not_join_across_a_restart(method):
    values = [21] * 30 + [180] * 30
    track = Track(room(method))
    track.observe_many(readings(*enumerate(values)))
    assert [e.mean[0] for e in track.history(smooth=True)] == pytest.approx(values, abs=1e-6)


@both_methods
@pytest.mark.parametrize("understated", [10, 1000])
def test_a_sensor_far_noisier_than_stated_is_not_shut_out(method, understated):
    std = 0.2 * understated
    values = std * (np.random.default_rng(0).normal(size=400) + 10 * (np.arange(400) >= 200))
    estimates = levels(room(method), values)
    assert abs(np.mean([estimate.mean[0] for estimate in estimates[300:]]) - 10 * std) < std


def test_sensors_that_disagree_do_not_hand_the_track_back_and_forth():
    sensor = {"type": "position", "std": 0.2}
    sent = [
        {"t": t, "y": [21 if t % 5 == 0 or t < 20 else 85], "sensor": "b" if t % 5 else "a"}
        for t in range(200)
    ]
    estimates = Track(room("pro") | {"sensors": {"a": sensor, "b": sensor}}).observe_many(sent)
    assert len(restarts(estimates)) == 2
    assert max(abs(estimate.mean[0] - 21) for estimate in estimates[25:]) < 1


@both_methods
def test_a_sharp_turn_between_precise_fixes_is_followed(method):
    east = moved([48, 11], 42.0 * np.arange(20), 90)
    truth = np.vstack([east, moved(east[-1], 42.0 * np.arange(1, 10), 340)])
    spec = car(method, noise=1e-4) | {"sensors": {"fix": {"type": "position", "std": 0.05}}}
    estimates = Track(spec).observe_many(bodies(6 * np.arange(29), truth))
    assert metres(places_of(estimates), truth).max() < 1
    assert restarts(estimates) == []


def test_an_error_code_out_of_range_is_missing_and_not_refused():
    spec = car("pro") | {"sensors": {"ais": {"type": "position", "std": 5, "ignore": [[91, 181]]}}}
    track = Track(spec)
    assert not track.observe([91, 181], 0).started
    track.observe([50, 1], 1)
    assert track.observe([91, 181], 2).status == "missing"


def test_a_wild_clock_is_still_set_aside_in_a_moving_car():
    _, _, fixes = drive(4, times := np.arange(60))
    sent, track, clean = bodies(times, fixes), Track(car("pro")), Track(car("pro"))
    replies = track.observe_many([*sent[:30], sent[30] | {"t": 3630}, *sent[31:]])
    assert replies[31].set_aside == [31]
    assert_same_state(replies[-1], clean.observe_many(sent[:30] + sent[31:])[-1])


@pytest.mark.parametrize("moving", [0, 1])
def test_a_shuffled_list_of_any_length_is_fused_whole(moving):
    rng, _, fixes = drive(5, moving * np.arange(3000))
    sent, track = bodies(np.arange(3000), fixes), Track(car("pro"))
    track.observe_many([*sent[:10], sent[2500]])
    shuffled = [sent[k] for k in rng.permutation(3000) if k >= 10 and k != 2500]
    replies = track.observe_many(shuffled)
    assert [reply.y for reply in replies] == [body["y"] for body in shuffled]
    assert_same_state(track.history()[-1], Track(car("pro")).observe_many(sent)[-1])


def test_a_track_that_began_at_0_0_gives_way_to_the_first_other_fix():
    _, _, fixes = drive(6, times := np.arange(30))
    fixes[:20] = 0
    assert restarts(Track(car("pro")).observe_many(bodies(times, fixes))) == [20]


def test_a_displaced_track_is_forgotten():
    values = [21] * 10 + [180] * 110 + [21] + [180] * 3
    assert restarts(levels(room("pro"), values)) == [12]


def test_a_rival_whose_sensor_falls_silent_is_dropped():
    sent = readings(*enumerate([21] * 10 + [180] * 2 + [None] * 1100 + [180] * 3))
    track = Track(room("pro"))
    estimates = track.observe_many(sent[:600]) + track.observe_many(sent[600:])
    assert restarts(estimates) == [len(sent) - 1]


@pytest.mark.parametrize(
    ("interval", "distance", "is_followed"),
    [(600, 40_000, True), (600, 90_000, False), (30, 400, True), (30, 900, False)],
)
def test_a_sparse_fix_is_followed_if_a_vehicle_could_make_it(interval, distance, is_followed):
    fixes = np.vstack([np.tile([48.0, 11], (20, 1)), moved([48, 11], distance, 30)])
    estimates = Track(car("pro", noise=1e-6)).observe_many(bodies(interval * np.arange(21), fixes))
    assert (metres(places_of(estimates), fixes)[-1] < 20) == is_followed


def test_a_bank_that_follows_a_jump_is_not_overruled_and_gains_no_floor():
    """A moored ship leaves at 150 m/s, which is past what the rivals take for a manoeuvre."""
    rng, truth, _ = drive(7, np.zeros(50))
    truth[40:] = moved([48, 11], 150 * 600.0 * np.arange(1, 11), 0)
    sent = bodies(600 * np.arange(50), noisy(rng, truth))
    estimates = Track(car("moving")).observe_many(sent)
    assert restarts(estimates) == []
    assert metres(places_of(estimates), truth).max() < 30
    assert max(estimate.cov[0][0] for estimate in estimates[42:]) < 2 * 25


def test_max_speed_does_not_shut_out_a_sensor_far_noisier_than_stated():
    values = 200 * np.random.default_rng(0).normal(size=400) + 2000 * (np.arange(400) >= 200)
    spec = room("pro") | {"motion": {"type": "random_walk", "noise": 0.001, "max_speed": 0.1}}
    assert abs(np.mean([e.mean[0] for e in levels(spec, values)[350:]]) - 2000) < 300


def test_max_speed_allows_for_a_coarse_fix_before_a_fine_one():
    track = Track(car("pro", noise=0.01, max_speed=2))
    for t in range(5):
        track.observe(moved([48, 11], 300, 0)[0], t, std=500)
    assert metres(places_of([track.observe([48, 11], 5)]), np.array([[48, 11]]))[0] < 20

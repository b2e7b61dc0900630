import numpy as np
import pytest

from prokf.errors import Conflict, Invalid, TooLate
from tests.accuracy.field_cases import room
from tests.specs import assert_same_state, readings, walk
from tests.tracks.support import Track


def textbook(steps):
    """Filtered and smoothed means of the walk, for steps of (dt, process noise, y, R)."""
    means, variances, priors = [0.0], [1.0], []
    for dt, noise, y, R in steps:
        priors.append(prior := variances[-1] + noise * dt)
        means.append(means[-1] + prior / (prior + R) * (y - means[-1]))
        variances.append(prior * R / (prior + R))
    smoothed = [means[-1]]
    for mean, variance, prior in zip(means[-2::-1], variances[-2::-1], priors[::-1], strict=True):
        smoothed.insert(0, mean + variance / prior * (smoothed[0] - mean))
    return means[1:], smoothed[1:]


def test_each_step_uses_the_spec_of_its_time():
    track = Track(walk())
    track.observe_many(readings((1, 1), (3, 3)))
    track.retune({"motion": {"noise": 5}, "sensors": {"gauge": {"std": 2}}})
    track.observe_many(readings((5, 2), (2, 5), (4, 0)))
    expected = textbook([(1, 1, 1, 1), (1, 1, 5, 1), (1, 1, 3, 1), (1, 5, 0, 4), (1, 5, 2, 4)])
    for smooth, means in enumerate(expected):
        read = [estimate for estimate in track.history(smooth) if hasattr(estimate, "y")]
        assert [estimate.mean[0] for estimate in read] == pytest.approx(means)


@pytest.mark.parametrize("methods", [("kf", "auto"), ("auto", "pro")])
def test_the_method_changes_and_the_track_carries_on(methods):
    late, prompt = Track(room(methods[0])), Track(room(methods[0]))
    sent = readings(*enumerate(21 + 0.2 * np.random.default_rng(0).normal(size=20)))
    for track, first in ((late, sent[:5] + sent[6:10]), (prompt, sent[:10])):
        before = track.observe_many(first)[-1]
        after = track.retune({"method": methods[1]})["estimate"]
        assert (after["mean"], after["cov"]) == (before.mean, before.cov)
        last = track.observe_many(sent[10:])[-1]
        assert hasattr(last, "noise_scale") == (methods[1] == "auto")
    assert_same_state(late.observe_many([sent[5]])[0], last)
    for ours, theirs in zip(late.history(smooth=True), prompt.history(smooth=True), strict=True):
        assert_same_state(ours, theirs)


def test_an_added_sensor_counts_from_when_it_was_added():
    track = Track(walk())
    track.observe_many(readings((1, 1), (3, 3)))
    track.retune({"sensors": {"both": {"type": "linear", "H": [[1], [2]], "std": 1}}})
    assert track.observe([3, 6], 4, sensor="both").y == [3, 6]
    assert track.observe([2], 2, sensor="gauge").innovation == [pytest.approx(4 / 3)]
    with pytest.raises(TooLate, match="did not yet take"):
        track.observe([3, 6], 2.5, sensor="both")


@pytest.mark.parametrize(
    ("patch", "error", "words"),
    [
        ({"motion": {"axes": 2}}, Conflict, r"from \['x'\] to \['x', 'y'\]"),
        ({"motion": {"type": "constant_velocity"}}, Conflict, "cannot carry on"),
        ({"sensors": {"probe": None}}, Invalid, "sensors"),
        ({"sensors": {"probe": {"std": -1}}}, Invalid, "sensors.probe.std"),
        ([], Invalid, "object"),
    ],
)
def test_what_cannot_carry_on_changes_nothing(patch, error, words):
    track = Track(room("pro"))
    track.observe([21], 0)
    before = track.export()
    with pytest.raises(error, match=words):
        track.retune(patch)
    assert track.export() == before


def test_earlier_specs_are_let_go_with_their_steps():
    track = Track(walk(history=6))
    for std in range(2, 20):
        track.retune({"sensors": {"gauge": {"std": std}}})
        track.observe([1], std)
    assert len(track.export()["earlier"]) <= 4
    assert len(track.history(smooth=True)) == 6

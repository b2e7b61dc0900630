import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prokf.errors import TooLate
from tests.specs import assert_same_state, cruise, readings, ship, walk
from tests.tracks.support import Track


def in_order(spec, times):
    return Track(spec).observe_many(readings(*((t, np.sin(t)) for t in sorted(times))))


def feed(track, times):
    return [track.observe([np.sin(t)], t) for t in times]


@settings(max_examples=60)
@given(st.lists(st.integers(0, 12), min_size=1, max_size=40), st.booleans(), st.booleans())
def test_any_arrival_order_gives_the_in_order_track(delays, has_initial, as_list):
    spec = cruise("pro") if has_initial else cruise("pro", initial=None)
    times = sorted(range(len(delays)), key=lambda t: t + delays[t])
    track, expected = Track(spec), in_order(spec, times)
    replies = (
        track.observe_many(readings(*((t, np.sin(t)) for t in times)))
        if as_list
        else feed(track, times)
    )
    assert_same_state(replies[-1], expected[-1])
    for ours, theirs in zip(track.history(), expected, strict=True):
        assert_same_state(ours, theirs)


@settings(max_examples=150)
@given(
    st.lists(st.integers(0, 60) | st.integers(10**6, 10**6 + 9), max_size=40), st.integers(0, 12)
)
def test_the_state_is_always_that_of_the_readings_that_count(times, history):
    track, counting, aside = Track(walk("pro", history=history)), {}, {}
    for t in times:
        try:
            reply = track.observe([np.sin(t)], t)
        except TooLate:
            continue
        counting[reply.seq] = t
        aside |= {seq: counting.pop(seq) for seq in getattr(reply, "set_aside", ())}
        counting |= {seq: aside.pop(seq) for seq in getattr(reply, "restored", ())}
        assert_same_state(reply, in_order(walk("pro"), counting.values())[-1])
        if history:
            assert_same_state(track.history()[-1], reply)


@settings(max_examples=60)
@given(st.lists(st.sampled_from([0, 0, 0, 1, 4, 7, 8]), min_size=30, max_size=70), st.booleans())
def test_late_readings_never_shorten_the_reach_of_a_full_history(delays, as_list):
    spec = walk("pro", history=8)
    times = sorted(range(len(delays)), key=lambda t: t + delays[t] * 1.01)
    track = Track(spec)
    for end in range(5, len(times) + 1, 5):
        part = times[end - 5 : end]
        if as_list:
            track.observe_many(readings(*((t, np.sin(t)) for t in part)))
        else:
            feed(track, part)
        for ours, theirs in zip(track.history(), in_order(spec, times[:end])[-8:], strict=True):
            assert_same_state(ours, theirs)


def test_entries_kept_for_a_late_reading_are_let_go_and_add_no_reach():
    track = Track(walk("pro", history=20))
    feed(track, [*range(1, 41), 22.5, *range(41, 56)])
    assert len(track.log) > 21
    with pytest.raises(TooLate) as refusal:
        track.observe([0], 34.5)
    assert refusal.value.extensions["earliest"] == 35
    feed(track, range(56, 62))
    assert len(track.log) == 21


def test_a_sensor_that_is_always_late_stays_within_reach():
    track = Track(walk("pro", history=16))
    times = [t for step in range(4, 150) for t in (step, step - 3.5)]
    assert_same_state(feed(track, times)[-1], in_order(walk("pro"), times)[-1])


def test_late_readings_on_the_globe():
    fixes = {t: [60 + 1e-3 * t, 179.999 + 1e-3 * t**1.2] for t in range(6)}
    late, prompt = Track(ship()), Track(ship())
    shuffled = [late.observe(fixes[t], t) for t in (1, 4, 0, 2, 5, 3)][-1]
    assert shuffled.geo == [prompt.observe(fixes[t], t) for t in range(6)][-1].geo


@pytest.mark.parametrize("history", [0, 8, 256])
@pytest.mark.parametrize("wild", [[1.8e9], [3620], [60], [1.8e9, 1.8e9 + 1]])
def test_a_wild_timestamp_never_wedges(history, wild):
    track, good = Track(walk("pro", history=history)), list(range(400))
    if history == 0 and len(wild) > 1:
        good, wild = good[:100], wild[:1]
    replies = feed(track, [*good[:20], *wild, *good[20:]])
    assert (replies[-1].t, replies[-1].status) == (good[-1], "applied")
    assert_same_state(replies[-1], in_order(walk("pro"), good)[-1], rtol=1e-6)


def test_a_wild_first_timestamp():
    replies = feed(Track(walk("pro", initial=None)), [1.8e9, 12, 13])
    assert_same_state(replies[-1], in_order(walk("pro", initial=None), [12, 13])[-1])


def test_a_clock_that_reads_zero_is_refused():
    track = Track(walk("pro", initial=None))
    feed(track, 1.8e9 + np.arange(10))
    with pytest.raises(TooLate):
        track.observe([0], 0)


def test_a_real_gap_of_days_with_a_straggler_loses_nothing():
    times = [10, 11, 259_200, 12, 259_201, 259_202, 13]
    replies = feed(Track(walk("pro")), times)
    assert (replies[3].set_aside, replies[4].restored) == ([3], [3])
    assert replies[-1].status == "late"
    assert_same_state(replies[-1], in_order(walk("pro"), times)[-1])


def test_a_backlog_sent_behind_its_newest_reading_is_only_late():
    times = [1, 2, 3, 80, *range(4, 80)]
    assert_same_state(feed(Track(walk("pro")), times)[-1], in_order(walk("pro"), times)[-1])

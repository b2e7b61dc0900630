"""Private state is kept at the head and at checkpoints, which changes nothing that users see."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prokf import record
from prokf.errors import Invalid, TooLate
from prokf.tracks.offline.session import LocalSession
from prokf.tracks.state import entries
from tests.specs import readings, ship, walk
from tests.tracks.support import Track

SHOWN = ("t", "mean", "cov", "geo", "noise_scale", "totals")


def fix(t, **more):
    return {"t": t, "y": [50 + 3e-5 * np.sin(t * t), 1e-4 * t % 1], **more}


def shown(estimate):
    estimate = estimate if isinstance(estimate, dict) else vars(estimate)
    return {name: estimate.get(name) for name in SHOWN}


def test_most_entries_hold_only_what_was_reported():
    track = Track(ship("auto", history=64))
    for t in range(100):
        track.observe(**fix(t))
    log = list(map(entries.decode, track.log))
    assert [entry.seq for entry in log if entry.point.is_whole] == [32, 48, 64, 80, 96]
    assert (log[0].seq, len(track.history())) == (32, 64)
    assert np.mean(list(map(len, track.log))) < 450


@settings(max_examples=25)
@given(st.lists(st.sampled_from([0, 0, 0, 0, 1, 3, 11, 19]), min_size=70, max_size=130))
def test_a_replay_from_a_checkpoint_gives_the_same_bits(delays):
    spec = ship("auto", history=20, totals=["distance"])
    times = sorted(range(len(delays)), key=lambda t: t + delays[t] * 1.01)
    track = Track(spec)
    for count, t in enumerate(times, 1):
        reply = track.observe(**fix(t))
        if count % 23 == 0 or count == len(times):
            ordered = Track(spec)
            assert shown(reply) == shown(
                ordered.observe_many(list(map(fix, sorted(times[:count]))))[-1]
            )
            for smooth in (False, True):
                ours, theirs = (list(map(shown, each.history(smooth))) for each in (track, ordered))
                assert ours == theirs


def test_what_was_reported_is_not_worked_out_again(monkeypatch):
    track = LocalSession(ship("auto"))
    replies = track.change("observations", [fix(t) for t in range(40)])
    monkeypatch.setattr(track, "_kernels", None)
    assert track.history() == replies


@pytest.mark.parametrize("method", ["pro", "auto"])
def test_an_export_carries_on_to_the_bit(method):
    track = LocalSession(ship(method, history=20, totals=["distance"]))
    for t in [*range(30), 27.5, 1e9, *range(30, 37)]:
        track.change("observations", fix(t, id=str(t), std=4.0))
    copy = LocalSession.restored(track.export())
    assert copy.export() == track.export()
    for body in (fix(37), fix(20.5), fix(33, id="33")):
        assert copy.change("observations", body) == track.change("observations", body)
    assert copy.history(smooth=True) == track.history(smooth=True)


def test_an_export_must_start_and_end_whole():
    track = LocalSession(ship("auto"))
    track.change("observations", [fix(t) for t in range(5)])
    export = track.export()
    for kept in (slice(1, None), slice(-1)):
        with pytest.raises(Invalid, match="a replay may start here"):
            LocalSession.restored(export | {"entries": export["entries"][kept]})


def test_private_state_of_another_edition_starts_afresh(monkeypatch):
    track = LocalSession(ship("auto"))
    before = track.change("observations", [fix(t) for t in range(40)])
    monkeypatch.setattr("prokf.tracks.state.config.EDITION", record.EDITION + 1)
    head = entries.whole_head(entries.decode(track.log[-1]), track._track.private)
    point = track._track.config.carried(head.point, 1)
    assert point.state[:4].tolist() == before[-1]["mean"]
    assert np.isnan(point.state[head.point.form.reported - 1])


@pytest.mark.parametrize("method", ["pro", "auto"])
@pytest.mark.parametrize("lead", [1e9, 4000, 60])
@pytest.mark.parametrize(("packet", "dt"), [(1, 1), (1, 0.1), (4, None)])
def test_a_wild_clock_with_company(method, lead, packet, dt):
    """Predictions follow a wild time, and a packet may hold several readings of it."""
    track = Track(walk(method, history=32))
    track.observe_many(readings(*((t, 0) for t in range(1, 11))))
    track.observe_many(readings(*[(lead, 0)] * packet))
    times = []
    for t in np.arange(11, 55):
        if dt and (not times or times[-1] > t):
            track.predict(dt)
        times.append(track.observe([0], t).t)
    assert times[-1] == 54
    assert lead < 1000 or times[0] == 11


def test_a_clock_that_reads_zero_is_refused_after_a_retune():
    track = Track(walk("pro", initial=None))
    track.retune({"motion": {"noise": 2}})
    track.observe_many(readings(*((1.8e9 + t, 0) for t in range(10))))
    with pytest.raises(TooLate):
        track.observe([0], 0)


def test_a_history_has_only_readings_after_a_reset():
    track = LocalSession(walk("pro", initial=None))
    track.change("observations", readings((1, 0), (2, 0)))
    track.change("reset", {})
    track.retune({"motion": {"noise": 2}})
    track.change("observations", readings((5, 0), (6, 0)))
    assert [estimate["t"] for estimate in track.history()] == [5, 6]
    assert [estimate["t"] for estimate in track.history(after=-1)] == [None, None, 5, 6]


@pytest.mark.parametrize("count", [5, 30, 600])
def test_a_backlog_in_one_list_is_answered_with_the_present(count):
    track = Track(walk("pro"))
    track.observe([0], 0)
    times = list(range(10 + count, 10, -1))
    replies = track.observe_many(readings(*((t, np.sin(t)) for t in times)))
    assert [reply.reading_t for reply in replies[1:]] == times[1:]
    assert {reply.status for reply in replies[1:]} == {"late"}
    assert shown(replies[-1]) == shown(track.describe()["estimate"])


def test_a_late_reading_corrects_totals_and_repeats_no_event():
    zones = {"yard": {"at": [50, 0], "radius": 100}}
    spec = ship("auto", zones=zones, totals=["distance"])
    times = [t for step in range(3, 60, 2) for t in (step, step - 3)]
    late, ordered = LocalSession(spec), LocalSession(spec)
    replies = [late.change("observations", fix(t)) for t in times]
    expected = ordered.change("observations", list(map(fix, sorted(times))))

    def events(estimates):
        return [event["type"] for estimate in estimates for event in estimate.get("events", ())]

    assert events(replies) == events(late.history()) == events(expected)
    assert events(replies)[-1] == "exit"
    assert replies[-1]["totals"] == expected[-1]["totals"]
    assert replies[-1]["zones"]["yard"]["inside"] is False
    assert late.retune({"zones": {"yard": None, "sea": zones["yard"]}})["estimate"][
        "zones"
    ].keys() == {"sea"}

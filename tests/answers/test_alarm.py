import numpy as np
import pytest

from prokf.kernels.model import build_model
from prokf.tracks.offline.recording import filter_track
from tests.accuracy.series import standard_score

SERIES = {"motion": "series"}
WHOLE = {"rate": 0.001, "stuck": True, "record": True}


def room(std=0.2, **more):
    sensors = {"probe": {"type": "position", "std": std}}
    return {
        "method": "kf",
        "motion": {"type": "random_walk", "noise": 1e-9},
        "sensors": sensors,
    } | more


def alarms(values, spec=SERIES, interval=60.0):
    track = filter_track(build_model(spec), interval * np.arange(len(values)), values[:, None])
    return {row: parts["alarm"] for row, parts in enumerate(track.answers) if parts}


def temperatures(count, seed=0):
    return 21 + 0.2 * np.random.default_rng(seed).normal(size=count)


def rows(found, kind):
    return [row for row, alarm in found.items() if alarm == kind]


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        (SERIES, WHOLE),
        (SERIES | {"alarm": False}, False),
        (SERIES | {"alarm": {"stuck": False}}, WHOLE | {"stuck": False}),
        (room(), None),
        (room(alarm=True), WHOLE),
        (room(alarm={"rate": 0.01}), {"rate": 0.01, "stuck": False, "record": False}),
    ],
)
def test_what_is_left_out_is_as_the_motion_has_it(spec, expected):
    checked = build_model(spec).spec
    assert checked.get("alarm") == expected
    assert build_model(checked).spec == checked


@pytest.mark.parametrize("rate", [0.001, 0.02])
@pytest.mark.parametrize("degrees", [3, 1000])
@pytest.mark.parametrize("std", [0.01, 0.2, 1])
def test_the_rate_holds_whatever_the_tail_and_the_stated_noise(rate, degrees, std):
    values = 21 + 0.2 * np.random.default_rng(1).standard_t(degrees, 30_000)
    found = alarms(values, room(std, alarm=WHOLE | {"rate": rate}))
    assert 0.25 < len(rows(found, "unlikely")) / 30_000 / rate < 2


@pytest.mark.parametrize("spec", [SERIES, room(alarm=True)])
def test_faults_do_not_teach_it(spec):
    values, spikes = temperatures(4000), np.arange(40, 4000, 170)
    values[spikes] += 30
    assert set(spikes) <= set(rows(alarms(values, spec), "unlikely"))


def test_one_event_is_one_alarm_unless_it_gets_worse():
    values = temperatures(300)
    values[200:203], values[203] = 25, 85
    assert rows(alarms(values, room(alarm=True)), "unlikely") == [200, 203]


def test_a_daily_job_is_news_once():
    values = temperatures(1500)
    values[100::288] += 5
    values[100 + 4 * 288] += 100
    assert rows(alarms(values, room(alarm=True), 300.0), "unlikely") == [100, 100 + 4 * 288]


def test_each_stuck_run_is_reported_once():
    values, starts = temperatures(2000), [300, 700, 1100, 1500]
    for start in starts:
        values[start : start + 30] = values[start]
    found = rows(alarms(values), "stuck")
    assert found[0] == 305
    assert [row // 100 * 100 for row in found] == starts


def test_a_nightly_rest_is_learned():
    values = np.maximum(np.sin(np.arange(2000) * 2 * np.pi / 96), 0) * temperatures(2000)
    assert len(rows(alarms(values, interval=900.0), "stuck")) <= 2


@pytest.mark.parametrize("wild", [None, 0, 100, 300])
def test_a_record_is_found_after_a_wild_reading(wild):
    values = 21 + np.sin(np.arange(600) / 5)
    values[500] = 22.3
    if wild is not None:
        values[wild] = 1e9
    assert rows(alarms(values, room(100, alarm=WHOLE | {"rate": 1e-9})), "record") == [500]


def test_the_range_forgets():
    values = 21 + np.sin(np.arange(6000) / 5) * np.where(np.arange(6000) < 100, 50, 1)
    values[[1000, 5500]] = 22.3
    assert rows(alarms(values, room(100, alarm=WHOLE | {"rate": 1e-9})), "record") == [5500]


def test_it_reaches_a_client(client, name):
    session, values = client.session(name, SERIES), temperatures(101)
    values[100] = 85
    sent = [{"t": 60.0 * k, "y": value} for k, value in enumerate(values.tolist())]
    replies = session.observe_many(sent)
    assert [reply.alarm for reply in replies] == [None] * 100 + ["unlikely"]
    assert session.history()[-1].alarm == "unlikely"
    assert list(client.sessions(name, alarm=True)) == [name]
    assert session.forecast(60).alarm is None


def test_the_benchmarks_score_is_100_at_best_and_0_for_silence():
    labels = np.zeros(1000)
    labels[500:600] = 1
    assert standard_score([(labels, np.arange(1000) == 500)])[0] == pytest.approx(100)
    assert standard_score([(labels, np.zeros(1000))])[0] == 0
    assert standard_score([(labels, np.arange(1000) == 300)])[0] == pytest.approx(-5.5)

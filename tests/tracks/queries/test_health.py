from tests.accuracy.field_cases import room
from tests.tracks.support import Track

PROBE = {"type": "position", "std": 0.2}


def health_after(sent):
    track = Track(room("pro") | {"sensors": {"a": PROBE, "b": PROBE}})
    track.observe_many([{"t": t, "y": y, "sensor": name} for t, name, y in sorted(sent)])
    return track.describe()["health"]["sensors"]


def steady(name, times):
    return [(t, name, [21 + 0.2 * (-1) ** k]) for k, t in enumerate(times)]


def test_a_sensor_that_stops_is_silent_and_a_slow_one_is_not():
    stopped = health_after(steady("a", range(100)) + steady("b", range(50)))
    assert (stopped["a"]["verdict"], stopped["b"]["verdict"]) == ("ok", "silent")
    assert (stopped["a"]["last_t"], stopped["b"]["last_t"]) == (99, 49)
    slow = health_after(steady("a", range(240)) + steady("b", range(0, 121, 60)))
    assert slow["b"]["verdict"] == "too_few_readings"


def test_missing_readings_are_silence():
    sent = (
        steady("a", range(80)) + steady("b", range(40)) + [(t, "b", [None]) for t in range(40, 80)]
    )
    assert health_after(sent)["b"]["verdict"] == "silent"


def test_each_sensor_is_judged_by_its_own_readings():
    loud = [(t, "b", [21 + (-1) ** t]) for t in range(60)]
    health = health_after(steady("a", range(60)) + loud)
    assert health["b"]["verdict"] == "noise_too_low"
    assert health["a"]["nis_ratio"] < 2 < health["b"]["nis_ratio"]

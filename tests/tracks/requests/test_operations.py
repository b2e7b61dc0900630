import pytest

from tests.specs import walk
from tests.tracks.support import Track

PUSHED = {"type": "expression", "states": ["x"], "controls": ["v"], "next": {"x": "x + v * dt"}}


@pytest.mark.parametrize("is_late", [False, True])
def test_a_control_at_a_repeated_time_gets_a_notice(is_late):
    track = Track(walk(motion=PUSHED))
    assert not hasattr(track.observe([1], 1, u=[1]), "notice")
    if is_late:
        track.observe([2], 2, u=[1])
    assert "u was not used" in track.observe([1], 1, u=[5]).notice


def test_a_time_unit_scales_numbers_but_not_dates_or_dt():
    track = Track(walk(time_unit="ms", initial={"mean": [0], "cov": 1, "t": 500}))
    assert track.change("predict", {"t": 1500})["cov"] == [[2]]
    assert track.predict(2).t == 3.5
    assert track.change("observations", {"y": 0, "t": "1970-01-01T00:00:10Z"})["t"] == 10

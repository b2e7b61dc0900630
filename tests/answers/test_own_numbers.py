"""A reading's own `params` and `H`."""

import numpy as np
import pandas as pd
import pytest

import prokf
from prokf.errors import Invalid
from tests.accuracy.inputs import regression_spec
from tests.specs import assert_same_state
from tests.tracks.support import Track

PRICES, SALES = np.array([[3.0, 9, 4, 7, 5], [8.2, 19.7, 10.4, 16.1, 11.8]])
STILL = regression_spec("kf") | {"motion": {"type": "random_walk", "axes": 2, "noise": 0}}


def sales(own):
    return [
        {"t": t, "y": y, **own(x)}
        for t, (x, y) in enumerate(zip(PRICES.tolist(), SALES.tolist(), strict=True))
    ]


BY_PARAMS = sales(lambda price: {"sensor": "formula", "params": {"price": price}})
BY_MATRIX = sales(lambda price: {"sensor": "line", "H": [[price, 1]]})


@pytest.mark.parametrize("sent", [BY_PARAMS, BY_MATRIX])
def test_they_give_ridge_regression_whether_late_exported_or_smoothed(client, name, sent):
    design = np.c_[PRICES, np.ones(5)]
    expected = np.linalg.solve(design.T @ design + 0.25 / 100 * np.eye(2), design.T @ SALES)
    session = client.session(spec=STILL)
    session.observe_many(sent[:1] + sent[2:])
    session.retune(ttl=1000)
    copy = client.import_session(session.export(), name)
    np.testing.assert_allclose(copy.observe(**sent[1]).mean, expected)
    np.testing.assert_allclose(copy.history(smooth=True)[0].mean, expected, rtol=1e-4)


def test_they_hold_for_one_reading_and_come_as_columns(client, name):
    frame = {"session": [name] * 2, "t": [0, 1], "y": [8.2, 3.0], "price": [3, None]}
    frame["sensor"] = ["formula"] * 2
    assert not client.observe_columns(frame, spec=STILL, params="price").errors
    sent = [BY_MATRIX[0], {"t": 1, "y": 3.0, "sensor": "line"}]
    assert_same_state(
        client.session(name).read().estimate, client.session(spec=STILL).observe_many(sent)[-1]
    )


@pytest.mark.parametrize(
    ("sensor", "named"), [("formula", {"params": "price"}), ("line", {"H": ["price", "one"]})]
)
def test_a_frame_gives_what_a_session_does(sensor, named):
    frame = pd.DataFrame({"t": np.arange(5.0), "sales": SALES, "price": PRICES, "one": 1})
    spec = STILL | {"sensors": {sensor: STILL["sensors"][sensor]}}
    result = prokf.filter(frame, spec, values="sales", smooth=True, **named)
    expected = Track(STILL).observe_many(BY_PARAMS)[-1].mean
    np.testing.assert_allclose(result[["x", "y"]].iloc[0], expected, rtol=1e-4)
    with pytest.raises(Invalid, match=r"params: got 'one'"):
        prokf.filter(frame, spec, values="sales", params="one")


def test_a_track_starts_from_a_readings_own_matrix():
    spec = {key: value for key, value in STILL.items() if key != "initial"}
    track = Track(spec)
    track.observe_many(BY_PARAMS[:2])
    found = track.observe_many(BY_MATRIX[2:])
    np.testing.assert_allclose(found[-1].mean, np.polyfit(PRICES, SALES, 1), atol=0.05)
    assert np.dot(Track(spec).observe_many(BY_MATRIX[:1])[0].mean, [3, 1]) == pytest.approx(8.2)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"sensor": "formula", "params": {"cost": 1}}, r"got 'cost', expected some of \['price'\]"),
        ({"sensor": "formula", "params": {"price": 1e40}}, "params.price: got 1e.40"),
        ({"sensor": "formula", "H": [[1, 1]]}, "H: sensor 'formula' has none"),
        ({"sensor": "line", "params": {"price": 1}}, "sensor 'line' has none"),
        ({"sensor": "line", "H": [[1, 1, 1]]}, "H: got 1×3, expected 1×2"),
    ],
)
def test_bad_ones_are_refused(own, message):
    with pytest.raises(Invalid, match=message):
        Track(STILL).observe([1], 0, **own)

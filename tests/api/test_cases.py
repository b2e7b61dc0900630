"""Kinds of input that break other Kalman libraries. Exact numbers are for `kf`."""

import math

import numpy as np
import pytest

from prokf_client import TooLateError
from tests.filters.support import VECTORS, assert_close
from tests.specs import ALL_METHODS, assert_same_state, cruise, readings, ship, static, walk

every_method = pytest.mark.parametrize("method", ALL_METHODS)


@pytest.mark.parametrize("case", VECTORS, ids=lambda case: case["name"])
def test_exact_vectors(client, case):
    spec = static("pro", case["mean"], case["cov"], case["H"], case["R"])
    estimate = client.session(spec=spec).update(case["y"])
    assert estimate.converged
    expected = case["posterior_mean"], np.array(case["posterior_cov"])
    assert_close(estimate.mean, estimate.cov, *expected)


def test_exact_vectors_in_one_batch(client):
    specs = (static("pro", *(case[key] for key in ("mean", "cov", "H", "R"))) for case in VECTORS)
    names = [client.session(spec=spec).id for spec in specs]
    batch = [{"session": name, "y": case["y"]} for name, case in zip(names, VECTORS, strict=True)]
    for estimate, case in zip(client.observe_fleet(batch), VECTORS, strict=True):
        expected = case["posterior_mean"], np.array(case["posterior_cov"])
        assert_close(estimate.mean, estimate.cov, *expected)


def test_a_very_late_reading_leaves_the_history_whole(client):
    late, prompt = (client.session(spec=walk("pro", history=20)) for _ in range(2))
    times = [*range(1, 41), 22.5, *range(41, 50), 31.5, 50]
    for t in times:
        late.observe(np.sin(t), t)
    prompt.observe_many({"t": t, "y": np.sin(t)} for t in sorted(times))
    copy = client.import_session(late.export(), f"{late.id}-copy")
    for ours, theirs in zip(copy.history(), prompt.history(), strict=True):
        assert_same_state(ours, theirs)


@every_method
def test_irregular_steps(client, method):
    split, whole = (client.session(spec=cruise(method)) for _ in range(2))
    split.predict(0.5)
    estimate = split.predict(2.5)
    assert_same_state(estimate, whole.predict(t=3))
    if method != "auto":
        np.testing.assert_allclose(estimate.cov, [[19, 7.5], [7.5, 4]])


@every_method
def test_equal_times(client, method):
    session, updated = (client.session(spec=walk(method)) for _ in range(2))
    first, second = session.observe(2, t=0), session.observe(4, t=0)
    assert (first.seq, second.seq, second.status) == (1, 2, "applied")
    assert_same_state(second, [updated.update(y) for y in (2, 4)][-1])
    if method == "kf":
        assert (second.mean[0], second.cov[0][0]) == pytest.approx((2, 1 / 3))


@every_method
def test_late_reading(client, method):
    session, in_order = (client.session(spec=walk(method)) for _ in range(2))
    late = [session.observe(y, t) for t, y in [(1, 1), (3, 3), (2, 5)]][-1]
    assert (late.status, late.t, late.reading_t, late.seq) == ("late", 3, 2, 3)
    assert_same_state(late, in_order.observe_many(readings((1, 1), (2, 5), (3, 3)))[-1])
    if method == "kf":
        assert (late.mean[0], late.cov[0][0]) == pytest.approx((3.142857, 0.619048), abs=1e-6)


@every_method
def test_reading_older_than_the_history(client, method):
    session = client.session(spec=walk(method, history=5))
    session.observe_many(readings(*((t, 0) for t in range(1, 21))))
    before = session.export()
    with pytest.raises(TooLateError, match=r"reaches back only to t = 15\.0"):
        session.observe(1, t=14.5)
    assert session.export() == before
    assert session.observe(1, t=15.5).status == "late"


@every_method
def test_wild_clock(client, method):
    session, clean = (client.session(spec=walk(method)) for _ in range(2))
    replies = [session.observe(1, t) for t in (10, 11, 1_800_000_000, 12, 13)]
    assert [(reply.t, reply.status) for reply in replies[3:]] == [(12, "applied"), (13, "applied")]
    assert replies[3].set_aside == [3]
    assert "far ahead" in replies[3].notice
    expected = clean.observe_many(readings(*((t, 1) for t in (10, 11, 12, 13))))
    assert_same_state(replies[-1], expected[-1])


@every_method
def test_partly_missing(client, method):
    cov = [[1, 0.5], [0.5, 1]]
    estimate = client.session(spec=static(method, [0, 0], cov, np.eye(2).tolist(), 1)).update(
        [2, None]
    )
    alone = client.session(spec=walk(method)).update(2)
    assert estimate.innovation == [2, None]
    assert estimate.mean == pytest.approx([alone.mean[0], alone.mean[0] / 2], abs=1e-6)
    assert estimate.log_likelihood == pytest.approx(alone.log_likelihood)
    if method == "kf":
        assert estimate.mean == pytest.approx([1, 0.5])
        np.testing.assert_allclose(estimate.cov, [[0.5, 0.25], [0.25, 0.875]])
        assert estimate.log_likelihood == pytest.approx(-2.265512)


@every_method
def test_all_missing(client, method):
    estimate = client.session(spec=walk(method)).observe([None], t=2)
    assert (estimate.status, estimate.nis) == ("missing", None)
    assert_same_state(estimate, client.session(spec=walk(method)).predict(2))
    if method != "auto":
        assert (estimate.mean, estimate.cov) == ([0], [[3]])


@every_method
def test_extreme_scales(client, method):
    session = client.session(spec=walk(method, initial={"mean": [0], "cov": 1e8}))
    variance = session.update(0, R=1e-4).cov[0][0]
    assert 0 < variance < 1e8
    if method == "kf":
        assert variance == pytest.approx(1e-4)


@every_method
def test_bearing_wrap(client, method):
    def read_at(predicted, bearing):
        mean = [10 * math.cos(predicted), 10 * math.sin(predicted)]
        spec = {
            "method": method,
            "motion": {"type": "random_walk", "axes": 2, "noise": 1},
            "sensors": {"eye": {"type": "range_bearing", "R": [1, 0.005]}},
            "initial": {"mean": mean, "cov": 0.5},
        }
        return client.session(spec=spec).update([10, bearing])

    across, clear = read_at(3.13, -3.13), read_at(3.13 - math.pi, math.pi - 3.13)
    assert across.innovation[1] == pytest.approx(0.023185, abs=1e-6)
    assert across.mean == pytest.approx([-x for x in clear.mean], abs=1e-6)
    if method != "auto":
        assert across.nis == pytest.approx(0.0538, abs=1e-4)


def test_degrees_are_not_metres(client):
    session = client.session(spec=ship())
    session.observe([60, 10], t=0)
    east, north = session.observe([60.0001, 10.0001], t=1).innovation
    assert (east, north) == pytest.approx((5.58, 11.14), abs=0.01)


@every_method
def test_per_reading_accuracy(client, method):
    session = client.session(spec=walk(method))
    loose = walk(method, sensors={"gauge": {"type": "position", "R": 99}})
    twin = client.session(spec=loose)
    first = session.update(10, R=99)
    assert_same_state(first, twin.update(10))
    assert_same_state(session.update(1), twin.update(1, std=1))
    if method == "kf":
        assert first.mean == pytest.approx([0.1])


@every_method
def test_looking_ahead(client, method):
    session = client.session(spec=cruise(method, mean=(10, 2)))
    before = session.export()
    first, second = session.forecast(5), session.forecast_many([1, 5])[1]
    assert first == second
    assert session.export() == before
    assert first.mean == pytest.approx([20, 2])
    assert_same_state(first, session.predict(5))
    if method != "auto":
        assert first.cov[0][0] == pytest.approx(67.667, abs=1e-3)


def test_spike_then_a_real_shift(client):
    spec = walk("pro", motion={"type": "random_walk", "noise": 0.01})
    values = [0] * 20 + [50] * 5
    estimates = client.session(spec=spec).observe_many(readings(*enumerate(values, 1)))
    means = [estimate.mean[0] for estimate in estimates[20:]]
    assert means == pytest.approx([0.34, 4.33, 17.78, 38.51, 49.05], abs=0.006)
    assert [estimate.surprising for estimate in estimates[19:21]] == [False, True]

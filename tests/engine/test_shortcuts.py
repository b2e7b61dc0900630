"""What is done for speed gives what the general way gives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from prometheus_client import Histogram

from prokf import record
from prokf.engine.jobs import Job, Order
from prokf.engine.metrics import BulkHistogram
from prokf.engine.plain import work_out_plain
from prokf.engine.turn import Turn
from prokf.limits import Limits
from prokf.record import Kind
from prokf.tracks.estimates import describe
from prokf.tracks.stepping import run_alone
from tests.engine.support import Track

MOTION = {"type": "constant_velocity", "axes": 2, "noise": 0.01}
SHIP = {"frame": "wgs84", "motion": MOTION, "sensors": {"fix": {"type": "position", "std": 5}}}
PUSHED = {
    "motion": {"type": "linear", "F": [[1, 1], [0, 1]], "Q": 0.1, "B": [[0], [1]]},
    "sensors": {
        "fix": {"type": "linear", "H": [[1, 0], [0, 1]], "R": 1},
        "höhe": {"type": "linear", "H": [[1, 0]], "R": 2},
    },
    "ttl": 60,
}
SPECS = {"pro": SHIP, "auto": SHIP | {"method": "auto"}, "two sensors": PUSHED}


def random_readings(spec, count):
    """Mostly ordinary; some are wild, late or partial."""
    rng = np.random.default_rng(0)
    for t in range(count):
        y = 50 + rng.normal(size=2) * rng.choice([1e-5, 10], p=[0.9, 0.1])
        body = {"sensor": "fix", "y": y.tolist(), "t": t - 2.5 * (t % 17 == 16)}
        if t % 11 == 10:
            body["y"][1] = None
        if spec is PUSHED and t % 2:
            body |= {"sensor": "höhe", "y": body["y"][:1], "u": [0.1]}
        if rng.random() < 0.3:
            body["std"] = 3.0
        if rng.random() < 0.5:
            body["id"] = f"№{t}"
        yield body


def turn_for(track, body):
    job = Job("a", [(Kind.OBSERVE, body)])
    job.order = Order(1, None, 2**20, None)
    turn = Turn("a", [job])
    turn.model, turn.last = track.model, track.log[-1]
    return turn


def outcome(turn):
    entry = record.decode(turn.next_last)._replace(nonce=b"")
    assert turn.results == [[turn.next_last]] == [[turn.commit.entries]]
    return entry, replace(turn.commit, entries=b""), turn.steps, turn.surprises, turn.unconverged


@pytest.mark.parametrize("spec", SPECS.values(), ids=SPECS)
def test_a_plain_turn_stores_what_a_draft_would(spec):
    track, compared = Track(spec | {"history": 8}), []
    for body in random_readings(spec, 80):
        plain, drafted = turn_for(track, body), turn_for(track, body)
        work_out_plain([plain], lambda _: track.kernel, Limits())
        if plain.commit is not None:
            run_alone(drafted.work_out(Limits()), track.kernel)
            assert outcome(plain) == outcome(drafted)
            compared.append(plain)
        track.observe_many([body])
    assert 60 < len(compared) < 80
    assert {turn.surprises for turn in compared} == {0, 1}
    assert {record.decode(turn.next_last).spare > 0 for turn in compared} == {False, True}


@pytest.mark.parametrize("spec", SPECS.values(), ids=SPECS)
def test_an_estimate_shows_its_decoded_entry(spec):
    track = Track(spec)
    track.observe_many(list(random_readings(spec, 40)))
    for raw in track.log[2:]:
        estimate, entry = describe("a", raw), record.decode(raw)
        state, size = np.frombuffer(entry.point.state), entry.size
        np.testing.assert_equal(estimate["mean"], state[:size])
        np.testing.assert_equal(estimate["cov"], state[size + record.triangle_index(size)])
        np.testing.assert_equal(estimate["y"], np.frombuffer(entry.operation.y))
        if entry.point.scores:
            scores = estimate["nis"], estimate["log_likelihood"], *estimate["innovation"]
            np.testing.assert_equal(scores, np.frombuffer(entry.point.scores))
        assert (estimate["seq"], estimate["t"]) == (entry.seq, entry.point.t)
        assert estimate["sensor"] == entry.operation.sensor
        assert estimate.get("id", "") == entry.operation.id
        assert describe("a", raw, with_cov=False).keys() == estimate.keys() - {"cov"}


@given(st.lists(st.integers(0, 40)))
def test_samples_observed_together_are_counted_as_one_by_one(amounts):
    together, singly = (
        kind("seconds", "", buckets=(1, 10, 30), registry=None)
        for kind in (BulkHistogram, Histogram)
    )
    together.observe_all(amounts)
    for amount in amounts:
        singly.observe(amount)
    counts = [
        [sample for sample in histogram.collect()[0].samples if "created" not in sample.name]
        for histogram in (together, singly)
    ]
    assert counts[0] == counts[1]

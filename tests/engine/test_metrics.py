from hypothesis import given
from hypothesis import strategies as st
from prometheus_client import Histogram

from prokf.engine.metrics import BulkHistogram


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

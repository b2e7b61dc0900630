"""The path that `--device metal` takes, run on the CPU."""

from functools import partial

import jax
import numpy as np
import pytest

from prokf.kernels import float32, step
from prokf.kernels.devices import why_unusable
from prokf.kernels.model import build_model
from tests.filters.support import VECTORS, assert_close
from tests.specs import ALL_METHODS, ship, static
from tests.tracks.support import Track

SINGLE = partial(float32.compile_float32, jax.devices("cpu")[0])


def test_time_and_place_keep_their_precision():
    rng = np.random.default_rng(0)
    fixes = [
        {
            "t": 1.8e9 + 0.1 * k,
            "y": (np.array([50, 179.999 + 1e-5 * k]) + 4e-5 * rng.normal(size=2)).tolist(),
        }
        for k in range(150)
    ]
    fixes[100]["y"][0] += 1e-2
    for ours, exact in zip(
        Track(ship(), SINGLE).observe_many(fixes), Track(ship()).observe_many(fixes), strict=True
    ):
        assert ours.converged
        assert_close(ours.mean, ours.cov, exact.mean, np.array(exact.cov), 0.01)


def test_the_vectors_hold_to_single_precision():
    for case in VECTORS:
        if np.shape(case["H"]) == (2, 4) and case["name"].startswith(
            ("ordinary", "outlier", "no ")
        ):
            track = Track(static("pro", *(case[key] for key in ("mean", "cov", "H", "R"))), SINGLE)
            estimate = track.observe(case["y"], 0)
            expected = case["posterior_mean"], np.array(case["posterior_cov"])
            assert_close(estimate.mean, estimate.cov, *expected, 1e-4)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_device_stages_lower_with_no_lapack_and_no_float64(method):
    radar = {"r": {"type": "radar", "std": 1, "at": [50, 0]}}
    shape = build_model(ship(method, sensors=radar)).shape
    work, _ = jax.eval_shape(partial(step.unpack, shape), np.zeros(shape.row.itemsize // 8))
    work = float32.cast(
        jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), work), np.float32
    )
    with float32.without_x64():
        for stage in step.stages(shape):
            text = jax.jit(stage.run).lower(work).as_text() if stage.filters else ""
            assert "custom_call" not in text
            assert "f64" not in text


def test_the_probe_passes_where_the_device_works():
    assert why_unusable("cpu-float32") is None

import json
from functools import cache
from pathlib import Path

import jax
import numpy as np

from prokf.filters import Gaussian, linear_measurement, make_filter

VECTORS = json.loads(Path(__file__).with_name("pro_update.json").read_text())
"""Exact PrO updates, computed at 70 digits."""


def problem_of(case):
    return [np.array(case[key]) for key in ("mean", "cov", "H", "R", "y")]


def assert_close(mean, cov, expected_mean, expected_cov, tolerance=1e-6):
    """Errors are measured in the expected standard deviations."""
    std = np.sqrt(np.diag(expected_cov))
    assert np.abs((np.array(mean) - expected_mean) / std).max() <= tolerance
    assert np.abs((np.array(cov) - expected_cov) / np.outer(std, std)).max() <= tolerance


@cache
def linear_update(method):
    def update(mean, cov, H, R, y):
        chosen = make_filter(method)
        state, info = chosen.update(chosen.init(Gaussian(mean, cov)), linear_measurement(y, H, R))
        return chosen.estimate(state), info

    return jax.jit(update)


def random_cov(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T + 0.3 * np.eye(size)


def random_problem(rng, d, p, surprise=1.0):
    mean, cov = rng.normal(size=d), random_cov(rng, d)
    H, R = rng.normal(size=(p, d)), random_cov(rng, p)
    y = H @ mean + surprise * rng.multivariate_normal(np.zeros(p), H @ cov @ H.T + R)
    return mean, cov, H, R, y

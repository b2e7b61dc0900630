"""Small specs that many tests share, so that they share compiled kernels too."""

import numpy as np

from prokf.filters import METHODS

ALL_METHODS = list(METHODS)


def walk(method="kf", **changes):
    """A random walk with noise 1, starting at N(0, 1) at t = 0, read with std 1."""
    spec = {
        "method": method,
        "motion": {"type": "random_walk", "axes": 1, "noise": 1},
        "sensors": {"gauge": {"type": "position", "std": 1}},
        "initial": {"mean": [0], "cov": 1, "t": 0},
    }
    return spec | changes


def cruise(method="kf", mean=(0, 0), **changes):
    """Constant velocity on one axis with noise 1, starting with covariance I at t = 0."""
    motion = {"type": "constant_velocity", "axes": 1, "noise": 1}
    return walk(method, motion=motion, initial={"mean": list(mean), "cov": 1, "t": 0}) | changes


def ship(method="pro", **changes):
    spec = {
        "method": method,
        "frame": "wgs84",
        "motion": {"type": "constant_velocity", "axes": 2, "noise": 0.01},
        "sensors": {"ais": {"type": "position", "std": 5}},
    }
    return spec | changes


def static(method, mean, cov, H, R):
    """A state that does not move, for testing one update."""
    return {
        "method": method,
        "motion": {"type": "linear", "F": np.eye(len(mean)).tolist(), "Q": 0},
        "sensors": {"probe": {"type": "linear", "H": H, "R": R}},
        "initial": {"mean": mean, "cov": cov},
    }


def readings(*pairs):
    return [{"t": t, "y": [y]} for t, y in pairs]


def assert_same_state(ours, theirs, rtol=1e-9):
    assert ours.t == theirs.t
    np.testing.assert_allclose(ours.mean, theirs.mean, rtol=rtol, atol=rtol)
    np.testing.assert_allclose(ours.cov, theirs.cov, rtol=rtol, atol=rtol)

"""Unscented against Jacobian linearisation, on simulations and on recorded ranges."""

import numpy as np
from scipy.stats import chi2

from prokf.kernels.model import build_model
from prokf.tracks.offline.recording import filter_track

STEPS = 60


def _radar(rng, distance, bearing_std):
    """Slow motion in the plane, far more sure of the range than of the bearing."""
    pushes = rng.multivariate_normal([0, 0], [[1 / 300, 0.005], [0.005, 0.01]], (STEPS, 2))
    velocity = rng.normal(size=2) + pushes[..., 1].cumsum(0)
    start = rng.normal([distance, 0], 0.3 * distance)
    truth = start + (velocity - pushes[..., 1] + pushes[..., 0]).cumsum(0)
    stds = [1, bearing_std]
    readings = np.c_[np.hypot(*truth.T), np.arctan2(*truth.T[::-1])]
    spec = {
        "motion": {"type": "constant_velocity", "noise": 0.01},
        "sensors": {"radar": {"type": "range_bearing", "std": stds}},
        "initial": {
            "mean": [distance, 0, 0, 0],
            "cov": [(0.3 * distance) ** 2] * 2 + [1, 1],
            "t": 0,
        },
    }
    return spec, truth, readings + rng.normal(0, stds, readings.shape)


def _growth(rng):
    """A scalar map with two wells, read through its square, so that its sign is in doubt."""
    x, truth = rng.normal(0, 2), np.empty((STEPS, 1))
    for step in range(STEPS):
        x = x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * step) + rng.normal()
        truth[step] = x
    formulas = {"x": "x / 2 + 25 * x / (1 + x**2) + 8 * cos(1.2 * k)", "k": "k + 1"}
    spec = {
        "motion": {"type": "expression", "states": ["x", "k"], "next": formulas, "Q": [1, 0]},
        "sensors": {"square": {"type": "expression", "outputs": ["x**2 / 20"], "std": 1}},
        "initial": {"mean": [0, 0], "cov": [4, 0], "t": 0},
    }
    return spec, truth, truth**2 / 20 + rng.normal(size=truth.shape)


SIMULATIONS = {
    "Radar, bearing ± 0.5°": lambda rng: _radar(rng, 500, np.radians(0.5)),
    "Radar, bearing ± 15°": lambda rng: _radar(rng, 500, np.radians(15)),
    "A map with two wells, read squared": _growth,
}


def simulated(name, method, linearization, runs, seed):
    """The median of the runs' RMS errors, and how often the 95% interval holds each component."""
    rng, errors, covered = np.random.default_rng(seed), [], []
    for _ in range(runs):
        spec, truth, readings = SIMULATIONS[name](rng)
        model = build_model(spec | {"method": method, "linearization": linearization})
        track, size = filter_track(model, np.arange(1.0, STEPS + 1), readings), truth.shape[1]
        error = track.mean[:, :size] - truth
        errors.append(np.sqrt((error**2).sum(1).mean()))
        covered.append(error**2 < chi2.ppf(0.95, 1) * track.std[:, :size] ** 2)
    return np.median(errors), np.mean(covered)

"""The paper's simulations."""

from typing import NamedTuple

import numpy as np

F, Q = np.eye(4) + 0.1 * np.eye(4, k=2), 0.1 * np.eye(4)
BIASES = np.array([[0, 0, 0, 0], [-1.225, -0.35, 1.225, 0.35], [1.225, 0.35, -1.225, -0.35]])
TRACKING = ("correct", "outlier", "systematic", "maneuver, position only", "maneuver, H = I")
WRONG_STD = {
    "÷ 10": [0.1],
    "÷ 3": [1 / 3],
    "× 2": [2],
    "× 5": [5],
    "÷ 10, then right": [0.1, 1],
    "right, then × 5": [1, 5],
}


class Runs(NamedTuple):
    spec: dict
    truth: np.ndarray  # (runs, steps, scored components)
    readings: np.ndarray  # (runs, steps, p)


def linear_spec(F, Q, H, R, mean, cov):
    return {
        "motion": {"type": "linear", "F": F.tolist(), "Q": Q.tolist()},
        "sensors": {"sensor": {"type": "linear", "H": H.tolist(), "R": R}},
        "initial": {"mean": mean, "cov": cov},
    }


def markov_modes(rng, shape, count, stay):
    """Start in mode 0, and leave for any other mode alike."""
    jumps = (rng.random(shape) > stay) * rng.integers(1, count, shape)
    return jumps.cumsum(-1) % count


def student(rng, degrees, shape):
    """Multivariate: the components of one draw share their scale."""
    return rng.normal(size=shape) / np.sqrt(rng.chisquare(degrees, (*shape[:-1], 1)) / degrees)


def tracking(name, runs, steps, seed):
    rng, shape = np.random.default_rng([seed, TRACKING.index(name)]), (runs, steps, 4)
    H = np.eye(4) if name.endswith("H = I") else np.eye(2, 4)
    pushes = 0.1**0.5 * (student(rng, 3, shape) if name == "systematic" else rng.normal(size=shape))
    if name.startswith("maneuver"):
        pushes += BIASES[markov_modes(rng, shape[:2], 3, 0.99)]
    states, state = np.empty(shape), rng.normal(size=(runs, 4))
    for k in range(steps):
        state = states[:, k] = state @ F.T + pushes[:, k]
    shape = (runs, steps, len(H))
    noise = 10**0.5 * (student(rng, 2.01, shape) if name == "outlier" else rng.normal(size=shape))
    return Runs(linear_spec(F, Q, H, 10, [0] * 4, 1), states[..., :2], states @ H.T + noise)


def wrong_std(name, runs, seed):
    """The correct case with the sensor's true std a multiple of the stated, and that multiple."""
    correct = tracking("correct", runs, 300, seed)
    factors = np.repeat(WRONG_STD[name], 300 // len(WRONG_STD[name]))
    readings = correct.truth + factors[:, None] * (correct.readings - correct.truth)
    return correct._replace(readings=readings), factors


def location(name, seed):
    rng, truth = np.random.default_rng(seed), np.zeros(60)
    readings = rng.normal(size=60)
    if name == "outliers":
        readings[[14, 29, 30, 44]] += [12, 14, 11, -13]
    else:
        truth[20:] = 10
    spec = linear_spec(np.eye(1), 1e-4 * np.eye(1), np.eye(1), 1, [0], 1)
    return Runs(spec, truth[None, :, None], (truth + readings)[None, :, None])


def lorenz96(steps, seed, size=60, dt=0.002):
    """The runs, and whether each step has the forcing that the filters do not know of."""
    rng = np.random.default_rng(seed)
    forcings = np.array([np.full(size, 8.0), 8 + rng.normal(size=size)])
    modes, start = markov_modes(rng, (steps,), 2, 0.995), 8 + rng.normal(size=size)
    states, x = np.empty((steps, size)), start
    for k in range(steps):
        slope = (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + forcings[modes[k]]
        x = states[k] = x + dt * slope
    spec = {
        "motion": {"type": "lorenz96", "dim": size, "dt": dt, "forcing": 8, "Q": dt**2},
        "sensors": {"sensor": {"type": "position", "R": 5}},
        "initial": {"mean": (start + rng.normal(size=size)).tolist(), "cov": 1},
    }
    readings = states + 5**0.5 * rng.normal(size=states.shape)
    return Runs(spec, states[None], readings[None]), modes > 0

"""Runs the product's own models and filters over simulations, and scores them against the truth."""

from functools import cache, partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import differential_evolution
from scipy.stats import chi2

from prokf.filters import METHODS, smooth_step
from prokf.filters.linalg import diagonal, matvec, total, whitener
from prokf.kernels import runtime
from prokf.kernels.model import build_model

SEARCH = {"c": (0.5, 500), "nu": (0.5, 1e4), "alpha": (1e-2, 1e30), "beta": (1e-3, 1e3)}


class Scores(NamedTuple):
    """Per run and step."""

    squared_error: np.ndarray
    distance: np.ndarray
    """The truth's squared Mahalanobis distance."""
    log_score: np.ndarray
    """The log density of the truth under the estimate."""
    first_mean: np.ndarray
    first_variance: np.ndarray

    def error(self):
        return float(np.median(self.squared_error.sum(1)))

    def coverage(self, components):
        return float(np.mean(self.distance < chi2.ppf(0.95, components)))


def _score(state, floor, truth):
    size, state = len(truth), state._replace(cov=state.cov + floor)
    error, white = state.mean[:size] - truth, whitener(state.cov[:size, :size])
    distance = total(matvec(white, error) ** 2)
    log_score = total(jnp.log(diagonal(white))) - (distance + size * np.log(2 * np.pi)) / 2
    return Scores(total(error**2), distance, log_score, state.mean[0], state.cov[0, 0])


def _track(shape, smooth, parameters, numbers, noise, origin, run):
    chosen, numbers = shape.build_filter(**parameters), shape.unpack_numbers(numbers)
    transition = shape.motion.transition(numbers.motion, 1.0, jnp.zeros(0))

    def measured(y):
        return shape.sensors[0].measurement(numbers.sensors[0], y, noise)

    def forward(state, step):
        state, _ = chosen.update(chosen.predict(state, transition), measured(step[1]))
        scale = chosen.noise_scale(state) if chosen.noise_scale else 1.0
        estimate, floor = chosen.estimate(state), chosen.floor(state) if chosen.floor else 0.0
        return state, (estimate, scale, floor) if smooth else _score(estimate, floor, step[0])

    def backward(later, steps):
        (filtered, _, floor, truth, _), (posterior, scale, _, _, y) = steps
        widening = chosen.widening and (
            lambda prior: chosen.widening(prior, posterior, measured(y))
        )
        smoothed = smooth_step(filtered, transition, later, noise_scale=scale, widening=widening)
        return smoothed, _score(smoothed, floor, truth)

    _, outputs = jax.lax.scan(forward, chosen.init(shape.unpack_reported(origin)[0]), run)
    if not smooth:
        return outputs
    pairs = [jax.tree.map(itemgetter(part), (*outputs, *run)) for part in (np.s_[:-1], np.s_[1:])]
    return jax.lax.scan(backward, jax.tree.map(itemgetter(-1), outputs[0]), pairs, reverse=True)[1]


@cache
def _compiled(shape, smooth):
    options = runtime.compiler_options(shape.is_small)
    return jax.jit(partial(_track, shape, smooth), compiler_options=options)


def run(runs, method, parameters=None, smooth=False, **options):
    model = build_model(runs.spec | {"method": {"type": method, **options}})
    parameters = {k: float(v) for k, v in (parameters or METHODS[method].defaults).items()}
    arguments = model.numbers, model.sensors[0].noise, model.origin
    track = partial(_compiled(model.shape, smooth), parameters, *arguments)
    return Scores(
        *map(np.array, zip(*map(track, zip(runs.truth, runs.readings, strict=True)), strict=True))
    )


def informed_kalman_error(runs, factors):
    """The error of a Kalman filter that is told each reading's true std, as a multiple."""
    motion, sensor = runs.spec["motion"], runs.spec["sensors"]["sensor"]
    F, Q, H = np.array(motion["F"]), np.array(motion["Q"]), np.array(sensor["H"])
    means, cov, errors = np.zeros((len(runs.truth), len(F))), np.eye(len(F)), 0
    for step, factor in enumerate(factors):
        means, cov = means @ F.T, F @ cov @ F.T + Q
        gain = cov @ H.T @ np.linalg.inv(H @ cov @ H.T + factor**2 * sensor["R"] * np.eye(len(H)))
        means, cov = means + (runs.readings[:, step] - means @ H.T) @ gain.T, cov - gain @ H @ cov
        errors += ((means @ H.T - runs.truth[:, step]) ** 2).sum(1)
    return float(np.median(errors))


def tuned(runs, method, evaluations=100):
    """The parameters with the least squared error on the first run, as in the paper."""
    names = list(METHODS[method].defaults)
    if not names:
        return {}
    first = runs._replace(truth=runs.truth[:1], readings=runs.readings[:1])

    def loss(logs):
        return np.nan_to_num(
            run(first, method, dict(zip(names, np.exp(logs), strict=True))).error(), nan=1e30
        )

    population = 5 if evaluations < 50 else 10
    best = differential_evolution(
        loss,
        np.log([SEARCH[name] for name in names]),
        popsize=population // len(names),
        maxiter=evaluations // population - 1,
        polish=False,
        seed=0,
    )
    return dict(zip(names, np.exp(best.x), strict=True))

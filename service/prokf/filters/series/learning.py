"""Learns a series' parameters as it goes: a Gauss-Newton step a reading on the prediction error.

Exact derivatives would take five times the room of the filter. So those of the covariance come from
a second filter over the core states alone, which takes the cycles as known. What the real gain has
beyond that filter's is owed to the cycles, and stands for the derivative by their rate of change.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prokf.filters import stacks
from prokf.filters.linalg import sandwich, solve
from prokf.filters.series.dynamics import CORE, LEVEL, SWING, Parameters, moved, parameters_of

START = np.array([-0.8, -6.5, -22, -1.8, -3.1, 3, 1.5, -3.2])
"""The logs of `Parameters`."""
LOWEST = np.array([-9.0, -14, -30, -9, -14, -1, -1, -8])
HIGHEST = np.array([4.0, 4, -2, 4, 4, 8, 6, 5])
OF_NOISE, *_, OF_CYCLES = np.eye(len(START))
OF_VARIANCES = np.array([1.0, 1, 1, 1, 1, 0, 0, 0])
DEGREES = 2.0
"""Of the Student-t likelihood."""
LONGEST_STEP = 0.2
FIRST_MEMORY, LONGEST_MEMORY = 20.0, 2000.0
"""In readings. It grows by one with each."""
PULL = 1.5
"""The precision with which the logs are held to their start."""
DAMPING = 0.4
MOST_LEVERAGE = 6.0
"""The most information that one reading gives, since a jump would otherwise end the learning."""
CYCLES_POWER = 0.25
"""The cycles' part of the gain goes with about this power of their rate of change."""


class Learner(NamedTuple):
    """Derivatives are by the logs, along the last axis."""

    logs: Array
    information: Array
    cov: Array
    """The second filter's."""
    mean_slopes: Array
    cov_slopes: Array
    usual_slopes: Array
    """Of the log of the innovation's variance, lately."""
    cycle_slopes: Array
    """Of the whole mean, by the cycles' rate of change."""


class Correction(NamedTuple):
    """How the filter took a reading. Variances are in units of the scale."""

    vector: Array
    innovation: Array
    deviation: Array
    """That which was expected of the innovation, in the reading's own units."""
    gain: Array
    spread: Array
    """The variance that the innovation was given."""
    noise: Array
    learned_noise: Array
    """The part of `noise` that is the parameter."""


def start(cov: Array, states: int) -> Learner:
    size = len(START)
    shapes = [(size, size), (CORE, size), (CORE, CORE, size), (size,), (states,)]
    information, *slopes = map(jnp.zeros, shapes)
    return Learner(jnp.asarray(START), information, cov, *slopes)


def predict(
    learner: Learner, mean: Array, transition: Callable[[Parameters], tuple[Array, Array]]
) -> tuple[Learner, Array, Array]:
    """Also gives the F and Q of `transition`."""

    def twice(logs: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        matrices = transition(parameters_of(logs))
        return matrices, matrices

    (matrix_slopes, noise_slopes), (matrix, noise) = jax.jacfwd(twice, has_aux=True)(learner.logs)
    cross = stacks.matmul(matrix_slopes, moved(matrix, learner.cov).T[..., None])
    carried = stacks.sandwich(matrix[..., None], learner.cov_slopes)
    pushed = stacks.matvec(matrix_slopes, mean[:CORE, None])
    learner = learner._replace(
        cov=sandwich(matrix, learner.cov) + noise,
        mean_slopes=moved(matrix, learner.mean_slopes) + pushed,
        cov_slopes=carried + cross + stacks.transposed(cross) + noise_slopes,
        cycle_slopes=moved(matrix, learner.cycle_slopes),
    )
    return learner, matrix, noise


def update(learner: Learner, taken: Correction, readings: Array) -> Learner:
    cross, cross_slopes = _read(learner.cov), _read(learner.cov_slopes)
    spread = _read(cross) + taken.noise
    spread_slopes = _read(cross_slopes) + taken.learned_noise * OF_NOISE
    gain = cross / spread
    gain_slopes = (cross_slopes - gain[:, None] * spread_slopes) / spread
    value_slopes = _read(learner.mean_slopes)

    core_share = spread / taken.spread
    beyond = CYCLES_POWER * core_share * (taken.gain - jnp.pad(gain, (0, len(taken.gain) - CORE)))
    cycle_slope = (taken.vector * learner.cycle_slopes).sum()
    log_slopes = spread_slopes / spread + OF_CYCLES * CYCLES_POWER * (1 - core_share)

    # The scale takes up what all readings' variances share, so only the rest says anything.
    usual = learner.usual_slopes
    usual += (log_slopes - usual) / jnp.minimum(readings, FIRST_MEMORY)
    logs, information = _step(
        learner,
        taken.innovation / taken.deviation,
        (value_slopes + OF_CYCLES * cycle_slope) / taken.deviation,
        log_slopes - usual,
        jnp.minimum(FIRST_MEMORY + readings, LONGEST_MEMORY),
    )
    narrowing = gain_slopes[:, None] * cross[:, None] + gain[:, None, None] * cross_slopes
    shift = gain_slopes * taken.innovation - gain[:, None] * value_slopes
    return Learner(
        logs=logs,
        information=information,
        cov=learner.cov - gain[:, None] * cross,
        mean_slopes=learner.mean_slopes + shift,
        cov_slopes=learner.cov_slopes - narrowing,
        usual_slopes=usual,
        cycle_slopes=learner.cycle_slopes + beyond * taken.innovation - taken.gain * cycle_slope,
    )


def _read(core: Array) -> Array:
    return core[LEVEL] + core[SWING]


def _step(
    learner: Learner, error: Array, value_slopes: Array, log_slopes: Array, memory: Array
) -> tuple[Array, Array]:
    """`error` and `value_slopes` are in standard deviations."""
    value_slopes /= jnp.sqrt(jnp.maximum((value_slopes**2).sum() / MOST_LEVERAGE, 1))
    weighted = (DEGREES + 1) * error / (DEGREES + error**2)
    ascent = weighted * value_slopes + (weighted * error - 1) * log_slopes / 2
    ascent += PULL / memory * (START - learner.logs)
    fisher = (DEGREES + 1) * value_slopes[:, None] * value_slopes
    fisher += DEGREES / 2 * log_slopes[:, None] * log_slopes
    information = learner.information * (1 - 1 / memory) + fisher / (DEGREES + 3)
    step = solve(information + DAMPING * np.eye(len(START)), ascent)
    # The innovation's variance is the scale's to set, or the two would drift apart for ever.
    step -= OF_VARIANCES * (learner.usual_slopes * step).sum()
    step /= jnp.maximum(jnp.abs(step).max() / LONGEST_STEP, 1)
    return jnp.clip(learner.logs + step, LOWEST, HIGHEST), information

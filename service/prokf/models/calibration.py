"""Sensors' errors as states, which follow the motion's own.

    reading = scale × what the sensor should read + offset + drift + noise

Offset and scale are constants, and drift is a first-order Gauss-Markov process.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from prokf.filters import Measurement, Motion, Residual, Transition
from prokf.filters.linalg import diagonal_matrix, matvec
from prokf.models.base import Numbers, Sensor
from prokf.models.sensors import Direct

SCALE_STD = 0.1
OFFSET_STDS = 10.0
"""What is assumed at first. An offset's is a multiple of the sensor's own std."""

Reader = tuple[Sensor, Numbers, np.ndarray]
"""A sensor, with its numbers and its noise."""


class Term(NamedTuple):
    """One kind of error of one sensor, with a state for each of `components`."""

    kind: str
    components: Sequence[int]
    std: np.ndarray
    time: float = np.inf


def widened(term: Term, own: Reader, sensors: Sequence[Reader]) -> Term:
    """An offset may be as large for a precise sensor as for the coarsest that reads the same."""
    if term.kind != "offset" or (rows := _rows_read(own)) is None:
        return term
    std = term.std
    for other in sensors:
        if (theirs := _rows_read(other)) is not None and theirs.shape[1] == rows.shape[1]:
            is_same = (rows[:, None] == theirs).all(2)
            std = np.maximum(std, OFFSET_STDS * np.sqrt(is_same * other[2].diagonal()).max(1))
    return term._replace(std=std)


def _rows_read(sensor: Reader) -> np.ndarray | None:
    """The matrix that a sensor reads the state by, if it has one."""
    model, numbers, noise = sensor
    matrix = model.matrix if isinstance(model, Direct) else numbers.get("H", numbers.get("bare"))
    return matrix if matrix is not None and len(matrix) == len(noise) else None


def prior_of(terms: Sequence[Term]) -> Numbers:
    """For each state: its starting mean and variance, and the rate at which it forgets."""
    rows = [(term.kind == "scale", std**2, 1 / term.time) for term in terms for std in term.std]
    return dict(zip(("mean", "variance", "rate"), np.reshape(rows, (-1, 3)).T, strict=True))


def couplings(terms: Sequence[Term], size: int, first: int, count: int) -> Numbers:
    """Which of `count` states add to each component of a reading, and which scale it."""
    matrices = {"adds": np.zeros((size, count))}
    for term in terms:
        key = "scales" if term.kind == "scale" else "adds"
        states = first + np.arange(len(term.components))
        matrices.setdefault(key, np.zeros((size, count)))[term.components, states] = 1
        first += len(states)
    return matrices


def extended_transition(transition: Transition, prior: Numbers, elapsed: Array) -> Transition:
    count, exponent = len(prior["rate"]), -elapsed * prior["rate"]
    kept, added = jnp.exp(exponent), -prior["variance"] * jnp.expm1(2 * exponent)

    def step(state: Array) -> Motion:
        own = transition(state[:-count])
        return Motion(
            jnp.concatenate([own.mean, kept * state[-count:]]),
            block_diag(own.jacobian, diagonal_matrix(kept)),
            block_diag(own.noise, diagonal_matrix(added)),
        )

    return step


def extended_measurement(measurement: Measurement, numbers: Numbers, y: Array) -> Measurement:
    observed, count = measurement.observed, numbers["adds"].shape[1]

    def residual_at(state: Array) -> Residual:
        value, jacobian, noise = measurement.residual_at(state[:-count])
        errors, slopes = state[-count:], numbers["adds"]
        misread = matvec(slopes, errors)
        if "scales" in numbers:
            ideal = jnp.where(observed, y, 0) - value
            excess = matvec(numbers["scales"], errors - 1)
            misread, slopes = misread + excess * ideal, slopes + ideal[:, None] * numbers["scales"]
            jacobian *= 1 + excess[:, None]
        return Residual(
            jnp.where(observed, measurement.wrap(value - misread), 0),
            jnp.concatenate([jacobian, jnp.where(observed[:, None], slopes, 0)], axis=1),
            noise,
        )

    is_linear = measurement.is_linear and "scales" not in numbers
    return measurement._replace(residual_at=residual_at, is_linear=is_linear)


def extended_start(
    mean: np.ndarray, cov: np.ndarray, prior: Numbers, effects: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """`effects` is how far each unit of each error has moved `mean` from the truth."""
    size, count = len(mean), len(prior["mean"])
    spread = np.eye(size + count, count, -size)
    if effects is not None:
        spread[:size] = -effects
    joint = np.pad(cov, (0, count)) + (spread * prior["variance"]) @ spread.T
    return np.r_[mean, prior["mean"]], joint


def with_errors(
    mean: np.ndarray, cov: np.ndarray, known_mean: np.ndarray, known_cov: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A start as it would have been, had that been the prior of its errors."""
    errors = slice(-len(known_mean), None)
    effects = cov[:, errors] @ np.linalg.pinv(cov[errors, errors], 1e-30, hermitian=True)
    change = effects @ (known_cov - cov[errors, errors]) @ effects.T
    return mean + effects @ (known_mean - mean[errors]), cov + change
